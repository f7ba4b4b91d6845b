"""A repair heuristic: from a placement to a move that the dispatch allows, at little loss.

1. Pull ratios back, the least useful first.
2. If that fails, choose the ratios for cost.
3. If that fails, bar the lines that hurt the dispatch most, place again, and go back to 1.
4. As a last resort, place for cost.

No step gives up any dimension or required bus, or spends more.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

import numpy as np

from gridmtd.arrays import Floats
from gridmtd.errors import InputError, NoAnswerError
from gridmtd.planning.operability.feasibility import DispatchLimits, make_feasible
from gridmtd.planning.operability.least_cost import cheapest_placement, cheapest_ratios
from gridmtd.planning.problem import Design, Placement, PlacementProblem
from gridmtd.power.dispatch import Dispatch

_PLACEMENTS = 4  # each is a whole search, so there are few
_BARRED = 10  # lines for each new placement; each costs a matroid union to check
_RUNGS = (1, 0.75, 0.5, 0.25, 0.1, 0)  # the shares of its range that a device may fall back to
_CHANGE_PENALTY = 0.02  # for each unit of change in a ratio, so that ties leave it alone


def feasible_design(
    problem: PlacementProblem, place: Callable[[PlacementProblem], Placement], yields_to_cost: bool
) -> Design:
    limits, narrowed = problem.dispatch_limits, problem
    if limits is None:
        placement = place(problem)
        return Design(placement.lines, placement.ratios, None)

    for _ in range(_PLACEMENTS):
        placement = place(narrowed)
        ratios, after = _repaired(narrowed, placement, limits)
        if limits.excess(after) <= 0:
            return _design(placement, ratios, after)
        narrowed = _without_harmful(narrowed, harm=after.gradient * (ratios - 1))

    if yields_to_cost:
        placement = cheapest_placement(problem, (limits, *limits.periods)[-1])
        ratios, after = _repaired(narrowed, placement, limits)
        if limits.excess(after) <= 0:
            notice = "The devices are placed for cost, to keep within the limits."
            return _design(placement, ratios, after, notice)
    raise _no_answer(limits, after)


def _repaired(
    problem: PlacementProblem, placement: Placement, limits: DispatchLimits
) -> tuple[Floats, Dispatch]:
    """Pull the ratios back, or else choose them for cost. The limits may still be broken."""
    moved = np.flatnonzero(placement.ratios != 1)
    settle = problem.general_position(placement.core, placement.ratios)
    options = np.c_[placement.ratios[moved], problem.limits.ladder(moved, _RUNGS)]
    merit = problem.surrogate.lone_rate(moved, options)
    merit = np.minimum(merit, merit[:, :1])  # no option counts as better than the search's own
    merit -= _CHANGE_PENALTY * abs(options - options[:, :1])
    ratios, after = make_feasible(limits, placement.ratios, moved, options, merit, settle)
    for period in (limits, *limits.periods):
        if limits.excess(after) > 0 and moved.size:
            cheapest, _ = cheapest_ratios(period.dispatcher, period.before, problem.limits, moved)
            after = limits.solve(ratios := settle(cheapest))
    return ratios, after


def _without_harmful(problem: PlacementProblem, harm: Floats) -> PlacementProblem:
    """Step 3, for the lines that the dimension, the budget and the required buses can spare."""
    before = problem.allocation
    worst = np.argsort(-harm, kind="stable")[: min(_BARRED, int((harm > 0).sum()))]
    for line in worst.tolist():
        trial = replace(problem, allowed=problem.allowed & (np.arange(len(harm)) != line))
        with suppress(InputError):  # without this line the required buses cost too much
            after = trial.allocation
            same_buses = np.array_equal(trial.sites.required, problem.sites.required)
            if same_buses and after.rank >= before.rank and after.amount <= before.amount:
                problem = trial
    return problem


def _design(placement: Placement, ratios: Floats, after: Dispatch, *notices: str) -> Design:
    if changed := int((ratios != placement.ratios).sum()):
        notices += (f"Ratios changed to keep the dispatch within its limits: {changed}.",)
    return Design(placement.lines, ratios, after, notices)


def _no_answer(limits: DispatchLimits, last: Dispatch) -> NoAnswerError:
    problem = "no move with the least dimension was found that"
    remedy = "lower --min-move or --devices"
    if not last.feasible:
        return limits.dispatcher.infeasible(last, f"{problem} is feasible ({remedy})")
    return NoAnswerError(
        f"{problem} costs at most {limits.cap:,.2f} $/h; the last try costs "
        f"{last.cost:,.2f}. Raise --max-cost-increase, or {remedy}"
    )
