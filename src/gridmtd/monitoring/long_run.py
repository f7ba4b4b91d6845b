"""One run of the monitor, which may be fed in parts and stopped after any step."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

from gridmtd.model.readings import Batch
from gridmtd.monitoring.checking.hints import SetUpHints
from gridmtd.monitoring.inputs.wear import WEAR_SNAPSHOTS, shows_wear, with_usual_errors
from gridmtd.monitoring.sequential.events import Event
from gridmtd.monitoring.sequential.run_tally import RunTally
from gridmtd.monitoring.stepping import Monitor, MonitorState

# A run stops, reports and saves between steps. Longer ones would be no quicker for each snapshot.
_LONGEST_STEP = 256


@dataclass(frozen=True, eq=False)
class Monitors:
    """The monitor as the user `stated` it, and the one for a grid that turns out to be worn."""

    stated: Monitor

    @cached_property
    def worn(self) -> Monitor | None:
        """None unless the run has a schedule, and neither a calibration nor stated errors."""
        options = self.stated.options
        if options.corrections or options.errors or not options.is_scheduled:
            return None
        return replace(self.stated, options=with_usual_errors(options))

    def in_use(self, is_worn: bool) -> Monitor:
        return self.worn if is_worn and self.worn else self.stated

    def steps_of(self, batch: Batch) -> Iterator[Batch]:
        for first in range(0, len(batch.rows), _LONGEST_STEP):
            yield from self.stated.checker.in_parts(batch[first : first + _LONGEST_STEP])


@dataclass(eq=False)
class LongRun:
    """All that the run has learnt and found, as plain data.

    A part ends when its readings do. One that was stopped or killed goes on in the next call.
    """

    monitor: MonitorState
    tally: RunTally
    earlier_snapshots: int = 0  # in the parts before the latest
    has_part_ended: bool = False
    is_worn: bool = False
    first_snapshots: Batch | None = None  # until there are enough to settle that

    @classmethod
    def first(cls, monitor: Monitor) -> Self:
        return cls(monitor.first_state(), RunTally(SetUpHints.of(monitor.options)))

    @property
    def events(self) -> list[Event]:
        """In the order in which they began."""
        events = self.tally.closed + self.monitor.open_events
        return sorted(events, key=lambda event: (event.first, event.raised, event.number))

    @property
    def is_whole(self) -> bool:
        """False if an error came in the middle of tallying a step."""
        return self.tally.snapshots == self.monitor.detector.log.now

    def step(self, monitors: Monitors, batch: Batch) -> list[Event]:
        """Take some snapshots, and give the events that they raise."""
        before, first, raised = self.tally.snapshots, None, list[Event]()
        if monitors.worn and before < WEAR_SNAPSHOTS:
            first = batch[: WEAR_SNAPSHOTS - before]
            first = self.first_snapshots.followed_by(first) if self.first_snapshots else first
            raised = self._with_wear_judged(monitors, first)
        raised += self._taking(monitors.in_use(self.is_worn), batch)
        self.first_snapshots = first if self.tally.snapshots < WEAR_SNAPSHOTS else None
        if self.has_part_ended:
            self.earlier_snapshots, self.has_part_ended = before, False
        return raised

    def _taking(self, monitor: Monitor, batch: Batch) -> list[Event]:
        self.monitor, outcome = monitor.step(self.monitor, batch)
        for verdict, score in zip(outcome.verdicts, outcome.scores, strict=True):
            self.tally.note(verdict, score)
        for event in outcome.closed:
            self.tally.close(event)
        return outcome.raised

    def _with_wear_judged(self, monitors: Monitors, first: Batch) -> list[Event]:
        """Judge it again each time that the `first` snapshots double. A live feed cannot wait.

        If the answer changes, those so far are tested afresh, so the run goes on as it would have
        with them all at once. Any events that only this raises are given.
        """
        doubled = 1 << (len(first.rows).bit_length() - 1)
        if doubled <= self.tally.snapshots:
            return []
        if (is_worn := shows_wear(monitors.stated.options, first[:doubled])) == self.is_worn:
            return []
        again, raised = self.first(monitor := monitors.in_use(is_worn)), list[Event]()
        for some in monitors.steps_of(first[: self.tally.snapshots]):
            raised += again._taking(monitor, some)
        told = {(event.raised, event.found.cause) for event in self.events}
        self.monitor, self.tally, self.is_worn = again.monitor, again.tally, is_worn
        return [event for event in raised if (event.raised, event.found.cause) not in told]
