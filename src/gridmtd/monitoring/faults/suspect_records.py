"""Suspect meters and branches as results give them."""

from gridmtd.model.result import Record
from gridmtd.model.units import UNITS
from gridmtd.monitoring.faults.alternatives import Alternative
from gridmtd.monitoring.options import Setting


def meter_record(setting: Setting, column: int, error: float) -> Record:
    """The error is under `error_mw`, or for another quantity under `error_mvar` and so on."""
    unit = UNITS[setting.points.quantity[column]].lower()
    return {
        "meter": setting.points.name(setting.grid, column),
        "error_mw": None,
        f"error_{unit}": error,
    }


def change_text(setting: Setting, change: Alternative) -> str:
    label = setting.grid.branch_label(change.row + 1)
    if change.cause == "device":
        return f"the device on {label} did not move"
    is_in = setting.grid.branches.in_service[change.row] != (
        change.row in change.configuration.switched
    )
    return f"{label} is {'in, but reported out' if is_in else 'open, but not reported so'}"
