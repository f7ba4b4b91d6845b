"""The monitor as a step function: a plain state and snapshots in, a state and events out.

A state is numbers, arrays and frozen records, and holds no factorisation. A step never alters the
one that it is given, so a run can be stopped, copied or taken up by another process after any step.
Nothing looks ahead, so where the steps are cut changes the scores only by the solver's tolerance.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import pairwise

from gridmtd.model.readings import Batch, StatedSettings
from gridmtd.monitoring.branches.branch_tests import BranchTests
from gridmtd.monitoring.checking.checker import Checker, CheckState
from gridmtd.monitoring.checking.verdict import Verdict
from gridmtd.monitoring.estimation.fitting import Visited
from gridmtd.monitoring.faults.setting_faults import least_steps
from gridmtd.monitoring.options import EstimatorOptions
from gridmtd.monitoring.secret.secret_detector import SECRET_SHARE, secret_threshold
from gridmtd.monitoring.sequential.detector_state import DetectorState
from gridmtd.monitoring.sequential.events import Event
from gridmtd.monitoring.sequential.found_changes import FoundChanges
from gridmtd.monitoring.sequential.matched_filters import filter_count
from gridmtd.monitoring.sequential.running_sums import RunningSums, score_threshold
from gridmtd.monitoring.sequential.sequential_detector import Thresholds, observed
from gridmtd.monitoring.sequential.split_events import RecentFits, with_splits_recognised


@dataclass(frozen=True, eq=False)
class MonitorState:
    check: CheckState
    detector: DetectorState
    visited: Visited = ()  # by the detector, when it tries other configurations
    recent: RecentFits = field(default_factory=RecentFits)

    @property
    def open_events(self) -> list[Event]:
        """Those that later snapshots could still prolong."""
        return list(self.detector.log.events.values())


@dataclass(frozen=True, eq=False)
class StepOutcome:
    raised: list[Event]  # each as it was raised, and again if its cause changed
    closed: list[Event]  # in their final form
    verdicts: list[Verdict]
    scores: list[float | None]  # each snapshot's largest; None if it gave no evidence


@dataclass(frozen=True, eq=False)
class Monitor:
    """What stays the same for a whole run. With `within`, every branch is tested too."""

    options: EstimatorOptions
    false_event_every: int
    within: int | None = None
    widens: bool = True  # whether the tests follow noise that is wider than the options have it

    @cached_property
    def branch_tests(self) -> BranchTests | None:
        if self.within is None:
            return None
        return BranchTests(self.options, self.within, self.false_event_every)

    @cached_property
    def threshold(self) -> float:
        taken = self.branch_tests.false_event_share if self.branch_tests else 0.0
        taken += SECRET_SHARE * self.options.is_scheduled
        return score_threshold(filter_count(self.options), self.false_event_every, taken)

    @cached_property
    def thresholds(self) -> Thresholds:
        secret = secret_threshold(self.options, self.false_event_every)
        return Thresholds(self.threshold, secret, self.branch_tests, self.widens)

    @cached_property
    def checker(self) -> Checker:
        return Checker(self.options, gross_sigmas=self.threshold)

    def first_state(self) -> MonitorState:
        sums = RunningSums.empty(filter_count(self.options))
        return MonitorState(self.checker.first_state(), DetectorState(sums))

    def step(self, state: MonitorState, batch: Batch) -> tuple[MonitorState, StepOutcome]:
        """Take one snapshot, or several in time order, which are quicker to estimate together."""
        check, snapshots = self.checker.prepare(state.check, batch)
        detector, visited, outcome = state.detector, state.visited, StepOutcome([], [], [], [])
        recent, stated = state.recent, [state.check.telemetry.settings, *batch.settings]
        changes = [place for place, (old, new) in enumerate(pairwise(stated)) if old != new]
        while (first := len(outcome.verdicts)) < len(snapshots):
            found = detector.found
            end = first + found.likely_to_last(detector.log.now)
            if found.settings:
                end = min([end, *(place for place in changes if place > first)])
                if first in changes:
                    found = self._restated(found, *stated[first : first + 2])
                    detector = replace(detector, found=found)
            some = slice(first, end)
            taken = [found.applied(each, self.options.adjustable) for each in snapshots[some]]
            for after, verdict in self.checker.judged(check, taken, batch.values[some]):
                check, fitter = after, self.checker.fitter(visited, after.visited)
                detector, score = observed(detector, verdict, fitter, self.thresholds)
                detector, splits, recent = with_splits_recognised(
                    detector, check.splits, recent, verdict, fitter
                )
                log, closed = detector.log.cleared(detector.tracked)
                outcome.raised.extend(detector.log.news)
                outcome.closed.extend(closed)
                outcome.verdicts.append(verdict)
                outcome.scores.append(score)
                detector, visited = replace(detector, log=log), fitter.visited
                if detector.found is not found or splits is not check.splits:
                    check = replace(check, splits=splits)  # the rest were estimated on another grid
                    break
        return MonitorState(check, detector, visited, recent), outcome

    def _restated(
        self, found: FoundChanges, before: StatedSettings, after: StatedSettings
    ) -> FoundChanges:
        options, settings = self.options, self.options.adjustable
        old, new = (settings.values(options.configuration(1, settings=s)) for s in (before, after))
        return found.restated(new - old, least_steps(settings))

    def run(
        self, batches: Iterable[Batch], on_verdict: Callable[[Verdict, float | None], object]
    ) -> list[Event]:
        """Step through a whole stream, and give its events in the order that they were raised."""
        state, events = self.first_state(), []
        for batch in batches:
            for part in self.checker.in_parts(batch):
                state, outcome = self.step(state, part)
                events += outcome.closed
                for verdict, score in zip(outcome.verdicts, outcome.scores, strict=True):
                    on_verdict(verdict, score)
                del outcome  # whose factors would otherwise live through the next step
        return sorted(events + state.open_events, key=lambda event: event.number)
