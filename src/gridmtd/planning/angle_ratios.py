"""Ratios that make the weakest principal angle large, for a fixed placement."""

import numpy as np

from gridmtd.arrays import Floats, Ints
from gridmtd.model.limits import DeviceLimits
from gridmtd.planning.sites import Placement
from gridmtd.progress import track
from gridmtd.stealth.principal_angles import PrincipalAngles

_WATCHED_ANGLES = 14  # the smallest; larger ones do not become the weakest within one climb
_CLIMBING_WORK, _MOST_CLIMBS = 28_000, 80  # a climb takes about devices² of that work
_FROM_CORNERS = 0.7  # the share of the climbs that start afresh; the rest hop from the best peak
_HOP_SHARE = (0.1, 0.4)  # of the ratios that a hop draws again
_ROUGH_STEPS, _FINE_STEPS = 15, 80  # of SLSQP: to rank a start, and to finish the best
_KEPT_PEAKS = 3
_STEPPED_PASSES, _STEPPED_RUNGS = 3, 9  # devices with steps are then tried one at a time


def widest_angle(
    geometry: PrincipalAngles,
    limits: DeviceLimits,
    start: Placement,
    rank: int,
    rng: np.random.Generator,
) -> Floats:
    """Ratios that make the smallest non-zero principal angle large: SLSQP with basin hopping."""
    lines = np.flatnonzero(start.ratios != 1)
    places = np.searchsorted(geometry.lines, lines)
    far = limits.far[lines]

    def weakest(ratios: Floats) -> float:
        return float(geometry.tangents(places, ratios, rank)[0])

    def climb(ratios: Floats, low: Floats, high: Floats, steps: int) -> Floats:
        return limits.snap(lines, _climb(geometry, places, rank, ratios, low, high, steps))

    def corner() -> Floats:
        """A random corner of the limits, after the flips that help: a far better start."""
        ratios = np.where(rng.random(len(lines)) < 0.5, far[:, 0], far[:, 1])
        angle = weakest(ratios)
        for place in np.tile(rng.permutation(len(lines)), 2).tolist():
            trial = ratios.copy()
            trial[place] = far[place, int(ratios[place] < 1)]
            if (wider := weakest(trial)) > angle:
                ratios, angle = trial, wider
        return ratios

    count = int(np.clip(_CLIMBING_WORK // len(lines) ** 2, 1, _MOST_CLIMBS))
    peaks: list[Floats] = []  # they may have passed through the gap round 1
    for attempt in track(range(count), "Widening the angle", count):
        origin = start.ratios[lines]
        if attempt > _FROM_CORNERS * count:
            fresh = rng.random(len(lines)) < rng.uniform(*_HOP_SHARE)
            origin = np.where(fresh, limits.draw(lines, 1, rng)[:, 0], peaks[-1])
        elif attempt:
            origin = corner()
        peaks.append(climb(origin, far[:, 0], far[:, 1], _ROUGH_STEPS))
        peaks = sorted(peaks, key=weakest)[-_KEPT_PEAKS:]
    peaks += [climb(x, *limits.side(lines, x), _FINE_STEPS) for x in peaks]
    best = max([start.ratios[lines], *peaks], key=weakest)

    for place in np.tile(np.flatnonzero(limits.stepped[lines]), _STEPPED_PASSES).tolist():
        settings = np.unique(limits.ladder(lines[[place]], np.linspace(0, 1, _STEPPED_RUNGS)))
        trials = [np.where(np.arange(len(lines)) == place, value, best) for value in settings]
        best = max([best, *trials], key=weakest)
    ratios = start.ratios.copy()
    ratios[lines] = best
    return ratios


def _climb(
    geometry: PrincipalAngles,
    places: Ints,
    rank: int,
    start: Floats,
    low: Floats,
    high: Floats,
    steps: int,
) -> Floats:
    """Maximise t subject to the smallest tangents being at least t."""
    from scipy.optimize import minimize

    latest: dict[bytes, tuple[Floats, Floats]] = {}

    def margins(point: Floats) -> tuple[Floats, Floats]:
        if (key := point.tobytes()) not in latest:
            values, slopes = geometry.tangent_slopes(places, point[:-1], rank)
            values, slopes = values[:_WATCHED_ANGLES], slopes[:_WATCHED_ANGLES]
            latest.clear()
            latest[key] = (values - point[-1], np.c_[slopes, -np.ones(len(values))])
        return latest[key]

    downhill = np.r_[np.zeros(len(start)), -1.0]
    result = minimize(  # type: ignore[call-overload]
        lambda point: (-point[-1], downhill),
        np.r_[start, 0.0],
        jac=True,
        method="SLSQP",
        bounds=[*zip(low, high, strict=True), (0, None)],
        constraints={
            "type": "ineq",
            "fun": lambda x: margins(x)[0],
            "jac": lambda x: margins(x)[1],
        },
        options={"maxiter": steps, "ftol": 1e-7},
    )
    return np.asarray(result.x[:-1])
