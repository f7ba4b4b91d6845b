"""The paper's sets of branches, its timings, and its algorithms beside ours."""

import time
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

import gridmtd
from gridmtd.paper.findings import Claim, Finding, exactly
from gridmtd.paper.grids import ieee, next_seed, random_move
from gridmtd.paper.plots import curves, placements

_TEN = {  # branches, dimension, covered buses
    "Algorithms 1 and 2": ((1, 3, 4, 7, 8, 11, 12, 16, 17, 20), 6, 13),
    "k1 to k10": (tuple(range(1, 11)), 8, 8),
}
_NINE = {"from k2": (2, 3, 7, 9, 10, 11, 15, 16, 19), "from k16": (2, 4, 6, 8, 10, 11, 16, 19, 20)}
_MEASURES = {
    "stealthy_dimension": "Stealthy dimension",
    "protected_buses": "Protected buses",
    "detection_rate": "Detection rate",
}
_TIME = {"ms": "Time (ms)"}


def findings(rng: np.random.Generator) -> Iterator[Finding]:
    yield from _sets(rng)
    yield from _timings(rng)
    yield _against_best(rng)


def _sets(rng: np.random.Generator) -> Iterator[Finding]:
    grid, claims, moves = ieee(14), [], {}
    for name, (branches, dimension, covered) in _TEN.items():
        moves[name] = result = gridmtd.assess(grid, random_move(branches, rng))
        claims += [
            exactly(f"{name}: dimension", dimension, result.stealthy_dimension),
            exactly(f"{name}: covered buses", covered, result.covered_buses),
        ]
    yield Finding(
        "placements_14_bus",
        "Two placements of ten devices on 14 buses",
        "The published sets, at random ratios.",
        claims,
        [{"set": name} | device for name, result in moves.items() for device in result.devices],
        partial(placements, grid, {name: result.move for name, result in moves.items()}),
    )
    claims = []
    for name, branches in _NINE.items():
        result = gridmtd.assess(grid, random_move(branches, rng))
        claims += [
            exactly(f"{name}: γ", 7, result.security_factor),
            exactly(f"{name}: covered buses", 13, result.covered_buses),
        ]
    yield Finding(
        "starting_branches",
        "The sets of nine devices from two starting branches",
        "The published sets, at random ratios.",
        claims,
        reason="γ is at least n = 13, so the published 7 is γ − n. The set from k2 does not reach "
        "bus 14 or bus 8.",
    )


def _milliseconds(buses: int, devices: int, rng: np.random.Generator) -> float:
    times = []
    for _ in range(5):
        start = time.perf_counter()
        gridmtd.plan(ieee(buses), devices=devices, method="paper", seed=next_seed(rng))
        times.append(1000 * (time.perf_counter() - start))
    return round(min(times), 2)


def _timings(rng: np.random.Generator) -> Iterator[Finding]:
    method = "The best of five plans by the paper's method, scoring included, on this computer."
    rows = [{"devices": k, "ms": _milliseconds(14, k, rng)} for k in range(1, 21)]
    jump = rows[8]["ms"] / rows[7]["ms"]
    yield Finding(
        "time_by_devices",
        "Computing time against the number of devices",
        method,
        [Claim("time for 9 devices over that for 8", "about 3", round(jump, 2), 2 < jump < 4)],
        rows,
        partial(curves, rows, "devices", _TIME, "Devices, on 14 buses"),
        "Times belong to the program and the computer. Here the rank test is a connectivity test, "
        "and Algorithm 2 is one sort, so nothing jumps.",
    )
    rows = [{"buses": n, "ms": _milliseconds(n, 10, rng)} for n in (14, 30, 57, 118, 145)]
    slowest = max(row["ms"] for row in rows)
    yield Finding(
        "time_by_grid",
        "Computing time against the size of the grid",
        method,
        [Claim("longest time", "within 350 ms", f"{slowest:.0f} ms", slowest < 350)],
        rows,
        partial(curves, rows, "buses", _TIME, "Buses, with 10 devices"),
        "Times belong to the program and the computer.",
    )


def _against_best(rng: np.random.Generator) -> Finding:
    rows: list[dict[str, Any]] = []
    fewest = gridmtd.info(ieee(118)).fewest_devices
    for devices in sorted({*range(0, 97, 12), fewest}):
        plan = partial(gridmtd.plan, ieee(118), devices=devices)
        runs = {
            "the paper's method (mean of 10)": [
                plan(method="paper", seed=next_seed(rng)) for _ in range(10)
            ],
            "best": [plan()],
        }
        rows += [
            {"series": name, "devices": devices}
            | {key: float(np.mean([getattr(each, key) for each in plans])) for key in _MEASURES}
            for name, plans in runs.items()
        ]
    return Finding(
        "paper_against_best",
        "The paper's method against ours, as the budget grows",
        "118 buses; detection at 1 MW of noise and 5% false alarms. Algorithm 1 is greedy and now "
        "and then misses the least dimension, Algorithm 2 never revisits a choice, and random "
        "ratios use little of each device's range.",
        [],
        rows,
        partial(curves, rows, "devices", _MEASURES, "Devices"),
    )
