"""Terminal units and meters that have stopped sending."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from gridmtd.arrays import Flags, Floats, Ints
from gridmtd.model.meter_names import Quantity
from gridmtd.model.readings import MeterPoints
from gridmtd.model.telemetry import UnitFault
from gridmtd.monitoring.telemetry.terminal_units import (
    NOTHING,
    TerminalUnits,
    UnitFindings,
    indices,
)

_LASTING = 3  # snapshots. A feed that drops a scan or two of a unit is usual
_TOO_MANY_FOR_CHANCE = 3  # meters of one unit, to be blank all at once
_LIVE_PU = 0.5  # from 1, within which a voltage could be that of a live bus
_FLOWING = 8.0  # in σ: the MW at a far end which show that a bus that reads 0 is not dead
_ROUNDING = 1e-12  # relative, of a number that is scaled and scaled back


def placeholders(
    units: TerminalUnits, points: MeterPoints, values: Floats, was_filled: Flags
) -> Flags:
    """Snapshots by meters: the readings of lost units that are filled in with 0, −9999 or such.

    All of a unit's cells in the table, before any scale or sum, are then one number, which is no
    voltage of a live bus. A dead bus reads 0 too, so zeros count only from when power flows in at a
    far end.
    """
    found, unit = np.zeros(values.shape, dtype=bool), units.of_meter
    voltages = np.flatnonzero(points.quantity == Quantity.VOLTAGE)
    is_odd = abs(values[:, voltages] - 1) > _LIVE_PU
    faces = (points.quantity == Quantity.MW) & (units.opposite >= 0)
    scale, offset = np.full(len(points), points.scale), np.full(len(points), points.offset)
    for place in np.flatnonzero(is_odd.any(axis=1)).tolist():
        row, odd = values[place], voltages[is_odd[place]]
        volts, number = np.full((2, len(units)), np.nan)
        volts[unit[odd]], number[unit[odd]] = row[odd], (row[odd] - offset[odd]) / scale[odd]
        same = np.isclose(row, number[unit] * scale + offset, _ROUNDING, _ROUNDING)
        differs = ~(same | np.isnan(row))
        before = found[place - 1] if place else was_filled
        flowing = faces & (abs(row) > _FLOWING * points.sigma)[units.opposite]
        is_live = (volts != 0) | (units.total(flowing) > 0) | (units.total(same & ~before) == 0)
        is_filled = (units.total(differs) == 0) & (units.total(same) >= _TOO_MANY_FOR_CHANCE)
        found[place] = same & (is_filled & is_live)[unit] & differs.any()
    return found


@dataclass(frozen=True, eq=False)
class BlankRuns:
    """For each meter, whether it has ever been read, and for how many snapshots it has not."""

    was_read: Flags
    blank_for: Ints

    @classmethod
    def before_any(cls, meters: int) -> Self:
        return cls(np.zeros(meters, dtype=bool), np.zeros(meters, dtype=np.int64))

    def after(self, blank: Flags) -> Self:
        if not (self.blank_for.any() or (blank == self.was_read).any()):
            return self
        was_read = self.was_read | ~blank
        return type(self)(was_read, (self.blank_for + 1) * (blank & was_read))

    def losses(self, units: TerminalUnits) -> UnitFindings:
        """The meters that are likely to stay blank, and the lasting losses.

        Units that fell silent in the same snapshot have one cause. Meters that have done so in
        units which still send are one more.
        """
        if not self.blank_for.any():
            return NOTHING
        silent_for = np.full(len(units), self.blank_for.max())
        np.minimum.at(silent_for, units.of_meter[self.was_read], self.blank_for[self.was_read])
        silent_for *= (sizes := units.total(self.was_read)) > 0
        is_lasting, is_silent = self.blank_for >= _LASTING, silent_for > 0
        absent = is_lasting | (is_silent & (sizes >= _TOO_MANY_FOR_CHANCE))[units.of_meter]
        faults = []
        for length in np.unique(silent_for[silent_for >= _LASTING]).tolist():
            own = silent_for == length
            meters = indices(own[units.of_meter] & self.was_read)
            faults.append(UnitFault("lost", units.buses(own), meters, length - 1))
        if (single := is_lasting & (silent_for < _LASTING)[units.of_meter]).any():
            age = int(self.blank_for[single].min()) - 1
            faults.append(UnitFault("lost", (), indices(single), age))
        return frozenset(indices(absent)), faults
