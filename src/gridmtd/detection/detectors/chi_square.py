"""The classical test: the whole weighted residual, with m − n degrees of freedom."""

from functools import cached_property

import numpy as np

from gridmtd.arrays import Floats, Ints
from gridmtd.detection.detector import Detector
from gridmtd.detection.rates import DetectionCurve, chi_square_level


class ChiSquareDetector(Detector):
    def statistic(self, residual: Floats) -> Floats:
        return np.asarray(np.einsum("ij,ij->i", residual, residual))

    @cached_property
    def curve(self) -> DetectionCurve:
        degrees = self.signatures.estimator.degrees_of_freedom
        return DetectionCurve.chi_square(degrees, self.alarm.alpha).widened(
            self.signatures.calibration_errors
        )

    def thresholds(self, missing: Ints) -> Floats:
        counts, which = np.unique(missing, return_inverse=True)
        degrees = self.curve.degrees_of_freedom - counts
        return chi_square_level(degrees, self.alarm.alpha, self.signatures.calibration_errors)[
            which
        ]
