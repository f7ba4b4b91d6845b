"""Trials against an attacker who has fitted each secret move to noisy snapshots.

This is the check on `secrecy/watched_rate.py`. Here the attacker has only the readings, and every
attack meets the operator's real estimator and test.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gridmtd.arrays import Floats
from gridmtd.detection.dc_signatures import DcSignatures
from gridmtd.detection.device_space import residual_gram
from gridmtd.errors import InputError
from gridmtd.model.move import Move
from gridmtd.power.dc import flow_matrix, shift_flow_mw
from gridmtd.power.loading import readings_from_loads
from gridmtd.secrecy.distributions import MoveDistribution, ratio_of, x_change_of
from gridmtd.secrecy.drawing import DrawingRule
from gridmtd.secrecy.estimators import estimates
from gridmtd.secrecy.watched_rate import WatchedDevices
from gridmtd.studies.trials import Experiment, Tested, Trials

_FITS = 2  # the equations are all but linear, so a second fit about the first is enough
# Trials under each move. With few devices, moves differ more, and are quicker to fit.
_FEWEST_TRIALS, _TRIALS_PER_DEVICE = 10, 0.5
_MOST_READINGS = 20_000_000  # snapshots times meters


@dataclass(frozen=True, eq=False)
class Watcher:
    """An attacker who reads `watch` snapshots under each move.

    `moves` are a schedule's, or none for fresh draws. The rows of `loads_mw` go with them in turn.
    """

    drawing: DrawingRule
    watch: int
    jitter: float  # a share of each bus's load
    moves: Sequence[Move]
    loads_mw: Floats

    def __post_init__(self) -> None:
        if too_slow := self.drawing.notices:
            raise InputError(f"cannot simulate a watcher. {too_slow[0]}")
        if self.watch > (most := _MOST_READINGS // len(self.drawing.model.points)):
            raise InputError(f"watch is too large; the limit with these meters is {most:,}")


class WatchedTrials(Trials):
    """A block has one move and one watch, and the same attacks and noise for each estimator."""

    def __init__(self, experiment: Experiment, watcher: Watcher) -> None:
        super().__init__(experiment)
        self._watcher, self.watch, self._lines = watcher, watcher.watch, watcher.drawing.lines
        self._meters, self._network = experiment.meters, experiment.meters.grid.network
        self._model = watcher.drawing.model
        self._model.observability.require_observable(np.ones(self._network.lines))
        self._devices = WatchedDevices(self._model, self._lines, experiment.alarm.alpha)
        # By period, with each secret's sensitivity.
        self._distributions: dict[int, tuple[MoveDistribution, Floats]] = {}

    @cached_property
    def block(self) -> int:
        return max(_FEWEST_TRIALS, int(_TRIALS_PER_DEVICE * len(self._lines)))

    def _trials(self, start: int, bias: Floats, rng: np.random.Generator) -> Tested:
        watcher, number = self._watcher, start // self.block
        load_mw = watcher.loads_mw[period := number % len(watcher.loads_mw)]
        if period not in self._distributions:
            distribution = watcher.drawing.distribution(load_mw)
            self._distributions[period] = distribution, self._devices.sensitivity(distribution)
        distribution, sensitivity = self._distributions[period]
        if watcher.moves:
            drawn = watcher.drawing.settings_in(watcher.moves[number % len(watcher.moves)])
        else:
            drawn = distribution.draw(1, rng)[:, 0]
        ratios = self._line_ratios(drawn)
        estimator = self._model.under(ratios)
        signatures = DcSignatures(estimator)
        detector = self.experiment.alarm.detector_for(signatures)

        jitter = watcher.jitter * rng.standard_normal((self.watch, len(load_mw)))
        seen = np.zeros((0, len(self._meters)))
        if self.watch:
            seen = readings_from_loads(
                self._model, estimator.configuration, load_mw * (1 + jitter)
            )[1]
        seen += rng.standard_normal(seen.shape)
        noise, tests = self._noise(rng, len(bias), len(self._meters)), []
        for guess in self._fitted(distribution, sensitivity, seen).values():
            false_mw = flow_matrix(self._network, self._line_ratios(guess[0])) @ bias.T
            errors = noise + np.asarray(false_mw.T @ estimator.mw_flow_errors)
            tests.append(detector.test(errors, estimator.solver.solve(errors)[1]))
        statistic, threshold = np.stack(tests, axis=1)
        return Tested(statistic > threshold, statistic, noise)

    def _line_ratios(self, ratios: Floats) -> Floats:
        every = np.ones(self._network.lines)
        every[self._lines] = ratios
        return every

    def _fitted(
        self, distribution: MoveDistribution, sensitivity: Floats, seen: Floats
    ) -> dict[str, Floats]:
        """The ratios by each estimator, from Gauss-Newton steps with the states eliminated."""
        at, size = ratio_of(distribution.x_changes(distribution.prior.mean)), len(self._lines)
        likelihood = np.zeros((1, size, size)), np.zeros((1, size))
        for _ in range(_FITS if len(seen) else 1):
            if len(seen):
                likelihood = self._likelihood(at, seen)
            found = estimates(distribution, *likelihood, sensitivity, self._devices.curve)
            at = found["mean"][0]
        return found

    def _likelihood(self, at: Floats, seen: Floats) -> tuple[Floats, Floats]:
        """F and h of the likelihood exp(hᵀu − ½uᵀFu), linearised at the ratios `at`."""
        network, lines, ratios = self._network, self._lines, self._line_ratios(at)
        estimator = self._model.under(ratios)
        gram, _ = residual_gram(estimator, lines)
        estimate, matrix = estimator.estimate(seen), flow_matrix(network, ratios)[lines]
        flows = np.asarray(matrix @ estimate.state.T).T + shift_flow_mw(network, ratios)[lines]
        slopes = -at * flows
        misfit = np.asarray(estimate.residual @ estimator.mw_flow_errors[lines].T)
        gradient = (slopes * misfit).sum(axis=0)

        # Errors in variables: noise in the estimated flows adds a part N to the apparent
        # information A. What is real is T = A − N, and the gradient is shrunk by T(T + N)⁻¹.
        on_states = at[:, None] * matrix[:, network.state_nodes].toarray()
        noise = gram * (len(seen) * on_states @ estimator.solver.normal_solve(on_states).T)
        apparent = gram * (slopes.T @ slopes)
        values, vectors = np.linalg.eigh(apparent - noise)
        true = vectors * np.maximum(values, 0) @ vectors.T
        total = true + noise + (1e-10 * np.diag(apparent).max() + 1e-12) * np.eye(len(lines))
        shrinkage = np.linalg.solve(total, true).T
        information = shrinkage @ true
        information = (information + information.T) / 2
        return information[None], (shrinkage @ gradient + information @ x_change_of(at))[None]
