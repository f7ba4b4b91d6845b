"""The classical test: the whole weighted residual, with m − n degrees of freedom."""

from functools import cached_property

import numpy as np

from gridmtd.arrays import Floats
from gridmtd.detection.detector import Detector
from gridmtd.detection.rates import DetectionCurve


class ChiSquareDetector(Detector):
    def statistic(self, residual: Floats) -> Floats:
        return np.asarray(np.einsum("ij,ij->i", residual, residual))

    @cached_property
    def curve(self) -> DetectionCurve:
        degrees = self.signatures.estimator.degrees_of_freedom
        return DetectionCurve.chi_square(degrees, self.alarm.alpha)
