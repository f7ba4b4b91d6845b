"""The two tests of every line: from a snapshot's fit to evidence, and from its sums to scores."""

from dataclasses import dataclass, replace
from enum import IntEnum
from functools import cached_property, lru_cache

import numpy as np
from scipy import special

from gridmtd.arrays import Floats, Ints
from gridmtd.guarantee.draw_moments import DrawMoments
from gridmtd.guarantee.threshold import FALSE_EVENT_SHARE, branch_threshold, windows
from gridmtd.monitoring.branches import flow_sums as rows
from gridmtd.monitoring.branches.flow_estimators import (
    FlowEstimator,
    KnownMoveEstimator,
    SecretMoveEstimator,
)
from gridmtd.monitoring.branches.flow_model import FlowModel
from gridmtd.monitoring.branches.lock_in import LockIn
from gridmtd.monitoring.estimation.fitting import Fitter
from gridmtd.monitoring.estimation.linearisation import Fit, Linearisation
from gridmtd.monitoring.estimation.mean_move import at_mean_move
from gridmtd.monitoring.noise.measured_noise import NoiseAllowance
from gridmtd.monitoring.noise.serial_correlation import sum_factor
from gridmtd.monitoring.options import EstimatorOptions
from gridmtd.power.cache import Cache

# Draws of noise that measure the variance under the moves of the promised window. So many leave
# the threshold 2% higher than an exact variance would.
_NOISE_DRAWS, _FEWEST_DRAWS = 480, 4
# The draws are cut from one stock of normal numbers, which is far quicker than making new ones.
# Each snapshot starts at another place, by a stride that has no factor in common with their count.
_NOISE_STARTS, _NOISE_STRIDE = 2**18, 100_003
# The chance that the errors which a run really has are over the threshold on some line, because
# the samples of them happen to be small there.
_UNDERRATED = 1e-3
# In AC false reactive flows can cancel some of a device's evidence: on the worst line of case118,
# 14% of it. The bound counts that much less.
_AC_SHARE = 0.85
# An attacker who guesses the move, or adds noise, scatters a line's evidence and may so get a small
# sum by luck. The sum of its squares then shows the attack, and is tested over the promised window.
_ENERGY_SHARE = 1 / 24  # of the false events that the sums have: one test beside their 24
_LEAST_MEAN_SCORE = 2.0  # that the squares need beside them, since an event names a false flow
_LASTING_IN_SQUARES = 4  # times its variance, since the one error that a run has may be twice its σ


class Family(IntEnum):
    SECRET = 0  # devices and protected meters, on the first snapshot under each fresh move
    KNOWN = 1  # protected meters alone, on every snapshot


@dataclass(frozen=True, eq=False)
class BranchTests:
    """What stays the same for a whole run. Lines are those of the file's network."""

    options: EstimatorOptions
    within: int
    false_event_every: int

    @cached_property
    def threshold(self) -> float:
        return branch_threshold(self.options.grid.network.lines, self.false_event_every)

    @property
    def draws(self) -> DrawMoments:
        return self.options.draws

    @cached_property
    def share(self) -> Floats:
        """Of each moving device's evidence, what the bound counts."""
        if not self.draws.lines.size:
            return np.zeros(0)
        share = self.draws.reliable_share(self.options.grid.network.lines, self.within)
        return share * (_AC_SHARE if self.options.ac else 1)

    @cached_property
    def families(self) -> list[Family]:
        """The tests that have anything to go on."""
        trusts = bool(self.options.protection.columns) or self.options.zero_injection
        return [Family.SECRET] * bool(self.share.any()) + [Family.KNOWN] * trusts

    @property
    def false_event_share(self) -> float:
        return FALSE_EVENT_SHARE * (1 + _ENERGY_SHARE) if self.families else 0.0

    def evidence(
        self,
        family: Family,
        fitter: Fitter,
        fit: Fit,
        number: int,
        lock_in: LockIn,
        noise: NoiseAllowance,
    ) -> tuple[Floats, FlowEstimator, LockIn]:
        """Rows by lines, as `flow_sums` has them, for the snapshot with a `number`."""
        linear, reference = fit.linearisation, at_mean_move(fitter, fit)
        model = reference.derived(FlowModel)
        trusted = model.trusted[~fit.missing[model.trusted]]
        own = np.zeros((rows.LASTING + len(linear.lasting_errors), model.network.lines))
        apart = (
            number - lock_in.number if lock_in.number else 1
        )  # snapshots since the last evidence
        serial = float(sum_factor(windows(self.within)[-1], noise.correlation**apart))
        if family == Family.KNOWN:
            known = linear.derived(_kept).get(
                trusted.tobytes(), lambda: KnownMoveEstimator(linear, model, trusted)
            )
            estimator, own[rows.ESTIMATE] = known.lines, known.estimates(fit.projected[None])[0]
            own[rows.NOISE] = own[rows.PLANNED] = serial * known.variance
            own[rows.LASTING :] = known.lasting
        else:
            secret, ratios = (
                self._secret_move_estimator(reference, trusted, fit),
                linear.equations.ratios,
            )
            residuals = np.vstack(
                [fit.projected, self._noise(linear, number), linear.lasting_errors]
            )
            estimator, unexplained = secret.lines, secret.unexplained(residuals)
            innovations = unexplained - lock_in.mean
            last = innovations[0].copy()
            innovations[0] -= noise.device_correlation * lock_in.last
            estimates = secret.estimates(residuals, innovations, ratios)
            first, of_noise, own[rows.LASTING :] = np.split(estimates, [1, 1 + self._noise_draws])
            own[rows.ESTIMATE], own[rows.NOISE] = first[0], secret.realised(of_noise)
            own[rows.PLANNED], lock_in = secret.variance, replace(lock_in, last=last)
            of_meters = np.zeros(model.network.lines)
            if trusted.size and (serial > 1 or noise.lag_sigmas):
                draws = slice(1, 1 + self._noise_draws)
                alone = secret.estimates(residuals[draws], 0 * innovations[draws], ratios)
                of_meters = np.mean(alone**2, axis=0)
            own[rows.LAG] = noise.lag_sigmas * np.sqrt(np.maximum(own[rows.NOISE] - of_meters, 0))
            own[[rows.NOISE, rows.PLANNED]] += (
                serial - 1
            ) * of_meters  # the draws average no meter
        own[[rows.NOISE, rows.PLANNED]] *= noise.variance
        lock_in = replace(lock_in, number=number)
        own[rows.TESTED], own[rows.LIVE] = estimator.tested, 1
        own[rows.UNSEEN] = estimator.unseen_mw
        own[rows.SQUARED] = own[rows.ESTIMATE] ** 2
        own[rows.FLOW] = model.flows_mw(fit) * estimator.tested
        own[rows.LASTING :] *= self._lasting_factor(len(linear.lasting_errors))
        own = self._on_file(own, model.network.branch)
        if family == Family.SECRET:
            own[rows.ENERGY] = self._energy(own)
            if self.options.errors or self.options.assumed_errors:
                own, lock_in = self._locked_in(own, unexplained, lock_in)
        return own, estimator, lock_in

    def _locked_in(
        self, own: Floats, unexplained: Floats, lock_in: LockIn
    ) -> tuple[Floats, LockIn]:
        """Uncalibrated errors are worth taking off, and the bound counts on that."""
        after = lock_in.after(unexplained, own[rows.NOISE] / np.maximum(own[rows.PLANNED], 1e-300))
        if not lock_in.count:
            return own * (np.arange(len(own)) == rows.LIVE)[:, None], after
        if self.options.errors:
            counted = np.mean(self.share[self.share > 0])
            own[rows.PLANNED] *= np.minimum(after.noise_share / counted, 1)
        return own, after

    def _energy(self, evidence: Floats) -> Floats:
        """z² = (ν − ½)·ln(1 + t²/ν), which takes Student's t to just within a normal number."""
        variance = evidence[rows.NOISE] + _LASTING_IN_SQUARES * rows.lasting_variance(evidence)
        squares, degrees = evidence[rows.SQUARED] / np.maximum(variance, 1e-300), self._noise_draws
        return np.asarray((degrees - 0.5) * np.log1p(squares / degrees))

    def scores(self, family: Family, evidence: Floats) -> Floats:
        """For one sum, the larger of each line's `mean_scores` and that of its squares.

        Those are chi-square, and go to a normal number by their cube root (Wilson and Hilferty).
        """
        means = self.mean_scores(family, evidence)
        if family == Family.KNOWN:
            return means
        count = np.maximum(evidence[rows.TESTED], 1)
        spread = 2 / (9 * count)
        of_squares = (np.cbrt(evidence[rows.ENERGY] / count) - 1 + spread) / np.sqrt(spread)
        return np.where(means > _LEAST_MEAN_SCORE, np.maximum(means, of_squares), means)

    def mean_scores(self, family: Family, evidence: Floats) -> Floats:
        """The size of each line's false flow in standard errors, for one sum or for several."""
        variance = evidence[..., rows.NOISE, :]
        if family == Family.SECRET:
            tested = evidence[..., rows.TESTED, :].astype(np.int64)
            variance = variance * self._noise_factors[tested.clip(max=len(self._noise_factors) - 1)]
        variance = variance + rows.lasting_variance(evidence)
        sizes = abs(evidence[..., rows.ESTIMATE, :]) / np.sqrt(np.maximum(variance, 1e-300))
        return np.where(evidence[..., rows.TESTED, :] > 0, sizes, 0)

    def estimate_variance(self, fitter: Fitter, fit: Fit, branch: int) -> float:
        """What noise gives the state estimator's own flow on a branch, in one snapshot."""
        linear, model = fit.linearisation, at_mean_move(fitter, fit).derived(FlowModel)
        row = model.flow_rows(linear)[linear.network.branch == branch].toarray()[:, model.estimated]
        return float(np.sum(row * linear.estimator.solver.normal_solve(row))) if len(row) else 0.0

    def _secret_move_estimator(
        self, reference: Linearisation, trusted: Ints, fit: Fit
    ) -> SecretMoveEstimator:
        """A device that is stuck keeps no secret, and so counts for nothing."""
        model, network = reference.derived(FlowModel), self.options.grid.network
        stuck = frozenset(row + 1 for row, _ in fit.linearisation.configuration.stuck)

        def build() -> SecretMoveEstimator:
            share = self.share * ~np.isin(network.branch[self.draws.lines], list(stuck))
            return SecretMoveEstimator(reference, model, trusted, self.draws, network, share)

        return model.kept.get((SecretMoveEstimator, trusted.tobytes(), stuck), build)

    @cached_property
    def _noise_draws(self) -> int:
        return max(-(-_NOISE_DRAWS // self.within), _FEWEST_DRAWS)

    def _noise(self, linear: Linearisation, number: int) -> Floats:
        """Residuals of noise alone under the move that was made, other ones for each snapshot."""
        estimator, first = linear.estimator, number * _NOISE_STRIDE % _NOISE_STARTS
        noise = self._normals[first : first + len(estimator.meters) * self._noise_draws]
        noise = noise.reshape(-1, self._noise_draws).T
        return estimator.solver.rough_residual(estimator.weighted(noise))

    @cached_property
    def _normals(self) -> Floats:
        """Enough for every meter, with a zero injection or a pseudo-measurement of each kind."""
        meters = len(self.options.points) + 3 * len(self.options.grid.buses)
        return np.random.default_rng(0).standard_normal(meters * self._noise_draws + _NOISE_STARTS)

    @cached_property
    def _noise_factors(self) -> Floats:
        """By the snapshots in a sum: what makes up for a variance that is sampled (Student's t)."""
        degrees = self._noise_draws * np.arange(4 * _NOISE_DRAWS // self._noise_draws + 1).clip(1)
        student = special.stdtrit(degrees, special.ndtr(-self.threshold))
        return np.asarray((student / self.threshold) ** 2)

    def _lasting_factor(self, samples: int) -> float:
        """Likewise for the samples of lasting errors, which are one draw for the whole run."""
        return max(_student(samples, self.options.grid.network.lines) / self.threshold, 1)

    def _on_file(self, evidence: Floats, branches: Ints) -> Floats:
        """From the live `branches` to the lines of the file's network."""
        on_file = self.options.grid.network.branch
        if np.array_equal(branches, on_file):
            return evidence
        spread = np.zeros((len(evidence), len(on_file)))
        spread[:, np.isin(on_file, branches)] = evidence[:, np.isin(branches, on_file)]
        return spread


def _kept(_: Linearisation) -> Cache:
    """For the estimator with every protected meter, and one for a snapshot that lacks some."""
    return Cache(2)


@lru_cache(maxsize=4)
def _student(samples: int, lines: int) -> float:
    return -float(special.stdtrit(max(samples, 1), _UNDERRATED / (2 * max(lines, 1))))
