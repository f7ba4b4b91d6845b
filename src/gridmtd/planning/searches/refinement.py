"""Improving a placement against an exact objective, on grids that are small enough."""

from collections.abc import Callable

import numpy as np

from gridmtd.arrays import Floats, Ints
from gridmtd.planning.problem import Placement, PlacementProblem
from gridmtd.progress import track

# Both take a ratio for every line, and the lines that are moved.
ExactScore = Callable[[Floats, Ints], float]
Sensitivity = Callable[[Floats, Ints], Floats]  # how much the score depends on each device

_SENSITIVE_SHARE = 0.7  # of the turns; the others move the devices that stand in the way
_SENSITIVITY_LASTS = 10  # steps, since it costs more than one
_STEPS_PER_DEVICE, _MOST_STEPS = 200, 2000  # small grids have settled by then
_OPERATIONS = 1.5e9  # for a whole run, where a step takes about devices · lines²
_STEPS_REGARDLESS = 200  # so that a large grid still gets its worst few devices moved
_COOLING = 50  # the first temperature over the last
_SWAP_CHANCE = 0.75  # otherwise the ratio flips; there are far more sites than levels to try
_SPARE_CHANCE = 0.5  # of swapping along a spare line's cycle, not the device's own
_UPPER_CHANCE = 0.4  # of the upper limit at a new site; the lower one mostly detects better


def memoized(objective: ExactScore) -> ExactScore:
    """The same score, worked out once for each move. A cool search keeps trying the same few."""
    scores: dict[bytes, float] = {}

    def score(ratios: Floats, devices: Ints) -> float:
        devices = np.sort(devices)
        if (key := devices.tobytes() + ratios[devices].tobytes()) not in scores:
            scores[key] = objective(ratios, devices)
        return scores[key]

    return score


def refine(
    problem: PlacementProblem,
    start: Placement,
    score: ExactScore,
    hottest: float,
    effort: float = 1,
    sensitivity: Sensitivity | None = None,
) -> Placement:
    """Anneal over flips of one ratio and swaps of one core device, as `Annealer` has them.

    `effort` scales the cap on the steps, which only larger grids meet. With `sensitivity`, most
    turns go to the devices that the score depends on.
    """
    sites, limits, rng = problem.sites, problem.limits, problem.rng
    affordable = (
        _OPERATIONS / (len(start.lines) * int(sites.allowed.sum()) ** 2) + _STEPS_REGARDLESS
    )
    steps = int(min(_STEPS_PER_DEVICE * len(start.lines), effort * min(affordable, _MOST_STEPS)))
    temperatures = np.geomspace(hottest, hottest / _COOLING, steps)
    in_core = np.isin(np.arange(sites.network.lines), start.core)
    packing = sites.core_among(in_core)
    basis, forest = packing.basis, packing.forest
    found, ratios, lines = start, start.ratios, np.flatnonzero(start.ratios != 1)
    idle = np.setdiff1d(start.lines, lines)
    current = best = score(ratios, lines)
    for step, temperature in enumerate(track(temperatures.tolist(), "Refining the plan", steps)):
        if sensitivity and step % _SENSITIVITY_LASTS == 0:
            odds = np.cumsum(sensitivity(ratios, lines))
        if sensitivity and rng.random() < _SENSITIVE_SHARE:
            place = int(np.searchsorted(odds, rng.random() * odds[-1]))
        else:
            place = int(rng.integers(len(lines)))
        old = new = source = int(lines[place])
        if forest.holds[old] and not sites.installed[old] and rng.random() < _SWAP_CHANCE:
            spare = packing.spare
            source = int(rng.choice(spare)) if spare and rng.random() < _SPARE_CHANCE else old
            choices = rng.permutation([source, *basis.circuit(source)]).tolist()
            taken = set(lines.tolist())
            free = (k for k in choices if sites.useful[k] and k not in taken)
            new = next((k for k in free if packing.swap_path(old, k)[0]), old)
        trial_lines, trial_ratios = lines.copy(), ratios.copy()
        level = int(ratios[old] < 1) if new == old else int(rng.random() < _UPPER_CHANCE)
        trial_lines[place], trial_ratios[old] = new, 1
        trial_ratios[new] = limits.far[new, level]
        trial = score(trial_ratios, trial_lines)
        if trial > current - temperature * rng.exponential():
            lines, ratios, current = trial_lines, trial_ratios, trial
            if new != old:
                if new != source:
                    basis.exchange([new], [source])
                packing.swap(packing.swap_path(old, new)[0])
            if current > best:
                core = np.array(packing.members, dtype=np.int64)
                best, found = current, Placement(np.union1d(lines, idle), core, ratios)
    return found
