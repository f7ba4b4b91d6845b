"""Units that a table of readings gives, and how they turn into those of the meters."""

import math
import re

from gridmtd.errors import InputError, listed
from gridmtd.model.grid import Grid
from gridmtd.model.meter_names import Quantity
from gridmtd.model.readings import Point

_STANDARD_UNITS = dict(zip(Quantity, ("MW", "MVAr", "pu", "degrees", "A"), strict=True))
_DEGREES = dict.fromkeys(("deg", "degree", "degrees", "grad", "°", "º"), 1.0)
_FACTORS: dict[Quantity, dict[str, float]] = {
    Quantity.MW: {"w": 1e-6, "kw": 1e-3, "mw": 1.0, "gw": 1e3},
    Quantity.MVAR: {"var": 1e-6, "kvar": 1e-3, "mvar": 1.0, "mvr": 1.0, "gvar": 1e3},
    Quantity.VOLTAGE: {"pu": 1.0, "%": 0.01},
    Quantity.ANGLE: _DEGREES | dict.fromkeys(("rad", "radian", "radians"), math.degrees(1)),
    Quantity.CURRENT: dict.fromkeys(("a", "amp", "amps", "ampere", "amperes"), 1.0) | {"ka": 1e3},
}
_KILOVOLTS = {"kv": 1.0, "v": 1e-3}
_MOST_UNKNOWN = 50  # units that are kept for the notice
_OTHER_UNITS = re.compile(r"[kmg]?(wh|varh|va|vah)|hz")
_BRACKETED = re.compile(r"(.+?)\s*[(\[{]\s*(?:in )?([^()\[\]{}]+?)\s*[)\]}]")
_TRAILING = re.compile(r"(.+?)(?:\s+in\s+|[\s_/,]+)([^\s_/,]+)")


def _unit_key(unit: str) -> str:
    key = re.sub(r"[\s.()\[\]]", "", unit.casefold())
    key = re.sub(r"watts?$", "w", re.sub(r"volts?$", "v", key))
    return key.replace("kilo", "k").replace("mega", "m").replace("perunit", "pu")


def is_unit(text: str) -> bool:
    key = _unit_key(text)
    known = key in _KILOVOLTS or any(key in factors for factors in _FACTORS.values())
    return known or bool(_OTHER_UNITS.fullmatch(key))


def is_kilovolts(text: str) -> bool:
    return _unit_key(text) in _KILOVOLTS


def split_unit(name: str) -> tuple[str, str]:
    """'bus:1 (kW)' or 'bus:1 kW' as a name and a unit. Any words in brackets pass for a unit."""
    if found := _BRACKETED.fullmatch(name):
        return found[1], found[2]
    if (found := _TRAILING.fullmatch(name)) and is_unit(found[2]):
        return found[1], found[2]
    return name, ""


def unit_after_tag(name: str) -> tuple[str, str]:
    """Split a tag from a unit in brackets. One letter is no unit here, since (A) may be a phase."""
    found = _BRACKETED.fullmatch(name)
    return (found[1], found[2]) if found and len(found[2]) > 1 and is_unit(found[2]) else (name, "")


def measures(unit: str, quantity: Quantity) -> bool:
    key = _unit_key(unit)
    return key in _FACTORS[quantity] or (quantity == Quantity.VOLTAGE and key in _KILOVOLTS)


class Conversions:
    """Gives the factors for meters' units, and keeps track of them for the notices."""

    def __init__(self, grid: Grid) -> None:
        self._grid = grid
        self._converted: dict[str, None] = {}
        self._scaled_otherwise: dict[str, None] = {}
        self._unknown: dict[str, None] = {}
        self._hourly: dict[str, None] = {}

    def factor(self, name: str, point: Point, scale: float, in_name: str, *in_cells: str) -> float:
        """The factor that converts a meter's values, from the units in its name and in cells.

        A scale other than ±1 is taken to be the conversion, so that it is not made twice.
        """
        given = {_unit_key(u): u for u in (in_name, *in_cells) if _unit_key(u).strip("-")}
        # A cell with one letter may name a phase or a generating unit.
        letters = [u for u in in_cells if len(u) == 1 and not measures(u, point[0])]
        known = [unit for unit in given.values() if is_unit(unit) and unit not in letters]
        if len(known) > 1:
            raise InputError(f"{name} is given in {known[0]} and in {known[1]}; correct one")
        if not given:
            return 1.0
        unit = (known or [*given.values()])[0]
        factor = self._to_standard_unit(point, _unit_key(unit))
        if abs(scale) != 1:
            if factor is not None and factor != 1 and not math.isclose(factor, abs(scale)):
                self._scaled_otherwise[f"{name} ({unit})"] = None
            return 1.0
        if factor is None:
            if unit != in_name and _unit_key(unit) == f"{_unit_key(_STANDARD_UNITS[point[0]])}h":
                self._hourly[unit] = None
            elif known:
                raise self._refusal(name, point, unit)
            elif len(self._unknown) < _MOST_UNKNOWN:
                self._unknown[repr(unit)] = None
        elif factor != 1:
            self._converted[f"{unit} to {_STANDARD_UNITS[point[0]]}"] = None
        return factor or 1.0

    def _refusal(self, name: str, point: Point, unit: str) -> InputError:
        standard = _STANDARD_UNITS[point[0]]
        no_base = point[0] == Quantity.VOLTAGE and _unit_key(unit) in _KILOVOLTS
        return InputError(
            f"{name} is read in {standard}, and {unit!r} cannot be converted to that"
            f"{', since the case has no base kV for its bus' * no_base}; check the name, or give "
            "the meter a scale in the meters table"
        )

    def _to_standard_unit(self, point: Point, key: str) -> float | None:
        quantity, _, row = point
        if quantity <= Quantity.MVAR and key == "pu":
            return self._grid.base_mva
        if quantity == Quantity.VOLTAGE and key in _KILOVOLTS:
            base_kv = float(self._grid.buses.base_kv[row])
            return _KILOVOLTS[key] / base_kv if base_kv > 0 else None
        return _FACTORS[quantity].get(key)

    def notices(self) -> list[str]:
        texts = (
            (self._converted, "Readings are converted from {}."),
            (self._scaled_otherwise, "The scale in the meters table, not the unit, converts {}."),
            (self._hourly, "Values in {} are taken as an hour's. If they are not, give a scale."),
            (self._unknown, "The unit {} is not known, so those values are taken as they are."),
        )
        return [text.format(listed(items, 5)) for items, text in texts if items]
