"""The watched detection rate: what is caught once the attacker has read some snapshots.

Moves and snapshots are sampled with a fixed seed. Given those, the likelihood and the chance of an
alarm are in closed form, in matrices of the size of the number of devices.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from gridmtd.arrays import Floats, Ints
from gridmtd.defaults import BIAS_RAD
from gridmtd.detection.rates import DetectionCurve
from gridmtd.model.meters import Meters
from gridmtd.model.result import Record
from gridmtd.power.dc import flow_matrix, incidence, mw_per_rad
from gridmtd.power.linearised import Linearised
from gridmtd.power.measurement_model import MeasurementModel
from gridmtd.progress import track
from gridmtd.secrecy.estimators import ESTIMATORS, estimates
from gridmtd.secrecy.laws import MoveLaw, stretch_of
from gridmtd.secrecy.traffic import Traffic

MOST_DEVICES = 1500
_MOST_ENTRIES = 30_000_000  # devices times meters
_SAMPLED_DEVICES, _MOST_MOVES = 2000, 200  # over all moves, for a standard error under 0.01
_MOST_READ = 256  # snapshots that are drawn; more count as repeats of these
_BATCH = 64  # devices whose residuals are held at once


def is_quick(meters: Meters, devices: int) -> bool:
    return devices <= MOST_DEVICES and devices * len(meters) <= _MOST_ENTRIES


def moves_to_sample(devices: int) -> int:
    return int(np.clip(round(_SAMPLED_DEVICES / max(devices, 1)), 1, _MOST_MOVES))


@dataclass(frozen=True, eq=False)
class Sample:
    """Some moves, as devices by moves, that one law gave for one load."""

    law: MoveLaw
    load_mw: Floats
    ratios: Floats


def watched_rates(
    meters: Meters, alpha: float, samples: Sequence[Sample], watches: Sequence[int]
) -> list[Record]:
    """For each number of snapshots, the chi-square test's rate against the best estimator.

    An attacker can ignore what was read, so no rate is above that of a shorter watch.
    """
    means = np.full((len(watches), len(ESTIMATORS)), alpha)  # with no device
    if samples:
        model, rng = WatchedDevices(meters, samples[0].law.lines, alpha), np.random.default_rng(0)
        taken = track(samples, "Watching the moves", len(samples))
        means = np.dstack([model.rates(each, watches, rng) for each in taken]).mean(axis=2)
    least = np.minimum.accumulate(means.min(axis=1)).tolist()
    return [
        {
            "snapshots": watch,
            "detection_rate": rate,
            "by_estimator": dict(zip(ESTIMATORS, row, strict=True)),
        }
        for watch, rate, row in zip(watches, least, means.tolist(), strict=True)
    ]


def residual_gram(estimator: Linearised, lines: Ints) -> tuple[Floats, Floats]:
    """For 1 MW of false flow on each line: the products of the residuals, and the states."""
    errors = estimator.flow_errors[lines]
    gram, states = [], []
    for start in range(0, len(lines), _BATCH):
        state, residual = estimator.solver.solve(errors[start : start + _BATCH].toarray())
        gram.append(np.asarray(errors @ residual.T).T)
        states.append(state)
    whole = np.vstack(gram)
    return (whole + whole.T) / 2, np.vstack(states)


class WatchedDevices:
    """With S, R and C as in `principal_angles`, a move Δ turns S into Eᵀ(S⁻¹ + EΔRΔEᵀ)⁻¹E, where
    E = (I + ΔC)⁻¹. A snapshot with flows f gives the information S ∘ (λf)(λf)ᵀ on the stretches."""

    def __init__(self, meters: Meters, lines: Ints, alpha: float) -> None:
        self._lines, self._network = lines, meters.grid.network
        network, nominal = self._network, np.ones(self._network.lines)
        estimator = MeasurementModel.of(meters).under(nominal)
        self.curve = DetectionCurve.chi_square(len(meters) - network.states, alpha)
        self._gram, states = residual_gram(estimator, lines)
        flows = flow_matrix(network, nominal)[lines][:, network.state_nodes]
        self._coupling = np.asarray(flows @ states.T)
        self._spread = np.asarray(flows @ estimator.solver.normal_solve(flows.toarray()).T)
        self._traffic = Traffic(network, nominal)
        self._transfers = self._traffic.transfers(lines)

        # An attack on a bus meets the errors of the devices there, in pairs.
        scale = sparse.diags_array(BIAS_RAD * mw_per_rad(network, nominal)[lines])
        self._ends = ends = sparse.csr_array(scale @ incidence(network)[lines])
        pairs = sparse.coo_array(abs(ends) @ abs(ends).T)
        self._one, self._other = pairs.row, pairs.col
        self._at_nodes = sparse.csr_array(ends[self._one].multiply(ends[self._other]))

    def rates(self, sample: Sample, watches: Sequence[int], rng: np.random.Generator) -> Floats:
        """Watches by estimators by moves."""
        ratios, identity = sample.ratios.T, np.eye(len(self._lines))
        change, reach = ratios - 1, self.reach(sample.law)
        mend = np.linalg.inv(identity + change[:, :, None] * self._coupling)
        tilt = mend * change[:, None, :]
        gram = mend.mT @ (
            self._gram
            @ np.linalg.solve(identity + tilt @ self._spread @ tilt.mT @ self._gram, mend)
        )
        redirect = np.linalg.inv(identity + self._transfers * change[:, None, :])
        redirect *= ratios[:, :, None] ** 2
        pool = self._traffic.snapshots(sample.load_mw, _MOST_READ, rng)[:, self._lines]
        found = []
        for watch in watches:
            read = min(watch, _MOST_READ)
            picked = rng.random((len(ratios), _MOST_READ)).argsort(axis=1)[:, :read]
            slopes = pool[picked] @ redirect.mT
            information = gram * (slopes.mT @ slopes) * (watch / max(read, 1))
            evidence = np.matvec(information, stretch_of(ratios)) + _noise(information, rng)
            guesses = estimates(sample.law, information, evidence, reach, self.curve)
            found.append([self._rate(gram, each - ratios) for each in guesses.values()])
        return np.array(found)

    def reach(self, law: MoveLaw) -> Floats:
        """For an error of 1 in each secret, the typical strength of an attack beside it."""
        mixing = sparse.csr_array(law.mixing)
        paired = mixing[self._one].multiply(mixing[self._other]).T
        weights = sparse.diags_array(self._gram[self._one, self._other])
        squares = sparse.csr_array(paired @ weights @ self._at_nodes)
        roots: Floats = np.asarray(abs(squares).sqrt().sum(axis=1))
        return np.asarray(roots / np.maximum(np.diff(squares.indptr), 1))

    def _rate(self, gram: Floats, error: Floats) -> Floats:
        """For each move, the mean over all buses, given the attacker's errors in the ratios."""
        one, other = self._one, self._other
        squares = (gram[:, one, other] * error[:, one] * error[:, other]) @ self._at_nodes
        return np.asarray(
            self.curve.mean_power(np.sqrt(np.maximum(np.asarray(squares), 0))).mean(axis=1)
        )


def _noise(covariance: Floats, rng: np.random.Generator) -> Floats:
    """A draw for each of some covariances, which may be singular."""
    if not covariance.any():
        return np.zeros(covariance.shape[:2])
    floor = 1e-8 * abs(covariance).max(axis=(1, 2), keepdims=True)
    try:
        root = np.linalg.cholesky(covariance + floor * np.eye(covariance.shape[1]))
    except np.linalg.LinAlgError:  # where the meters see nothing, all that is left is rounding
        values, vectors = np.linalg.eigh(covariance)
        root = vectors * np.sqrt(np.maximum(values, 0))[:, None]
    return np.asarray(np.matvec(root, rng.standard_normal(covariance.shape[:2])))
