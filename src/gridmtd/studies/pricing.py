"""What a move costs, and what a false load at an exposed bus can cost."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from gridmtd.arrays import Floats
from gridmtd.errors import NoAnswerError
from gridmtd.model.grid import Grid
from gridmtd.model.move import Move
from gridmtd.model.result import Record, Records, Result, derived, percent_change
from gridmtd.power.dispatch import Dispatch, Dispatcher
from gridmtd.progress import announce, track

_SOLVED_LINES = 100_000  # the work allowed for a ranking: its dispatches times the grid's lines
_OVERHEAD_LINES = 300  # a dispatch takes as long as so many more lines would
_LEAST_SOLVED = 10


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Cost(Result):
    """The DC optimal power flow before a move and after it.

    Attributes
    ----------
    case : str
        The grid's name.
    cost_before, cost_after : float
        In $/h.
    cost_change_percent : float or None
        None where the cost before is 0.
    notices : tuple of str
        What was not modelled.
    dispatch : tuple of dict
        Each `generator` and `bus`, with `before_mw`, `after_mw`, `limit_before` and `limit_after`.
    binding_before, binding_after : tuple of dict
        Each `branch`, with `kind`, `flow_mw` and `shadow_price`: $/MWh for a `rating`, and $/h a
        degree for an `angle_limit`.
    false_loads : tuple of dict or None
        If asked for, the costliest first: `bus`, `load_mw`, `reported_mw`, `cost`, `cost_change`
        and `kind`. A long ranking solves its top rows (`exact` or `infeasible`), and gives a
        `lower bound` for the rest.
    """

    case: str
    cost_before: float
    cost_after: float
    cost_change_percent: float | None = derived(
        lambda r: percent_change(r.cost_before, r.cost_after)
    )
    notices: tuple[str, ...]
    dispatch: tuple[Record, ...]
    binding_before: tuple[Record, ...]
    binding_after: tuple[Record, ...]
    false_loads: tuple[Record, ...] | None

    def tables(self) -> dict[str, Records]:
        asked: dict[str, Records] = {"false_loads": self.false_loads} if self.false_loads else {}
        return asked | {
            "dispatch": self.dispatch,
            "summary": [self._figures()],
            "binding_before": self.binding_before,
            "binding_after": self.binding_after,
        }

    def _headline(self) -> str:
        return f"{self.case}: {self.cost_before:,.2f} $/h before, {self.cost_after:,.2f} after"


def price_move(
    grid: Grid, move: Move, nodes: Sequence[int] | None, factor: float, solve_all: bool
) -> Cost:
    """Dispatch before and after a move, and with each of `nodes` reporting `factor` × its load."""
    network, ratios = grid.network, move.line_ratios(grid)
    announce("Dispatching the grid")
    dispatcher = Dispatcher(grid)
    before = after = dispatcher.optimum(np.ones(network.lines))
    if (ratios != 1).any():
        announce("Dispatching the moved grid")
        after = dispatcher.optimum(ratios, " after the move")
    forms = dispatcher.forms

    def limit_reached(dispatch: Dispatch, unit: int) -> str | None:
        limits = {"pmax": forms.pmax_mw[unit], "pmin": forms.pmin_mw[unit]}
        return next((k for k, mw in limits.items() if abs(dispatch.p_mw[unit] - mw) < 1e-3), None)

    units = tuple(
        {
            "generator": row,
            "bus": int(grid.generators.bus[row - 1]),
            "before_mw": round(float(before.p_mw[unit]), 6) + 0.0,
            "after_mw": round(float(after.p_mw[unit]), 6) + 0.0,
            "limit_before": limit_reached(before, unit),
            "limit_after": limit_reached(after, unit),
        }
        for unit, row in enumerate(network.generator.tolist())
    )
    false = None if nodes is None else _false_loads(grid, ratios, after, nodes, factor, solve_all)
    return Cost(
        case=grid.name,
        cost_before=before.cost,
        cost_after=after.cost,
        notices=grid.notices,
        dispatch=units,
        binding_before=before.limits,
        binding_after=after.limits,
        false_loads=false,
    )


def _false_loads(
    grid: Grid, ratios: Floats, true: Dispatch, nodes: Sequence[int], factor: float, solve_all: bool
) -> tuple[dict[str, Any], ...]:
    """The cost of a false load at each node, the costliest first.

    Cost is convex in load, so Δcost ≥ LMP·Δload, with the bus's locational marginal price.
    """
    network = grid.network
    bound = true.node_price * network.load_mw * (factor - 1)
    order = sorted(nodes, key=lambda node: -bound[node])
    affordable = max(_LEAST_SOLVED, _SOLVED_LINES // (network.lines + _OVERHEAD_LINES))
    solved = len(order) if solve_all else affordable
    records = []
    for place, node in enumerate(track(order, "Pricing false loads", min(solved, len(order)))):
        change: float | None = float(bound[node])
        kind = "exact" if place < solved else "lower bound"
        if place < solved:
            load = network.load_mw.copy()
            load[node] *= factor
            dispatcher = Dispatcher(grid, load)
            try:
                dispatcher.require_enough_generation()
            except NoAnswerError:
                change = None
            else:
                false = dispatcher.feasible(ratios)
                change = false.cost - true.cost if false else None
        records.append(
            {
                "bus": int(network.bus_id[node]),
                "load_mw": float(network.load_mw[node]),
                "reported_mw": float(network.load_mw[node] * factor),
                "cost": None if change is None else true.cost + change,
                "cost_change": change,
                "kind": "infeasible" if change is None else kind,
            }
        )
    return tuple(sorted(records, key=lambda r: -np.inf if r["cost"] is None else -r["cost"]))
