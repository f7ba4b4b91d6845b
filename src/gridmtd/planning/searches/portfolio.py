"""Judging finished designs against each other, so that no objective loses at its own measure.

A search has no proof of optimality, and the dispatch may pull its ratios back afterwards, so
another objective can beat it by luck. An objective therefore makes its rivals' designs too, and
keeps the best. The rivals go first, while the problem's random numbers are still those that they
would have drawn on their own.
"""

from collections.abc import Callable
from copy import copy, deepcopy
from dataclasses import replace

import numpy as np

from gridmtd.errors import NoAnswerError
from gridmtd.planning.operability.feasibility import DispatchLimits
from gridmtd.planning.problem import Design, Placement, PlacementProblem
from gridmtd.stealth.cores import largest_core
from gridmtd.stealth.equations import StealthEquations


class Contest:
    """The designs that were found for one problem. A search that finds none does not end it."""

    def __init__(self) -> None:
        self.designs: list[Design] = []
        self._failures: list[NoAnswerError] = []

    def enter(
        self, search: Callable[[PlacementProblem], Design], problem: PlacementProblem
    ) -> None:
        try:
            self.designs.append(search(problem))
        except NoAnswerError as failure:
            self._failures.append(failure)

    def winner(self, merit: Callable[[Design], tuple[float, ...]]) -> Design:
        """The design with the most merit, and of equals the first."""
        if not self.designs:
            raise self._failures[-1]
        return max(self.designs, key=merit)

    def starts(self, problem: PlacementProblem) -> list[Placement]:
        """The designs as placements to search on from, but for any that moves a barred line."""
        usable = (each for each in self.designs if problem.allowed[each.ratios != 1].all())
        return [placement_of(problem, design) for design in usable]


def standing(problem: PlacementProblem, stealth: StealthEquations) -> tuple[int, int]:
    """What comes before any objective: the critical buses, and then the least dimension."""
    return int((stealth.protected & problem.sites.required).sum()), -stealth.dimension


def placement_of(problem: PlacementProblem, design: Design) -> Placement:
    core = largest_core(problem.sites.network, problem.observability, design.ratios != 1).members
    return Placement(design.lines, np.array(sorted(core), dtype=np.int64), design.ratios)


def apart(problem: PlacementProblem) -> PlacementProblem:
    """A copy that no search on the original disturbs, by drawing numbers or by dispatching."""
    limits = problem.dispatch_limits
    return replace(problem, dispatch_limits=limits and _copied(limits), rng=deepcopy(problem.rng))


def _copied(limits: DispatchLimits) -> DispatchLimits:
    periods = tuple(map(_copied, limits.periods))
    return replace(limits, dispatcher=copy(limits.dispatcher), periods=periods)
