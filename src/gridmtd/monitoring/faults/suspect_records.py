"""Suspect meters and branches as results give them."""

from collections.abc import Sequence

from gridmtd.errors import listed
from gridmtd.model.result import Record
from gridmtd.model.units import UNITS, error_text, meter_label
from gridmtd.monitoring.faults.hypotheses import Hypothesis
from gridmtd.monitoring.faults.setting_faults import setting_text
from gridmtd.monitoring.options import EstimatorOptions


def meter_record(options: EstimatorOptions, column: int, error: float) -> Record:
    """The error is under `error_mw`, or for another quantity under `error_mvar` and so on.

    A meter that the user has a tag for has the key `tag` too, and a protected one `protected`.
    """
    unit = UNITS[options.points.quantity[column]].lower()
    record: Record = {"meter": options.points.name(options.grid, column)}
    if tag := options.points.tag(column):
        record["tag"] = tag
    record |= {"error_mw": None, f"error_{unit}": error}
    return record | ({"protected": True} if options.protected[column] else {})


def dispute_text(meters: Sequence[Record]) -> str:
    """For the records of some protected meters that the other readings contradict."""
    names = listed((f"{meter_label(each)} ({error_text(each)})" for each in meters), 3)
    return (
        f"the other readings contradict the protected meter {names}, so they are false unless that "
        "meter has failed"
    )


def change_text(options: EstimatorOptions, change: Hypothesis) -> str:
    if change.setting:
        return setting_text(options, change.setting[0], change.configuration)
    label = options.grid.branch_label(change.row + 1)
    if change.cause == "device":
        return f"the device on {label} did not move"
    is_in = options.grid.branches.in_service[change.row] != (
        change.row in change.configuration.switched
    )
    return f"{label} is {'in, but reported out' if is_in else 'open, but not reported so'}"
