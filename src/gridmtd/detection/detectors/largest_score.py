"""The largest normalised projection of the residual on one bus's signature."""

from functools import cached_property

import numpy as np
from scipy import special

from gridmtd.arrays import Floats
from gridmtd.detection.detector import Detector
from gridmtd.detection.rates import DetectionCurve

_SAMPLED_CELLS = 2_000_000  # samples times meters, which is about 0.1 s
_FEWEST_SAMPLES, _MOST_SAMPLES = 64, 4000


class BusDetector(Detector):
    """Its curve is that of the attacked bus's own test, so other buses' scores can only add."""

    rate_is_exact = False

    def statistic(self, residual: Floats) -> Floats:
        scores = self.signatures.scores(self.signatures.estimator.projected(residual))
        return np.asarray((scores**2).max(axis=1))

    @cached_property
    def curve(self) -> DetectionCurve:
        thresholds_found = self.signatures.thresholds_found
        count = len(self.signatures.tested)
        alpha = self.alarm.alpha
        if count <= 1:
            return DetectionCurve.chi_square(count, alpha)
        if (alpha, count) not in thresholds_found:
            thresholds_found[alpha, count] = self._level()
        return DetectionCurve(1, thresholds_found[alpha, count] ** 2, alpha)

    def _level(self) -> float:
        """The level that the largest score exceeds with chance α.

        Scores are correlated, so Šidák's bound would waste part of α. The chance of the union is
        the sum of the single chances times the mean of 1/(events that occur), given that a random
        one does (Owen, Maximov and Chertkov, 2019). The sample is fixed, so the result is too.
        """
        signatures, alpha = self.signatures, self.alarm.alpha
        meters, count = signatures.rows.shape[1], len(signatures.tested)
        samples = int(np.clip(_SAMPLED_CELLS // meters, _FEWEST_SAMPLES, _MOST_SAMPLES))
        rng, solve = np.random.default_rng(0), signatures.estimator.solver.solve
        forced = np.resize(rng.permutation(count), samples)
        depth = (rng.permutation(samples) + 0.5) / samples
        noise = signatures.scores(solve(rng.standard_normal((samples, meters)))[1])
        correlation = signatures.scores(solve(signatures.unit_rows[forced].toarray())[1])
        correlation /= correlation[np.arange(samples), forced, None]  # less than 1 if calibrated
        noise -= noise[np.arange(samples), forced, None] * correlation
        level = -special.ndtri(alpha / (2 * count))
        for _ in range(6):  # the mean changes slowly with the level, so this settles at once
            scores = noise - special.ndtri(depth * special.ndtr(-level))[:, None] * correlation
            share = np.mean(1 / np.maximum((abs(scores) >= level).sum(axis=1), 1))
            level = -special.ndtri(alpha / (2 * count * share))
        return float(level)
