"""What one snapshot's verdict shows, which is an event at once."""

from collections.abc import Iterator

from gridmtd.monitoring.checking.verdict import Verdict
from gridmtd.monitoring.faults.diagnosis import meter_errors
from gridmtd.monitoring.faults.suspect_records import change_text, meter_record
from gridmtd.monitoring.sequential.events import Observation
from gridmtd.monitoring.sequential.tracked_events import meter_observation

MISFIT = Observation(
    "unexplained",
    "the readings do not fit the model, and no few buses, meters or branches explain it",
)


def snapshot_observations(
    verdict: Verdict, threshold: float, is_tracking: bool
) -> Iterator[Observation]:
    """Why the snapshot was not tested, or else the faults that its check took out."""
    if verdict.implausible or verdict.statistic is None or not verdict.fit:
        yield Observation("readings" if verdict.implausible else verdict.status, verdict.problem)
        return
    options = verdict.fit.linearisation.options
    for column, error in verdict.wild_errors.items():
        yield meter_observation([meter_record(options, column, error)])
    if not (found := verdict.diagnosis):
        return
    for change in found.changes:
        text, rows = change_text(options, change), [each.row + 1 for each in (change, *found.ties)]
        yield Observation("topology", text, suspect_branches=rows, mw=change.mw)
    errors = meter_errors(found.fit, verdict.snapshot.values, list(found.meters)).tolist()
    for column, error in zip(found.meters, errors, strict=True):
        if abs(error) > threshold * options.points.sigma[column]:  # else it may be chance
            yield meter_observation([meter_record(options, column, error)])
    if (verdict.misfit or 0) > 1 and found.cause == "unexplained" and not is_tracking:
        yield MISFIT
