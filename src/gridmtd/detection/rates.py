"""The chance of an alarm as a function of an attack's strength, in closed form.

*Strength* is the length of the residual that an attack leaves, in units of σ. Its square is the
noncentrality of the chi-square statistic.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import special

from gridmtd.arrays import Floats, Ints

_KNOTS = 1201


def chi_square_level(degrees: Ints, alpha: float, samples: Floats) -> Floats:
    """What ‖noise + e‖² exceeds with chance α, given `samples` of e; infinite without a degree.

    It is that of the scaled chi-square with the same mean and variance (Satterthwaite).
    """
    mean = half_variance = np.maximum(degrees, 1).astype(float)
    if (count := len(samples)) > 1:
        products = samples @ samples.T
        added = np.trace(products) / count
        spread = (np.sum(products**2) - np.sum(np.diag(products) ** 2)) / (count * (count - 1))
        mean, half_variance = mean + added, mean + 2 * added + spread
    level = half_variance / mean * special.chdtri(mean**2 / half_variance, alpha)
    return np.where(degrees > 0, level, np.inf)


@dataclass(frozen=True)
class DetectionCurve:
    """A test that raises an alarm when a chi-square statistic exceeds `threshold`."""

    degrees_of_freedom: int
    threshold: float
    alpha: float

    @classmethod
    def chi_square(cls, degrees_of_freedom: int, alpha: float) -> "DetectionCurve":
        """With no degree of freedom there is no residual, and so never an alarm."""
        if not degrees_of_freedom:
            return cls(0, np.inf, 0.0)
        return cls(degrees_of_freedom, float(special.chdtri(degrees_of_freedom, alpha)), alpha)

    def widened(self, samples: Floats) -> "DetectionCurve":
        """With a threshold that allows for an unknown residual, of which these are samples."""
        if not (len(samples) and self.degrees_of_freedom):
            return self
        level = chi_square_level(np.array([self.degrees_of_freedom]), self.alpha, samples)
        return replace(self, threshold=float(level[0]))

    def power(self, strength: Floats) -> Floats:
        if not self.degrees_of_freedom:
            return np.zeros_like(strength)
        shift = np.minimum(strength, self._certain) ** 2
        return np.asarray(
            np.maximum(
                1 - special.chndtr(self.threshold, self.degrees_of_freedom, shift), self.alpha
            )
        )

    def mean_power(self, strength: Floats) -> Floats:
        """The power averaged over strengths uniform from 0 to each given one."""
        if not self.degrees_of_freedom:
            return np.zeros_like(strength)
        knots, means = self._means
        beyond = 1 - (1 - means[-1]) * knots[-1] / np.maximum(strength, knots[-1])
        return np.where(strength < knots[-1], np.interp(strength, knots, means), beyond)

    def strength_for(self, power: float) -> float:
        """The least strength that is caught with a given chance."""
        if not self.degrees_of_freedom or power <= self.alpha:
            return 0.0 if self.degrees_of_freedom else np.inf
        return float(np.sqrt(special.chndtrinc(self.threshold, self.degrees_of_freedom, 1 - power)))

    @cached_property
    def _certain(self) -> float:
        """A strength past which a miss is rarer than one in 10¹²."""
        spread = 12 * np.sqrt(2 * self.degrees_of_freedom)
        return float(np.sqrt(max(self.threshold - self.degrees_of_freedom, 0) + spread) + 8)

    @cached_property
    def _means(self) -> tuple[Floats, Floats]:
        knots = np.linspace(0, self._certain, _KNOTS)
        power = self.power(knots)
        means = np.cumsum(power[1:] + power[:-1]) / (2 * np.arange(1, _KNOTS))
        return knots, np.concatenate([power[:1], means])
