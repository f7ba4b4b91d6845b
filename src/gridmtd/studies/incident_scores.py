"""Scoring a detector's events against what truly happened in a simulation."""

from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from gridmtd.arrays import Ints
from gridmtd.model.grid import Grid
from gridmtd.model.incident import Incident, TrueIncident
from gridmtd.model.meter_names import format_meter
from gridmtd.model.result import Record

EventRecord = Mapping[
    str, Any
]  # as `monitor` gives it; an alarm alone has `first`, `raised` and `last`

_CAUSES = {"meter": "meter", "open": "topology", "stuck": "device"}  # any other kind is an attack
# Causes which say only that snapshots went untested. That catches nothing, and is no false event.
_UNTESTED = ("unobservable", "untestable", "failed")
_OVERRUN = 3  # snapshots by which an event may outlast its cause, and so not catch the next one


def score_events(
    grid: Grid,
    truth: Sequence[TrueIncident],
    events: Sequence[EventRecord],
    move_starts: Sequence[int],
    is_simulated: bool = True,
) -> Record:
    """For each true incident, whether and how soon it was caught; and the events that are false.

    An event belongs to the incidents that it overlaps and whose place it names. If there are none,
    it belongs to all that it overlaps and that had begun when it was raised, and else it is false.
    An outage that the statuses report should raise no event, and so is not scored.

    A table of incidents has no way to list a tap, a bank, a split bus or a faulty terminal unit. So
    unless the grid `is_simulated`, and so had none, such an event is not false, and it catches only
    an incident whose place it names. The others are counted by cause, as `unscored_events`.

    Snapshots are counted from 1. `move_starts` are those at which another move comes into force.
    """
    truth = [each for each in truth if each.incident.kind != "outage"]
    firsts, lasts = (
        np.array([getattr(each.incident, end) for each in truth], dtype=np.int64)
        for end in ("first", "last")
    )
    own: dict[int, list[EventRecord]] = defaultdict(list)
    false_events, unscored = [], Counter[str]()
    for event in sorted(events, key=lambda each: each["raised"]):
        if event.get("cause") in _UNTESTED:
            continue
        met = np.flatnonzero((firsts <= event["last"]) & (lasts >= event["first"])).tolist()
        begun = [index for index in met if firsts[index] <= event["raised"]]
        reached = event["last"] >= np.minimum(firsts + _OVERRUN, lasts)
        met = [index for index in met if index in begun or reached[index]]
        placed = [index for index in met if _is_right_place(grid, truth[index], event)]
        if not (is_simulated or set(placed) & set(begun)) and _is_ordinary(event):
            unscored[event["cause"]] += 1
            continue
        # An event that was raised before any of them is false, even if it runs on into one.
        if not begun:
            false_events.append(dict(event))
            continue
        for index in placed if set(placed) & set(begun) else begun:
            own[index].append(event)
    starts = np.array(move_starts, dtype=np.int64)
    incidents = [_scored(grid, each, own[index], starts) for index, each in enumerate(truth)]
    return {
        "caught": sum(each["caught"] for each in incidents),
        "missed": sum(not each["caught"] for each in incidents),
        "incidents": incidents,
        "false_events": false_events,
        "unscored_events": dict(unscored.most_common()),
    }


def _is_ordinary(event: EventRecord) -> bool:
    is_split = event.get("cause") == "topology" and event.get("suspect_buses")
    return bool(is_split or event.get("cause") in ("tap", "shunt", "readings"))


def _scored(
    grid: Grid, true: TrueIncident, events: Sequence[EventRecord], move_starts: Ints
) -> Record:
    """A delay counts the incident's first snapshot, or its first move, as 1.

    An event that runs on from an earlier incident at the same place has no delay to give.
    """
    incident = true.incident
    raised = next((each["raised"] for each in events if each["raised"] >= incident.first), None)
    named = [each for each in events if "cause" in each]
    placed = [each for each in named if _is_right_place(grid, true, each)]
    right = [each for each in placed or named if each["cause"] == _cause_of(incident)]
    doubtful = [each for each in placed or named if each["cause"] == "ambiguous"]
    record = true.record() | {
        "caught": bool(events),
        "raised": raised,
        "delay_snapshots": None,
        "delay_moves": None,
        "cause": (right or doubtful or placed or named)[0]["cause"] if named else None,
        "right_cause": bool(right) if named else None,
        "right_place": bool(placed) if named else None,
    }
    if raised is not None:
        before, by_then = move_starts.searchsorted([incident.first, raised], side="right").tolist()
        record["delay_snapshots"] = raised - incident.first + 1
        record["delay_moves"] = by_then - before + 1
    return record


def _cause_of(incident: Incident) -> str:
    return _CAUSES.get(incident.kind, "attack")


def _is_right_place(grid: Grid, true: TrueIncident, event: EventRecord) -> bool:
    """Whether the event suspects the faulty meter or branch, or a bus that was attacked.

    An attack spreads past its own buses where it works round a defence. So it is also placed by an
    event whose likeliest branch it falsified, or whose likeliest bus ends its worst branch.
    """
    incident, table = true.incident, grid.branches
    buses, branches = event.get("suspect_buses", ()), event.get("suspect_branches", ())
    if incident.meter is not None:
        name = format_meter(grid, *incident.meter)
        return any(each["meter"] == name for each in event.get("suspect_meters", ()))
    if not incident.is_attack:
        return incident.row + 1 in branches

    def nodes_at(branch: int) -> Ints:
        return grid.nodes_of(np.array([table.from_bus[branch - 1], table.to_bus[branch - 1]]))

    attacked = grid.network.node_of_row[list(incident.buses)]
    suspected = grid.nodes_of(np.array(buses, dtype=np.int64))
    if np.isin(suspected, attacked).any():
        return True
    if not true.falsified_branches:  # the attack was drawn, or the truth was written by hand
        return bool(branches) and bool(np.isin(nodes_at(branches[0]), attacked).any())
    is_at_worst = np.isin(suspected[:1], nodes_at(true.falsified_branches[0])).any()
    return bool(is_at_worst or (branches and branches[0] in true.falsified_branches))
