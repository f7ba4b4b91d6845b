"""What every objective does. The objectives themselves are in `objectives/`."""

from abc import ABC, abstractmethod
from typing import ClassVar

from gridmtd.planning.problem import Design, PlacementProblem
from gridmtd.planning.retries import feasible_design
from gridmtd.planning.sites import Placement


class Objective(ABC):
    """A way to choose devices and ratios."""

    min_move: ClassVar[float] = 0.0  # the least distance of a ratio from 1, unless the user says
    needs_dispatch: ClassVar[bool] = False  # whether a case without costs is an error
    takes_fewest_devices: ClassVar[bool] = True  # without a budget; the bounds assume so

    @abstractmethod
    def design(self, problem: PlacementProblem) -> Design:
        """A move that keeps to all of the problem's limits."""


class PlacingObjective(Objective):
    """An objective that leaves the dispatch to `retries`, which may call `place` again."""

    yields_to_cost: ClassVar[bool] = True  # whether placing for cost is the last resort

    @abstractmethod
    def place(self, problem: PlacementProblem) -> Placement:
        """Devices and ratios with the least dimension for the budget."""

    def design(self, problem: PlacementProblem) -> Design:
        return feasible_design(problem, self.place, self.yields_to_cost)
