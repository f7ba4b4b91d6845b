"""What devices cost and what may be spent, in whole units so that sums are exact."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property
from typing import Self

import numpy as np

from gridmtd.arrays import Flags, Floats


def decimal(amount: float) -> Fraction:
    """The shortest decimal that reads back to a float, so that 0.1 + 0.2 is 0.3."""
    return Fraction(repr(float(amount)))


@dataclass(frozen=True, eq=False)
class Money:
    """The user's prices and budget, in any one currency."""

    price: Floats  # for each line; 0 where a device is installed or not offered
    budget: float | None = None
    meter_price: float | None = None

    def total(self, lines: Iterable[int]) -> Fraction:
        prices, counts = np.unique(self.price[list(lines)], return_counts=True)
        return sum((decimal(p) * int(n) for p, n in zip(prices, counts, strict=True)), Fraction())


@dataclass(frozen=True, eq=False)
class Purse:
    """Each line's `cost` and the `limit` on their sum, as multiples of one `unit`.

    The unit is the largest that divides every price, so equal prices are a count of devices.
    """

    cost: list[int]
    limit: int | None  # None for whatever it takes
    unit: Fraction | None = None  # in money; None where devices are counted

    @classmethod
    def counted(cls, new: Flags, devices: int | None) -> Self:
        return cls(new.astype(int).tolist(), devices)

    @classmethod
    def priced(cls, new: Flags, money: Money) -> Self:
        prices, which = np.unique(money.price * new, return_inverse=True)
        exact = [decimal(each) for each in prices]
        scale = math.lcm(*(each.denominator for each in exact))
        unit = Fraction(math.gcd(*(int(each * scale) for each in exact)) or 1, scale)
        costs = [int(each / unit) for each in exact]
        limit = None if money.budget is None else decimal(money.budget) // unit
        return cls([costs[index] for index in which.tolist()], limit, unit)

    def total(self, lines: Iterable[int]) -> int:
        return sum(self.cost[line] for line in lines)

    def amount(self, units: int) -> float:
        """In money, or in devices."""
        return float(units * (self.unit or 1))

    def asked(self, units: int) -> str:
        """The same to be typed in: rounded up, where a float cannot hold it exactly."""
        amount = self.amount(units)
        if decimal(amount) < units * (self.unit or 1):
            amount = math.nextafter(amount, math.inf)
        return repr(amount).removesuffix(".0")

    @cached_property
    def price(self) -> Floats:
        amounts = {units: self.amount(units) for units in set(self.cost)}
        return np.array([amounts[units] for units in self.cost], dtype=float)

    def most_bought(self, units: int) -> int:
        """How many lines that are not free a sum can buy."""
        costs = sorted(filter(None, self.cost))
        for bought, cost in enumerate(costs):
            if (units := units - cost) < 0:
                return bought
        return len(costs)
