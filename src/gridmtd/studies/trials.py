"""Monte Carlo trials, in blocks that each have their own random stream.

A block's size depends on the grid alone, so a result does not depend on who runs which blocks.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gridmtd.arrays import Flags, Floats, Ints
from gridmtd.detection.dc_signatures import DcSignatures
from gridmtd.detection.detector import AlarmRule, Detector
from gridmtd.detection.linearised_signatures import LinearisedSignatures
from gridmtd.errors import InputError, NoAnswerError
from gridmtd.model.meters import Meters
from gridmtd.power.configuration import Configuration
from gridmtd.power.linearised import Linearised
from gridmtd.power.loading import readings_from_loads
from gridmtd.power.measurement_model import MeasurementModel
from gridmtd.secrecy.guessed_attacks import writable
from gridmtd.studies.attack_effects import Effect

_BLOCK_CELLS = 2**17


@dataclass(frozen=True, eq=False)
class Experiment:
    """Each trial attacks `attacked` of the nodes in `pool`, with a = h(x + c) − h(x) as known."""

    meters: Meters
    ratios: Floats
    known: Floats
    alarm: AlarmRule
    model: str
    trials: int
    pool: Ints
    attacked: int
    bias_rad: float
    fixed_bias: bool
    seed: int
    keep_readings: bool = False
    keep_attacks: bool = False
    keep_statistics: bool = False
    clean: bool = False  # the companion of a run, with no attack and other random numbers
    secured: Meters | None = None  # the MW meters that no attacker can alter, with zero injections

    def __post_init__(self) -> None:
        if self.attacked > len(self.pool):
            raise InputError(f"cannot attack {self.attacked} buses out of {len(self.pool)}")
        if not abs(self.bias_rad) <= np.pi:
            raise InputError(f"the bias is {self.bias_rad}; give an angle in rad, up to π")

    @cached_property
    def alterable(self) -> Flags:
        """By meter. A protected MW meter covers the MVAr meter at its place."""
        return writable(self.meters, self.secured) > 0

    def engine(self) -> "OneMoveTrials":
        return AcTrials(self) if self.model == "ac" else DcTrials(self)


@dataclass(frozen=True, eq=False)
class Tested:
    """A block of trials. The first two have a row for each attacker, where several compete."""

    raised: Flags
    statistic: Floats  # NaN where the estimate failed
    readings: Floats  # in units of σ
    effects: Sequence[Effect] = ()  # of the scripted attacks


@dataclass(frozen=True, eq=False)
class TrialCounts:
    alarms: Ints  # 2 by attackers: the sum of the blocks' alarms, and of their squares
    failed: int
    statistics: list[Floats]  # if asked for: attackers by trials, for each block
    readings: list[list[object]]  # a row for each trial, if asked for: its time, and each column
    attacks: list[list[tuple[int, float]]]  # likewise the buses that were drawn, and their biases
    effects: list[Effect]


class Trials(ABC):
    """Called with a range of blocks, it runs their trials."""

    def __init__(self, experiment: Experiment) -> None:
        self.experiment = experiment

    @cached_property
    def block(self) -> int:
        return int(
            np.clip(_BLOCK_CELLS // (len(self.experiment.meters.active_power()) + 1), 8, 1024)
        )

    @property
    def columns(self) -> list[str]:
        return self.experiment.meters.names

    def __call__(self, blocks: range) -> TrialCounts:
        setup, alarms, failed = self.experiment, np.zeros((2, 1), dtype=np.int64), 0
        statistics, rows, attacks, effects = [], [], [], list[Effect]()
        bus_id = setup.meters.grid.network.bus_id
        for block in blocks:
            rng, start = self.stream(block), block * self.block
            bias = self._biases(rng, min(self.block, setup.trials - start))
            tested = self._trials(start, bias, rng)
            alarms = alarms + np.atleast_2d(tested.raised).sum(axis=1) ** np.c_[[1, 2]]
            statistic = np.atleast_2d(tested.statistic)
            failed += int(np.isnan(statistic[0]).sum())
            effects += tested.effects
            if setup.keep_statistics:
                statistics.append(statistic)
            if setup.keep_readings:
                rows += self._rows(start, tested.readings * setup.meters.sigma_mw)
            if setup.keep_attacks:
                attacks += [
                    list(zip(bus_id[row != 0].tolist(), row[row != 0].tolist(), strict=True))
                    for row in bias
                ]
        return TrialCounts(alarms, failed, statistics, rows, attacks, effects)

    def stream(self, block: int) -> np.random.Generator:
        key = (block, 1) if self.experiment.clean else (block,)
        seeds = np.random.SeedSequence(self.experiment.seed, spawn_key=key)
        return np.random.Generator(np.random.SFC64(seeds))

    def _rows(self, start: int, values: Floats) -> list[list[object]]:
        return [[number, *row] for number, row in enumerate(values.tolist(), start + 1)]

    def _biases(self, rng: np.random.Generator, count: int) -> Floats:
        """Trials by nodes. A whole block is drawn, so a longer run starts with a shorter one."""
        setup = self.experiment
        shape = (self.block, setup.attacked)
        if setup.attacked <= 1:
            places = rng.integers(len(setup.pool), size=shape)
        else:
            order = rng.random((self.block, len(setup.pool))).argpartition(setup.attacked - 1)
            places = order[:, : setup.attacked]
        sizes = setup.bias_rad * (np.ones(shape) if setup.fixed_bias else rng.uniform(-1, 1, shape))
        bias = np.zeros((count, setup.meters.grid.network.nodes))
        np.put_along_axis(bias, setup.pool[places[:count]], sizes[:count], axis=1)
        return bias

    def _noise(self, rng: np.random.Generator, trials: int, meters: int) -> Floats:
        """Trials by meters, laid out as the sparse products want it."""
        if self.experiment.alarm.noiseless:
            return np.zeros((trials, meters))
        return rng.standard_normal((meters, self.block))[:, :trials].T

    @abstractmethod
    def _trials(self, start: int, bias: Floats, rng: np.random.Generator) -> Tested:
        """From trial `start`, counted from 0."""

    def expected_rate(self) -> float | None:
        """The alarm rate in closed form, where there is one."""
        return None


class OneMoveTrials(Trials):
    """Under one move, at the case's own dispatch, where the meters read `true` without noise."""

    true: Floats
    estimator: Linearised
    detector: Detector

    @abstractmethod
    def false_readings(self, bias: Floats) -> Floats:
        """What an attacker adds for each row of biases, on the stale model."""

    def tested(self, readings: Floats, residual: Floats) -> Tested:
        solved = ~np.isnan(residual).any(axis=1)
        statistic, threshold = np.full((2, len(readings)), np.nan)
        statistic[solved], threshold[solved] = self.detector.test(
            readings[solved], residual[solved]
        )
        return Tested(statistic > threshold, statistic, readings)


class DcTrials(OneMoveTrials):
    def __init__(self, experiment: Experiment) -> None:
        super().__init__(experiment)
        model = MeasurementModel.of(experiment.meters)
        self.estimator = model.under(experiment.ratios)
        self._signatures = DcSignatures(self.estimator, experiment.known, experiment.secured)
        self.detector = experiment.alarm.detector_for(self._signatures)
        self.true = readings_from_loads(model, self.estimator.configuration)[1][0]

    def false_readings(self, bias: Floats) -> Floats:
        return np.asarray(bias @ self._signatures.attacks * self.experiment.alterable)

    def _trials(self, start: int, bias: Floats, rng: np.random.Generator) -> Tested:
        detector, solver = self.detector, self.estimator.solver
        errors = self._noise(rng, len(bias), len(self.true))
        trials, nodes = np.divmod(np.flatnonzero(bias != 0), bias.shape[1])
        rows = self._signatures.attacks[nodes]
        entry = np.repeat(np.arange(len(nodes)), np.diff(rows.indptr))
        added = rows.data * self.experiment.alterable[rows.indices] * bias[trials, nodes][entry]
        np.add.at(errors, (trials[entry], rows.indices), added)
        # The true readings leave no residual, so the errors alone decide the alarm.
        if detector.alarm.detector == "chi2" and not detector.alarm.noiseless:
            statistic = solver.residual_squares(errors)
            raised = statistic > detector.curve.threshold
        else:
            statistic, threshold = detector.test(errors, solver.solve(errors)[1])
            raised = statistic > threshold
        readings = errors + self.true if self.experiment.keep_readings else errors
        return Tested(raised, statistic, readings)

    def expected_rate(self) -> float | None:
        setup, detector = self.experiment, self.detector
        if not (setup.attacked and setup.bias_rad):
            return 0.0 if setup.alarm.noiseless else detector.curve.alpha
        if setup.attacked > 1 or not detector.alarm.rate_is_exact:
            return None
        rates = detector.rates(abs(setup.bias_rad))
        if setup.fixed_bias and not setup.alarm.noiseless:
            rates = detector.curve.power(detector.signatures.strength * abs(setup.bias_rad))
        return float(rates[setup.pool].mean())


class AcTrials(OneMoveTrials):
    """The attacker takes the state that the stale model estimates from the true readings."""

    def __init__(self, experiment: Experiment) -> None:
        super().__init__(experiment)
        meters = experiment.meters
        alarm = experiment.alarm
        in_force = Configuration(experiment.ratios)
        model = MeasurementModel.of(meters, ac=True, noiseless=alarm.noiseless, usual=in_force)
        (state,), readings = readings_from_loads(model, in_force)
        model.topology().require_observable()
        self.estimator = model.at(in_force, state)
        self._stale = model.at(Configuration(experiment.known), state)
        self._believed = self._stale.estimate(readings)
        if not self._believed.converged[0]:
            raise NoAnswerError("the attacker's AC estimate does not converge; use --model dc")
        signatures = LinearisedSignatures(
            self.estimator, [(self._stale.equations, experiment.alterable.astype(float))]
        )
        self.detector = alarm.detector_for(signatures)
        self._seen = self._stale.readings(self._believed.state)
        self.true = (self._believed.residual + self._seen)[0]

    def false_readings(self, bias: Floats) -> Floats:
        shifted = self._believed.state + np.hstack([bias, np.zeros(bias.shape)])
        return (self._stale.readings(shifted) - self._seen) * self.experiment.alterable

    def _trials(self, start: int, bias: Floats, rng: np.random.Generator) -> Tested:
        readings = self.true + self.false_readings(bias)
        readings += self._noise(rng, len(bias), readings.shape[1])
        return self.tested(readings, self.estimator.estimate(readings).residual)
