"""What no purchase can beat, by rank alone.

The shifts of the angles that leave no evidence form a space. A device or a meter takes at most one
dimension from it, and each dimension that is left leaves at least one more line with no bound.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gridmtd.arrays import Floats
from gridmtd.guarantee.bounded_lines import BoundedLines
from gridmtd.planning.purchases.catalogue import Catalogue
from gridmtd.planning.purchases.offers import DEVICES, METERS, PRICE, Offers


@dataclass(frozen=True, eq=False)
class RankLimits:
    """For purchases among some `offers`."""

    catalogue: Catalogue
    offers: Offers

    @cached_property
    def dimension(self) -> int:
        """With nothing bought, which is the fewest items that bound every line."""
        return self.catalogue.reach(self.offers, np.zeros(len(self.offers), dtype=bool)).dimension

    @cached_property
    def device_rank(self) -> int:
        """The most dimensions that devices take."""
        return self.dimension - self.catalogue.reach(self.offers, self.offers.is_device).dimension

    @cached_property
    def with_everything(self) -> BoundedLines:
        return self.catalogue.reach(self.offers, np.ones(len(self.offers), dtype=bool))

    def least_unbounded(self, allowance: Floats) -> int:
        reach = self.with_everything
        bought = int((self._cheapest(allowance).cumsum() <= allowance[PRICE]).sum())
        return int((~reach.bounded).sum()) + max(self.dimension - reach.dimension - bought, 0)

    def least_price(self, allowance: Floats) -> float:
        """Of bounding every line, in the offers' units."""
        return float(self._cheapest(allowance)[: self.dimension].sum())

    def _cheapest(self, allowance: Floats) -> Floats:
        """The prices, in rising order, of as many devices and meters as could each take one."""
        price, is_device = self.offers.price, self.offers.is_device
        devices = np.sort(price[is_device])[: int(min(allowance[DEVICES], self.device_rank))]
        meters = np.sort(price[~is_device])[: int(min(allowance[METERS], self.dimension))]
        return np.sort(np.r_[devices, meters])
