"""Where devices may go, and the most that a budget can achieve there."""

from bisect import bisect_right
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import maximum_bipartite_matching

from gridmtd.algebra.packing import Packing
from gridmtd.arrays import Flags, Floats, Ints
from gridmtd.errors import InputError, listed
from gridmtd.graph import components
from gridmtd.planning.placement.budget import Money, Purse, decimal
from gridmtd.planning.placement.cheapest_cores import Market, Pins
from gridmtd.planning.placement.cover_relaxation import CoverRelaxation
from gridmtd.planning.placement.critical_buses import PinSearch
from gridmtd.power.observability import Observability
from gridmtd.stealth.cores import largest_core


@dataclass(frozen=True, eq=False)
class Placement:
    """The lines with devices, the `core` among them, and a ratio for every line."""

    lines: Ints
    core: Ints
    ratios: Floats


class Sites:
    """Where devices may go, what may be spent on them, and the most that they can achieve.

    A count of `devices`, with the installed, comes before any `money`. With no limit in either,
    the funds are the least that reach the least dimension; or, with a price for meters and no bus
    to protect, those of the devices that are cheaper than the meters that they save.

    Attributes
    ----------
    allowed, useful : Flags
        The lines on loops that may take a device, and those on which the meters see a lone one.
    dense : Flags
        Lines that every largest core spans, so that it has as many devices among them.
    required : Flags
        The nodes that must be protected, of those that a useful line can protect.
    pins : tuple of int
        New devices that protect them, and leave funds for a core of `rank`.
    most_rank, rank, rank_bound : int
        The size of the largest core; of the largest found within the funds; and a bound on that.
        The last two differ only where buses are required.
    budget : int
        The most new devices that the funds allow.
    """

    def __init__(
        self,
        observability: Observability,
        allowed: Flags,
        installed: Flags,
        devices: int | None,
        money: Money | None = None,
        protect: Flags | None = None,
    ) -> None:
        self.observability, self.network = observability, observability.network
        self.installed = installed
        self.allowed = allowed & ~self.network.bridges
        largest = largest_core(self.network, observability, self.allowed)
        self.useful = self.allowed & observability.visible
        self.most_rank, self.dense = largest.size, np.array(largest.stuck, dtype=bool)
        self.required = self.network.ends(self.useful) & (False if protect is None else protect)

        new = self.allowed & ~installed
        if money and devices is None:
            self.purse = Purse.priced(new, money)
        else:
            count = None if devices is None else devices - int(installed.sum())
            self.purse = Purse.counted(new, count)
        self.market = Market(observability, self.allowed, self.purse, self.most_rank)
        self.limit = self._limit(money)  # in the purse's units
        self._totals = [0, *accumulate(self.market.tolls)]  # for the cheapest core of each size
        self.rank = self.rank_bound = bisect_right(self._totals, self.limit) - 1
        self.pins: Pins = ()
        if self.required.any():
            self._pin()
        self.free = self.allowed & (self.price == 0)
        self.budget = self._most_priced() + int((self.free & new).sum())

    @property
    def price(self) -> Floats:
        """For each line: in money, or 1 under a count; 0 if a device is installed."""
        return self.purse.price

    @property
    def funds(self) -> float:
        """What may be spent, in the same unit."""
        return self.purse.amount(self.limit)

    def affords(self, lines: Iterable[int]) -> bool:
        """Whether the funds cover some lines. This is exact, where a sum of floats is not."""
        return self.purse.total(lines) <= self.limit

    def admits(self, moved: Flags) -> bool:
        """Whether devices on some lines are within the funds, and cover the required nodes."""
        covered = self.network.ends(moved & self.allowed)
        return self.affords(np.flatnonzero(moved).tolist()) and bool(covered[self.required].all())

    @property
    def even(self) -> bool:
        """Whether every new device has the same price, above 0."""
        return max(self.purse.cost, default=0) <= 1 and not (self.free & ~self.installed).any()

    @property
    def is_count(self) -> bool:
        """Whether any `budget` new devices will do."""
        return self.even and not self.required.any()

    def _limit(self, money: Money | None) -> int:
        if self.purse.limit is not None:
            return self.purse.limit
        if not (money and self.purse.unit) or money.meter_price is None or self.required.any():
            return sum(self.market.tolls)
        meter = decimal(money.meter_price) / self.purse.unit
        return sum(toll for toll in self.market.tolls if toll < meter)

    def _most_priced(self) -> int:
        """Beyond a core, which costs at least the cheapest, only what is left can buy devices."""
        if max(self.purse.cost, default=0) == 1:
            return self.limit
        beyond = self.purse.most_bought(self.limit - self._totals[self.rank])
        return min(self.purse.most_bought(self.limit), self.rank + beyond)

    def _pin(self) -> None:
        """Set the `pins`, and the rank and funds that go with them."""
        network, tiers = self.network, self.market.tiers()
        relaxation = CoverRelaxation(
            network, self.useful, tiers, self.rank, self._most_priced(), self.required
        )
        first = relaxation.suggestion(np.zeros(network.lines), np.random.default_rng(0))
        search = PinSearch(self.market, self.useful, self.required, self.led_by(first))
        if search.best is None:
            raise self._too_little(*search.cheapest)
        self.pins, self.rank = search.best.pins, len(search.best.core)
        if self.purse.limit is None:
            self.limit = search.best.spent
        # Beside other devices, one that no meter sees alone can still protect its buses.
        unseen = self.allowed & ~self.useful & network.lines_at(self.required)
        if search.proven and not unseen.any():
            self.rank_bound = self.rank

    def _too_little(self, pins: Pins, least: bool) -> InputError:
        buses, needed = self.network.bus_id[self.required], self.purse.total(pins)
        trouble = "the budget is too small" if least else "no way was found within the budget"
        remedy = (
            f"raise --budget to {self.purse.asked(needed)}"
            if self.purse.unit
            else f"raise --devices to {needed + int(self.installed.sum())}"
        )
        return InputError(
            f"{trouble} to protect bus {listed(buses)}; {remedy}, or name fewer",
            "bus",
            buses,
        )

    def why_useless(self) -> str:
        """What keeps every device from lowering the dimension, with a remedy; or ''."""
        if self.most_rank:
            return ""
        if self.network.bridges.all():
            return "the grid is radial, and a device needs a loop; only tamper-proof meters can"
        if not self.allowed.any():
            return "no candidate is on a loop; allow more"
        return "these meters cannot tell a changed reactance from changed angles; add flow meters"

    def pack(self, order: Ints) -> Packing:
        """A cheapest core of `rank` beside the pins, preferring lines early in `order`."""
        return self.market.pack(order, self.pins, self.rank)

    def led_by(self, first: Ints, order: Ints | None = None) -> Ints:
        """An order of the lines, with some moved to the front."""
        order = np.arange(self.network.lines) if order is None else order
        return np.concatenate([first, order[~np.isin(order, first)]])

    def worth_order(self, worth: Floats) -> Ints:
        return np.argsort(np.where(self.useful, -worth, np.inf), kind="stable")

    def spread_order(self, worth: Floats) -> Ints:
        """The lines with a greedy matching first, and otherwise by falling `worth`."""
        network, order = self.network, self.worth_order(worth)
        taken = network.ends(self.free & self.useful).tolist()
        tail, head = network.from_index.tolist(), network.to_index.tolist()
        matched = np.zeros(network.lines, dtype=bool)
        for line in order[: self.useful.sum()].tolist():
            if not (taken[tail[line]] or taken[head[line]]):
                taken[tail[line]] = taken[head[line]] = matched[line] = True
        return order[np.argsort(~matched[order], kind="stable")]

    def covering(self, worth: Floats, rng: np.random.Generator) -> Ints:
        """Lines that cover nearly the most buses, where the meters determine every flow."""
        if self.is_count:
            return self._relaxation.suggestion(worth, rng)
        # The relaxation picks devices beyond the core by count, which unequal prices do not fix.
        count = self.limit - len(self.pins) if self.even else 0
        tiers, nothing = self.market.tiers(self.pins), np.zeros_like(self.required)
        relaxation = CoverRelaxation(self.network, self.useful, tiers, self.rank, count, nothing)
        return relaxation.suggestion(worth, rng)

    def most_protected(self, reached: int = -1) -> int:
        """An upper bound on the protected buses of any plan within the funds that has `rank`.

        The slower bounds are left out if a quicker one is no more than what a plan has `reached`.
        """
        network, lines, devices = self.network, self._protecting, self._most_priced()
        bound = self._matching_bound(lines, network.ends(self.free), devices)
        if self.rank == self.most_rank and not self.free.any():
            forced = self.dense & self.useful
            parts = components(network.nodes, network.from_index[forced], network.to_index[forced])
            spent = network.nodes - 1 - int(parts.max())
            bound = min(bound, self._matching_bound(lines, network.ends(forced), devices - spent))
        if bound > max(reached, 0):
            bound = min(bound, self._relaxation.bound)
        if bound > max(reached, 0) and max(self.purse.cost) > 1:
            bound = min(bound, self._relaxation.priced_bound(self.price, self.funds))
        return bound

    @property
    def _protecting(self) -> Flags:
        """The lines that can protect a bus. Beside a core, even those that no meter sees alone."""
        only_core = not self.free.any() and self._most_priced() == self.rank
        return self.useful if only_core else self.allowed

    @cached_property
    def _relaxation(self) -> CoverRelaxation:
        tiers, count = (self.price > 0).astype(np.int64), self._most_priced()
        return CoverRelaxation(
            self.network, self._protecting, tiers, self.rank, count, self.required
        )

    def _matching_bound(self, lines: Flags, covered: Flags, devices: int) -> int:
        """K more devices cover at most 2K, K + ν, or all of the other buses on their lines."""
        network = self.network
        fresh = lines & ~covered[network.from_index] & ~covered[network.to_index]
        tail, head = network.from_index[fresh], network.to_index[fresh]
        links = (np.ones(2 * len(tail)), (np.r_[tail, head], np.r_[head, tail]))
        # Half a matching of the bipartite double cover bounds ν in each component.
        graph = sparse.csr_array(links, shape=(network.nodes, network.nodes))
        matched = maximum_bipartite_matching(graph) >= 0
        matching = int((np.bincount(components(network.nodes, tail, head), matched) // 2).sum())
        reachable = int((network.ends(lines) & ~covered).sum())
        return int(covered.sum()) + min(2 * devices, devices + matching, reachable)
