"""The cheapest dispatch, with a bound on what any move could save."""

from dataclasses import replace

import numpy as np

from gridmtd.planning.objective import PlacingObjective
from gridmtd.planning.operability.least_cost import cheapest_placement, cost_bound
from gridmtd.planning.problem import Design, Placement, PlacementProblem


class DispatchCost(PlacingObjective):
    min_move = 0.1  # left free, the cheapest ratios are often too close to 1 to detect anything
    needs_dispatch = True
    yields_to_cost = False
    places_with_side_constraints = True

    def place(self, problem: PlacementProblem) -> Placement:
        assert problem.dispatch_limits
        return cheapest_placement(problem, problem.dispatch_limits)

    def design(self, problem: PlacementProblem) -> Design:
        assert problem.dispatch_limits
        # Bridges count too: a device there detects nothing, but it can relieve an angle limit.
        design, lines = super().design(problem), np.flatnonzero(problem.allowed)
        bound = cost_bound(problem.dispatch_limits.dispatcher, problem.limits, lines)
        return replace(design, cost_lower_bound=bound)
