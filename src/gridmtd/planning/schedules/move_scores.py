"""The figures of many moves of the same devices: stealthy dimension, detection rate and flows.

A move changes only the devices' lines. So with few devices, each figure is a low-rank update of the
nominal model. With many, each move has a sparse factorisation of its own.
"""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from gridmtd.arrays import Floats, Ints
from gridmtd.defaults import BIAS_RAD
from gridmtd.detection.detector import AlarmRule
from gridmtd.detection.device_space import DeviceSpace
from gridmtd.detection.rates import DetectionCurve
from gridmtd.power.dc import DcSolver, incidence
from gridmtd.power.measurement_model import MeasurementModel
from gridmtd.secrecy.nominal_flows import transfer_factors
from gridmtd.stealth.equations import StealthEquations, generic_ratios

# A dense update takes time as the cube of the devices. Past this many, sparse factors are quicker.
_MOST_DENSE_DEVICES = 200
_MOST_DENSE_ENTRIES = 1_000_000  # devices times meters, or times lines
# A device's susceptance over the lines' median. The update's rounding grows as the square of this.
_MOST_DENSE_STIFFNESS = 1000
_LEAST_PIVOT = 1e-8  # below which reactances nearly cancel round a loop, and an update is unsound


class MoveScorer:
    """For moves on `lines`, each given as a ratio for every line, under the chi-square test."""

    def __init__(self, model: MeasurementModel, lines: Ints, alarm: AlarmRule) -> None:
        self._model, self._lines, self._alarm = model, lines, alarm
        self._network = network = model.grid.network
        self._nominal = np.ones(network.lines)
        self._curve = DetectionCurve.chi_square(len(model.points) - network.states, alarm.alpha)
        entries = len(lines) * max(len(model.points), network.lines)
        susceptance = abs(network.susceptance_pu)
        self._is_dense = (
            len(lines) <= _MOST_DENSE_DEVICES
            and entries <= _MOST_DENSE_ENTRIES
            and susceptance[lines].max() <= _MOST_DENSE_STIFFNESS * np.median(susceptance)
        )
        self._latest: tuple[bytes, Floats, Ints] | None = None  # a change, and its LU factors
        self._are_independent = self.generic_dimension(lines) == network.states - len(lines)

    def generic_dimension(self, lines: Ints) -> int:
        """The stealthy dimension against nominal, with ratios on `lines` in general position."""
        observability, generic = self._model.observability, generic_ratios(lines)
        return StealthEquations(observability, self._nominal, exact_ratios=generic).dimension

    def scores(self, ratios: Floats, known: Sequence[Floats]) -> list[tuple[int, float]]:
        """The stealthy dimension and the detection rate against each move in `known`."""
        lines = self._lines
        errors = np.array(known)[:, lines] - ratios[lines]
        if self._are_independent:
            # With H′ = H + UΔV as in `device_space`, independent devices have U of full column rank
            # beside H, and V of full row rank. No move changes that, so the rank of [H_κ, H_λ] is
            # exactly that of H plus the number of ratios that differ.
            dimensions = (self._network.states - np.count_nonzero(errors, axis=1)).tolist()
            protected = np.array([self._network.ends(lines[each != 0]) for each in errors])
        else:
            observability = self._model.observability
            for each in (ratios, *known):
                observability.require_observable(each)
            systems = [StealthEquations(observability, ratios, each) for each in known]
            dimensions = [each.dimension for each in systems]
            protected = np.array([each.protected for each in systems])
        rates = protected
        if not self._alarm.noiseless:
            rates = self._curve.mean_power(protected * self._strengths(ratios, errors))
        return list(zip(dimensions, rates.mean(axis=1).tolist(), strict=True))

    def _strengths(self, ratios: Floats, errors: Floats) -> Floats:
        """Known moves by nodes. An attack there leaves the residual of its column of H_κ − H_λ."""
        if self._is_dense:
            space = self._device_space
            return space.strengths(space.grams(ratios[None, self._lines]), errors)
        estimator, differences = self._model.under(ratios), np.zeros((len(errors), len(ratios)))
        differences[:, self._lines] = errors
        rows = sparse.vstack(
            [estimator.equations.under(each).angle_rows(estimator.point) for each in differences]
        )
        rows = sparse.csr_array(rows)
        rows.eliminate_zeros()
        return BIAS_RAD * estimator.solver.residual_norms(rows).reshape(len(errors), -1)

    def flows_mw(self, ratios: Floats, nominal_mw: Floats) -> Floats:
        """What one power flow on the nominal grid becomes under a move, at the same injections.

        By the compensation theorem, each device adds a flow e = Δ·φ between its ends. With T the
        transfer distribution factors, φ = f − T·e on every line, and the new flows are φ + e.
        """
        lines, change = self._lines, ratios[self._lines] - 1
        if not self._is_dense or (factors := self._factored(change)) is None:
            injection_mw = np.asarray(incidence(self._network).T @ nominal_mw)
            return DcSolver(self._network, ratios).flow(injection_mw).flow_mw
        added = lapack.dgetrs(*factors, change * nominal_mw[lines])[0]
        flows = nominal_mw - self._transfer_factors @ added
        flows[lines] += added
        return np.asarray(flows)

    def _factored(self, change: Floats) -> tuple[Floats, Ints] | None:
        """The LU factors of I + ΔT, kept for the next flows under that move. None if singular."""
        if self._latest is None or self._latest[0] != change.tobytes():
            update = np.eye(len(change)) + change[:, None] * self._transfer_factors[self._lines]
            self._latest = change.tobytes(), *lapack.dgetrf(update)[:2]
        _, factors, pivots = self._latest
        return (factors, pivots) if abs(factors.diagonal()).min() > _LEAST_PIVOT else None

    @cached_property
    def _transfer_factors(self) -> Floats:
        return transfer_factors(self._network, self._lines)

    @cached_property
    def _device_space(self) -> DeviceSpace:
        return DeviceSpace(self._model, self._lines)
