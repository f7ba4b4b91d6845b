"""The search, held to the bound that the plan will report.

The search's variances leave out what the dispatch does to the draws, and only roughly allow for
errors in the data. So each purchase is judged by the bound itself. What that shows of the devices'
draws goes into their weights, the rest of the difference into each line's level, and the search
goes on from there.
"""

from dataclasses import dataclass

import numpy as np

from gridmtd.arrays import Floats
from gridmtd.guarantee.false_flow import FalseFlow
from gridmtd.model.limits import DeviceLimits
from gridmtd.planning.purchases.goal import BoundsOf
from gridmtd.planning.purchases.improvement import spent
from gridmtd.planning.purchases.offers import PRICE, Aim
from gridmtd.planning.purchases.purchase import Purchase
from gridmtd.planning.purchases.purchase_search import PurchaseSearch

_CORRECTIONS, _CORRECTED_LINES = 4, 8000  # rounds; fewer where that is over so many lines in all
_EFFORT = 0.12  # of each, as a share of the first search
_RETREATS = 4  # rounds that try no new device, if the dispatch still pins one after those
_WORTH_CORRECTING = 1.02  # a worst level that is off by less than this factor is left so
_TOP_UPS, _MARGIN = 12, 0.004  # rounds that buy more to meet a target, with a margin that doubles


@dataclass(frozen=True, eq=False)
class Verified:
    """A purchase with its `bounds`, and the `search` whose offers it is among."""

    search: PurchaseSearch
    purchase: Purchase
    bounds: FalseFlow
    limit_mw: Floats | None  # for each line

    @property
    def misses(self) -> Floats:
        """Each line's bound as a multiple of its limit; 0 where it has none."""
        assert self.limit_mw is not None
        limited = np.isfinite(self.limit_mw)
        return np.where(limited, self.bounds.bound_mw, 0) / self.limit_mw

    @property
    def meets_target(self) -> bool:
        return self.limit_mw is not None and bool((self.misses <= 1).all())

    @property
    def levels(self) -> Floats:
        return self.search.aim.importance * self.bounds.lines.bound_mw**2 / self._squared_mw

    @property
    def _squared_mw(self) -> float:
        return self.search.catalogue.squared_mw

    @property
    def has_pinned_device(self) -> bool:
        """Whether a device that the search counted on gives no evidence."""
        lines, catalogue = self.bounds.lines, self.search.catalogue
        counted = catalogue.share[np.searchsorted(catalogue.draws.lines, lines.draws.lines)] > 0
        return bool((counted & (lines.device_share == 0)).any())

    def ranking(self) -> tuple[bool, int, float, float]:
        """Less is better."""
        bounded = np.isfinite(self.levels)
        is_by_price = self.meets_target or self.search.is_frugal
        price = self.purchase.used[PRICE] if is_by_price else 0
        return not self.meets_target, (~bounded).sum(), price, self.levels[bounded].max(initial=0)


@dataclass(frozen=True, eq=False)
class VerifiedSearch:
    """`limit_mw` has each line's limit, if there is a target."""

    bounds_of: BoundsOf
    limits: DeviceLimits
    limit_mw: Floats | None

    def best(self, search: PurchaseSearch) -> Verified:
        best = latest = self._verified(search, search.best())
        rounds = int(np.clip(_CORRECTED_LINES // max(search.catalogue.lines, 1), 1, _CORRECTIONS))
        for _ in range(rounds):
            if _agrees(latest):
                break
            search, purchase = _corrected(latest)
            found = search.improved(purchase, _EFFORT) if purchase else search.best(2 * _EFFORT)
            latest = self._verified(search, found, latest)
            best = min(best, latest, key=Verified.ranking)
            if purchase and np.array_equal(found.bought, purchase.bought):
                break
        for _ in range(_RETREATS):
            if not best.has_pinned_device:
                break
            search = _corrected(latest)[0]
            search = search.on(search.catalogue.only(latest.bounds.lines.draws.lines))
            latest = self._verified(search, search.best(2 * _EFFORT), latest)
            best = min(best, latest, key=Verified.ranking)
        for attempt in range(_TOP_UPS if self.limit_mw is not None else 0):
            if latest.meets_target or (best.meets_target and _price(latest) >= _price(best)):
                break
            search, purchase = _corrected(latest, _MARGIN * 2**attempt)
            found = spent(purchase, search.allowance, search.rng) if purchase else search.best(0)
            if found is purchase:
                break
            latest = self._verified(search, found, latest)
            best = min(best, latest, key=Verified.ranking)
        return best

    def _verified(
        self, search: PurchaseSearch, purchase: Purchase, last: Verified | None = None
    ) -> Verified:
        lines, meters = search.catalogue.items(purchase.offers, purchase.bought)
        if last is not None:
            before = last.search.catalogue.items(last.purchase.offers, last.purchase.bought)
            if np.array_equal(before[0], lines) and np.array_equal(before[1].slot, meters.slot):
                return Verified(search, purchase, last.bounds, self.limit_mw)
        bounds = self.bounds_of(self.limits.described(lines), meters)
        return Verified(search, purchase, bounds, self.limit_mw)


def _price(found: Verified) -> float:
    return float(found.purchase.used[PRICE])


def _agrees(found: Verified) -> bool:
    """Whether the search's worst level is the true one, near enough, and on the same lines."""
    purchase, bounded = found.purchase, np.isfinite(found.levels)
    if found.has_pinned_device or purchase.meets_target != found.meets_target:
        return False
    worst = found.levels[bounded].max(initial=0)
    return bool(purchase.worst / _WORTH_CORRECTING <= worst <= purchase.worst * _WORTH_CORRECTING)


def _corrected(found: Verified, margin: float = 0.0) -> tuple[PurchaseSearch, Purchase | None]:
    """The search with what the bound has shown, and the purchase on its terms.

    There is no purchase if one of its devices counts for nothing, since its rank is then lost.
    """
    offers, aim = found.purchase.offers, found.purchase.aim
    catalogue = found.search.catalogue.corrected(found.bounds.lines)
    search = found.search.on(catalogue)
    if found.has_pinned_device:
        return search, None
    plain = Purchase(catalogue.reweighted(offers), aim, found.purchase.bought)
    # A level that was too low is scaled up, since more evidence on the line will shrink the excess
    # too. One that was too high, as the bound for a known move leaves it, gets an offset.
    true = np.where(np.isfinite(found.levels), found.levels * (1 + margin), plain.plain_levels)
    factor = np.maximum(true / np.maximum(plain.plain_levels, 1e-300), 1)
    offset = np.minimum(true - plain.plain_levels, 0)
    if aim.target and offers.counts_devices and not found.meets_target:
        offset[:] = 0  # it holds only for this purchase, and would invite another miss
    corrected = Aim(aim.importance * factor, offset, aim.target)
    return search, Purchase(plain.offers, corrected, plain.bought, plain.variance)
