"""AC state estimation by weighted least squares, many snapshots at a time.

Each active power meter has a reactive one beside it with the same σ. Voltage magnitude is read at
each bus with an injection meter and at each reference, with that σ in per unit.
"""

from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from gridmtd.algebra.least_squares import LeastSquares
from gridmtd.arrays import Floats
from gridmtd.errors import NoAnswerError
from gridmtd.model.meters import Meters
from gridmtd.power.ac import AcModel, Phasors, power_slopes
from gridmtd.power.estimation import Estimate, Estimator

_SETTLED = 1e-10  # the fall in the statistic that one more step promises, as a share of it
_FLOOR = 1e-12
_STEPS = 60


class AcEstimator(Estimator):
    """Readings are P, then Q, then |V|, each in units of its σ. Batches have a row per snapshot."""

    def __init__(self, meters: Meters, model: AcModel, start: Phasors) -> None:
        self._start = start
        self.network = network = model.network
        self._weight = network.base_mva / meters.sigma_mw
        self._node = model.node[meters.slot]
        self._admittance = sparse.diags_array(self._weight) @ model.admittance[meters.slot]
        self._gather = sparse.eye_array(network.nodes, format="csr")[self._node].T
        voltmeter = np.zeros(network.nodes)
        voltmeter[network.reference] = np.median(self._weight)
        at_bus = meters.slot < network.nodes
        voltmeter[meters.slot[at_bus]] = self._weight[at_bus]
        self._voltmeters = np.flatnonzero(voltmeter)
        self._voltmeter_weight = voltmeter[self._voltmeters]
        self.count = 2 * len(meters) + len(self._voltmeters)

    @cached_property
    def solver(self) -> LeastSquares:
        return self.linearised(self._start)

    def readings(self, angle_rad: Floats, magnitude_pu: Floats) -> Floats:
        return self._readings(magnitude_pu * np.exp(1j * angle_rad))

    def _readings(self, voltage: Phasors) -> Floats:
        power = voltage[:, self._node] * np.conj(self._admittance @ voltage.T).T
        magnitudes = abs(voltage[:, self._voltmeters]) * self._voltmeter_weight
        return np.hstack([power.real, power.imag, magnitudes])

    def jacobian(self, voltage: Phasors) -> Any:
        """∂h by the angles other than the references', then by every magnitude."""
        network = self.network
        by_angle, by_magnitude = power_slopes(self._admittance, self._node, voltage)
        power: Any = sparse.hstack([by_angle[:, network.state_nodes], by_magnitude], format="csr")
        places = (np.arange(len(self._voltmeters)), network.states + self._voltmeters)
        volts = sparse.csr_array((self._voltmeter_weight, places), (len(places[0]), power.shape[1]))
        return sparse.csr_array(sparse.vstack([power.real, power.imag, volts]))

    def linearised(self, voltage: Phasors) -> LeastSquares:
        return LeastSquares(self.jacobian(voltage))

    def estimate(self, readings: Floats) -> Estimate:
        """The states that fit best.

        All snapshots descend together by conjugate gradients, with the `gain` matrix at `start`
        as the preconditioner. The gradients are exact, so the optimum is the true one. A snapshot
        that does not settle gets plain Gauss-Newton, with a fresh gain matrix at each step.
        """
        start = self._start
        voltage, statistic = self._descend(readings, start, self.solver)
        for index in np.flatnonzero(np.isnan(statistic)).tolist():
            try:
                voltage[[index]], statistic[[index]] = self._descend(readings[[index]], start, None)
            except NoAnswerError:
                continue
        residual = np.where(
            np.isnan(statistic)[:, None], np.nan, readings - self._readings(voltage)
        )
        return Estimate(np.angle(voltage), np.abs(voltage), residual)

    def _descend(
        self, readings: Floats, start: Phasors, gain: LeastSquares | None
    ) -> tuple[Phasors, Floats]:
        network = self.network
        voltage = np.tile(start, (len(readings), 1))
        statistic, active = np.full(len(readings), np.nan), np.arange(len(readings))
        direction = earlier = np.zeros((len(readings), network.states + network.nodes))
        earlier_fall = np.full(len(readings), np.inf)
        for _ in range(_STEPS):
            if not active.size:
                break
            now = voltage[active]
            residual = readings[active] - self._readings(now)
            gradient = self._gradient(now, residual)
            step = (gain or self.linearised(now[0])).normal_solve(gradient)
            size, fall = np.vecdot(residual, residual), np.vecdot(step, gradient)
            done = fall < _SETTLED * size + _FLOOR
            statistic[active[done]] = size[done]
            carry = (
                np.maximum(fall - np.vecdot(step, earlier), 0) / earlier_fall if gain else 0 * fall
            )
            direction = step + carry[:, None] * direction
            slope = self._slope(now, direction)
            length = np.vecdot(direction, gradient) / (np.vecdot(slope, slope) + 1e-300)
            step = length[:, None] * direction
            going = ~done & (abs(step).max(axis=1) < 3)  # a longer step has run away
            active, now, step = active[going], now[going], step[going]
            direction, earlier, earlier_fall = direction[going], gradient[going], fall[going]
            now *= 1 + step[:, network.states :] / abs(now)
            now[:, network.state_nodes] *= np.exp(1j * step[:, : network.states])
            voltage[active] = now
        return voltage, statistic

    def _slope(self, voltage: Phasors, step: Floats) -> Floats:
        """J·step for each snapshot at its own voltages, without forming J."""
        network, by_magnitude = self.network, step[:, self.network.states :]
        relative = (by_magnitude / abs(voltage)).astype(complex)
        relative[:, network.state_nodes] += 1j * step[:, : network.states]
        change = voltage * relative
        power = change[:, self._node] * np.conj(self._admittance @ voltage.T).T
        power += voltage[:, self._node] * np.conj(self._admittance @ change.T).T
        volts = by_magnitude[:, self._voltmeters] * self._voltmeter_weight
        return np.hstack([power.real, power.imag, volts])

    def _gradient(self, voltage: Phasors, residual: Floats) -> Floats:
        """Jᵀr for each snapshot at its own voltages, without forming J."""
        count, columns = len(self._node), voltage.T
        weight = (residual[:, :count] + 1j * residual[:, count : 2 * count]).T
        pull = self._gather @ np.conj(weight * (self._admittance @ columns))
        pull += self._admittance.T @ (weight * np.conj(columns[self._node]))
        pull = pull.T * voltage
        by_magnitude = pull.real / abs(voltage)
        by_magnitude[:, self._voltmeters] += residual[:, 2 * count :] * self._voltmeter_weight
        return np.hstack([-pull.imag[:, self.network.state_nodes], by_magnitude])
