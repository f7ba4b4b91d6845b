"""The cheapest core of each size, by weighted matroid intersection."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from gridmtd.algebra.matroids import DualBasis
from gridmtd.algebra.packing import Packing
from gridmtd.arrays import Ints
from gridmtd.model.money import Budget
from gridmtd.planning.placement.sites import Sites
from gridmtd.stealth.cores import empty_packing, largest_core, outgrows_tableau

FixedLines = tuple[int, ...]  # bought whatever the core is: branch and bound's fixed variables


class PricedCore(NamedTuple):
    fixed: FixedLines
    core: list[int]
    cost: int  # of both, in the budget's units


class CheapestCores:
    """Cores on some sites, at a budget's prices. Of equal ones, lines early in `order` win."""

    def __init__(self, sites: Sites, budget: Budget) -> None:
        self.sites, self.budget = sites, budget.on(sites.allowed & ~sites.installed)
        prices = self.budget.price[sites.allowed]
        self._unweighted = bool((prices > 0).all()) and max(self.budget.cost, default=0) <= 1

    @cached_property
    def marginal_costs(self) -> list[int]:
        """What each further dimension adds to the cost of the cheapest core. They never fall."""
        if self._unweighted:
            return [1] * self.sites.most_rank
        return self._grown(np.arange(self.sites.network.lines), (), self.sites.most_rank, None)[1]

    def tiers(self, fixed: FixedLines = ()) -> Ints:
        """Each line's place among the distinct prices, where 0 is free or fixed."""
        price = np.r_[0, self.budget.price]
        price[[1 + line for line in fixed]] = 0
        return np.unique(price, return_inverse=True)[1][1:]

    def of_size(self, order: Ints, fixed: FixedLines, size: int) -> Packing:
        packing, observability = self._grown(order, fixed, size, None)[0], self.sites.observability
        if isinstance(packing.basis, DualBasis) and outgrows_tableau(observability):
            # The same core with a basis on the graph alone, in which a search's swaps are quick.
            core = np.array(packing.forest.holds)
            lines = order[np.argsort(~core[order], kind="stable")].tolist()
            return largest_core(self.sites.network, observability, core, lines, packing.size)
        return packing

    def largest_affordable(self, order: Ints, fixed: FixedLines) -> PricedCore | None:
        """None if the fixed lines alone cost more than the budget."""
        spent, limit = self.budget.cost_of(fixed), self.budget.limit
        if limit is not None and spent > limit:
            return None
        left = None if limit is None else limit - spent
        packing, marginal_costs = self._grown(order, fixed, self.sites.most_rank, left)
        return PricedCore(fixed, packing.members, spent + sum(marginal_costs))

    def _grown(
        self, order: Ints, fixed: FixedLines, most: int, limit: int | None
    ) -> tuple[Packing, list[int]]:
        """A core of at most `most` lines that costs at most `limit`, and its marginal costs."""
        sites, network = self.sites, self.sites.network
        tiers = np.where(sites.allowed, self.tiers(fixed), network.lines + 1)
        lines = order[np.argsort(tiers[order], kind="stable")].tolist()
        if self._unweighted and not fixed:
            most = most if limit is None else min(most, limit)
            packing = largest_core(network, sites.observability, sites.allowed, lines, most)
            return packing, [1] * packing.size
        packing = empty_packing(network, sites.observability, sites.allowed, lines)
        cost = list(self.budget.cost)
        for line in fixed:
            cost[line] = 0
        return packing, packing.fill_cheaply(lines, cost, most, limit)


def moved_to_front(first: Ints, order: Ints) -> Ints:
    return np.concatenate([first, order[~np.isin(order, first)]])
