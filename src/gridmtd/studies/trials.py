"""Monte Carlo trials, in blocks that each have their own random stream.

A block's size depends on the grid alone, so a result does not depend on who runs which blocks.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from gridmtd.arrays import Flags, Floats, Ints
from gridmtd.detection.detector import AlarmRule
from gridmtd.detection.rates import DetectionCurve
from gridmtd.detection.signatures import Signatures
from gridmtd.errors import InputError, NoAnswerError
from gridmtd.model.meters import Meters
from gridmtd.power.ac import AcModel
from gridmtd.power.ac_estimation import AcEstimator
from gridmtd.power.dc import dc_flow
from gridmtd.power.observability import Observability

_BLOCK_CELLS = 2**17
_NOISELESS_AC = 1e-8  # a statistic above this is more than the solver's tolerance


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

    def __post_init__(self) -> None:
        if self.attacked > len(self.pool):
            raise InputError(f"cannot attack {self.attacked} buses out of {len(self.pool)}")
        if not abs(self.bias_rad) <= np.pi:
            raise InputError(f"the bias is {self.bias_rad}; give an angle in rad, up to π")
        if self.model == "ac" and (self.alarm.detector != "chi2" or self.keep_readings):
            raise InputError("--detector and --readings are for the DC model; use --model dc")

    @property
    def block(self) -> int:
        return int(np.clip(_BLOCK_CELLS // (len(self.meters) + 1), 8, 1024))

    def engine(self) -> "Trials":
        return AcTrials(self) if self.model == "ac" else DcTrials(self)


@dataclass(frozen=True, eq=False)
class TrialCounts:
    alarms: int
    failed: int
    kept: list[tuple[Floats, Floats]]  # each block's biases and readings in MW, if asked for


class Trials(ABC):
    """Called with a range of blocks, it runs their trials."""

    def __init__(self, experiment: Experiment) -> None:
        self.experiment = experiment

    def __call__(self, blocks: range) -> TrialCounts:
        setup, alarms, failed, kept = self.experiment, 0, 0, []
        for block in blocks:
            stream = np.random.SeedSequence(setup.seed, spawn_key=(block,))
            rng = np.random.Generator(np.random.SFC64(stream))
            bias = self._biases(rng, min(setup.block, setup.trials - block * setup.block))
            raised, unsolved, readings = self._trials(bias, rng)
            alarms, failed = alarms + int(raised.sum()), failed + unsolved
            if setup.keep_readings:
                kept.append((bias, readings * setup.meters.sigma_mw))
        return TrialCounts(alarms, failed, kept)

    def _biases(self, rng: np.random.Generator, count: int) -> Floats:
        """Trials by nodes. A whole block is drawn, so a longer run starts with a shorter one."""
        setup = self.experiment
        shape = (setup.block, setup.attacked)
        if setup.attacked <= 1:
            places = rng.integers(len(setup.pool), size=shape)
        else:
            order = rng.random((setup.block, len(setup.pool))).argpartition(setup.attacked - 1)
            places = order[:, : setup.attacked]
        sizes = setup.bias_rad * (np.ones(shape) if setup.fixed_bias else rng.uniform(-1, 1, shape))
        bias = np.zeros((count, setup.meters.grid.network.nodes))
        np.put_along_axis(bias, setup.pool[places[:count]], sizes[:count], axis=1)
        return bias

    def _noise(self, rng: np.random.Generator, trials: int, meters: int) -> Floats:
        """Trials by meters, laid out as the sparse products want it."""
        if self.experiment.alarm.noiseless:
            return np.zeros((trials, meters))
        return rng.standard_normal((meters, self.experiment.block))[:, :trials].T

    @abstractmethod
    def _trials(self, bias: Floats, rng: np.random.Generator) -> tuple[Flags, int, Floats]:
        """The alarms, the number of failed solves, and the readings in units of σ."""

    def expected_rate(self) -> float | None:
        """The alarm rate in closed form, where there is one."""
        return None


class DcTrials(Trials):
    def __init__(self, experiment: Experiment) -> None:
        super().__init__(experiment)
        meters, ratios = experiment.meters, experiment.ratios
        signatures = Signatures(Observability(meters), ratios, experiment.known)
        self._detector = experiment.alarm.detector_for(signatures)
        self._estimator = signatures.estimator
        flows = dc_flow(meters.grid.network, ratios).flow_mw
        self._true = np.asarray(self._estimator.flow_readings @ flows)

    def _trials(self, bias: Floats, rng: np.random.Generator) -> tuple[Flags, int, Floats]:
        detector, solver = self._detector, self._estimator.solver
        errors = self._noise(rng, len(bias), len(self._true))
        trials, nodes = np.divmod(np.flatnonzero(bias != 0), bias.shape[1])
        rows = detector.signatures.attacks[nodes]
        entry = np.repeat(np.arange(len(nodes)), np.diff(rows.indptr))
        np.add.at(errors, (trials[entry], rows.indices), rows.data * bias[trials, nodes][entry])
        # The true readings leave no residual, so the errors alone decide the alarm.
        if detector.alarm.detector == "chi2" and not detector.alarm.noiseless:
            raised = solver.residual_squares(errors) > detector.curve.threshold
        else:
            raised = np.greater(*detector.test(errors, solver.solve(errors)[1]))
        return raised, 0, errors + self._true if self.experiment.keep_readings else errors

    def expected_rate(self) -> float | None:
        setup, detector = self.experiment, self._detector
        if not (setup.attacked and setup.bias_rad):
            return 0.0 if setup.alarm.noiseless else detector.curve.alpha
        if setup.attacked > 1 or not detector.alarm.rate_is_exact:
            return None
        rates = detector.rates(abs(setup.bias_rad))
        if setup.fixed_bias and not setup.alarm.noiseless:
            rates = detector.curve.power(detector.signatures.strength * abs(setup.bias_rad))
        return float(rates[setup.pool].mean())


class AcTrials(Trials):
    """The attacker takes the state that the stale model estimates from the true readings."""

    def __init__(self, experiment: Experiment) -> None:
        super().__init__(experiment)
        meters, grid = experiment.meters, experiment.meters.grid
        Observability(meters).require_observable(experiment.ratios)
        model = AcModel(grid, experiment.ratios)
        voltage = model.flow()
        self._estimator = AcEstimator(meters, model, voltage)
        true = self._estimator.readings(np.angle(voltage)[None], np.abs(voltage)[None])
        self._stale = AcEstimator(meters, AcModel(grid, experiment.known), voltage)
        self._believed = self._stale.estimate(true)
        if not self._believed.converged[0]:
            raise NoAnswerError("the attacker's AC estimate does not converge; use --model dc")
        curve = DetectionCurve.chi_square(
            self._estimator.degrees_of_freedom, experiment.alarm.alpha
        )
        self._threshold = _NOISELESS_AC if experiment.alarm.noiseless else curve.threshold

    def _trials(self, bias: Floats, rng: np.random.Generator) -> tuple[Flags, int, Floats]:
        believed = self._believed
        shifted = self._stale.readings(believed.angle_rad + bias, believed.magnitude_pu)
        readings = believed.residual + shifted + self._noise(rng, len(bias), self._estimator.count)
        estimate = self._estimator.estimate(readings)
        statistic = np.vecdot(estimate.residual, estimate.residual)
        return statistic > self._threshold, int((~estimate.converged).sum()), readings
