"""Node-breaker substations, whose switches may split a bus or tie two together."""

from collections import Counter
from collections.abc import Iterator

from gridmtd.formats.grids.assembly import Assembly
from gridmtd.formats.grids.psse.raw_records import RawCase, RawRecord
from gridmtd.graph import DisjointSets
from gridmtd.model.elements import ISOLATED, PQ

# For each table: its letter in a terminal record, the field with its ID, and those with its buses.
_EQUIPMENT = {
    "load": ("L", "loadid", ("ibus",)),
    "fixshunt": ("F", "shntid", ("ibus",)),
    "swshunt": ("S", "shntid", ("ibus",)),
    "generator": ("M", "machid", ("ibus",)),
    "acline": ("B", "ckt", ("ibus", "jbus")),
    "sysswd": ("B", "ckt", ("ibus", "jbus")),
    "transformer": ("B", "ckt", ("ibus", "jbus", "kbus")),
    "twotermdc": ("D", "name", ("ipr", "ipi")),
    "vscdc": ("V", "name", ("ibus1", "ibus2")),
}
_SAME_LETTER = {"2": "B", "3": "B"}  # transformers of two and three windings


def split_buses(grid: Assembly, case: RawCase) -> list[RawRecord]:
    """Topology processing: group the nodes that closed switches join, by union-find.

    Of the groups at one bus, the one with the most terminals keeps the number. Each other gets a
    new bus, to which its equipment moves. Returns the closed switches between different buses.
    """
    nodes = case.tables["subnode"]
    if not nodes:
        return []
    rows = {(node["isub"], node["inode"]): row for row, node in enumerate(nodes)}

    def row_of(record: RawRecord, key: str) -> int:
        if (row := rows.get((record["isub"], record[key]))) is None:
            raise record.error(f"its substation has no node {record[key]}; add or correct it")
        return row

    sets, ties = DisjointSets(len(nodes)), []
    for switch in case.tables["subswd"]:
        one, other = row_of(switch, "inode"), row_of(switch, "jnode")
        if switch.on and nodes[one].on and nodes[other].on:
            if nodes[one]["ibus"] == nodes[other]["ibus"]:
                sets.join(one, other)
            else:
                ends = nodes[one]["ibus"], nodes[other]["ibus"]
                switch.update(ibus=ends[0], jbus=ends[1], ckt=switch.get("swdid", "1"))
                ties += [(switch, "ibus", one), (switch, "jbus", other)]
    placed = [(record, key, row_of(at, "inode")) for record, key, at in _terminals(case)]
    attached = [(record, key, sets.find(row)) for record, key, row in placed + ties]

    numbers: dict[tuple[int, int], int] = {}
    kept, split = set(), set()
    for (bus, part), _ in Counter((r[key], part) for r, key, part in attached).most_common():
        if bus not in kept and (nodes[part].on or grid.buses[bus]["kind"] == ISOLATED):
            numbers[bus, part] = bus
            kept.add(bus)
            continue
        shared = ("kind", "vm_pu", "va_deg", "base_kv", "vmax_pu", "vmin_pu", "area", "zone")
        columns = {key: grid.buses[bus][key] for key in shared}
        columns |= {} if nodes[part].on else {"kind": ISOLATED}
        numbers[bus, part] = grid.added_bus(f"a part of bus {bus} behind open switches", **columns)
        split |= {bus, numbers[bus, part]}
    for record, key, part in attached:
        record.setdefault("file_bus", record[key])
        if "jbus" in record:
            record.setdefault("file_ends", record.ends)
        record[key] = numbers.get((record[key], part), record[key])
    for bus in split - {unit["ibus"] for unit in case.tables["generator"]}:
        if grid.buses[bus]["kind"] != ISOLATED:
            grid.buses[bus]["kind"] = PQ
    return [switch for switch, _, _ in ties[::2]]


def _terminals(case: RawCase) -> Iterator[tuple[RawRecord, str, RawRecord]]:
    """For each terminal record: the equipment, its field with that bus, and the record itself."""
    equipment = {}
    for table, (letter, name, keys) in _EQUIPMENT.items():
        for record in case.tables[table]:
            ends = {key: record[key] for key in keys if record.get(key)}
            for key, bus in ends.items():
                others = frozenset(ends.values()) - {bus} if letter == "B" else frozenset()
                equipment[letter, record.get(name, "1").upper(), bus, others] = record, key
    for terminal in case.tables["subterm"]:
        letter, bus = terminal["type"].upper(), terminal["ibus"]
        others = frozenset(terminal.get(key, 0) for key in ("jbus", "kbus")) - {0, bus}
        wanted = _SAME_LETTER.get(letter, letter), terminal.get("eqid", "1").upper(), bus, others
        if wanted in equipment:
            yield *equipment.pop(wanted), terminal
