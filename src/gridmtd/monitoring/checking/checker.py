"""The check of a batch of snapshots: a plain state and readings in, a state and verdicts out."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from gridmtd.arrays import Floats
from gridmtd.model.readings import Batch
from gridmtd.monitoring.checking import stages
from gridmtd.monitoring.checking.verdict import Snapshot, Verdict
from gridmtd.monitoring.estimation.fitting import Fitter, Visited
from gridmtd.monitoring.inputs.plausibility import Plausibility, expected_readings
from gridmtd.monitoring.options import EstimatorOptions
from gridmtd.power.measurement_model import MeasurementModel


@dataclass(frozen=True, eq=False)
class CheckState:
    """All that a check remembers of earlier snapshots. Meters go by their index in the readings."""

    last_values: Floats  # to tell a frozen feed
    never_read: frozenset[int]  # meters that have been blank so far, which leave the model
    never_usable: frozenset[int]  # likewise blank or wild, for snapshots that have wild meters
    visited: Visited = field(default_factory=dict)
    # Snapshots that lost wild meters must share no linearisation with a fit that those distorted.
    visited_without_wild: Visited = field(default_factory=dict)
    previous: stages.Neighbour | None = None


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

    def first_state(self) -> CheckState:
        every = frozenset(range(count := len(self.options.points)))
        return CheckState(np.full(count, np.nan), every, every)

    def fitter(self, visited: Visited) -> Fitter:
        return Fitter(self.options, self.model, visited)

    def looking_ahead(self, state: CheckState, batch: Batch) -> CheckState:
        """With the meters that a batch reads, so that all its parts have the same model."""
        if not state.never_read:
            return state
        values = stages.usable_values(self.options, batch.values)
        return replace(state, never_read=_still_blank(state.never_read, values))

    def prepare(self, state: CheckState, batch: Batch) -> tuple[CheckState, list[Snapshot]]:
        values = stages.usable_values(self.options, batch.values)
        never_read = _still_blank(state.never_read, values)
        problems = self.plausibility.problems(batch.values, state.last_values)
        snapshots = stages.snapshots_of(
            self.options, replace(batch, values=values), problems, never_read, self.tests_repeats
        )
        return replace(state, last_values=batch.values[-1].copy(), never_read=never_read), snapshots

    def check(self, state: CheckState, batch: Batch) -> tuple[CheckState, list[Verdict]]:
        state, snapshots = self.prepare(state, batch)
        return self.judged(state, snapshots, batch.values)

    def judged(
        self, state: CheckState, snapshots: Sequence[Snapshot], given: Floats
    ) -> tuple[CheckState, list[Verdict]]:
        """Verdicts on prepared snapshots. `given` are their readings as the file has them."""
        first, second = self.fitter(state.visited), self.fitter(state.visited_without_wild)

        verdicts = stages.estimated_and_tested(first, snapshots, self.gross_sigmas)
        screened = stages.without_wild_meters(first, verdicts, given, self.gross_sigmas)
        values = (screened.get(place, each).values for place, each in enumerate(snapshots))
        never_usable = _still_blank(state.never_usable, values)
        verdicts = stages.tested_again(second, verdicts, screened, never_usable, self.gross_sigmas)
        verdicts = [
            stages.diagnosed(second if each.snapshot.wild else first, each, not self.gross_sigmas)
            for each in verdicts
        ]
        verdicts = stages.with_stuck_devices_confirmed(first, verdicts, state.previous)
        verdicts = list(map(stages.unless_frozen, verdicts))

        return replace(
            state,
            never_usable=never_usable,
            visited=first.visited,
            visited_without_wild=second.visited,
            previous=stages.Neighbour.of(verdicts[-1]),
        ), verdicts

    def verdicts(self, batches: Iterable[Batch]) -> Iterator[Verdict]:
        """On a whole stream."""
        state = self.first_state()
        for batch in batches:
            state = self.looking_ahead(state, batch)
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


def _still_blank(meters: frozenset[int], rows: Iterable[Floats]) -> frozenset[int]:
    if not meters:
        return meters
    return meters.intersection(np.flatnonzero(np.isnan(list(rows)).all(axis=0)).tolist())
