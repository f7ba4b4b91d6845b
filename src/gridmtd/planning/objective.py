"""What every objective does. The objectives themselves are in `objectives/`."""

from abc import ABC, abstractmethod
from dataclasses import replace
from typing import ClassVar

import numpy as np

from gridmtd.model.money import Budget
from gridmtd.planning.operability.repair import feasible_design
from gridmtd.planning.problem import Design, Placement, PlacementProblem
from gridmtd.planning.searches.search import annealed


class Objective(ABC):
    """A way to choose devices and ratios.

    *Side constraints* are what a count of devices cannot express: a budget with unequal prices,
    and buses that must be protected. The planner refuses them unless the objective accepts them.
    """

    min_move: ClassVar[float] = 0.0  # the least distance of a ratio from 1, unless the user says
    needs_dispatch: ClassVar[bool] = False  # whether a case without costs is an error
    takes_fewest_devices: ClassVar[bool] = True  # without a budget; the bounds assume so
    accepts_side_constraints: ClassVar[bool] = False
    buys_meters: ClassVar[bool] = False  # if so, the problem's `goal` has all that limits it

    @abstractmethod
    def design(self, problem: PlacementProblem) -> Design:
        """A move that keeps to all of the problem's limits."""


class PlacingObjective(Objective):
    """An objective that leaves the dispatch to `feasible_design`, which may call `place` again."""

    accepts_side_constraints: ClassVar[bool] = True
    yields_to_cost: ClassVar[bool] = True  # whether placing for cost is the last resort
    places_with_side_constraints: ClassVar[bool] = False  # if not, it only chooses the ratios

    @abstractmethod
    def place(self, problem: PlacementProblem) -> Placement:
        """Devices and ratios with the least dimension for the budget."""

    def design(self, problem: PlacementProblem) -> Design:
        return feasible_design(problem, self._placed, self.yields_to_cost)

    def _placed(self, problem: PlacementProblem) -> Placement:
        sites = problem.sites
        if self.places_with_side_constraints or problem.allocation.is_count:
            return self.place(problem)
        options = [problem.settled(annealed(problem)), annealed(problem, cover_weight=0)]
        start = max(options, key=lambda each: problem.detection_rate(each.ratios))
        bought = np.isin(np.arange(sites.network.lines), start.lines)
        allowed, budget = problem.allowed & bought, Budget.of_devices(len(bought), None)
        fixed = replace(problem, allowed=allowed, installed=bought, budget=budget)
        placement = self.place(fixed)
        # It may have left idle the very devices that protect the required buses.
        uncovered = sites.required & ~sites.network.ends(sites.useful & (placement.ratios != 1))
        needed = sites.useful & sites.network.lines_at(uncovered)
        ratios = np.where(needed, start.ratios, placement.ratios)
        return problem.settled(replace(placement, ratios=ratios))
