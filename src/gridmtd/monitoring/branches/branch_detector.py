"""The branch tests over time. Each function takes their state and gives a new one.

A line's false flow is summed over windows of snapshots, in two families. Where a sum passes the
threshold, the faults that could have caused it are tried first, and the recent snapshots are summed
again without any that did. What passes the threshold even so is an attack.
"""

from bisect import bisect_left
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from gridmtd.monitoring.branches.branch_tests import BranchTests, Family
from gridmtd.monitoring.branches.flow_estimators import FlowEstimator
from gridmtd.monitoring.branches.flow_sums import FlowSums
from gridmtd.monitoring.branches.fresh_moves import FreshMoves
from gridmtd.monitoring.branches.lock_in import LockIn
from gridmtd.monitoring.branches.standing_faults import (
    StandingFault,
    explaining_fault,
    gain,
    refitted,
)
from gridmtd.monitoring.branches.tracked_flows import TrackedFlow
from gridmtd.monitoring.branches.vouching import KeptBounds
from gridmtd.monitoring.estimation.fitting import Fitter, Visited
from gridmtd.monitoring.estimation.linearisation import Fit, PastFit
from gridmtd.monitoring.faults.hypotheses import Hypothesis
from gridmtd.monitoring.noise.measured_noise import NoiseAllowance

_REMEMBERED_CELLS, _LEAST_REMEMBERED = 1_000_000, 30  # meters times snapshots, to be summed again
_LONG_BLANK = 3  # snapshots, after which the tests and their bounds do without a blank meter
_MOVES_TO_OVERRULE = 3  # under fewer, some setting of a stuck device fits almost any false flow
_RETESTED_AT = (3, 8, 16)  # sightings of a false flow at which the faults are tried again
_ONSET_DOUBT = 10  # snapshots before a false flow's likeliest start that may have it already
_MOST_FAULTS = 6  # more that stand at once are no faults, but false data that imitates them


@dataclass(frozen=True, eq=False)
class FamilyState:
    sums: FlowSums = field(default_factory=FlowSums)
    recent: tuple[tuple[int, PastFit], ...] = ()  # its latest snapshots, numbered
    kept: KeptBounds = field(default_factory=KeptBounds)
    track: TrackedFlow | None = None
    before_track: tuple[PastFit, ...] = ()  # which would soon drop out of the `recent` snapshots
    lock_in: LockIn = field(default_factory=LockIn)
    noise: NoiseAllowance = field(default_factory=NoiseAllowance)
    # Meters whose faults may be in the sums, each with the last snapshot in which it was tracked.
    uncleared: Mapping[int, int] = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class BranchState:
    families: tuple[FamilyState, ...] = (FamilyState(), FamilyState())
    faults: tuple[StandingFault, ...] = ()
    moves_seen: int = 0  # a bit for each move's number, since a move is fresh only once
    fresh: FreshMoves = field(default_factory=FreshMoves)
    blank: tuple[frozenset[int], ...] = ()  # the meters that the latest snapshots lacked
    visited: Visited = ()  # by the estimates without faults

    def seeing(self, move: int) -> tuple["BranchState", bool]:
        """Also whether the move is fresh."""
        if self.moves_seen >> move & 1:
            return self, False
        return replace(self, moves_seen=self.moves_seen | 1 << move), True


@dataclass(frozen=True)
class OtherFindings:
    """What the tests of the buses and the meters are following."""

    meters: Sequence[int] = ()  # that may be faulty; none is protected
    changes: Sequence[Hypothesis] = ()
    has_attack: bool = False
    dropped: Mapping[int, float] = field(
        default_factory=dict
    )  # by the diagnosis; and their readings
    steps: Mapping[int, float] = field(default_factory=dict)  # of settings that the fit lacks
    noise: NoiseAllowance = field(default_factory=NoiseAllowance)


@dataclass(frozen=True, eq=False)
class Sighting:
    """A false flow that shows in the latest snapshot, and what estimated it there."""

    track: TrackedFlow
    fit: Fit
    estimator: FlowEstimator
    is_confirmed: bool = False  # as following the secret


def with_standing_faults(state: BranchState, fitter: Fitter, fit: Fit) -> tuple[BranchState, Fit]:
    """Follow the faults that the branch tests have found, and estimate a snapshot with them."""
    faults = []
    for fault in state.faults:
        other = refitted(fitter, fit, [fault])
        if not (fault := fault.followed(gain(fit, other))).has_ended:
            faults.append(fault.refined(other))
            fit = other
    return (replace(state, faults=tuple(faults)) if state.faults else state), fit


def tested(
    state: BranchState,
    tests: BranchTests,
    fitter: Fitter,
    number: int,
    fit: Fit,
    is_fresh: bool,
    others: OtherFindings,
) -> tuple[BranchState, list[Sighting], float]:
    """The state after one snapshot, the false flows that show in it, and its largest score."""
    meters = others.meters
    if others.dropped or others.steps:  # dropped meters are weighed again, against a false flow
        values = fit.values.copy()
        values[list(others.dropped)] = list(others.dropped.values())
        moved = tests.options.adjustable.moved(fit.linearisation.configuration, others.steps)
        fit = fitter.fit_one(moved, values) or fit
    # A device is not taken to be stuck on one move's evidence, or an attack would lose its best.
    opened = [StandingFault(each) for each in others.changes if each.cause == "topology"]
    fit = refitted(fitter, fit, opened, [*meters, *others.dropped])
    unread = frozenset(np.flatnonzero(np.isnan(fit.values)).tolist())
    blank = (*state.blank[1 - _LONG_BLANK :], unread)
    if len(blank) == _LONG_BLANK:
        fit = refitted(fitter, fit, lacking=unread.intersection(*blank))

    families, faults, highest = list(state.families), state.faults, 0.0
    sightings: list[Sighting] = []
    for family in tests.families:
        own = replace(families[family], noise=others.noise)
        if meters:
            own = replace(own, uncleared={**own.uncleared, **dict.fromkeys(meters, number)})
        if is_fresh or family == Family.KNOWN:
            own, estimator = _with_snapshot(own, tests, family, fitter, number, fit)
            own, found, score = _with_peak_explained(own, tests, family, fitter, faults, others)
            if found is not faults:
                families, faults, sightings = list(map(_reopened, families)), found, []
            if own.track and not own.track.quiet:
                sightings.append(Sighting(own.track, fit, estimator))
            highest = max(highest, score, own.track.score if own.track else 0)
        families[family] = own
    state = replace(state, blank=blank, fresh=state.fresh.after(number, is_fresh))
    return replace(state, families=tuple(families), faults=faults), sightings, highest


def _with_snapshot(
    own: FamilyState, tests: BranchTests, family: Family, fitter: Fitter, number: int, fit: Fit
) -> tuple[FamilyState, FlowEstimator]:
    evidence, estimator, lock_in = tests.evidence(
        family, fitter, fit, number, own.lock_in, own.noise
    )
    sums, track = own.sums.added(number, evidence, tests.within), own.track
    kept = own.kept.after(tests, family, sums, estimator.dimension)
    if track:
        track = track.followed(tests, evidence)
        sums, track = sums if track.quiet else sums.settling(), None if track.has_ended else track
    most = min(tests.within, max(_REMEMBERED_CELLS // len(fit.values), _LEAST_REMEMBERED))
    recent = (*own.recent, (number, fit.past()))[-most:]
    return replace(
        own, sums=sums, recent=recent, kept=kept, track=track, lock_in=lock_in
    ), estimator


def _with_peak_explained(
    own: FamilyState,
    tests: BranchTests,
    family: Family,
    fitter: Fitter,
    faults: tuple[StandingFault, ...],
    others: OtherFindings,
) -> tuple[FamilyState, tuple[StandingFault, ...], float]:
    """With a fault or a new track for a sum that is over the threshold; and the largest score."""
    track, score = _peak(own.sums, tests, family)
    if track and _has_known_faults(own, faults):
        own = _summed_again(own, tests, family, fitter, faults)
        track, score = _peak(own.sums, tests, family)
    doubted = track or (own.track if own.track and _is_due(own.track) else None)
    while doubted and len(faults) < _MOST_FAULTS:
        fault = _fault_behind(own, tests, fitter, doubted, others)
        if fault is None or (more := _with_fault(faults, fault)) is faults:
            break
        faults = more
        own = _summed_again(_reopened(own), tests, family, fitter, faults)
        track, score = _peak(own.sums, tests, family)
        doubted = track
    if track:
        own = replace(
            own, sums=own.sums.settling(), track=track, before_track=_before(own, tests, track)
        )
    return own, faults, score


def _before(own: FamilyState, tests: BranchTests, track: TrackedFlow) -> tuple[PastFit, ...]:
    """The snapshots that show what the flows were before a false flow on its line began."""
    if own.track and track.line in own.track.suspects(tests):
        return own.before_track
    return tuple(past for number, past in own.recent if number < track.first)[:-_ONSET_DOUBT]


def _with_fault(
    faults: tuple[StandingFault, ...], fault: StandingFault
) -> tuple[StandingFault, ...]:
    """A branch has one fault at most, but that may turn out to have begun earlier."""
    known = next((each for each in faults if each.change.row == fault.change.row), None)
    if known is None:
        return (*faults, fault)
    if known.change.cause != fault.change.cause or known.first <= fault.first:
        return faults
    return tuple(replace(each, first=fault.first) if each is known else each for each in faults)


def _is_due(track: TrackedFlow) -> bool:
    return not track.quiet and track.sightings in _RETESTED_AT


def _reopened(own: FamilyState) -> FamilyState:
    """Without its false flow, which must pass the test again now that a fault has been found.

    What came before that stays settled, or an attack that is long over would be raised again.
    """
    if not own.track:
        return own
    start = own.sums.counts[bisect_left(own.sums.firsts, own.track.first)]
    return replace(own, track=None, sums=replace(own.sums, settled=start))


def _peak(sums: FlowSums, tests: BranchTests, family: Family) -> tuple[TrackedFlow | None, float]:
    """The largest score of any line and window; and its false flow, if that passes the test."""
    if not (starts := sums.tested_starts(tests.within)):
        return None, 0.0
    evidence = np.array([sums.since(start) for start in starts])
    scores = tests.mean_scores(family, evidence)
    promised = starts.index(sums.start(tests.within, sums.settled))
    scores[promised] = tests.scores(family, evidence[promised])
    if (score := float(scores.max(initial=0))) <= tests.threshold:
        return None, score
    window, line = np.unravel_index(scores.argmax(), scores.shape)
    onset = sums.onset(int(line))
    if tests.scores(family, sums.since(onset))[line] <= tests.threshold:  # as when it is scattered
        onset = starts[window]
    return TrackedFlow.of(tests, family, sums.firsts[onset], sums.since(onset)), score


def _has_known_faults(own: FamilyState, faults: Sequence[StandingFault]) -> bool:
    """Whether the sums have a snapshot with a fault in it that has since been found."""
    return any(last >= own.sums.firsts[0] for last in own.uncleared.values()) or any(
        number >= fault.first and fault.applied(past.configuration) != past.configuration
        for fault in faults
        for number, past in own.recent
    )


def _fault_behind(
    own: FamilyState, tests: BranchTests, fitter: Fitter, track: TrackedFlow, others: OtherFindings
) -> StandingFault | None:
    """It is weighed against the evidence of the snapshots that are remembered.

    Under a move or two, the other tests are the better judges of whether a device is stuck.
    """
    recent = [(number, past) for number, past in own.recent if number >= track.first]
    start = np.searchsorted(own.sums.firsts, recent[0][0])
    score = tests.scores(track.family, own.sums.since(int(start)))[track.line]
    moves = len({past.configuration.move_number for _, past in recent})
    defers = moves < _MOVES_TO_OVERRULE
    lines = track.suspects(tests)[: 0 if defers and others.has_attack else None]
    stuck = [each.row + 1 for each in others.changes if defers and each.cause == "device"]
    suspects = [(int(tests.options.grid.network.branch[i]), track.means_mw(i)[1]) for i in lines]
    return explaining_fault(
        fitter, recent, _before(own, tests, track), float(score), suspects, stuck
    )


def _summed_again(
    own: FamilyState,
    tests: BranchTests,
    family: Family,
    fitter: Fitter,
    faults: Sequence[StandingFault],
) -> FamilyState:
    """From the recent snapshots alone, each without the faults that it had."""
    sums, lock_in, recent = FlowSums(), LockIn(), []
    unsettled = own.sums.count - own.sums.settled
    for place, (number, past) in enumerate(own.recent):
        meters = [column for column, last in own.uncleared.items() if last >= number]
        standing = [fault for fault in faults if number >= fault.first]
        fit = refitted(fitter, fitter.restored(past), standing, meters)
        evidence, _, lock_in = tests.evidence(family, fitter, fit, number, lock_in, own.noise)
        sums = sums.added(number, evidence, tests.within)
        if len(own.recent) - place > unsettled:
            sums = sums.settling()
        recent.append((number, fit.past()))
    return replace(own, sums=sums, recent=tuple(recent), lock_in=lock_in, uncleared={})
