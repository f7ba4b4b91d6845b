"""From verdicts to events. What one snapshot shows is an event at once; the rest is summed.

Each function takes the detector's state and gives a new one.
"""

from dataclasses import dataclass, field, replace

import numpy as np

from gridmtd.algebra.missing_rows import MissingRows
from gridmtd.arrays import Floats
from gridmtd.monitoring.branches.branch_detector import (
    BranchState,
    OtherFindings,
    tested,
    with_standing_faults,
)
from gridmtd.monitoring.branches.branch_tests import BranchTests
from gridmtd.monitoring.branches.standing_faults import StandingFault
from gridmtd.monitoring.checking.verdict import Verdict
from gridmtd.monitoring.estimation.fitting import Fitter
from gridmtd.monitoring.estimation.linearisation import Fit, PastFit
from gridmtd.monitoring.faults.setting_faults import setting_causes
from gridmtd.monitoring.sequential.events import EventLog
from gridmtd.monitoring.sequential.flow_events import (
    FlowEvent,
    with_fault_logged,
    with_flow_logged,
)
from gridmtd.monitoring.sequential.found_changes import FoundChanges
from gridmtd.monitoring.sequential.matched_filters import MatchedFilters
from gridmtd.monitoring.sequential.network_causes import network_cause
from gridmtd.monitoring.sequential.running_sums import RunningSums
from gridmtd.monitoring.sequential.setting_tracks import (
    RecentResiduals,
    SettingStep,
    is_ripe,
    joint_steps,
)
from gridmtd.monitoring.sequential.snapshot_events import MISFIT, snapshot_observations
from gridmtd.monitoring.sequential.track_causes import observation, step_observation
from gridmtd.monitoring.sequential.tracked_events import (
    TrackedEvent,
    branch_span,
    orthonormal,
)
from gridmtd.monitoring.sequential.unit_events import with_units_logged

_MOST_TRACKS = 12  # more at once is no set of faults, but a model that does not fit
_RECENT = 48  # snapshots on which a wrong status or a stuck device is weighed
_JUST_BEFORE = 8  # snapshots, whose mean state is that before an event
_RETESTED_AT = (2, 4, 8, 16)  # a tracked event's ages at which that is done again
# Of what a tracked cause explains: what its linearisation may leave beside it in the residual.
_LINEARISATION_ERROR = 0.15
_RELATED = 0.05  # the correlation with a new event's cause at which a filter's past is dropped
_RELATED_TO_SETTING = 0.25  # those move all day, and must not keep wiping out an attack's evidence


@dataclass(frozen=True, eq=False)
class DetectorState:
    sums: RunningSums
    log: EventLog = field(default_factory=EventLog)
    tracks: tuple[TrackedEvent, ...] = ()  # the oldest first
    recent: tuple[tuple[int, PastFit], ...] = ()  # numbered snapshots, all in one configuration
    stuck: dict[int, float] = field(default_factory=dict)  # the last ratio found, by branch row
    branches: BranchState = field(default_factory=BranchState)
    flow: FlowEvent | None = None
    residuals: RecentResiduals = field(default_factory=RecentResiduals)
    found: FoundChanges = field(default_factory=FoundChanges)

    @property
    def tracked(self) -> set[int]:
        """The numbers of the events that are being followed."""
        return {track.event for track in self.tracks} | ({self.flow.number} if self.flow else set())


def observed(
    state: DetectorState,
    verdict: Verdict,
    fitter: Fitter,
    threshold: float,
    tests: BranchTests | None = None,
) -> tuple[DetectorState, float | None]:
    """The state after one snapshot, and its largest score; None if it gives no evidence."""
    log = with_units_logged(state.log.advanced(verdict.snapshot.time), verdict, fitter.options)
    if verdict.snapshot.telemetry.is_settling:  # the move stays fresh until the telemetry shows it
        return replace(state, log=log), None
    is_tracking = bool(state.tracked or state.branches.faults)
    for found in snapshot_observations(verdict, threshold, is_tracking):
        log = log.reported(found)[0]
    branches, is_fresh = state.branches.seeing(verdict.snapshot.configuration.move_number)
    state = replace(state, log=log, branches=branches)
    if verdict.implausible or verdict.statistic is None or not (fit := verdict.fit):
        return state, None
    if not (tests and tests.families):
        return _with_filters(state, fit, fitter, threshold)

    refitter = Fitter(fitter.options, fitter.model, branches.visited)
    branches, fit = with_standing_faults(branches, refitter, fit)
    known = {fault.change.row for fault in branches.faults}
    before = state.found
    state, highest = _with_filters(state, fit, fitter, threshold)
    branches, sightings, score = tested(
        branches, tests, refitter, log.now, fit, is_fresh, _findings(state, verdict, fit, before)
    )
    for fault in branches.faults:
        if not fault.unseen:
            state = _with_fault(state, fit, fault, is_new=fault.change.row not in known)
    log, flow, parts = with_flow_logged(state.log, state.flow, branches, sightings, tests, refitter)
    tracks = [
        replace(t, event=flow.number) if flow and t.event in parts else t for t in state.tracks
    ]
    branches = replace(branches, visited=refitter.visited)
    state = replace(state, log=log, tracks=tuple(tracks), branches=branches, flow=flow)
    return state, max(highest, score * threshold / tests.threshold)  # on the filters' scale


def _with_fault(
    state: DetectorState, fit: Fit, fault: StandingFault, is_new: bool
) -> DetectorState:
    """With the event of a fault that the branch tests have found.

    Later snapshots are estimated with it, so what it has left in the filters is dropped.
    """
    linear = fit.linearisation
    log, mistaken = with_fault_logged(state.log, linear.options, fault, is_new)
    if not is_new:
        return replace(state, log=log)
    filters, row = linear.derived(MatchedFilters), fault.change.row
    related = filters.index[filters.correlations(branch_span(linear, row)) > _RELATED]
    tracks = [
        t for t in state.tracks if not (t.event in mistaken or (t.change and t.change.row == row))
    ]
    return replace(state, log=log, sums=state.sums.forgetting(related), tracks=tuple(tracks))


def _findings(
    state: DetectorState, verdict: Verdict, fit: Fit, before: FoundChanges
) -> OtherFindings:
    """The tracked events, but for those that are marks of a false flow.

    The snapshot was estimated with the changes that had been found `before` it.
    """
    linear, meters = fit.linearisation, []
    tracks = [t for t in state.tracks if not (state.flow and t.event == state.flow.number)]
    steps = {p: each.offset - before.setting(p).offset for p, each in state.found.settings.items()}
    for track in tracks:
        if step := SettingStep.of(track, linear):
            steps[step.place] = steps.get(step.place, 0) + step.size * (not track.quiet)
        elif not track.change:
            meters.append(track.faulty_meter(linear.options))
    events = [state.log.events.get(track.event) for track in state.tracks]
    dropped = verdict.diagnosis.meters if verdict.diagnosis else ()
    return OtherFindings(
        [column for column in meters if column is not None],
        [track.change for track in tracks if track.change],
        any(event and event.found.cause == "attack" for event in events),
        {column: float(verdict.snapshot.values[column]) for column in dropped},
        {place: step for place, step in steps.items() if step},
    )


def _with_filters(
    state: DetectorState, fit: Fit, fitter: Fitter, threshold: float
) -> tuple[DetectorState, float]:
    """After the matched filters of the buses and the meters; and their largest score."""
    state, left, highest = _with_tracks_followed(_remembering(state, fit), fit, fitter)
    sums = state.sums.added(state.log.now, _evidence(fit, left, bool(state.tracks)))
    state = replace(state, sums=sums, tracks=tuple(t for t in state.tracks if not t.has_ended))
    index, score = sums.peak()
    highest = max(highest, score)
    while score > threshold:
        if len(state.tracks) >= _MOST_TRACKS:
            return replace(state, log=state.log.reported(MISFIT)[0]), highest
        state, left = _with_new_track(state, index, fit, left, fitter)
        index, score = state.sums.peak()
    return _with_settings_taken_on(state, fit), highest


def _with_settings_taken_on(state: DetectorState, fit: Fit) -> DetectorState:
    """Without the tracks that settings explain, and with those in the model."""
    linear = fit.linearisation
    for track in state.tracks:
        named = SettingStep.of(track, linear)
        is_due = track.age in _RETESTED_AT or track.age % _RETESTED_AT[-1] == 0
        if not (is_ripe(track, named, linear) if named else is_due and not track.change):
            continue
        rest = tuple(each for each in state.tracks if each is not track)
        others = [each for each in rest if not SettingStep.of(each, linear)]
        recent = state.residuals.since(track.first)
        if steps := joint_steps(track, others, recent, state.found, fit):
            state = replace(state, tracks=rest, residuals=recent.without(steps, fit))
            return _with_steps(state, track, steps, fit)
    return state


def _with_steps(
    state: DetectorState, track: TrackedEvent, steps: list[SettingStep], fit: Fit
) -> DetectorState:
    """The first step that is news takes over the track's event. Their own tracks end too."""
    linear, log, found, tracks = fit.linearisation, state.log, state.found, []
    events = {steps[0].place: track.event}
    for other in state.tracks:
        if (own := SettingStep.of(other, linear)) and own.place in [s.place for s in steps]:
            events[own.place] = events.get(own.place) or other.event
        else:
            tracks.append(other)
    for step in steps:
        seen = step_observation(linear, [step.place], step.size, abs(step.size) / step.error)
        if (number := events.get(step.place)) in log.events:
            log = log.updated(number, seen)[0]
        elif step.is_news(found, linear):
            log = log.reported(seen, track.first)[0]
        found = step.taken_on(found, linear, log.now)
    filters, causes = linear.derived(MatchedFilters), linear.derived(setting_causes)
    span = orthonormal(np.array([causes.residual(step.place, fit.missing) for step in steps]))
    sums = state.sums.forgetting(filters.index[filters.correlations(span) > _RELATED_TO_SETTING])
    return replace(state, log=log, found=found, tracks=tuple(tracks), sums=sums)


def _remembering(state: DetectorState, fit: Fit) -> DetectorState:
    """A new move or status starts the memory afresh, and changes the size of a line's fault."""
    recent, tracks, now = state.recent, state.tracks, fit.linearisation.configuration
    before = recent[-1][1].configuration if recent else now
    if before is not now and replace(before, missing=now.missing) != now:
        recent, tracks = (), tuple(track for track in tracks if not track.change)
    recent = (*recent[1 - _RECENT :], (state.log.now, fit.past()))
    residuals = state.residuals.added(state.log.now, fit)
    return replace(state, recent=recent, tracks=tracks, residuals=residuals)


def _with_tracks_followed(
    state: DetectorState, fit: Fit, fitter: Fitter
) -> tuple[DetectorState, Floats, float]:
    """Also the residual that the tracked events leave, and the largest of their scores.

    Each sees what the older ones leave.
    """
    left, highest, tracks = fit.projected, 0.0, []
    for track in state.tracks:
        track = track.followed(_evidence(fit, left, widened=False))
        if not track.quiet:
            if track.age in _RETESTED_AT and (track.change or track.age <= len(state.recent)):
                state, track = _with_network_cause(state, track, fitter)
            state, track = _logged(state, track, fit)
        if event := state.log.events.get(track.event):
            highest = max(highest, event.found.score or 0)
        left = _without(track, fit, left)
        tracks.append(track)
    return replace(state, tracks=tuple(tracks)) if tracks else state, left, highest


def _with_new_track(
    state: DetectorState, index: int, fit: Fit, left: Floats, fitter: Fitter
) -> tuple[DetectorState, Floats]:
    """Raise an event for a filter, and take its cause out of the residual and of the sums."""
    track = TrackedEvent.raised_by(index, *state.sums.onset(index))
    if earlier := [past.state for number, past in state.recent if number < track.first]:
        track = replace(track, before=np.mean(earlier[-_JUST_BEFORE:], axis=0))
    state, track = _with_network_cause(state, track, fitter)
    state, track = _logged(state, track, fit)
    filters, left = fit.linearisation.derived(MatchedFilters), _without(track, fit, left)
    least = _RELATED_TO_SETTING if SettingStep.of(track, fit.linearisation) else _RELATED
    related = filters.index[filters.correlations(track.span(fit.linearisation)) > least]
    sums = state.sums.forgetting(np.r_[related, track.filters]).amended(_evidence(fit, left, True))
    return replace(state, sums=sums, tracks=(*state.tracks, track)), left


def _with_network_cause(
    state: DetectorState, track: TrackedEvent, fitter: Fitter
) -> tuple[DetectorState, TrackedEvent]:
    change = network_cause(fitter, track, state.recent, state.stuck)
    if change and change.ratio is not None:
        state = replace(state, stuck=state.stuck | {change.row: change.ratio})
    return state, replace(track, change=change)


def _logged(
    state: DetectorState, track: TrackedEvent, fit: Fit
) -> tuple[DetectorState, TrackedEvent]:
    if (step := SettingStep.of(track, fit.linearisation)) and not step.is_news(
        state.found, fit.linearisation
    ):
        return state, track
    found = observation(track, fit)
    if track.event in state.log.events:
        log, number = state.log.updated(track.event, found)
    else:  # it is new, or its event has joined another
        log, number = state.log.reported(found, track.first)
    return replace(state, log=log), replace(track, event=number)


def _without(track: TrackedEvent, fit: Fit, residual: Floats) -> Floats:
    """The residual, less its projection on all that a tracked event's cause can leave."""
    span, missing = track.span(fit.linearisation), fit.missing
    if abs(span[:, missing]).max(initial=0) > 1e-3:
        solver = MissingRows(fit.linearisation.estimator.solver, np.tile(missing, (len(span), 1)))
        span = orthonormal(solver.solve(span)[1])
    return np.asarray(residual - span @ residual @ span)


def _evidence(fit: Fit, left: Floats, widened: bool) -> Floats:
    """In what the tracked events leave of a residual; if `widened`, with their lasting error."""
    lasting_error = _LINEARISATION_ERROR * abs(fit.projected - left) if widened else None
    return fit.linearisation.derived(MatchedFilters).evidence(left, lasting_error)
