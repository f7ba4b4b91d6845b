"""What every objective does. The objectives themselves are in `objectives/`."""

from abc import ABC, abstractmethod
from dataclasses import replace
from typing import ClassVar

import numpy as np

from gridmtd.planning.operability.repair import feasible_design
from gridmtd.planning.placement.sites import Placement
from gridmtd.planning.problem import Design, PlacementProblem
from gridmtd.planning.searches.search import annealed


class Objective(ABC):
    """A way to choose devices and ratios.

    *Terms* are what a count of devices cannot express: unequal prices within `sites.funds`, and
    the buses in `sites.required`. The planner refuses them unless the objective accepts them.
    """

    min_move: ClassVar[float] = 0.0  # the least distance of a ratio from 1, unless the user says
    needs_dispatch: ClassVar[bool] = False  # whether a case without costs is an error
    takes_fewest_devices: ClassVar[bool] = True  # without a budget; the bounds assume so
    accepts_terms: ClassVar[bool] = False

    @abstractmethod
    def design(self, problem: PlacementProblem) -> Design:
        """A move that keeps to all of the problem's limits."""


class PlacingObjective(Objective):
    """An objective that leaves the dispatch to `retries`, which may call `place` again."""

    accepts_terms: ClassVar[bool] = True
    yields_to_cost: ClassVar[bool] = True  # whether placing for cost is the last resort
    places_within_terms: ClassVar[bool] = False  # if not, under terms it only chooses the ratios

    @abstractmethod
    def place(self, problem: PlacementProblem) -> Placement:
        """Devices and ratios with the least dimension for the budget."""

    def design(self, problem: PlacementProblem) -> Design:
        return feasible_design(problem, self._placed, self.yields_to_cost)

    def _placed(self, problem: PlacementProblem) -> Placement:
        sites = problem.sites
        if self.places_within_terms or sites.is_count:
            return self.place(problem)
        options = [problem.settled(annealed(problem)), annealed(problem, cover_weight=0)]
        start = max(options, key=lambda each: problem.detection_rate(each.ratios))
        bought = np.isin(np.arange(sites.network.lines), start.lines)
        fixed = replace(
            problem, allowed=problem.allowed & bought, installed=bought, devices=None, money=None
        )
        placement = self.place(fixed)
        # It may have left idle the very devices that protect the required buses.
        bare = sites.required & ~sites.network.ends(sites.useful & (placement.ratios != 1))
        needed = sites.useful & sites.network.lines_at(bare)
        ratios = np.where(needed, start.ratios, placement.ratios)
        return problem.settled(replace(placement, ratios=ratios))
