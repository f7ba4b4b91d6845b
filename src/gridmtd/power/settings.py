"""What changes all day beside the load: taps, phase shifts, shunt banks and resistance."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from enum import IntEnum
from typing import Self

import numpy as np
from scipy import sparse

from gridmtd.arrays import Floats, Ints, Sparse
from gridmtd.model.grid import Grid
from gridmtd.model.meter_names import Quantity
from gridmtd.power.configuration import Configuration, changed
from gridmtd.power.meter_equations import MeterEquations

_DRIFT_STEP = 1e-4  # for the derivative by the resistance


class SettingKind(IntEnum):
    TAP = 0  # a transformer's ratio
    SHIFT = 1  # its phase shift, in degrees
    SHUNT = 2  # a bus's MVAr at 1 pu
    RESISTANCE = 3  # the logarithm of one factor on every line's r, which follows the weather


@dataclass(frozen=True, eq=False)
class Settings:
    """Every transformer's shift; and in AC its tap, each bus's shunt, and the lines' resistance.

    In DC a tap only scales a flow by a percent or so, which a small shift does too. A setting goes
    by its place here, and `row` is that of its branch or bus in the file, from 0.
    """

    grid: Grid
    kind: Ints
    row: Ints

    @classmethod
    def of(cls, grid: Grid, ac: bool) -> Self:
        transformers = np.flatnonzero(grid.may_have_taps)
        banks = np.flatnonzero(grid.buses.shunt_mvar)
        rows = [transformers, transformers, banks, np.zeros(1, dtype=np.int64)]
        if not ac:
            rows = [
                transformers if kind == SettingKind.SHIFT else banks[:0] for kind in SettingKind
            ]
        return cls(grid, np.repeat(list(SettingKind), list(map(len, rows))), np.concatenate(rows))

    def __len__(self) -> int:
        return len(self.row)

    def values(self, configuration: Configuration) -> Floats:
        """Each setting in a configuration. A ratio that the file gives as 0 is 1."""
        table, buses = self.grid.branches, self.grid.buses
        taps = changed(table.tap, configuration.taps)
        columns = (
            np.where(taps == 0, 1.0, taps),
            changed(table.shift_deg, configuration.shifts_deg),
            changed(buses.shunt_mvar, configuration.shunts_mvar),
            np.array([configuration.resistance_drift]),
        )
        return np.concatenate([columns[kind][self.row[self.kind == kind]] for kind in SettingKind])

    def moved(self, configuration: Configuration, steps: Mapping[int, float]) -> Configuration:
        """With some settings, by their places, changed by so much."""
        if not steps:
            return configuration
        values = self.values(configuration)
        given = configuration.taps, configuration.shifts_deg, configuration.shunts_mvar
        changes = [*map(dict, given), {0: configuration.resistance_drift}]
        for place, step in steps.items():
            changes[self.kind[place]][int(self.row[place])] = float(values[place] + step)
        taps, shifts, shunts, ((_, drift),) = (tuple(sorted(each.items())) for each in changes)
        return replace(
            configuration, taps=taps, shifts_deg=shifts, shunts_mvar=shunts, resistance_drift=drift
        )

    def patterns(self, equations: MeterEquations, state: Floats, derivatives: Floats) -> Sparse:
        """∂h/∂setting, settings by meters, given `equations.derivatives(state)`.

        A line's flows depend on θfrom − θto − shift and on Vfrom/tap, so these follow from the
        derivatives by the state. The row of an element that is out of service is 0.
        """
        pattern, network = equations.pattern, equations.network
        shape = pattern.inputs, network.lines, pattern.outputs
        by_inputs = derivatives[: np.prod(shape)].reshape(shape)
        line_of_row = np.full(len(self.grid.branches), -1)
        line_of_row[network.branch - 1] = np.arange(network.lines)
        places = np.flatnonzero(self.kind <= SettingKind.SHIFT)
        places = places[line_of_row[self.row[places]] >= 0]
        lines, is_tap = line_of_row[self.row[places]], self.kind[places] == SettingKind.TAP
        by_setting = -np.radians(by_inputs[0, lines])  # settings by outputs
        if pattern.ac:
            inner = state[network.nodes + network.from_index[lines]] / network.tap[lines]
            by_setting[is_tap] = (-inner[:, None] * by_inputs[1, lines])[is_tap]
        outputs = lines[:, None] + network.lines * np.arange(pattern.outputs)
        entries = by_setting.ravel(), (places.repeat(pattern.outputs), outputs.ravel())
        on_lines = sparse.csr_array(entries, (len(self), pattern.outputs * network.lines))
        rows = on_lines @ pattern.transposes[1]
        if pattern.ac:
            rows = rows + self._of_banks(equations, state) + self._of_resistance(equations, state)
        return sparse.csr_array(rows)

    def _of_resistance(self, equations: MeterEquations, state: Floats) -> Sparse:
        """It is the last setting."""
        errors = np.zeros((3, equations.network.lines, 2))  # x, r and charging; by lines; ± a step
        errors[1, ~self.grid.may_have_taps[equations.network.branch - 1]] = (
            _DRIFT_STEP,
            -_DRIFT_STEP,
        )
        above, below = equations.evaluate(np.c_[state, state], errors.reshape(-1, 2))[0].T
        starts = np.r_[np.zeros(len(self), dtype=np.int64), len(above)]
        entries = (above - below) / (2 * _DRIFT_STEP), np.arange(len(above)), starts
        return sparse.csr_array(entries, (len(self), len(above)))

    def _of_banks(self, equations: MeterEquations, state: Floats) -> Sparse:
        """A bank that gives 1 MVAr more lowers its node's injection by V² MVAr."""
        pattern, network, meters = equations.pattern, equations.network, equations.meters
        injections = pattern.injections[pattern.sees_shunt]
        reactive = injections[meters.quantity[injections] == Quantity.MVAR]
        meter_of_node = np.full(network.nodes + 1, -1)  # the last is for a bus that is dead
        meter_of_node[meters.node[reactive]] = reactive
        places = np.flatnonzero(self.kind == SettingKind.SHUNT)
        rows = meter_of_node[network.node_of_row[self.row[places]]]
        places, rows = places[rows >= 0], rows[rows >= 0]
        values = -(state[pattern.own_state[rows]] ** 2) * pattern.scale[rows] / network.base_mva
        return sparse.csr_array((values, (places, rows)), (len(self), len(meters)))
