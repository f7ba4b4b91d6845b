"""Dispatch and ratios chosen together: the paper's problem with free ratios.

It is bilinear, but linear again once each device's flow direction and side of 1 are fixed. The
search alternates between that program and changes of direction and side.
"""

import numpy as np

from gridmtd.arrays import Floats, Ints
from gridmtd.model.limits import DeviceLimits
from gridmtd.power.dispatch import Dispatch, Dispatcher
from gridmtd.power.formulations import Band

_ROUNDS = 12


def standing(dispatch: Dispatch) -> tuple[float, float]:
    """Lower is better: feasibility, then cost."""
    return dispatch.excess_mw, dispatch.cost


def free_ratios(
    dispatcher: Dispatcher, guide: Dispatch, lines: Ints, low: Floats, high: Floats
) -> tuple[Floats, Dispatch]:
    """The best ratios between `low` and `high`, with flows in the directions of `guide`."""
    network = dispatcher.network
    forward = guide.drop_rad[lines] >= 0
    slopes = np.where(forward, 1 / high, 1 / low), np.where(forward, 1 / low, 1 / high)
    dispatch = dispatcher.solve(np.ones(network.lines), Band(lines, *slopes, np.zeros(len(lines))))
    nominal_drop = (dispatcher.forms.reactance * dispatch.flow_mw / network.base_mva)[lines]
    drop = dispatch.drop_rad[lines]
    ratios = np.divide(nominal_drop, drop, out=(low + high) / 2, where=abs(drop) > 1e-10)
    return np.clip(ratios, low, high), dispatch


def cheapest(
    dispatcher: Dispatcher, before: Dispatch, limits: DeviceLimits, lines: Ints
) -> tuple[Floats, Dispatch]:
    """Ratios for devices on `lines`, all off 1, that make the dispatch as cheap as can be found."""

    def priced(values: Floats) -> tuple[Floats, Dispatch]:
        ratios = np.ones(dispatcher.network.lines)
        ratios[lines] = limits.snap(lines, values)
        return ratios, dispatcher.solve(ratios)

    def within_sides(values: Floats, guide: Dispatch) -> tuple[Floats, Dispatch]:
        return priced(free_ratios(dispatcher, guide, lines, *limits.side(lines, values))[0])

    def improves(trial: Dispatch) -> bool:
        return standing(trial) < (best.excess_mw, best.cost - 1e-7 * abs(best.cost))

    far = limits.far[lines]
    relaxed = free_ratios(
        dispatcher, before, lines, np.minimum(far[:, 0], 1), np.maximum(far[:, 1], 1)
    )
    ratios, best = within_sides(*relaxed)
    share = 1.0  # of the promising flips that are tried at once
    for _ in range(_ROUNDS):
        current = ratios[lines]
        other = limits.near[lines, (current < 1).astype(int)]
        saving = best.gradient[lines] * (current - other) * ((other < 1) != (current < 1))
        promising = int((saving > 1e-7 * (best.excess_mw or abs(best.cost))).sum())
        flips = np.argsort(-saving, kind="stable")[: int(np.ceil(share * promising))]
        current[flips] = other[flips]
        trial = within_sides(current, best)
        if improves(trial[1]):
            ratios, best = trial
        elif len(flips) <= 1:
            break
        else:
            share /= 3

    # Devices that the cost is indifferent to may as well move as far as they can.
    current = ratios[lines]
    outermost = far[np.arange(len(lines)), (current > 1).astype(int)]
    slope = abs(best.gradient[lines])
    pushed = priced(np.where(slope < 1e-7 * abs(best.cost), outermost, current))
    if standing(pushed[1]) <= (best.excess_mw, best.cost + 1e-7 * abs(best.cost)):
        return pushed
    return ratios, best


def cost_bound(dispatcher: Dispatcher, limits: DeviceLimits, lines: Ints) -> float | None:
    """A cost that no ratios on `lines` can beat.

    Each line's flow and drop are held only to a band that holds every setting at every flow within
    its rating, which makes the problem convex.
    """
    network, far = dispatcher.network, limits.far[lines]
    steep, flat = 1 / np.minimum(far[:, 0], 1), 1 / np.maximum(far[:, 1], 1)
    most = (abs(dispatcher.forms.reactance) * network.rating_mw / network.base_mva)[lines]
    middle = (steep + flat) / 2
    band = Band(lines, middle, middle, most * (steep - flat) / 2)
    relaxed = dispatcher.feasible(np.ones(network.lines), band)
    return relaxed.cost - 1e-7 * abs(relaxed.cost) if relaxed else None
