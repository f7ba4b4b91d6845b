"""Events: observations that are alike and close in time, joined into one."""

from collections.abc import Collection, Iterable, Sequence
from dataclasses import asdict, dataclass, field, replace
from typing import Self

from gridmtd.model.result import Record

JOINED_WITHIN = 30  # snapshots between two observations of one event
_ONE_OPERATION = 2  # likewise for a tap or a bank, each of whose operations is an event
_ONE_BUS = 0.5  # of a false flow, which a suspect bus must account for, or it is only a mark of it
_UNPROVEN = "; but it has not been seen to follow the secret moves, so it may be a fault"
_TIMES_KEPT = 1024  # since an event's first snapshot is told some time after it
_FAINT = 0.25  # of the score of an attack's clearest part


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
    unobservable_buses: list[int] = field(default_factory=list)
    unit_fault: str = ""  # lost, frozen or late, if the suspect buses are those of such units
    # Of an attack under a schedule: whether it has been seen to. None if it needs no such proof.
    follows_secret: bool | None = None

    @property
    def extent(self) -> int:
        return len(self.suspect_buses) + len(self.unobservable_buses)

    @property
    def stated_cause(self) -> str:
        return "ambiguous" if self.follows_secret is False else self.cause

    def as_proven_as(self, others: Iterable["Observation"]) -> Self:
        """An attack that has been earned stays so."""
        if self.cause != "attack":
            return self
        proofs = {each.follows_secret for each in others if each.cause == "attack"}
        proofs.add(self.follows_secret)
        return replace(self, follows_secret=max(proofs, key=(False, None, True).index))

    def continues(self, earlier: "Observation") -> bool:
        if self.unit_fault or earlier.unit_fault:
            ours, theirs = set(self.suspect_buses), set(earlier.suspect_buses)
            is_same = self.unit_fault == "late" or ours == theirs or bool(ours & theirs)
            return is_same and self.unit_fault == earlier.unit_fault
        if self.cause != earlier.cause:
            return False
        if self.cause == "topology" and (self.suspect_buses or earlier.suspect_buses):  # a split
            return not set(self.suspect_buses).isdisjoint(earlier.suspect_buses)
        if self.suspect_branches:
            return self.suspect_branches[0] in earlier.suspect_branches
        if self.cause == "shunt":
            return self.suspect_buses[0] in earlier.suspect_buses
        if self.suspect_buses:
            same_way = (self.bias_rad or 0) * (earlier.bias_rad or 0) > 0
            same_bus = self.suspect_buses[:1] == earlier.suspect_buses[:1]
            # A steady fault fits an attack of either sign, as the moves have it.
            is_alike = same_way == same_bus or earlier.follows_secret is False
            return self.suspect_buses[0] in earlier.suspect_buses and is_alike
        if self.suspect_meters:
            names = [each["meter"] for each in earlier.suspect_meters[:1]]
            return self.suspect_meters[0]["meter"] in names
        return self.cause != "readings" or self.text == earlier.text


@dataclass(frozen=True)
class FlowFinding:
    """A false flow on the first of `branches`. The flows are means over the event, in MW."""

    text: str
    branches: list[int]
    false_mw: float
    corrected_mw: float
    error_mw: float  # the standard error of that
    score: float
    follows_secret: bool | None = None  # as for an `Observation`
    ends: tuple[int, ...] = ()  # the buses of its branch, one of which false readings have shifted

    @property
    def alone(self) -> Observation:
        """Of an event that no other test has seen."""
        return Observation("attack", "", follows_secret=self.follows_secret)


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
    flow: FlowFinding | None = None  # which makes it an attack, whatever else would explain it

    def record(self) -> Record:
        when = {k: v for k, v in vars(self).items() if k not in ("number", "found", "flow")}
        found, flow = self.found, self.flow
        if flow:
            is_one_bus = bool(found.suspect_buses) and (found.mw or 0) > _ONE_BUS * abs(
                flow.false_mw
            )
            if found.suspect_buses and not (is_one_bus or found.suspect_meters):
                found = replace(found, text="", bias_rad=None)
            found = replace(
                found,
                text="; ".join(filter(None, (flow.text, found.text))),
                suspect_buses=found.suspect_buses or list(flow.ends),
                suspect_branches=flow.branches,
                mw=found.mw if is_one_bus else abs(flow.false_mw),
                score=max(found.score or 0, flow.score),
            )
        sizes = {
            "false_flow_mw": flow and flow.false_mw,
            "corrected_flow_mw": flow and flow.corrected_mw,
            "corrected_flow_error_mw": flow and flow.error_mw,
        }
        text = found.text + _UNPROVEN * (found.follows_secret is False)
        what = asdict(replace(found, cause=found.stated_cause, text=text))
        del what["follows_secret"]
        what["unit_fault"] = found.unit_fault or None
        return when | what | sizes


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
        first = first or self.now
        if event := self._continued(found, first):
            if found.unit_fault and found.extent < event.found.extent:  # some units are back
                found = event.found
            return self.updated(event.number, found)
        return self._raising(found, first)

    def _raising(self, found: Observation, first: int) -> tuple[Self, int]:
        number, time = self.raised + 1, self.times[-1]
        first_time = self.times[max(first - self.now - 1, -len(self.times))]
        event = Event(number, first, self.now, self.now, first_time, time, time, found)
        events, news = self.events | {number: event}, (*self.news, event)
        return replace(self, events=events, raised=number, news=news), number

    def updated(self, number: int, found: Observation) -> tuple[Self, int]:
        """With an event's newest observation. If its cause changes, it may join another event."""
        events, event = dict(self.events), self.events[number]
        if found.cause in ("tap", "shunt") and event.found.follows_secret is False:
            event = replace(event, flow=None)
        is_mark = event.found.follows_secret and found.cause not in ("device", "topology")
        if (event.flow or is_mark) and found.cause != "attack":  # it may outlast that by chance
            return self, number
        found = _clearest_attack([found, event.found]) if event.flow else found
        found = found.as_proven_as([event.found])
        if found.cause != event.found.cause and (other := self._continued(found, event.first)):
            del events[number]
            earlier = event if event.first < other.first else other
            event = replace(other, first=earlier.first, first_time=earlier.first_time)
            found = found.as_proven_as([other.found])
        is_news = found.stated_cause != event.found.stated_cause
        events[event.number] = event = replace(
            event, found=found, last=self.now, last_time=self.times[-1]
        )
        return replace(self, events=events, news=self.news + (event,) * is_news), event.number

    def with_flow(self, flow: FlowFinding, first: int, number: int = 0) -> tuple[Self, int]:
        """With a false flow that holds now, in the event with a `number` or else in a new one."""
        log, number = (self, number) if number else self._raising(flow.alone, first)
        before = log.events[number]
        found = before.found.as_proven_as([flow.alone])
        event = replace(before, found=found, flow=flow, last=log.now, last_time=log.times[-1])
        news = log.news + (event,) * (found.stated_cause != before.found.stated_cause)
        return replace(log, events=log.events | {number: event}, news=news), number

    def without_flow(self, number: int) -> Self:
        return replace(self, events=self.events | {number: replace(self.events[number], flow=None)})

    def joined(self, numbers: Collection[int], flow: FlowFinding | None) -> tuple[Self, int]:
        """With some events as one attack, under the first of their numbers."""
        parts = [self.events[number] for number in sorted(numbers)]
        # A new part times the start poorly if it is faint, or rests on one snapshot of each move.
        least = _FAINT * max(each.found.score or 0 for each in parts)
        timed = [
            each
            for each in parts
            if each.raised < self.now
            or (each.flow is None and (each.found.score or least) >= least)
        ] or parts
        oldest, earliest = parts[0], min(timed, key=lambda each: each.first)
        latest = max((e for e in parts if e.found.cause == "attack"), key=lambda each: each.last)
        event = replace(
            oldest,
            first=earliest.first,
            first_time=earliest.first_time,
            last=latest.last,
            last_time=latest.last_time,
            found=_clearest_attack([each.found for each in parts]),
            flow=flow,
        )
        events = {n: e for n, e in self.events.items() if n == event.number or n not in numbers}
        news = tuple(
            each for each in self.news if each.number not in numbers or each.last < self.now
        )
        is_known = any(
            each.found.stated_cause == event.found.stated_cause
            and not any(told.number == each.number and told.last == self.now for told in self.news)
            for each in parts
        )
        news += (event,) * (not is_known)
        return replace(self, events=events | {event.number: event}, news=news), event.number

    def cleared(self, tracked: Collection[int]) -> tuple[Self, list[Event]]:
        """Without its news and the events that are long over; and those events."""
        over = [e for e in self.events.values() if self._is_over(e) and e.number not in tracked]
        events = {number: e for number, e in self.events.items() if e not in over}
        return replace(self, events=events, news=()), over

    def _is_over(self, event: Event) -> bool:
        return self.now - event.last >= _TIMES_KEPT

    def _continued(self, found: Observation, first: int) -> Event | None:
        within = _ONE_OPERATION if found.cause in ("tap", "shunt") else JOINED_WITHIN
        for event in reversed(self.events.values()):
            is_near = first - event.last <= within and not self._is_over(event)
            if is_near and found.continues(event.found):
                return event
        return None


def _clearest_attack(observations: Sequence[Observation]) -> Observation:
    attacks = [each for each in observations if each.cause == "attack"]
    return max(attacks, key=lambda each: each.score or 0).as_proven_as(attacks)
