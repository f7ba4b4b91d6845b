"""Maximising the smallest non-zero principal angle (Xu, Jaimoukha and Teng)."""

from dataclasses import replace
from functools import partial

import numpy as np

from gridmtd.arrays import Floats, Ints
from gridmtd.errors import InputError
from gridmtd.model.money import Budget
from gridmtd.planning.objective import Objective, PlacingObjective
from gridmtd.planning.objectives.detection_rate import DetectionRate
from gridmtd.planning.objectives.dispatch_cost import DispatchCost
from gridmtd.planning.operability.angle_dispatch import widened_within_dispatch
from gridmtd.planning.problem import Design, Placement, PlacementProblem
from gridmtd.planning.ratios.angle_ratios import widest_angle
from gridmtd.planning.searches.portfolio import independent_copy, priorities
from gridmtd.planning.searches.refinement import memoized, refine
from gridmtd.planning.searches.search import annealed
from gridmtd.stealth.principal_angles import (
    MOST_LINES,
    PrincipalAngles,
    is_small,
    soft_minimum,
    weakest_angle,
)

_EFFORT = 0.1  # coverage only gives the start
_SWAP_EFFORT = 2  # one badly placed device sets the angle, so every one must get its turns
_SHARPNESS = 8.0  # of the soft minimum, which lets a swap gain by widening the next angles too
_HOTTEST = 0.05  # in the logarithm of the angle: swaps that lose 5% are often taken at first


class WorstCase(Objective):
    """The widest of the designs for coverage, for detection, and for the angle itself.

    Where the dispatch has a say, the design for cost is in the portfolio too, and each is widened
    as far as the dispatch allows.
    """

    accepts_side_constraints = True

    def design(self, problem: PlacementProblem) -> Design:
        _require_small(problem)
        for_new, for_cost = independent_copy(problem), independent_copy(problem)
        portfolio = DetectionRate().portfolio(problem)
        if problem.installed.any() and problem.installed[problem.sites.allowed].all():
            portfolio.run(self._as_if_new, for_new)
        else:
            portfolio.run(_AngleSearch().design, problem)
        if _is_constrained(problem, portfolio.designs):
            portfolio.run(_cheapest, for_cost)
            portfolio.designs += [
                widened_within_dispatch(problem, each) for each in portfolio.designs
            ]
        return portfolio.best(partial(_ranking_key, problem))

    def _as_if_new(self, problem: PlacementProblem) -> Design:
        """With a device on every site, any plan for as many new devices can be carried out."""
        installed = np.flatnonzero(problem.installed)
        none = np.zeros_like(problem.installed)
        as_many = Budget.of_devices(len(none), len(installed))
        design = self.design(replace(problem, installed=none, budget=as_many))
        return replace(design, lines=installed)


def _require_small(problem: PlacementProblem) -> None:
    sites = problem.sites
    new = min(problem.allocation.new_devices, int((sites.useful & ~sites.installed).sum()))
    devices = new + int((sites.installed & sites.allowed).sum())
    if problem.allocation.rank and not is_small(problem.observability.meters, devices):
        raise InputError(
            f"the worst-case objective cannot handle {devices:,} devices on this grid (at "
            f"most {MOST_LINES}); lower --devices, or use --objective detection"
        )


def _is_constrained(problem: PlacementProblem, designs: list[Design]) -> bool:
    """Whether the cost has a cap, a period needs care, or a branch is at its limit."""
    if (limits := problem.dispatch_limits) is None:
        return False
    if limits.periods:
        return True
    dispatches = [limits.before, *(design.dispatch for design in designs)]
    return bool(np.isfinite(limits.cap)) or any(each and each.limits for each in dispatches)


def _cheapest(problem: PlacementProblem) -> Design:
    """The design for cost, without the bound that only that objective reports."""
    return replace(DispatchCost().design(problem), cost_lower_bound=None)


def _ranking_key(problem: PlacementProblem, design: Design) -> tuple[float, ...]:
    """The `priorities`, then the angle that the plan will report."""
    stealth = problem.sites.stealth(design.ratios)
    return *priorities(problem, stealth), weakest_angle(problem.model, stealth) or 0.0


class _AngleSearch(PlacingObjective):
    """Swap devices with their ratios at the limits, then free the ratios."""

    def place(self, problem: PlacementProblem) -> Placement:
        sites, meters = problem.sites, problem.observability.meters
        best = annealed(problem, effort=_EFFORT)
        if not best.core.size:
            return best
        best = problem.settled(_whole_budget(problem, best))
        if len(best.lines) < sites.useful.sum() and is_small(meters, int(sites.allowed.sum())):
            best = _swapped(problem, best)
        geometry = PrincipalAngles(
            problem.model, best.lines[sites.allowed[best.lines]], trusted=sites.trusted
        )
        rank = len(best.core)
        ratios = widest_angle(geometry, problem.limits, best.ratios, rank, problem.rng)
        return problem.settled(replace(best, ratios=ratios))


def _whole_budget(problem: PlacementProblem, placement: Placement) -> Placement:
    """Beyond the core any device can help the worst case, even one that detects no more."""
    sites = problem.sites
    unused = np.setdiff1d(np.flatnonzero(sites.useful), placement.lines)
    more = unused[: problem.allocation.new_devices - int((~sites.installed[placement.lines]).sum())]
    ratios = placement.ratios.copy()
    ratios[more] = problem.limits.far[more, 0]
    return replace(placement, lines=np.union1d(placement.lines, more), ratios=ratios)


def _swapped(problem: PlacementProblem, start: Placement) -> Placement:
    sites, rank = problem.sites, len(start.core)
    geometry = PrincipalAngles(problem.model, np.flatnonzero(sites.allowed), trusted=sites.trusted)

    @memoized
    def height(ratios: Floats, devices: Ints) -> float:
        return soft_minimum(geometry.tangents(ratios, devices, rank), _SHARPNESS)[0]

    def sensitivity(ratios: Floats, devices: Ints) -> Floats:
        tangents, slopes = geometry.tangent_slopes(ratios, devices, rank)
        return np.asarray(abs(soft_minimum(tangents, _SHARPNESS)[1] @ slopes))

    return refine(problem, start, height, _HOTTEST, _SWAP_EFFORT, sensitivity)
