"""PSLF's lines, which may have several sections, and shunts at their ends."""

import cmath
import math
from collections import defaultdict

from gridmtd.formats.grids.assembly import Assembly, Fields
from gridmtd.formats.grids.numbered import RATINGS, NumberedAssembly
from gridmtd.formats.grids.omissions import Affects
from gridmtd.formats.grids.pslf.epc_records import EpcRecord
from gridmtd.model.elements import ISOLATED

_BYPASSED = 2  # the status of a series capacitor that is shorted out
_MICROSIEMENS = 1e-6  # the unit of charging, where the impedance is in ohms

Lines = list[tuple[Fields, EpcRecord]]


def add_lines(grid: NumberedAssembly, records: list[EpcRecord], shunts: list[EpcRecord]) -> None:
    lines = [(_columns(grid, record), record) for record in records]
    _place_shunts(grid, shunts, lines)
    _chain_sections(grid, lines)
    for line, record in lines:
        if "name" not in line:
            line |= grid.branch_identity(line["from_bus"], line["to_bus"], record.text("circuit"))
        half = 0.5j * line.pop("charging_pu")
        grid.branch(half, half, **line)


def _columns(grid: Assembly, record: EpcRecord) -> Fields:
    """A line's columns. Ohms and µS go to per unit by the base impedance kV²/S_base."""
    impedance, charging = complex(record.number("r"), record.required("x")), record.number("b")
    if record.number("ohms") == 1:
        if not (base_ohms := grid.buses[record.integer("bus")]["base_kv"] ** 2 / grid.base_mva):
            raise record.error(
                "the impedance is in ohms, and the bus has no base voltage; give one"
            )
        impedance, charging = impedance / base_ohms, charging * _MICROSIEMENS * base_ohms
    if record.number("status") == _BYPASSED:
        impedance = 0j
    return {
        "from_bus": record.integer("bus"),
        "to_bus": record.integer("to_bus"),
        "r_pu": impedance.real,
        "x_pu": impedance.imag,
        "charging_pu": charging,
        "in_service": record.on,
        "circuit": record.text("circuit") or "1",
        **{key: record.number(f"rate{at}") for at, key in enumerate(RATINGS, start=1)},
    }


def _place_shunts(grid: Assembly, shunts: list[EpcRecord], lines: Lines) -> None:
    """Add each shunt to its line: at the first bus it names, or the second if its ID is 't'."""
    places = {}
    for line, record in lines:
        ends, section = (line["from_bus"], line["to_bus"]), _section(record)
        places[*ends, line["circuit"], section] = line, "from"
        places[*ends[::-1], line["circuit"], section] = line, "to"
    for shunt in (record for record in shunts if record.on):
        ends = shunt.integer("bus"), shunt.integer("to_bus")
        ends = ends[::-1] if shunt.text("id").lower() == "t" else ends
        if place := places.get((*ends, shunt.text("circuit") or "1", _section(shunt))):
            line, side = place
            for part in "gb":
                key = f"{side}_{part}_pu"
                line[key] = line.get(key, 0) + shunt.required(part)
        else:
            grid.not_modelled("shunt on an unknown line at bus", [shunt.integer("bus")], Affects.AC)


def _section(record: EpcRecord) -> int:
    return record.integer("section") if record.text("section").isdecimal() else 1


def _chain_sections(grid: Assembly, lines: Lines) -> None:
    """Connect the sections of each circuit in series, through an added bus between each two."""
    circuits = defaultdict(list)
    for line, record in lines:
        name = f"{line['from_bus']}-{line['to_bus']}-{line['circuit']}"
        circuits[name].append((_section(record), line))
    for name, parts in circuits.items():
        if len(parts) < 2 or len({number for number, _ in parts}) < len(parts):
            continue
        parts.sort(key=lambda part: part[0])
        chain = [line for _, line in parts]
        reached, last = chain[0]["from_bus"], chain[0]["to_bus"]
        live = all(line["in_service"] for line in chain) and all(map(grid.is_live, (reached, last)))
        shared = {key: grid.buses[reached][key] for key in ("base_kv", "area", "zone")}
        shared |= {} if live else {"kind": ISOLATED}
        for number, line in parts:
            line |= {"name": f"{name} section {number}", "from_bus": reached}
            if line is not chain[-1]:
                reached = grid.added_bus(f"the end of section {number} of {name}", **shared)
                line["to_bus"] = reached
        if live:
            _set_section_voltages(grid, chain)


def _set_section_voltages(grid: Assembly, chain: list[Fields]) -> None:
    """Solve for the voltages between sections, from the saved ones at the line's two ends.

    A forward sweep through the π sections is linear in the sending voltage and current. By
    superposition, Vₖ = Vₖ(V_from, 0) + I·Vₖ(0, 1), and the saved V_to fixes the current I.
    """
    start, end = grid.buses[chain[0]["from_bus"]], grid.buses[chain[-1]["to_bus"]]

    def sweep(voltage: complex, current: complex) -> list[complex]:
        voltages = []
        for line in chain:
            y_from, y_to = (
                complex(line.get(f"{side}_g_pu", 0), line["charging_pu"] / 2)
                + 1j * line.get(f"{side}_b_pu", 0)
                for side in ("from", "to")
            )
            current -= y_from * voltage
            voltage -= complex(line["r_pu"], line["x_pu"]) * current
            current -= y_to * voltage
            voltages.append(voltage)
        return voltages

    first, last = (cmath.rect(bus["vm_pu"], math.radians(bus["va_deg"])) for bus in (start, end))
    unloaded, per_unit_current = sweep(first, 0), sweep(0, 1)
    current = (last - unloaded[-1]) / per_unit_current[-1] if per_unit_current[-1] else 0
    for line, base, slope in zip(chain[:-1], unloaded, per_unit_current, strict=False):
        magnitude, angle = cmath.polar(base + slope * current)
        grid.buses[line["to_bus"]] |= {"vm_pu": magnitude, "va_deg": math.degrees(angle)}
