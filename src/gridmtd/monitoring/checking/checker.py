"""The check of a batch of snapshots: a plain state and readings in, a state and verdicts out."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from itertools import accumulate

import numpy as np

from gridmtd.arrays import Floats
from gridmtd.model.readings import Batch
from gridmtd.monitoring.checking import stages
from gridmtd.monitoring.checking.verdict import Snapshot, Verdict
from gridmtd.monitoring.estimation.fitting import Fitter, Visited
from gridmtd.monitoring.inputs.plausibility import UNKNOWN_MOVE, Plausibility, expected_readings
from gridmtd.monitoring.options import EstimatorOptions
from gridmtd.monitoring.splits.standing_splits import Splits, with_splits
from gridmtd.monitoring.telemetry.telemetry_screen import TelemetryScreen, TelemetryState
from gridmtd.power.measurement_model import MeasurementModel


@dataclass(frozen=True, eq=False)
class CheckState:
    """All that a check remembers of earlier snapshots. Meters go by their index in the readings."""

    last_values: Floats  # to tell a frozen feed
    never_read: frozenset[int]  # meters that have been blank so far, which leave the model
    never_usable: frozenset[int]  # likewise blank or wild, for snapshots that have wild meters
    telemetry: TelemetryState
    # Each kind of estimate keeps its own points, since only the first is made a batch at a time.
    visited: Visited = ()
    visited_in_trials: Visited = ()  # by bad data removal, and by the diagnosis
    # Snapshots that lost wild meters must share no linearisation with a fit that those distorted.
    visited_without_wild: Visited = ()
    previous: stages.Neighbour | None = None
    splits: Splits = ()


@dataclass(frozen=True, eq=False)
class Checker:
    """How snapshots are checked. It never changes.

    With `gross_sigmas`, a normalised residual above that is an alarm too, and stuck devices are
    left to whoever sums the evidence. With `tests_repeats`, a snapshot that repeats the last keeps
    its answer if that is an alarm, or if it is free of noise, as a worked example is.
    """

    options: EstimatorOptions
    gross_sigmas: float | None = None
    tests_repeats: bool = False

    @cached_property
    def model(self) -> MeasurementModel:
        return self.options.measurement_model()

    @cached_property
    def plausibility(self) -> Plausibility:
        options = self.options
        return Plausibility(options.points, expected_readings(self.model), options.alarm.noiseless)

    @cached_property
    def screen(self) -> TelemetryScreen:
        return TelemetryScreen(self.options, self.model, finds_placeholders=not self.tests_repeats)

    def first_state(self, history: Batch | None = None) -> CheckState:
        """Given the whole `history` beforehand, all its snapshots have the same meters."""
        unread = every = frozenset(range(count := len(self.options.points)))
        if history:
            unread = reduce(_still_blank, stages.usable_values(self.options, history.values), every)
        return CheckState(np.full(count, np.nan), unread, every, self.screen.first_state())

    def fitter(self, visited: Visited, borrowed: Visited = ()) -> Fitter:
        return Fitter(self.options, self.model, visited, borrowed)

    def prepare(self, state: CheckState, batch: Batch) -> tuple[CheckState, list[Snapshot]]:
        values = stages.usable_values(self.options, batch.values)
        never_read = list(accumulate(values, _still_blank, initial=state.never_read))[1:]
        problems = self.plausibility.problems(batch.values, state.last_values, batch.held)
        for place in np.flatnonzero(batch.lacks_move).tolist():
            problems[0][place] = UNKNOWN_MOVE
        if batch.telemetry[0] is None:
            telemetry, found = self.screen.screened(state.telemetry, batch, problems[0])
            state, batch = (
                replace(state, telemetry=telemetry),
                replace(batch, telemetry=np.array(found)),
            )
        snapshots = stages.snapshots_of(
            self.options, replace(batch, values=values), problems, never_read, self.tests_repeats
        )
        state = replace(state, last_values=batch.values[-1].copy(), never_read=never_read[-1])
        return state, snapshots

    def check(self, state: CheckState, batch: Batch) -> tuple[CheckState, list[Verdict]]:
        state, snapshots = self.prepare(state, batch)
        states, judged = zip(*self.judged(state, snapshots, batch.values), strict=True)
        fitter = self.fitter(states[-1].visited_in_trials, states[-1].visited)
        verdicts = stages.with_stuck_devices_confirmed(fitter, judged, state.previous)
        return replace(states[-1], previous=stages.Neighbour.of(verdicts[-1])), verdicts

    def judged(
        self, state: CheckState, snapshots: Sequence[Snapshot], given: Floats
    ) -> Iterator[tuple[CheckState, Verdict]]:
        """The verdict on each prepared snapshot, and the state just after it.

        `given` are their readings as the file has them. They are estimated and tested together.
        The rest is done for each in its turn, so the caller may stop at any.
        """
        together = self.fitter(state.visited)
        verdicts = stages.estimated_and_tested(together, snapshots, self.gross_sigmas)
        doubted = stages.perhaps_wild(verdicts, self.gross_sigmas)
        for verdict, readings in zip(verdicts, given, strict=True):
            if visited := verdict.fit and together.visited_after.get(verdict.fit):
                state = replace(state, visited=visited)
            first, had_splits = verdict, bool(state.splits)
            if had_splits:
                state, verdict = self._with_splits(state, verdict)
            state, verdict = self._without_outliers(state, verdict)
            if not had_splits and (verdict.diverged or verdict.status == "alarm"):
                state, verdict = self._with_splits(state, verdict)
            if verdict is not first:
                doubted |= stages.perhaps_wild([verdict], self.gross_sigmas)
            if verdict in doubted or verdict.status == "alarm":
                state, verdict = self._examined(state, verdict, readings, verdict in doubted)
            if state.never_usable:
                never_usable = _still_blank(state.never_usable, verdict.snapshot.values)
                state = replace(state, never_usable=never_usable)
            yield state, stages.unless_frozen(verdict)

    def _without_outliers(self, state: CheckState, verdict: Verdict) -> tuple[CheckState, Verdict]:
        if not (self.options.noise or verdict.snapshot.tail):
            return state, verdict
        trials = self.fitter(state.visited_in_trials, state.visited)
        verdict = stages.without_outliers(trials, verdict, self.gross_sigmas)
        return replace(state, visited_in_trials=trials.visited), verdict

    def _with_splits(self, state: CheckState, verdict: Verdict) -> tuple[CheckState, Verdict]:
        """First of all, since bad data removal would take a split bus's meters for wild ones."""
        trials = self.fitter(state.visited_in_trials, state.visited)
        splits, verdict = with_splits(state.splits, trials, verdict, self.gross_sigmas)
        return replace(state, splits=splits, visited_in_trials=trials.visited), verdict

    def _examined(
        self, state: CheckState, verdict: Verdict, given: Floats, is_doubted: bool
    ) -> tuple[CheckState, Verdict]:
        """Without its wild meters, and with the causes of any alarm that is left."""
        gross, trials = self.gross_sigmas, self.fitter(state.visited_in_trials, state.visited)
        fitter = second = self.fitter(state.visited_without_wild)
        if is_doubted and (cleaned := stages.without_wild_meters(trials, verdict, given, gross)):
            never_usable = _still_blank(state.never_usable, cleaned.values)
            verdict = stages.tested_again(second, verdict, cleaned, never_usable, gross)
        else:
            fitter = trials
        if not gross:
            verdict = stages.alarmed_by_setting(verdict)
        verdict = stages.diagnosed(fitter, verdict, tries_devices=not gross)
        return replace(
            state, visited_in_trials=trials.visited, visited_without_wild=second.visited
        ), verdict

    def verdicts(self, batches: Iterable[Batch]) -> Iterator[Verdict]:
        """On a whole stream."""
        state = self.first_state()
        for batch in batches:
            for part in self.in_parts(batch):
                state, verdicts = self.check(state, part)
                yield from verdicts

    def in_parts(self, batch: Batch) -> Iterator[Batch]:
        """Cut so that each part has few configurations, since a verdict holds its factors."""
        first, seen = 0, set()
        for place, key in enumerate(batch.configuration_keys()):
            seen.add(key)
            if len(seen) > 1 and 2 * len(seen) > self.model.cache.capacity:
                yield batch[first:place]
                first, seen = place, {key}
        yield batch[first:]


def _still_blank(meters: frozenset[int], values: Floats) -> frozenset[int]:
    """The same set, and not a copy, if a snapshot reads none of them."""
    if not meters:
        return meters
    blank = meters.intersection(np.flatnonzero(np.isnan(values)).tolist())
    return meters if len(blank) == len(meters) else blank
