"""How good the plans are. Prints Markdown tables. Needs the extra 'pglib'."""

from dataclasses import replace

import numpy as np

import gridmtd


def table(headings, rows):
    print(f"| {' | '.join(headings)} |\n{'|---' * len(headings)}|")
    for row in rows:
        print(f"| {' | '.join(map(str, row))} |", flush=True)
    print()


def placement(case, devices):
    grid = gridmtd.load(case)
    paper = [gridmtd.plan(grid, devices=devices, method="paper", seed=seed) for seed in range(21)]
    best, tuned = (
        gridmtd.plan(grid, devices=devices, objective=o) for o in ("coverage", "detection")
    )
    protected = int(np.median([plan.protected_buses for plan in paper]))
    rates = (
        np.median([plan.detection_rate for plan in paper]),
        best.detection_rate,
        tuned.detection_rate,
    )
    counts = (best.stealthy_dimension, protected, best.protected_buses, best.protected_upper_bound)
    return case, devices, *counts, *(f"{rate:.3f}" for rate in rates)


def models(case):
    plan = gridmtd.plan(case)
    runs = [{"detector": name} for name in ("chi2", "subspace", "bus")]
    runs += [{"model": "ac"}, {"model": "ac", "attack_buses": 0}]
    rates = [gridmtd.simulate(case, plan, trials=20_000, seed=0, **run).alarm_rate for run in runs]
    return case, len(plan.move), *(f"{rate:.3f}" for rate in rates)


def angle(case, label, **options):
    plan = gridmtd.plan(case, objective="worst-case", **options)
    return plan.case, label, f"{plan.weakest_angle_rad:.4f}"


def angle_as_published(label, **options):
    """Xu, Jaimoukha and Teng's case57: no taps, from-end flow meters, reactances within ±20%."""
    grid = gridmtd.load("case57")
    grid = replace(grid, branches=replace(grid.branches, tap=0))
    meters = [f"from:{branch}" for branch in range(1, len(grid.branches) + 1)]
    return angle(grid, label, meters=meters, range=(1 / 1.2, 1 / 0.8), **options)


def cost(case):
    plan = gridmtd.plan(case, objective="cost")
    bound = plan.cost_lower_bound / plan.cost_before - 1
    return case, f"{plan.cost_change_percent:+.3f}%", f"{bound:+.3%}", f"{plan.detection_rate:.3f}"


def hidden(case):
    plan = gridmtd.plan(case, objective="hidden")
    return case, len(plan.move), plan.hidden_dimension, f"{plan.detection_rate:.3f}"


if __name__ == "__main__":
    budgets = [("case14", 7), ("case24_ieee_rts", 15), ("case30", 12), ("case57", 24)]
    budgets += [("case118", 30), ("case118", 68), ("case300", 112)]
    table(
        [
            "Case",
            "Devices",
            "Dimension",
            "Protected: paper",
            "default",
            "bound",
            "Detection: paper",
            "default",
            "`detection`",
        ],
        (placement(*each) for each in budgets),
    )
    table(
        ["Case", "Devices", "DC `chi2`", "DC `subspace`", "DC `bus`", "AC `chi2`", "AC, no attack"],
        map(models, ("case14", "case30", "case118")),
    )
    table(
        ["Case", "Devices", "Weakest angle (rad)"],
        [
            angle("case6ww", "every branch", devices=11),
            angle("case14", "2, 3, 4, 12, 15, 18, 20", candidates="2,3,4,12,15,18,20"),
            angle("case14", "every branch", devices=20),
            angle_as_published("every branch, as published", devices=80),
            angle_as_published("the same, installed", installed=list(range(1, 81))),
            angle("case118", "68"),
        ],
    )
    table(
        ["Case", "Change in cost", "Lower bound", "Detection"],
        (cost(f"pglib_opf_case{buses}_ieee") for buses in (30, 118, 300)),
    )
    table(
        ["Case", "Devices", "Dimension", "Detection"], map(hidden, ("case14", "case57", "case118"))
    )
