"""How heavy the tails of some meters' noise are, from how often their residuals are large.

Kurtosis would not do, since Student's t with 4 degrees of freedom has none, and one gross error
would decide it. So the share of the residuals between two levels is matched to that of the model
z = √Ω·t + √(1 − Ω)·n. There t is the meter's own noise, and n is what its neighbours add.
"""

from functools import cache

import numpy as np
from scipy import special

from gridmtd.arrays import Floats
from gridmtd.monitoring.faults.bad_data import WILD_SIGMAS

_LARGE_SIGMAS = 3.3  # which normal noise passes once in a thousand readings
_TAILS = np.linspace(0, 1 / 3, 21)  # with under 3 degrees of freedom a variance means little
_SIGNIFICANT = 5.0  # standard errors of the count of large residuals
_LEAST_TAIL = 0.03  # unequal variances and lasting errors alone can give about so much
_LEAST_SHARE, _MOST_SHARE = 0.3, 0.98  # of a residual that is the meter's own, for the model
_GRID = np.linspace(-WILD_SIGMAS, WILD_SIGMAS, 241)


def tail_of(residuals: Floats, redundancy: Floats) -> tuple[float, float]:
    """1 over Student's degrees of freedom, and the share of the variance in readings that are not
    wild, which is all that a fit sees. `residuals` is snapshots by meters."""
    is_read = ~np.isnan(residuals)
    sizes = abs(np.nan_to_num(residuals))
    for _ in range(2):  # the second time without the wild ones in the scale
        tame = np.where(is_read, sizes, 0)
        scale = np.sqrt(np.sum(tame**2, axis=0) / np.maximum(is_read.sum(axis=0), 1))
        is_read &= sizes < WILD_SIGMAS * scale
    large, count = np.sum(is_read & (sizes > _LARGE_SIGMAS * scale)), is_read.sum()
    expected = 2 * special.ndtr(-_LARGE_SIGMAS) * count
    if large <= expected + _SIGNIFICANT * np.sqrt(expected + 1):
        return 0.0, 1.0
    share = round(float(np.clip(redundancy.mean(), _LEAST_SHARE, _MOST_SHARE)), 2)
    chances, variances = _model(share)
    tail = float(np.interp(large / count, chances, _TAILS))
    return (tail, float(np.interp(tail, _TAILS, variances))) if tail > _LEAST_TAIL else (0.0, 1.0)


@cache
def _model(own_share: float) -> tuple[Floats, Floats]:
    """For each tail: the chance of a large residual, and the variance without the wild ones."""
    chances, variances = [], []
    middles, others = (_GRID[1:] + _GRID[:-1]) / 2, np.sqrt(1 - own_share)
    for tail in _TAILS:
        degrees = 1 / max(tail, 1e-6)
        own = np.diff(special.stdtr(degrees, _GRID / np.sqrt(own_share * (1 - 2 * tail))))
        mass = np.diff(special.ndtr((_GRID[:, None] - middles) / others) @ own)
        variances.append(variance := float(mass @ middles**2))
        below = np.interp(-_LARGE_SIGMAS * np.sqrt(variance), _GRID[1:], np.cumsum(mass))
        chances.append(2 * float(below))
    return np.maximum.accumulate(chances), np.minimum(variances, 1)
