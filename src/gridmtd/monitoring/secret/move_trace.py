"""The devices' readings under the latest moves, and the noise that they have shown.

The noise is measured, and not taken from any stated σ. It has whatever the grid and the telemetry
add from one move to the next, so a test against it needs no calibration.
"""

from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from gridmtd.arrays import Flags, Floats, Ints
from gridmtd.monitoring.secret.device_products import OFFSET, PRODUCT, DeviceReading
from gridmtd.monitoring.secret.sound_slopes import SoundSlopes

_MOST_MOVES, _LEAST_MOVES, _KEPT_CELLS = 121, 31, 1_000_000  # moves times devices
_MEAN_MEMORY, _NOISE_MEMORY = 30, 200  # moves
_LEARNT_AFTER = 29  # moves, in which a finding may still claim a move that would teach a slope
_OF_JUMPS = 3.0  # their variance over a reading's, with what neighbouring jumps share
_PRIOR_MOVES = 2  # that the stated σ counts as
_PRIOR_PAIRS = 30  # of neighbouring readings, that a correlation of 0 counts as
_LEAST_CORRELATION, _MOST_CORRELATION = 0.15, 0.9  # less is chance, and more gains nothing
_OUTLIER = 16.0  # times the variance, beyond which a square counts for no more
_DOUBT = 4.0  # standard errors by which a device's variance may have come out too small
_LEAST_VARIANCE = 0.02  # of the stated one, for readings that are all but free of noise


@dataclass(frozen=True, eq=False)
class DeviceNoise:
    """Of the innovations eₖ − φ·eₖ₋₁, where e is a device's product less its recent mean."""

    count: int = 0
    mean: Floats | float = 0.0
    last: Floats | float = 0.0  # e
    own: Floats | float = 1.0  # each device's variance, over that of one snapshot at the stated σ
    agreement: float = 0.0  # the mean of sign(eₖ·eₖ₋₁), over moves and devices
    pairs: float = _PRIOR_PAIRS  # in that mean

    @property
    def correlation(self) -> float:
        """φ, by the arcsine law, which no outlier sways."""
        correlation = float(np.sin(np.pi / 2 * self.agreement))
        return min(correlation, _MOST_CORRELATION) * (correlation > _LEAST_CORRELATION)

    def variances(self, shows: Flags) -> Floats:
        """Each device's own is only a sample, so it is raised towards that of the median device."""
        own = np.maximum(np.broadcast_to(self.own, shows.shape), _LEAST_VARIANCE)
        doubt = _DOUBT * np.sqrt(2 / min(self.count + _PRIOR_MOVES, _NOISE_MEMORY))
        typical = np.median(own[shows]) if shows.any() else 1.0
        return np.asarray(np.clip(typical, own, own * (1 + doubt)))

    def after(self, products: Floats, variance: Floats, is_clean: Flags) -> Self:
        """`variance` is that of one snapshot. Only the devices that are clean teach anything."""
        if not self.count:
            return replace(self, count=1, mean=products)
        is_clean = is_clean & (variance > 0)
        usual = self.variances(variance > 0)
        swing = np.where(is_clean, products - self.mean, 0)
        square = (swing - self.correlation * self.last) ** 2 / np.where(is_clean, variance, np.inf)
        square = np.minimum(square / (1 + 1 / min(self.count, _MEAN_MEMORY)), _OUTLIER * usual)
        weight = is_clean / min(self.count + _PRIOR_MOVES, _NOISE_MEMORY)
        signs = np.sign(swing * self.last)
        pairs = min(self.pairs + abs(signs).sum(), _PRIOR_PAIRS + _NOISE_MEMORY * len(products))
        return type(self)(
            self.count + 1,
            self.mean + swing / min(self.count + 1, _MEAN_MEMORY),
            swing,
            self.own + weight * (square - self.own),
            self.agreement + float(signs.sum() - abs(signs).sum() * self.agreement) / pairs,
            float(pairs),
        )


@dataclass(frozen=True, eq=False)
class MoveTrace:
    """The oldest move comes first."""

    readings: tuple[DeviceReading, ...] = ()
    open: tuple[Flags, ...] = ()  # for each move and device: whether no finding accounts for it
    # What was known before each move: the devices' variances, and the posterior of their slopes.
    variances: tuple[Floats, ...] = ()
    usual: tuple[Floats, ...] = ()
    noise: DeviceNoise = field(default_factory=DeviceNoise)
    slopes: SoundSlopes = field(default_factory=SoundSlopes)

    def added(
        self, reading: DeviceReading, variance: Floats, prior: Floats, is_open: Flags
    ) -> Self:
        """`variance` is that of one snapshot at the stated σ, and `prior` the σ of the slopes."""
        most = int(np.clip(_KEPT_CELLS // len(is_open), _LEAST_MOVES, _MOST_MOVES))
        trace = type(self)(
            (*self.readings, reading)[-most:],
            (*self.open, is_open)[-most:],
            (*self.variances, self.noise.variances(variance > 0))[-most:],
            (*self.usual, self.slopes.posterior(prior))[-most:],
            self.noise.after(reading.values[PRODUCT], variance, is_open),
            self.slopes,
        )
        if len(trace.readings) < _LEARNT_AFTER + 2:
            return trace
        late = -_LEARNT_AFTER - 1
        jump = trace.readings[late].values - trace.readings[late - 1].values
        weight = trace.open[late] * trace.open[late - 1] / (_OF_JUMPS * trace.variances[-1])
        slopes = self.slopes.after(
            weight * jump[OFFSET] * jump[PRODUCT], weight * variance * jump[OFFSET] ** 2
        )
        return replace(trace, slopes=slopes)

    def closing(self, devices: Ints, first: int) -> Self:
        """A finding accounts for some devices from a snapshot on, and their noise is as it was."""
        start, is_kept = self.place(first), ~np.isin(np.arange(len(self.open[0])), devices)
        since = (each & is_kept for each in self.open[start:])
        noise = replace(self.noise, own=np.where(is_kept, self.noise.own, self.variances[start]))
        return replace(self, open=(*self.open[:start], *since), noise=noise)

    def place(self, first: int) -> int:
        """Of the first move that began at a snapshot or later; or else of the last."""
        firsts = [each.first for each in self.readings]
        return min(int(np.searchsorted(firsts, first)), len(firsts) - 1)
