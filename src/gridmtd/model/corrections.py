"""What a calibration changes in a grid and its meters, and how far that may still be wrong."""

from dataclasses import dataclass
from functools import cached_property
from hashlib import blake2b

from gridmtd.arrays import Floats


@dataclass(frozen=True, eq=False)
class Corrections:
    """Logarithms of the factors by which the truth differs from the file.

    `branches` is x, r and charging by branch row, and `gains` has a value for each meter. The
    draws add a last axis, with samples of what is still unknown about each.
    """

    branches: Floats
    gains: Floats
    branch_draws: Floats
    gain_draws: Floats

    @cached_property
    def _digest(self) -> bytes:
        return blake2b(self.branches.tobytes() + self.gains.tobytes()).digest()

    def __eq__(self, other: object) -> bool:
        """By value, so that a copy of a configuration equals the original."""
        return isinstance(other, Corrections) and self._digest == other._digest

    def __hash__(self) -> int:
        return hash(self._digest)
