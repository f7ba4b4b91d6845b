"""What can be bought to bound false flows, and how much of it.

A device and a protected meter each measure one quantity of the false angles c: a line's flow, or a
node's injection. With h that quantity's MW per radian and w the item's weight, a purchase has the
gain matrix G = Σ w·hhᵀ, and a line's false flow is estimated with the variance fᵀG⁻¹f.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from gridmtd.arrays import Flags, Floats, Ints, Sparse

DEVICES, METERS, PRICE = range(3)  # the entries of a usage, and of the allowance that limits it
NOTHING = -1  # in place of an item. Arrays that are padded for it have an entry of 0 at the end


@dataclass(frozen=True, eq=False)
class Offers:
    """Items for sale. A purchase is a flag for each, and quantities are lines and then nodes."""

    rows: Sparse  # h for each quantity, by the angles that the evidence can solve for
    bounded: Flags  # the lines that have a bound once it does
    given: Floats  # for each quantity, the weight of what is installed or protected already
    quantity: Ints  # for each item, as are the rest
    weight: Floats  # in 1/MW²
    price: Floats  # in whole units, so that sums are exact; 1 where there are no prices
    own_share: (
        Floats  # of its line's variance that counts, as a device changes the mean susceptance
    )
    is_device: Flags
    place: Ints  # a device's line, or a meter's slot
    counts_devices: bool = True  # if not, `given` leaves out those that are installed

    def __len__(self) -> int:
        return len(self.quantity)

    @property
    def lines(self) -> int:
        return len(self.bounded)

    def subset(self, keep: Flags | Ints) -> Self:
        own = ("quantity", "weight", "price", "own_share", "is_device", "place")
        return replace(self, **{name: getattr(self, name)[keep] for name in own})

    @cached_property
    def usage(self) -> Floats:
        """Items by the devices, meters and money that each takes, padded for `NOTHING`."""
        return np.vstack([np.c_[self.is_device, ~self.is_device, self.price], np.zeros(3)])

    def used(self, bought: Flags) -> Floats:
        return np.asarray(bought @ self.usage[:NOTHING])

    def own_shares(self, bought: Flags) -> Floats:
        """For each line."""
        shares, devices = np.ones(self.lines), bought & self.is_device
        shares[self.place[devices]] = self.own_share[devices]
        return shares

    def measured(self, angles: Floats, quantities: Ints | None = None) -> Floats:
        """h·c for some quantities or all, by the columns c of `angles`."""
        return np.asarray((self.rows if quantities is None else self.rows[quantities]) @ angles)

    def weights(self, bought: Flags) -> Floats:
        """The whole weight on each quantity."""
        return self.given + np.bincount(self.quantity, self.weight * bought, len(self.given))

    @cached_property
    def twins(self) -> Ints:
        """Both orders of each pair of items on one quantity, as two rows."""
        order = np.argsort(self.quantity, kind="stable")
        pairs = np.hstack([[order[:-gap], order[gap:]] for gap in (1, 2)])  # a line has up to three
        pairs = pairs[:, self.quantity[pairs[0]] == self.quantity[pairs[1]]]
        return np.hstack([pairs, pairs[::-1]])

    def single_changes(self, bought: Flags) -> tuple[Ints, Ints, Ints, Floats]:
        """Each way to buy one item, give one up, or exchange one for another on its quantity.

        Returns the item bought, the item given up, their quantity, and the change in its weight.
        """
        new, old = self.twins[:, ~bought[self.twins[0]] & bought[self.twins[1]]]
        each = np.arange(len(self))
        new = np.concatenate([np.where(bought, NOTHING, each), new])
        old = np.concatenate([np.where(bought, each, NOTHING), old])
        weight = np.append(self.weight, 0)
        return new, old, self.quantity[np.maximum(new, old)], weight[new] - weight[old]


@dataclass(frozen=True, eq=False)
class Aim:
    """What a search lowers: the largest of the lines' levels, importance·variance + offset.

    A level is the square of a bound, as a share of the line's limit or in MW. With a `target`, the
    search instead lowers the price of keeping every level within 1.
    """

    importance: Floats
    offset: Floats  # for what the variance leaves out, such as errors in the data
    target: bool = False

    def on(self, lines: Flags | Ints) -> Self:
        return replace(self, importance=self.importance[lines], offset=self.offset[lines])
