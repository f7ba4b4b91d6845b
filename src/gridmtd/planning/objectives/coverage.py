"""The default objective: the most protected buses, and then the highest detection rate."""

from gridmtd.planning.objective import PlacingObjective
from gridmtd.planning.problem import Placement, PlacementProblem
from gridmtd.planning.searches.search import annealed


class Coverage(PlacingObjective):
    places_with_side_constraints = True

    def place(self, problem: PlacementProblem) -> Placement:
        return problem.settled(annealed(problem))
