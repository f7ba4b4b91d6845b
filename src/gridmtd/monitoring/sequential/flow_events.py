"""A false flow as an event, which takes in the other events that the same attack has raised."""

from collections.abc import Collection
from dataclasses import dataclass, replace

import numpy as np

from gridmtd.model.grid import Grid
from gridmtd.model.meter_names import Terminal, parse_point
from gridmtd.monitoring.branches.branch_detector import BranchState, Sighting
from gridmtd.monitoring.branches.branch_tests import BranchTests, Family
from gridmtd.monitoring.branches.standing_faults import StandingFault
from gridmtd.monitoring.branches.tracked_flows import TrackedFlow
from gridmtd.monitoring.estimation.fitting import Fitter
from gridmtd.monitoring.faults.suspect_records import change_text
from gridmtd.monitoring.options import EstimatorOptions
from gridmtd.monitoring.sequential.events import (
    JOINED_WITHIN,
    Event,
    EventLog,
    FlowFinding,
    Observation,
)

_ONSET_DOUBT = 15  # snapshots by which a weak false flow may have begun before its likeliest start
_MUCH_LARGER = 1.5  # times the clearest false flow, from which another line's is given too
_STILL_ON = 3  # snapshots of its own test in which a false flow may fail to show, by unlucky draws


@dataclass(frozen=True)
class FlowEvent:
    """The event of the false flow that is being followed, and the buses at which it shows."""

    number: int
    buses: frozenset[int]


def with_fault_logged(
    log: EventLog, options: EstimatorOptions, fault: StandingFault, is_new: bool
) -> tuple[EventLog, list[int]]:
    """Also the events that a new fault turns out to have caused, which become its own.

    No single move tells a lightly loaded device that is stuck from an attack at one of its ends.
    """
    change, grid = fault.change, options.grid
    text, branches = change_text(options, change), [change.row + 1]
    found = Observation(change.cause, text, suspect_branches=branches, mw=change.mw)
    for event in log.events.values():  # the other tests give a score, and the buses that fit too
        if found.continues(event.found) and event.last >= fault.first:
            found = replace(found, suspect_buses=event.found.suspect_buses, score=event.found.score)
    mistaken = [
        event.number
        for event in log.events.values()
        if is_new
        and event.found.cause in ("attack", "ambiguous", "meter")
        and event.first >= fault.first - _ONSET_DOUBT
        and event.last >= fault.first
        and not buses_of(grid, event).isdisjoint(_ends(grid, branches))
    ]
    for number in mistaken:
        log = log.without_flow(number).updated(number, found)[0]
    return log.reported(found, fault.first)[0], mistaken


def with_flow_logged(
    log: EventLog,
    known: FlowEvent | None,
    branches: BranchState,
    sightings: list[Sighting],
    tests: BranchTests,
    fitter: Fitter,
    is_doubted: bool,
) -> tuple[EventLog, FlowEvent | None, list[int]]:
    """With the clearest false flow; its event; and the numbers of the events that are now that.

    What the protected meters alone show `is_doubted` if bad data could account for it.
    """
    grid, followed = tests.options.grid, [each.track for each in branches.families if each.track]
    if not followed:
        return log, None, []
    if known and not (known.number in log.events and log.events[known.number].flow):
        known = None  # a fault has turned out to be its cause
    if sightings:
        sighting = max(sightings, key=lambda each: each.track.score)
        lasting = [each for each in followed if each.quiet <= _STILL_ON]
        clearest = max(lasting, key=lambda track: track.score)
        flow = _finding(
            tests,
            fitter,
            replace(sighting, track=clearest, is_confirmed=any(s.is_confirmed for s in sightings)),
            lasting,
            is_doubted,
        )
        buses = _ends(grid, flow.branches) | _supporting_buses(grid, sighting)
        first = min(track.first for track in lasting)
        if known and first <= log.events[known.number].last:  # the attack goes on, or has spread
            log, number = log.with_flow(flow, first, known.number)
            buses |= known.buses
        else:
            log, number = log.with_flow(flow, first)
        known = FlowEvent(number, frozenset(buses))
    if known is None or all(track.quiet > _STILL_ON for track in followed):
        return log, known, []
    attack, standing = log.events[known.number], [each.change.row + 1 for each in branches.faults]
    parts = [
        each.number
        for each in log.events.values()
        if each is attack or _is_part(grid, each, attack, known.buses, standing)
    ]
    log, number = log.joined(parts, attack.flow)
    return log, replace(known, number=number), parts


def _finding(
    tests: BranchTests,
    fitter: Fitter,
    sighting: Sighting,
    lasting: list[TrackedFlow],
    is_doubted: bool,
) -> FlowFinding:
    """`lasting` has what each family of tests is following."""
    grid, track = tests.options.grid, sighting.track
    branches = grid.network.branch[track.suspects(tests)].tolist()
    false_mw, flow_mw = track.means_mw(track.line)
    error = track.error_mw(tests.estimate_variance(fitter, sighting.fit, branches[0]))
    places = 0 if error >= 10 else 1
    text = (
        f"false readings put the flow on {grid.branch_label(branches[0])} out by "
        f"{false_mw:+,.{places}f} MW; corrected, it is {flow_mw - false_mw:z,.{places}f} ± "
        f"{max(error, 0.1):,.{places}f} MW"
    )
    largest, largest_mw = max((each.largest(tests) for each in lasting), key=lambda x: abs(x[1]))
    if largest != track.line and abs(largest_mw) > _MUCH_LARGER * abs(false_mw):
        label = grid.branch_label(int(grid.network.branch[largest]))
        text += f"; {label} is further out, by about {largest_mw:+,.0f} MW"
    is_contradicted = not is_doubted and any(each.family == Family.KNOWN for each in lasting)
    proof = sighting.is_confirmed or (None if is_contradicted else False)
    return FlowFinding(
        text,
        branches,
        false_mw,
        flow_mw - false_mw,
        error,
        track.score,
        proof,
        tuple(sorted(_ends(grid, branches[:1]))),
    )


def _supporting_buses(grid: Grid, sighting: Sighting) -> set[int]:
    live = sighting.fit.linearisation.network.branch
    lines = np.flatnonzero(live == grid.network.branch[sighting.track.line]).tolist()
    return {bus for line in lines for bus in sighting.estimator.supporting_buses(line)}


def _is_part(
    grid: Grid, event: Event, attack: Event, buses: Collection[int], standing: Collection[int]
) -> bool:
    """Whether an event is only a mark of an attack that shows at some `buses`.

    False data also looks like faulty meters or a stuck device here and there. Such a fault keeps
    its cause if it came first or is elsewhere, or if its branch is among the `standing` faults.
    """
    found, flow = event.found, attack.flow
    is_resumed = bool(flow and event.flow and flow.branches[0] in event.flow.branches)
    if flow is None or event.last < attack.first - JOINED_WITHIN * is_resumed:
        return False
    if found.unit_fault or found.cause in ("unexplained", "tap", "shunt"):
        return found.cause == "unexplained"
    if found.cause not in ("attack", "ambiguous") and event.first < attack.first - _ONSET_DOUBT:
        return False
    if found.cause == "topology" and found.suspect_buses:  # a split is in the model already
        return False
    if found.cause in ("device", "topology"):
        return found.suspect_branches[0] in {*flow.branches} - {*standing}
    return not buses_of(grid, event).isdisjoint(buses)


def buses_of(grid: Grid, event: Event) -> set[int]:
    """Those that it suspects, and those at its meters and its false flows."""
    found = event.found
    buses = {*found.suspect_buses, *_ends(grid, event.flow.branches if event.flow else [])}
    for meter in found.suspect_meters:
        _, terminal, row = parse_point(grid, meter["meter"])
        buses |= {int(grid.buses.id[row])} if terminal == Terminal.BUS else _ends(grid, [row + 1])
    return buses


def _ends(grid: Grid, branches: list[int]) -> set[int]:
    """The buses at the ends of some branches. Joined busbars go by the first of them."""
    rows, network = np.array(branches, dtype=np.int64) - 1, grid.network
    nodes = grid.nodes_of(np.r_[grid.branches.from_bus[rows], grid.branches.to_bus[rows]])
    return set(network.bus_id[nodes[nodes >= 0]].tolist())
