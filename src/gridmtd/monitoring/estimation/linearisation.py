"""What the monitor derives from a linearised model, which snapshots with similar flows share."""

import math
from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TypeVar

import numpy as np
from scipy import sparse

from gridmtd.arrays import Flags, Floats, Sparse
from gridmtd.detection.dc_signatures import DcSignatures
from gridmtd.detection.detector import Detector
from gridmtd.detection.linearised_signatures import LinearisedSignatures
from gridmtd.detection.signatures import Signatures
from gridmtd.model.meter_names import Quantity
from gridmtd.model.meters import Meters
from gridmtd.monitoring.estimation.secured_signatures import SecuredSignatures
from gridmtd.monitoring.faults.identification import Identifier
from gridmtd.monitoring.options import EstimatorOptions
from gridmtd.power.cache import Cache
from gridmtd.power.configuration import Configuration
from gridmtd.power.measurement_model import MeasurementModel
from gridmtd.power.topology import Topology

Derived = TypeVar("Derived")

_MOST_DERIVED = 64  # enough for a few things of each of the events that can be tracked at once
_LEAST_LENGTH = 1e-4  # of the residual of 1 MW, in σ; less may be rounding alone
_PRIOR_DRAWS = 32  # which give a variance to within a quarter


class Linearisation:
    """The model's `estimator` at one point, with the tests of its residual. `known` is the
    attacker's ratio for each line."""

    def __init__(
        self,
        options: EstimatorOptions,
        model: MeasurementModel,
        configuration: Configuration,
        point: Floats,
    ) -> None:
        self.options, self.configuration, self.point = options, configuration, point
        self.estimator = estimator = model.at(configuration, point)
        self.topology, self.equations = estimator.topology, estimator.equations
        self.network, self.known = estimator.network, options.known.ratios_on(estimator.network)
        self._derived, self._on_file = Cache(_MOST_DERIVED), self.equations
        if configuration.corrections:
            self._on_file = model.equations(replace(configuration, corrections=None))

    def derived(self, build: Callable[..., Derived], *arguments: Hashable) -> Derived:
        """`build(self, *arguments)`, which is kept for as long as the model keeps this."""
        return self._derived.get((build, arguments), lambda: build(self, *arguments))

    @cached_property
    def signatures(self) -> Signatures:
        topology, options = self.topology, self.options
        if not (options.ac or options.corrections or self.configuration.splits):
            secured = secured_meters(topology, options)
            kind = SecuredSignatures if secured else DcSignatures
            return kind(self.estimator, self.known, secured)
        writable = self._by_meter(np.where(options.protected, 0.0, 1.0))
        writable[topology.critical] = 1  # they protect nothing
        attackers = [(self.equations.under(self.known), writable)]
        if options.corrections:  # one attacker has learnt the true data, and one has the file's
            on_file = self._by_meter(~options.protected / options.gains)
            attackers.append((self._on_file.under(self.known), on_file))
        signatures = LinearisedSignatures(self.estimator, attackers)
        signatures.thresholds_found = topology.thresholds
        signatures.calibration_errors = self.calibration_errors
        return signatures

    @cached_property
    def detector(self) -> Detector:
        return self.options.alarm.detector_for(self.signatures)

    @cached_property
    def identifier(self) -> Identifier:
        return Identifier(self.signatures, self.options.alarm, self.protected)

    @cached_property
    def protected(self) -> Flags:
        """For the file's meters, which are the first rows of the residual."""
        return self.options.protected[self.topology.columns]

    @cached_property
    def flow_errors(self) -> list[Sparse]:
        """For each line, one more MW through it; and in AC, one more MVAr."""
        return [self.estimator.weighted(each) for each in self.estimator.pattern.flow_errors]

    @cached_property
    def unit_flow_errors(self) -> list[Sparse]:
        return [self.normalised(rows) for rows in self.flow_errors]

    def normalised_residuals(self, residual: Floats) -> Floats:
        """|rᵢ|/√Ωᵢᵢ for the file's meters, with Ω the residual's covariance; 0 if critical."""
        meters = self.identifier.meters
        spread = np.sqrt(np.where(meters.strength > 0, meters.variance, np.inf))
        return np.asarray(abs(residual[..., : len(spread)]) / spread)

    def normalised(self, rows: Sparse) -> Sparse:
        """Rows scaled to leave residuals of length 1; or 0 where they leave next to none."""
        length = self.estimator.solver.residual_norms(rows)
        scale = np.where(length > _LEAST_LENGTH, 1 / np.maximum(length, _LEAST_LENGTH), 0)
        return sparse.csr_array(sparse.diags_array(scale) @ rows)

    @cached_property
    def calibration_errors(self) -> Floats:
        """Likely residuals of what the calibration left wrong, in rows."""
        corrections = self.options.corrections
        if corrections is None or not corrections.gain_draws.shape[1]:
            return np.zeros((0, self.estimator.solver.matrix.shape[0]))
        by_line = corrections.branch_draws[:, self.topology.network.branch - 1]
        errors = by_line.reshape(-1, by_line.shape[-1])[: self.estimator.pattern.parameters]
        offsets: Floats | float = 0.0
        if corrections.offset_draws is not None:
            offsets = self._by_meter(corrections.offset_draws / self.options.points.sigma[:, None])
        return self._residuals(errors, self._by_meter(corrections.gain_draws), offsets)

    @cached_property
    def stated_errors(self) -> Floats:
        """Likewise for the stated errors. The residual's σ allows for them, but they last."""
        errors, meters, rng = self.options.errors, self.topology.meters, np.random.default_rng(0)
        if not errors:
            return self.calibration_errors[:0]
        # They are drawn by the file's rows, so that each stays the same when a status changes.
        shape = self.equations.pattern.inputs, len(self.options.grid.branches), _PRIOR_DRAWS
        by_line = errors.model * rng.standard_normal(shape)[:, self.network.branch - 1]
        gains = errors.meter * rng.standard_normal((len(self.options.points), _PRIOR_DRAWS))
        gains = self._by_meter(gains) * (meters.quantity <= Quantity.MVAR)[:, None]
        return self._residuals(by_line.reshape(-1, _PRIOR_DRAWS), gains)

    @cached_property
    def lasting_errors(self) -> Floats:
        """Both kinds, scaled so that the squares of any product with them sum to its variance."""
        kinds = self.calibration_errors, self.stated_errors
        return np.vstack([each / np.sqrt(max(len(each), 1)) for each in kinds])

    def _residuals(self, errors: Floats, gains: Floats, offsets: Floats | float = 0.0) -> Floats:
        """R·(B·errors + gains·h + offsets), for columns of errors in branch data and in meters."""
        changes = np.asarray(self.equations.parameter_jacobian(self.point) @ errors) + offsets
        changes += gains * self.equations.readings(self.point)[:, None]
        return self.estimator.solver.solve(self.estimator.weighted(changes.T))[1]

    def _by_meter(self, by_column: Floats) -> Floats:
        """0 for the readings that are not the file's."""
        spread = np.zeros((len(self.topology.meters), *by_column.shape[1:]))
        spread[: len(self.topology.columns)] = by_column[self.topology.columns]
        return spread


def secured_meters(topology: Topology, options: EstimatorOptions) -> Meters:
    """All that an attacker cannot alter: the protected meters, and the zero injections."""
    protected = np.flatnonzero(options.protected[topology.columns])
    return (
        topology.meters.subset(protected).joined(topology.exact)
        if protected.size
        else topology.exact
    )


@dataclass(frozen=True, eq=False)
class PastFit:
    """A `Fit` as plain data, without the factors. `Fitter.restored` turns it back."""

    configuration: Configuration
    point: Floats
    values: Floats
    state: Floats
    residual: Floats


@dataclass(frozen=True, eq=False)
class Fit:
    """One snapshot's estimate. `values` are the file's, and `readings` the estimator's."""

    linearisation: Linearisation
    values: Floats
    readings: Floats
    state: Floats
    residual: Floats
    excess: Mapping[int, float] = field(default_factory=dict)  # that `values` lack, as outliers

    def past(self) -> PastFit:
        """With copies, since a row would keep its whole batch in memory."""
        rows = (each.copy() for each in (self.values, self.state, self.residual))
        return PastFit(self.linearisation.configuration, self.linearisation.point, *rows)

    @property
    def converged(self) -> bool:
        return not (len(self.residual) and math.isnan(self.residual[0]))

    @cached_property
    def projected(self) -> Floats:
        """The residual that scores are taken from."""
        return np.asarray(self.linearisation.estimator.projected(self.residual[None])[0])

    @property
    def degrees_of_freedom(self) -> int:
        """Each meter that is read, less each state. A stated error adds a row and an unknown."""
        return self.linearisation.estimator.degrees_of_freedom - int(np.isnan(self.readings).sum())

    @property
    def missing(self) -> Flags:
        """Over the rows of the residual."""
        missing = np.zeros(len(self.residual), dtype=bool)
        missing[: len(self.readings)] = np.isnan(self.readings)
        return missing
