"""Every speed and memory target, as ratios from one run. Prints a Markdown table.

Usage: python benchmarks/speed.py [GROUP ...]. Needs the extra 'bench', on Linux.
The group `metering` has the plans with partial metering and with stepped devices.
"""

import json
import os
import subprocess
import sys
import tempfile
import time
from dataclasses import replace
from functools import cache, partial
from pathlib import Path

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # for both sides of each ratio
sys.path.append(str(Path(__file__).parents[1] / "tests"))

import baselines
import numpy as np
from field import Field
from peer import peer_estimator

import gridmtd
from gridmtd.formats.grids.cases import locate
from gridmtd.power.configuration import Configuration
from gridmtd.power.dc import meter_matrix
from gridmtd.power.measurement_model import MeasurementModel

LARGE = "case_ACTIVSg70k"
MEASURE = """
import resource, subprocess, sys, time
start = time.perf_counter()
done = subprocess.run([sys.executable, *sys.argv[1:]], stdout=subprocess.DEVNULL)
assert done.returncode in ((0, 1) if "monitor" in sys.argv else (0,))  # 1 is for an event
print(time.perf_counter() - start, resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss * 1024e-9)
"""


def process(*arguments, repeats=1):
    """The least seconds and the peak GB of a whole Python process."""
    runs = []
    for _ in range(repeats):
        # Through a small process, since a child's peak starts from its parent's size.
        done = subprocess.run(
            [sys.executable, "-c", MEASURE, *arguments], capture_output=True, check=True
        )
        runs.append(tuple(map(float, done.stdout.split())))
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


def in_yardsticks(job, seconds, most):
    ratio = seconds / yardstick()
    row(job, f"{seconds:.3g} s", f"{ratio:.2g} Y", f"{most} Y", ratio <= most)


def under(job, size, most, unit):
    row(
        job, f"{size:.2g} {unit}", f"{size / most:.2g} of the limit", f"{most} {unit}", size <= most
    )


def faster(job, measured, times, least):
    row(
        job,
        measured,
        f"{times:,.{times < 10:d}f} times faster",
        f"{least:,} times" if least else "none",
        times >= least,
    )


def planned(job, arguments, most, protected, out="plan.json"):
    """Rows for a plan's time, which may be `most` Y, its protected buses and its memory."""
    seconds, memory = command(f"plan {arguments} --out {out}")
    in_yardsticks(job, seconds, most)
    plan = json.loads(Path(out).read_text())
    found, bound = plan["protected_buses"], plan["protected_upper_bound"]
    row(
        "its protected buses",
        f"{found:,}",
        f"{found / bound:.1%} of the bound, {bound:,}" if bound else "no bound",
        f"{protected:,}" if protected else "none",
        found >= protected,
    )
    under("its memory", memory, 2, "GB")
    return seconds


def large():
    within("`--help`", command("--help", 5)[0], 0.3)
    seconds, _ = command(f"info {LARGE}", 3)
    in_yardsticks("`info`, 70k", seconds, 1)
    seconds = planned("`plan`, 70k", LARGE, 4, protected=28_330, out="large.json")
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


def metering():
    """Every injection and a seeded share of the from-end flows; then devices with two settings."""
    for case, percent, most, protected in (
        ("10k", 30, 2, 3886),
        ("70k", 30, 15, 0),
        ("10k", 8, 6, 1356),
    ):
        grid, rng = gridmtd.load(f"case_ACTIVSg{case}"), np.random.default_rng(0)
        nodes, lines = grid.network.nodes, grid.network.lines
        flows = np.sort(rng.choice(lines, round(lines * percent / 100), replace=False))
        meters = gridmtd.Meters.full(grid).subset(np.r_[:nodes, nodes + flows])
        Path("meters.csv").write_text("\n".join(["meter", *meters.names]))
        job = f"`plan`, {case}, injections and {percent}% of flows"
        planned(job, f"case_ACTIVSg{case} --meters meters.csv", most, protected)

    network = gridmtd.load("case_ACTIVSg10k").network
    steps = [f"{branch},0.2" for branch in network.branch[network.movable]]
    Path("steps.csv").write_text("\n".join(["branch,step", *steps]))
    arguments = "case_ACTIVSg10k --candidates steps.csv --devices 8000"
    planned("`plan`, 10k, 8,000 stepped devices", arguments, 6, protected=6023)


def guarantee():
    """With the curve, which saving the plan asks for."""
    for case, most in (("2000", 15), ("10k", 60)):
        seconds, memory = command(f"plan case_ACTIVSg{case} --objective guarantee --out plan.json")
        worst = json.loads(Path("plan.json").read_text())["false_flow"]["worst_mw"]
        in_yardsticks(f"`guarantee`, {case}, for a bound of {worst:.1f} MW", seconds, most)
    under("its memory", memory, 2, "GB")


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


def readings():
    """In process, on tables that PYPOWER made. Both sides have their readings in memory."""
    rng = np.random.default_rng(0)
    for case, flows, count in (("case118", 500, 10_000), ("case1354pegase", 200, 3000)):
        plan, field = gridmtd.plan(case), Field(case)
        voltages = field.voltages(rng, np.arange(flows) / flows, plan.move)
        table = field.read(rng, np.repeat(voltages, count // flows, axis=0), plan.move)
        theirs = timed(peer_estimator(field, plan.move, table), 2)
        meters = gridmtd.Meters.named(plan.grid, field.names, field.sigma)
        moved = Configuration(plan.move)
        weighted = table.to_numpy() / field.sigma

        def estimate(meters=meters, moved=moved, weighted=weighted):
            model = MeasurementModel.of(meters, ac=True, usual=moved)
            assert model.at(moved).estimate(weighted).converged.all()

        whole = timed(partial(gridmtd.check, plan.grid, table, plan), 2)
        for job, ours in (("AC estimates", timed(estimate, 2)), ("The whole of `check`", whole)):
            measured = f"{count / ours:,.0f} a second; power-grid-model {count / theirs:,.0f}"
            row(
                f"{job}, {case}",
                measured,
                f"{theirs / ours:.1f} times faster",
                "2 times",
                theirs >= 2 * ours,
            )

        flows_mw = gridmtd.assess(plan.grid, plan).to_frame("flows").after_mw.to_numpy()
        exact = meter_matrix(gridmtd.Meters.full(plan.grid)) @ flows_mw
        lossless = exact + rng.standard_normal((count, len(exact)))
        lossless_time = timed(partial(gridmtd.check, plan.grid, lossless, plan), 2)
        for name, values, usual in (("AC", table, whole), ("DC", lossless, lossless_time)):
            gappy = values * np.where(rng.random(values.shape) < 0.01, np.nan, 1)
            seconds = timed(partial(gridmtd.check, plan.grid, gappy, plan), 1)
            measured = f"{count / seconds:,.0f} a second; {count / usual:,.0f} without"
            row(
                f"1% of cells empty, {name}, {case}",
                measured,
                f"{seconds / usual:.1f} times slower",
                "3 times",
                seconds <= 3 * usual,
            )


def history():
    """From CSV files that PYPOWER made: 240 snapshots under 24 moves, or 480 under two."""
    rng = np.random.default_rng(0)
    for case, wear, moves, each in (
        ("case_ACTIVSg2000", 1, 24, 10),
        ("case_ACTIVSg10k", None, 2, 240),
    ):
        field = Field(case, wear)
        drawn = gridmtd.schedule(case, gridmtd.plan(case), moves=moves, seed=0, out="s.json").moves
        voltages = [np.repeat(v, each // 10, axis=0) for v in field.day(rng, drawn, 10)]
        field.read_day(rng, drawn, voltages).round(4).to_csv("day.csv", index=False)
        if wear:
            seconds, memory = command(f"calibrate {case} day.csv --plan s.json --out c.json")
            within("`calibrate`, 2000", seconds, 300)
            under("its memory", memory, 2, "GB")
        else:
            rate = moves * each / command(f"monitor {case} day.csv --plan s.json")[0]
            row(
                "`monitor`, 10k",
                f"{rate:.1f} a second",
                f"{rate / 5:.1f} of the target",
                "5 a second",
                rate >= 5,
            )


def fresh_day(case, count, rng):
    """Files of a schedule and of PYPOWER's readings, with a fresh move in every snapshot."""
    field, plan = Field(case), gridmtd.plan(case)
    moves = gridmtd.schedule(case, plan, moves=count, seed=0, out=f"{case}.json").moves
    table = field.read_day(rng, moves, field.day(rng, moves, 1))
    table.round(4).to_csv(f"{case}.csv", index=False)
    return field, moves, table


def fresh_moves():
    """Whole commands on CSV files, but for the estimates, which are in process on both sides."""
    rng = np.random.default_rng(0)
    for case, count in (("case118", 1500), ("case1354pegase", 1000)):
        field, moves, table = fresh_day(case, count, rng)
        ratios = np.array([move.line_ratios(field.grid) for move in moves])
        meters = gridmtd.Meters.named(field.grid, field.names, field.sigma)
        weighted = table[field.names].to_numpy() / field.sigma

        def estimate(meters=meters, ratios=ratios, weighted=weighted):
            mean = Configuration(ratios.mean(axis=0))
            model = MeasurementModel.of(meters, ac=True, usual=mean)
            assert model.at(mean).estimate(weighted, ratios).converged.all()

        ours = timed(estimate)
        for method, least in (("newton_raphson", 2), ("iterative_linear", 0)):
            theirs = timed(
                peer_estimator(field, gridmtd.Move(), table[field.names], ratios, method)
            )
            measured = f"{count / ours:,.0f} a second; power-grid-model {count / theirs:,.0f}"
            job = f"AC estimates under fresh moves, {case}, against {method}"
            faster(job, measured, theirs / ours, least)

    field, one = Field("case118"), gridmtd.load_move("case118", "case118.json", 1)
    field.snapshots(rng, 1500, one).round(4).to_csv("one.csv", index=False)
    Path("one_move.csv").write_text(
        "branch,ratio\n" + "".join(f"{b},{r}\n" for b, r in one.items())
    )
    usual, usual_gb = command("monitor case118 one.csv --plan one_move.csv", 5)
    seconds, gb = command("monitor case118 case118.csv --plan case118.json", 5)
    measured, ratio = f"{seconds:.3g} s; {usual:.3g} s under one", seconds / usual
    row("`monitor`, 1,500 fresh moves", measured, f"{ratio:.2g} times", "4 times", ratio <= 4)
    Path("third.csv").write_text("".join(Path("case118.csv").read_text().splitlines(True)[:501]))
    third_gb = command("monitor case118 third.csv --plan case118.json")[1]
    measured = f"{gb:.3g} GB; {usual_gb:.3g} GB under one"
    ratio = f"{gb / usual_gb:.1f} times, and {gb / third_gb:.2f} times that of 500 snapshots"
    row("its memory", measured, ratio, "flat", gb <= 1.05 * third_gb)

    large, count = "case_ACTIVSg10k", 40
    fresh_day(large, count, rng)
    seconds, gb = command(f"monitor {large} {large}.csv --plan {large}.json")
    in_yardsticks("`monitor`, 10k, for each fresh move", seconds / count, 0.5)
    under("its memory", gb, 2, "GB")

    command("plan case118 --out plan.json")
    seconds = command("schedule case118 --plan plan.json --moves 21600 --out day.json")[0]
    in_yardsticks("`schedule`, 21,600 moves, case118", seconds, 15)
    first = field.snapshots(rng, 1, gridmtd.load_move("case118", "day.json", 1))
    first.assign(move=1).to_csv("short.csv", index=False)
    code = "import gridmtd; gridmtd.monitor('case118', 'short.csv', 'day.json')"
    in_yardsticks("`monitor` on one snapshot, with that file", process("-c", code, repeats=3)[0], 1)


def long_feed():
    """Ten times the length, with a move every 5 snapshots and a wild meter in one of every 50."""
    rng, field, short, long = np.random.default_rng(0), Field("case118"), 1000, 10_000
    plan = gridmtd.plan("case118")
    moves = gridmtd.schedule("case118", plan, moves=long // 5, seed=0, out="feed.json").moves
    voltages = [np.repeat(each, 5, axis=0) for each in field.day(rng, moves, 1)]
    table, runs = field.read_day(rng, moves, voltages), {}
    for place in range(25, long, 50):
        table.loc[place, rng.choice(field.names)] += 300
    for count in (short, long):
        table[:count].round(4).to_csv("feed.csv", index=False)
        line = "monitor case118 feed.csv --plan feed.json"
        runs[count] = (*command(line), *command(f"{line} --state {count}.state"))
    seconds, gb, with_state, gb_with_state = zip(runs[short], runs[long], strict=True)
    sizes = [Path(f"{count}.state").stat().st_size / 1e6 for count in runs]
    for job, (before, after), unit, most in (
        (f"`monitor`, {long:,} snapshots against {short:,}", seconds, "s", 10),
        ("its memory", gb, "GB", 1.1),
        (f"With `--state` against without, {long:,}", (seconds[1], with_state[1]), "s", 1.15),
        (f"its memory, against {short:,}", gb_with_state, "GB", 1.1),
        (f"its file, against {short:,}", sizes, "MB", 1.1),
    ):
        measured, ratio = f"{after:.3g} {unit}; {before:.3g} {unit}", after / before
        row(job, measured, f"{ratio:.2f} times", f"{most} times", ratio <= most)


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
    within(
        "`--objective secrecy`, 2000", command("plan case_ACTIVSg2000 --objective secrecy")[0], 60
    )
    command("plan case_ACTIVSg2000 --out medium.json")
    medium = "case_ACTIVSg2000 --plan medium.json"
    within("24-move `schedule`, 2000", command(f"schedule {medium} --moves 24")[0], 60)
    within("`assess --outages`, 2000", command(f"assess {medium} --outages")[0], 60)
    within("`plan --report`, 10k", command("plan case_ACTIVSg10k --report small.html")[0], 30)
    under("its page", Path("small.html").stat().st_size / 1e6, 15, "MB")
    within("`reproduce`", command("reproduce --out paper")[0], 120)


if __name__ == "__main__":
    groups = {
        each.__name__: each
        for each in (
            large,
            metering,
            guarantee,
            ranks,
            estimation,
            readings,
            history,
            fresh_moves,
            long_feed,
            dispatch,
            studies,
        )
    }
    print(
        f"Y is {yardstick():.3g} s.\n\n"
        "| Job | Measured | Ratio | Target | Met |\n|---|---|---|---|---|"
    )
    with tempfile.TemporaryDirectory() as folder:
        os.chdir(folder)
        for name in sys.argv[1:] or groups:
            groups[name]()
