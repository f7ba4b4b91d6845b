"""Detectors of stale-model attacks, and what each catches."""

from dataclasses import dataclass
from functools import cached_property
from typing import Literal, get_args

import numpy as np
from scipy import sparse, special

from gridmtd.algebra.least_squares import LeastSquares
from gridmtd.arrays import Floats, Ints, Sparse
from gridmtd.detection.rates import BIAS_RAD, DetectionCurve
from gridmtd.errors import InputError
from gridmtd.model.meters import Meters
from gridmtd.power.dc_estimation import DcEstimator
from gridmtd.power.observability import Observability
from gridmtd.stealth.equations import StealthEquations

DetectorName = Literal["chi2", "subspace", "bus"]

_ROUNDING = 1e-9  # without noise, a residual above this share of the readings is an alarm
_CALIBRATION_CELLS = 2_000_000


@dataclass(frozen=True)
class AlarmRule:
    """How an alarm is decided. `noiseless` readings raise one on any residual at all."""

    detector: DetectorName = "chi2"
    alpha: float = 0.05
    noiseless: bool = False

    def __post_init__(self) -> None:
        if self.detector not in get_args(DetectorName):
            raise InputError(f"no detector {self.detector!r}; use chi2, subspace or bus")
        if not 1e-12 <= self.alpha < 1:
            raise InputError(f"alpha is {self.alpha}; give a false alarm rate between 0 and 1")

    @property
    def rate_is_exact(self) -> bool:
        """Otherwise the closed-form detection rate is a lower bound."""
        return self.noiseless or self.detector != "bus"


class Detector:
    """One move, one metering and one alarm rule, against an attacker who knows `known`."""

    def __init__(
        self,
        observability: Observability,
        ratios: Floats,
        alarm: AlarmRule,
        known: Floats | None = None,
        secured: Meters | None = None,
        estimator: DcEstimator | None = None,
    ) -> None:
        observability.require_observable(ratios)
        if known is not None:
            observability.require_observable(known)
        self.observability, self.alarm, self.network = observability, alarm, observability.network
        self.stealth = StealthEquations(observability, ratios, known, secured=secured)
        self.estimator = estimator or DcEstimator(observability.meters, ratios)

    @cached_property
    def attacks(self) -> Sparse:
        """Row i is the stale attack of 1 rad on node i, in units of σ."""
        return sparse.csr_array(self.estimator.readings_per_rad(self.stealth.known).T)

    @cached_property
    def signatures(self) -> Sparse:
        """Row i is that attack less the true reading of the same shift: sparse, same residual."""
        stealth = self.stealth
        difference = self.estimator.readings_per_rad(stealth.known - stealth.ratios).T
        if stealth.secured:  # the attacker cannot write to these
            held = np.isin(self.observability.meters.slot, stealth.secured.slot)
            difference = difference - self.attacks @ sparse.diags_array(held.astype(float))
        rows = sparse.csr_array(sparse.diags_array(stealth.protected.astype(float)) @ difference)
        rows.eliminate_zeros()
        return rows

    @cached_property
    def strength(self) -> Floats:
        """For each node, the residual that 1 rad of attack leaves, in units of σ."""
        return self.estimator.solver.residual_norms(self.signatures)

    @cached_property
    def curve(self) -> DetectionCurve:
        """For `bus` it is the attacked bus's own test, which bounds the detector from below."""
        alpha = self.alarm.alpha
        if self.alarm.detector == "chi2":
            return DetectionCurve.chi_square(self.estimator.degrees_of_freedom, alpha)
        visible = self.network.states - self.stealth.dimension
        if self.alarm.detector == "subspace" or visible <= 1:
            return DetectionCurve.chi_square(visible, alpha)
        return DetectionCurve(1, self._bus_threshold() ** 2, alpha)

    def rates(self, bias_rad: float = BIAS_RAD) -> Floats:
        """For each node, the chance of an alarm under a bias uniform in ± `bias_rad`."""
        if self.alarm.noiseless:
            return self.stealth.protected.astype(float)
        return self.curve.mean_power(self.strength * bias_rad)

    def smallest_caught_rad(self, power: float = 0.95) -> Floats:
        """For each node, the least bias that is caught that often; infinite where none is."""
        seen = self.stealth.protected
        if self.alarm.noiseless:
            return np.where(seen, 0.0, np.inf)
        needed = self.curve.strength_for(power)
        usable = seen & (self.strength > 0)
        return np.asarray(
            np.divide(needed, self.strength, out=np.full(len(seen), np.inf), where=usable)
        )

    def test(self, weighted: Floats, residual: Floats) -> tuple[Floats, Floats]:
        """The statistic and the threshold for each snapshot, from its readings and residual."""
        count = len(residual)
        if self.alarm.noiseless:
            size = np.einsum("ij,ij->i", weighted, weighted) + self.network.base_mva**2
            return np.einsum("ij,ij->i", residual, residual), _ROUNDING**2 * size
        if not self.curve.degrees_of_freedom:
            statistic = np.zeros(count)
        elif self.alarm.detector == "bus":
            statistic = (self.scores(residual) ** 2).max(axis=1)
        else:
            if self.alarm.detector == "subspace":
                residual = residual - self.joint.solve(residual)[1]
            statistic = np.einsum("ij,ij->i", residual, residual)
        return statistic, np.full(count, self.curve.threshold)

    @cached_property
    def visible_nodes(self) -> Ints:
        return self.stealth.visible_nodes()

    @cached_property
    def joint(self) -> LeastSquares:
        """The fit of the state and of an attack on `visible_nodes` together."""
        blocks = [self.estimator.solver.matrix, self.signatures[self.visible_nodes].T]
        return LeastSquares(sparse.csr_array(sparse.hstack(blocks)))

    @cached_property
    def distinct_nodes(self) -> Ints:
        """One protected node for each direction in which a one-bus attack shows."""
        nodes = np.flatnonzero(self.strength > 0)
        return np.sort(nodes[np.unique(self.stealth.look_alike[nodes], return_index=True)[1]])

    @cached_property
    def _unit_signatures(self) -> Sparse:
        nodes = self.distinct_nodes
        return sparse.csr_array(
            sparse.diags_array(1 / self.strength[nodes]) @ self.signatures[nodes]
        )

    def scores(self, residual: Floats) -> Floats:
        """Snapshots by `distinct_nodes`: each is standard normal when there is no attack."""
        return np.asarray(self._unit_signatures @ residual.T).T

    def _bus_threshold(self) -> float:
        """The level that the largest score exceeds with chance α.

        Scores are correlated, so Šidák's bound would waste part of α. The chance of the union is
        the sum of the single chances times the mean of 1/(events that occur), given that a random
        one does (Owen, Maximov and Chertkov, 2019). The sample is fixed, so the result is too.
        """
        meters, count, alpha = (
            len(self.observability.meters),
            len(self.distinct_nodes),
            self.alarm.alpha,
        )
        samples = int(np.clip(_CALIBRATION_CELLS // meters, 64, 4000))
        rng, solve = np.random.default_rng(0), self.estimator.solver.solve
        forced = np.resize(rng.permutation(count), samples)
        depth = (rng.permutation(samples) + 0.5) / samples
        noise = self.scores(solve(rng.standard_normal((samples, meters)))[1])
        correlation = self.scores(solve(self._unit_signatures[forced].toarray())[1])
        noise -= noise[np.arange(samples), forced, None] * correlation
        level = -special.ndtri(alpha / (2 * count))
        for _ in range(6):  # the mean changes slowly with the level, so this settles at once
            scores = noise - special.ndtri(depth * special.ndtr(-level))[:, None] * correlation
            share = np.mean(1 / np.maximum((abs(scores) >= level).sum(axis=1), 1))
            level = -special.ndtri(alpha / (2 * count * share))
        return float(level)
