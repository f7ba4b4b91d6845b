"""Whether `monitor` catches a false flow as large as its bound 95 times in 100, within 30 moves.

    python benchmarks/promise.py [--case case118] [--trials 100] [--objective guarantee] [PART ...]

The parts are `dc`, `ac`, `bounds`, `held` and `clean`. In DC the bound is the one that the schedule
states. In AC the grid is 3% off its file and the meters 0.5% off in gain, the readings are
PYPOWER's, and the bound is the one that a quiet run vouches for after a calibration. Each attack is
the quietest for its branch, by dense algebra over all the meters that are not protected.
"""

import argparse
import os
import sys
from pathlib import Path

os.environ["OPENBLAS_NUM_THREADS"] = "1"

import numpy as np

import gridmtd

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from dense_bounds import stated
from promise_trials import World
from reference import dense_h

KNOWN = "bound_if_move_known_mw"
MOVES, WITHIN = 240, 30  # in the schedule, from which each trial takes its own
WEARS = (1, 2, 3, 4)  # seeds of the worn grids, which share the AC trials
ATTACKERS = {
    "quietest, worst branch": ("quietest", "bound_mw", True),
    "quietest, any branch": ("quietest", "bound_mw", False),
    "one guess of the move, any branch": ("same", "bound_mw", False),
    "a new guess each time, any branch": ("fresh", "bound_mw", False),
    "adds a dither, any branch": ("dither", "bound_mw", False),
    "knows the move, worst branch": ("known", KNOWN, True),
    "knows the move, any branch": ("known", KNOWN, False),
}


def defence(case, objective, **errors):
    if objective == "guarantee":
        default = gridmtd.plan(case, closing_meters=True)
        counts = {"devices": len(default.move), "new_meters": len(default.closing_meters)}
        plan = gridmtd.plan(case, objective=objective, **counts)
        protected = list(plan.protected_meters)
    else:
        plan = gridmtd.plan(case, objective=objective, closing_meters=True)
        protected = list(plan.closing_meters)
    given = {"moves": MOVES, "seed": 0, "protected_meters": protected, **errors}
    return gridmtd.schedule(case, plan, **given), protected


def worn(case, schedule, protected, wear):
    """A calibrated world, and its quiet run."""
    world = World(case, schedule, protected, ac=True, wear=wear, seed=wear)
    world.calibrate(MOVES)
    return world, world.monitor(world.table(world.places(2 * WITHIN)))


def attacks(title, worlds, trials):
    """`worlds` each come with the result that states their bounds."""
    headings = "Caught | As an attack | In one event | Names the line | Corrected within 2 errors"
    print(f"\n| {title} | {headings} |")
    print("|---" * 6 + "|")
    for name, (kind, key, is_worst) in ATTACKERS.items():
        counts = np.zeros(6, dtype=int)
        for trial in range(trials):
            world, result = worlds[trial % len(worlds)]
            bounds = stated(result, key)
            bounded = np.flatnonzero(np.isfinite(bounds))
            line = bounded[bounds[bounded].argmax()] if is_worst else world.rng.choice(bounded)
            places, mw = world.places(WITHIN), world.rng.choice([-1, 1]) * bounds[line]
            table = world.table(places, world.attack(kind, line + 1, mw, places))
            counts += outcome(world, places, line + 1, world.monitor(table).events)
        caught, proven, alone, named, sized, close = counts.tolist()
        cells = f"{caught} of {trials}", proven, alone, named, f"{close} of {sized}"
        print(f"| {name} |", " | ".join(map(str, cells)), "|", flush=True)


def outcome(world, places, branch, events):
    found = [event for event in events if event["cause"] in ("attack", "ambiguous")]
    proven = any(event["cause"] == "attack" for event in found)
    named = any(branch in event["suspect_branches"] for event in found)
    sized, close = [event for event in found if event["false_flow_mw"] is not None], False
    for event in sized[:1]:
        column = world.names.index(f"from:{event['suspect_branches'][0]}")
        true_mw = world.true[places[event["first"] - 1 : event["last"]], column].mean()
        close = abs(event["corrected_flow_mw"] - true_mw) <= 2 * event["corrected_flow_error_mw"]
    return bool(found), proven, len(events) == len(found) == 1, named, bool(sized), close


def compare_bounds(case, objective, schedule, protected, calibrated):
    errors = {"model_error": 0.5, "meter_error": 0.5}
    with_errors = defence(case, objective, **errors)[0]
    dc, ac = (World(case, schedule, protected, ac=ac) for ac in (False, True))
    places = dc.places(2 * WITHIN)
    runs = [
        ("DC, exact", dc.monitor(dc.table(places)), schedule),
        ("AC, exact", ac.monitor(ac.table(places)), schedule),
        ("AC, calibrated", calibrated, schedule),
        ("DC, 0.5% stated on both sides", dc.monitor(dc.table(places), **errors), with_errors),
        ("AC, 0.5% stated on both sides", ac.monitor(ac.table(places), **errors), with_errors),
    ]
    print(
        "\n| A quiet run | Worst MW | The schedule's | Ratio: median, most | If the move is known |"
    )
    print("|---|---|---|---|---|")
    for name, run, promised in runs:
        cells = [f"{stated(each).max():.1f}" for each in (run, promised)]
        for key in ("bound_mw", KNOWN):
            bounded = np.isfinite(stated(promised, key))
            ratios = stated(run, key)[bounded] / stated(promised, key)[bounded]
            cells.append(f"{np.median(ratios):.2f}, {ratios.max():.2f}")
        print(f"| {name} |", " | ".join(cells), "|", flush=True)


def held_moves(world, trials, hold=5, rad=0.015):
    """An attack on one bus that is built on the true move from the second snapshot under it."""
    scores, devices = [], world.grid.branches.from_bus[np.array(list(world.moves[0])) - 1]
    for _ in range(trials):
        places, bus = world.places(WITHIN), world.grid.bus_row(int(world.rng.choice(devices)))
        stale = dense_h(world.grid, {}, world.names)
        added = np.array([world.jacobian(place)[:, bus] for place in places]).repeat(hold, axis=0)
        added[::hold] = stale[:, bus]
        table = world.table(places.repeat(hold), rad * added[:, world.writable])
        found = [event for event in world.monitor(table).events if event["cause"] == "attack"]
        scores.append(max((event["score"] for event in found), default=0))
    caught = [score for score in scores if score]
    print(f"\nMoves held {hold} snapshots and known from the second, {rad} rad on a device's bus:")
    print(f"{len(caught)} of {trials} caught, with scores from {min(caught, default=0):.1f}")


def clean(worlds, runs, every=200):
    """At a rate that is high enough to be counted."""
    for name, world in worlds.items():
        tables = (world.table(world.places(MOVES)) for _ in range(runs))
        events = [e for each in tables for e in world.monitor(each, false_event_every=every).events]
        on_branches = sum(event["false_flow_mw"] is not None for event in events)
        print(
            f"{name}: {len(events)} events in {runs * MOVES:,} clean snapshots, {on_branches} from "
            f"the branch tests; {runs * MOVES / every:.0f} are allowed",
            flush=True,
        )


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("parts", nargs="*", default=["dc", "ac", "bounds", "held", "clean"])
    parser.add_argument("--case", default="case118")
    parser.add_argument("--objective", default="guarantee")
    parser.add_argument("--trials", type=int, default=100)
    parser.add_argument("--wears", type=int, default=len(WEARS))
    given = parser.parse_args()
    case, parts = given.case, set(given.parts)
    schedule, protected = defence(case, given.objective)
    dc = World(case, schedule, protected)
    wears = WEARS[: given.wears if "ac" in parts else bool(parts & {"bounds", "clean"})]
    worlds = [worn(case, schedule, protected, wear) for wear in wears]
    print(f"{case}: {len(schedule.moves[0])} devices and {len(protected)} protected meters")
    if "dc" in parts:
        attacks("DC, at the schedule's bound", [(dc, schedule)], given.trials)
    if "ac" in parts:
        attacks("Worn AC, at a quiet run's bound", worlds, given.trials)
    if "bounds" in parts:
        compare_bounds(case, given.objective, schedule, protected, worlds[0][1])
    if "held" in parts:
        held_moves(World(case, schedule), 20)
    if "clean" in parts:
        clean({"DC": dc, "Worn AC": worlds[0][0]}, max(given.trials // 5, 1))


if __name__ == "__main__":
    main()
