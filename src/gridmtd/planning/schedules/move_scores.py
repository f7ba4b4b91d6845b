"""The figures of many moves of the same devices: stealthy dimension, detection rate and flows.

A move changes only the devices' lines. So with few devices, each figure is a low-rank update of the
nominal model. With many, each move has a sparse factorisation of its own.
"""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from gridmtd.arrays import Flags, Floats, Ints, Sparse
from gridmtd.defaults import BIAS_RAD
from gridmtd.detection.detector import AlarmRule
from gridmtd.detection.device_space import DeviceSpace
from gridmtd.detection.protected_space import ProtectedSpace
from gridmtd.detection.rates import DetectionCurve
from gridmtd.model.meters import Meters
from gridmtd.planning.schedules.move_dimensions import MoveDimensions
from gridmtd.power.dc import DcSolver, incidence, meter_matrix
from gridmtd.power.measurement_model import MeasurementModel
from gridmtd.secrecy.guessed_attacks import writable
from gridmtd.secrecy.nominal_flows import transfer_factors
from gridmtd.stealth.equations import StealthEquations, generic_ratios

# A dense update takes time as the cube of the devices. Past this many, sparse factors are quicker.
_MOST_DENSE_DEVICES = 200
_LONGER_IF_PROTECTED = 1.5  # since protected meters leave a residual at many more nodes
_MOST_DENSE_COLUMNS = 500  # devices and protected meters
_MOST_DENSE_ENTRIES = 1_000_000  # those times meters, or times lines
# A device's susceptance over the lines' median. The update's rounding grows as the square of this.
_MOST_DENSE_STIFFNESS = 1000
_LEAST_PIVOT = 1e-8  # below which reactances nearly cancel round a loop, and an update is unsound


class MoveScorer:
    """For moves on `lines`, each given as a ratio for every line, under the chi-square test.

    The attacker cannot alter the `secured` meters.
    """

    def __init__(
        self, model: MeasurementModel, lines: Ints, alarm: AlarmRule, secured: Meters | None = None
    ) -> None:
        self._model, self._lines, self._alarm, self._secured = model, lines, alarm, secured
        self._network = network = model.grid.network
        self._nominal = np.ones(network.lines)
        self._curve = DetectionCurve.chi_square(len(model.points) - network.states, alarm.alpha)
        self._writable = writable(model.observability.meters, secured)
        columns = len(lines) + len(secured or ())
        susceptance = abs(network.susceptance_pu)
        is_stiff = susceptance > _MOST_DENSE_STIFFNESS * np.median(susceptance)
        scored = network.ends(lines)
        if secured:
            scored |= network.ends(meter_matrix(secured).indices.astype(np.int64))
        # Beside a stiff line, rounding can pass for the residual of an attack that leaves none.
        beside_stiff = (network.ends(is_stiff) & scored) if secured else is_stiff[lines]
        self._needs_exact_nodes = alarm.noiseless or bool(beside_stiff.any())
        self._is_dense = (
            len(lines) <= _MOST_DENSE_DEVICES * (_LONGER_IF_PROTECTED if secured else 1)
            and columns <= _MOST_DENSE_COLUMNS
            and columns * max(len(model.points), network.lines) <= _MOST_DENSE_ENTRIES
            and not beside_stiff.any()
        )
        self._latest: tuple[bytes, Floats, Ints] | None = None  # a change, and its LU factors
        least = network.states - len(lines)
        self._are_independent = not secured and self.generic_dimension(lines) == least

    def generic_dimension(self, lines: Ints) -> int:
        """The stealthy dimension against nominal, with ratios on `lines` in general position."""
        return StealthEquations(
            self._model.observability,
            self._nominal,
            secured=self._secured,
            exact_ratios=generic_ratios(lines),
        ).dimension

    def scores(self, ratios: Floats, known: Sequence[Floats]) -> list[tuple[int, float]]:
        """The stealthy dimension and the detection rate against each move in `known`."""
        lines, observability = self._lines, self._model.observability
        olds = np.array(known)[:, lines]
        differ = olds != ratios[lines]
        protected: Flags | bool = True  # the nodes that may leave a residual
        if self._are_independent:
            # With H′ = H + UΔV as in `device_space`, independent devices have U of full column rank
            # beside H, and V of full row rank. No move changes that, so the rank of [H_κ, H_λ] is
            # exactly that of H plus the number of ratios that differ.
            dimensions = (self._network.states - differ.sum(axis=1)).tolist()
            if self._needs_exact_nodes:
                protected = np.array([self._network.ends(lines[each]) for each in differ])
        elif self._needs_exact_nodes:
            observability.require_observable(ratios)
            systems = [
                StealthEquations(observability, ratios, each, secured=self._secured)
                for each in known
            ]
            dimensions = [each.dimension for each in systems]
            protected = np.array([each.protected for each in systems])
        else:
            dimensions = self._dimensions.against(ratios, known)
        rates = np.asarray(protected)
        if not self._alarm.noiseless:
            rates = self._curve.mean_power(protected * self._strengths(ratios, olds))
        return list(zip(dimensions, rates.mean(axis=1).tolist(), strict=True))

    def _strengths(self, ratios: Floats, olds: Floats) -> Floats:
        """Known moves by nodes, given the `olds` on the devices.

        An attack on a node leaves the residual of its column of H_κ − H_λ, less H_κ's entries at
        the protected meters.
        """
        own = ratios[self._lines]
        if self._is_dense and self._secured:
            return self._protected_space.strengths_under(own, olds)
        if self._is_dense:
            space = self._device_space
            return space.strengths(space.grams(own[None]), olds - own)
        estimator, knowns = self._model.under(ratios), np.tile(ratios, (len(olds), 1))
        knowns[:, self._lines] = olds

        def angle_rows(moves: Floats) -> Sparse:
            each_move = [estimator.equations.under(k).angle_rows(estimator.point) for k in moves]
            return sparse.csr_array(sparse.vstack(each_move))

        rows = angle_rows(knowns - ratios)  # H is linear in the ratios
        if self._secured:
            rows.data -= angle_rows(knowns).data * (1 - self._writable[rows.indices])
        rows.eliminate_zeros()
        return BIAS_RAD * estimator.solver.residual_norms(rows).reshape(len(olds), -1)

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

    @cached_property
    def _protected_space(self) -> ProtectedSpace:
        return ProtectedSpace(self._model, self._lines, np.flatnonzero(self._writable == 0))

    @cached_property
    def _dimensions(self) -> MoveDimensions:
        return MoveDimensions(self._model.observability, self._lines, self._secured)
