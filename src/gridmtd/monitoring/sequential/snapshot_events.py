"""What one snapshot's verdict shows, which is an event at once."""

from collections.abc import Iterator

from gridmtd.model.grid import Grid
from gridmtd.model.result import Record
from gridmtd.model.units import error_text, meter_label
from gridmtd.monitoring.checking.stages import MOSTLY_LATE
from gridmtd.monitoring.checking.verdict import Verdict
from gridmtd.monitoring.faults.diagnosis import meter_errors
from gridmtd.monitoring.faults.suspect_records import change_text, dispute_text, meter_record
from gridmtd.monitoring.sequential.events import Observation
from gridmtd.monitoring.splits.sightings import SplitSighting, wild_split_meters

MISFIT = Observation(
    "unexplained",
    "the readings do not fit the model, and no few buses, meters or branches explain it",
)


def split_observation(grid: Grid, split: SplitSighting) -> Observation:
    text, buses, score = split.text(grid), split.buses(grid), split.gain**0.5
    return Observation("topology", text, buses, suspect_branches=split.branches, score=score)


def snapshot_observations(
    verdict: Verdict, threshold: float, widening: float, is_tracking: bool
) -> Iterator[Observation]:
    """Why the snapshot was not tested, or else the faults that its check took out.

    The check has the stated σ, and the run has shown `widening` times that variance.
    """
    if verdict.status == "settling" or verdict.problem == MOSTLY_LATE:  # which has its own event
        return
    if verdict.implausible or verdict.statistic is None or not verdict.fit:
        cause, buses = (
            "readings" if verdict.implausible else verdict.status,
            verdict.unobservable_buses,
        )
        yield Observation(cause, verdict.problem, unobservable_buses=list(buses))
        return
    options = verdict.fit.linearisation.options
    for split in verdict.snapshot.splits:
        if widening == 1 or split.gain > widening * threshold**2:
            yield split_observation(options.grid, split)
    by_chance = threshold * widening**0.5 * options.points.sigma
    wild = {c: e for c, e in verdict.wild_errors.items() if widening == 1 or abs(e) > by_chance[c]}
    for column, error in (wild | wild_split_meters(verdict.fit)).items():
        yield meter_observation([meter_record(options, column, error)])
    if not (found := verdict.diagnosis):
        return
    for change in found.changes:
        text, rows = change_text(options, change), [each.row + 1 for each in (change, *found.ties)]
        yield Observation("topology", text, suspect_branches=rows, mw=change.mw)
    errors = meter_errors(found.fit, verdict.snapshot.values, list(found.meters)).tolist()
    for column, error in zip(found.meters, errors, strict=True):
        if abs(error) > by_chance[column]:
            yield meter_observation([meter_record(options, column, error)])
    if (
        (verdict.misfit or 0) > widening
        and found.cause == "unexplained"
        and not (is_tracking or found.is_deferred)
    ):
        yield MISFIT


def meter_observation(meters: list[Record], score: float | None = None) -> Observation:
    """A faulty meter; or an attack, if the likeliest of them is protected."""
    first = meters[0]
    text = f"{meter_label(first)} is off by {error_text(first)}"
    mw = None if first["error_mw"] is None else abs(first["error_mw"])
    if first.get("protected"):
        return Observation(
            "attack", dispute_text(meters), suspect_meters=meters, mw=mw, score=score
        )
    return Observation("meter", text, suspect_meters=meters, mw=mw, score=score)
