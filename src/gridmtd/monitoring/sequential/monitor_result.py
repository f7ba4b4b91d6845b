"""The result of `monitor`: what happened over a stretch of time."""

from collections.abc import Iterable
from dataclasses import dataclass

from gridmtd.errors import NoAnswerError
from gridmtd.model.grid import Grid
from gridmtd.model.result import Record, Records, Result, derived, unlisted
from gridmtd.model.units import tags_of
from gridmtd.monitoring.branches.vouching import device_notices, loss_notices, vouched_record
from gridmtd.monitoring.checking.check_result import undetectable_attacks
from gridmtd.monitoring.long_run import LongRun
from gridmtd.monitoring.sequential.noise_tracking import noise_notices, noise_source
from gridmtd.monitoring.stepping import Monitor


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
    earlier_snapshots : int
        With a state file, how many of them earlier runs read to their end. Everything else here is
        of the whole run, so an event is new, or went on, if its `last` is after these.
    interrupted : bool
        Whether a signal or an error ended the run before its readings did.
    first_time, last_time : str or None
        As the readings have them.
    false_event_every : int
        The least number of clean snapshots for each false event, if the noise is as taken.
    noise_source : str
        How it is taken: as `stated`, as the `calibration` learnt it, or as the `run` measured it.
    threshold : float
        The score that raises an event.
    stealthy_dimension : int or None
        On the DC model, with all the file's MW meters, under the first snapshot's move.
    exposed_buses : tuple of int
        Likewise. An attack on one of these may raise no event.
    unobservable_buses : tuple of int
        Those that were in no observable island in some snapshot, but for those that only waited for
        late units to catch up. The rest were tested even then.
    false_flow : dict
        What the run can vouch for, as a plan gives its bounds: each branch's widest at any time,
        on the model, the meters and the `fresh_moves` that the run had. None means no bound.
    protected_meters : tuple of str
        Those that were taken to be tamper-proof.
    notices : tuple of str
        What was not modelled or not used, and what seems wrong with the readings as a whole.
    warning : str or None
        The first of the notices, if it says that a tenth of the snapshots or more went untested, or
        that an estimate failed.
    events : tuple of dict
        Each has the snapshots `first`, `raised` and `last`, counted from 1, with `first_time`,
        `raised_time` and `last_time`; its `cause` and a `text`; `suspect_buses`, `suspect_meters`
        and `suspect_branches`, likeliest first; and its size as `mw`, `bias_rad` and `score`.
        An attack that the branch tests saw has, for the first of its `suspect_branches`, the
        `false_flow_mw`, the `corrected_flow_mw` and its standard `corrected_flow_error_mw`. These
        are means over the event, at the from end.
    truth : dict or None
        With a truth file: each of its `incidents` with whether and how soon it was caught, and the
        `false_events`.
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
    earlier_snapshots: int = 0
    interrupted: bool = False
    first_time: str | None
    last_time: str | None
    false_event_every: int
    noise_source: str = "stated"
    threshold: float
    stealthy_dimension: int | None
    exposed_buses: tuple[int, ...]
    unobservable_buses: tuple[int, ...] = ()
    false_flow: Record
    protected_meters: tuple[str, ...]
    notices: tuple[str, ...]
    events: tuple[Record, ...]
    truth: Record | None = None

    def tables(self) -> dict[str, Records]:
        events = [
            each
            | {"suspect_meters": [meter["meter"] for meter in each["suspect_meters"]]}
            | {"suspect_tags": tags_of(each["suspect_meters"])}
            for each in self.events
        ]
        for each in events:  # newer columns go last, so that the others keep their places
            each |= {
                key: each.pop(key) for key in ("unit_fault", "unobservable_buses", "suspect_tags")
            }
        bounds = [self.grid.branch_record(b["branch"]) | b for b in self.false_flow["branches"]]
        summary = [self._figures()]
        return {
            "events": events,
            "summary": summary,
            "timeline": self.timeline,
            "false_flow": bounds,
        } | ({"incidents": self.truth["incidents"]} if self.truth else {})

    def _headline(self) -> str:
        untested = f"{self.unanswered:,} untested and " if self.warning else ""
        return f"{self.case}: {untested}{len(self.events)} events in {self.snapshots:,} snapshots"


def result_of(monitor: Monitor, run: LongRun, notices: Iterable[str]) -> Monitoring:
    """The whole run so far, with some further `notices`."""
    options, state, tally, untested = monitor.options, run.monitor, run.tally, run.tally.untested
    if untested.count + untested.settling == untested.snapshots:
        raise NoAnswerError(f"no snapshot could be tested; {untested.last_problem}")
    dimension, exposed = undetectable_attacks(options, tally.first_move)
    tests, families = monitor.branch_tests, state.detector.branches.families
    assert tests
    fresh, kept = state.detector.branches.fresh, [each.kept for each in families]
    sums, losses = [each.sums for each in families], tally.telemetry
    false_flow = vouched_record(tests, kept, sums, fresh, losses.cut_off)
    return Monitoring(
        grid=options.grid,
        timeline=tally.timeline.points,
        model="ac" if options.ac else "dc",
        calibrated=options.is_calibrated,
        snapshots=untested.snapshots,
        unanswered=untested.count,
        warning=untested.warning,
        first_time=tally.timeline.points[0]["time"],
        last_time=tally.last_time or None,
        false_event_every=monitor.false_event_every,
        noise_source=noise_source(state.detector, options),
        threshold=monitor.threshold,
        stealthy_dimension=dimension,
        exposed_buses=exposed,
        unobservable_buses=tally.unseen.buses,
        false_flow=false_flow,
        protected_meters=options.protection.names,
        notices=(
            *tally.notices(),
            *loss_notices(tests, kept, false_flow, losses.losses_between),
            *device_notices(tests, fresh),
            *noise_notices(state.detector, options),
            *notices,
            *options.grid.notices,
        ),
        events=tuple(event.record() for event in run.events),
        earlier_snapshots=run.earlier_snapshots,
    )
