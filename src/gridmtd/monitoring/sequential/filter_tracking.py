"""The matched filters over time: raising a tracked event, following it, and ending it.

Each function takes the detector's state and gives a new one.
"""

from dataclasses import replace

import numpy as np

from gridmtd.algebra.missing_rows import MissingRows
from gridmtd.arrays import Floats
from gridmtd.monitoring.estimation.fitting import Fitter
from gridmtd.monitoring.estimation.linearisation import Fit, Linearisation
from gridmtd.monitoring.faults.setting_faults import setting_causes
from gridmtd.monitoring.secret.bus_correlation import Suspect
from gridmtd.monitoring.secret.device_products import device_products
from gridmtd.monitoring.secret.secret_detector import follows_secret
from gridmtd.monitoring.sequential.detector_state import DetectorState
from gridmtd.monitoring.sequential.events import Event, Observation
from gridmtd.monitoring.sequential.matched_filters import MatchedFilters
from gridmtd.monitoring.sequential.network_causes import network_cause
from gridmtd.monitoring.sequential.noise_tracking import (
    allowance,
    may_be_bad_data,
    peak,
    widened,
    window_scores,
    with_spread_measured,
)
from gridmtd.monitoring.sequential.setting_tracks import (
    SettingStep,
    is_ripe,
    joint_steps,
)
from gridmtd.monitoring.sequential.snapshot_events import MISFIT
from gridmtd.monitoring.sequential.track_causes import observation, step_observation
from gridmtd.monitoring.sequential.tracked_events import (
    TrackedEvent,
    branch_span,
    orthonormal,
)
from gridmtd.monitoring.splits.rival_causes import rival_fit

_MOST_TRACKS = 12  # more at once is no set of faults, but a model that does not fit
_RECENT = 48  # snapshots on which a wrong status or a stuck device is weighed
_JUST_BEFORE = 8  # snapshots, whose mean state is that before an event
_CHANGES_OF_MOVE = 2  # through which a phase shift must last, to be told from false data
_MAY_BE_FALSE = "; or false readings in its loop imitate that, which more moves would show"
_NEWS_SIGMAS = 4.0  # that a step needs for an event, if it is found beside another
_RETESTED_AT = (2, 4, 8, 16)  # a tracked event's ages at which that is done again
# Of what a tracked cause explains: what its linearisation may leave beside it in the residual.
_LINEARISATION_ERROR = 0.15
_RELATED = 0.05  # the correlation with a new event's cause at which a filter's past is dropped
_RELATED_TO_SETTING = 0.25  # those move all day, and must not keep wiping out an attack's evidence


def with_filters(
    state: DetectorState, fit: Fit, fitter: Fitter, threshold: float, widens: bool
) -> tuple[DetectorState, Floats, float]:
    """After the matched filters; with the residual that the tracks leave, and the largest score."""
    state = _minding_crowd(_remembering(state, fit), fit)
    state, left, highest = _with_tracks_followed(state, fit, fitter, threshold)
    sums = state.sums.added(state.log.now, _evidence(state, fit, left, bool(state.tracks)))
    state = replace(state, sums=sums, tracks=tuple(t for t in state.tracks if not t.has_ended))
    scores = window_scores(state, fitter)
    state = with_spread_measured(state, fit, scores) if widens else state
    index, score = peak(state, scores)
    highest = max(highest, score)
    while score > threshold:
        if len(state.tracks) >= _MOST_TRACKS:
            state = replace(state, log=state.log.reported(MISFIT)[0])
            break
        state = state if state.tracks else _minding_crowd(state, fit, is_raising=True)
        state, left = _with_new_track(state, index, fit, left, fitter, threshold)
        index, score = peak(state, window_scores(state, fitter))
    return _with_settings_taken_on(state, fit), left, highest


def _with_settings_taken_on(state: DetectorState, fit: Fit) -> DetectorState:
    """Without the tracks that settings explain, and with those in the model."""
    linear = fit.linearisation
    for track in state.tracks:
        named = SettingStep.of(track, linear)
        is_due = track.age in _RETESTED_AT or track.age % _RETESTED_AT[-1] == 0
        if not (is_ripe(track, named, linear) if named else is_due and not track.change):
            continue
        is_tainted = state.crowded >= (track.first if named else state.log.now)
        if is_tainted or (named and _awaits_moves(state, track, named, linear)):
            continue
        rest = tuple(each for each in state.tracks if each is not track)
        others = [each for each in rest if not SettingStep.of(each, linear)]
        recent = state.residuals.since(max(track.first, state.crowded + 1))
        if steps := joint_steps(track, others, recent, state.found, fit):
            state = replace(state, tracks=rest, residuals=recent.without(steps, fit))
            return _with_steps(state, track, steps, fit)
    return state


def _awaits_moves(
    state: DetectorState, track: TrackedEvent, step: SettingStep, linear: Linearisation
) -> bool:
    """Under a move or two, false data on a few buses can look just like a phase shift."""
    if not (linear.options.is_scheduled and step.is_shift(linear)) or track.age >= _RECENT:
        return False
    moves = filter(None, (*state.secret.trace.readings, state.secret.current))
    return sum(each.first > track.first for each in moves) < _CHANGES_OF_MOVE


def _minding_crowd(state: DetectorState, fit: Fit, is_raising: bool = False) -> DetectorState:
    """No setting is named on what it seemed to do amid many false flows, as of a replay.

    Its track waits until those have gone, and must then be raised anew.
    """
    linear, excess = fit.linearisation, fit.projected @ fit.projected - fit.degrees_of_freedom
    is_doubted = (state.tracks or is_raising) and excess > linear.identifier.penalty
    if is_doubted and rival_fit(fit, fit.projected).is_crowded:
        return replace(state, crowded=state.log.now)
    kept = (t for t in state.tracks if t.first > state.crowded or not SettingStep.of(t, linear))
    return replace(state, tracks=tuple(kept)) if state.tracks else state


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
        elif step.is_news(found, linear) and abs(step.size) > _NEWS_SIGMAS * step.error:
            log = log.reported(seen, track.first)[0]
        for event in list(log.events.values()):
            is_over = event.last < log.now - 1 and event.number not in [t.event for t in tracks]
            if is_over and _is_mark_of(event, seen, track.first):
                log = log.updated(event.number, seen)[0]
        found = step.taken_on(found, linear, log.now)
    filters, causes = linear.derived(MatchedFilters), linear.derived(setting_causes)
    span = orthonormal(np.array([causes.residual(step.place, fit.missing) for step in steps]))
    sums = state.sums.forgetting(filters.index[filters.correlations(span) > _RELATED_TO_SETTING])
    return replace(state, log=log, found=found, tracks=tuple(tracks), sums=sums)


def _is_mark_of(event: Event, step: Observation, first: int) -> bool:
    """Whether an event is what the first moves made of a step that began at a snapshot, `first`.

    On its transformer that is a stuck device, or a false flow that has not followed the secret.
    """
    found, flow = event.found, event.flow
    branches = found.suspect_branches if found.cause == "device" else []
    branches = flow.branches if flow and found.follows_secret is False else branches
    is_near = event.last >= first - _JUST_BEFORE and event.first >= first - _RETESTED_AT[-1]
    return is_near and bool(branches) and branches[0] in step.suspect_branches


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
    state: DetectorState, fit: Fit, fitter: Fitter, threshold: float
) -> tuple[DetectorState, Floats, float]:
    """Also the residual that the tracked events leave, and the largest of their scores.

    Each sees what the older ones leave.
    """
    left, highest, tracks = fit.projected, 0.0, []
    for track in state.tracks:
        count, evidence = state.log.now - track.first + 1, _evidence(state, fit, left, False)
        track = track.followed(widened(evidence, count, state, fitter))
        if not track.quiet:
            track = track.with_excess(fit)
            if track.age in _RETESTED_AT and (track.change or track.age <= len(state.recent)):
                state, track = _with_network_cause(state, track, fitter)
            state, track = _logged(state, track, fit, fitter, threshold)
        if event := state.log.events.get(track.event):
            highest = max(highest, event.found.score or 0)
        left = _without(track, fit, left)
        tracks.append(track)
    return replace(state, tracks=tuple(tracks)) if tracks else state, left, highest


def _with_new_track(
    state: DetectorState, index: int, fit: Fit, left: Floats, fitter: Fitter, threshold: float
) -> tuple[DetectorState, Floats]:
    """Raise an event for a filter, and take its cause out of the residual and of the sums."""
    first, evidence = state.sums.onset(index)
    evidence = widened(evidence, state.log.now - first + 1, state, fitter)
    track = TrackedEvent.raised_by(index, first, evidence).with_excess(fit)
    if earlier := [past.state for number, past in state.recent if number < track.first]:
        track = replace(track, before=np.mean(earlier[-_JUST_BEFORE:], axis=0))
    state, track = _with_network_cause(state, track, fitter)
    state, track = _logged(state, track, fit, fitter, threshold)
    filters, left = fit.linearisation.derived(MatchedFilters), _without(track, fit, left)
    least = _RELATED_TO_SETTING if SettingStep.of(track, fit.linearisation) else _RELATED
    related = filters.index[filters.correlations(track.span(fit.linearisation)) > least]
    sums = state.sums.forgetting(np.r_[related, track.filters]).amended(
        _evidence(state, fit, left, True)
    )
    return replace(state, sums=sums, tracks=(*state.tracks, track)), left


def _with_network_cause(
    state: DetectorState, track: TrackedEvent, fitter: Fitter
) -> tuple[DetectorState, TrackedEvent]:
    change = network_cause(fitter, track, state.recent, state.stuck)
    if change and change.ratio is not None:
        state = replace(state, stuck=state.stuck | {change.row: change.ratio})
    return state, replace(track, change=change)


def _logged(
    state: DetectorState, track: TrackedEvent, fit: Fit, fitter: Fitter, threshold: float
) -> tuple[DetectorState, TrackedEvent]:
    linear = fit.linearisation
    if step := SettingStep.of(track, linear):
        # Under any one move a false flow looks like a shift in its loop, which must last to count.
        is_doubted = state.flow is not None and step.is_shift(linear)
        if is_doubted or track.first <= state.crowded or not step.is_news(state.found, linear):
            return state, track
    found, event = observation(track, fit), state.log.events.get(track.event)
    if step and _awaits_moves(state, track, step, linear):
        found = replace(found, cause="ambiguous", text=found.text + _MAY_BE_FALSE)
    if (
        event
        and found.cause == "attack"
        and track.event in [f.event for f in state.secret.findings]
    ):
        found = event.found
    is_unproven = found.cause == "attack" and not found.follows_secret
    if is_unproven and may_be_bad_data(state, fitter.options, track.first, track.score, threshold):
        found = replace(found, follows_secret=False)
    is_proven = event and event.found.follows_secret
    if found.follows_secret is False and found.suspect_buses and not is_proven:
        flows, node = (
            device_products(fitter, fit),
            fitter.options.grid.bus_index(found.suspect_buses[0]),
        )
        suspect = Suspect.across(
            flows, (found.bias_rad or 0) * flows.incidence[:, [node]].toarray()[:, 0]
        )
        proof = follows_secret(
            state.secret,
            flows,
            suspect,
            track.first,
            allowance(state, fitter.options).variance_of_mean,
        )
        found = replace(found, follows_secret=proof)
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


def _evidence(state: DetectorState, fit: Fit, left: Floats, is_beside_tracks: bool) -> Floats:
    """In what the tracked events leave of a residual; if beside them, with their lasting error."""
    lasting_error = _LINEARISATION_ERROR * abs(fit.projected - left) if is_beside_tracks else None
    lag = state.compression.lag_sigmas * fit.linearisation.options.is_scheduled
    return fit.linearisation.derived(MatchedFilters).evidence(left, lasting_error, lag)


def without_branch(state: DetectorState, fit: Fit, row: int, mistaken: list[int]) -> DetectorState:
    """Without what a branch's fault has left in the filters, and the `mistaken` events' tracks."""
    filters = fit.linearisation.derived(MatchedFilters)
    related = filters.index[filters.correlations(branch_span(fit.linearisation, row)) > _RELATED]
    tracks = [
        t for t in state.tracks if not (t.event in mistaken or (t.change and t.change.row == row))
    ]
    return replace(state, sums=state.sums.forgetting(related), tracks=tuple(tracks))
