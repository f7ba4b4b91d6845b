"""PowerFactory's DGS files, through PowSyBl.

Its import ignores scaling factors, parallel units, motors and busbars that are out of service,
and misreads the angle of a tap. Those are first worked into the values that it does read.
"""

from collections import Counter
from pathlib import Path
from tempfile import TemporaryDirectory

from gridmtd.errors import InputError
from gridmtd.formats.grids.assembly import Assembly, calling
from gridmtd.formats.grids.dgs_tables import HOW_TO_EXPORT, DgsTables, multiply
from gridmtd.formats.grids.dgs_transformers import TYPES, restate_transformers
from gridmtd.formats.grids.powerfactory_schema import EQUIPMENT, report_powerfactory_omissions
from gridmtd.formats.grids.powsybl import BASE_MVA, build_grid, import_powsybl
from gridmtd.formats.grids.powsybl_tables import NetworkTables
from gridmtd.formats.text import read_text
from gridmtd.model.grid import Grid

_MACHINES = ("ElmSym", "ElmAsm", "ElmGenstat")
_LOADS = ("ElmLod", "ElmLodmv")
# What the import insists on, and an export may leave out. None of them changes a DC flow much.
_DEFAULTS: dict[str, dict[str, float]] = {
    "ElmTerm": {"iUsage": 0},
    "TypLne": {"rline": 0.0},
    "TypTr2": {"pcutr": 0.0, "curmg": 0.0},
    "ElmXnet": {"usetp": 1.0, "phiini": 0.0},
    **{table: {"usetp": 1.0} for table in _MACHINES},
}
_TERMINALS = {"ElmTr2": 2, "ElmTr3": 3, **dict.fromkeys((*_MACHINES, "ElmXnet", "ElmShnt"), 1)}
_REACTOR, _CAPACITOR = 1, 2  # the values of `shtype` that PowSyBl takes
_MICRO = 1e6


def read_dgs(path: Path) -> Grid:
    """Read a `.dgs` file. Branches go by their names."""
    tables = DgsTables(read_text(path))
    for needed, what in (("ElmNet", "grid"), ("ElmTerm", "terminal"), ("StaCubic", "cubicle")):
        if not tables[needed]:
            raise InputError(f"it has no {what} ({needed}), and may be cut short; {HOW_TO_EXPORT}")
    pypowsybl, grid = import_powsybl(), Assembly(path.stem, BASE_MVA)
    with calling("powsybl"), TemporaryDirectory() as scratch:
        _make_names_unique(tables)
        _switch_off_at_dead_terminals(tables)
        _fill_defaults(tables)
        _scale_injections(tables)
        restate_transformers(tables)
        _complete_capacitors(tables)
        copy = Path(scratch, "grid.dgs")
        copy.write_text("\n".join(tables.lines(_unimportable_keys(tables))), encoding="utf-8")
        network = pypowsybl.network.load(str(copy))
        report_powerfactory_omissions(tables, set(network.get_identifiables().index), grid)
        return build_grid(NetworkTables(network), grid)


def _make_names_unique(tables: DgsTables) -> None:
    """Add `#2` and so on to repeated names, since a name is unique only within its folder."""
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


def _fill_defaults(tables: DgsTables) -> None:
    """Set what PowSyBl requires. MW alone means 0 Mvar, and a slack's powers default to 0."""
    for table, defaults in _DEFAULTS.items():
        for row in tables[table].values():
            for attribute in sorted(defaults.keys() - row.keys()):
                tables.put(table, row, attribute, defaults[attribute])
    for table in (*_LOADS, *_MACHINES, "ElmXnet"):
        mw, mvar, *others = (
            part + ("lini" if table in _LOADS else "gini") for part in ("p", "q", "s", "cos")
        )
        for row in tables[table].values():
            if row.keys().isdisjoint(others) and (mw in row or row.get("bustp") == "SL"):
                for attribute in (mw, mvar):
                    tables.put(table, row, attribute, row.get(attribute, 0.0))


def _scale_injections(tables: DgsTables) -> None:
    """Multiply each power by its scaling factor and its parallel units, and by −1 for a motor."""
    for table in _LOADS:
        for load in tables[table].values():
            multiply(load, "plini qlini", load.get("scale0", 1))
            multiply(load, "slini", abs(load.get("scale0", 1)))
    for table in _MACHINES:
        for unit in tables[table].values():
            count = (unit.get("ngnum") or 1) * (-1 if unit.get("i_mot") == 1 else 1)
            multiply(unit, "pgini qgini", count * unit.get("scale0", 1))
            multiply(unit, "pgini_a qgini_a", count)  # which are scaled already
            limits = {key: unit.pop(key) * count for key in ("Pmin_uc", "Pmax_uc") if key in unit}
            for key, mw in limits.items():
                is_lower = ("min" in key) == (count > 0)  # a motor's limits change places
                tables.put(table, unit, "Pmin_uc" if is_lower else "Pmax_uc", mw)


def _complete_capacitors(tables: DgsTables) -> None:
    """Give each capacitor the susceptance that PowSyBl needs, from its rating: B = Q/U², in µS."""
    for row in tables["ElmShnt"].values():
        if row.get("shtype") == _CAPACITOR:
            tables.put("ElmShnt", row, "gparac", row.get("gparac", 0.0))
            if "bcap" not in row and "qcapn" in row and row.get("ushnm"):
                tables.put("ElmShnt", row, "bcap", _MICRO * row["qcapn"] / row["ushnm"] ** 2)


def _unimportable_keys(tables: DgsTables) -> set[str]:
    """The keys of what would make the whole import fail. They are left out.

    All but spare cubicles and their switches then get a notice.
    """
    ends = Counter(cubicle.get("obj_id") for cubicle in tables["StaCubic"].values())
    keys = {key for table, n in _TERMINALS.items() for key in tables[table] if ends[key] != n}
    for table, types in TYPES.items():
        keys |= {
            key for key, row in tables[table].items() if row.get("typ_id") not in tables[types]
        }
    keys |= {key for key, cubicle in tables["StaCubic"].items() if "obj_id" not in cubicle}
    keys |= {key for key, row in tables["StaSwitch"].items() if row.get("fold_id") in keys}
    shunts = tables["ElmShnt"].items()
    return keys | {key for key, row in shunts if row.get("shtype") not in (_REACTOR, _CAPACITOR)}
