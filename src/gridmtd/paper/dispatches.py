"""The paper's two studies of cost."""

from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
from pandas import DataFrame

import gridmtd
from gridmtd.paper.findings import Claim, Finding, exactly
from gridmtd.paper.grids import everywhere, ieee
from gridmtd.paper.plots import curves

# For each generator's bus: its largest output in MW, and its cost in $/MWh.
_UNITS_30 = {1: (100, 20), 2: (100, 30), 13: (100, 20), 22: (100, 20), 23: (100, 30), 27: (100, 20)}
_UNITS_14 = {1: (300, 20), 2: (50, 30), 3: (30, 40), 6: (50, 50), 8: (20, 35)}
_LOAD_ATTACK = {1.0: 3784, 1.2: 3798, 1.4: 3812, 1.6: 3826, 1.8: 3840, 2.0: 3854}


def _costs(units: Mapping[int, tuple[int, int]], ratings_mw: Sequence[float]) -> DataFrame:
    rows: list[dict[str, float]] = [
        {"bus": bus, "pmax_mw": most, "cost_per_mwh": price} for bus, (most, price) in units.items()
    ]
    return DataFrame(rows + [{"branch": k, "rating_mw": mw} for k, mw in enumerate(ratings_mw, 1)])


def findings(rng: np.random.Generator) -> Iterator[Finding]:
    grid = ieee(30)
    move, costs = everywhere(grid, rng), _costs(_UNITS_30, [500] * len(grid.branches))
    claims = [exactly("bus 26 is exposed", True, 26 in gridmtd.assess(grid, move).exposed_buses)]
    for factor, published in _LOAD_ATTACK.items():
        priced = gridmtd.cost(grid, move, costs=costs, buses=[26], load_factor=factor)
        assert priced.false_loads
        ours = round(priced.false_loads[0]["cost"])
        claims.append(exactly(f"$/h at {factor} times the load", published, ours))
    yield Finding(
        "load_attack_30_bus",
        "The cost of a false load at bus 26 of 30",
        "The published costs and limits, with a device on every branch.",
        claims,
    )
    yield _cost_by_ratio()


def _cost_by_ratio() -> Finding:
    grid = ieee(14)
    costs = _costs(_UNITS_14, [160] + [60] * (len(grid.branches) - 1))
    ratios = np.linspace(0.8, 1.2, 9).round(2).tolist()
    cost = {
        branch: [gridmtd.cost(grid, {branch: ratio}, costs=costs).cost_after for ratio in ratios]
        for branch in (2, 4)
    }
    rows: list[dict[str, Any]] = [
        {"series": f"k{branch}", "ratio": ratio, "cost": round(value, 2)}
        for branch, values in cost.items()
        for ratio, value in zip(ratios, values, strict=True)
    ]

    def claim(branch: int, end: int, paper: str) -> Claim:
        change = cost[branch][end] / cost[branch][ratios.index(1)] - 1
        ours = "stays" if abs(change) < 0.005 else "rises" if change > 0 else "falls"
        return Claim(
            f"k{branch} at {ratios[end]}: the cost", paper, f"{ours} ({change:+.1%})", ours == paper
        )

    return Finding(
        "cost_by_ratio",
        "Cost against the ratios of k2 and k4",
        "14 buses, with the published costs and limits.",
        [claim(2, 0, "rises"), claim(2, -1, "rises"), claim(4, 0, "rises"), claim(4, -1, "stays")],
        rows,
        partial(curves, rows, "ratio", {"cost": "Dispatch cost ($/h)"}, "Ratio"),
        "With the stated limits k2 is congested before any move. Weakening it, or strengthening "
        "k4, draws flow away from it and lets the cheap generator run more, so a move can save "
        "money. The paper reports increases only.",
    )
