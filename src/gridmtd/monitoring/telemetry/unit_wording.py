"""Faults of the telemetry in words, for events and notices."""

from gridmtd.errors import counted, listed
from gridmtd.model.telemetry import TelemetryFindings, UnitFault
from gridmtd.monitoring.options import EstimatorOptions


def fault_text(options: EstimatorOptions, fault: UnitFault) -> str:
    is_one = len(fault.buses or fault.meters) == 1
    s, be, its = ("", "is", "its") if is_one else ("s", "are", "their")
    if fault.buses:
        who = f"the terminal unit{s} at bus {listed(map(options.grid.bus_label, fault.buses))}"
    else:
        names = listed((options.points.label(options.grid, each) for each in fault.meters), 5)
        who = f"the {'protected ' * (fault.kind == 'frozen')}meter{s} {names}"
    if fault.has_placeholders:
        text = f"{who} {be} lost: one number stands in for all {its} readings, and is left out"
    elif fault.kind == "lost":
        text = f"{who} {be} lost: no readings arrive"
    elif fault.kind == "frozen":
        text = (
            f"{who} {be} frozen: {its} readings repeat exactly while others move, and are left out"
        )
    else:
        text = (
            f"{who} {be} late: {its} readings lag each move by up to "
            f"{counted(fault.lag, 'snapshot')}, and are left out until they catch up; give "
            f"--settle {fault.lag}, and hold each move for longer than that"
        )
    if fault.unobservable_buses:
        text += f"; bus {listed(fault.unobservable_buses)} cannot be seen meanwhile"
    return text


def left_out_text(options: EstimatorOptions, found: TelemetryFindings) -> str:
    """For one snapshot; '' if all its readings were taken as those of now."""
    return "; ".join(
        f"{listed((options.points.label(options.grid, each) for each in sorted(meters)), 3)} "
        f"left out as perhaps {kind}"
        for kind, meters in (
            ("lost", found.placeholders),
            ("frozen", found.frozen),
            ("late", found.late),
        )
        if meters
    )


def outpaced_text(settle: int) -> str:
    return (
        f"the moves come too fast for the telemetry to settle: with --settle {settle}, a move is "
        f"tested only if it is held for {settle + 1} snapshots or more"
    )
