"""Events: findings that are alike and close in time, joined into one."""

from collections import deque
from collections.abc import Callable
from dataclasses import asdict, dataclass, field

from gridmtd.model.result import Record

_JOINED_WITHIN = 30  # snapshots between two findings of one event
_TIMES_KEPT = 1024  # since an event's first snapshot is told some time after it


@dataclass(frozen=True)
class Observation:
    """What is wrong, where, and by how much."""

    cause: str
    text: str
    suspect_buses: list[int] = field(default_factory=list)
    suspect_meters: list[Record] = field(default_factory=list)
    suspect_branches: list[int] = field(default_factory=list)
    bias_rad: float | None = None
    mw: float | None = None
    score: float | None = None

    def continues(self, earlier: "Observation") -> bool:
        if self.cause != earlier.cause:
            return False
        if self.suspect_branches:
            return self.suspect_branches[0] in earlier.suspect_branches
        if self.suspect_buses:
            same_way = (self.bias_rad or 0) * (earlier.bias_rad or 0) > 0
            same_bus = self.suspect_buses[0] == earlier.suspect_buses[0]
            return self.suspect_buses[0] in earlier.suspect_buses and same_way == same_bus
        if self.suspect_meters:
            return bool(self.suspect_meters[0]["meter"] == earlier.suspect_meters[0]["meter"])
        return self.cause != "readings" or self.text == earlier.text


@dataclass(eq=False)
class Event:
    """Snapshots are counted from 1."""

    first: int
    raised: int
    last: int
    first_time: str | None
    raised_time: str | None
    last_time: str | None
    found: Observation

    def record(self) -> Record:
        when = {key: value for key, value in vars(self).items() if key != "found"}
        return when | asdict(self.found)


class EventLog:
    """`on_event` gets each event as it is raised, and again if its cause changes."""

    def __init__(self, on_event: Callable[[Record], object] | None) -> None:
        self.events: list[Event] = []
        self.now = 0
        self._on_event, self._recent = on_event, list[Event]()
        self._times = deque[str | None](maxlen=_TIMES_KEPT)

    def tick(self, time: str) -> None:
        self.now += 1
        self._times.append(time or None)

    def report(self, found: Observation, first: int | None = None) -> Event:
        """Something that holds now, and has since `first`."""
        first = first or self.now
        self._recent = [e for e in self._recent if self.now - e.last < _TIMES_KEPT]
        if event := self._continued(found, first):
            return self.update(event, found)
        first_time = self._times[max(first - self.now - 1, -len(self._times))]
        event = Event(
            first, self.now, self.now, first_time, self._times[-1], self._times[-1], found
        )
        self.events.append(event)
        self._recent.append(event)
        self._tell(event)
        return event

    def update(self, event: Event, found: Observation) -> Event:
        """The event with its newest finding, or the other event that it turns out to be part of."""
        earlier = event.found
        if found.cause != earlier.cause and (other := self._continued(found, event.first)):
            self.events = [each for each in self.events if each is not event]
            self._recent = [each for each in self._recent if each is not event]
            if event.first < other.first:
                other.first, other.first_time = event.first, event.first_time
            event, earlier = other, other.found
        event.found, event.last, event.last_time = found, self.now, self._times[-1]
        if found.cause != earlier.cause:
            self._tell(event)
        return event

    def _continued(self, found: Observation, first: int) -> Event | None:
        linear = (each for each in reversed(self._recent) if first - each.last <= _JOINED_WITHIN)
        return next((each for each in linear if found.continues(each.found)), None)

    def _tell(self, event: Event) -> None:
        if self._on_event:
            self._on_event(event.record())
