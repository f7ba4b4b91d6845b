"""Keeping a move within what the dispatch allows, at the least loss of detection."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from gridmtd.arrays import Floats, Ints
from gridmtd.errors import GridMtdError, InputError, NoAnswerError
from gridmtd.model.grid import Grid
from gridmtd.power.dispatch import Dispatch, Dispatcher
from gridmtd.progress import announce

_ROUNDS = 25  # each solves one dispatch; most moves need under five
# A linear cut is too hopeful, so it asks for more than the excess, and for more in each round: a
# share of the excess, a share of what undoing the move would gain, and at most a little past that.
_MARGIN, _MARGIN_PER_ROUND, _UNDO_PER_ROUND, _PAST_UNDO_PER_ROUND = 1.05, 0.15, 0.002, 0.02
_CUT_PENALTIES = (1e3, 1e5)  # for breaking the oldest cut and the newest; far above any merit
_TIE_BREAK = 1e-3
_MOST_CHANGED = 400  # devices in one round, those that matter most


@dataclass(frozen=True, eq=False)
class DispatchLimits:
    """A feasible dispatch problem, its optimum before any move, and the most a move may cost.

    `periods` has the same at other loads, which one and the same move must suit too.
    """

    dispatcher: Dispatcher
    before: Dispatch
    cap: float
    periods: tuple["DispatchLimits", ...] = ()

    def solve(self, ratios: Floats) -> Dispatch:
        """The dispatch under a move or, if only another period's misses its limits, that one.

        Its cost is then restated against this `cap`, so that `excess` serves for either.
        """
        own = self.dispatcher.solve(ratios)
        for period in self.periods if self.excess(own) <= 0 else ():
            if (excess := period.excess(other := period.solve(ratios))) > 0:
                return replace(other, cost=self.cap + excess) if other.feasible else other
        return own

    def excess(self, dispatch: Dispatch) -> float:
        """By how much a dispatch misses, in MW or in $/h; at most 0 if it will do."""
        return dispatch.excess_mw or dispatch.cost - self.cap

    @cached_property
    def is_uncongested(self) -> bool:
        """Whether `before` is under the cap, and no branch limit binds it.

        It is then the economic dispatch, which is the optimum without branch limits and so does not
        depend on the move. It stays optimal under any move that leaves its flows within the limits.
        """
        flow_mw = self.before.flow_mw
        is_clear = self.dispatcher.is_uncongested(flow_mw, np.ones(len(flow_mw)))
        return is_clear and self.excess(self.before) <= 0


def dispatch_limits(
    grid: Grid,
    max_cost_increase: float | None,
    load_mw: Floats | None = None,
    *,
    required: bool = False,
    notices: list[str] | None = None,
    when: str = "",
) -> DispatchLimits | None:
    """The grid's dispatch problem, or None where there is none to keep feasible.

    That is an error if the problem is `required`, or there is a cap to keep. Otherwise `notices`
    gets the reason, in which `when` names the load.
    """
    if max_cost_increase is not None and not np.isfinite(max_cost_increase):
        raise InputError(f"the cost cap is {max_cost_increase}; give a percentage")
    try:
        if not any(grid.generators.cost):
            raise InputError("the case has no costs")
        announce("Dispatching the grid")
        dispatcher = Dispatcher(grid, load_mw)
        if (before := dispatcher.feasible(np.ones(grid.network.lines))) is None:
            raise NoAnswerError(
                "the dispatch is infeasible before any move ('gridmtd cost' names the limits)"
            )
    except GridMtdError as error:
        if required or max_cost_increase is not None:
            problem = f"cannot plan for cost, since {error}; --costs gives costs and limits"
            raise type(error)(problem, error.element, error.ids) from None
        if notices is not None:
            at = when if grid.has_costs else ""
            notices.append(f"Cost and feasibility are not checked{at}, since {error}.")
        return None
    share = np.inf if max_cost_increase is None else max_cost_increase / 100 + 1e-8
    return DispatchLimits(dispatcher, before, before.cost + share * max(abs(before.cost), 1e-9))


def make_feasible(
    limits: DispatchLimits,
    ratios: Floats,
    lines: Ints,
    options: Floats,
    merit: Floats,
    settle: Callable[[Floats], Floats] = lambda ratios: ratios,
) -> tuple[Floats, Dispatch]:
    """Change as few `ratios` as it takes to be feasible and under the cap; return the last try.

    This is a cutting-plane method. Each line has a row of `options`, and of their `merit`. A try λₖ
    that fails adds the cut g·(λ − λₖ) ≤ −gain, where g is the gradient of the dispatch's excess.
    The next try has the most merit that the cuts allow.
    """
    wanted, cuts, bounds = ratios, [], []
    merit = merit + _TIE_BREAK * (options == wanted[lines, None])
    for attempt in range(_ROUNDS):
        announce(f"Checking the dispatch (try {attempt + 1})")
        dispatch = limits.solve(ratios)
        if (excess := limits.excess(dispatch)) <= 0 or attempt == _ROUNDS - 1:
            break
        slope = dispatch.gradient[lines]
        at_rest = float(slope @ (ratios[lines] - 1))  # what undoing the move is predicted to gain
        gain = excess * (_MARGIN + _MARGIN_PER_ROUND * attempt)
        gain += _UNDO_PER_ROUND * attempt * abs(at_rest)
        if at_rest > 0:
            gain = min(gain, at_rest * (1 + _PAST_UNDO_PER_ROUND * attempt))
        scale = abs(slope).max() + 1e-12
        cuts.append(slope / scale)
        bounds.append((slope @ ratios[lines] - gain) / scale)
        ratios = wanted.copy()
        ratios[lines] = _choose(wanted[lines], options, merit, np.array(cuts), np.array(bounds))
        ratios = settle(ratios)
    return ratios, dispatch


def _choose(wanted: Floats, options: Floats, merit: Floats, cuts: Floats, bounds: Floats) -> Floats:
    """One option for each device, by rounding the linear relaxation of a multiple-choice knapsack.

    The relaxation splits at most one device for each cut, which then takes its safest option.
    """
    from scipy.optimize import linprog

    weight = abs(cuts).max(axis=0)
    free = np.argsort(-weight, kind="stable")[: min(_MOST_CHANGED, int((weight > 1e-6).sum()))]
    if not free.size:
        return wanted
    count, width = len(free), options.shape[1]
    effect = cuts[:, free, None] * (options - wanted[:, None])[free]
    choice = np.arange(count * width)
    shape = (count, len(choice) + len(cuts))
    one_each: Any = sparse.csr_array((np.ones(len(choice)), (choice // width, choice)), shape)
    result = linprog(
        np.r_[-merit[free].ravel(), np.geomspace(*_CUT_PENALTIES, len(cuts))],
        A_ub=np.c_[effect.reshape(len(cuts), -1), -np.eye(len(cuts))],
        b_ub=bounds - cuts @ wanted,
        A_eq=one_each,
        b_eq=np.ones(count),
    )
    if result.x is None:
        return wanted
    used = result.x[: count * width].reshape(count, width) > 1e-7
    harm = effect[-1] + _TIE_BREAK * effect.sum(axis=0)
    chosen = wanted.copy()
    chosen[free] = options[free, np.where(used, harm, np.inf).argmin(axis=1)]
    return chosen
