"""What `plan` can aim for. docs/architecture.md shows how to add an objective."""

from typing import TYPE_CHECKING

from gridmtd.registry import Registry

if TYPE_CHECKING:
    from gridmtd.planning.objective import Objective

OBJECTIVES: "Registry[type[Objective]]" = Registry(
    "objective",
    __name__,
    {
        "coverage": "coverage:Coverage",
        "detection": "detection_rate:DetectionRate",
        "worst-case": "worst_case:WorstCase",
        "cost": "dispatch_cost:DispatchCost",
        "hidden": "hidden:Hidden",
        "secrecy": "secrecy:Secrecy",
        "guarantee": "guarantee:Guarantee",
    },
)
