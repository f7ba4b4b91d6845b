"""Every attacker against every defence, in one world: the table in the README.

The world is case118 in AC, with branch data 3% off and meter gains 0.5% off, calibrated on a clean
history. Secret moves last for three snapshots on average, and `monitor` is the detector. Each
attack aims at a false flow of 50 MW, at a random place.

To save time, an attack is first played for 2 moves. If it is not caught, it is played for the other
28 in a second run, which starts with no evidence. A ramp takes all its 30 moves at once. The
monitor may join an attack to the event of the one before it. It is then played again.

Run `python benchmarks/attackers.py`. To see a part, name some attackers or defences after it.
"""

import math
import os
import sys
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path

os.environ["OPENBLAS_NUM_THREADS"] = "1"

import numpy as np
import pandas as pd

import gridmtd

GRID = gridmtd.load("case118")
WORLD = {"model": "ac", "model_error": 3, "meter_error": 0.5, "detector": "none"}
FALSE_MW, ATTACKS, WITHIN, HOLD = 50, 20, 30, 3
FIRST_MOVES = 2
GAP = 3  # clean moves between two attacks
WARM_UP = 60  # clean moves before the first, so that there is something to replay
REGION = 12  # buses
LOAD_CYCLE = 480  # snapshots in which the load goes from 73% of the case's to 97% and back
HISTORY, HISTORY_MOVES = 240, 12

ATTACKERS = {
    "attack": "On the old model",
    "ramp": "The same, as a slow ramp",
    "redistribution": "Redistributes load, on the old model",
    "replay": "Replays all the readings",
    "overwrite": f"Overwrites a region of {REGION} buses",
    "scale": f"Scales a region of {REGION} buses",
    "group": "Knows the devices, and shifts a group",
    "late": "Also learns each move a snapshot late",
    "rewrite": "Learns the move and rewrites the same snapshot",
}
DEFENCES = {
    "none": ("No defence", None),
    "paper": ("The paper's plan", {"method": "paper", "devices": 68, "seed": 0}),
    "default": ("Default", {}),
    "guarantee": ("`guarantee`", {"objective": "guarantee", "devices": 68, "new_meters": 49}),
}


@dataclass
class Column:
    """One defence's results. `attacks` are the incidents as `monitor` scored them."""

    attacks: list[dict] = field(default_factory=list)
    false_events: list[dict] = field(default_factory=list)
    clean_snapshots: int = 0
    seconds: float = 0.0


def region_of(bus: int) -> str:
    """The bus, and those that are the fewest branches from it."""
    ends = np.array([GRID.branches.from_bus, GRID.branches.to_bus])
    found = [bus]
    for each in found:
        near = ends[:, (ends == each).any(axis=0)].ravel().tolist()
        found += [other for other in dict.fromkeys(near) if other not in found]
    return " ".join(map(str, found[:REGION]))


def attacks_of(kind: str) -> list[dict]:
    """Every cell has the same places and signs. Each kind takes them in another order."""
    rng, attacks = np.random.default_rng(0), []
    for bus in rng.choice(GRID.buses.id, ATTACKS, replace=False).tolist():
        places = {"replay": "all", "overwrite": region_of(bus), "scale": region_of(bus)}
        mw = FALSE_MW * int(rng.choice([-1, 1]))
        attacks.append({"kind": kind, "where": places.get(kind, str(bus)), "mw": mw})
    turn = 2 * list(ATTACKERS).index(kind) % ATTACKS
    return attacks[turn:] + attacks[:turn]


def calibrated(plan: gridmtd.Plan | None, folder: Path) -> gridmtd.Calibration:
    moves = plan and gridmtd.schedule(GRID, plan, moves=HISTORY_MOVES, seed=0)
    history = folder / "history.csv"
    gridmtd.simulate(GRID, moves, trials=HISTORY, load="daily", seed=0, readings=history, **WORLD)
    return gridmtd.calibrate(GRID, history, moves)


def play(
    plan: gridmtd.Plan | None,
    calibration: gridmtd.Calibration,
    folder: Path,
    attacks: list[dict],
    lengths: list[int],
    gap: int,
    seed: int,
) -> Column:
    """One run, in which each attack lasts for some moves. With no plan those only mark the time."""
    if not attacks:
        return Column()
    firsts = np.cumsum([WARM_UP, *(length + gap for length in lengths)])
    moves, holds = None, [HOLD] * firsts[-1]
    if plan:
        moves = gridmtd.schedule(GRID, plan, moves=int(firsts[-1]), every=HOLD, seed=seed)
        holds = [each["hold"] for each in moves.details]
    starts, trials = np.cumsum([1, *holds]), sum(holds)
    events = pd.DataFrame(attacks).assign(
        first=starts[firsts[:-1]], last=starts[firsts[:-1] + lengths] - 1
    )
    load = pd.DataFrame({"scale": 0.85 - 0.12 * np.cos(2 * np.pi * np.arange(trials) / LOAD_CYCLE)})
    files = {"readings": folder / "day.csv", "truth": folder / "truth.csv"}
    gridmtd.simulate(
        GRID, moves, trials=trials, load=load, events=events, seed=seed, **files, **WORLD
    )
    monitored = gridmtd.monitor(GRID, plan=moves, calibration=calibration, **files)
    score = monitored.truth
    for each in score["incidents"]:
        is_open = any(e["raised"] < each["first"] <= e["last"] for e in monitored.events)
        each["is_joined"] = is_open and not is_caught(each)
    if not plan:
        for each in filter(is_caught, score["incidents"]):
            each["delay_moves"] = math.ceil(each["delay_snapshots"] / HOLD)
    attacked = int((events["last"] - events["first"] + 1).sum())
    return Column(score["incidents"], score["false_events"], trials - attacked)


def is_caught(attack: dict) -> bool:
    """By an event of its own while it lasted, whatever cause the event names."""
    return attack["raised"] is not None and attack["raised"] <= attack["last"]


def column_of(defence: str, kinds: list[str]) -> Column:
    began, options = time.process_time(), DEFENCES[defence][1]
    plan = None if options is None else gridmtd.plan(GRID, **options)
    # The kinds take turns, so that two attacks of one kind are never joined into one event.
    attacks = [each for turn in zip(*map(attacks_of, kinds), strict=True) for each in turn]
    sudden, left = ([a for a in attacks if (a["kind"] == "ramp") == slow] for slow in (False, True))
    with tempfile.TemporaryDirectory() as name:
        run = partial(play, plan, calibrated(plan, Path(name)), Path(name))
        first = run(sudden, [FIRST_MOVES] * len(sudden), GAP, seed=1)
        left += [a for a, done in zip(sudden, first.attacks, strict=True) if not is_caught(done)]
        second = run(left, list(map(moves_left, left)), GAP, seed=2)
        joined = [a for a, done in zip(left, second.attacks, strict=True) if done["is_joined"]]
        third = run(joined, list(map(moves_left, joined)), WITHIN, seed=3)
    later = [each for each in second.attacks if not each["is_joined"]] + third.attacks
    for each in filter(is_caught, later):
        each["delay_moves"] += WITHIN - moves_left(each)
    return Column(
        [*filter(is_caught, first.attacks), *later],
        first.false_events + second.false_events + third.false_events,
        first.clean_snapshots + second.clean_snapshots + third.clean_snapshots,
        time.process_time() - began,
    )


def moves_left(attack: dict) -> int:
    return WITHIN - FIRST_MOVES * (attack["kind"] != "ramp")


def share_caught(attacks: list[dict]) -> str:
    return f"{np.mean([is_caught(each) for each in attacks]):.0%}"


def details(attacks: list[dict]) -> str:
    text = f"{np.median([each['false_flow_mw'] for each in attacks]):.0f} MW"
    if caught := list(filter(is_caught, attacks)):
        text += f", move {np.median([each['delay_moves'] for each in caught]):.0f}"
    return text


def print_table(
    columns: dict[str, Column],
    kinds: list[str],
    cell: Callable[[list[dict]], str],
    *more: list[str],
) -> None:
    rows = [["Attacker", *(DEFENCES[name][0] for name in columns)], ["---"] * (1 + len(columns))]
    for kind in kinds:
        cells = (cell([a for a in each.attacks if a["kind"] == kind]) for each in columns.values())
        rows.append([ATTACKERS[kind], *cells])
    print("\n".join("| " + " | ".join(cells) + " |" for cells in (*rows, *more)))


def report(columns: dict[str, Column], kinds: list[str]) -> None:
    false = [f"{len(each.false_events)} in {each.clean_snapshots:,}" for each in columns.values()]
    print(f"The share of {ATTACKS} attacks of {FALSE_MW} MW caught within {WITHIN} moves:\n")
    print_table(columns, kinds, share_caught, ["False events, in clean snapshots", *false])
    print("\nMedians of each attack's mean false flow, and of the move in which it was caught:\n")
    print_table(columns, kinds, details)
    print(f"\nThis took {sum(each.seconds for each in columns.values()):.0f} s of CPU.")


def main(words: list[str]) -> None:
    if unknown := [word for word in words if word not in ATTACKERS | DEFENCES]:
        sys.exit(f"no attacker or defence {unknown[0]!r}; use {', '.join(ATTACKERS | DEFENCES)}")
    kinds, defences = (
        [name for name in names if name in words] or list(names) for names in (ATTACKERS, DEFENCES)
    )
    with ProcessPoolExecutor(min(len(defences), os.cpu_count() or 1)) as pool:
        columns = pool.map(partial(column_of, kinds=kinds), defences)
        report(dict(zip(defences, columns, strict=True)), kinds)


if __name__ == "__main__":
    main(sys.argv[1:])
