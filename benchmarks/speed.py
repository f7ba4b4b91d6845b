"""Every speed and memory target, as ratios from one run. Prints a Markdown table.

Usage: python benchmarks/speed.py [GROUP ...]. Needs the extra 'bench', on Linux.
"""

import os
import subprocess
import sys
import tempfile
import time
from dataclasses import replace
from functools import cache
from pathlib import Path

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # for both sides of each ratio

import baselines

import gridmtd
from gridmtd.formats.grids.cases import locate

LARGE = "case_ACTIVSg70k"


def process(*arguments, repeats=1):
    """The least seconds and the peak GB of a whole Python process."""
    runs = []
    for _ in range(repeats):
        start = time.perf_counter()
        child = subprocess.Popen([sys.executable, *arguments], stdout=subprocess.DEVNULL)
        _, status, usage = os.wait4(child.pid, 0)
        assert not status, arguments
        runs.append((time.perf_counter() - start, usage.ru_maxrss * 1024 / 1e9))
    return min(runs)


def command(line, repeats=1):
    return process("-m", "gridmtd", *line.split(), repeats=repeats)


def timed(call, repeats=3):
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        call()
        times.append(time.perf_counter() - start)
    return min(times)


@cache
def yardstick():
    code = f"from matpowercaseframes import CaseFrames; CaseFrames({str(locate(LARGE))!r})"
    return process("-c", code, repeats=3)[0]


def row(job, measured, ratio, target, met):
    print(f"| {job} | {measured} | {ratio} | {target} | {'yes' if met else 'no'} |", flush=True)


def within(job, seconds, most):
    row(job, f"{seconds:.3g} s", f"{seconds / yardstick():.2g} Y", f"{most} s", seconds <= most)


def under(job, size, most, unit):
    row(
        job, f"{size:.2g} {unit}", f"{size / most:.2g} of the limit", f"{most} {unit}", size <= most
    )


def faster(job, measured, times, least):
    row(
        job,
        measured,
        f"{times:,.0f} times faster",
        f"{least:,} times" if least else "none",
        times >= least,
    )


def large():
    within("`--help`", command("--help", 5)[0], 0.3)
    seconds, _ = command(f"info {LARGE}", 3)
    row(
        "`info`, 70k",
        f"{seconds:.3g} s",
        f"{seconds / yardstick():.2g} Y",
        "1 Y",
        seconds <= yardstick(),
    )
    seconds, memory = command(f"plan {LARGE} --out large.json")
    row(
        "`plan`, 70k",
        f"{seconds:.3g} s",
        f"{seconds / yardstick():.2g} Y",
        "10 Y",
        seconds <= 10 * yardstick(),
    )
    under("its memory", memory, 2, "GB")
    small, _ = command("plan case_ACTIVSg10k --out small.json")
    row(
        "`plan`, 10k",
        f"{small:.3g} s",
        f"70k takes {seconds / small:.2g} times this",
        "12 times",
        seconds <= 12 * small,
    )
    seconds, memory = command(f"assess {LARGE} --plan large.json --closing-meters --json")
    within("`assess`, 70k: every bus, cost and closing meters", seconds, 15)
    under("its memory", memory, 3, "GB")


def ranks():
    grid = gridmtd.load("case300")
    ours = timed(lambda: gridmtd.info(replace(grid)), 20)  # a new grid has nothing cached
    theirs = timed(lambda: baselines.dense_algorithm_1(grid), 1)
    measured = f"{1000 * ours:.2g} ms; dense Algorithm 1 {theirs:.3g} s"
    faster("Least dimension, case300 (in process)", measured, theirs / ours, 1000)


def estimation():
    plan = gridmtd.plan("case118")
    seconds = timed(lambda: gridmtd.simulate(plan.grid, plan, trials=100_000, seed=0), 5)
    within("100,000 trials, case118 (in process)", seconds, 1)
    within(
        "`worst-case`, case14, every branch (in process)",
        timed(lambda: gridmtd.plan("case14", objective="worst-case", devices=20)),
        2,
    )
    for case, trials in (("case118", 2000), ("case1354pegase", 200)):
        plan, theirs = gridmtd.plan(case), baselines.pandapower_seconds_per_snapshot(case, 3)
        for model, count in (("dc", 10 * trials), ("ac", trials)):
            options = {"model": model, "trials": count, "seed": 0}
            ours = timed(lambda p=plan, o=options: gridmtd.simulate(p.grid, p, **o), 1) / count
            measured = f"{1 / ours:,.0f} a second; pandapower {1 / theirs:.2g}"
            least = 10 if (case, model) == ("case118", "ac") else 0
            faster(
                f"{model.upper()} snapshots, {case} (in process)", measured, theirs / ours, least
            )


def dispatch():
    for case in ("case9241pegase", "case_ACTIVSg10k"):
        grid = gridmtd.load(case)
        ours, (theirs, cost) = timed(lambda g=grid: gridmtd.cost(g)), baselines.pypower_opf(grid)
        assert cost is None or abs(gridmtd.cost(grid).cost_before / cost - 1) < 1e-5
        measured = f"{ours:.2g} s; PYPOWER {theirs:.3g} s{'' if cost else ', not converged'}"
        faster(f"DC OPF, {case} (in process)", measured, theirs / ours, 10)


def studies():
    within(
        "`--objective cost`, pglib_opf_case2000_goc",
        command("plan pglib_opf_case2000_goc --objective cost")[0],
        60,
    )
    command("plan case_ACTIVSg2000 --out medium.json")
    medium = "case_ACTIVSg2000 --plan medium.json"
    within("24-move `schedule`, 2000", command(f"schedule {medium} --moves 24")[0], 60)
    within("`assess --outages`, 2000", command(f"assess {medium} --outages")[0], 60)
    within("`plan --report`, 10k", command("plan case_ACTIVSg10k --report small.html")[0], 30)
    under("its page", Path("small.html").stat().st_size / 1e6, 15, "MB")
    within("`reproduce`", command("reproduce --out paper")[0], 120)


if __name__ == "__main__":
    groups = {each.__name__: each for each in (large, ranks, estimation, dispatch, studies)}
    print(
        f"Y is {yardstick():.3g} s.\n\n"
        "| Job | Measured | Ratio | Target | Met |\n|---|---|---|---|---|"
    )
    with tempfile.TemporaryDirectory() as folder:
        os.chdir(folder)
        for name in sys.argv[1:] or groups:
            groups[name]()
