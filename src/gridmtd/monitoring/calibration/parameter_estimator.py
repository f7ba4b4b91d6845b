"""The errors in branch data and in meters that best explain a history, and the meters' noise.

Branch data and the gains of power meters always have their stated priors. Other errors of meters
are unknowns only where the history shows that their kind has them, and their prior σ is then learnt
too (empirical Bayes). So a grid without them loses no sharpness.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from gridmtd.arrays import Flags, Floats, Ints
from gridmtd.model.corrections import Corrections
from gridmtd.model.data_errors import DataErrors
from gridmtd.model.meter_names import Quantity
from gridmtd.model.meter_noise import MeterNoise
from gridmtd.monitoring.calibration.error_fit import ErrorFit
from gridmtd.monitoring.calibration.history_fits import Snapshots, fitted
from gridmtd.monitoring.calibration.moving_settings import MovingSettings
from gridmtd.monitoring.calibration.noise_fit import learnt_noise, variance_inflation
from gridmtd.monitoring.calibration.residual_table import ResidualTable
from gridmtd.monitoring.options import EstimatorOptions
from gridmtd.progress import announce

FAR_SIGMAS = 4.5  # of the prior
_MOST_STEPS, _SETTLED = 6, 10.0  # a step that predicts less than this leaves the next nothing
_LARGEST_STEP = 0.5  # in a logarithm
# 16 draws give the variance of what is left to within a third. A bus whose variance comes out too
# high hides a small attack, so a grid that is small enough to afford them gets 64.
_LEAST_DRAWS, _MOST_DRAWS, _BRANCH_DRAWS = 16, 64, 32_000
_RELEARNT = 0.1  # the share of the snapshots that must change for the noise to be learnt again
# The usual errors: a power meter's offset in its σ, the gains of voltage and current transformers
# of class 0.3 and 0.5, and in degrees the phase error that these give a PMU.
_OFFSET_SIGMAS, _VOLTAGE_GAIN, _CURRENT_GAIN, _ANGLE_OFFSET_DEG = 0.5, 0.003, 0.005, 0.1
_LEAST_PRIOR, _MOST_PRIOR = 0.1, 2.0  # times the usual error
# A kind has errors if this share of its meters have mean residuals beyond so many standard errors.
# Noise alone gives 5% at most, and a fault or an attack reaches only a few meters.
_WIDESPREAD, _MEAN_SIGMAS, _FEWEST_OFF = 0.12, 2.0, 3
_HIDING_INFLATION = 4.0  # noise this correlated could hide such errors, so they are allowed for
_PRIOR_DRAWS = 4  # enough for a sum over a whole kind


@dataclass(frozen=True)
class FitSummary:
    """How many snapshots were fitted, under how many moves, and their median misfit."""

    snapshots: int = 0
    moves: int = 0
    misfit: float = 0.0


@dataclass(frozen=True, eq=False)
class _ErrorKind:
    """One error of some `meters`, with its `places` among the unknowns and their `usual` σ."""

    meters: Ints
    places: Ints
    usual: Floats


class ParameterEstimator:
    """The maximum a posteriori errors, by Gauss-Newton. `options` has the corrections so far.

    The unknowns are as `ErrorFit` has them. `numbers` count the scans of the history's places.
    """

    def __init__(self, stated: EstimatorOptions, numbers: Ints, settings: MovingSettings) -> None:
        errors, points, branches = stated.errors, stated.points, len(stated.grid.branches)
        by_branch = np.repeat(errors.model * np.array([1, stated.ac, stated.ac]), branches)
        is_power = points.quantity <= Quantity.MVAR
        self._stated_prior = np.r_[by_branch, errors.meter * is_power, np.zeros(len(points))]
        self._gains = slice(3 * branches, 3 * branches + len(points))
        self._offsets = slice(self._gains.stop, None)
        self._stated, self._numbers = replace(stated, errors=DataErrors()), numbers
        self._settings = settings
        self._kinds = list(self._error_kinds()) if errors.meter else []
        self._start_afresh()
        self.options = self._stated

    def _start_afresh(self) -> None:
        self._prior, self._errors = self._stated_prior.copy(), np.zeros(len(self._stated_prior))
        self._noise = MeterNoise.stated(self._stated.points.sigma)
        self._learnt_on: set[int] = set()

    def _error_kinds(self) -> Iterator[_ErrorKind]:
        """A voltage is near 1 pu, so its gain stands for its offset too."""
        points = self._stated.points
        for quantity, start, usual in (
            (Quantity.MW, self._offsets.start, _OFFSET_SIGMAS * points.sigma),
            (Quantity.MVAR, self._offsets.start, _OFFSET_SIGMAS * points.sigma),
            (Quantity.ANGLE, self._offsets.start, np.full(len(points), _ANGLE_OFFSET_DEG)),
            (Quantity.VOLTAGE, self._gains.start, np.full(len(points), _VOLTAGE_GAIN)),
            (Quantity.CURRENT, self._gains.start, np.full(len(points), _CURRENT_GAIN)),
        ):
            if (meters := np.flatnonzero(points.quantity == quantity)).size:
                yield _ErrorKind(meters, start + meters, usual[meters])

    def fit(self, snapshots: Snapshots, finish: bool = False) -> FitSummary:
        """What was fitted, before the last step. To `finish` is to draw what is left too."""
        if len(self._learnt_on ^ snapshots.keys()) > _RELEARNT * len(snapshots):
            summary = self._fit_afresh(snapshots, finish)
            self._settings.place(self.options)
            return summary
        return self._descend(snapshots, finish)

    def _fit_afresh(self, snapshots: Snapshots, finish: bool) -> FitSummary:
        """With the noise, the settings that move and the meters' kinds of error learnt anew."""
        summary = self._descend(snapshots, finish=False)
        self._learnt_on, before = set(snapshots), self._noise
        table = self._learn_noise(snapshots)
        if self._settings.search(self.options):
            summary = self._descend(snapshots, finish=False)
            table = self._learn_noise(snapshots)
        if table:
            self._admit_error_kinds(table)
        sigma = self._stated.points.sigma
        is_as_stated = before.is_stated(sigma) and self._noise.is_stated(sigma)
        if finish or self._has_error_kinds or not is_as_stated:
            summary = self._descend(snapshots, finish, learns_priors=self._has_error_kinds)
        return summary

    def forget(self) -> FitSummary:
        """Go back to the priors, which is all that a history with no clean snapshot allows."""
        self._start_afresh()
        self._adopt(np.random.default_rng(0).standard_normal((len(self._prior), self._draws)))
        return FitSummary()

    @property
    def is_finished(self) -> bool:
        """Whether the corrections allow for what is left unknown."""
        return bool(self.options.corrections and self.options.corrections.gain_draws.size)

    @property
    def far_offsets(self) -> Flags:
        """The meters whose offsets are faults. The fit allows for them, but `options` does not."""
        return self._far[self._offsets]

    @property
    def disputed(self) -> Flags:
        """The protected meters that only an unlikely error makes agree with the rest."""
        return (self._far[self._gains] | self.far_offsets) & self._stated.protected

    @property
    def _far(self) -> Flags:
        """A protected meter is held to the usual error, however poor the others are."""
        prior = self._prior.copy()
        for kind in self._kinds:
            most = np.where(self._stated.protected[kind.meters], kind.usual, np.inf)
            prior[kind.places] = np.minimum(prior[kind.places], most)
        return np.asarray(abs(self._errors) > FAR_SIGMAS * prior)

    @property
    def _has_error_kinds(self) -> bool:
        return any(self._prior[kind.places].any() for kind in self._kinds)

    @property
    def _draws(self) -> int:
        afforded = _BRANCH_DRAWS // len(self.options.grid.branches)
        return min(max(afforded, _LEAST_DRAWS), _MOST_DRAWS)

    def _descend(
        self, snapshots: Snapshots, finish: bool, learns_priors: bool = False
    ) -> FitSummary:
        """Correlated noise says less in a mean, so the fit takes its σ to be larger by as much."""
        inflation = variance_inflation(self._noise.correlation, self._numbers[sorted(snapshots)])
        for step in range(1, _MOST_STEPS + 1):
            announce(f"Fitting the errors (step {step})")
            fits = fitted(self._for_fitting(inflation), snapshots)
            linear = ErrorFit((fit for _, fit in fits), self._prior, self._settings.free)
            summary = FitSummary(
                len(linear.misfits), len(linear.moves), float(np.median(linear.misfits))
            )
            unknowns = self._errors / np.where(self._prior > 0, self._prior, 1)
            change, predicted_fall = linear.step(unknowns)
            change *= self._prior
            self._errors += change / max(1, abs(change[: self._gains.stop]).max() / _LARGEST_STEP)
            settled = predicted_fall < _SETTLED or step == _MOST_STEPS
            if learns_priors and step == 1:
                self._learn_priors(linear.draws(_PRIOR_DRAWS))
                settled = False
            if settled and finish:
                announce("Finding what is left unknown")
            self._adopt(linear.draws(self._draws) if settled and finish else None)
            del linear  # before the next is built
            if settled:
                break
        if finish and (inflation > 1).any() and (table := self._residuals(snapshots)):
            return replace(summary, misfit=table.misfit(self._noise.sigma))
        return summary

    def _residuals(self, snapshots: Snapshots) -> ResidualTable | None:
        return ResidualTable.of(self._for_fitting(), snapshots, self._settings.free)

    def _for_fitting(self, inflation: Floats | float = 1.0) -> EstimatorOptions:
        return replace(
            self.options,
            points=replace(self._stated.points, sigma=self._noise.sigma * np.sqrt(inflation)),
            noise=replace(self._noise, offset=self._errors[self._offsets].copy()),
        )

    def _learn_noise(self, snapshots: Snapshots) -> ResidualTable | None:
        announce("Learning the meters' noise")
        if table := self._residuals(snapshots):
            numbers, stated = self._numbers[table.places], self._stated
            self._noise = learnt_noise(table, numbers, stated.points, stated.protected)
            self._adopt(None)
        return table

    def _admit_error_kinds(self, table: ResidualTable) -> None:
        """Give a prior to each kind of error that the mean residuals show."""
        inflation = variance_inflation(self._noise.correlation, self._numbers[table.places])
        scores = table.mean_scores(self._noise.sigma, inflation)
        is_off = scores > _MEAN_SIGMAS
        for kind in self._kinds:
            least = max(_WIDESPREAD * np.count_nonzero(scores[kind.meters]), _FEWEST_OFF)
            is_hidden = np.median(inflation[kind.meters]) > _HIDING_INFLATION
            if is_hidden or is_off[kind.meters].sum() >= least:
                self._prior[kind.places] = np.maximum(self._prior[kind.places], kind.usual)

    def _learn_priors(self, draws: Floats) -> None:
        """MacKay's update: τ² = Σ error² / Σ (1 − the share of the prior's variance that is left).

        A few faulty meters must not widen the prior, so each error counts for 3τ at most.
        """
        for kind in self._kinds:
            if not (prior := self._prior[kind.places]).any():
                continue
            fixed = max(np.sum(1 - np.mean(draws[kind.places] ** 2, axis=1)), 1)
            squares = np.minimum((self._errors[kind.places] / prior) ** 2, 3.0**2)
            factor = np.sqrt(squares.sum() / fixed) * prior[0] / kind.usual[0]
            factor = min(factor, _MOST_PRIOR) * (factor > _LEAST_PRIOR)
            self._prior[kind.places] = factor * kind.usual
            self._errors[kind.places] *= factor > 0

    def _adopt(self, draws: Floats | None) -> None:
        """`draws` are in units of the prior, and in columns."""
        errors, shape = self._errors.copy(), (3, len(self._stated.grid.branches))
        draws = np.zeros((len(errors), 0)) if draws is None else draws * self._prior[:, None]
        has_offsets = self._prior[self._offsets].any()
        corrections = Corrections(
            errors[: self._gains.start].reshape(shape),
            errors[self._gains],
            draws[: self._gains.start].reshape(*shape, draws.shape[1]),
            draws[self._gains],
            draws[self._offsets] if has_offsets else None,
        )
        noise = replace(self._noise, offset=np.where(self.far_offsets, 0, errors[self._offsets]))
        is_learnt = has_offsets or not noise.is_stated(self._stated.points.sigma)
        self.options = replace(
            self._stated,
            corrections=corrections,
            points=replace(self._stated.points, sigma=noise.sigma),
            noise=noise if is_learnt else None,
        )
