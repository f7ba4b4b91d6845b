"""The largest smallest principal angle that is not 0 (Xu, Jaimoukha and Teng)."""

from dataclasses import replace

import numpy as np

from gridmtd.arrays import Floats, Ints
from gridmtd.errors import InputError
from gridmtd.planning.angle_ratios import widest_angle
from gridmtd.planning.objective import PlacingObjective
from gridmtd.planning.problem import PlacementProblem
from gridmtd.planning.refinement import refine
from gridmtd.planning.search import annealed
from gridmtd.planning.sites import Placement
from gridmtd.stealth.principal_angles import MOST_LINES, PrincipalAngles, is_small

_EFFORT = 0.1  # coverage only gives the start
_SHARPNESS = 8.0  # of the soft minimum, which lets a swap gain by widening the next angles too
_HOTTEST = 0.05  # in the logarithm of the angle: swaps that lose 5% are often taken at first


class WorstCase(PlacingObjective):
    """Swap devices with their ratios at the limits, then free the ratios."""

    def place(self, problem: PlacementProblem) -> Placement:
        sites, meters = problem.sites, problem.observability.meters
        best = annealed(problem, effort=_EFFORT)
        if not best.core.size:
            return best
        best = problem.settled(_whole_budget(problem, best))
        may_swap = is_small(meters, int(sites.allowed.sum()))
        lines = np.flatnonzero(sites.allowed if may_swap else best.ratios != 1)
        if not is_small(meters, len(lines)):
            raise InputError(
                f"the worst-case objective cannot handle {len(lines):,} devices on this grid (at "
                f"most {MOST_LINES}); lower --devices, or use --objective detection"
            )
        geometry = PrincipalAngles(meters, np.ones(len(best.ratios)), lines)

        def soft_minimum(places: Ints, ratios: Floats) -> float:
            tangents = geometry.tangents(places, ratios, sites.rank) + 1e-12
            return -float(np.log(np.sum(tangents**-_SHARPNESS))) / _SHARPNESS

        if may_swap and len(best.lines) < sites.useful.sum():
            best = refine(problem, best, geometry, soft_minimum, _HOTTEST)
        ratios = widest_angle(geometry, problem.limits, best, sites.rank, problem.rng)
        return problem.settled(replace(best, ratios=ratios))


def _whole_budget(problem: PlacementProblem, placement: Placement) -> Placement:
    """Beyond the core any device can help the worst case, even one that detects no more."""
    sites = problem.sites
    if len(placement.lines) <= sites.rank:
        return placement
    unused = np.setdiff1d(np.flatnonzero(sites.useful), placement.lines)
    more = unused[: sites.budget - int((~sites.installed[placement.lines]).sum())]
    ratios = placement.ratios.copy()
    ratios[more] = problem.limits.far[more, 0]
    return replace(placement, lines=np.union1d(placement.lines, more), ratios=ratios)
