"""Where the annealer starts on a problem, and how long and how hot it runs."""

from collections.abc import Sequence

import numpy as np

from gridmtd.arrays import Floats, Ints
from gridmtd.planning.placement.allocation import Allocation
from gridmtd.planning.placement.cheapest_cores import moved_to_front
from gridmtd.planning.problem import Placement, PlacementProblem
from gridmtd.planning.searches.annealing import Annealer
from gridmtd.planning.searches.surrogate import COVER_WEIGHT, SurrogateScore
from gridmtd.stealth.cores import outgrows_tableau

# Work is counted in options looked at, not in seconds, so that a plan is the same everywhere.
_WORK_PER_DEVICE = 5000  # enough for the best known plans on grids of up to 300 buses
_WORK_PER_LINE = 250  # likewise for each device, on a grid with very few lines
_WORK_CAP, _CAP_PER_DEVICE = 500_000, 90  # holds a large search to about a pass over each cycle
# From a nearly best cover, more work than this share, or than these caps, gains very little.
_POLISH_SHARE, _POLISH_CAP, _POLISH_PER_DEVICE = 0.8, 400_000, 12
_THOROUGH_PER_DEVICE = 600  # with less work there is no time to recover from a hot start

# Temperatures, first and last, where a bus's detection is worth up to 1 and its cover COVER_WEIGHT.
_COLDEST = 0.004  # smaller differences are the surrogate's own error
_FOR_COVERAGE = (0.7, _COLDEST)  # now and then gives up a covered bus
_FOR_DETECTION = (0.15, _COLDEST)  # about the difference between two good sites
_FOR_REPAIR = (0.1, _COLDEST)  # keeps the coverage of the greedy start
_FOR_POLISH = (0.06, 0.015)  # where placements that cover as much settle
_QUICK_POLISH = (0.02, _COLDEST)  # where each device has only a turn or two

TINY_LINES = 40  # on so few, one run sticks in a local best, and fresh starts cost little
_TINY_STARTS = 6


def annealed(
    problem: PlacementProblem,
    cover_weight: float = COVER_WEIGHT,
    effort: float = 1,
    bonus: Floats | None = None,
) -> Placement:
    """The best placement found for a `SurrogateScore`, in `effort` times the usual work.

    It keeps to the budget, and covers the required buses.
    """
    sites, allocation = problem.sites, problem.allocation
    settings, rng = problem.limits.far, problem.rng
    devices = min(allocation.new_devices + int(sites.installed.sum()), int(sites.allowed.sum()))
    each = min(_WORK_PER_DEVICE, _WORK_PER_LINE * sites.network.lines)
    work = int(effort * min(each * devices, _WORK_CAP + _CAP_PER_DEVICE * devices))
    thorough = work >= _THOROUGH_PER_DEVICE * devices
    worth = problem.worth if bonus is None else problem.worth + bonus.max(axis=1)
    by_worth = np.argsort(np.where(sites.useful, -worth, np.inf), kind="stable")
    tiny = sites.network.lines <= TINY_LINES

    def started(order: Ints, wanted: Sequence[int] = ()) -> Annealer:
        score = SurrogateScore(
            problem.surrogate, settings, cover_weight, bonus, sites.required, sites.guarded
        )
        return Annealer(allocation, allocation.core(order), score, rng, wanted)

    def checked(found: Placement) -> Placement:
        """Swaps that were judged on the graph alone can be undone by equal reactances."""
        sound = np.setdiff1d(found.core, sites.coincident(found.core))
        if len(sound) == len(found.core):
            return found
        return started(moved_to_front(sound, by_worth), found.lines.tolist()).placement()

    polish = int(effort * (_POLISH_CAP + _POLISH_PER_DEVICE * devices))
    graphic = problem.observability.determined.all()
    if cover_weight >= COVER_WEIGHT and graphic and allocation.rank and not tiny:
        first = problem.coverage.suggestion(problem.worth, rng)
        run = started(moved_to_front(first, by_worth), first.tolist())
        if devices == allocation.rank:  # beyond the core, the start leaves more to do
            work = min(int(_POLISH_SHARE * work), polish)
        run.anneal(work, *(_FOR_POLISH if thorough else _QUICK_POLISH))
        return checked(run.placement())

    if outgrows_tableau(problem.observability) and devices == allocation.rank and not thorough:
        work = min(work, polish)  # such a core comes spread out already
    starts, runs = _TINY_STARTS if tiny else 1, []
    for start in range(starts):
        order = rng.permutation(len(worth)) if start else _matching_first(allocation, by_worth)
        runs.append(started(order))
        if thorough:
            runs[-1].anneal(work // starts, *(_FOR_COVERAGE if cover_weight else _FOR_DETECTION))
        else:
            runs[-1].anneal(work // starts, *_FOR_REPAIR, repair=cover_weight > 0)
    return checked(max(runs, key=lambda run: run.merit).placement())


def _matching_first(allocation: Allocation, order: Ints) -> Ints:
    """The order, led by a greedy matching of the buses that no free device or meter covers."""
    network, useful = allocation.sites.network, allocation.sites.useful
    taken = (network.ends(allocation.free & useful) | allocation.sites.guarded).tolist()
    tail, head = network.from_index.tolist(), network.to_index.tolist()
    matched = np.zeros(network.lines, dtype=bool)
    for line in order[: useful.sum()].tolist():
        if not (taken[tail[line]] or taken[head[line]]):
            taken[tail[line]] = taken[head[line]] = matched[line] = True
    return order[np.argsort(~matched[order], kind="stable")]
