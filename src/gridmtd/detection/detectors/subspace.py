"""The part of the residual in the γ − n directions where a stale attack can show."""

from functools import cached_property

import numpy as np

from gridmtd.arrays import Floats
from gridmtd.detection.detector import Detector
from gridmtd.detection.rates import DetectionCurve


class SubspaceDetector(Detector):
    def statistic(self, residual: Floats) -> Floats:
        explained = self.signatures.explained(self.signatures.estimator.projected(residual))
        return np.asarray(np.einsum("ij,ij->i", explained, explained))

    @cached_property
    def curve(self) -> DetectionCurve:
        signatures = self.signatures
        curve = DetectionCurve.chi_square(signatures.rank, self.alarm.alpha)
        if curve.degrees_of_freedom and len(signatures.calibration_errors):
            return curve.widened(signatures.explained(signatures.calibration_errors))
        return curve
