"""PSLF's lines, which may have several sections, and shunts at their ends."""

import cmath
import math
from collections import defaultdict

from gridmtd.formats.grids.assembly import Assembly, Fields
from gridmtd.formats.grids.omissions import Affects
from gridmtd.formats.grids.pslf_text import EpcRecord
from gridmtd.model.elements import ISOLATED

_LINE_CONDUCTANCE, _LINE_IN_OHMS = 12, 40  # places among a record's values


def place_shunts(
    grid: Assembly, shunts: list[tuple[Fields, EpcRecord]], lines: list[tuple[Fields, EpcRecord]]
) -> list[Fields]:
    """Put a line's shunts on its terminals, and return those that are on buses."""
    places = {}
    for line, record in lines:
        line["circuit"], line["columns"] = record.key(6), {}
        for near, far, side in ((0, 3, "from"), (3, 0, "to")):
            places[record.bus(near), record.bus(far), record.key(6), record.key(7)] = line, side
    on_buses = []
    for shunt, record in shunts:
        near, far = (4, 0) if record.key(3).lower() == "t" else (0, 4)
        if record.bus(4) <= 0:
            on_buses.append(shunt)
        elif place := places.get((record.bus(near), record.bus(far), record.key(7), record.key(8))):
            columns, side = place[0]["columns"], place[1]
            for part in "gb":
                key = f"{side}_{part}_pu"
                added = shunt[part] / grid.base_mva * shunt["in_service"]
                columns[key] = columns.get(key, 0) + added
        elif shunt["in_service"]:
            grid.not_modelled("shunt on an unknown line at bus", [shunt["bus"]], Affects.AC)
    return on_buses


def chain_sections(grid: Assembly, lines: list[tuple[Fields, EpcRecord]]) -> None:
    """The sections of one circuit are in series, with a bus of our own between each two."""
    circuits = defaultdict(list)
    for line, record in lines:
        name = f"{line['from']}-{line['to']}-{line['circuit'] or 1}"
        circuits[name].append((record.bus(7) if record.key(7).isdecimal() else 1, line))
        if record.value(0, 1) == 2:  # a bypassed series capacitor
            line["in_service"], line["r"], line["x"] = True, 0, 0
        if line["in_service"] and record.value(_LINE_CONDUCTANCE):
            grid.not_modelled("shunt conductance of", [name], Affects.AC)
        if line["in_service"] and record.value(_LINE_IN_OHMS) == 1:
            grid.not_modelled("impedance in ohms of", [name])
    for name, parts in circuits.items():
        if len(parts) < 2 or len({number for number, _ in parts}) < len(parts):
            continue
        parts.sort(key=lambda part: part[0])
        ends = [grid.buses.get(parts[0][1][end], {}) for end in ("from", "to")]
        live = all(line["in_service"] for _, line in parts)
        live &= all(end.get("kind") != ISOLATED for end in ends)
        shared: Fields = {
            key: ends[0][key] for key in ("base_kv", "area", "zone") if key in ends[0]
        }
        shared |= {} if live else {"kind": ISOLATED}
        reached = parts[0][1]["from"]
        for number, line in parts:
            line["columns"] |= {"name": f"{name} section {number}", "from_bus": reached}
            if line is not parts[-1][1]:
                reached = grid.added_bus(f"the end of section {number} of {name}", **shared)
                line["columns"]["to_bus"] = reached
        if live and all(ends):
            _fill_voltages(grid, [line for _, line in parts])


def _fill_voltages(grid: Assembly, chain: list[Fields]) -> None:
    """The voltages between sections, which the file leaves out, from those at the two ends."""
    start, end = (grid.buses[chain[0][key]] for key in ("from", "to"))

    def along(voltage: complex, current: complex) -> list[complex]:
        voltages = []
        for line in chain:
            near, far = (
                complex(line["columns"].get(f"{side}_g_pu", 0), line["b"] / 2)
                + 1j * line["columns"].get(f"{side}_b_pu", 0)
                for side in ("from", "to")
            )
            current -= near * voltage
            voltage -= complex(line["r"], line["x"]) * current
            current -= far * voltage
            voltages.append(voltage)
        return voltages

    first, last = (cmath.rect(bus["vm_pu"], math.radians(bus["va_deg"])) for bus in (start, end))
    unloaded, per_ampere = along(first, 0), along(0, 1)
    current = (last - unloaded[-1]) / per_ampere[-1] if per_ampere[-1] else 0
    for line, base, slope in zip(chain[:-1], unloaded, per_ampere, strict=False):
        magnitude, angle = cmath.polar(base + slope * current)
        grid.buses[line["columns"]["to_bus"]] |= {"vm_pu": magnitude, "va_deg": math.degrees(angle)}
