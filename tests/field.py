"""Readings as a real grid would give them, made with PYPOWER and none of our own models.

Load follows a daily curve between 73 and 97%, with 5% of jitter at each bus. A worn grid has r, x
and charging 3% off the file, and power meters 0.5% off in gain.
"""

import warnings

import numpy as np
import pandas as pd

import gridmtd
from gridmtd.formats.grids.matpower_export import to_case

with warnings.catch_warnings(action="ignore"):
    from pypower.api import makeYbus, newtonpf, ppoption

POWERS = ("bus", "from", "to", "q_bus", "q_from", "q_to")
USUAL = (*POWERS, "vm")
SIGMA = dict.fromkeys(POWERS, 1.0) | {"vm": 0.004, "va": 0.05}


class Field:
    """A grid in which every bus and branch is in service. `wear` is a seed, or None."""

    def __init__(self, case, wear=None, kinds=USUAL):
        self.grid, self.kinds = (grid := gridmtd.load(case)), kinds
        self.case = case = to_case(grid)
        self.place = {bus: row for row, bus in enumerate(grid.buses.id.tolist())}
        for table, column in (("bus", 0), ("gen", 0), ("branch", 0), ("branch", 1)):
            case[table][:, column] = [self.place[bus] for bus in case[table][:, column]]
        rows = range(1, len(grid.branches) + 1)
        self.names = [
            f"{kind}:{at}"
            for kind in kinds
            for at in (rows if kind.endswith(("from", "to")) else self.place)
        ]
        rng, worn = np.random.default_rng(wear or 0), wear is not None
        self.factors = 1 + worn * 0.03 * rng.standard_normal((len(rows), 3))  # r, x, charging
        kind = pd.Series(self.names).str.partition(":")[0]
        self.gains = 1 + worn * 0.005 * rng.standard_normal(len(kind)) * kind.isin(POWERS).values
        self.ends = case["branch"][:, :2].astype(int).T
        with np.errstate(divide="ignore"):
            self.amperes = 1000 * grid.base_mva / (np.sqrt(3) * case["bus"][:, 9])
        currents = {"i_from": self.amperes[self.ends[0]], "i_to": self.amperes[self.ends[1]]}
        self.sigma = kind.map(SIGMA).to_numpy(copy=True)
        for name, base in currents.items():
            if name in kinds:
                self.sigma[kind == name] = base / grid.base_mva

    def admittances(self, move=None, out=(), true=True):
        branch = self.case["branch"].copy()
        branch[:, 2:5] *= self.factors if true else 1
        for row, ratio in (move or {}).items():
            branch[row - 1, 3] /= ratio
        branch[[row - 1 for row in out], 10] = 0
        return makeYbus(self.grid.base_mva, self.case["bus"], branch)

    def voltages(self, rng, when, move=None, out=()):
        """A power flow for each time of day, from 0 to 1. Generators follow the load."""
        bus, units = self.case["bus"], self.case["gen"][self.case["gen"][:, 7] > 0]
        at, nodal = units[:, 0].astype(int), self.admittances(move, out)[0]
        held = np.isin(np.arange(len(bus)), at) & (bus[:, 1] > 1)
        kinds = [np.flatnonzero(mask) for mask in (bus[:, 1] == 3, held & (bus[:, 1] == 2), ~held)]
        size = bus[:, 7].copy()
        size[at[held[at]]] = units[held[at], 5]
        voltage, found = size * np.exp(1j * np.radians(bus[:, 8])), []
        for time in when:
            level = 0.85 - 0.12 * np.cos(2 * np.pi * time)
            load = (bus[:, 2] + 1j * bus[:, 3]) * level * rng.normal(1, 0.05, len(bus))
            power = -load
            np.add.at(power, at, units[:, 1] * load.real.sum() / bus[:, 2].sum() + 1j * units[:, 2])
            options = ppoption(VERBOSE=0, PF_TOL=1e-9)
            with warnings.catch_warnings(action="ignore"):
                voltage, solved, _ = newtonpf(
                    nodal, power / self.grid.base_mva, voltage, *kinds, options
                )
            assert solved
            found.append(voltage)
        return np.array(found)

    def exact(self, voltages, admittances):
        base, columns = (
            self.grid.base_mva,
            {"vm": abs(voltages), "va": np.angle(voltages, deg=True)},
        )
        for kind, matrix, at in zip(POWERS, admittances, (slice(None), *self.ends), strict=False):
            current = (matrix @ voltages.T).T
            power = base * voltages[:, at] * current.conj()
            columns |= {kind: power.real, f"q_{kind}": power.imag}
            if f"i_{kind}" in self.kinds:
                columns[f"i_{kind}"] = abs(current) * self.amperes[at]
        return np.hstack([columns[kind] for kind in self.kinds])

    def read(self, rng, voltages, move=None, out=(), bias=None, noise=1.0):
        """`bias` is snapshots by buses. The attacker adds h(x + c) − h(x) on the file's model."""
        values = self.exact(voltages, self.admittances(move, out)) * self.gains
        if bias is not None:
            stale = self.admittances(out=out, true=False)
            values += self.exact(voltages * np.exp(1j * bias), stale) - self.exact(voltages, stale)
        values += noise * self.sigma * rng.standard_normal(values.shape)
        return pd.DataFrame(values, columns=self.names)

    def bias(self, count, bus, rad, first=1, last=None):
        bias = np.zeros((count, len(self.place)))
        bias[first - 1 : last, self.place[bus]] = rad
        return bias

    def snapshots(self, rng, count, move=None, out=(), bias=None, noise=1.0):
        voltages = self.voltages(rng, np.arange(count) / count, move, out)
        return self.read(rng, voltages, move, out, bias, noise)

    def day(self, rng, moves, each):
        """Voltages by move, for `each` snapshots under each."""
        when = np.arange(len(moves) * each).reshape(len(moves), each) / (len(moves) * each)
        return [self.voltages(rng, times, move) for times, move in zip(when, moves, strict=True)]

    def read_day(self, rng, moves, voltages, bias=None):
        biases = [None] * len(moves) if bias is None else np.split(bias, len(moves))
        parts = [
            self.read(rng, v, m, bias=b) for v, m, b in zip(voltages, moves, biases, strict=True)
        ]
        numbers = np.repeat(np.arange(len(moves)) + 1, [len(part) for part in parts])
        return pd.concat(
            [pd.concat(parts, ignore_index=True), pd.Series(numbers, name="move")], axis=1
        )
