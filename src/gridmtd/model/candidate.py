"""A branch that may take a device, and what that device can do."""

import sys
from dataclasses import dataclass

from gridmtd.errors import InputError


@dataclass(frozen=True)
class Candidate:
    """A branch that may take a device, and what that device can do. It can always idle at 1.

    Attributes
    ----------
    branch : int
        The branch's row, from 1.
    min_ratio, max_ratio : float or None
        Its own limits, where they differ from the plan's.
    step : float or None
        The ratio is 1 plus or minus a whole number of these.
    step_x_pu : float or None
        Or the reactance changes by a whole number of modules of this size.
    price : float or None
        Of a new device there, in any one currency.

    Examples
    --------
    >>> clamp = gridmtd.Candidate(7, min_ratio=0.85, max_ratio=1, step=0.05)
    >>> gridmtd.plan("case14", candidates=[clamp]).move
    Move({7: 0.85})
    """

    branch: int
    min_ratio: float | None = None
    max_ratio: float | None = None
    step: float | None = None
    step_x_pu: float | None = None
    price: float | None = None

    def __post_init__(self) -> None:
        for name in ("min_ratio", "max_ratio", "step", "step_x_pu"):
            value = getattr(self, name)
            if value is not None and not 0 < value <= sys.float_info.max:
                raise self._error(f"{name} is {value}; it must be a positive number")
        if self.price is not None and not 0 <= self.price <= sys.float_info.max:
            raise self._error(f"price is {self.price}; it must be 0 or more")
        if self.min_ratio and self.max_ratio and self.min_ratio > self.max_ratio:
            raise self._error(f"min_ratio {self.min_ratio} is above max_ratio {self.max_ratio}")
        if self.step and self.step_x_pu:
            raise self._error("give step or step_x_pu, not both")

    def _error(self, problem: str) -> InputError:
        return InputError(f"branch {self.branch}: {problem}", "branch", [self.branch])
