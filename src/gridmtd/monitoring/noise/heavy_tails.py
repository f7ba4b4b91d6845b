"""Taking the outliers of heavy-tailed noise down to the size that normal noise would give them.

A reading that is z σ off keeps g(z) = Φ⁻¹(F(z)), where F is Student's distribution, so every later
test may take the noise for normal. That is an M-estimate, found by iterative shrinkage. A faulty
meter still shows in a few snapshots. Outliers are lone, so an error that the meters of a line share
is left whole, for the diagnosis.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy import special

from gridmtd.arrays import Floats
from gridmtd.monitoring.estimation.linearisation import Fit

_KNEE = 3.0  # σ, below which no reading is altered. Sums of readings clipped so are near normal
_STEPS, _SETTLED = 20, 0.1  # of the shrinkage, and the change in σ that ends it
_SHARED_SIGMAS, _SHARED_BY = 4.5, 3  # so many of a line's meters, so far off, are no chance
_ROUNDS, _LINES_AT_ONCE = 4, 4  # beyond those, too much is wrong to tell outliers from the rest


def outlier_excess(fit: Fit, tails: Floats, wild_sigmas: float) -> Mapping[int, float]:
    """What to take off some readings, in their own units, by their index in the readings.

    `tails` are as in `MeterNoise`. One that is as rare as `wild_sigmas` is left for a wild meter.
    """
    linear = fit.linearisation
    columns, meters = linear.topology.columns, linear.identifier.meters
    tails = np.where(meters.strength > 0, tails[columns], 0)
    shared = np.zeros((0, len(fit.residual)))
    for _ in range(_ROUNDS):
        excess, sizes = _shrunk(fit, tails, shared)
        if not (patterns := _shared_errors(fit, sizes)).size:
            break
        residuals = linear.estimator.solver.solve(patterns)[1]
        _, lengths, basis = np.linalg.svd(np.vstack([shared, residuals]), full_matrices=False)
        shared = basis[lengths > 1e-3 * lengths[0]]
    else:
        return {}
    rows = np.flatnonzero(excess)
    rows = rows[_as_normal(abs(sizes[rows]), tails[rows]) < wild_sigmas]
    weights = linear.estimator.weighted(np.ones((1, len(fit.readings))))[0]
    own_units = excess[rows] / weights[rows] * linear.topology.meters.sigma_mw[rows]
    return dict(zip(columns[rows].tolist(), own_units.tolist(), strict=True))


def _shrunk(fit: Fit, tails: Floats, shared: Floats) -> tuple[Floats, Floats]:
    """Each meter's excess, and then its size in σ, beside the orthonormal `shared` errors."""
    linear, count = fit.linearisation, len(tails)
    meters, excess = linear.identifier.meters, np.zeros(len(fit.residual))
    spread = np.sqrt(np.where(tails > 0, meters.variance, np.inf))
    given = left = fit.projected - shared @ fit.projected @ shared
    for _ in range(_STEPS):
        sizes = (left[:count] + meters.strength**2 * excess[:count]) / spread * ~fit.missing[:count]
        rows, after = np.flatnonzero(abs(sizes) > _KNEE), np.zeros(len(excess))
        kept = np.clip(_as_normal(abs(sizes[rows]), tails[rows]), _KNEE, abs(sizes[rows]))
        signs = np.sign(sizes[rows])
        after[rows] = signs * np.maximum(signs * (excess + left)[rows] - kept * spread[rows], 0)
        change, excess = abs(after - excess).max(), after
        if change < _SETTLED:
            break
        taken = linear.estimator.solver.rough_residual(excess[None])[0]
        left = given - (taken - shared @ taken @ shared)
    return excess[:count], sizes * (excess[:count] != 0)


def _as_normal(sizes: Floats, tails: Floats) -> Floats:
    """For noise of variance 1."""
    degrees = 1 / tails
    return np.asarray(-special.ndtri(special.stdtr(degrees, -sizes / np.sqrt(1 - 2 * tails))))


def _shared_errors(fit: Fit, sizes: Floats) -> Floats:
    """The patterns of the lines' flows on which most meters are far off in the same way."""
    far = np.zeros(len(fit.residual))
    far[: len(sizes)] = np.sign(sizes) * (abs(sizes) > _SHARED_SIGMAS)
    if np.count_nonzero(far) < 2:
        return np.zeros((0, len(far)))
    errors, scores = fit.linearisation.flow_errors, []
    for rows in errors:
        signs: Any = rows.sign()
        needed = np.clip(abs(signs) @ (1.0 - fit.missing), 2, _SHARED_BY)
        scores.append((abs(signs @ far) >= needed) * abs(signs[:, : len(sizes)] @ sizes))
    best = np.max(scores, axis=0)
    lines = np.argsort(-best, kind="stable")[: min(np.count_nonzero(best), _LINES_AT_ONCE)]
    return np.vstack([rows[lines].toarray() for rows in errors])
