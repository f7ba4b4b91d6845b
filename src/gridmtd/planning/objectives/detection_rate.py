"""The highest detection rate."""

import numpy as np

from gridmtd.arrays import Floats, Ints
from gridmtd.defaults import BIAS_RAD
from gridmtd.planning.objective import PlacingObjective
from gridmtd.planning.problem import PlacementProblem
from gridmtd.planning.refinement import refine
from gridmtd.planning.search import TINY_LINES, annealed
from gridmtd.planning.sites import Placement
from gridmtd.stealth.principal_angles import PrincipalAngles, is_small

_EFFORT = 2  # without coverage to guide it, the search has more placements to tell apart
# Starting temperatures of the runs against the exact rate, in buses' worth of detection.
_REHEATS = (0.15, 0.15, 0.1, 0.1)  # hot enough to leave the surrogate's best
_POLISH = 0.03  # which only mends it
_REHEATED_LINES = range(11, 2 * TINY_LINES + 1)  # on fewer there is no need, on more no time


class DetectionRate(PlacingObjective):
    """The better of two searches on the surrogate, refined against the exact rate if small."""

    def place(self, problem: PlacementProblem) -> Placement:
        starts = [annealed(problem), annealed(problem, cover_weight=0, effort=_EFFORT)]
        best = max(starts, key=lambda each: problem.detection_rate(each.ratios))
        meters, lines = problem.observability.meters, np.flatnonzero(problem.sites.allowed)
        if best.core.size and is_small(meters, len(lines)):
            geometry = PrincipalAngles(meters, np.ones(len(best.ratios)), lines)

            def rate(places: Ints, ratios: Floats) -> float:
                strengths = BIAS_RAD * geometry.strengths(places, ratios)
                return float(problem.surrogate.curve.mean_power(strengths).sum())

            reheats = _REHEATS if len(lines) in _REHEATED_LINES else ()
            for hottest in (*reheats, _POLISH):
                best = refine(problem, best, geometry, rate, hottest)
        return problem.settled(best)
