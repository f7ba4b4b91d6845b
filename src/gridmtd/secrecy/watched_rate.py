"""The watched detection rate: what is caught once the attacker has read some snapshots.

Moves and snapshots are sampled with a fixed seed. Given those, the likelihood and the chance of an
alarm are in closed form, in matrices of the size of the number of devices.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gridmtd.arrays import Floats, Ints
from gridmtd.detection.device_space import DeviceSpace
from gridmtd.detection.rates import DetectionCurve
from gridmtd.errors import NoAnswerError
from gridmtd.model.meters import Meters
from gridmtd.power.configuration import Configuration
from gridmtd.power.linearised import Linearised
from gridmtd.power.measurement_model import MeasurementModel
from gridmtd.progress import track
from gridmtd.secrecy.ac_watch import AcWatch
from gridmtd.secrecy.distributions import MoveDistribution, x_change_of
from gridmtd.secrecy.estimators import ESTIMATORS, estimates
from gridmtd.secrecy.guessed_attacks import guessed_rates, with_nominal
from gridmtd.secrecy.nominal_flows import flow_samples, transfer_factors

MOST_DEVICES = 1500
_MOST_ENTRIES = 30_000_000  # devices times meters
_SAMPLED_DEVICES, _MOST_MOVES = 2000, 200  # over all moves, for a standard error under 0.01
_MOST_READ = 256  # snapshots that are drawn; more count as repeats of these
# The moves that are factored one by one, and their nodes in all. A rate is a mean over the nodes,
# so a larger grid needs fewer moves for the same standard error.
_MOST_FACTORED, _FACTORED_NODES = 24, 3000


def is_quick(model: MeasurementModel, devices: int) -> bool:
    return devices <= MOST_DEVICES and devices * len(model.points) <= _MOST_ENTRIES


def moves_to_sample(devices: int) -> int:
    return int(np.clip(round(_SAMPLED_DEVICES / max(devices, 1)), 1, _MOST_MOVES))


@dataclass(frozen=True, eq=False)
class Sample:
    """Some draws from one distribution at one load. `ratios` is devices by draws."""

    distribution: MoveDistribution
    load_mw: Floats
    ratios: Floats


@dataclass(frozen=True, eq=False)
class RatesByWatch:
    """The chi-square test's rates on one model, DC or AC."""

    by_estimator: Floats  # watches by estimators
    if_known: float  # against one who knows the move, whom only protected meters can catch

    @property
    def least(self) -> Floats:
        """By watch. An attacker can ignore what was read, so none is above a shorter watch's."""
        return np.minimum.accumulate(self.by_estimator.min(axis=1))

    def named(self) -> list[dict[str, float]]:
        return [dict(zip(ESTIMATORS, row, strict=True)) for row in self.by_estimator.tolist()]


class WatchedSamples:
    """Sampled moves, each watched for each number of snapshots. With no device there are none.

    The DC rate with no protected meter is a low-rank update, and takes in every move. Protected
    meters and AC each need a factorisation for each move, and so take a stratified sample of them.
    """

    def __init__(
        self,
        model: MeasurementModel,
        alpha: float,
        samples: Sequence[Sample],
        watches: Sequence[int],
        secured: Meters | None = None,
    ) -> None:
        self._model, self._alpha, self._watches, self._secured = model, alpha, watches, secured
        self._samples, self._network = samples, model.grid.network
        self._lines = samples[0].distribution.lines if samples else np.zeros(0, dtype=np.int64)

    def dc(self) -> RatesByWatch:
        if not self._samples:
            return self._without_devices(lambda: self._model.under(np.ones(self._network.lines)))
        guesses, rates = self._unprotected
        if not self._secured:
            return RatesByWatch(rates.mean(axis=2), self._alpha)
        ratios = with_nominal(self._ratios, self._lines, self._network.lines)
        return self._mean([(self._model.under(ratios[k]), guesses[:, :, k]) for k in self._few])

    def ac(self, watcher: AcWatch) -> RatesByWatch:
        if not self._samples:
            return self._without_devices(lambda: watcher.model.at(Configuration()))
        rng, curve = np.random.default_rng(0), watcher.curve(self._alpha)
        attacks: list[tuple[Linearised, Floats]] = []
        owner = np.repeat(range(len(self._samples)), [len(s.ratios.T) for s in self._samples])
        for number in np.unique(owner[self._few]).tolist():
            sample = self._samples[number]
            ratios = self._ratios[self._few[owner[self._few] == number]]
            seen = [watcher.watch(each, sample.load_mw, self._watches, rng) for each in ratios]
            estimators, information = zip(*seen, strict=True)
            sensitivity = self._devices.sensitivity(sample.distribution)
            guesses = [
                _guesses(sample.distribution, ratios, each, sensitivity, curve, rng)
                for each in np.stack(information, axis=1)
            ]
            attacks += zip(estimators, np.moveaxis(np.array(guesses), 2, 0), strict=True)
        return self._mean(attacks)

    @cached_property
    def _devices(self) -> "WatchedDevices":
        return WatchedDevices(self._model, self._lines, self._alpha)

    @cached_property
    def _ratios(self) -> Floats:
        """Moves by devices."""
        return np.vstack([each.ratios.T for each in self._samples])

    @cached_property
    def _unprotected(self) -> tuple[Floats, Floats]:
        """As `WatchedDevices.watch` gives them, for all the moves."""
        rng, samples = np.random.default_rng(0), self._samples
        taken = track(samples, "Watching the moves", len(samples))
        found = [self._devices.watch(each, self._watches, rng) for each in taken]
        guesses, rates = (np.concatenate(each, axis=2) for each in zip(*found, strict=True))
        return guesses, rates

    @cached_property
    def _few(self) -> Ints:
        """The moves at evenly spaced quantiles of the DC rate after the shortest watch."""
        rates = self._unprotected[1][0]
        order = np.argsort(rates[rates.mean(axis=1).argmin()], kind="stable")
        affordable = max(_FACTORED_NODES // self._network.nodes, 1)
        count = min(len(order), _MOST_FACTORED, affordable)
        return np.sort(order[((np.arange(count) + 0.5) * len(order) / count).astype(int)])

    def _mean(self, attacks: Sequence[tuple[Linearised, Floats]]) -> RatesByWatch:
        """Over some moves. Each has its model, and guesses as watches by estimators by devices."""
        each_move = [
            guessed_rates(model, self._lines, np.vstack([*guesses]), self._secured, self._alpha)
            for model, guesses in attacks
        ]
        rates = np.mean(each_move, axis=0)
        return RatesByWatch(rates[:-1].reshape(len(self._watches), -1), float(rates[-1]))

    def _without_devices(self, model: Callable[[], Linearised]) -> RatesByWatch:
        rate, no_guess = self._alpha, np.zeros((0, 0))
        if self._secured:
            rate = guessed_rates(model(), self._lines, no_guess, self._secured, rate)[0].item()
        return RatesByWatch(np.full((len(self._watches), len(ESTIMATORS)), rate), rate)


class WatchedDevices:
    """What snapshots tell an attacker of the devices on `lines`, and what is still caught.

    With S as in `device_space`, a snapshot whose flows on the devices are f gives the Fisher
    information F = S ∘ (λf)(λf)ᵀ on their u = Δx/x. The evidence is then h ~ N(Fu, F).
    """

    def __init__(self, model: MeasurementModel, lines: Ints, alpha: float) -> None:
        self._lines, self._network = lines, model.grid.network
        self.curve = DetectionCurve.chi_square(len(model.points) - self._network.states, alpha)
        self._space = DeviceSpace(model, lines)
        self._transfers = transfer_factors(self._network, lines)[lines]

    def watch(
        self, sample: Sample, watches: Sequence[int], rng: np.random.Generator
    ) -> tuple[Floats, Floats]:
        """The attacker's guesses, and the rates against them if every meter can be altered.

        The rates are watches by estimators by moves, and the guesses are that by devices.
        """
        ratios, identity = sample.ratios.T, np.eye(len(self._lines))
        sensitivity, gram = self.sensitivity(sample.distribution), self._space.grams(ratios)
        # From the nominal flows f to the move's, λ(I + TΔ)⁻¹f, and then times λ.
        try:
            to_slopes = np.linalg.inv(identity + self._transfers * (ratios - 1)[:, None, :])
        except np.linalg.LinAlgError:
            raise NoAnswerError(
                "at some settings of the devices, a negative reactance cancels the rest of its "
                "loop, and the power flow has no solution; narrow --range, or the devices' limits"
            ) from None
        to_slopes *= ratios[:, :, None] ** 2
        pool = flow_samples(self._network, sample.load_mw, _MOST_READ, rng)[:, self._lines]
        guesses, rates = [], []
        for watch in watches:
            read = min(watch, _MOST_READ)
            picked = rng.random((len(ratios), _MOST_READ)).argsort(axis=1)[:, :read]
            slopes = pool[picked] @ to_slopes.mT
            information = gram * (slopes.mT @ slopes) * (watch / max(read, 1))
            guesses.append(
                _guesses(sample.distribution, ratios, information, sensitivity, self.curve, rng)
            )
            strengths = [self._space.strengths(gram, each - ratios) for each in guesses[-1]]
            rates.append(self.curve.mean_power(np.array(strengths)).mean(axis=2))
        return np.array(guesses), np.array(rates)

    def sensitivity(self, distribution: MoveDistribution) -> Floats:
        """For an error of 1 in each secret, the typical strength of an attack beside it."""
        return self._space.sensitivities(distribution.mixing)


def _guesses(
    distribution: MoveDistribution,
    ratios: Floats,
    information: Floats,
    sensitivity: Floats,
    curve: DetectionCurve,
    rng: np.random.Generator,
) -> Floats:
    """Estimators by moves by devices, from a draw of the evidence h ~ N(Fu, F) on each move."""
    evidence = np.matvec(information, x_change_of(ratios)) + _noise(information, rng)
    return np.array([*estimates(distribution, information, evidence, sensitivity, curve).values()])


def _noise(covariance: Floats, rng: np.random.Generator) -> Floats:
    """A draw from N(0, Σ) for each of a stack of covariances Σ, which may be singular."""
    if not covariance.any():
        return np.zeros(covariance.shape[:2])
    floor = 1e-8 * abs(covariance).max(axis=(1, 2), keepdims=True)
    try:
        root = np.linalg.cholesky(covariance + floor * np.eye(covariance.shape[1]))
    except np.linalg.LinAlgError:  # where the meters see nothing, all that is left is rounding
        values, vectors = np.linalg.eigh(covariance)
        root = vectors * np.sqrt(np.maximum(values, 0))[:, None]
    return np.asarray(np.matvec(root, rng.standard_normal(covariance.shape[:2])))
