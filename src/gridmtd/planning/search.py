"""How long and how hot the annealer runs on a problem."""

from gridmtd.arrays import Floats
from gridmtd.planning.annealing import Annealer
from gridmtd.planning.problem import PlacementProblem
from gridmtd.planning.sites import Placement
from gridmtd.planning.surrogate import COVER_WEIGHT, SurrogateScore

# Work is counted in options looked at, not in seconds, so that a plan is the same everywhere.
_WORK_PER_DEVICE = 5000  # enough for the best known coverage on grids of up to 300 buses
_WORK_CAP, _CAP_PER_DEVICE = 500_000, 90  # holds a large search to about a pass over each cycle
_THOROUGH_PER_DEVICE = 600  # with less work there is no time to recover from a hot start

# Temperatures are in buses' worth of detection. Covering a bus is worth COVER_WEIGHT of them.
_HOT_FOR_COVERAGE = 0.7  # now and then gives up a covered bus
_HOT_FOR_DETECTION = 0.15  # about the difference between two good sites
_LUKEWARM = 0.1  # keeps the coverage of the greedy start

TINY_LINES = 40  # on so few, one run sticks in a local best, and fresh starts cost little
_TINY_STARTS = 6


def annealed(
    problem: PlacementProblem,
    cover_weight: float = COVER_WEIGHT,
    effort: float = 1,
    bonus: Floats | None = None,
) -> Placement:
    """The best placement found for a `SurrogateScore`, in `effort` times the usual work."""
    sites, settings, rng = problem.sites, problem.limits.far, problem.rng
    devices = min(sites.budget + int(sites.installed.sum()), int(sites.allowed.sum()))
    work = int(effort * min(_WORK_PER_DEVICE * devices, _WORK_CAP + _CAP_PER_DEVICE * devices))
    thorough = work >= _THOROUGH_PER_DEVICE * devices
    hottest = _HOT_FOR_COVERAGE if cover_weight else _HOT_FOR_DETECTION
    worth = problem.worth if bonus is None else problem.worth + bonus.max(axis=1)
    starts = _TINY_STARTS if sites.network.lines <= TINY_LINES else 1
    runs = []
    for start in range(starts):
        order = rng.permutation(len(worth)) if start else sites.spread_order(worth)
        score = SurrogateScore(problem.surrogate, settings, cover_weight, bonus)
        run = Annealer(sites, sites.pack(order), score, rng)
        if thorough:
            run.anneal(work // starts, hottest)
        else:
            run.anneal(work // starts, _LUKEWARM, repair=cover_weight > 0)
        runs.append(run)
    return max(runs, key=lambda run: run.merit).placement(sites, settings)
