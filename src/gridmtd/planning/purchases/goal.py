"""What the objective `guarantee` is asked for and hands back, beyond what the others are and do."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from gridmtd.arrays import Flags, Floats
from gridmtd.guarantee.false_flow import FalseFlow
from gridmtd.model.candidate import Candidate
from gridmtd.model.meters import Meters
from gridmtd.model.money import Budget
from gridmtd.model.network import Network
from gridmtd.model.result import Record

# The bounds that a plan would report, given its devices and the meters that it newly protects.
BoundsOf = Callable[[tuple[Candidate, ...], Meters], FalseFlow]


@dataclass(frozen=True)
class FalseFlowLimit:
    """The largest bound that is wanted on any line: in MW, or in percent of its rating."""

    amount: float
    is_percent: bool = False

    def mw(self, network: Network) -> Floats:
        """For each line; infinite where a percentage finds no rating."""
        if self.is_percent:
            return network.rating_mw * (self.amount / 100)
        return np.full(network.lines, self.amount)

    def worded(self, amount: float | None = None) -> str:
        figure = f"{self.amount if amount is None else amount:,.10g}"
        return f"{figure}% of its rating" if self.is_percent else f"{figure} MW"


@dataclass(frozen=True, eq=False)
class BoundGoal:
    """Each limit is None where the user gave none. `money` has the prices and any budget."""

    bounds_of: BoundsOf
    installed: Flags
    new_devices: int | None = None
    new_meters: int | None = None
    money: Budget | None = None
    limit: FalseFlowLimit | None = None
    protect: Flags | None = None  # the nodes that must each have a line with a bound

    @property
    def has_budget(self) -> bool:
        return self.money is not None and self.money.amount is not None

    @property
    def has_meter_price(self) -> bool:
        return self.money is not None and self.money.meter_price is not None


class LazyCurve(Protocol):
    @property
    def points(self) -> list[Record]: ...


@dataclass(frozen=True, eq=False)
class Guaranteed:
    """A purchase's `bounds`, its price if it has one, and two keys of the plan."""

    bounds: FalseFlow
    price: float | None
    curve: LazyCurve
    purchase_limits: Record
