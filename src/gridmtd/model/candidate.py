"""A branch that may take a device, and what that device can do."""

import math
from dataclasses import dataclass

from gridmtd.errors import InputError


@dataclass(frozen=True)
class Candidate:
    """A branch row, with its own ratio limits where they differ from the plan's.

    With `step`, the ratio is 1 plus or minus a whole number of steps. With `step_x_pu`, the
    reactance changes by a whole number of modules of that size. A device can always idle at 1.
    """

    branch: int
    min_ratio: float | None = None
    max_ratio: float | None = None
    step: float | None = None
    step_x_pu: float | None = None

    def __post_init__(self) -> None:
        for name in ("min_ratio", "max_ratio", "step", "step_x_pu"):
            value = getattr(self, name)
            if value is not None and not (math.isfinite(value) and value > 0):
                raise self._error(f"{name} is {value}; it must be a positive number")
        if self.min_ratio and self.max_ratio and self.min_ratio > self.max_ratio:
            raise self._error(f"min_ratio {self.min_ratio} is above max_ratio {self.max_ratio}")
        if self.step and self.step_x_pu:
            raise self._error("give step or step_x_pu, not both")

    def _error(self, problem: str) -> InputError:
        return InputError(f"branch {self.branch}: {problem}", "branch", [self.branch])
