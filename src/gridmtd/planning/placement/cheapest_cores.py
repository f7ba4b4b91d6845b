"""The cheapest core of each size, by weighted matroid intersection."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from gridmtd.algebra.contraction import ContractedPacking
from gridmtd.algebra.matroids import DualBasis
from gridmtd.algebra.packing import Packing
from gridmtd.arrays import Ints
from gridmtd.model.money import Budget
from gridmtd.planning.placement.sites import Sites
from gridmtd.stealth.cores import empty_packing, outgrows_tableau, unseen_basis
from gridmtd.stealth.trusted_cores import REPAIRS

FixedLines = tuple[int, ...]  # bought whatever the core is: branch and bound's fixed variables


class PricedCore(NamedTuple):
    fixed: FixedLines
    core: list[int]
    cost: int  # of both, in the budget's units


class CheapestCores:
    """Cores on some sites, at a budget's prices. Of equal ones, lines early in `order` win.

    `is_exact` holds while no core has been dearer or smaller than the bound on it, as equal
    reactances beside secured injections can make one.
    """

    def __init__(self, sites: Sites, budget: Budget) -> None:
        self.sites, self.budget = sites, budget.on(sites.allowed & ~sites.installed)
        prices = self.budget.price[sites.allowed]
        self._unweighted = bool((prices > 0).all()) and max(self.budget.cost, default=0) <= 1
        self.is_exact = sites.most_rank == sites.most_gain

    @cached_property
    def marginal_costs(self) -> list[int]:
        """What each further dimension adds to the cost of the cheapest core. They never fall."""
        if self._unweighted:
            return [1] * self.sites.most_rank
        return self._grown(np.arange(self.sites.network.lines), (), self.sites.most_gain, None)[1]

    @cached_property
    def least_costs(self) -> list[int]:
        """The same for reactances in general position. No move gains a dimension for less."""
        sites = self.sites
        if self._unweighted:
            return [1] * sites.most_gain
        if not (sites.trusted and sites.trusted.has_injections):
            return self.marginal_costs
        lines = list(range(sites.network.lines))
        packing = self._empty_packing(lines, [])
        return packing.fill_cheaply(lines, self.budget.cost, sites.most_gain, None)

    @property
    def are_costs_reached(self) -> bool:
        """Whether a core of each size is known to cost no more than the `least_costs` say."""
        trusted = self.sites.trusted
        is_checked = self._unweighted or not (trusted and trusted.has_injections)
        return is_checked and self.marginal_costs == self.least_costs

    def tiers(self, fixed: FixedLines = ()) -> Ints:
        """Each line's place among the distinct prices, where 0 is free or fixed."""
        price = np.r_[0, self.budget.price]
        price[[1 + line for line in fixed]] = 0
        return np.unique(price, return_inverse=True)[1][1:]

    def of_size(
        self, order: Ints, fixed: FixedLines, size: int, limit: int | None = None
    ) -> Packing:
        """A cheapest core of `size`, or the largest found that costs no more than `limit`."""
        packing = self._grown(order, fixed, size, limit)[0]
        basis = packing.basis.of_edges if isinstance(packing, ContractedPacking) else packing.basis
        if isinstance(basis, DualBasis) and outgrows_tableau(self.sites.observability):
            # The same core with a basis on the graph alone, in which a search's swaps are quick.
            core = np.array(packing.forest.holds[: len(order)])
            lines = order[np.argsort(~core[order], kind="stable")].tolist()
            return self.sites.core_among(core, lines, packing.size)
        return packing

    def largest_affordable(self, order: Ints, fixed: FixedLines) -> PricedCore | None:
        """None if the fixed lines alone cost more than the budget."""
        spent, limit = self.budget.cost_of(fixed), self.budget.limit
        if limit is not None and spent > limit:
            return None
        left = None if limit is None else limit - spent
        packing, marginal_costs = self._grown(order, fixed, self.sites.most_gain, left)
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
            packing = sites.core_among(sites.allowed, lines, most)
            self.is_exact &= packing.size == min(most, sites.most_gain)
            return packing, [1] * packing.size
        cost = list(self.budget.cost)
        for line in fixed:
            cost[line] = 0
        barred: list[int] = []
        tried: list[list[int]] = []
        while True:
            packing = self._empty_packing(lines, barred)
            tried.append(packing.fill_cheaply(lines, cost, most, limit))
            core = np.array([line for line in lines if packing.forest.holds[line]], dtype=np.int64)
            if not (sites.trusted and (lost := sites.trusted.redundant(core)).size):
                self.is_exact &= tried[-1] == tried[0]
                return packing, tried[-1]
            barred += lost.tolist()
            if len(tried) > REPAIRS:  # keep to what is left of this core, which ends the search
                barred += np.setdiff1d(lines, core).tolist()

    def _empty_packing(self, order: list[int], barred: list[int]) -> Packing:
        sites, network = self.sites, self.sites.network
        if not sites.trusted:
            return empty_packing(network, sites.observability, sites.allowed, order)
        usable = sites.trusted.may_gain(sites.allowed)
        usable[barred] = False
        basis = unseen_basis(network, sites.observability, order)
        return sites.trusted.packing(basis, usable, order)


def moved_to_front(first: Ints, order: Ints) -> Ints:
    return np.concatenate([first, order[~np.isin(order, first)]])
