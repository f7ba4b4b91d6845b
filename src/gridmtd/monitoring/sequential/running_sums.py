"""The window-limited generalised likelihood ratio test (Willsky and Jones, 1976).

The evidence of each matched filter is summed over the last L snapshots, for several L.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy import special

from gridmtd.arrays import Floats, Ints
from gridmtd.monitoring.noise.serial_correlation import sum_factor
from gridmtd.monitoring.sequential.matched_filters import WHITE, explained, scores

# An attack is caught about as soon with these as with every length, and fewer tests allow a
# lower threshold.
_WINDOWS = (1, 2, 3, 5, 8, 12, 17, 23, 30, 42, 60, 85, 120)
_KEPT_CELLS, _LEAST_HORIZON = 4_000_000, 30  # filters times snapshots that are remembered
_NEARLY_AS_CLEAR = 0.8  # of the best score. A longer sum with less is only wrong data adding up
_SUMS_SHARE = 0.9  # of the false events; the rest is for the chi-square test of each snapshot


def snapshot_alpha(false_event_every: int) -> float:
    return max((1 - _SUMS_SHARE) / false_event_every, 1e-12)


def score_threshold(filters: int, false_event_every: int, taken: float = 0.0) -> float:
    """What noise passes in any filter and window with at most the allowed chance (Bonferroni).

    `taken` is the share of the false events that the branch tests have, where they run too.
    """
    share = _SUMS_SHARE - taken
    chance = share / false_event_every / (2 * max(filters, 1) * len(_windows(filters)))
    return -float(special.ndtri(chance))


def _windows(filters: int) -> list[int]:
    return [each for each in _WINDOWS if each <= max(_KEPT_CELLS // filters, _LEAST_HORIZON)]


@dataclass(frozen=True, eq=False)
class RunningSums:
    """Running totals of the evidence, from which the sum over any recent window is a difference."""

    totals: tuple[Floats, ...]  # rows by filters, up to each of the latest snapshots
    numbers: tuple[int, ...] = (0,)  # of those snapshots

    @classmethod
    def empty(cls, filters: int) -> Self:
        return cls((np.zeros((4, filters)),))

    def added(self, number: int, evidence: Floats) -> Self:
        """Once in each longest window the totals start afresh, so that they lose no precision."""
        kept = slice(-(longest := _windows(evidence.shape[1])[-1]), None)
        totals = (*self.totals[kept], self.totals[-1] + evidence)
        if number // longest > self.numbers[-1] // longest:
            totals = tuple(each - totals[0] for each in totals)
        return type(self)(totals, (*self.numbers[kept], number))

    def amended(self, evidence: Floats) -> Self:
        """With other evidence for the latest snapshot."""
        return replace(self, totals=(*self.totals[:-1], self.totals[-2] + evidence))

    def forgetting(self, filters: Ints) -> Self:
        kept = ~np.isin(np.arange(self.totals[0].shape[1]), filters)
        return replace(self, totals=tuple(np.where(kept, each, 0) for each in self.totals))

    @property
    def windows(self) -> list[int]:
        return _windows(self.totals[0].shape[1])

    @property
    def lengths(self) -> Ints:
        """Of the windows, as far as the run reaches back."""
        return np.minimum(self.windows, len(self.totals) - 1)

    def scores(self, correlations: Floats | float) -> Floats:
        """Windows by filters, given the correlation of each filter's noise in time."""
        sums: Floats = np.array([self.totals[-1 - each] for each in self.lengths.tolist()])
        np.subtract(self.totals[-1], sums, out=sums)
        if np.any(correlations):
            sums[:, WHITE] *= sum_factor(self.lengths[:, None].astype(np.float64), correlations)
        return scores(sums)

    def onset(self, index: int) -> tuple[int, Floats]:
        """The snapshot at which a filter's cause likeliest began, and all the evidence since."""
        own = np.array([each[:, index] for each in reversed(self.totals)])
        sums = (own[0] - own[1:]).T
        is_clear = (sizes := abs(scores(sums))) >= _NEARLY_AS_CLEAR * sizes.max()
        length = 1 + int((explained(sums) * is_clear).argmax())
        return self.numbers[-length], self.totals[-1] - self.totals[-1 - length]
