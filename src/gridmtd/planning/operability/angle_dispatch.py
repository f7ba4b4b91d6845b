"""Maximising the weakest principal angle within the dispatch's limits.

The usual repair pulls ratios back at the least loss of detection, which can leave that angle far
short of what the dispatch allows.
"""

from dataclasses import replace

import numpy as np

from gridmtd.planning.problem import Design, PlacementProblem
from gridmtd.planning.ratios.angle_ratios import AngleClimber, Cut
from gridmtd.planning.searches.portfolio import placement_of
from gridmtd.stealth.principal_angles import PrincipalAngles

_ROUNDS = 12  # each solves one dispatch; most climbs need under five
_MARGIN_PER_ROUND = 0.05  # of the excess; without it the cuts never quite reach a curved limit


def widened_within_dispatch(problem: PlacementProblem, design: Design) -> Design:
    """A local maximum of the angle that the dispatch allows, or else `design` itself.

    This is a cutting-plane method: each move that is refused adds a cut from its gradient.
    """
    limits, rank = problem.dispatch_limits, problem.allocation.rank
    lines = np.flatnonzero((design.ratios != 1) & problem.sites.allowed)
    if limits is None or not rank:
        return design
    geometry = PrincipalAngles(problem.model, lines, trusted=problem.sites.trusted)
    climber = AngleClimber(geometry, problem.limits, rank)
    settle = problem.general_position(placement_of(problem, design).core, design.ratios)
    cuts: list[Cut] = []
    for attempt in range(_ROUNDS):
        ratios = settle(climber.finished(design.ratios, cuts))
        if climber.weakest(ratios) <= climber.weakest(design.ratios):
            break
        dispatch = limits.solve(ratios)
        if (excess := limits.excess(dispatch)) <= 0:
            return replace(design, ratios=ratios, dispatch=dispatch)
        slope = dispatch.gradient[lines]
        most = float(slope @ ratios[lines]) - excess * (1 + _MARGIN_PER_ROUND * (attempt + 1))
        if not (scale := float(abs(slope).max())):
            break
        cuts.append((slope / scale, most / scale))
    return design
