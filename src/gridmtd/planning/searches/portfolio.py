"""An algorithm portfolio: several searches on one problem, of which the best design is kept.

A search has no proof of optimality, and the dispatch may pull its ratios back afterwards, so
another objective can beat it by chance. An objective therefore runs the others' searches too. They
go first, while the problem's random numbers are still those that they would have drawn alone.
"""

from collections.abc import Callable
from copy import copy, deepcopy
from dataclasses import replace

import numpy as np

from gridmtd.errors import NoAnswerError
from gridmtd.planning.operability.feasibility import DispatchLimits
from gridmtd.planning.problem import Design, Placement, PlacementProblem
from gridmtd.stealth.equations import StealthEquations


class Portfolio:
    """The designs that were found for one problem. A search that finds none does not end it."""

    def __init__(self) -> None:
        self.designs: list[Design] = []
        self._failures: list[NoAnswerError] = []

    def run(self, search: Callable[[PlacementProblem], Design], problem: PlacementProblem) -> None:
        try:
            self.designs.append(search(problem))
        except NoAnswerError as failure:
            self._failures.append(failure)

    def best(self, key: Callable[[Design], tuple[float, ...]]) -> Design:
        """The design with the highest ranking key, and of equals the first."""
        if not self.designs:
            raise self._failures[-1]
        return max(self.designs, key=key)

    def starts(self, problem: PlacementProblem) -> list[Placement]:
        """The designs as warm starts, except any that moves a line that is no longer allowed."""
        usable = (each for each in self.designs if problem.allowed[each.ratios != 1].all())
        return [placement_of(problem, design) for design in usable]


def priorities(problem: PlacementProblem, stealth: StealthEquations) -> tuple[int, int]:
    """How every ranking key starts: the critical buses protected, and then the least dimension."""
    return int((stealth.protected & problem.sites.required).sum()), -stealth.dimension


def placement_of(problem: PlacementProblem, design: Design) -> Placement:
    core = problem.sites.core_among(design.ratios != 1).members
    return Placement(design.lines, np.array(sorted(core), dtype=np.int64), design.ratios)


def independent_copy(problem: PlacementProblem) -> PlacementProblem:
    """A copy that no search on the original disturbs, by drawing numbers or by dispatching."""
    limits = problem.dispatch_limits
    return replace(problem, dispatch_limits=limits and _copied(limits), rng=deepcopy(problem.rng))


def _copied(limits: DispatchLimits) -> DispatchLimits:
    periods = tuple(map(_copied, limits.periods))
    return replace(limits, dispatcher=copy(limits.dispatcher), periods=periods)
