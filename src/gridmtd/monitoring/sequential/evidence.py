"""Evidence for an attack on each bus and for a fault in each meter, summed over time.

Each is a *channel*: a pattern a, and for each snapshot its product a·r with the residual. Noise
makes that normal. The part that comes from wrong data lasts, so in a sum over L snapshots its
standard deviation grows with L, and only the rest with √L.
"""

from typing import Any

import numpy as np
from scipy import sparse, special

from gridmtd.arrays import Floats, Ints
from gridmtd.monitoring.estimation.linearisation import Linearisation
from gridmtd.monitoring.options import EstimatorOptions

# An attack is caught about as soon with these as with every length, and fewer tests allow a
# lower threshold.
WINDOWS = np.array([1, 2, 3, 5, 8, 12, 17, 23, 30, 42, 60, 85, 120])
_KEPT_CELLS, _LEAST_HORIZON = 4_000_000, 30  # channels times snapshots that are remembered
_SUMS_SHARE = 0.9  # of the false events; the rest is for the chi-square test of each snapshot

# The rows of evidence: a·r, its mean for a unit of the cause, the variance of its fresh noise, and
# the standard deviation of its lasting error. All four add up over time.
PRODUCT, SQUARE, FRESH, LASTING = range(4)


def snapshot_alpha(false_event_every: int) -> float:
    return max((1 - _SUMS_SHARE) / false_event_every, 1e-12)


def scores(evidence: Floats) -> Floats:
    """Standard normal without a cause, for sums whose rows are the last axis but one."""
    product, _, fresh, lasting = np.moveaxis(evidence, -2, 0)
    return np.asarray(product / np.sqrt(fresh + lasting * lasting + 1e-300))


def fits(evidence: Floats) -> Floats:
    """How much of the chi-square statistic each channel's cause would explain."""
    return np.asarray(evidence[PRODUCT] ** 2 / (evidence[SQUARE] + 1e-300))


class Channels:
    """A linearisation's patterns, as rows. `index` is each one's channel.

    Channels are the bus table's rows, again for an attacker with the file's data where there is
    a calibration, and then the meters of the readings.
    """

    def __init__(self, linear: Linearisation) -> None:
        signatures, topology, meters = linear.signatures, linear.topology, linear.identifier.meters
        network, buses, rows = topology.network, len(linear.options.grid.buses), signatures.tested
        seen = np.flatnonzero(meters.strength)
        self.index: Ints = np.r_[
            rows // network.nodes * buses + network.bus_row[signatures.nodes[rows]],
            bus_channels(linear.options) + topology.columns[seen],
        ]
        per_unit = sparse.diags_array(1 / topology.meters.sigma_mw[seen])
        self.rows: Any = sparse.vstack(
            [signatures.rows[rows], per_unit @ meters.atoms[seen]], "csr"
        )
        self._sizes = abs(self.rows)
        square = np.r_[signatures.strength[rows], per_unit @ meters.strength[seen]] ** 2
        left, stated = (self._lasting(each, square) for each in (linear.drift, linear.stated_drift))
        stated = np.minimum(stated, square)  # the residual's σ has these in it already
        self._rest = np.array([square, square - stated, np.sqrt(left + stated)])
        self._count = bus_channels(linear.options) + len(linear.options.points)

    def _lasting(self, drift: Floats, square: Floats) -> Floats:
        """Few samples can miss a channel's share by chance, so none goes below the median."""
        if not (len(drift) and len(square)):
            return np.zeros(len(square))
        share = np.mean((self.rows @ drift.T) ** 2, axis=1) / square
        return np.asarray(square * np.maximum(share, np.median(share)))

    def correlations(self, span: Floats) -> Floats:
        """Of each pattern's residual with the span of some orthonormal residuals."""
        return np.asarray(np.linalg.norm(self.rows @ span.T, axis=1) / np.sqrt(self._rest[0]))

    def evidence(self, residual: Floats, doubt: Floats | None = None) -> Floats:
        """Rows by channels. `doubt` is a lasting error that each row of the residual may have."""
        evidence = np.zeros((4, self._count))
        evidence[PRODUCT, self.index] = self.rows @ residual
        evidence[SQUARE:, self.index] = self._rest
        if doubt is not None:
            evidence[LASTING, self.index] += self._sizes @ doubt
        return evidence


def bus_channels(options: EstimatorOptions) -> int:
    return len(options.grid.buses) * (2 if options.corrections else 1)


class RunningSums:
    """Running totals of the evidence, from which the sum over any recent window is a difference."""

    def __init__(self, channels: int) -> None:
        horizon = np.clip(_KEPT_CELLS // channels, _LEAST_HORIZON, WINDOWS[-1])
        self.windows = WINDOWS[horizon >= WINDOWS]
        self._totals = np.zeros((self.windows[-1] + 1, 4, channels))
        self._numbers = np.zeros(len(self._totals), dtype=np.int64)
        self._count = 0

    def level(self, tests: int, false_event_every: int) -> float:
        """The score that noise passes in any channel and window with at most the allowed chance."""
        chance = _SUMS_SHARE / false_event_every / (2 * max(tests, 1) * len(self.windows))
        return -float(special.ndtri(chance))

    def add(self, number: int, evidence: Floats) -> None:
        self._count += 1
        self._numbers[self._at(0)] = number
        self.amend(evidence)

    def amend(self, evidence: Floats) -> None:
        """Replace the latest snapshot's."""
        np.add(self._totals[self._at(1)], evidence, out=self._totals[self._at(0)])

    def forget(self, channels: Ints) -> None:
        self._totals[..., channels] = 0

    def peak(self) -> tuple[int, float]:
        """The channel with the largest score in any window, and that score's size."""
        sizes = abs(scores(self._totals[self._at(0)] - self._totals[self._at(self.windows)]))
        window, channel = np.unravel_index(sizes.argmax(), sizes.shape)
        return int(channel), float(sizes[window, channel])

    def onset(self, channel: int) -> tuple[int, Floats]:
        """The snapshot at which a channel's cause likeliest began, and all the evidence since."""
        lengths = np.arange(1, min(self._count, self.windows[-1]) + 1)
        sums = self._totals[self._at(0), :, channel] - self._totals[self._at(lengths), :, channel]
        length = int(lengths[fits(sums.T).argmax()])
        evidence = self._totals[self._at(0)] - self._totals[self._at(length)]
        return int(self._numbers[self._at(length - 1)]), evidence

    def _at(self, back: Any) -> Any:
        return (self._count - np.minimum(back, self._count)) % len(self._totals)
