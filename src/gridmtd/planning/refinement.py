"""Improving a placement against an exact objective, on grids that are small enough."""

from collections.abc import Callable

import numpy as np

from gridmtd.arrays import Floats, Ints
from gridmtd.model.limits import DeviceLimits
from gridmtd.planning.sites import Placement, Sites
from gridmtd.progress import track
from gridmtd.stealth.cores import largest_core
from gridmtd.stealth.principal_angles import PrincipalAngles

Objective = Callable[[Ints, Floats], float]  # of positions in a geometry's lines, and their ratios

_WATCHED_ANGLES = 14


def refine(
    sites: Sites,
    limits: DeviceLimits,
    start: Placement,
    geometry: PrincipalAngles,
    objective: Objective,
    temperatures: Floats,
    rng: np.random.Generator,
) -> Placement:
    """Anneal over flips of one ratio and swaps of one core device, a step for each temperature."""
    network = sites.network
    packing = largest_core(
        network, sites.observability, np.isin(np.arange(network.lines), start.core)
    )
    basis, forest = packing.basis, packing.forest
    lines = np.flatnonzero(start.ratios != 1)
    ratios, idle = start.ratios[lines], np.setdiff1d(start.lines, lines)

    def score(lines: Ints, ratios: Floats) -> float:
        return objective(np.searchsorted(geometry.lines, lines), ratios)

    def state() -> Placement:
        every = np.ones(network.lines)
        every[lines] = ratios
        return Placement(np.union1d(lines, idle), np.array(packing.members, dtype=np.int64), every)

    current = best = score(lines, ratios)
    found = start
    for temperature in track(temperatures.tolist(), "Refining the plan", len(temperatures)):
        place = int(rng.integers(len(lines)))
        old = new = source = int(lines[place])
        if forest.holds[old] and not sites.installed[old] and rng.random() < 0.75:
            spare = np.flatnonzero(~(np.array(basis.holds) | forest.holds))
            source = int(rng.choice(spare)) if len(spare) and rng.random() < 0.5 else old
            choices = rng.permutation([source, *basis.circuit(source)]).tolist()
            free = (k for k in choices if sites.useful[k] and k not in lines)
            new = next((k for k in free if old in (forest.circuit(k) or [old])), old)
        trial_lines, trial_ratios = lines.copy(), ratios.copy()
        level = int(ratios[place] < 1) if new == old else int(rng.random() < 0.4)
        trial_lines[place], trial_ratios[place] = new, limits.far[new, level]
        trial = score(trial_lines, trial_ratios)
        if trial > current - temperature * rng.exponential():
            lines, ratios, current = trial_lines, trial_ratios, trial
            if new != old:
                if new != source:
                    basis.exchange([new], [source])
                forest.exchange([old], [new])
            if current > best:
                best, found = current, state()
    return found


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

    count = int(np.clip(28_000 // len(lines) ** 2, 1, 80))
    peaks: list[Floats] = []  # the best three; they may have passed through the gap round 1
    for attempt in track(range(count), "Widening the angle", count):
        origin = start.ratios[lines]
        if attempt > 0.7 * count:  # hop from the best peak, by drawing a few of its ratios afresh
            fresh = rng.random(len(lines)) < rng.uniform(0.1, 0.4)
            origin = np.where(fresh, limits.draw(lines, 1, rng)[:, 0], peaks[-1])
        elif attempt:
            origin = corner()
        peaks = sorted([*peaks, climb(origin, far[:, 0], far[:, 1], 15)], key=weakest)[-3:]
    peaks += [climb(x, *limits.side(lines, x), 80) for x in peaks]
    best = max([start.ratios[lines], *peaks], key=weakest)

    for place in np.tile(np.flatnonzero(limits.stepped[lines]), 3).tolist():
        settings = np.unique(limits.ladder(lines[[place]], np.linspace(0, 1, 9)))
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
