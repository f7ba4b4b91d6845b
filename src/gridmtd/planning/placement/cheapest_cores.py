"""The cheapest core of each size, and the largest that a sum can buy."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gridmtd.algebra.matroids import DualBasis
from gridmtd.algebra.packing import Packing
from gridmtd.arrays import Flags, Ints
from gridmtd.planning.placement.budget import Purse
from gridmtd.power.observability import Observability
from gridmtd.stealth.cores import empty_packing, largest_core, outgrows_tableau

Pins = tuple[int, ...]  # lines that are bought whatever the core is


@dataclass(frozen=True, eq=False)
class Purchase:
    """Some `pins`, the best `core` that goes with them, and what both cost in a purse's units."""

    pins: Pins
    core: list[int]
    spent: int


class Market:
    """Cores on the `allowed` lines, of which the largest has `most_rank`, at a purse's prices."""

    def __init__(
        self, observability: Observability, allowed: Flags, purse: Purse, most_rank: int
    ) -> None:
        self.observability, self.network = observability, observability.network
        self.allowed, self.purse, self.most_rank = allowed, purse, most_rank
        self._flat = bool((purse.price[allowed] > 0).all()) and max(purse.cost, default=0) <= 1

    @cached_property
    def tolls(self) -> list[int]:
        """What each further dimension adds to the cheapest core. They never fall."""
        if self._flat:
            return [1] * self.most_rank
        return self._packed(np.arange(self.network.lines), (), self.most_rank, None)[1]

    def tiers(self, pins: Pins = ()) -> Ints:
        """Each line's place among the distinct prices, where 0 is free or pinned."""
        price = np.r_[0, self.purse.price]
        price[[1 + pin for pin in pins]] = 0
        return np.unique(price, return_inverse=True)[1][1:]

    def pack(self, order: Ints, pins: Pins, rank: int) -> Packing:
        """A cheapest core of some size, preferring lines early in `order`."""
        packing = self._packed(order, pins, rank, None)[0]
        if isinstance(packing.basis, DualBasis) and outgrows_tableau(self.observability):
            # The same core with a basis on the graph alone, in which a search's swaps are quick.
            core = np.array(packing.forest.holds)
            lines = order[np.argsort(~core[order], kind="stable")].tolist()
            return largest_core(self.network, self.observability, core, lines, packing.size)
        return packing

    def purchase(self, order: Ints, pins: Pins) -> Purchase | None:
        """The largest core that the purse allows beside some pins; None if they cost too much."""
        spent, limit = self.purse.total(pins), self.purse.limit
        if limit is not None and spent > limit:
            return None
        left = None if limit is None else limit - spent
        packing, tolls = self._packed(order, pins, self.most_rank, left)
        return Purchase(pins, packing.members, spent + sum(tolls))

    def _packed(
        self, order: Ints, pins: Pins, most: int, funds: int | None
    ) -> tuple[Packing, list[int]]:
        dearness = np.where(self.allowed, self.tiers(pins), self.network.lines + 1)
        lines = order[np.argsort(dearness[order], kind="stable")].tolist()
        if self._flat and not pins:
            most = most if funds is None else min(most, funds)
            packing = largest_core(self.network, self.observability, self.allowed, lines, most)
            return packing, [1] * packing.size
        packing = empty_packing(self.network, self.observability, self.allowed, lines)
        cost = list(self.purse.cost)
        for pin in pins:
            cost[pin] = 0
        return packing, packing.fill_cheaply(lines, cost, most, funds)
