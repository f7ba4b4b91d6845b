"""The tests that raise an alarm. docs/architecture.md shows how to add one."""

from typing import TYPE_CHECKING

from gridmtd.registry import Registry

if TYPE_CHECKING:
    from gridmtd.detection.detector import Detector

DETECTORS: "Registry[type[Detector]]" = Registry(
    "detector",
    __name__,
    {
        "chi2": "chi_square:ChiSquareDetector",
        "subspace": "subspace:SubspaceDetector",
        "bus": "largest_score:BusDetector",
    },
)
