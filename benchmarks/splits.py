"""Random bus splits that are named rightly, and attacks that are lost to a split.

    python benchmarks/splits.py [--trials N] [CASE ...]

Readings are PYPOWER's, on a worn grid with a calibration, and each snapshot has a fresh move.
"""

import argparse
import sys
from collections import Counter
from pathlib import Path

import numpy as np

import gridmtd
from gridmtd.api.moves import saved_moves
from gridmtd.graph import components

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from field import Field
from ordinary import Operation, run, telemetry

HISTORY, SNAPSHOTS, FIRST, LAST = 60, 20, 4, 16
LOWEST_PU = 0.8  # no operator would make a split that leaves a voltage below this
BIASES_RAD = (0.02, 0.05, 0.1, 0.2)


def random_splits(network, rng):
    """A bus, the branches on its second busbar, and those on its first. None leaves an island."""
    while True:
        node = rng.integers(network.nodes)
        lines = np.flatnonzero(network.lines_at(np.arange(network.nodes) == node))
        moves, ends = rng.random(len(lines)) < 0.5, np.array([network.from_index, network.to_index])
        second = lines[moves]
        ends[:, second] = np.where(ends[:, second] == node, network.nodes, ends[:, second])
        if moves.any() and not moves.all() and not components(network.nodes + 1, *ends).any():
            yield int(network.bus_id[node]), (second + 1).tolist(), (lines[~moves] + 1).tolist()


def outcome(events, bus, *sides):
    if any(each["cause"] == "attack" for each in events):
        return "a false attack"
    if len(events) != 1:
        return "several events" if events else "no event"
    (event,) = events
    buses, branches = event["suspect_buses"], event["suspect_branches"]
    if event["cause"] != "topology":
        return "one event of another cause"
    if buses[:1] == [bus] and branches in sides:
        return "one event, with the bus and its branches"
    if bus in buses:
        return "one event, with the bus among its suspects"
    is_open = not buses and any([branch] in sides for branch in branches)
    return "one event, that a busbar's only line is open" if is_open else "one event, misplaced"


def measure(case, trials):
    site, rng, plan = Field(case, wear=1), np.random.default_rng(0), gridmtd.plan(case)
    schedule = gridmtd.schedule(case, plan, moves=HISTORY, seed=1)
    moves = [dict(each.whole) for each in saved_moves(site.grid, schedule)]
    calibration = gridmtd.calibrate(case, telemetry(site, rng, run(site, rng, moves)), schedule)

    def events_of(truth, bias=None):
        readings = telemetry(site, rng, truth, bias=bias)
        return gridmtd.monitor(case, readings, schedule, calibration=calibration).events

    splits, counts = random_splits(site.grid.network, np.random.default_rng(1)), Counter()
    while counts.total() < trials:
        bus, second, first = next(splits)
        try:
            truth = run(
                site, rng, moves[:SNAPSHOTS], 1, Operation(split=(FIRST, LAST, bus, second))
            )
        except AssertionError:  # the power flow has no solution
            continue
        if abs(truth.voltages).min() > LOWEST_PU:
            counts[outcome(events_of(truth), bus, second, first)] += 1
    print(f"{case}: {trials} splits")
    for name, count in counts.most_common():
        print(f"  {count:4}  {name}")

    truth, counts = run(site, rng, moves[:SNAPSHOTS]), Counter()
    for bus in rng.choice(sorted(site.place.keys() - plan.exposed_buses), trials).tolist():
        rad = rng.choice(BIASES_RAD) * rng.choice([-1, 1])
        events = events_of(truth, site.bias(SNAPSHOTS, bus, rad, FIRST))
        is_found = any(each["cause"] in ("attack", "ambiguous") for each in events)
        has_split = any(each["cause"] == "topology" and each["suspect_buses"] for each in events)
        counts.update(found=is_found, split=has_split, lost=has_split and not is_found)
    print(
        f"{case}: of {trials} attacks on protected buses, {counts['found']} were found, "
        f"{counts['split']} gave a split, and {counts['lost']} were lost to it"
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=["case57", "case118"])
    parser.add_argument("--trials", type=int, default=40)
    arguments = parser.parse_args()
    for name in arguments.cases:
        measure(name, arguments.trials)
