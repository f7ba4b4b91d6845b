"""What devices cost and what may be spent, in exact arithmetic."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import cached_property
from typing import Self

import numpy as np

from gridmtd.arrays import Flags, Floats


def decimal(amount: float) -> Fraction:
    """The shortest decimal that reads back to a float, so that 0.1 + 0.2 is 0.3."""
    return Fraction(repr(float(amount)))


@dataclass(frozen=True, eq=False)
class Budget:
    """The knapsack constraint Σ price ≤ amount on new devices, in any one currency.

    Algorithms use `cost` and `limit`, which are the same in whole multiples of one `unit`.
    """

    price: Floats  # for each line; 0 where a device is installed or not offered
    amount: Fraction | None = None  # None for whatever the least dimension takes
    meter_price: Fraction | None = None
    is_money: bool = True  # if not, each price is 1 and the amount is a number of devices

    @classmethod
    def of_devices(cls, lines: int, count: int | None) -> Self:
        return cls(np.ones(lines), None if count is None else Fraction(count), is_money=False)

    def on(self, lines: Flags) -> Self:
        """The same budget, with a price on these lines only."""
        return replace(self, price=self.price * lines)

    @cached_property
    def unit(self) -> Fraction:
        """The greatest common divisor of the prices, so that equal prices each cost 1."""
        exact = [decimal(each) for each in np.unique(self.price)]
        scale = math.lcm(*(each.denominator for each in exact))
        return Fraction(math.gcd(*(int(each * scale) for each in exact)) or 1, scale)

    @cached_property
    def cost(self) -> list[int]:
        units = {each: decimal(each) // self.unit for each in np.unique(self.price).tolist()}
        return [units[each] for each in self.price.tolist()]

    @property
    def limit(self) -> int | None:
        return None if self.amount is None else self.amount // self.unit

    def cost_of(self, lines: Iterable[int]) -> int:
        return sum(self.cost[line] for line in lines)

    def price_of(self, lines: Iterable[int]) -> Fraction:
        return self.cost_of(lines) * self.unit

    def most_bought(self, units: int) -> int:
        """The most devices, other than free ones, that so many units can buy."""
        costs = sorted(filter(None, self.cost))
        for bought, cost in enumerate(costs):
            if (units := units - cost) < 0:
                return bought
        return len(costs)
