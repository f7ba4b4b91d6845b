"""Trials against an attacker who has fitted each secret move to noisy snapshots.

This is the check on `secrecy/watched_rate.py`. Here the attacker has only the readings, and every
attack meets the operator's real estimator and test.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gridmtd.arrays import Floats
from gridmtd.detection.dc_signatures import DcSignatures
from gridmtd.detection.linearised_signatures import LinearisedSignatures
from gridmtd.errors import InputError
from gridmtd.model.meters import Meters
from gridmtd.model.move import Move
from gridmtd.power.configuration import Configuration
from gridmtd.power.dc import flow_matrix
from gridmtd.power.loading import load_shares, readings_from_loads
from gridmtd.power.measurement_model import MeasurementModel
from gridmtd.secrecy.distributions import MoveDistribution
from gridmtd.secrecy.drawing import DrawingRule
from gridmtd.secrecy.guessed_attacks import with_nominal, writable
from gridmtd.secrecy.move_fit import AcMoveFit, DcMoveFit
from gridmtd.secrecy.watched_rate import WatchedDevices
from gridmtd.studies.trials import Experiment, Tested, Trials

# Trials under each move. With few devices, moves differ more, and are quicker to fit.
_FEWEST_TRIALS, _TRIALS_PER_DEVICE = 10, 0.5
_MOST_READINGS = 20_000_000  # snapshots times meters


@dataclass(frozen=True, eq=False)
class Watcher:
    """An attacker who reads `watch` snapshots under each move.

    `moves` are a schedule's, or none for fresh draws. The rows of `loads_mw` go with them in turn.
    The attacker reads the `secured` meters, but cannot alter them.
    """

    drawing: DrawingRule
    watch: int
    jitter: float  # a share of each bus's load
    moves: Sequence[Move]
    loads_mw: Floats
    secured: Meters | None = None

    def __post_init__(self) -> None:
        if too_slow := self.drawing.notices:
            raise InputError(f"cannot simulate a watcher. {too_slow[0]}")


class WatchedTrials(Trials):
    """A block has one move and one watch, and the same attacks and noise for each estimator."""

    def __init__(self, experiment: Experiment, watcher: Watcher) -> None:
        super().__init__(experiment)
        self._watcher, self.watch, self._lines = watcher, watcher.watch, watcher.drawing.lines
        meters, dc = experiment.meters, watcher.drawing.model
        if self.watch > (most := _MOST_READINGS // len(meters)):
            raise InputError(f"watch is too large; the limit with these meters is {most:,}")
        self._network, self._writable = meters.grid.network, writable(meters, watcher.secured)
        dc.observability.require_observable(np.ones(self._network.lines))
        self._model = MeasurementModel.of(meters, ac=True) if experiment.model == "ac" else dc
        self._model.topology().require_observable()
        self._fit = (AcMoveFit if self._model.ac else DcMoveFit)(self._model, self._lines)
        self._devices = WatchedDevices(dc, self._lines, experiment.alarm.alpha)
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
        ratios = with_nominal(drawn, self._lines, self._network.lines)

        jitter = watcher.jitter * rng.standard_normal((self.watch, len(load_mw)))
        seen = np.zeros((0, len(self._writable)))
        if self.watch:
            seen = self._read(ratios, load_mw * (1 + jitter))[1]
        seen += rng.standard_normal(seen.shape)
        noise = self._noise(rng, len(bias), len(self._writable))
        fitted = self._fit.guesses(distribution, sensitivity, seen, self.experiment.alarm.alpha)
        guesses = with_nominal(fitted, self._lines, self._network.lines)
        if self._model.ac:
            tests = self._ac_tests(ratios, guesses, bias, noise, load_mw)
        else:
            tests = self._dc_tests(ratios, guesses, bias, noise)
        statistic, threshold = np.stack([*tests], axis=1)
        return Tested(statistic > threshold, statistic, noise)

    def _read(self, ratios: Floats, loads_mw: Floats) -> tuple[Floats, Floats]:
        """The states and the readings under a move, without noise, for each row of loads."""
        shares = load_shares(self._network, loads_mw)
        return readings_from_loads(self._model, Configuration(ratios), loads_mw, shares)

    def _dc_tests(
        self, ratios: Floats, guesses: Floats, bias: Floats, noise: Floats
    ) -> Iterator[Floats]:
        """For each guess, the statistic and the threshold of each trial."""
        estimator = self._model.under(ratios)
        signatures = DcSignatures(estimator, secured=self._watcher.secured)
        detector = self.experiment.alarm.detector_for(signatures)
        for guess in guesses:
            false_mw = flow_matrix(self._network, guess) @ bias.T
            errors = noise + self._writable * np.asarray(false_mw.T @ estimator.mw_flow_errors)
            yield np.array(detector.test(errors, estimator.solver.solve(errors)[1]))

    def _ac_tests(
        self, ratios: Floats, guesses: Floats, bias: Floats, noise: Floats, load_mw: Floats
    ) -> Iterator[Floats]:
        """Likewise, with NaN where the estimate fails.

        The attacker adds h(x + c) − h(x) on the guessed model, at the state x that it estimates.
        """
        (state,), true = self._read(ratios, load_mw[None])
        estimator, nominal = self._model.at(Configuration(ratios), state), np.ones(len(ratios))
        stale = [(estimator.equations.under(nominal), self._writable)]
        detector = self.experiment.alarm.detector_for(LinearisedSignatures(estimator, stale))
        for guess in guesses:
            guessed = self._model.at(Configuration(guess), state)
            believed = guessed.estimate(true).state
            shifted = believed + np.hstack([bias, np.zeros(bias.shape)])
            added = guessed.readings(shifted) - guessed.readings(believed)
            readings = true + noise + self._writable * added
            estimate, tested = estimator.estimate(readings), np.full((2, len(bias)), np.nan)
            solved = estimate.converged
            tested[:, solved] = detector.test(readings[solved], estimate.residual[solved])
            yield tested
