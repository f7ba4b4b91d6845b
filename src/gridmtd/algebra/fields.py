"""Exact arithmetic: integers modulo a large prime, which is fast, and rationals, which have size.

A rank modulo the prime is never above the true rank, and falls below it only if the prime divides
every largest non-zero minor. For data that was not built to that end the chance is about 2⁻⁶¹
for each pivot.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from decimal import Decimal
from fractions import Fraction
from itertools import accumulate
from typing import Any, TypeAlias

import numpy as np

from gridmtd.arrays import Floats

PRIME = 2**61 - 1

Scalar: TypeAlias = Any  # an int modulo PRIME, or a Fraction
Row: TypeAlias = dict[int, Scalar]  # the non-zero entries, by column


class _NoModulus:
    """`x % _NoModulus()` is x, which lets one inner loop serve both fields."""

    def __rmod__(self, value: Scalar) -> Scalar:
        return value


@dataclass(frozen=True)
class Field:
    modulus: Any

    def inverse(self, value: Scalar) -> Scalar:
        return pow(value, -1, PRIME) if self.modulus == PRIME else 1 / Fraction(value)

    def exact(self, values: Floats) -> list[Scalar]:
        """Each float as the shortest decimal that reads back to it: 0.1 is one tenth."""
        distinct, position = np.unique(values, return_inverse=True)
        inverses: dict[int, Scalar] = {}
        converted = []
        for value in distinct.tolist():
            top, bottom = Decimal(repr(value)).as_integer_ratio()
            if bottom not in inverses:
                inverses[bottom] = self.inverse(bottom)
            converted.append(top * inverses[bottom] % self.modulus)
        return [converted[index] for index in position.tolist()]

    def inverses(self, values: Sequence[Scalar]) -> list[Scalar]:
        """The inverses of non-zero values. Modulo the prime, Montgomery's trick needs only one."""
        if self.modulus != PRIME:
            return list(map(self.inverse, values))
        products = list(accumulate(values, lambda one, other: one * other % PRIME, initial=1))
        inverse, found = self.inverse(products.pop()), []
        for value, earlier in zip(reversed(values), reversed(products), strict=True):
            found.append(inverse * earlier % PRIME)
            inverse = inverse * value % PRIME
        return found[::-1]

    def add_to(self, row: Row, other: Row, factor: Scalar) -> None:
        """row += factor·other."""
        modulus = self.modulus
        for column, value in other.items():
            if total := (row.get(column, 0) + factor * value) % modulus:
                row[column] = total
            else:
                row.pop(column, None)


MODULAR, RATIONAL = Field(PRIME), Field(_NoModulus())


def random_residues(count: int, seed: int) -> list[int]:
    """Non-zero residues, the same for the same seed."""
    residues: list[int] = np.random.default_rng(seed).integers(1, PRIME, count).tolist()
    return residues
