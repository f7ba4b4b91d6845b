"""False alarms, detection and events on worn grids, with readings from PYPOWER. Prints Markdown.

Usage: python benchmarks/real_readings.py [GROUP ...]. Needs the extra 'bench'. The group `delays`
also draws docs/delay.png.
"""

import os
import sys
from functools import cache
from pathlib import Path

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
ROOT = Path(__file__).parents[1]
sys.path.append(str(ROOT / "tests"))

import numpy as np
import pandas as pd
from field import POWERS, Field

import gridmtd

MOVES, EACH = 24, 10  # of the history. The moves under test are others


@cache
def calibrated(case):
    """The worn grid, the plan, the schedule, and the calibration."""
    plan, field, rng = gridmtd.plan(case), Field(case, wear=1), np.random.default_rng(0)
    schedule = gridmtd.schedule(case, plan, moves=2 * MOVES, seed=0)
    moves = schedule.moves[:MOVES]
    history = field.read_day(rng, moves, field.day(rng, moves, EACH))
    return field, plan, schedule, gridmtd.calibrate(field.grid, history, schedule)


def rate(field, table, plan, **options):
    result = gridmtd.check(field.grid, table, plan, **options)
    assert not result.unanswered
    return result.alarms / len(table)


def one_bus_attacks(rng, voltages):
    bias = np.zeros(voltages.shape)
    rows = np.arange(len(bias))
    bias[rows, rng.integers(bias.shape[1], size=len(rows))] = rng.uniform(-0.1, 0.1, len(rows))
    return bias


def snapshots():
    print(
        "| Case | Detector | Exact: clean | attacked | Worn: clean | Calibrated: clean | attacked |"
    )
    print("|---|---|---|---|---|---|---|")
    for case, flows, clean, attacked in (
        ("case57", 500, 4000, 1000),
        ("case118", 500, 4000, 1000),
        ("case_ACTIVSg2000", 100, 2000, 400),
    ):
        worn, plan, _, calibration = calibrated(case)
        tables = []
        for field in (Field(case), worn):  # with the same loads, attacks and noise
            rng = np.random.default_rng(1)
            voltages = field.voltages(rng, np.arange(flows) / flows, plan.move)
            many, some = (np.tile(voltages, (n // flows, 1)) for n in (clean, attacked))
            tables += [field.read(rng, many, plan.move)]
            tables += [field.read(rng, some, plan.move, bias=one_bus_attacks(rng, some))]
        for detector in ("chi2", "bus"):
            rates = [
                rate(worn, t, plan, detector=detector) for t in (*tables[:2], tables[2][:flows:5])
            ]
            rates += [
                rate(worn, t, plan, detector=detector, calibration=calibration) for t in tables[2:]
            ]
            print(f"| {case} | `{detector}` |", *(f"{each:.1%} |" for each in rates), flush=True)


def uncalibrated():
    print(
        "| Case | Set-up | `chi2`: clean | attacked | `bus`: clean | attacked |\n"
        + "|---" * 6
        + "|"
    )
    for case in ("case57", "case118"):
        plan, rng = gridmtd.plan(case), np.random.default_rng(2)
        for label, fields, options in (
            (
                "Worn, with the errors stated",
                [Field(case, w) for w in range(100)],
                {"model_error": 3, "meter_error": 0.5},
            ),
            ("Exact, MW columns alone", [Field(case, kinds=POWERS[:3])] * 20, {}),
        ):
            rates = []
            for field in fields:
                voltages = field.voltages(rng, rng.random(1000 // len(fields)), plan.move)
                some = voltages[: len(voltages) // 2]
                tables = [
                    field.read(rng, voltages, plan.move),
                    field.read(rng, some, plan.move, bias=one_bus_attacks(rng, some)),
                ]
                rates.append(
                    [
                        rate(field, t, plan, detector=d, **options)
                        for d in ("chi2", "bus")
                        for t in tables
                    ]
                )
            print(
                f"| {case} | {label} |",
                *(f"{each:.1%} |" for each in np.mean(rates, axis=0)),
                flush=True,
            )


def quiet(snapshots=100_800):
    """Each of 2,400 power flows is read 42 times, with fresh noise."""
    field, _, schedule, calibration = calibrated("case118")
    rng, moves = np.random.default_rng(3), schedule.moves[MOVES:]
    voltages = field.day(rng, moves, 100)
    days = [
        field.read_day(rng, moves, voltages).astype("float32") for _ in range(snapshots // 2400)
    ]
    table = pd.concat(days, ignore_index=True)
    table["move"] += MOVES
    print(
        "| `--false-event-every` | Threshold | Events allowed | Events | Largest score |\n"
        + "|---" * 5
        + "|"
    )
    for every in (1_000_000, 1000):
        result = gridmtd.monitor(
            field.grid, table, schedule, calibration=calibration, false_event_every=every
        )
        peak = max(point["score"] for point in result.timeline)
        allowed = f"| {every:,} | {result.threshold:.2f} | {len(table) / every:,.1f} |"
        print(allowed, f"{len(result.events)} | {peak:.2f} |", flush=True)


def delays(sizes=(0.005, 0.01, 0.02, 0.05), before=30, during=120):
    """Each protected bus is attacked once at each size, with a random sign."""
    from matplotlib.figure import Figure

    field, plan, schedule, calibration = calibrated("case118")
    rng, count = np.random.default_rng(4), before + during
    protected = sorted({*field.place} - {*plan.exposed_buses})
    axes = (figure := Figure(figsize=(7, 3.6), layout="constrained")).subplots()
    print(
        "| Moves | Attack, rad | Placed within 10 | 30 | 120 | Median delay | Other events |\n"
        + "|---" * 7
        + "|"
    )
    for label, moves, source, tried in (
        ("The plan's", [plan.move], plan, sizes),
        ("A new one every 10", schedule.moves[MOVES:][: count // 10], schedule, [0.02]),
    ):
        voltages = field.day(rng, moves, count // len(moves))
        for size in tried:
            waits, others = [], 0
            for bus in protected:
                bias = field.bias(count, bus, size * rng.choice([-1, 1]), before + 1)
                table, raised = field.read_day(rng, moves, voltages, bias), []
                table["move"] += MOVES * (source is schedule)
                result = gridmtd.monitor(
                    field.grid, table, source, calibration=calibration, on_event=raised.append
                )
                attacks = [e for e in raised if e["cause"] == "attack" and e["raised"] > before]
                right = [e["last"] - before for e in attacks if bus in e["suspect_buses"]]
                waits.append(min(right, default=np.inf))
                others += sum(bus not in e["suspect_buses"] for e in result.events)
            found = (np.array(waits)[:, None] <= np.arange(1, during + 1)).mean(axis=0)
            shares = (f"{found[wait - 1]:.0%} |" for wait in (10, 30, during))
            print(
                f"| {label} | {size} |", *shares, f"{np.median(waits):.0f} | {others} |", flush=True
            )
            style, name = ("--", ", scheduled moves") if source is schedule else ("-", "")
            axes.step(
                np.arange(1, during + 1),
                100 * found,
                style,
                where="post",
                label=f"{size} rad{name}",
            )
    axes.set(
        xscale="log",
        xlim=(1, during),
        ylim=(0, 102),
        xlabel="Snapshots since the attack began",
        ylabel="Found and placed, %",
    )
    axes.set_xticks([1, 3, 10, 30, 120], ["1", "3", "10", "30", "120"])
    axes.grid(alpha=0.3)
    figure.legend(loc="outside right upper", frameon=False)
    figure.savefig(ROOT / "docs" / "delay.png", dpi=110)


if __name__ == "__main__":
    groups = {each.__name__: each for each in (quiet, delays, snapshots, uncalibrated)}
    for name in sys.argv[1:] or groups:
        groups[name]()
        print()
