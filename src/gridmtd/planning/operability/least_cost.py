"""Dispatch and ratios chosen together: the paper's problem with free ratios.

It is bilinear, but linear again once each device's flow direction and side of 1 are fixed. The
search alternates between that program and changes of direction and side.
"""

from dataclasses import replace

import numpy as np

from gridmtd.arrays import Floats, Ints
from gridmtd.model.limits import DeviceLimits
from gridmtd.planning.operability.feasibility import DispatchLimits
from gridmtd.planning.problem import Placement, PlacementProblem
from gridmtd.planning.searches.search import annealed
from gridmtd.planning.searches.surrogate import COVER_WEIGHT
from gridmtd.power.dispatch import Dispatch, Dispatcher
from gridmtd.power.formulations import Band
from gridmtd.progress import announce

_ROUNDS = 12  # of changing sides; most searches stop sooner, when no flip helps
_NEGLIGIBLE = 1e-7  # a share of the cost that is within the solver's tolerance
_LEAST_DROP_RAD = 1e-10  # a line with less carries no flow, so any ratio will do
_CAUTION = 3  # after a failed round, this many times fewer devices change side
_PLACEMENTS, _PLACEMENTS_IF_LARGE, _LARGE_LINES = 5, 3, 1000  # each solves dozens of dispatches
_EFFORT = 0.15  # of the annealer's usual work; the savings that guide it are rough anyway
_BEST_SAVING = 300  # against 1 for a bus's detection rate, so that cost comes first
_COVER_DISCOUNT = 30  # coverage then only breaks ties
_NOISE_SAVING = 1e-5  # a share of the cost; smaller savings are not scaled up to _BEST_SAVING


def _ranking_key(dispatch: Dispatch) -> tuple[float, float]:
    """Lower is better: feasibility, then cost."""
    return dispatch.excess_mw, dispatch.cost


def _free_ratios(
    dispatcher: Dispatcher, guide: Dispatch, lines: Ints, low: Floats, high: Floats
) -> tuple[Floats, Dispatch]:
    """The best ratios between `low` and `high`, with flows in the directions of `guide`."""
    network = dispatcher.network
    forward = guide.drop_rad[lines] >= 0
    slopes = np.where(forward, 1 / high, 1 / low), np.where(forward, 1 / low, 1 / high)
    dispatch = dispatcher.solve(np.ones(network.lines), Band(lines, *slopes, np.zeros(len(lines))))
    nominal_drop = (dispatcher.forms.reactance * dispatch.flow_mw / network.base_mva)[lines]
    drop = dispatch.drop_rad[lines]
    ratios = np.divide(nominal_drop, drop, out=(low + high) / 2, where=abs(drop) > _LEAST_DROP_RAD)
    return np.clip(ratios, low, high), dispatch


def cheapest_ratios(
    dispatcher: Dispatcher, before: Dispatch, limits: DeviceLimits, lines: Ints
) -> tuple[Floats, Dispatch]:
    """Ratios for devices on `lines`, all off 1, that make the dispatch as cheap as can be found."""

    def priced(values: Floats) -> tuple[Floats, Dispatch]:
        ratios = np.ones(dispatcher.network.lines)
        ratios[lines] = limits.snap(lines, values)
        return ratios, dispatcher.solve(ratios)

    def within_sides(values: Floats, guide: Dispatch) -> tuple[Floats, Dispatch]:
        return priced(_free_ratios(dispatcher, guide, lines, *limits.side(lines, values))[0])

    def improves(trial: Dispatch) -> bool:
        return _ranking_key(trial) < (best.excess_mw, best.cost - _NEGLIGIBLE * abs(best.cost))

    far = limits.far[lines]
    relaxed = _free_ratios(
        dispatcher, before, lines, np.minimum(far[:, 0], 1), np.maximum(far[:, 1], 1)
    )
    ratios, best = within_sides(*relaxed)
    share = 1.0  # of the promising flips that are tried at once
    for _ in range(_ROUNDS):
        current = ratios[lines]
        other = limits.near[lines, (current < 1).astype(int)]
        saving = best.gradient[lines] * (current - other) * ((other < 1) != (current < 1))
        promising = int((saving > _NEGLIGIBLE * (best.excess_mw or abs(best.cost))).sum())
        flips = np.argsort(-saving, kind="stable")[: int(np.ceil(share * promising))]
        current[flips] = other[flips]
        trial = within_sides(current, best)
        if improves(trial[1]):
            ratios, best = trial
        elif len(flips) <= 1:
            break
        else:
            share /= _CAUTION

    # Devices that the cost is indifferent to may as well move as far as they can.
    current = ratios[lines]
    outermost = far[np.arange(len(lines)), (current > 1).astype(int)]
    slope = abs(best.gradient[lines])
    pushed = priced(np.where(slope < _NEGLIGIBLE * abs(best.cost), outermost, current))
    if _ranking_key(pushed[1]) <= (best.excess_mw, best.cost + _NEGLIGIBLE * abs(best.cost)):
        return pushed
    return ratios, best


def cheapest_placement(problem: PlacementProblem, dispatch_limits: DispatchLimits) -> Placement:
    """The best of a few placements, each of which favours the lines that promise to save most.

    The promise comes from the dispatch's gradient: first with no move, then with a device on every
    line, and then averaged with the gradient under each placement tried.
    """
    dispatcher, before, far = dispatch_limits.dispatcher, dispatch_limits.before, problem.limits.far
    lines = np.flatnonzero(problem.sites.useful)
    if not (problem.allocation.rank and lines.size):
        return problem.settled(annealed(problem))
    low, high = np.minimum(far[lines, 0], 1), np.maximum(far[lines, 1], 1)
    ideal, everywhere = _free_ratios(dispatcher, before, lines, low, high)
    if_all_move = np.zeros(far.shape)
    if_all_move[lines] = (-everywhere.gradient[lines] * (ideal - 1))[:, None]
    savings = [-before.gradient[:, None] * (far - 1), if_all_move]
    tried = []
    for attempt in range(_PLACEMENTS if len(far) < _LARGE_LINES else _PLACEMENTS_IF_LARGE):
        announce(f"Choosing ratios for cost (placement {attempt + 1})")
        saving = savings[attempt]
        largest = max(abs(saving).max(), _NOISE_SAVING * abs(before.cost), 1e-9)
        bonus = _BEST_SAVING * saving / largest
        placement = annealed(problem, COVER_WEIGHT / _COVER_DISCOUNT, _EFFORT, bonus)
        moved = np.flatnonzero(placement.ratios != 1)
        ratios, dispatch = cheapest_ratios(dispatcher, before, problem.limits, moved)
        tried.append((_ranking_key(dispatch), attempt, replace(placement, ratios=ratios)))
        savings.append((savings[-1] - dispatch.gradient[:, None] * (far - 1)) / 2)
    return problem.settled(min(tried)[2])


def cost_bound(dispatcher: Dispatcher, limits: DeviceLimits, lines: Ints) -> float | None:
    """A cost that no ratios on `lines` can beat.

    Each line's flow and drop are held only to a band that holds every setting at every flow within
    its rating and its angle limits, which makes the problem convex.
    """
    network, far = dispatcher.network, limits.far[lines]
    steep, flat = 1 / np.minimum(far[:, 0], 1), 1 / np.maximum(far[:, 1], 1)
    by_rating = abs(dispatcher.forms.reactance) * network.rating_mw / network.base_mva
    drop = np.maximum(
        network.angmax_rad - network.shift_rad, network.shift_rad - network.angmin_rad
    )
    most = np.minimum(by_rating[lines], drop[lines] / flat)  # reactance times flow, in rad
    middle = (steep + flat) / 2
    band = Band(lines, middle, middle, most * (steep - flat) / 2)
    relaxed = dispatcher.feasible(np.ones(network.lines), band)
    return relaxed.cost - _NEGLIGIBLE * abs(relaxed.cost) if relaxed else None
