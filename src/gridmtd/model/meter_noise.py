"""How each meter's noise differs from normal, independent noise of its stated σ."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from gridmtd.arrays import Floats


@dataclass(frozen=True, eq=False)
class MeterNoise:
    """Each array has a value for each meter of the readings.

    A meter reads gain·truth + offset + e. The noise e is Student's t, and follows
    eₜ = correlation·eₜ₋₁ + an innovation.
    """

    sigma: Floats  # the standard deviation of e, in the meter's unit
    offset: Floats  # likewise in its unit
    correlation: Floats  # from one scan to the next
    tail: Floats  # 1 over Student's degrees of freedom; 0 for normal noise

    @classmethod
    def stated(cls, sigma: Floats) -> Self:
        return cls(sigma, *np.zeros((3, len(sigma))))

    def is_stated(self, sigma: Floats) -> bool:
        """Whether this is just normal, independent noise of a stated σ."""
        others = self.offset, self.correlation, self.tail
        return np.array_equal(self.sigma, sigma) and not np.any(others)
