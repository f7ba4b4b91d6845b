"""The settings that an operator changes all day: taps, phase shifts and shunt banks."""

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


class SettingKind(IntEnum):
    TAP = 0  # a transformer's ratio
    SHIFT = 1  # its phase shift, in degrees
    SHUNT = 2  # a bus's MVAr at 1 pu


@dataclass(frozen=True, eq=False)
class Settings:
    """Every transformer's shift; and in AC its tap, and the shunt of each bus that has one.

    In DC a tap only scales a flow by a percent or so, which a small shift does too. A setting goes
    by its place here, and `row` is that of its branch or bus in the file, from 0.
    """

    grid: Grid
    kind: Ints
    row: Ints

    @classmethod
    def of(cls, grid: Grid, ac: bool) -> Self:
        transformers = np.flatnonzero(grid.transformers)
        banks = np.flatnonzero(grid.buses.shunt_mvar)
        rows = [transformers, transformers, banks] if ac else [banks[:0], transformers, banks[:0]]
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
        )
        return np.concatenate([columns[kind][self.row[self.kind == kind]] for kind in SettingKind])

    def moved(self, configuration: Configuration, steps: Mapping[int, float]) -> Configuration:
        """With some settings, by their places, changed by so much."""
        if not steps:
            return configuration
        values = self.values(configuration)
        given = configuration.taps, configuration.shifts_deg, configuration.shunts_mvar
        changes = [dict(each) for each in given]
        for place, step in steps.items():
            changes[self.kind[place]][int(self.row[place])] = float(values[place] + step)
        taps, shifts, shunts = (tuple(sorted(each.items())) for each in changes)
        return replace(configuration, taps=taps, shifts_deg=shifts, shunts_mvar=shunts)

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
        places = np.flatnonzero(self.kind != SettingKind.SHUNT)
        places = places[line_of_row[self.row[places]] >= 0]
        lines, is_tap = line_of_row[self.row[places]], self.kind[places] == SettingKind.TAP
        by_setting = -np.radians(by_inputs[0, lines])  # settings by outputs
        if pattern.ac:
            inner = state[network.nodes + network.from_index[lines]] / network.tap[lines]
            by_setting[is_tap] = (-inner[:, None] * by_inputs[1, lines])[is_tap]
        outputs = lines[:, None] + network.lines * np.arange(pattern.outputs)
        entries = by_setting.ravel(), (places.repeat(pattern.outputs), outputs.ravel())
        on_lines = sparse.csr_array(entries, (len(self), pattern.outputs * network.lines))
        return sparse.csr_array(on_lines @ pattern.transposes[1] + self._of_banks(equations, state))

    def _of_banks(self, equations: MeterEquations, state: Floats) -> Sparse:
        """A bank that gives 1 MVAr more lowers its node's injection by V² MVAr."""
        pattern, network, meters = equations.pattern, equations.network, equations.meters
        reactive = pattern.injections[meters.quantity[pattern.injections] == Quantity.MVAR]
        meter_of_node = np.full(network.nodes + 1, -1)  # the last is for a bus that is dead
        meter_of_node[meters.node[reactive]] = reactive
        places = np.flatnonzero(self.kind == SettingKind.SHUNT)
        rows = meter_of_node[network.node_of_row[self.row[places]]]
        places, rows = places[rows >= 0], rows[rows >= 0]
        values = -(state[pattern.own_state[rows]] ** 2) * pattern.scale[rows] / network.base_mva
        return sparse.csr_array((values, (places, rows)), (len(self), len(meters)))
