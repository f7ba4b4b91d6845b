"""The attacker's fit of a secret move to noisy snapshots, by Gauss-Newton, states eliminated."""

from abc import ABC, abstractmethod

import numpy as np

from gridmtd.arrays import Floats, Ints
from gridmtd.detection.device_space import residual_gram
from gridmtd.detection.rates import DetectionCurve
from gridmtd.errors import NoAnswerError
from gridmtd.power.configuration import Configuration
from gridmtd.power.dc import flow_matrix, shift_flow_mw
from gridmtd.power.measurement_model import MeasurementModel
from gridmtd.secrecy.device_flows import DeviceFlows
from gridmtd.secrecy.distributions import MoveDistribution, ratio_of, x_change_of
from gridmtd.secrecy.estimators import estimates
from gridmtd.secrecy.guessed_attacks import with_nominal

_FITS = 2  # the equations are all but linear, so a second fit about the first is enough


class MoveFit(ABC):
    """For the devices on `lines`. Snapshots are rows of readings, in units of σ."""

    def __init__(self, model: MeasurementModel, lines: Ints) -> None:
        self._model, self._lines, self._network = model, lines, model.grid.network

    def guesses(
        self, distribution: MoveDistribution, sensitivity: Floats, seen: Floats, alpha: float
    ) -> Floats:
        """The ratios, as estimators by devices."""
        pattern, size = self._model.topology().pattern, len(self._lines)
        curve = DetectionCurve.chi_square(len(pattern.meters) - len(pattern.free), alpha)
        at = ratio_of(distribution.x_changes(distribution.prior.mean))
        likelihood = np.zeros((1, size, size)), np.zeros((1, size))
        for _ in range(_FITS if len(seen) else 1):
            if len(seen):
                likelihood = self._likelihood(at, seen)
            found = estimates(distribution, *likelihood, sensitivity, curve)
            at = found["mean"][0]
        return np.vstack([*found.values()])

    def _likelihood(self, at: Floats, seen: Floats) -> tuple[Floats, Floats]:
        """F and h of the likelihood exp(hᵀu − ½uᵀFu), linearised at the ratios `at`.

        This is a fit with errors in variables: noise in the estimated flows adds a part N to the
        apparent information A. What is real is T = A − N, and the gradient shrinks by T(T + N)⁻¹.
        """
        ratios = with_nominal(at, self._lines, self._network.lines)
        gradient, apparent, noise = self._derivatives(ratios, seen)
        values, vectors = np.linalg.eigh(apparent - noise)
        true = vectors * np.maximum(values, 0) @ vectors.T
        total = true + noise + (1e-10 * np.diag(apparent).max() + 1e-12) * np.eye(len(at))
        shrinkage = np.linalg.solve(total, true).T
        information = shrinkage @ true
        information = (information + information.T) / 2
        return information[None], (shrinkage @ gradient + information @ x_change_of(at))[None]

    @abstractmethod
    def _derivatives(self, ratios: Floats, seen: Floats) -> tuple[Floats, Floats, Floats]:
        """The log-likelihood's gradient by u = Δx/x, and A and N, given a ratio for every line."""


class DcMoveFit(MoveFit):
    def _derivatives(self, ratios: Floats, seen: Floats) -> tuple[Floats, Floats, Floats]:
        network, lines, at = self._network, self._lines, ratios[self._lines]
        estimator = self._model.under(ratios)
        gram, _ = residual_gram(estimator, lines)
        estimate, matrix = estimator.estimate(seen), flow_matrix(network, ratios)[lines]
        flows = np.asarray(matrix @ estimate.state.T).T + shift_flow_mw(network, ratios)[lines]
        slopes = -at * flows
        misfit = np.asarray(estimate.residual @ estimator.mw_flow_errors[lines].T)
        on_states = at[:, None] * matrix[:, network.state_nodes].toarray()
        noise = gram * (len(seen) * on_states @ estimator.solver.normal_solve(on_states).T)
        return (slopes * misfit).sum(axis=0), gram * (slopes.T @ slopes), noise


class AcMoveFit(MoveFit):
    def __init__(self, model: MeasurementModel, lines: Ints) -> None:
        super().__init__(model, lines)
        self._flows = DeviceFlows(model, lines)

    def _derivatives(self, ratios: Floats, seen: Floats) -> tuple[Floats, Floats, Floats]:
        guessed, flows = Configuration(ratios), self._flows
        estimate = self._model.at(guessed).estimate(seen)
        if not (solved := estimate.converged).any():
            raise NoAnswerError("the attacker's AC estimate does not converge; use --model dc")
        states = estimate.state[solved]
        estimator = self._model.at(guessed, states.mean(axis=0))
        gram, slopes = flows.gram(estimator), flows.slopes(ratios, states)
        return (
            flows.gradient(slopes, estimate.residual[solved]),
            flows.information(gram, slopes.T @ slopes),
            flows.information(gram, len(states) * flows.slope_covariance(estimator)),
        )
