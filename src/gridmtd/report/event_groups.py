"""A run's events by how much they matter, since a week has hundreds of routine ones."""

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Self

if TYPE_CHECKING:
    from gridmtd.model.grid import Grid


URGENT = ("attack", "ambiguous")
ROUTINE = ("tap", "shunt")

Numbered = tuple[int, dict[str, Any]]  # an event, after its place in the result from 1


@dataclass(frozen=True)
class ElementOperations:
    """The events of one transformer or bank, in time order."""

    cause: str
    element: str
    events: list[Numbered]


@dataclass(frozen=True)
class EventGroups:
    """`urgent` has the attacks and then the ambiguous events. `routine` has the busiest first."""

    urgent: list[Numbered]
    others: list[Numbered]
    routine: list[ElementOperations]

    @classmethod
    def of(cls, grid: "Grid", events: Iterable[dict[str, Any]], after: int = 0) -> Self:
        """Of the events that last until `after` some snapshot."""
        numbered = [(n, each) for n, each in enumerate(events, start=1) if each["last"] > after]
        urgent = [(n, each) for cause in URGENT for n, each in numbered if each["cause"] == cause]
        others = [(n, each) for n, each in numbered if each["cause"] not in URGENT + ROUTINE]
        by_element = defaultdict[tuple[str, str], list[Numbered]](list)
        for number, each in numbered:
            if each["cause"] in ROUTINE:
                by_element[each["cause"], _element(grid, each)].append((number, each))
        routine = [ElementOperations(*key, own) for key, own in by_element.items()]
        return cls(urgent, others, sorted(routine, key=lambda each: -len(each.events)))

    @property
    def operations(self) -> int:
        return sum(len(each.events) for each in self.routine)


def event_kind(event: dict[str, Any]) -> str:
    """Its cause, or a closer word where one cause covers things that an operator keeps apart."""
    if event["unit_fault"]:
        return f"{event['unit_fault']} unit"
    is_split = event["cause"] == "topology" and event["suspect_buses"]
    return "split bus" if is_split else str(event["cause"])


def _element(grid: "Grid", event: dict[str, Any]) -> str:
    if event["cause"] == "tap":
        return grid.branch_label(event["suspect_branches"][0])
    return f"bus {grid.bus_label(event['suspect_buses'][0])}"
