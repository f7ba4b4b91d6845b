"""The most protected buses, then detection."""

from gridmtd.planning.objective import PlacingObjective
from gridmtd.planning.problem import PlacementProblem
from gridmtd.planning.search import annealed
from gridmtd.planning.sites import Placement


class Coverage(PlacingObjective):
    places_within_terms = True

    def place(self, problem: PlacementProblem) -> Placement:
        return problem.settled(annealed(problem))
