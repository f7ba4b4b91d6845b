"""The likeliest cause of a tracked event, as an observation."""

from dataclasses import replace

import numpy as np

from gridmtd.arrays import Floats, Ints
from gridmtd.detection.dc_signatures import DcSignatures
from gridmtd.errors import listed
from gridmtd.model.result import Record
from gridmtd.model.units import meter_label
from gridmtd.monitoring.estimation.linearisation import Fit, Linearisation
from gridmtd.monitoring.faults.false_injections import injections_show_attack
from gridmtd.monitoring.faults.identification import MARGIN
from gridmtd.monitoring.faults.setting_faults import setting_hypothesis
from gridmtd.monitoring.faults.suspect_records import change_text, dispute_text, meter_record
from gridmtd.monitoring.options import EstimatorOptions
from gridmtd.monitoring.sequential.events import Observation
from gridmtd.monitoring.sequential.matched_filters import (
    bus_filters,
    first_setting_filter,
)
from gridmtd.monitoring.sequential.snapshot_events import MISFIT, meter_observation
from gridmtd.monitoring.sequential.tracked_events import TrackedEvent
from gridmtd.power.settings import SettingKind

_ALIKE, _ALIKE_SHARE = 9.0, 0.03  # in chi-square, and of the best fit, that a suspect may lose


def observation(track: TrackedEvent, fit: Fit) -> Observation:
    """The likeliest cause in words, with the others that explain nearly as much."""
    linear = fit.linearisation
    options, score, lost = linear.options, track.score, track.lost
    column, sizes = track.filters - bus_filters(options), track.sizes
    moved, could_be_attack = track.moved_settings(linear), track.could_be_attack(options)
    if moved.size and not could_be_attack:
        return _setting_observation(track, linear, moved)
    others = np.flatnonzero(column < len(options.points))
    if not (others.size or track.change):
        return replace(MISFIT, score=score)
    lost = lost - lost[others].min(initial=np.inf)
    order = others[np.argsort(lost[others].round(6), kind="stable")]
    order = order[lost[order] <= max(_ALIKE, _ALIKE_SHARE * score**2)]
    on_buses, on_meters = order[column[order] < 0], order[column[order] >= 0]
    biases = _suspect_buses(linear, track.filters[on_buses], sizes[on_buses])
    if change := track.change:
        text, buses = change_text(options, change), list(biases) if change.cause == "device" else []
        return Observation(change.cause, text, buses, [], [change.row + 1], None, change.mw, score)

    as_attack, as_fault = (
        lost[some].min(initial=np.inf) < MARGIN for some in (on_buses, on_meters)
    )
    meters = [meter_record(options, column[i], float(sizes[i])) for i in on_meters if as_fault]
    if disputed := _disputed(options, column[on_meters], lost[on_meters], sizes[on_meters]):
        meters = disputed
    if not (as_attack and biases):
        return meter_observation(meters, score)
    attack = attack_observation(linear, biases, score)
    text = attack.text
    if meters:
        text += (
            f"; {dispute_text(meters)}" if disputed else f"; or {meter_label(meters[0])} is faulty"
        )
    cause = "ambiguous" if meters and not disputed else "attack"
    if moved.size and not injections_show_attack(
        linear, fit.state, track.state_before(fit), biases
    ):
        cause, text = "ambiguous", f"{text}; or {_setting_observation(track, linear, moved).text}"
    is_unproven = cause == "attack" and options.is_scheduled
    is_unproven &= not (disputed or track.contradicts_protected_meter(options))
    proof = False if is_unproven else None
    return replace(attack, cause=cause, text=text, suspect_meters=meters, follows_secret=proof)


def attack_observation(
    linear: Linearisation, biases: dict[int, float], score: float
) -> Observation:
    """On the first of some buses, each with its bias. The others fit nearly as well."""
    bus, bias = next(iter(biases.items()))
    text = f"false readings shift bus {linear.options.grid.bus_label(bus)} by {bias:+.3g} rad"
    if len(biases) > 1:
        text += f", or else bus {listed(list(biases)[1:], 4)}"
    mw = abs(bias) * _largest_mw_per_rad(linear, bus)
    return Observation("attack", text, list(biases), [], [], bias, mw, score)


def _setting_observation(track: TrackedEvent, linear: Linearisation, moved: Ints) -> Observation:
    places = track.filters[moved] - first_setting_filter(linear.options)
    return step_observation(linear, places.tolist(), float(track.sizes[moved[0]]), track.score)


def step_observation(
    linear: Linearisation, places: list[int], size: float, score: float
) -> Observation:
    """For a step of the first of some settings. The others, of the same kind, fit as well."""
    if linear.options.adjustable.kind[places[0]] == SettingKind.RESISTANCE:
        return Observation("unexplained", "the lines' resistance has drifted", score=score)
    options, change = linear.options, setting_hypothesis(linear, places[0], size)
    text, rows = change_text(options, change), options.adjustable.row[places]
    if change.cause == "shunt":
        return Observation("shunt", text, options.grid.buses.id[rows].tolist(), score=score)
    if len(rows) > 1:
        others = (options.grid.branch_label(row + 1) for row in rows[1:].tolist())
        text += f", or else that of {listed(others, 3)}"
    return Observation("tap", text, [], [], (rows + 1).tolist(), mw=change.mw or None, score=score)


def _disputed(
    options: EstimatorOptions, columns: Ints, lost: Floats, sizes: Floats
) -> list[Record]:
    """The protected meters, among some, that explain about as much as the best cause."""
    places = np.flatnonzero(options.protected[columns] & (lost < MARGIN))
    return [meter_record(options, columns[place], float(sizes[place])) for place in places]


def _suspect_buses(linear: Linearisation, filters: Ints, sizes: Floats) -> dict[int, float]:
    """The bus of each filter and its bias, with the buses whose attacks look just the same."""
    signatures, network, ids = linear.signatures, linear.network, linear.options.grid.buses.id
    biases: dict[int, float] = {}
    for row, size in zip((filters % len(ids)).tolist(), sizes.tolist(), strict=True):
        biases.setdefault(int(ids[row]), size)
        if isinstance(signatures, DcSignatures) and (node := network.node_of_row[row]) >= 0:
            for twin in signatures.look_alikes(node, sizes, 0).tolist():
                biases.setdefault(int(network.bus_id[twin]), 0.0)
    return biases


def _largest_mw_per_rad(linear: Linearisation, bus: int) -> float:
    """The largest false flow that 1 rad at a bus makes on one of its lines."""
    network = linear.network
    lines = network.lines_at(network.bus_id == bus)
    return float(network.base_mva * abs(network.susceptance_pu[lines]).max(initial=0))
