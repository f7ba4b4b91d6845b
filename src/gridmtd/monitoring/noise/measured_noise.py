"""What a run shows of its own noise, beyond what was stated or calibrated.

Only what most of the grid has in common is followed. So no attack is learnt, however slow: it would
pass the test of its own filter long before it swayed a quarter of the meters.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy import special

from gridmtd.arrays import Floats, Ints
from gridmtd.monitoring.noise.serial_correlation import MOST_CORRELATION, sum_factor

HEAVY_TAIL = 1 / 4  # that a run takes on if it shows outliers: Student's t with 4 degrees
_MEMORY = 200  # snapshots
# The spread of the meters' scores is taken from this quantile of their sizes. Over m meters its
# square has a relative standard error of about 2.2/√m.
_QUANTILE, _ERROR, _DOUBT = 0.75, 2.2, 4.0
_FEWEST_METERS = 20
_ONE_CAUSE = 1 / 3  # of the excess in a window. If a filter explains more, that is no noise
_LEAST_CORRELATION = 0.3
_OUTLIER, _USUAL = 4.5, 3.0  # σ. An outlier comes from a usual reading, at one stroke
LARGEST_OUTLIER = 15.0  # σ. More is a fault
_OUTLYING_METERS, _OUTLYING_SHARE = 7, 0.006  # within the memory; normal noise gives a quarter
_STRAIGHT = 0.02  # σ, within which three readings lie on a line. Noise does so under 3% of the time
_LEAST_COMPRESSED = 0.15  # of the readings
# What a device's evidence can lag by, in σ for each move: a share of the deadband, which is
# taken to be the usual one where readings are interpolated.
_LAG_SHARE, _USUAL_DEADBAND, _WIDEST_DEADBAND, _NARROWEST_CHANGES = 0.2, 2.0, 6.0, 0.05


@dataclass(frozen=True, eq=False)
class ScoreSpread:
    """The variance of the meters' scores in each window, where the model says 1.

    That is Efron's empirical null. It takes in noise that is larger or more correlated than is
    known, and data that has drifted all over the grid. `widening` is the part that is beyond doubt.
    """

    count: int = 0
    variances: Floats | float = 1.0
    widening: Floats | float = 1.0
    lasting: Floats | float = 1.0  # the same, without what only the latest snapshots show
    longest: float = 1.0  # the latest variance in the longest window, less one standard error

    def after(self, lengths: Ints, of_meters: Floats, peaks: Floats) -> Self:
        """Given windows by meters of scores, and the largest score of any filter in each window."""
        if (meters := of_meters.shape[1]) < _FEWEST_METERS:
            return self
        squares = of_meters**2
        rank = int(_QUANTILE * meters)
        now = np.partition(squares, rank, axis=1)[:, rank] / special.chdtri(1, 1 - _QUANTILE)
        longest = float(now[-1] / (1 + _ERROR / np.sqrt(meters)))
        excess = squares.sum(axis=1) - meters * np.minimum(now, 1)
        now = np.where(
            (peaks**2 < _ONE_CAUSE * excess) | (now < self.variances), now, self.variances
        )
        count, error = min(self.count + 1, _MEMORY), _DOUBT * _ERROR / np.sqrt(meters)
        variances = self.variances + (now - self.variances) / count
        lasting = np.where(
            variances > 1 + error / np.sqrt(count / lengths).clip(1, 4), variances, 1
        )
        widening = np.where(now > lasting * (1 + error), now, lasting)
        return type(self)(count, variances, widening, lasting, longest)


@dataclass(frozen=True, eq=False)
class Outliers:
    """`latest` has, for each meter, the number of the last snapshot in which it was one."""

    last_sizes: Floats | float = np.inf
    latest: Floats | float = -np.inf

    def after(self, number: int, sizes: Floats) -> Self:
        """Several at once are the mark of one fault, and count for nothing."""
        is_new = (sizes > _OUTLIER) & (sizes < LARGEST_OUTLIER) & (self.last_sizes < _USUAL)
        is_new &= is_new.sum() <= 2 + 2 * _OUTLYING_SHARE * len(sizes)
        return type(self)(sizes, np.where(is_new, number, self.latest))

    def are_many(self, number: int) -> bool:
        recent = np.atleast_1d(self.latest)[np.atleast_1d(self.latest) > number - _MEMORY]
        many = len(recent) >= _OUTLYING_METERS + _OUTLYING_SHARE * np.size(self.latest)
        return bool(many and len(np.unique(recent)) > _OUTLYING_METERS / 2)


@dataclass(frozen=True, eq=False)
class Compression:
    """Whether readings are held by a deadband, or interpolated by a historian.

    Either makes a meter lag behind a small change in its flow, and so behind the secret.
    """

    count: int = 0
    last: tuple[Floats, ...] = ()  # the latest two snapshots' readings, in σ
    share: float = 0.0  # of the readings that repeat the last, or go on in a straight line
    repeats: float = 0.0  # the share that repeat
    least_change: float = 0.0  # in σ: what nearly all the changes that end a repeat exceed

    def after(self, readings: Floats) -> Self:
        kept = replace(self, last=(*self.last[-1:], readings))
        if len(self.last) < 2:
            return kept
        change, before = readings - self.last[1], self.last[1] - self.last[0]
        bend = change - before
        change, before, bend = (abs(each[~np.isnan(bend)]) for each in (change, before, bend))
        if not change.any():
            return kept
        count = min(self.count + 1, _MEMORY)
        share = float(np.mean((change == 0) | (bend < _STRAIGHT)))
        # Meters with no deadband, and falsified ones, change by any amount and never repeat.
        releases = change[(change > 0) & (before == 0)]
        least = float(np.quantile(releases, _NARROWEST_CHANGES)) if releases.size else None
        return replace(
            kept,
            count=count,
            share=self.share + (share - self.share) / count,
            repeats=self.repeats + (float(np.mean(change == 0)) - self.repeats) / count,
            least_change=_mean_with(self.least_change, least, count),
        )

    @property
    def lag_sigmas(self) -> float:
        """The σ of what that adds to the evidence of a device under each move."""
        is_held = self.repeats > self.share / 2
        deadband = min(self.least_change, _WIDEST_DEADBAND) if is_held else _USUAL_DEADBAND
        return _LAG_SHARE * deadband * (self.share > _LEAST_COMPRESSED)


def _mean_with(mean: float, value: float | None, count: int) -> float:
    """A mean of 0 has had no value yet."""
    return mean if value is None else mean + (value - mean) / (count if mean else 1)


@dataclass(frozen=True, eq=False)
class NoiseAllowance:
    """What the tests of the branches allow for, beyond the σ of normal, independent noise."""

    variance: float = 1.0  # over the stated one
    correlation: float = 0.0  # from one scan to the next
    lag_sigmas: float = 0.0
    device_correlation: float = 0.0  # of the devices' products, from one move to the next

    @classmethod
    def of(cls, spread: ScoreSpread, calibrated: float, lag_sigmas: float) -> Self:
        """The correlation comes from sums of three snapshots, which no slow attack sways much."""
        first, _, third = np.resize(spread.lasting, 3)
        factor = float(sum_factor(3, calibrated) * max(third / first, 1))
        correlation = min(np.sqrt(1 + 1.5 * (factor - 1)) - 1, MOST_CORRELATION)
        correlation = max(correlation * (correlation > _LEAST_CORRELATION), calibrated)
        return cls(float(first), float(correlation), lag_sigmas)

    def variance_of_mean(self, count: int) -> float:
        return self.variance * float(sum_factor(count, self.correlation)) / count
