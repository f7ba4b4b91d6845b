"""One search for the best purchase within an allowance: which lines to bound, and then how well."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from gridmtd.arrays import Flags, Floats
from gridmtd.planning.purchases.catalogue import Catalogue
from gridmtd.planning.purchases.first_purchase import first_purchases
from gridmtd.planning.purchases.improvement import improved, spent
from gridmtd.planning.purchases.most_bounded import MostBounded
from gridmtd.planning.purchases.offers import DEVICES, PRICE, Aim, Offers
from gridmtd.planning.purchases.purchase import Purchase
from gridmtd.planning.purchases.rank_limits import RankLimits
from gridmtd.progress import announce

# Steps of annealing against the items on offer, with straight lines between. A large grid gets
# fewer for each, since only the regions of its worst lines need them.
_ITEMS, _STEPS = (0, 80, 1500, 50_000, 400_000), (0, 4000, 45_000, 350_000, 600_000)
# Once a target is met, runs that lower the price each alternate with one that lowers the levels.
_TARGET_SHARES, _LEVELLING_SHARE = (0.5, 0.3), 0.1
# Choosing which lines to bound takes a share of the steps. More add little to the greedy choice.
_COVER_SHARE, _COVER_STEPS = 0.1, (150, 5000)
_TIED_LINES = 1200  # in all the equally large sets of lines that are tried
_MOST_TIED = 30
_CLOSE = 2.0  # a first purchase is annealed unless its worst level is so many times another's
_CLOSE_PRICE = 1.2  # or, where it meets a target, its price


@dataclass(frozen=True, eq=False)
class PurchaseSearch:
    """A frugal search spends only what it takes to bound the most lines.

    Each of the nodes in `protect` must be left with a line that has a bound. If the search
    `closes_all`, `on` allows it as many meters as its devices need to bound every line.
    """

    catalogue: Catalogue
    aim: Aim
    allowance: Floats
    rng: np.random.Generator
    is_frugal: bool = False
    protect: Flags | None = None
    closes_all: bool = False

    def on(self, catalogue: Catalogue) -> Self:
        """The same search among other offers."""
        if not self.closes_all:
            return replace(self, catalogue=catalogue)
        ranks = RankLimits(catalogue, catalogue.offers())
        devices = min(self.allowance[DEVICES], ranks.device_rank)
        allowance = np.array([devices, ranks.dimension - devices, np.inf])
        return replace(self, catalogue=catalogue, allowance=allowance)

    def best(self, effort: float = 1.0) -> Purchase:
        announce("Choosing devices and meters")
        starts = self._starts(self.offers, effort)
        starts = [each for each in starts if each.is_solvable] or starts
        most = max(each.offers.bounded.sum() for each in starts)
        starts = [each for each in starts if each.offers.bounded.sum() == most]
        if self.is_frugal:
            least = min(each.used[PRICE] for each in starts)
            starts = [each for each in starts if each.used[PRICE] == least]
        starts = sorted(
            (spent(each, self._limits(each), self.rng) for each in starts), key=Purchase.ranking
        )
        price, worst = starts[0].ranking()
        starts = [
            each
            for each in starts
            if each.ranking()[0] <= _CLOSE_PRICE * price
            and (each.meets_target or each.worst <= _CLOSE * worst)
        ]
        if len(starts) > 1:
            trials = [self.improved(each, effort / 2 / len(starts)) for each in starts]
            starts, effort = [min(trials, key=Purchase.ranking)], effort / 2
        return self.improved(starts[0], effort)

    def improved(self, purchase: Purchase, effort: float) -> Purchase:
        limits = self._limits(purchase)
        purchase = spent(purchase, limits, self.rng)
        steps = self._steps(effort)
        for share in _TARGET_SHARES if purchase.meets_target else ():
            purchase = improved(purchase, limits, int(share * steps), self.rng)
            purchase = self._levelled(purchase, int(_LEVELLING_SHARE * steps))
        if not purchase.meets_target:
            purchase = spent(improved(purchase, limits, steps, self.rng), limits, self.rng)
        return purchase

    def _levelled(self, purchase: Purchase, steps: int) -> Purchase:
        """The least worst level for the same price, which may leave room to save more."""
        limits = np.append(self.allowance[:PRICE], purchase.used[PRICE])
        untargeted = replace(purchase, aim=replace(purchase.aim, target=False))
        return replace(improved(untargeted, limits, steps, self.rng), aim=purchase.aim)

    @cached_property
    def offers(self) -> Offers:
        """The items that the allowance could each buy alone."""
        return self._affordable(self.catalogue.offers())

    def _affordable(self, offers: Offers) -> Offers:
        return offers.subset(np.flatnonzero((offers.usage[:-1] <= self.allowance).all(axis=1)))

    def _steps(self, effort: float) -> int:
        return int(effort * np.interp(len(self.offers), _ITEMS, _STEPS))

    def _limits(self, purchase: Purchase) -> Floats:
        limits = self.allowance.copy()
        if self.is_frugal:
            limits[PRICE] = purchase.used[PRICE]
        return limits

    def _starts(self, offers: Offers, effort: float) -> list[Purchase]:
        """Purchases that bound every line within reach or, failing that, as many as were found."""
        reachable, everything = self.catalogue.within_reach(offers)
        if starts := self._bounding(reachable):
            return starts
        if not len(offers):  # rounding has hidden some of the rank of what is given
            return [Purchase(reachable, self.aim, everything)]
        # Flow meters bound a set of lines with no more items than injection meters would take.
        catalogue, network = self.catalogue, self.catalogue.model.grid.network
        metered = np.isin(np.arange(network.lines), offers.quantity[~offers.is_device])
        is_needed = np.r_[np.ones(network.lines, dtype=bool), network.ends(~metered)]
        fewer = offers.subset(is_kept := is_needed[offers.quantity])
        search = MostBounded(
            fewer, catalogue.exact_rows(fewer), catalogue.loop_share, self.allowance, self.rng
        )
        if self.protect is not None:
            search.protect(network, self.protect)
        steps = int(effort * np.clip(_COVER_SHARE * self._steps(1), *_COVER_STEPS))
        count = int(np.clip(effort * _TIED_LINES / offers.lines, 1, _MOST_TIED))
        for found in search.purchases(steps, count):
            items = is_kept.copy()
            items[is_kept] = found
            narrowed, bought = catalogue.within_reach(offers, items)
            starts += self._bounding(narrowed) or [Purchase(narrowed, self.aim, bought)]
        return starts

    def _bases(self, offers: Offers, aim: Aim) -> list[Purchase]:
        bases = first_purchases(
            self.catalogue.model.grid.network, offers, self.allowance, aim.importance
        )
        return [Purchase(offers, aim, bought) for bought in bases]

    def _meters_alone(self, lines: Flags) -> list[Purchase]:
        """Meters that bound some lines need no devices there, and have the known move's bound."""
        catalogue = self.catalogue
        offers = self._affordable(catalogue.offers(with_devices=False))
        offers = offers.subset(catalogue.measuring(lines)[offers.quantity])
        if not (len(offers) or offers.given.any()):
            return []
        nothing = catalogue.reach(offers, np.zeros(len(offers), dtype=bool))
        offers = catalogue.within_reach(offers)[0]
        needed = offers.rows.shape[1] - len(nothing.solved_nodes)
        if (needed * offers.usage[0] > self.allowance).any():
            return []
        aim = replace(self.aim, offset=-self.aim.importance * catalogue.estimated_variance)
        return self._bases(offers, aim)

    def _bounding(self, offers: Offers) -> list[Purchase]:
        """First purchases that bound every line that some offers can."""
        starts = self._meters_alone(offers.bounded)
        starts = [each for each in starts if each.offers.bounded.sum() == offers.bounded.sum()]
        has_devices = offers.is_device.any() or self.catalogue.installed.any()
        return starts + self._bases(offers, self.aim) if has_devices or not starts else starts
