"""The result of `monitor`: what happened over a stretch of time."""

from collections.abc import Callable
from dataclasses import dataclass

from gridmtd.errors import NoAnswerError
from gridmtd.model.grid import Grid
from gridmtd.model.readings import Readings
from gridmtd.model.result import Record, Records, Result, derived, unlisted
from gridmtd.monitoring.checking.check_result import undetectable_attacks
from gridmtd.monitoring.checking.hints import SetUpHints
from gridmtd.monitoring.checking.untested import Untested
from gridmtd.monitoring.checking.verdict import Snapshot, Verdict
from gridmtd.monitoring.options import EstimatorOptions
from gridmtd.monitoring.sequential.timeline import Timeline
from gridmtd.monitoring.stepping import Monitor
from gridmtd.progress import announce


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Monitoring(Result):
    """The events in a stretch of readings.

    Attributes
    ----------
    grid : Grid
        The grid as its file has it.
    case : str
        The grid's name.
    model : str
        `dc` or `ac`.
    calibrated : bool
        Whether there was a calibration.
    snapshots, unanswered : int
        How many there were, and how many could not be tested.
    first_time, last_time : str or None
        As the readings have them.
    false_event_every : int
        The least number of clean snapshots for each false event, if noise is as stated.
    threshold : float
        The score that raises an event.
    stealthy_dimension : int or None
        On the DC model, with all the file's MW meters, under the first snapshot's move.
    exposed_buses : tuple of int
        Likewise. An attack on one of these may raise no event.
    notices : tuple of str
        What was not modelled or not used, and what seems wrong with the readings as a whole.
    warning : str or None
        The first of the notices, if it says that a tenth of the snapshots or more went untested, or
        that an estimate failed.
    events : tuple of dict
        Each has the snapshots `first`, `raised` and `last`, counted from 1, with `first_time`,
        `raised_time` and `last_time`; its `cause` and a `text`; `suspect_buses`, `suspect_meters`
        and `suspect_branches`, likeliest first; and its size as `mw`, `bias_rad` and `score`.
    timeline : list of dict
        The largest `score` and `misfit` at each `snapshot` and `time`, in at most 2,000 points.
    """

    grid: Grid = unlisted()
    timeline: list[Record] = unlisted()
    warning: str | None = unlisted(None)

    case: str = derived(lambda r: r.grid.name)
    model: str
    calibrated: bool
    snapshots: int
    unanswered: int
    first_time: str | None
    last_time: str | None
    false_event_every: int
    threshold: float
    stealthy_dimension: int | None
    exposed_buses: tuple[int, ...]
    notices: tuple[str, ...]
    events: tuple[Record, ...]

    def tables(self) -> dict[str, Records]:
        events = [
            each | {"suspect_meters": [meter["meter"] for meter in each["suspect_meters"]]}
            for each in self.events
        ]
        return {"events": events, "summary": [self._figures()], "timeline": self.timeline}

    def _headline(self) -> str:
        untested = f"{self.unanswered:,} untested and " if self.warning else ""
        return f"{self.case}: {untested}{len(self.events)} events in {self.snapshots:,} snapshots"


def monitor_readings(
    options: EstimatorOptions,
    readings: Readings,
    false_event_every: int,
    on_event: Callable[[Record], object] | None,
) -> Monitoring:
    monitor, hints = Monitor(options, false_event_every), SetUpHints(options)
    timeline, untested, ends = Timeline(), Untested(), list[Snapshot]()

    def note(verdict: Verdict, score: float | None) -> None:
        if untested.snapshots % 16 == 0:
            announce(f"Monitoring snapshot {untested.snapshots + 1:,}")
        hints.note(verdict)
        untested.note(verdict)
        timeline.add(verdict.snapshot.time, score, verdict.misfit)
        ends[1:] = [verdict.snapshot]  # the first, and the latest

    events = sorted(monitor.run(readings, note, on_event), key=lambda e: (e.first, e.raised))
    if untested.count == untested.snapshots:
        raise NoAnswerError(f"no snapshot could be tested; {untested.last_problem}")
    dimension, exposed = undetectable_attacks(options, ends[0].configuration.move_number)
    return Monitoring(
        grid=options.grid,
        timeline=timeline.points,
        model="ac" if options.ac else "dc",
        calibrated=options.corrections is not None,
        snapshots=untested.snapshots,
        unanswered=untested.count,
        warning=untested.warning,
        first_time=timeline.points[0]["time"],
        last_time=ends[-1].time or None,
        false_event_every=false_event_every,
        threshold=monitor.threshold,
        stealthy_dimension=dimension,
        exposed_buses=exposed,
        notices=(*hints.notices(untested.warning), *readings.notices, *options.grid.notices),
        events=tuple(event.record() for event in events),
    )
