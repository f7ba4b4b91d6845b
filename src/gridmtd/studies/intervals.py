"""95% confidence intervals for the rate of alarms."""

import numpy as np
from scipy import special

from gridmtd.arrays import Floats, Ints

_TAIL = 0.025
_NEGLIGIBLE = 1e-12  # a chance that cannot move an interval


def clopper_pearson(hits: float, misses: float) -> tuple[float, float]:
    """The exact binomial interval, from quantiles of the beta distribution."""
    return (
        float(special.betaincinv(hits, misses + 1, _TAIL)) if hits else 0.0,
        float(special.betaincinv(hits + 1, misses, 1 - _TAIL)) if misses else 1.0,
    )


def at_estimated_threshold(statistics: Floats, clean: Floats, alpha: float) -> tuple[float, float]:
    """The interval for the detection rate at the threshold whose true false alarm rate is `alpha`.

    Both samples are in rising order. Whatever their distribution, the number of `clean` statistics
    below that threshold is binomial, which gives the chance that it lies in each gap between them.
    Each end of the interval is a quantile of Clopper and Pearson's beta distributions, mixed over
    those gaps, with the threshold at the gap's less favourable edge.
    """
    trials = len(statistics)
    chance = np.diff(special.bdtr(np.arange(len(clean) + 1), len(clean), 1 - alpha), prepend=0)
    gaps = np.flatnonzero(chance > _NEGLIGIBLE)
    weights = chance[gaps].astype(np.float64)
    edges = np.r_[-np.inf, clean, np.inf]
    most, fewest = trials - np.searchsorted(statistics, edges[[gaps, gaps + 1]], side="right")
    return (
        _lower_limit(fewest, trials, weights),
        1 - _lower_limit(trials - most, trials, weights),
    )


def _lower_limit(hits: Ints, trials: int, chance: Floats) -> float:
    """The Clopper-Pearson lower limit for a mixture of counts k with probabilities w.

    It is the rate p at which Σ w·Iₚ(k, n − k + 1) = 2.5%, where I is the incomplete beta function.
    """
    from scipy.optimize import brentq

    some = hits > 0

    def surplus(rate: float) -> float:
        below = special.betainc(hits[some], trials - hits[some] + 1, rate)
        return float(chance[~some].sum() + chance[some] @ below - _TAIL)

    return 0.0 if surplus(0) >= 0 else float(brentq(surplus, 0, 1))
