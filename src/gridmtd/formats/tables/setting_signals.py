"""The names tap:7, shift:7 and shunt:9, and the values that each of these settings can have."""

from dataclasses import dataclass

from gridmtd.errors import InputError
from gridmtd.formats.tables.meter_units import is_kilovolts, split_unit
from gridmtd.model.grid import Grid
from gridmtd.model.meter_names import Quantity, split_name

_QUANTITIES = {"tap": Quantity.VOLTAGE, "shift": Quantity.ANGLE, "shunt": Quantity.MVAR}
# Tap changers span up to about 20% either side of neutral, and the file may be at one end.
_TAP_FACTOR = 1.5
_SHIFT_DEG = 90.0  # from the file's; past that, more shift would drive less power
_BANKS = 20  # times the file's shunt, which may be a single step of a large bank
# About half of a fine step: 5/8% for a tap, 0.25° for a shift, and a tenth of a bank.
_LEAST_STEPS = {"tap": 0.003, "shift": 0.1, "shunt": 0.05}


@dataclass(frozen=True)
class SettingSignal:
    """`row` is the 0-based row of a transformer or, for a shunt, of a bus."""

    kind: str  # tap, shift or shunt
    row: int

    @property
    def quantity(self) -> Quantity:
        """The kind of meter that has the same units. A ratio is in pu or percent."""
        return _QUANTITIES[self.kind]

    def refuse_units(self, name: str, *units: str) -> None:
        if self.kind == "tap" and any(map(is_kilovolts, units)):
            raise InputError(f"{name} is a ratio, not a voltage; leave out the unit")

    def in_file(self, grid: Grid) -> float:
        """A ratio that the file gives as 0 is 1."""
        if self.kind == "tap":
            return float(grid.branches.tap[self.row]) or 1.0
        column = grid.branches.shift_deg if self.kind == "shift" else grid.buses.shunt_mvar
        return float(column[self.row])

    def least_step(self, grid: Grid) -> float:
        """A change this large is a step, however much the readings jitter."""
        least = _LEAST_STEPS[self.kind]
        return least * abs(self.in_file(grid)) if self.kind == "shunt" else least

    def plausible_range(self, grid: Grid) -> tuple[float, float]:
        usual = self.in_file(grid)
        if self.kind == "tap":
            return usual / _TAP_FACTOR, usual * _TAP_FACTOR
        if self.kind == "shift":
            return usual - _SHIFT_DEG, usual + _SHIFT_DEG
        most = max(_BANKS * abs(usual), grid.base_mva)
        return -most, most


def is_setting_name(grid: Grid, name: str) -> bool:
    """Whether a name is like tap:7. One like 'Tap: Mill' is a user's, unless Mill is a branch."""
    kind, place = split_name(name)
    if kind not in _QUANTITIES:
        return False
    places = place, split_unit(place)[0]
    numbers = places[1].removeprefix("buses:").replace("-", "").replace(".", "")
    return numbers.isdecimal() or any(each and each in grid.branches.name for each in places)


def parse_setting(grid: Grid, name: str) -> SettingSignal | None:
    """None for a name of another kind. It is an error if the element has no such setting."""
    kind, place = split_name(name)
    if kind not in _QUANTITIES:
        return None
    if kind != "shunt":
        if not grid.may_have_taps[(number := grid.branch_number(place)) - 1]:
            raise InputError(
                f"{grid.branch_label(number)} is no transformer in {grid.name}, so it has no "
                f"{kind}; correct the name, or give the branch a ratio in the case"
            )
        return SettingSignal(kind, number - 1)
    if not ((digits := place.removesuffix(".0")).isdecimal() and len(digits) < 20):
        raise InputError("shunt goes with a bus number, as in shunt:9")
    if not grid.buses.shunt_mvar[row := grid.bus_row(int(digits))]:
        raise InputError(
            f"bus {digits} has no shunt in {grid.name}; correct the name, or give the bus the "
            "MVAr of its bank in the case"
        )
    return SettingSignal(kind, row)
