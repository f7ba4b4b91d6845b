"""What a run of the monitor has found so far, as its result will give it, in bounded memory."""

from dataclasses import dataclass, field

from gridmtd.monitoring.checking.hints import SetUpHints
from gridmtd.monitoring.checking.unseen import UnseenBuses
from gridmtd.monitoring.checking.untested import Untested
from gridmtd.monitoring.checking.verdict import Verdict
from gridmtd.monitoring.sequential.events import Event
from gridmtd.monitoring.sequential.timeline import Timeline
from gridmtd.monitoring.telemetry.telemetry_notes import TelemetryNotes

MOST_EVENTS = 10_000  # that are over and are still listed: about 15 MB
_DROPPED_AT_ONCE = 0.1  # of those, so that the list is seldom gone through


@dataclass(eq=False)
class RunTally:
    """Takes note of each verdict, and of each event that is over. It is saved with the state."""

    hints: SetUpHints
    untested: Untested = field(default_factory=Untested)
    unseen: UnseenBuses = field(default_factory=UnseenBuses)
    telemetry: TelemetryNotes = field(default_factory=TelemetryNotes)
    timeline: Timeline = field(default_factory=Timeline)
    first_move: int = 0
    last_time: str = ""
    closed: list[Event] = field(default_factory=list)
    dropped: int = 0  # events that are no longer in that list

    @property
    def snapshots(self) -> int:
        return self.untested.snapshots

    def note(self, verdict: Verdict, score: float | None) -> None:
        self.hints.note(verdict)
        self.untested.note(verdict)
        self.unseen.note(verdict)
        self.telemetry.note(verdict.snapshot.telemetry, verdict.snapshot.time)
        self.timeline.add(verdict.snapshot.time, score, verdict.misfit)
        self.first_move = self.first_move or verdict.snapshot.configuration.move_number
        self.last_time = verdict.snapshot.time

    def close(self, event: Event) -> None:
        """The oldest make room, but attacks go last, so that no flood of faults can erase one."""
        self.closed.append(event)
        if len(self.closed) > MOST_EVENTS:
            self.closed.sort(key=lambda each: (each.found.cause == "attack", each.last))
            del self.closed[: (count := round(_DROPPED_AT_ONCE * MOST_EVENTS))]
            self.dropped += count

    def notices(self) -> list[str]:
        dropped = (
            f"{self.dropped:,} older events are no longer listed, since a run keeps about "
            f"{MOST_EVENTS:,}. Attacks are kept longest. Save the results from time to time."
        )
        return [
            *self.hints.notices(self.untested.warning),
            *self.unseen.notices(),
            *self.telemetry.pace_notices(self.hints.options),
            *[dropped] * bool(self.dropped),
        ]
