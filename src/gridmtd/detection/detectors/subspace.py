"""The part of the residual in the γ − n directions where a stale attack can show."""

from functools import cached_property

import numpy as np

from gridmtd.arrays import Floats
from gridmtd.detection.detector import Detector
from gridmtd.detection.rates import DetectionCurve


class SubspaceDetector(Detector):
    def statistic(self, residual: Floats) -> Floats:
        explained = residual - self.signatures.joint.solve(residual)[1]
        return np.asarray(np.einsum("ij,ij->i", explained, explained))

    @cached_property
    def curve(self) -> DetectionCurve:
        return DetectionCurve.chi_square(self.signatures.rank, self.alarm.alpha)
