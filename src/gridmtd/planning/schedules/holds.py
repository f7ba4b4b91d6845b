"""For how many snapshots each move of a schedule stays in force.

A hold is geometric: after every snapshot the move ends with the same chance, 1/N. No other
distribution is memoryless, so that the age of a move says nothing of when the next will come.
"""

import math
import random
from numbers import Real

from gridmtd.errors import InputError

_LONGEST_MEAN = 10**6  # over a month of snapshots three seconds apart


def mean_hold(every: float) -> float:
    """The argument `every`, checked."""
    if isinstance(every, bool) or not isinstance(every, Real) or not 1 <= every <= _LONGEST_MEAN:
        raise InputError(
            f"every is {every!r}; give the mean number of snapshots for which to hold a move, from "
            f"1 to {_LONGEST_MEAN:,}"
        )
    return float(every)


def draw_holds(moves: int, every: float, seed: int | None) -> list[int]:
    """By inversion: 1 + ⌊ln U / ln(1 − 1/N)⌋, where U is uniform on (0, 1].

    Each hold shows once it is over. So without a seed each has fresh entropy from the operating
    system, and there is no generator whose state the earlier ones could give away. A seed has a
    stream of its own here, which leaves its ratios as they are without holds.
    """
    if every == 1:
        return [1] * moves
    source = random.SystemRandom() if seed is None else random.Random(seed)
    return [1 + int(math.log1p(-source.random()) / math.log1p(-1 / every)) for _ in range(moves)]
