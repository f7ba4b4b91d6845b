"""Each meter's spread and correlation in time, from the residuals of a history.

What is wrong with the data lasts, so it cancels from the difference between two snapshots that are
L scans apart. Half the variance of that difference is the variogram γ(L). For AR(1) noise it is
σ²(1 − ρᴸ), so two lags give σ and ρ. A third, of half the history, keeps ρ from being too high.

A residual mixes the noise of neighbouring meters. Förstner's iteration for variance components
unmixes it: weigh by the variances so far, and scale each by its meter's mean square over Ωᵢᵢ.
Each meter's figures are then shrunk to those of its kind by empirical Bayes, and those of the kind
stay as stated unless they differ significantly.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from gridmtd.arrays import Flags, Floats, Ints
from gridmtd.model.meter_noise import MeterNoise
from gridmtd.model.readings import MeterPoints
from gridmtd.monitoring.calibration.noise_tails import tail_of
from gridmtd.monitoring.calibration.residual_table import ResidualTable

# In scans. A deadband's errors fade more slowly than their first step suggests, and a long lag sees
# that. A longer one would begin to take in what drifts with the load.
_LONG_LAG = 8
_RESOLVED = 0.85  # a lesser correlation has all but faded at that lag
_FEWEST_PAIRS = 32  # with which a variance is known to a quarter
_BLOCKS = 8  # of the history; how far they differ gives each figure's standard error
_ITERATIONS, _DAMPING = 4, 4.0  # the damping counts as so many readings of the kind's variance
_CLIPPED_SIGMAS = 5.0  # a larger difference counts as this, so a gross error has little say
_LEAST_REDUNDANCY = 0.05  # a meter with less shows too little of its own noise
# In standard errors: for a figure of a whole kind, and for one meter among thousands.
_SIGNIFICANT, _STANDS_OUT = 4.0, 4.5
_NEGLIGIBLE = (
    0.06  # in the logarithm of a variance. One Jacobian for all snapshots costs about 0.02
)
_MOST_SHRUNK = 1.5  # standard errors, where a kind's meters differ (Efron and Morris, 1972)
_UNSTEADY = 3.0  # times its kind's variance between blocks, at which a meter is judged on its own
# Loud meters whose residuals are this closely correlated share a cause, which noise does not.
_LOUD, _SHARED_CAUSE, _MOST_COMPARED = 1.5, 0.5, 500
_PROTECTED_SPREADS = 2.5  # of its kind's, beyond which a protected meter's variance is not believed
_LEAST_SPREAD, _MOST_SPREAD = 0.3, 5.0  # times the stated σ. Beyond these, that is simply wrong
_CORRELATIONS = np.linspace(0, 0.98, 99)


def learnt_noise(
    table: ResidualTable, numbers: Ints, points: MeterPoints, protected: Flags
) -> MeterNoise:
    """Without offsets. `numbers` are the scans of the table's rows, and `points` are as stated."""
    stated = MeterNoise.stated(points.sigma)
    differences = [_differences(table.values, numbers, lag) for lag in (1, _LONG_LAG)]
    if min(map(len, differences)) < _FEWEST_PAIRS:
        return stated
    short, long = (_Variogram.of(table, each, points) for each in differences)
    half = len(numbers) // 2
    far = _Variogram.of(table, (table.values[-half:] - table.values[:half]) / np.sqrt(2), points)
    far_lag = max(float(np.median(numbers[-half:] - numbers[:half])), 2 * _LONG_LAG)
    sigma, correlation, tail = points.sigma.copy(), stated.correlation, stated.tail
    is_seen = short.is_seen & long.is_seen & ~_shares_a_cause(long, points)
    kinds = [points.quantity == kind for kind in np.unique(points.quantity[is_seen])]
    for kind in kinds:
        own = kind & is_seen
        size = _Shrunk.of(long.logarithm, long.blocks, long.redundancy, own)
        # A deadband hides the first steps, which would make the noise seem to grow without end.
        rho = np.minimum(
            _correlation(short, long, (1, _LONG_LAG), own),
            _correlation(long, far, (_LONG_LAG, far_lag), own, least=_RESOLVED),
        )
        most = np.where(protected, size.centre + _PROTECTED_SPREADS * size.spread, np.inf)
        variance = np.exp(np.minimum(size.value, most)) / (1 - rho**_LONG_LAG)
        sigma[kind] *= np.sqrt(variance[kind])
        correlation[kind] = rho[kind]
        doubt = np.where(size.value > most, 0, size.doubt)
        tail[kind] = doubt[kind] / 2  # a normal of uncertain variance is Student's t

    # AR(1) noise is a sum of many innovations, so it looks nearly normal however heavy they are.
    innovations = _differences(table.values, numbers, 1, correlation)
    series = [table.refitted(each, sigma) for each in (table.values, innovations)]
    for kind in kinds:
        own = kind & is_seen
        (found, seen_share), (innovating, _) = (tail_of(r[:, own], w[own]) for r, w in series)
        tail[kind] = np.maximum(tail[kind], max(found, innovating))
        sigma[kind] /= np.sqrt(seen_share)
    sigma = np.clip(sigma, _LEAST_SPREAD * points.sigma, _MOST_SPREAD * points.sigma)
    return MeterNoise(sigma, stated.offset, correlation, tail)


def _correlation(
    nearer: "_Variogram",
    further: "_Variogram",
    lags: tuple[float, float],
    own: Flags,
    least: float = 0.0,
) -> Floats:
    """From the ratio of γ at two lags. Too low a value raises false events, so it errs high."""
    rise, blocks = further.logarithm - nearer.logarithm, further.blocks - nearer.blocks
    shape = _Shrunk.of(rise, blocks, further.redundancy, own)
    candidates = _CORRELATIONS[least <= _CORRELATIONS]
    ratios = (1 - candidates ** lags[1]) / (1 - candidates ** lags[0])
    return np.interp(np.exp(shape.value + np.sqrt(shape.doubt)), ratios, candidates)


def variance_inflation(correlation: Floats, numbers: Ints) -> Floats:
    """How many snapshots with these scan numbers are worth one of independent noise, in a mean.

    That is Σₛ Σₜ ρ^|s − t| over their count.
    """
    earlier, total = np.zeros((2, len(correlation)))
    for gap in np.diff(numbers).tolist():
        earlier = correlation**gap * (1 + earlier)
        total += earlier
    return np.asarray(1 + 2 * total / max(len(numbers), 1))


def _differences(values: Floats, numbers: Ints, lag: int, rho: Floats | float = 1.0) -> Floats:
    """(rₜ − ρ·rₜ₋ₗ)/√2, for the rows that have one `lag` scans before them."""
    _, later, earlier = np.intersect1d(numbers, numbers + lag, return_indices=True)
    return np.asarray((values[later] - rho * values[earlier]) / np.sqrt(2))


@dataclass(frozen=True, eq=False)
class _Variogram:
    """At one lag. Rows of `residuals` are in units of the variances that were found."""

    logarithm: Floats  # of each meter's γ over its stated σ²
    blocks: Floats  # blocks by meters: the mean square in each, over that in all, less 1
    redundancy: Floats
    is_seen: Flags
    residuals: Floats

    @classmethod
    def of(cls, table: ResidualTable, differences: Floats, points: MeterPoints) -> Self:
        ratio = np.ones(len(points))
        for _ in range(_ITERATIONS):
            residuals, redundancy = table.refitted(differences, points.sigma * np.sqrt(ratio))
            squares = np.minimum(residuals**2, _CLIPPED_SIGMAS**2 * redundancy)
            count, total = np.sum(~np.isnan(squares), axis=0), np.nansum(squares, axis=0)
            is_seen = (redundancy > _LEAST_REDUNDANCY) & (count >= _FEWEST_PAIRS)
            degrees = count * redundancy
            usual = _kinds_medians(ratio * total / np.maximum(degrees, 1), is_seen, points)
            ratio = (ratio * total * is_seen + _DAMPING * usual) / (degrees * is_seen + _DAMPING)
            ratio = np.maximum(ratio, _LEAST_SPREAD**2 * (1 - _CORRELATIONS[-1]))
        excess = np.nan_to_num(squares / np.maximum(total / np.maximum(count, 1), 1e-300) - 1)
        blocks = np.array([each.mean(axis=0) for each in np.array_split(excess, _BLOCKS)])
        blocks *= len(squares) / np.maximum(count, 1)
        return cls(np.log(ratio), blocks, redundancy, is_seen, residuals)


def _kinds_medians(values: Floats, is_seen: Flags, points: MeterPoints) -> Floats:
    """For each meter, the median over those of its kind that are seen; or 1."""
    medians = np.ones(len(values))
    for kind in np.unique(points.quantity[is_seen]):
        medians[points.quantity == kind] = np.median(values[is_seen & (points.quantity == kind)])
    return medians


def _shares_a_cause(variogram: _Variogram, points: MeterPoints) -> Flags:
    """The meters that are loud together, as under an attack that changes with every move."""
    ratio = np.exp(variogram.logarithm)
    loudness = variogram.is_seen * ratio / _kinds_medians(ratio, variogram.is_seen, points)
    loud = np.argsort(-loudness)[: min(np.sum(loudness > _LOUD), _MOST_COMPARED)]
    series = np.nan_to_num(variogram.residuals[:, loud])
    series /= np.linalg.norm(series, axis=0) + 1e-300
    shares = np.zeros(len(points), dtype=bool)
    level = max(_SHARED_CAUSE, _STANDS_OUT / np.sqrt(len(series)))
    shares[loud] = np.sum(abs(series.T @ series) > level, axis=0) > 1
    return shares


@dataclass(frozen=True, eq=False)
class _Shrunk:
    """A figure that is stated to be 0, for the meters of one kind."""

    value: Floats
    doubt: Floats  # the variance of each value's error, where the meters are not all alike
    centre: float
    spread: float  # the standard deviation between the meters

    @classmethod
    def of(cls, found: Floats, blocks: Floats, redundancy: Floats, own: Flags) -> Self:
        """The `own` meters have a say, and all the others get the centre."""
        between_blocks = blocks[:, own].var(axis=0, ddof=1) / _BLOCKS + 1e-12
        usual = float(np.median(between_blocks)) / (1 - 2 / (9 * (_BLOCKS - 1))) ** 3  # as a mean
        is_unsteady = between_blocks > _UNSTEADY * usual
        error = np.sqrt(np.where(is_unsteady, between_blocks, usual)) / redundancy[own]
        median, weight = float(np.median(found[own])), error**-2
        scores = np.clip((found[own] - median) / error, -_SIGNIFICANT, _SIGNIFICANT)
        centre = median + float(np.sum(scores / error) / weight.sum())
        variance = 0.0
        if np.mean(scores**2) > 1 + _SIGNIFICANT * np.sqrt(2 / len(scores)):
            variance = float(np.sum(scores**2 - 1) / weight.sum())
        centre_error = np.sum(1 / (error**2 + variance)) ** -0.5
        if not variance and abs(centre) < max(_SIGNIFICANT * centre_error, _NEGLIGIBLE + usual / 2):
            centre = 0.0
        off, share = found[own] - centre, variance / (variance + error**2)
        stands_out = abs(off) > np.maximum(_STANDS_OUT * error, 2 * _NEGLIGIBLE)
        reach = np.where(stands_out, 0, _MOST_SHRUNK * error if variance else np.inf)
        value, doubt = np.full(len(found), centre), np.full(len(found), variance)
        value[own] = found[own] - np.clip((1 - share) * off, -reach, reach)
        doubt[own] = np.where(stands_out, 1, share) * error**2
        return cls(value, doubt, centre, float(np.sqrt(variance)))
