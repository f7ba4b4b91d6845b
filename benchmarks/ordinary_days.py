"""What `monitor` makes of an ordinary day, and of a week with everything at once.

    python benchmarks/ordinary_days.py effects    each effect alone, for 288 snapshots
    python benchmarks/ordinary_days.py week       worn case118 on SimBench's load, with attacks

The readings come from PYPOWER, with tap and bank control of its own (tests/ordinary.py).
"""

import argparse
import os
import sys
import time
from collections import Counter
from dataclasses import replace
from functools import cache
from pathlib import Path

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
sys.path.append(str(Path(__file__).parents[1] / "tests"))

import numpy as np
from field import Field
from ordinary import TAP, TAP_STEP, Operation, Telemetry, run, telemetry

import gridmtd

DAY, SCANS_A_DAY = 288, 1440
ATTACK_RAD, ATTACK_MOVES, PAUSE_MOVES = 0.02, 30, 14


@cache
def planned(case):
    return Field(case, wear=1), gridmtd.plan(case)


def day(case, count, hold, operation, seed):
    site, plan = planned(case)
    schedule = gridmtd.schedule(case, plan, moves=count // hold, seed=seed)
    return schedule, run(site, np.random.default_rng(seed), schedule.moves, hold, operation)


def calibrated(case, count, hold, operation, effects):
    schedule, truth = day(case, count, hold, operation, seed=2)
    table = telemetry(planned(case)[0], np.random.default_rng(2), truth, effects)
    return gridmtd.calibrate(case, table, schedule, settle=int(bool(effects.late)))


def random_taps(case, count, seed):
    """Each tap stays within three steps of the file's."""
    rng, taps, position = np.random.default_rng(seed), [], Counter()
    transformers = np.flatnonzero(planned(case)[0].case["branch"][:, TAP]) + 1
    for when in np.sort(rng.integers(2, DAY, count)).tolist():
        branch, step = int(rng.choice(transformers)), int(rng.choice([-1, 1]))
        step *= -1 if abs(position[branch] + step) > 3 else 1
        position[branch] += step
        taps.append((when, branch, step * TAP_STEP))
    return tuple(taps)


def effects_alone():
    """Name, case, and what happens: in the grid, to the readings, and in the history if not so."""
    quiet, plain = Operation(), Telemetry()
    many, earlier = (Operation(taps=random_taps("case57", 152, seed)) for seed in (0, 1))
    banks = [(40, 18, 0), (80, 25, 0), (120, 53, 0), (160, 18, 10), (200, 25, 5.9), (240, 53, 6.3)]
    return [
        ("None", "case57", quiet, plain),
        ("One tap step", "case57", Operation(taps=((100, 41, TAP_STEP),)), plain, quiet, plain),
        ("152 tap operations", "case57", many, plain, earlier, plain),
        ("The same, reported", "case57", many, Telemetry(settings_given=True)),
        ("A shift of 1°", "case118", Operation(shifts=((100, 36, 1),)), plain, quiet, plain),
        ("Banks switch 6 times", "case57", Operation(banks=tuple(banks)), plain, quiet, plain),
        ("A bus splits", "case57", Operation(split=(100, 200, 13, (12, 13))), plain, quiet, plain),
        ("Resistance is 12% up", "case57", Operation(resistance=1.12), plain, quiet, plain),
        ("Noise correlated at 0.9", "case57", quiet, Telemetry(correlation=0.9)),
        ("Student's t, 4 degrees", "case57", quiet, Telemetry(tails=4)),
        ("A deadband of 2σ", "case57", quiet, Telemetry(deadband=2)),
        ("A historian interpolates", "case57", quiet, Telemetry(historian=2)),
        ("Voltage meters 0.3% off", "case57", quiet, Telemetry(voltage_gain=0.003)),
        ("Offsets of 0.5σ", "case57", quiet, Telemetry(offset=0.5)),
        ("Half the units are late", "case57", quiet, Telemetry(late=tuple(range(1, 58, 2)))),
        ("A unit freezes", "case57", quiet, Telemetry(frozen=((100, 200, 13),)), quiet, plain),
        (
            "Two units are lost",
            "case57",
            quiet,
            Telemetry(lost=((100, 200, 32), (100, 200, 33))),
            quiet,
            plain,
        ),
        ("Three buses have no meters", "case57", quiet, Telemetry(unmetered=(31, 32, 33))),
        ("Injections include shunts", "case118", quiet, Telemetry(injections_with_shunts=True)),
    ]


def causes(events):
    counts = Counter(event["cause"] for event in events)
    return ", ".join(f"{count} `{cause}`" for cause, count in counts.most_common()) or "none"


def effects(holds, only):
    print("| Effect | " + " | ".join(f"A move every {hold}" for hold in holds), "|")
    calibrations = {}
    for name, case, operation, happens, *history in effects_alone():
        if only and not any(word in name for word in only):
            continue
        cells, history = [], history or [operation, happens]
        for hold in holds:
            hold = max(hold, 2 * bool(happens.late))
            if (key := repr((case, hold, history))) not in calibrations:
                calibrations[key] = calibrated(case, DAY, hold, *history)
            schedule, truth = day(case, DAY, hold, operation, seed=1)
            table = telemetry(planned(case)[0], np.random.default_rng(1), truth, happens)
            options = {"calibration": calibrations[key], "settle": int(bool(happens.late))}
            cells.append(causes(gridmtd.monitor(case, table, schedule, **options).events))
        print(f"| {name} |", " | ".join(cells), "|", flush=True)


def simbench_load(buses, first_day, days):
    """Snapshots by buses. Each has one of SimBench's profiles, brought to between 60 and 100%."""
    import simbench

    profiles = simbench.get_all_simbench_profiles(0)["load"].filter(regex="^(HS|mv_).*_pload")
    quarters = profiles.to_numpy()[first_day * 96 : (first_day + days) * 96 + 1]
    quarters = 0.6 + 0.4 * quarters / profiles.to_numpy().max(axis=0)
    when = np.arange(days * SCANS_A_DAY) * 96 / SCANS_A_DAY
    minutes = np.array([np.interp(when, np.arange(len(quarters)), each) for each in quarters.T]).T
    return minutes[:, np.arange(buses) % minutes.shape[1]]


def week_of(days):
    """The operation and the telemetry of the week, and of the day before it."""
    count, hour = days * SCANS_A_DAY, 60
    swing = 1 + 0.06 * np.sin(2 * np.pi * np.arange(count) / SCANS_A_DAY)
    control = Operation(controlled=True, compounding=0.15)
    before = replace(control, load=simbench_load(118, 59, 1), resistance=swing[:SCANS_A_DAY])
    operation = replace(
        control,
        load=simbench_load(118, 60, days),
        resistance=swing * np.linspace(1, 1.12, count),
        shifts=((count // 5, 36, 1), (count // 2, 36, -1)),
        split=(count // 3, count // 3 + 3 * hour, 49, (70, 71, 75, 98)),
    )
    always = Telemetry(
        correlation=0.9,
        tails=4,
        deadband=2,
        voltage_gain=0.003,
        offset=0.5,
        late=tuple(range(1, 119, 2)),
        unmetered=(86, 87, 117),
        injections_with_shunts=True,
    )
    frozen, lost = 3 * count // 5, 4 * count // 5
    failing = replace(
        always,
        frozen=((frozen, frozen + 2 * hour, 37),),
        lost=tuple((lost, lost + 2 * hour, bus) for bus in (110, 111)),
    )
    return (operation, failing), (before, always)


def attacks_on(site, plan, moves, hold, unmetered):
    """(first, last, bus) for one protected bus after another, and what they add to the angles."""
    buses = np.random.default_rng(0).permutation(site.grid.buses.id).tolist()
    buses = [bus for bus in buses if bus not in (*plan.exposed_buses, *unmetered)]
    starts = range(ATTACK_MOVES, moves - ATTACK_MOVES, ATTACK_MOVES + PAUSE_MOVES)
    attacks = [
        (start * hold + 1, (start + ATTACK_MOVES) * hold, bus)
        for start, bus in zip(starts, buses, strict=False)
    ]
    bias = np.zeros((moves * hold, len(site.place)))
    for number, (first, last, bus) in enumerate(attacks):
        bias[first - 1 : last, site.place[bus]] = ATTACK_RAD * (-1) ** number
    return attacks, bias


def score_week(events, told, changes, attacks, hold):
    """`told` has each event as it was raised, and again when its cause changed."""

    def is_about(event, first, last, bus):
        overlaps = event["last"] >= first and event["first"] <= last
        return overlaps and bus in event["suspect_buses"]

    delays = []
    for first, last, bus in attacks:  # the last move's evidence comes with the next move
        placed = [
            e["last"] for e in told if e["cause"] == "attack" and is_about(e, first, last, bus)
        ]
        delays.append(
            (placed[0] - first) // hold + 1 if placed and placed[0] <= last + hold else None
        )
    during = [e for e in events if any(e["last"] >= a[0] and e["first"] <= a[1] for a in attacks)]
    true = [e for e in during if any(is_about(e, *each) for each in attacks)]
    others = [e for e in events if not (e in true and e["cause"] in ("attack", "ambiguous"))]
    left, extra = list(changes), []
    for event in others:
        elements = event["suspect_branches"] if event["cause"] == "tap" else event["suspect_buses"]
        fitting = [c for c in left if c[1] == event["cause"] and c[2] in elements]
        if earlier := [each for each in fitting if each[0] <= event["raised"]]:
            left.remove(max(earlier))
        else:
            extra.append(event)
    return delays, left, extra


def report_week(result, told, changes, attacks, hold):
    delays, unnamed, extra = score_week(result.events, told, changes, attacks, hold)
    placed = [each for each in delays if each]
    print(f"True changes: {len(changes)}, of which {len(changes) - len(unnamed)} are named")
    print("Events:", causes(result.events))
    print("Events beyond one for each change and attack:", causes(extra))
    for event in extra:
        print(f"  {event['first']} to {event['last']}, {event['cause']}: {event['text']}")
    if attacks:
        missed = [attack[2] for attack, delay in zip(attacks, delays, strict=True) if not delay]
        print(f"Attacks placed within {ATTACK_MOVES} moves: {len(placed)} of {len(attacks)}")
        print(f"  median delay {np.median(placed):.0f} moves; missed at buses {missed}")
    print(*result.notices, sep="\n")


def true_changes(truth, operation, happens):
    changes = [*truth.changes, (operation.split[0], "topology", operation.split[2])]
    changes += [(first, "readings", bus) for first, _, bus in happens.frozen]
    return [*changes, (happens.lost[0][0], "unobservable", happens.lost[0][2])]


def week(days, hold, is_calibrated):
    (site, plan), ((operation, happens), history) = planned("case118"), week_of(days)
    calibration = calibrated("case118", SCANS_A_DAY, hold, *history) if is_calibrated else None
    schedule, truth = day("case118", days * SCANS_A_DAY, hold, operation, seed=1)
    attacks, bias = attacks_on(site, plan, len(schedule.moves), hold, happens.unmetered)
    table, told = telemetry(site, np.random.default_rng(1), truth, happens, bias), []
    start = time.process_time()
    result = gridmtd.monitor(
        "case118", table, schedule, calibration=calibration, settle=1, on_event=told.append
    )
    print(f"{result.snapshots:,} snapshots in {time.process_time() - start:.0f} s")
    report_week(result, told, true_changes(truth, operation, happens), attacks, hold)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("part", choices=["effects", "week"])
    parser.add_argument("--only", nargs="*", help="words from the names of some effects")
    parser.add_argument("--holds", type=int, nargs="*", help="snapshots under each move")
    parser.add_argument("--days", type=int, default=7)
    parser.add_argument("--no-calibration", action="store_true")
    given = parser.parse_args()
    if given.part == "effects":
        effects(given.holds or [1, 12], given.only)
    else:
        week(given.days, (given.holds or [4])[0], not given.no_calibration)
