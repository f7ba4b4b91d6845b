"""The most protected buses, then detection."""

from gridmtd.planning.objective import PlacingObjective
from gridmtd.planning.placement.sites import Placement
from gridmtd.planning.problem import PlacementProblem
from gridmtd.planning.searches.search import annealed


class Coverage(PlacingObjective):
    places_within_terms = True

    def place(self, problem: PlacementProblem) -> Placement:
        return problem.settled(annealed(problem))
