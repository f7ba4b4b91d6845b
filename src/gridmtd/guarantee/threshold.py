"""The test of each line's false flow: its threshold, and the size that it catches 95 times in 100.

`monitor` raises an event at this threshold, and the bound rests on it, so both take it from here.
"""

import numpy as np
from scipy import special

from gridmtd.arrays import Floats
from gridmtd.defaults import FALSE_EVENT_EVERY

CAUGHT = 0.95  # the chance of an event, for a false flow as large as its bound
FALSE_EVENT_SHARE = 0.4  # of all that `monitor` may raise; its other tests have the rest

# Of the promised number of moves. The short ones catch a large attack soon, and the long one a
# small attack in the end.
_WINDOW_SHARES = (0, 1 / 8, 1 / 3, 2 / 3, 1, 4)
_TESTS = 2 * 2 * len(_WINDOW_SHARES)  # of a line: for a secret and a known move, and either sign
# An attacker who builds on a guess of the move, or adds noise of their own, scatters the devices'
# evidence. With this share of it, `monitor` still catches 95 in 100 (benchmarks/promise.py).
_SHARE_IF_SCATTERED = 0.8
_QUANTILES = (np.arange(200) + 0.5) / 200
_LARGEST_LOG_SCORE, _BISECTIONS = 12.0, 30


def windows(within: int) -> list[int]:
    """The numbers of moves over which each line's evidence is summed."""
    return sorted({max(1, round(share * within)) for share in _WINDOW_SHARES})


def branch_threshold(lines: int, false_event_every: int = FALSE_EVENT_EVERY) -> float:
    """What noise passes on any line and in any window with its allowed chance (Bonferroni)."""
    return -float(special.ndtri(FALSE_EVENT_SHARE / false_event_every / (_TESTS * max(lines, 1))))


def bracket(lines: int, false_event_every: int = FALSE_EVENT_EVERY) -> float:
    """The bound in standard errors: the threshold, and the margin that noise seldom takes away."""
    return branch_threshold(lines, false_event_every) + float(special.ndtri(CAUGHT))


def device_share(lines: int, degrees: Floats | float) -> Floats:
    """The share η of the devices' mean evidence that can be relied on, with unlucky draws.

    The evidence of one move is a quadratic form in the draws: two devices in series cancel in half
    the moves. Its variance is at most that of a chi-square with one degree of freedom, so over T
    moves it is taken as W = χ²_T/T times its mean. The score μ√W plus noise passes the threshold 95
    times in 100 for some μ, which gives (bracket/μ)². η is that, less an allowance for an attacker
    who scatters the evidence on purpose. `degrees` is T, or less for lopsided draws.
    """
    distinct, position = np.unique(np.round(degrees, 1).clip(0.1), return_inverse=True)
    luck = np.sqrt(special.chdtri(distinct[:, None], _QUANTILES) / distinct[:, None])
    low, high = np.zeros(len(distinct)), np.full(len(distinct), _LARGEST_LOG_SCORE)
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        chance = special.ndtr(np.exp(middle)[:, None] * luck - branch_threshold(lines)).mean(axis=1)
        low, high = np.where(chance < CAUGHT, [middle, high], [low, middle])
    if_unlucky = np.minimum(bracket(lines) / np.exp(high), 1) ** 2
    return np.asarray(_SHARE_IF_SCATTERED * if_unlucky[position])
