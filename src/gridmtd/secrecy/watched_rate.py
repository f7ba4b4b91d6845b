"""The watched detection rate: what is caught once the attacker has read some snapshots.

Moves and snapshots are sampled with a fixed seed. Given those, the likelihood and the chance of an
alarm are in closed form, in matrices of the size of the number of devices.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from gridmtd.arrays import Floats, Ints
from gridmtd.detection.device_space import DeviceSpace
from gridmtd.detection.rates import DetectionCurve
from gridmtd.model.result import Record
from gridmtd.power.measurement_model import MeasurementModel
from gridmtd.progress import track
from gridmtd.secrecy.distributions import MoveDistribution, x_change_of
from gridmtd.secrecy.estimators import ESTIMATORS, estimates
from gridmtd.secrecy.nominal_flows import flow_samples, transfer_factors

MOST_DEVICES = 1500
_MOST_ENTRIES = 30_000_000  # devices times meters
_SAMPLED_DEVICES, _MOST_MOVES = 2000, 200  # over all moves, for a standard error under 0.01
_MOST_READ = 256  # snapshots that are drawn; more count as repeats of these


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


def watched_rates(
    model: MeasurementModel, alpha: float, samples: Sequence[Sample], watches: Sequence[int]
) -> list[Record]:
    """For each number of snapshots, the chi-square test's rate against the best estimator.

    An attacker can ignore what was read, so no rate is above that of a shorter watch.
    """
    means = np.full((len(watches), len(ESTIMATORS)), alpha)  # with no device
    if samples:
        devices = WatchedDevices(model, samples[0].distribution.lines, alpha)
        rng = np.random.default_rng(0)
        taken = track(samples, "Watching the moves", len(samples))
        means = np.dstack([devices.rates(each, watches, rng) for each in taken]).mean(axis=2)
    least = np.minimum.accumulate(means.min(axis=1)).tolist()
    return [
        {
            "snapshots": watch,
            "detection_rate": rate,
            "by_estimator": dict(zip(ESTIMATORS, row, strict=True)),
        }
        for watch, rate, row in zip(watches, least, means.tolist(), strict=True)
    ]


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

    def rates(self, sample: Sample, watches: Sequence[int], rng: np.random.Generator) -> Floats:
        """Watches by estimators by moves."""
        ratios, identity = sample.ratios.T, np.eye(len(self._lines))
        sensitivity, gram = self.sensitivity(sample.distribution), self._space.grams(ratios)
        # From the nominal flows f to the move's, λ(I + TΔ)⁻¹f, and then times λ.
        to_slopes = np.linalg.inv(identity + self._transfers * (ratios - 1)[:, None, :])
        to_slopes *= ratios[:, :, None] ** 2
        pool = flow_samples(self._network, sample.load_mw, _MOST_READ, rng)[:, self._lines]
        found = []
        for watch in watches:
            read = min(watch, _MOST_READ)
            picked = rng.random((len(ratios), _MOST_READ)).argsort(axis=1)[:, :read]
            slopes = pool[picked] @ to_slopes.mT
            information = gram * (slopes.mT @ slopes) * (watch / max(read, 1))
            evidence = np.matvec(information, x_change_of(ratios)) + _noise(information, rng)
            guesses = estimates(sample.distribution, information, evidence, sensitivity, self.curve)
            strengths = [self._space.strengths(gram, each - ratios) for each in guesses.values()]
            found.append(self.curve.mean_power(np.array(strengths)).mean(axis=2))
        return np.array(found)

    def sensitivity(self, distribution: MoveDistribution) -> Floats:
        """For an error of 1 in each secret, the typical strength of an attack beside it."""
        return self._space.sensitivities(distribution.mixing)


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
