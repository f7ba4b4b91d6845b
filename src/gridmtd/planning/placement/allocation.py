"""What a budget can buy at some sites: devices for the critical buses, then the largest core."""

import math
from bisect import bisect_right
from itertools import accumulate

import numpy as np

from gridmtd.algebra.packing import Packing
from gridmtd.arrays import Flags, Ints
from gridmtd.errors import InputError, listed
from gridmtd.model.money import Budget, decimal
from gridmtd.planning.placement.cheapest_cores import CheapestCores, FixedLines, moved_to_front
from gridmtd.planning.placement.cover_relaxation import CoverRelaxation
from gridmtd.planning.placement.critical_buses import CriticalBusSearch
from gridmtd.planning.placement.sites import Sites


class Allocation:
    """The constraints that every search for a placement keeps to.

    Attributes
    ----------
    limit : int
        What may be spent, in the budget's units. If the budget has no amount, it is the least that
        reaches the least dimension; or, with a price for meters and no bus to protect, the cost of
        the devices that are cheaper than the meters that they save.
    fixed : tuple of int
        New devices that protect the required buses, and leave enough for a core of `rank`.
    rank, rank_bound : int
        The size of the largest core that was found within the limit, and the most by which any
        move within it lowers the dimension. They differ where buses are required, or where equal
        reactances undo a core beside secured injections.
    free : Flags
        The allowed lines that cost nothing, such as those with a device installed.
    new_devices : int
        The most that the limit allows.
    """

    def __init__(self, sites: Sites, budget: Budget) -> None:
        self.sites, self.cores = sites, CheapestCores(sites, budget)
        self.budget = self.cores.budget
        self.limit = self._usual_limit() if self.budget.limit is None else self.budget.limit
        self._core_costs = [0, *accumulate(self.cores.least_costs)]  # the least for each size
        self.rank = bisect_right([0, *accumulate(self.cores.marginal_costs)], self.limit) - 1
        self.rank_bound = bisect_right(self._core_costs, self.limit) - 1
        if self.budget.limit is None and self.budget.meter_price is None:
            self.rank_bound = sites.most_gain
        self.fixed: FixedLines = ()
        if sites.required.any():
            self._protect_required()
        self.free = sites.allowed & (self.budget.price == 0)
        self.new_devices = self.paid_devices + int((self.free & ~sites.installed).sum())

    @property
    def amount(self) -> float:
        """The limit in money, or in devices."""
        return float(self.limit * self.budget.unit)

    @property
    def paid_devices(self) -> int:
        """The most that are not free. Only what the cheapest core leaves can buy any beyond it."""
        if max(self.budget.cost, default=0) == 1:
            return self.limit
        beyond = self.budget.most_bought(self.limit - self._core_costs[self.rank])
        return min(self.budget.most_bought(self.limit), self.rank + beyond)

    @property
    def has_one_price(self) -> bool:
        """Whether every new device has the same price, above 0."""
        all_paid = not (self.free & ~self.sites.installed).any()
        return all_paid and max(self.budget.cost, default=0) <= 1

    @property
    def is_count(self) -> bool:
        """Whether the only constraint is the number of `new_devices`."""
        return self.has_one_price and not self.sites.required.any()

    def admits(self, moved: Flags) -> bool:
        """Whether devices on some lines are within the limit, and cover the required nodes."""
        covered = self.sites.network.ends(moved & self.sites.allowed)
        cost = self.budget.cost_of(np.flatnonzero(moved).tolist())
        return cost <= self.limit and bool(covered[self.sites.required].all())

    def core(self, order: Ints) -> Packing:
        """A cheapest core of `rank` beside the fixed lines, preferring lines early in `order`."""
        left = self.limit - self.budget.cost_of(self.fixed)
        return self.cores.of_size(order, self.fixed, self.rank, left)

    def _usual_limit(self) -> int:
        costs, meter_price = self.cores.marginal_costs, self.budget.meter_price
        if meter_price is None or self.sites.required.any():
            return sum(costs)
        return sum(cost for cost in costs if cost * self.budget.unit < meter_price)

    def _protect_required(self) -> None:
        """Set the `fixed` lines, and the rank and limit that go with them."""
        sites, network = self.sites, self.sites.network
        relaxation = CoverRelaxation(
            sites, sites.useful, self.cores.tiers(), self.rank, self.paid_devices, sites.required
        )
        first = relaxation.suggestion(np.zeros(network.lines), np.random.default_rng(0))
        search = CriticalBusSearch(self.cores, moved_to_front(first, np.arange(network.lines)))
        if search.best is None:
            raise self._too_little(*search.cheapest)
        self.fixed, self.rank = search.best.fixed, len(search.best.core)
        if self.budget.limit is None:
            self.limit = search.best.cost
            self.rank_bound = sites.most_gain
        # Beside other devices, one that no meter sees alone can still protect its buses.
        unseen = sites.allowed & ~sites.useful & network.lines_at(sites.required)
        if search.proven and self.cores.is_exact and not unseen.any():
            self.rank_bound = self.rank

    def _too_little(self, cheapest: FixedLines, proven: bool) -> InputError:
        sites, needed = self.sites, self.budget.price_of(cheapest)
        buses, amount = sites.network.bus_id[sites.required], float(needed)
        if decimal(amount) < needed:  # the sum must be enough when it is typed in
            amount = math.nextafter(amount, math.inf)
        trouble = "the budget is too small" if proven else "no way was found within the budget"
        remedy = (
            f"raise --budget to {repr(amount).removesuffix('.0')}"
            if self.budget.is_money
            else f"raise --devices to {needed + int(sites.installed.sum())}"
        )
        return InputError(
            f"{trouble} to protect bus {listed(buses)}; {remedy}, or name fewer", "bus", buses
        )
