"""An ordinary day at a control centre, made with PYPOWER and none of our own models.

`run` gives what the grid really did, and `telemetry` what arrives of that. Snapshots and branches
count from 1, and a period includes its last snapshot. Each bus has one terminal unit, which sends
its voltage, its injection and the flows at its ends of the branches.
"""

import warnings
from dataclasses import dataclass, field
from itertools import pairwise

import numpy as np
import pandas as pd
from field import POWERS

with warnings.catch_warnings(action="ignore"):
    from pypower.api import makeYbus, newtonpf, ppoption

TAP_STEP = 0.0125
R, X, TAP, SHIFT, BS = 2, 3, 8, 9, 5  # columns of PYPOWER's tables


@dataclass
class Operation:
    """What happens in the grid."""

    taps: tuple = ()  # (snapshot, branch, what is added to its ratio)
    shifts: tuple = ()  # (snapshot, branch, the degrees that are added)
    banks: tuple = ()  # (snapshot, bus, its new MVAr at 1 pu)
    split: tuple = ()  # first, last, bus, and the branches that go to its second busbar
    resistance: object = 1.0  # a factor for every line, or one for each snapshot
    load: object = None  # a factor for each snapshot, or snapshots by buses; else a daily curve
    controlled: bool = False  # whether tap changers and banks act by themselves
    compounding: float = 0.04  # pu by which a tap changer's target rises with the whole load


@dataclass
class Telemetry:
    """What happens to the readings."""

    spread: object = 1.0  # times the stated σ, for all the meters or for each
    correlation: float = 0.0  # of the noise, from one scan to the next
    tails: float = 0.0  # Student's degrees of freedom; 0 for normal noise
    voltage_gain: float = 0.0  # the σ of the voltage meters' gains
    offset: float = 0.0  # the σ of the power meters' offsets, in their σ
    deadband: float = 0.0  # in σ
    historian: float = 0.0  # in σ: it keeps the corners of a polyline, and interpolates
    late: tuple = ()  # buses whose units are a scan late after each move
    frozen: tuple = ()  # (first, last, bus)
    lost: tuple = ()  # (first, last, bus)
    unmetered: tuple = ()  # buses that have no meters, at them or on their branches
    injections_with_shunts: bool = False
    settings_given: bool = False  # whether there are tap, shift and shunt columns


@dataclass
class Truth:
    moves: np.ndarray  # the number of the move in force
    voltages: np.ndarray  # snapshots by buses
    readings: np.ndarray  # without noise or gains
    settings: pd.DataFrame  # with the readings' column names
    changes: list = field(default_factory=list)  # (snapshot, "tap" or "shunt", branch or bus)


def run(site, rng, moves, hold=1, operation=None):
    """A power flow of a `Field` for `hold` snapshots under each of some moves."""
    operation, case, base = operation or Operation(), site.case, site.grid.base_mva
    numbers = np.repeat(np.arange(len(moves)) + 1, hold)
    count, buses = len(numbers), len(case["bus"])
    level = operation.load
    if level is None:
        level = 0.85 - 0.12 * np.cos(2 * np.pi * np.arange(count) / max(count, 288))
    loads = np.reshape(level, (count, -1)) * rng.normal(1, 0.02, (count, buses))
    resistance = np.broadcast_to(operation.resistance, count)
    bus, branch = case["bus"].copy(), case["branch"].copy()
    branch[:, 2:5] *= site.factors
    transformers, banks = np.flatnonzero(branch[:, TAP]), np.flatnonzero(bus[:, BS])
    control = _Control(site, transformers, banks, loads.mean(axis=1), operation.compounding)
    voltage, rows, changes = bus[:, 7] * np.exp(1j * np.radians(bus[:, 8])), [], []
    for now, number in enumerate(numbers.tolist(), start=1):
        acts = [(TAP, *a[1:]) for a in operation.taps if a[0] == now]
        acts += [(SHIFT, *a[1:]) for a in operation.shifts if a[0] == now]
        acts += [(BS, *a[1:]) for a in operation.banks if a[0] == now]
        if operation.controlled and now > 1:
            acts += control.acts(abs(voltage), now, bus, branch)
        for column, element, value in acts:
            if column == BS:
                bus[site.place[element], BS] = value
            else:
                branch[element - 1, column] += value
            changes.append((now, "shunt" if column == BS else "tap", element))
        lines, nodes = branch.copy(), bus.copy()
        lines[lines[:, TAP] == 0, R] *= resistance[now - 1]
        for row, ratio in moves[number - 1].items():
            lines[row - 1, X] /= ratio
        nodes[:, 2:4] *= loads[now - 1, :, None]
        first, last, at, moved = operation.split or (0, 0, 0, ())
        if is_split := first <= now <= last:
            nodes, lines = _split(nodes, lines, site.place[at], np.array(moved) - 1)
            voltage = np.r_[voltage, voltage[site.place[at]]]
        matrices = makeYbus(base, nodes, lines)
        voltage = _power_flow(case, nodes, matrices[0], voltage, base)
        ends = slice(None), lines[:, 0].astype(int), lines[:, 1].astype(int)
        power = [
            base * voltage[e] * (m @ voltage).conj() for m, e in zip(matrices, ends, strict=True)
        ]
        if is_split:
            power[0][site.place[at]] += power[0][-1]
            power[0], voltage = power[0][:-1], voltage[:-1]
        read = dict(zip(POWERS, [*map(np.real, power), *map(np.imag, power)], strict=True))
        read |= {"vm": abs(voltage), "va": np.angle(voltage, deg=True)}
        settings = np.r_[branch[transformers, TAP], branch[transformers, SHIFT], bus[banks, BS]]
        rows.append((voltage, np.concatenate([read[kind] for kind in site.kinds]), settings))
    voltages, readings, settings = map(np.array, zip(*rows, strict=True))
    names = [f"{kind}:{row + 1}" for kind in ("tap", "shift") for row in transformers]
    names += [f"shunt:{each}" for each in site.grid.buses.id[banks]]
    return Truth(numbers, voltages, readings, pd.DataFrame(settings, columns=names), changes)


def _split(nodes, lines, at, moved):
    """The second busbar takes some branches and half of the load."""
    nodes[at, 2:4] /= 2
    second = nodes[at].copy()
    second[[0, 1, 4, 5]] = len(nodes), 1, 0, 0
    lines[moved, :2] = np.where(lines[moved, :2] == at, len(nodes), lines[moved, :2])
    return np.vstack([nodes, second]), lines


def _power_flow(case, nodes, admittance, start, base):
    """Generators follow the load."""
    units = case["gen"][case["gen"][:, 7] > 0]
    at, power = units[:, 0].astype(int), -(nodes[:, 2] + 1j * nodes[:, 3])
    np.add.at(
        power, at, units[:, 1] * nodes[:, 2].sum() / case["bus"][:, 2].sum() + 1j * units[:, 2]
    )
    held = np.isin(np.arange(len(nodes)), at) & (nodes[:, 1] > 1)
    kinds = [np.flatnonzero(mask) for mask in (nodes[:, 1] == 3, held & (nodes[:, 1] == 2), ~held)]
    size = abs(start)
    size[at[held[at]]] = units[held[at], 5]
    start, options = size * np.exp(1j * np.angle(start)), ppoption(VERBOSE=0, PF_TOL=1e-8)
    with warnings.catch_warnings(action="ignore"):
        voltage, solved, _ = newtonpf(admittance, power / base, start, *kinds, options)
    assert solved
    return voltage


class _Control:
    """Each tap changer holds its load bus to a voltage that rises with the load, after a delay.

    Each bank has a load at which it goes in, and a lower one at which it goes out; a reactor does
    the opposite.
    """

    DELAY, BAND_PU, MOST_STEPS = 5, 0.006, 4

    def __init__(self, site, transformers, banks, level, compounding):
        self.site, self.banks, self.level = site, banks, level
        self.compounding = compounding
        is_load = site.case["bus"][:, 1] == 1
        ends = site.ends[:, transformers]
        self.rows = transformers[is_load[ends].any(axis=0)]
        self.sign = np.where(is_load[site.ends[1, self.rows]], -1, 1)  # of the voltage, by the tap
        self.held = site.ends[(self.sign < 0).astype(int), self.rows]
        self.target, self.waited = None, np.zeros(len(self.rows))
        self.switches_at = np.quantile(level, np.linspace(0.15, 0.6, len(banks)))
        self.margin = 0.15 * np.ptp(level)

    def acts(self, volts, now, bus, branch):
        level, case = self.level[now - 1], self.site.case
        rise = self.compounding * (level - self.level[0])
        self.target = volts[self.held] if self.target is None else self.target
        low = self.target + rise - volts[self.held]
        self.waited = np.where(abs(low) > self.BAND_PU, self.waited + 1, 0)
        acts = []
        for place in np.flatnonzero(self.waited >= self.DELAY):
            row, step = self.rows[place], TAP_STEP * self.sign[place] * np.sign(low[place])
            away = abs(branch[row, TAP] + step - case["branch"][row, TAP])
            if away < (self.MOST_STEPS + 0.5) * TAP_STEP:
                acts.append((TAP, int(row) + 1, step))
            self.waited[place] = 0
        for row, at in zip(self.banks, self.switches_at, strict=True):
            size = case["bus"][row, BS]
            wanted = size * ((level > at) == (size > 0))
            if abs(level - at) > self.margin and wanted != bus[row, BS]:
                acts.append((BS, int(self.site.grid.buses.id[row]), wanted))
        return acts


def units_of(site):
    """For each meter, the row of the bus whose terminal unit sends it; and of the far bus."""
    every = np.arange(len(site.place))
    ends = {"from": site.ends, "to": site.ends[::-1]}
    return np.hstack([ends.get(kind.rpartition("_")[2], [every, every]) for kind in site.kinds])


def telemetry(site, rng, truth, effects=None, bias=None):
    """The table that arrives. An attacker adds h(x + bias) − h(x) on the file's model."""
    effects, (unit, far) = effects or Telemetry(), units_of(site)
    kind = pd.Series(site.names).str.partition(":")[0].to_numpy()
    values, count = truth.readings.copy(), len(truth.moves)

    def sent_by(*buses):
        return np.isin(unit, [site.place[bus] for bus in buses])

    if effects.injections_with_shunts:
        for name, mvar in truth.settings.filter(like="shunt:").items():
            volts = abs(truth.voltages[:, site.place[int(name[6:])]])
            values[:, site.names.index(f"q_bus:{name[6:]}")] += mvar * volts**2
    lasting = np.random.default_rng(7).standard_normal(len(kind))  # the same on every day
    values *= site.gains * (1 + effects.voltage_gain * lasting * (kind == "vm"))
    values += effects.offset * lasting * site.sigma * np.isin(kind, POWERS)
    moved, late = np.flatnonzero(np.diff(truth.moves)) + 1, sent_by(*effects.late)
    values[np.ix_(moved, late)] = values[np.ix_(moved - 1, late)]
    values += effects.spread * site.sigma * _noise(rng, values.shape, effects)
    if effects.deadband:
        for before, row in pairwise(values):
            np.copyto(row, before, where=abs(row - before) < effects.deadband * site.sigma)
    if effects.historian:
        values = _swinging_door(values, effects.historian * site.sigma)
    if bias is not None:
        stale, volts = site.admittances(true=False), truth.voltages
        values += site.exact(volts * np.exp(1j * bias), stale) - site.exact(volts, stale)
    for first, last, bus in effects.frozen:
        values[first - 1 : last, sent_by(bus)] = values[first - 2, sent_by(bus)]
    for first, last, bus in effects.lost:
        values[first - 1 : last, sent_by(bus)] = np.nan
    outside = [site.place[bus] for bus in effects.unmetered]
    kept = ~(np.isin(unit, outside) | np.isin(far, outside))
    times = pd.date_range("2026-03-02", periods=count, freq="min").strftime("%Y-%m-%dT%H:%M:%S")
    parts = [pd.DataFrame({"time": times, "move": truth.moves})]
    parts += [pd.DataFrame(values, columns=site.names).loc[:, kept]]
    return pd.concat(parts + [truth.settings] * effects.settings_given, axis=1)


def _noise(rng, shape, effects):
    """Of variance 1. Its innovations have the heavy tails."""
    noise, degrees, rho = rng.standard_normal(shape), effects.tails, effects.correlation
    if degrees:
        noise *= np.sqrt((degrees - 2) / rng.chisquare(degrees, shape))
    for before, row in zip(noise, noise[1:] if rho else (), strict=False):
        row[:] = rho * before + np.sqrt(1 - rho**2) * row
    return noise


def _swinging_door(values, deviation):
    """A value is kept if no line from the last kept one passes near all the values since."""
    kept, anchor = np.zeros(values.shape, dtype=bool), np.zeros(values.shape[1], dtype=int)
    low, high = np.full((2, values.shape[1]), [[-np.inf], [np.inf]])
    kept[[0, -1]], columns = True, np.arange(values.shape[1])
    for now in range(1, len(values)):
        slope = (values[now] - values[anchor, columns]) / (now - anchor)
        kept[now - 1] |= (shut := (slope < low) | (slope > high))
        anchor[shut], low[shut], high[shut] = now - 1, -np.inf, np.inf
        rise, run_length = values[now] - values[anchor, columns], now - anchor
        low = np.maximum(low, (rise - deviation) / run_length)
        high = np.minimum(high, (rise + deviation) / run_length)
    return pd.DataFrame(np.where(kept, values, np.nan)).interpolate().to_numpy()
