"""From verdicts to events. What one snapshot shows is an event at once; the rest is summed.

Each function takes the detector's state and gives a new one.
"""

from dataclasses import dataclass, replace

import numpy as np

from gridmtd.arrays import Floats
from gridmtd.monitoring.branches.branch_detector import (
    OtherFindings,
    tested,
    with_standing_faults,
)
from gridmtd.monitoring.branches.branch_tests import BranchTests, Family
from gridmtd.monitoring.branches.standing_faults import StandingFault
from gridmtd.monitoring.branches.tracked_flows import TrackedFlow
from gridmtd.monitoring.checking.verdict import Verdict
from gridmtd.monitoring.estimation.fitting import Fitter
from gridmtd.monitoring.estimation.linearisation import Fit
from gridmtd.monitoring.faults.diagnosis import meter_errors
from gridmtd.monitoring.options import EstimatorOptions
from gridmtd.monitoring.secret.bus_correlation import Suspect
from gridmtd.monitoring.secret.device_products import device_products, device_reading
from gridmtd.monitoring.secret.secret_detector import follows_secret, with_reading, without_device
from gridmtd.monitoring.sequential.detector_state import DetectorState
from gridmtd.monitoring.sequential.filter_tracking import with_filters, without_branch
from gridmtd.monitoring.sequential.flow_events import (
    with_fault_logged,
    with_flow_logged,
)
from gridmtd.monitoring.sequential.found_changes import FoundChanges
from gridmtd.monitoring.sequential.noise_tracking import (
    allowance,
    may_be_bad_data,
    with_outliers_counted,
)
from gridmtd.monitoring.sequential.secret_events import with_findings_logged
from gridmtd.monitoring.sequential.setting_tracks import (
    SettingStep,
)
from gridmtd.monitoring.sequential.snapshot_events import snapshot_observations
from gridmtd.monitoring.sequential.unit_events import with_units_logged


@dataclass(frozen=True, eq=False)
class Thresholds:
    """The scores that raise an event. The branch tests, if they run, have their own."""

    filters: float
    secret: float
    branch_tests: BranchTests | None = None
    widens: bool = True  # whether they go with the spread that the run shows


def observed(
    state: DetectorState, verdict: Verdict, fitter: Fitter, thresholds: Thresholds
) -> tuple[DetectorState, float | None]:
    """The state after one snapshot, and its largest score; None if it gives no evidence.

    Every test's score is put on the scale of the filters'.
    """
    log, threshold = state.log.advanced(verdict.snapshot.time), thresholds.filters
    log = with_units_logged(log, verdict, fitter.options)
    if verdict.snapshot.telemetry.is_settling:  # the move stays fresh until the telemetry shows it
        return replace(state, log=log), None
    is_tracking = bool(state.tracked or state.branches.faults)
    widening = float(np.ravel(state.spread.widening)[0])
    for found in snapshot_observations(verdict, threshold, widening, is_tracking):
        log = log.reported(found)[0]
    branches, is_fresh = state.branches.seeing(verdict.snapshot.configuration.move_number)
    state = replace(state, log=log, branches=branches)
    if verdict.implausible or verdict.statistic is None or not (fit := verdict.fit):
        return state, None

    refitter, before = Fitter(fitter.options, fitter.model, branches.visited), state.found
    branches, fit = with_standing_faults(branches, refitter, fit)
    fit = replace(fit, excess=verdict.snapshot.excess) if verdict.snapshot.excess else fit
    readings = verdict.snapshot.values / fitter.options.points.sigma
    state = replace(state, compression=state.compression.after(readings))
    state = replace(state, branches=branches)
    state, of_secret = _with_secret(state, verdict, fit, refitter, thresholds.secret)
    state, left, highest = with_filters(state, fit, fitter, threshold, thresholds.widens)
    state = with_outliers_counted(state, fit, left, _dropped_sigmas(verdict, fitter.options))
    if of_secret is not None:
        log, secret = with_findings_logged(state.log, state.secret, fit.linearisation)
        state = replace(state, log=log, secret=secret)
        highest = max(highest, of_secret * threshold / thresholds.secret)
    if (tests := thresholds.branch_tests) and tests.families:
        others = _findings(state, verdict, fit, before)
        state, of_branches = _with_branches(state, tests, refitter, fit, is_fresh, others)
        highest = max(highest, of_branches * threshold / tests.threshold)
    return replace(state, branches=replace(state.branches, visited=refitter.visited)), highest


def _dropped_sigmas(verdict: Verdict, options: EstimatorOptions) -> Floats:
    """For each meter, its error in σ if the check took it out, and else 0."""
    errors, sizes = verdict.wild_errors, np.zeros(len(options.points))
    if found := verdict.diagnosis:
        dropped = meter_errors(found.fit, verdict.snapshot.values, list(found.meters))
        errors |= dict(zip(found.meters, dropped.tolist(), strict=True))
    sizes[list(errors)] = list(errors.values())
    return sizes / options.points.sigma


def _with_secret(
    state: DetectorState, verdict: Verdict, fit: Fit, fitter: Fitter, threshold: float
) -> tuple[DetectorState, float | None]:
    """Meters that the diagnosis dropped are put back: a large attack makes some look faulty."""
    if not (options := fitter.options).is_scheduled:
        return state, None
    if verdict.diagnosis and verdict.diagnosis.meters[1:]:
        fit = fitter.fit_one(fit.linearisation.configuration, verdict.snapshot.values) or fit
    flows = device_products(fitter, fit)
    reading = device_reading(fitter, fit, state.log.now)
    secret, score = with_reading(
        state.secret, options, flows, reading, state.compression.lag_sigmas, threshold
    )
    return replace(state, secret=secret), score


def _with_branches(
    state: DetectorState,
    tests: BranchTests,
    fitter: Fitter,
    fit: Fit,
    is_fresh: bool,
    others: OtherFindings,
) -> tuple[DetectorState, float]:
    known = {fault.change.row for fault in state.branches.faults}
    branches, sightings, score = tested(
        state.branches, tests, fitter, state.log.now, fit, is_fresh, others
    )
    for fault in branches.faults:
        if not fault.unseen:
            state = _with_fault(state, fit, fitter, fault, is_new=fault.change.row not in known)
    sightings = [
        replace(s, is_confirmed=_is_confirmed(state, s.track, fit, tests, fitter))
        for s in sightings
    ]
    known_move = branches.families[Family.KNOWN].track
    is_doubted = known_move is not None and may_be_bad_data(
        state, fitter.options, known_move.first, known_move.score, tests.threshold
    )
    log, flow, parts = with_flow_logged(
        state.log, state.flow, branches, sightings, tests, fitter, is_doubted
    )
    state = replace(state, log=log, branches=branches, flow=flow)
    return (state.with_events_joined(parts, flow.number) if flow and parts else state), score


def _is_confirmed(
    state: DetectorState, track: TrackedFlow, fit: Fit, tests: BranchTests, fitter: Fitter
) -> bool:
    """Whether a false flow has been seen to follow the secret."""
    event = state.log.events.get(state.flow.number if state.flow else 0)
    if event and event.found.follows_secret and event.last >= track.first:
        return True
    if track.family == Family.KNOWN or not (options := fitter.options).is_scheduled:
        return False
    flows = device_products(fitter, fit)
    suspect = Suspect.across(flows, track.false_mw[options.draws.lines] / flows.mw_per_rad)
    # A steady error in a protected meter has the same sign under every move too.
    is_doubted = Family.KNOWN in tests.families and may_be_bad_data(
        state, options, track.first, track.score, tests.threshold
    )
    return (track.many_moves_agree and not is_doubted) or follows_secret(
        state.secret, flows, suspect, track.first, allowance(state, options).variance_of_mean
    )


def _with_fault(
    state: DetectorState, fit: Fit, fitter: Fitter, fault: StandingFault, is_new: bool
) -> DetectorState:
    """With the event of a fault that the branch tests have found.

    Later snapshots are estimated with it, so what it has left in the other tests is dropped.
    """
    log, mistaken = with_fault_logged(state.log, fitter.options, fault, is_new)
    if not is_new:
        return replace(state, log=log)
    flows, row = device_products(fitter, fit), fault.change.row
    state = replace(state, log=log, secret=without_device(state.secret, flows, row + 1))
    return without_branch(state, fit, row, mistaken)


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
        allowance(state, linear.options),
    )
