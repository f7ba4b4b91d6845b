"""PSLF's transformers. `powerio` drops their bases, fixed taps, phase shifts and iron losses."""

import cmath
import math

from gridmtd.formats.grids.assembly import Assembly, Fields
from gridmtd.formats.grids.powerio_tables import report_control
from gridmtd.formats.grids.pslf_text import EpcRecord
from gridmtd.model.elements import ISOLATED, PQ

# Places among a record's values. A triple is for the primary, secondary and tertiary.
_STATUS, _TYPE, _TABLE, _TERTIARY = 0, 1, 5, 9
_NOMINAL_KV, _FIXED_TAP, _SHIFT, _RATINGS = (21, 22, 23), (38, 39, 40), (24, 68, 69), (27, 70, 73)
_MAGNETISING, _MOVING_TAP, _IN_OHMS = 25, 37, 65
# The resistance and the MVA base of primary-secondary, secondary-tertiary and tertiary-primary.
_PAIRS = ((15, 14), (19, 67), (17, 66))
_FIXED, _SHIFTING = 1, 4  # values of the type's last digit
_WINDING_OFF = {2: 1, 3: 2, 4: 0}  # by status
_DIGITS = 14  # of a star's reactances, so that a leg that should be 0 is


def transformer_branches(grid: Assembly, record: EpcRecord) -> list[Fields]:
    """One branch, or the three legs of a star, as rows of powerio's table."""
    buses = [record.bus(0), record.bus(3), int(record.value(_TERTIARY))]
    buses = buses if buses[2] > 0 else buses[:2]
    if unknown := [bus for bus in buses if bus not in grid.buses]:
        raise record.fault(f"unknown bus {unknown[0]}; add it to the bus data, or correct it")
    name, status = "-".join([*map(str, buses), record.key(6) or "1"]), record.value(_STATUS, 1)
    ratios = [_ratio(grid, record, index, bus) for index, bus in enumerate(buses)]
    shifts = [record.value(place) for place in _SHIFT]
    own_base = record.value(_PAIRS[0][1]) or grid.base_mva
    pairs = [
        complex(record.value(r), record.value(r + 1))
        * grid.base_mva
        / (record.value(base) or own_base)
        for r, base in _PAIRS
    ]
    if status:
        _report(grid, record, name)

    def branch(index: int, to: int, impedance: complex, tap: float, shift: float) -> Fields:
        ratings = {f"rate_{x}": record.value(_RATINGS[index] + at) for at, x in enumerate("abc")}
        ends = {"from": buses[index], "to": to, "circuit": record.key(6), "columns": {}}
        series = {"r": impedance.real, "x": impedance.imag, "b": 0, "tap": tap, "shift": shift}
        return ratings | ends | series | {"in_service": bool(status)}

    if len(buses) == 2:
        impedance = pairs[0] * ratios[1] ** 2
        rows = [branch(0, buses[1], impedance, ratios[0] / ratios[1], shifts[0] - shifts[1])]
    else:
        live = [bool(status) and _WINDING_OFF.get(int(status)) != index for index in range(3)]
        fed = [i for i in range(3) if live[i] and grid.buses[buses[i]]["kind"] != ISOLATED]
        legs = [(pairs[i] + pairs[i - 1] - pairs[i - 2]) / 2 for i in range(3)]
        legs = [complex(leg.real, round(leg.imag, _DIGITS)) for leg in legs]
        # A leg without reactance joins the star to its bus, so the others take over its ratio.
        ratio, shift = next(((ratios[i], shifts[i]) for i in fed if not legs[i].imag), (1.0, 0.0))
        star = grid.added_bus(f"the star point of {name}", kind=PQ if fed else ISOLATED)
        rows = [
            branch(i, star, legs[i] * ratio**2, ratios[i] / ratio, shifts[i] - shift)
            for i in range(3)
        ]
        for index, row in enumerate(rows):
            row["in_service"] = live[index]
            row["columns"] = {"name": f"{name} winding {index + 1}", "movable": False}
        _fill_star_voltage(grid, star, [rows[index] for index in fed])
    for at, key in enumerate(("from_g_pu", "from_b_pu")):
        rows[0]["columns"][key] = record.value(_MAGNETISING + at) * own_base / grid.base_mva
    return rows


def _ratio(grid: Assembly, record: EpcRecord, index: int, bus: int) -> float:
    """In per unit of the bus's voltage. The primary's moving tap adds to its fixed one."""
    tap = record.value(_FIXED_TAP[index]) or 1
    if index == 0:
        tap += (record.value(_MOVING_TAP) or 1) - 1
    base_kv, nominal_kv = grid.buses[bus]["base_kv"], record.value(_NOMINAL_KV[index])
    ratio: float = tap * nominal_kv / base_kv if base_kv and nominal_kv else tap
    if ratio <= 0:
        raise record.fault("a winding's ratio is not positive; correct its tap or its voltage")
    return ratio


def _fill_star_voltage(grid: Assembly, star: int, legs: list[Fields]) -> None:
    """The file has no voltage for the star: take the one at which its currents balance."""
    if not legs or not all(leg["x"] for leg in legs):
        return
    admittances = [1 / complex(leg["r"], leg["x"]) for leg in legs]
    currents = (
        admittance
        * cmath.rect(bus["vm_pu"] / leg["tap"], math.radians(bus["va_deg"] - leg["shift"]))
        for admittance, leg in zip(admittances, legs, strict=True)
        for bus in [grid.buses[leg["from"]]]
    )
    magnitude, angle = cmath.polar(sum(currents) / (sum(admittances) or 1))
    grid.buses[star] |= {"vm_pu": magnitude, "va_deg": math.degrees(angle)}


def _report(grid: Assembly, record: EpcRecord, name: str) -> None:
    if (control := record.value(_TYPE) % 10) > _FIXED:
        report_control(grid, name, flow=control == _SHIFTING)
    if record.value(_TABLE):
        grid.not_modelled("impedance correction table of", [name])
    if record.value(_IN_OHMS) == 1:
        grid.not_modelled("impedance in ohms of", [name])
