"""Suspect meters and branches as results give them."""

from gridmtd.model.result import Record
from gridmtd.model.units import UNITS
from gridmtd.monitoring.faults.hypotheses import Hypothesis
from gridmtd.monitoring.options import EstimatorOptions


def meter_record(options: EstimatorOptions, column: int, error: float) -> Record:
    """The error is under `error_mw`, or for another quantity under `error_mvar` and so on."""
    unit = UNITS[options.points.quantity[column]].lower()
    return {
        "meter": options.points.name(options.grid, column),
        "error_mw": None,
        f"error_{unit}": error,
    }


def change_text(options: EstimatorOptions, change: Hypothesis) -> str:
    label = options.grid.branch_label(change.row + 1)
    if change.cause == "device":
        return f"the device on {label} did not move"
    is_in = options.grid.branches.in_service[change.row] != (
        change.row in change.configuration.switched
    )
    return f"{label} is {'in, but reported out' if is_in else 'open, but not reported so'}"
