"""The highest watched detection rate. This comes before the dimension."""

from dataclasses import replace

import numpy as np

from gridmtd.arrays import Flags, Floats
from gridmtd.model.money import Budget
from gridmtd.planning.objective import PlacingObjective
from gridmtd.planning.problem import Placement, PlacementProblem
from gridmtd.planning.searches.search import annealed
from gridmtd.secrecy.drawing import require_noise
from gridmtd.secrecy.group_packing import GroupPacking
from gridmtd.secrecy.groups import GroupFit, GroupModel
from gridmtd.secrecy.maximin import candidate_groups, typical_loads

_SWEEPS = 120  # steps for each group; three times as many find no more on grids of up to 300 buses
_EFFORT = 0.1  # the sites are settled, and only the ratios of the plan's own move are left
_MEAN_SQUARES = np.r_[0, np.geomspace(1e-2, 1e9, 200)]  # strengths² over which the rate is inverted


class Secrecy(PlacingObjective):
    """Devices go in groups that the loops cannot tell apart, and on lines that carry little."""

    yields_to_cost = False
    places_with_side_constraints = True

    def place(self, problem: PlacementProblem) -> Placement:
        require_noise(problem.alarm)
        chosen = _secret_sites(problem)
        lines = np.flatnonzero(chosen | problem.installed)
        no_more = Budget.of_devices(len(chosen), 0)
        fitted = replace(problem, allowed=chosen, installed=chosen, budget=no_more)
        found = annealed(fitted, effort=_EFFORT)
        # Every device moves, even one that adds no detection, since it helps to hide the others.
        ratios = np.where(chosen & (found.ratios == 1), problem.limits.far[:, 0], found.ratios)
        return fitted.settled(Placement(lines, found.core, ratios))


def _secret_sites(problem: PlacementProblem) -> Flags:
    sites, allocation = problem.sites, problem.allocation
    chosen = sites.installed & sites.allowed
    if not sites.useful.any():
        return chosen
    lines = sites.allowed & (sites.installed | ~sites.closed)
    model = candidate_groups(
        problem.model, problem.limits, lines, problem.alarm.alpha, problem.watch
    )
    loads = sites.network.load_mw[None] if problem.loads_mw is None else problem.loads_mw
    fits = [model.fit(each) for each in typical_loads(loads)]
    if sites.trusted:
        missed = 1 - problem.surrogate.curve.mean_power(np.sqrt(problem.surrogate.unmoved))
        fits = [[_discounted(model, fit, missed) for fit in each] for each in fits]
    budget = replace(allocation.budget, amount=allocation.limit * allocation.budget.unit)
    # If the search leaves a critical bus out, it runs again with the allocation's fixed lines.
    for fixed in ([], list(allocation.fixed)):
        packing = GroupPacking(model, fits, budget, sites.required, fixed)
        found = chosen.copy()
        found[fixed] = True
        for group in packing.search(_SWEEPS, problem.rng):
            found[group] = True
        if sites.network.ends(found & sites.useful)[sites.required].all():
            break
    return found


def _discounted(model: GroupModel, fit: GroupFit, missed: Floats) -> GroupFit:
    """The groups, credited only with the share of attacks on each bus that secured meters miss."""
    rates = model.rate(_MEAN_SQUARES)
    added = (model.rate(fit.mean_square) - rates[0]) * missed[fit.nodes] / (1 - rates[0])
    return replace(fit, mean_square=np.interp(added, rates - rates[0], _MEAN_SQUARES))
