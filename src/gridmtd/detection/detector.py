"""What every detector does. The detectors themselves are in `detectors/`."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import numpy as np

from gridmtd.arrays import Floats, Ints
from gridmtd.defaults import ALPHA, BIAS_RAD, DETECTOR
from gridmtd.detection.detectors import DETECTORS
from gridmtd.detection.rates import DetectionCurve
from gridmtd.detection.signatures import Signatures
from gridmtd.errors import InputError

_ROUNDING = 1e-9  # without noise, a residual above this share of the readings is an alarm


@dataclass(frozen=True)
class AlarmRule:
    """How an alarm is decided. `noiseless` readings raise one on any residual at all."""

    detector: str = DETECTOR
    alpha: float = ALPHA
    noiseless: bool = False

    def __post_init__(self) -> None:
        DETECTORS[self.detector]
        if not 1e-12 <= self.alpha < 1:
            raise InputError(f"alpha is {self.alpha}; give a false alarm rate between 0 and 1")

    @property
    def rate_is_exact(self) -> bool:
        """Otherwise the closed-form detection rate is a lower bound."""
        return self.noiseless or DETECTORS[self.detector].rate_is_exact

    def detector_for(self, signatures: Signatures) -> "Detector":
        return DETECTORS[self.detector](signatures, self)


class Detector(ABC):
    """A test of the residual. A subclass gives its `statistic`, and that statistic's `curve`."""

    rate_is_exact: ClassVar[bool] = True  # else `curve` bounds the chance of an alarm from below

    def __init__(self, signatures: Signatures, alarm: AlarmRule) -> None:
        self.signatures, self.alarm = signatures, alarm

    @abstractmethod
    def statistic(self, residual: Floats) -> Floats:
        """A value for each row of residuals, which are in units of σ."""

    @cached_property
    @abstractmethod
    def curve(self) -> DetectionCurve:
        """The threshold, and the chance of passing it under an attack on one bus."""

    def thresholds(self, missing: Ints) -> Floats:
        """For snapshots that lack so many meters. The usual one serves unless a subclass knows
        better, since meters that are out can only take from the residual."""
        return np.full(len(missing), self.curve.threshold)

    def rates(self, bias_rad: float = BIAS_RAD) -> Floats:
        """For each node, the chance of an alarm under a bias uniform in ± `bias_rad`."""
        if self.alarm.noiseless:
            return self.signatures.protected.astype(float)
        return self.curve.mean_power(self.signatures.strength * bias_rad)

    def smallest_caught_rad(self, power: float = 0.95) -> Floats:
        """For each node, the least bias that is caught that often; infinite where none is."""
        seen = self.signatures.protected
        if self.alarm.noiseless:
            return np.where(seen, 0.0, np.inf)
        needed = self.curve.strength_for(power)
        usable = seen & (self.signatures.strength > 0)
        return np.asarray(
            np.divide(
                needed, self.signatures.strength, out=np.full(len(seen), np.inf), where=usable
            )
        )

    def test(self, readings: Floats, residual: Floats) -> tuple[Floats, Floats]:
        """The statistic and the threshold for each snapshot, from its readings and residual."""
        if self.alarm.noiseless:
            size = np.nansum(readings**2, axis=1) + self.signatures.network.base_mva**2
            floor = self.signatures.estimator.precision
            return np.einsum("ij,ij->i", residual, residual), _ROUNDING**2 * size + floor
        missing = np.isnan(readings).sum(axis=1)
        if not self.curve.degrees_of_freedom:
            return np.zeros(len(missing)), np.full(len(missing), np.inf)
        return self.statistic(residual), self.thresholds(missing)
