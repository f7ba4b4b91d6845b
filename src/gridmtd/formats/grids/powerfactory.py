"""PowerFactory's DGS files, through PowSyBl.

Its import passes over scaling factors, parallel units, motors and busbars that are out of service.
Those are first worked into the values that it does read.
"""

from collections import Counter
from pathlib import Path
from tempfile import TemporaryDirectory

from gridmtd.errors import InputError
from gridmtd.formats.grids.assembly import Assembly, Fields, through
from gridmtd.formats.grids.dgs_tables import HOW_TO_EXPORT, DgsTables
from gridmtd.formats.grids.powerfactory_account import EQUIPMENT, account_for_powerfactory
from gridmtd.formats.grids.powsybl import BASE_MVA, assembled, imported_powsybl
from gridmtd.formats.grids.powsybl_tables import NetworkTables
from gridmtd.formats.text import read_text
from gridmtd.model.grid import Grid

_MACHINES = ("ElmSym", "ElmAsm", "ElmGenstat")
_LOADS = ("ElmLod", "ElmLodmv")
# For each kind of transformer: its count of parallel units, its type, and what adds up over them.
_PARALLEL = {
    "ElmTr2": ("ntnum", "TypTr2", "strn pcutr pfe"),
    "ElmTr3": ("nt3nm", "TypTr3", "strn3_h strn3_m strn3_l pcut3_h pcut3_m pcut3_l pfe"),
}
_ENDS = {"ElmTr2": 2, "ElmTr3": 3, **dict.fromkeys((*_MACHINES, "ElmXnet", "ElmShnt"), 1)}
_REACTOR, _CAPACITOR = 1, 2  # the values of `shtype` that PowSyBl takes
_MICRO = 1e6


def read_dgs(path: Path) -> Grid:
    """Read a `.dgs` file. Branches go by their names."""
    tables = DgsTables(read_text(path))
    for needed, what in (("ElmNet", "grid"), ("ElmTerm", "terminal"), ("StaCubic", "cubicle")):
        if not tables[needed]:
            raise InputError(f"it has no {what} ({needed}), and may be cut short; {HOW_TO_EXPORT}")
    pypowsybl, grid = imported_powsybl(), Assembly(path.stem, BASE_MVA)
    with through("powsybl"), TemporaryDirectory() as scratch:
        _name_apart(tables)
        _switch_off_at_dead_terminals(tables)
        _scale_injections(tables)
        _merge_parallel_transformers(tables)
        _complete_capacitors(tables)
        copy = Path(scratch, "grid.dgs")
        copy.write_text("\n".join(tables.lines(_beyond_powsybl(tables))), encoding="utf-8")
        network = pypowsybl.network.load(str(copy))
        account_for_powerfactory(tables, set(network.get_identifiables().index), grid)
        return assembled(NetworkTables(network), grid)


def _name_apart(tables: DgsTables) -> None:
    """A name is unique only within its folder, so later ones get `#2` and so on."""
    seen = Counter[str]()
    for table in EQUIPMENT:
        for key, row in tables[table].items():
            name = str(row.get("loc_name", key))
            seen[name] += 1
            row["loc_name"] = name if seen[name] == 1 else f"{name} #{seen[name]}"


def _switch_off_at_dead_terminals(tables: DgsTables) -> None:
    dead = {key for key, terminal in tables["ElmTerm"].items() if terminal.get("outserv")}
    off = {c.get("obj_id") for c in tables["StaCubic"].values() if c.get("fold_id") in dead}
    for table, rows in tables.rows.items():
        for key, row in rows.items():
            if key in off:
                tables.put(table, row, "outserv", 1)


def _scale_injections(tables: DgsTables) -> None:
    """A machine's power is that of each of its parallel units, and a motor's is drawn."""
    for table in _LOADS:
        for load in tables[table].values():
            _multiply(load, "plini qlini", load.get("scale0", 1))
            _multiply(load, "slini", abs(load.get("scale0", 1)))
    for table in _MACHINES:
        for unit in tables[table].values():
            count = (unit.get("ngnum") or 1) * (-1 if unit.get("i_mot") == 1 else 1)
            _multiply(unit, "pgini qgini", count * unit.get("scale0", 1))
            _multiply(unit, "pgini_a qgini_a", count)  # which are scaled already
            limits = {key: unit.pop(key) * count for key in ("Pmin_uc", "Pmax_uc") if key in unit}
            for key, mw in limits.items():
                tables.put(
                    table, unit, "Pmin_uc" if ("min" in key) == (count > 0) else "Pmax_uc", mw
                )
            tables.put(table, unit, "usetp", unit.get("usetp", 1.0))


def _merge_parallel_transformers(tables: DgsTables) -> None:
    """Several in parallel are one, of a type with their whole rating and losses."""
    for table, (count, types, summed) in _PARALLEL.items():
        for key, row in tables[table].items():
            if row.get(count, 1) > 1 and row.get("typ_id") in tables[types]:
                merged = dict(tables[types][row["typ_id"]])
                merged.pop("for_name", None)
                _multiply(merged, summed, row.pop(count))
                row["typ_id"] = f"type of {key}"
                tables[types][row["typ_id"]] = merged


def _complete_capacitors(tables: DgsTables) -> None:
    """The standard export gives a capacitor by its rating, and PowSyBl wants its admittance."""
    for row in tables["ElmShnt"].values():
        if row.get("shtype") == _CAPACITOR:
            tables.put("ElmShnt", row, "gparac", row.get("gparac", 0.0))
            if "bcap" not in row and "qcapn" in row and row.get("ushnm"):
                tables.put("ElmShnt", row, "bcap", _MICRO * row["qcapn"] / row["ushnm"] ** 2)


def _beyond_powsybl(tables: DgsTables) -> set[str]:
    """The keys of what would make the whole import fail. They are left out, with a notice."""
    ends = Counter(cubicle.get("obj_id") for cubicle in tables["StaCubic"].values())
    keys = {key for table, count in _ENDS.items() for key in tables[table] if ends[key] != count}
    for table, (_, types, _) in _PARALLEL.items():
        keys |= {
            key for key, row in tables[table].items() if row.get("typ_id") not in tables[types]
        }
    shunts = tables["ElmShnt"].items()
    return keys | {key for key, row in shunts if row.get("shtype") not in (_REACTOR, _CAPACITOR)}


def _multiply(row: Fields, attributes: str, factor: float) -> None:
    row.update({key: row[key] * factor for key in attributes.split() if key in row})
