"""Lost, frozen and late terminal units as events, one for each cause however long it lasts."""

from gridmtd.model.telemetry import OFTEN_OUTPACED
from gridmtd.monitoring.checking.verdict import Verdict
from gridmtd.monitoring.options import EstimatorOptions
from gridmtd.monitoring.sequential.events import EventLog, Observation
from gridmtd.monitoring.telemetry.unit_wording import fault_text, outpaced_text


def with_units_logged(log: EventLog, verdict: Verdict, options: EstimatorOptions) -> EventLog:
    """A loss that leaves nothing to test is an event already."""
    found = verdict.snapshot.telemetry
    for fault in found.faults:
        if fault.kind == "lost" and verdict.status == "unobservable":
            continue
        observation = Observation(
            "unobservable" if fault.kind == "lost" and fault.unobservable_buses else "readings",
            fault_text(options, fault),
            suspect_buses=list(fault.buses),
            unobservable_buses=list(fault.unobservable_buses),
            unit_fault=fault.kind,
        )
        log = log.reported(observation, max(log.now - fault.age, 1))[0]
    if found.outpaced >= OFTEN_OUTPACED:
        log = log.reported(Observation("untestable", outpaced_text(options.settle)))[0]
    return log
