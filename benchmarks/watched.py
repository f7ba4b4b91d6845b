"""Detection against an attacker who looks, as the tables in docs/benchmarks.md.

Run `python benchmarks/watched.py [rates] [simulation] [reactive] [large]`.
"""

import os
import sys
import time
from pathlib import Path

os.environ["OPENBLAS_NUM_THREADS"] = "1"
sys.path.append(str(Path(__file__).parents[1] / "tests"))

import numpy as np
from dense_watcher import DenseWatcher

import gridmtd
from gridmtd.secrecy.distributions import Uniform
from gridmtd.secrecy.watched_rate import Sample, WatchedSamples

CASES = {"case14": 300, "case57": 100, "case118": 60}  # and the moves in each schedule
WATCHES = (0, 1, 10, 100)
PAPER_SEEDS = 11


def heading(*names: str) -> None:
    print("\n| " + " | ".join(names) + " |\n|" + "---|" * len(names))


def row(*cells: object) -> None:
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def cells(*measured: list) -> list[str]:
    """The best attacker's rate, and in brackets that of the best who does not bet."""
    found = []
    for entries in zip(*measured, strict=True):
        best = np.mean([each["detection_rate"] for each in entries])
        rates = [each["by_estimator"] for each in entries]
        averaging = np.mean([min(each["linear"], each["mean"]) for each in rates])
        found.append(f"{best:.3f} ({averaging:.3f})")
    return found


def paper_rates(plan: gridmtd.Plan, moves: int) -> list:
    distribution = Uniform(plan.move.lines(plan.grid), plan.device_limits)
    ratios = distribution.draw(moves, np.random.default_rng(plan.seed))
    sample = Sample(distribution, plan.grid.network.load_mw, ratios)
    found = WatchedSamples(plan.scoring.model, plan.alpha, [sample], WATCHES).dc()
    pairs = zip(found.least, found.named(), strict=True)
    return [{"detection_rate": rate, "by_estimator": each} for rate, each in pairs]


def rates() -> None:
    heading("Case", "Devices and draws", "Dimension", "Old model", "N = 0", "1", "10", "100")
    for case, moves in CASES.items():
        usual, secret = gridmtd.plan(case), gridmtd.plan(case, objective="secrecy")
        label = f"{case}, {len(usual.move)}"
        papers = [
            gridmtd.plan(case, method="paper", devices=len(usual.move), seed=seed)
            for seed in range(PAPER_SEEDS)
        ]
        row(
            label,
            "`--method paper`, uniform",
            int(np.median([each.stealthy_dimension for each in papers])),
            f"{np.mean([each.detection_rate for each in papers]):.3f}",
            *cells(*(paper_rates(each, moves // 4) for each in papers)),
        )
        for name, plan, watch in (
            ("default", usual, None),
            ("default, `--watch 0`", usual, 0),
            ("`secrecy`, `--watch 10`", secret, 10),
        ):
            drawn = gridmtd.schedule(case, plan, moves=moves, watch=watch, seed=0)
            figures = plan.stealthy_dimension, f"{plan.detection_rate:.3f}"
            row(label, name, *figures, *cells(drawn.watched))


def simulation() -> None:
    heading("Case", "Objective", "N = 0", "1", "10", "100")
    for case in CASES:
        for objective in ("coverage", "secrecy"):
            plan, pairs = gridmtd.plan(case, objective=objective), []
            for entry in plan.watched:
                run = gridmtd.simulate(case, plan, watch=entry["snapshots"], trials=4000, seed=0)
                pairs.append(f"{entry['detection_rate']:.3f}, {run.alarm_rate:.3f}")
            row(case, f"`{objective}`", *pairs)


def reactive() -> None:
    """A plan's AC rate, that of its linear fit, and each one's check."""
    heading("Case", "Objective", "N", "AC rate", "Simulated", "Linear fit", "Dense fit")
    for case in ("case14", "case118"):
        for objective in ("coverage", "secrecy"):
            plan = gridmtd.plan(case, objective=objective)
            moves = gridmtd.schedule(case, plan, moves=600, memory=0, seed=0).moves
            dense, rng = DenseWatcher(case, plan.move), np.random.default_rng(0)
            for entry in plan.watched[:3]:  # a dense fit to 100 snapshots takes minutes
                watch = entry["snapshots"]
                run = gridmtd.simulate(case, plan, watch=watch, model="ac", trials=3000, seed=0)
                tried = 400 // len(plan.move) * (1 if watch else 4)
                figures = (
                    entry["detection_rate_ac"],
                    run.alarm_rate,
                    entry["by_estimator_ac"]["linear"],
                    dense.rate(moves, tried, watch, rng),
                )
                row(case, f"`{objective}`", watch, *(f"{each:.3f}" for each in figures))


def large() -> None:
    heading("Objective", "Seconds", "Dimension", "Old model", "N = 0", "1", "10", "100")
    for objective in ("coverage", "secrecy"):
        start = time.process_time()
        plan = gridmtd.plan("case_ACTIVSg2000", objective=objective)
        figures = plan.stealthy_dimension, f"{plan.detection_rate:.3f}", *cells(plan.watched)
        row(f"`{objective}`", f"{time.process_time() - start:.0f}", *figures)


if __name__ == "__main__":
    parts = {each.__name__: each for each in (rates, simulation, reactive, large)}
    for part in sys.argv[1:] or parts:
        parts[part]()
