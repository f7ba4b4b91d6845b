"""Matched filters: the evidence for an attack on each bus, a faulty meter, or a setting's step.

A filter is a pattern a, and its output is the product a·r with the residual. Noise makes that
normal. The part that comes from wrong data lasts, so in a sum over L snapshots its standard
deviation grows with L, and only the rest with √L.
"""

from typing import Any

import numpy as np
from scipy import sparse

from gridmtd.arrays import Floats, Ints, Sparse
from gridmtd.monitoring.estimation.linearisation import Linearisation
from gridmtd.monitoring.faults.setting_faults import setting_causes
from gridmtd.monitoring.options import EstimatorOptions

# The rows of evidence: a·r, its mean for a unit of the cause, the variance of its white noise, and
# the standard deviation of its lasting error. All four add up over time.
PRODUCT, SQUARE, WHITE, LASTING = range(4)


def scores(evidence: Floats) -> Floats:
    """Standard normal without a cause, for sums whose rows are the last axis but one."""
    product, white, lasting = (evidence[..., row, :] for row in (PRODUCT, WHITE, LASTING))
    return np.asarray(product / np.sqrt(white + lasting * lasting + 1e-300))


def explained(evidence: Floats) -> Floats:
    """How much of the chi-square statistic each filter's cause would explain: (a·r)²/(a·a)."""
    return np.asarray(evidence[PRODUCT] ** 2 / (evidence[SQUARE] + 1e-300))


def bus_filters(options: EstimatorOptions) -> int:
    """The filters start with one for each row of the bus table.

    Under a calibration those come twice, the second time for an attacker who has the file's data.
    One for each meter of the readings follows, and then one for each `adjustable` setting.
    """
    return len(options.grid.buses) * (2 if options.corrections else 1)


def first_setting_filter(options: EstimatorOptions) -> int:
    return bus_filters(options) + len(options.points)


def filter_count(options: EstimatorOptions) -> int:
    return first_setting_filter(options) + len(options.adjustable)


class MatchedFilters:
    """The filters that can show anything under one linearisation. `index` has their numbers."""

    def __init__(self, linear: Linearisation) -> None:
        signatures, network, options = linear.signatures, linear.network, linear.options
        tested, meters = signatures.tested, linear.identifier.meters
        settings = linear.derived(setting_causes)
        shown = np.flatnonzero(settings.strength)
        rows: Any = [signatures.rows[tested], settings.patterns[shown]]
        self._patterns, self._meters = (
            sparse.vstack(rows, format="csr"),
            np.flatnonzero(meters.strength),
        )
        self._per_unit = 1 / linear.topology.meters.sigma_mw[self._meters]
        self._count, bus_row = filter_count(options), network.bus_row[signatures.nodes[tested]]
        self._buses = bus_filters(options)
        self.index: Ints = np.r_[
            tested // network.nodes * len(options.grid.buses) + bus_row,
            first_setting_filter(options) + shown,
            bus_filters(options) + linear.topology.columns[self._meters],
        ]
        of_meters = self._per_unit * meters.strength[self._meters]
        square = np.r_[signatures.strength[tested], settings.strength[shown], of_meters] ** 2
        left, stated = (
            self._lasting(each, square)
            for each in (linear.calibration_errors, linear.stated_errors)
        )
        stated = np.minimum(stated, square)  # the residual's σ has these in it already
        self._spreads = np.array([square, square - stated, np.sqrt(left + stated)])

    def evidence(
        self, residual: Floats, lasting_error: Floats | None = None, lag_sigmas: float = 0.0
    ) -> Floats:
        """Rows by filters. `lasting_error` is one that each row of the residual may have.

        `lag_sigmas` is that of the filters of the buses, where readings lag behind the moves.
        """
        evidence = np.zeros((4, self._count))
        evidence[PRODUCT, self.index] = self._outputs(self._patterns, residual)
        evidence[SQUARE:, self.index] = self._spreads
        if lag_sigmas:
            own = evidence[:, : self._buses]
            own[LASTING] = np.sqrt(own[LASTING] ** 2 + lag_sigmas**2 * own[SQUARE])
        if lasting_error is not None:
            evidence[LASTING, self.index] += self._outputs(abs(self._patterns), lasting_error)
        return evidence

    def correlations(self, span: Floats) -> Floats:
        """Of each pattern's residual with the span of some orthonormal residuals."""
        lengths = np.linalg.norm(self._outputs(self._patterns, span), axis=0)
        return np.asarray(lengths / np.sqrt(self._spreads[0]))

    def _outputs(self, patterns: Sparse, residuals: Floats) -> Floats:
        """a·r for each filter, for one residual or for each of some rows."""
        on_meters = residuals[..., self._meters] * self._per_unit
        return np.concatenate([(patterns @ residuals.T).T, on_meters], axis=-1)

    def _lasting(self, samples: Floats, square: Floats) -> Floats:
        """The variance of each output over some likely residuals of wrong data.

        Few samples can miss a filter's share by chance, so none goes below the median.
        """
        if not (len(samples) and len(square)):
            return np.zeros(len(square))
        share = np.mean(self._outputs(self._patterns, samples) ** 2, axis=0) / square
        return np.asarray(square * np.maximum(share, np.median(share)))
