"""Events that a slight split has raised, which become its own once it is recognised."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from gridmtd.model.grid import Grid
from gridmtd.model.meter_names import Quantity, Terminal
from gridmtd.monitoring.checking.verdict import Verdict
from gridmtd.monitoring.estimation.fitting import Fitter
from gridmtd.monitoring.estimation.linearisation import Fit
from gridmtd.monitoring.secret.device_products import device_products
from gridmtd.monitoring.secret.secret_detector import without_device
from gridmtd.monitoring.sequential.detector_state import DetectorState
from gridmtd.monitoring.sequential.events import JOINED_WITHIN, Event, Observation
from gridmtd.monitoring.sequential.filter_tracking import without_branch
from gridmtd.monitoring.sequential.flow_events import buses_of
from gridmtd.monitoring.sequential.noise_tracking import allowance
from gridmtd.monitoring.sequential.snapshot_events import split_observation
from gridmtd.monitoring.splits.sightings import SplitSighting
from gridmtd.monitoring.splits.slight_splits import Remembered, explaining_split
from gridmtd.monitoring.splits.standing_splits import MOST_SPLITS, Splits, StandingSplit
from gridmtd.monitoring.splits.wrong_partitions import better_partition
from gridmtd.power.bus_splits import BusSplit
from gridmtd.power.settings import SettingKind

_REMEMBERED = 16  # snapshots
_TRIED_AT = (0, 2, 5, 9, 16, 32)  # snapshots since an event was raised
_REVIEWED_AT = (3, 6, 12)  # snapshots since the splits, or the settings that were found, changed
_REVIEWED_ON = 6  # snapshots
_JUST_BEFORE = 3  # snapshots by which another event of the same split may have ended before it
_MISTAKEN = ("attack", "ambiguous", "meter", "tap", "unexplained")  # what a split is taken for
_FLOWING_SIGMAS = 4.5  # of the mean reading of a line that looks open, at which it is not
_UNKNOWN = Observation("unexplained", "")


@dataclass(frozen=True, eq=False)
class RecentFits:
    """Of the latest snapshots that were stated on one network."""

    fits: tuple[Remembered, ...] = ()

    def added(self, number: int, verdict: Verdict) -> Self:
        if verdict.alarm is None or verdict.implausible or not verdict.fit:
            return self
        stated = verdict.snapshot.configuration
        is_alike = bool(self.fits) and self.fits[-1].stated.wiring == stated.wiring
        kept = self.fits[1 - _REMEMBERED :] if is_alike else ()
        return type(self)((*kept, Remembered(number, stated, verdict.fit.past())))


def with_splits_recognised(
    state: DetectorState, splits: Splits, before: RecentFits, verdict: Verdict, fitter: Fitter
) -> tuple[DetectorState, Splits, RecentFits]:
    """After a snapshot's events have been logged. `splits` is the same object unless they change.

    A split is tried behind each event that is due. One that this snapshot has shown by itself is
    tried behind the events that it may have caused while it was still slight.
    """
    now, recent = state.log.now, before.added(state.log.now, verdict)
    if recent is before or not (fit := verdict.fit):
        return state, splits, recent
    for sighting in verdict.snapshot.splits:
        if before.fits and all(
            sighting.split.row != each.row for each in before.fits[-1].stated.splits
        ):
            state = _with_earlier_events(state, sighting, before, fit, fitter)
    for sighting in verdict.snapshot.splits:
        if reviewed := _reviewed(state, sighting, recent, fit, fitter):
            state, new = reviewed
            kept = (StandingSplit(new) if each.split.row == new.row else each for each in splits)
            return state, tuple(kept), recent
    for event in state.log.events.values():
        if event.last < now or now - event.raised not in _TRIED_AT or len(splits) >= MOST_SPLITS:
            continue
        if event.found.follows_secret and now - event.raised > _REMEMBERED:
            continue  # what earned it the name of attack can no longer be weighed against a split
        is_ratio = event.found.cause == "tap" and event.found.mw is None  # which turns no angle
        is_doubted = (event.found.cause in _MISTAKEN and not is_ratio) or _is_flowing(
            event, recent, fitter
        )
        if is_doubted and (found := _behind(state, event, recent, fitter)):
            standing, gain = found
            assert standing.across is not None
            others = tuple(each for each, _ in standing.others)
            sighting = SplitSighting(standing.split, others, float(standing.across[0]), gain)
            beside = (each for each in _near(state, sighting, fit) if each is not event)
            if any(each.found.cause == "attack" for each in beside):
                continue  # what a large attack leaves over can look like a split
            parts = [event, *_open_lines(state, sighting, fit)]
            parts += [
                e
                for e in _near(state, sighting, fit)
                if e.found.cause in ("ambiguous", "meter") and e.first >= event.first - _JUST_BEFORE
            ]
            return _taken_over(state, sighting, parts, fit, fitter), (*splits, standing), recent
    return state, splits, recent


def _reviewed(
    state: DetectorState, sighting: SplitSighting, recent: RecentFits, fit: Fit, fitter: Fitter
) -> tuple[DetectorState, BusSplit] | None:
    """A split's better partition, and the state without any settings that stood in for that.

    It is looked for while the split is new, and behind each event beside it that is due.
    """
    now, found, near = state.log.now, state.found, _near(state, sighting, fit)
    since = [each for each in recent.fits if each.number > found.since]
    is_doubted = any(e.found.cause in _MISTAKEN and now - e.raised in _TRIED_AT for e in near)
    if not (len(since) in _REVIEWED_AT or (is_doubted and len(since) > _REVIEWED_AT[0])):
        return None
    linear, settings, split = fit.linearisation, fitter.options.adjustable, sighting.split
    rows = linear.network.branch[linear.network.lines_at(linear.network.bus_row == split.row)] - 1
    is_there = (settings.kind <= SettingKind.SHIFT) & np.isin(settings.row, rows)
    offsets = {place: each.offset for place, each in found.settings.items() if is_there[place]}
    penalty = linear.identifier.penalty * allowance(state, fitter.options).variance_of_mean(1)
    if not (better := better_partition(fitter, since[-_REVIEWED_ON:], split, offsets, penalty)):
        return None
    split, is_undone = better
    if is_undone:
        kept = {place: each for place, each in found.settings.items() if place not in offsets}
        state = replace(state, found=replace(found, since=now, settings=kept))
    bus = sighting.buses(fitter.options.grid)[0]
    own = [e for e in near if e.found.cause == "topology" and bus in e.found.suspect_buses]
    sighting = replace(sighting, split=split, others=())
    return _taken_over(state, sighting, own, fit, fitter) if own else state, split


def _behind(
    state: DetectorState, event: Event, recent: RecentFits, fitter: Fitter
) -> tuple[StandingSplit, float] | None:
    since = [each for each in recent.fits if each.number >= event.first]
    buses = _buses(fitter.options.grid, event)
    is_new, noise = event.first > _JUST_BEFORE, allowance(state, fitter.options)
    return explaining_split(fitter, since, buses, is_new, noise) if since else None


def _buses(grid: Grid, event: Event) -> set[int]:
    rows = [branch - 1 for branch in event.found.suspect_branches[:1]]
    ends = np.r_[grid.branches.from_bus[rows], grid.branches.to_bus[rows]]
    return buses_of(grid, event) | set(ends.tolist())


def _is_flowing(event: Event, recent: RecentFits, fitter: Fitter) -> bool:
    """Whether a line that looks open has carried a little all along, as to a busbar's load."""
    found, points = event.found, fitter.options.points
    if found.cause != "topology" or found.suspect_buses or not found.suspect_branches:
        return False
    is_own = (points.row == found.suspect_branches[0] - 1) & (points.terminal != Terminal.BUS)
    own = np.flatnonzero(is_own & (points.quantity == Quantity.MW))
    signs = np.where(points.terminal[own] == Terminal.FROM, 1, -1) / points.sigma[own]
    sigmas = np.array([e.fit.values[own] * signs for e in recent.fits if e.number >= event.first])
    count = np.count_nonzero(~np.isnan(sigmas))
    return bool(abs(np.nansum(sigmas)) > _FLOWING_SIGMAS * np.sqrt(count))


def _with_earlier_events(
    state: DetectorState, sighting: SplitSighting, before: RecentFits, fit: Fit, fitter: Fitter
) -> DetectorState:
    parts = _open_lines(state, sighting, fit)
    for event in _near(state, sighting, fit):
        is_earlier = event.found.cause in _MISTAKEN and event.raised < state.log.now
        found = _behind(state, event, before, fitter) if is_earlier else None
        if found and found[0].split.row == sighting.split.row:
            parts.append(event)
    return _taken_over(state, sighting, parts, fit, fitter) if parts else state


def _open_lines(state: DetectorState, sighting: SplitSighting, fit: Fit) -> list[Event]:
    """A busbar with one line and little load looks like that line being open."""
    network = fit.linearisation.network
    is_own = network.lines_at(network.bus_row == sighting.split.row)
    rest = {*network.branch[is_own].tolist()} - {*sighting.branches}
    alone = {branch for side in (sighting.branches, rest) if len(side) == 1 for branch in side}
    return [
        each
        for each in state.log.events.values()
        if each.found.cause == "topology"
        and not each.found.suspect_buses
        and each.last >= state.log.now - JOINED_WITHIN
        and not alone.isdisjoint(each.found.suspect_branches)
    ]


def _near(state: DetectorState, sighting: SplitSighting, fit: Fit) -> list[Event]:
    """The latest events at the split bus or its neighbours."""
    network, grid = fit.linearisation.network, fit.linearisation.options.grid
    lines = network.lines_at(network.bus_row == sighting.split.row)
    buses = network.bus_id[network.ends(lines)].tolist()
    latest = (e for e in state.log.events.values() if e.last >= state.log.now - _JUST_BEFORE)
    return [each for each in latest if not _buses(grid, each).isdisjoint(buses)]


def _taken_over(
    state: DetectorState, sighting: SplitSighting, parts: list[Event], fit: Fit, fitter: Fitter
) -> DetectorState:
    """With some events as the split's, and without what its lines have left in the other tests.

    Any of them that had a cause of its own is raised again on the split grid.
    """
    log, first = state.log, min(each.first for each in parts)
    misfits = [
        e for e in log.events.values() if e.found.cause == "unexplained" and e.first >= first
    ]
    numbers = list(dict.fromkeys(each.number for each in parts + misfits))
    found, network = split_observation(fitter.options.grid, sighting), fit.linearisation.network
    branches = network.branch[network.lines_at(network.bus_row == sighting.split.row)].tolist()
    for number in numbers:
        unknown = replace(log.events[number], found=_UNKNOWN, flow=None)
        log = replace(log, events=log.events | {number: unknown}).updated(number, found)[0]
    faults = tuple(each for each in state.branches.faults if each.change.row + 1 not in branches)
    state = replace(state, log=log, branches=replace(state.branches, faults=faults))
    for branch in branches:
        state = without_branch(state, fit, branch - 1, numbers)
        if fitter.options.is_scheduled:
            flows = device_products(fitter, fit)
            state = replace(state, secret=without_device(state.secret, flows, branch))
    return state
