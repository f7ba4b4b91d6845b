"""Events: observations that are alike and close in time, joined into one."""

from collections.abc import Collection
from dataclasses import asdict, dataclass, field, replace
from typing import Self

from gridmtd.model.result import Record

_JOINED_WITHIN = 30  # snapshots between two observations of one event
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


@dataclass(frozen=True)
class Event:
    """Snapshots are counted from 1. So is `number`, in the order in which events were raised."""

    number: int
    first: int
    raised: int
    last: int
    first_time: str | None
    raised_time: str | None
    last_time: str | None
    found: Observation

    def record(self) -> Record:
        when = {key: value for key, value in vars(self).items() if key not in ("number", "found")}
        return when | asdict(self.found)


@dataclass(frozen=True)
class EventLog:
    """The events that a new observation could still continue, by their numbers.

    `news` has each event as it was when it was raised, and again when its cause changed.
    """

    now: int = 0  # the number of the latest snapshot
    times: tuple[str | None, ...] = ()  # of the latest snapshots
    events: dict[int, Event] = field(default_factory=dict)
    raised: int = 0  # how many events so far
    news: tuple[Event, ...] = ()

    def advanced(self, time: str) -> Self:
        return replace(self, now=self.now + 1, times=(*self.times[1 - _TIMES_KEPT :], time or None))

    def reported(self, found: Observation, first: int | None = None) -> tuple[Self, int]:
        """With something that holds now, and has since `first`; and the number of its event."""
        first, number, time = first or self.now, self.raised + 1, self.times[-1]
        if event := self._continued(found, first):
            return self.updated(event.number, found)
        first_time = self.times[max(first - self.now - 1, -len(self.times))]
        event = Event(number, first, self.now, self.now, first_time, time, time, found)
        events, news = self.events | {number: event}, (*self.news, event)
        return replace(self, events=events, raised=number, news=news), number

    def updated(self, number: int, found: Observation) -> tuple[Self, int]:
        """With an event's newest observation. If its cause changes, it may join another event."""
        events, event = dict(self.events), self.events[number]
        if found.cause != event.found.cause and (other := self._continued(found, event.first)):
            del events[number]
            earlier = event if event.first < other.first else other
            event = replace(other, first=earlier.first, first_time=earlier.first_time)
        is_news = found.cause != event.found.cause
        events[event.number] = event = replace(
            event, found=found, last=self.now, last_time=self.times[-1]
        )
        return replace(self, events=events, news=self.news + (event,) * is_news), event.number

    def cleared(self, tracked: Collection[int]) -> tuple[Self, list[Event]]:
        """Without its news and the events that are long over; and those events."""
        over = [e for e in self.events.values() if self._is_over(e) and e.number not in tracked]
        events = {number: e for number, e in self.events.items() if e not in over}
        return replace(self, events=events, news=()), over

    def _is_over(self, event: Event) -> bool:
        return self.now - event.last >= _TIMES_KEPT

    def _continued(self, found: Observation, first: int) -> Event | None:
        for event in reversed(self.events.values()):
            is_near = first - event.last <= _JOINED_WITHIN and not self._is_over(event)
            if is_near and found.continues(event.found):
                return event
        return None
