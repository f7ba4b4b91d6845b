"""One run of the monitor, which may be fed in parts and stopped after any step."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Self

from gridmtd.model.readings import Batch
from gridmtd.monitoring.checking.hints import SetUpHints
from gridmtd.monitoring.sequential.events import Event
from gridmtd.monitoring.sequential.run_tally import RunTally
from gridmtd.monitoring.stepping import Monitor, MonitorState

# A run stops, reports and saves between steps. Longer ones would be no quicker for each snapshot.
_LONGEST_STEP = 256


@dataclass(eq=False)
class LongRun:
    """All that the run has learnt and found, as plain data.

    A part ends when its readings do. One that was stopped or killed goes on in the next call.
    """

    monitor: MonitorState
    tally: RunTally
    earlier_snapshots: int = 0  # in the parts before the latest
    has_part_ended: bool = False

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

    def step(self, monitor: Monitor, batch: Batch) -> list[Event]:
        """Take some snapshots, and give the events that they raise."""
        self.monitor, outcome = monitor.step(self.monitor, batch)
        if self.has_part_ended:
            self.earlier_snapshots, self.has_part_ended = self.tally.snapshots, False
        for verdict, score in zip(outcome.verdicts, outcome.scores, strict=True):
            self.tally.note(verdict, score)
        for event in outcome.closed:
            self.tally.close(event)
        return outcome.raised


def steps_of(monitor: Monitor, batch: Batch) -> Iterator[Batch]:
    for first in range(0, len(batch.rows), _LONGEST_STEP):
        yield from monitor.checker.in_parts(batch[first : first + _LONGEST_STEP])
