"""PowerWorld's files, through `powerio`. An `.aux` file's text supplies what that leaves out."""

import re
from collections import defaultdict
from pathlib import Path

from gridmtd.errors import InputError
from gridmtd.formats.grids.assembly import Assembly, Fields
from gridmtd.formats.grids.omissions import Affects
from gridmtd.formats.grids.powerio_tables import add_tables, begun, parsed_tables, report_control
from gridmtd.formats.grids.powerworld_text import AuxObject, aux_objects
from gridmtd.formats.text import read_text
from gridmtd.model.elements import PQ, PV
from gridmtd.model.grid import Grid

_BUS = "BusNum Number BusNumFrom BusName_NomVolt"
_OTHER_BUS, _CIRCUIT = "BusNum:1 BusNumTo BusName_NomVolt:1", "LineCircuit Circuit"
_READ = ("bus", "gen", "load", "shunt", "branch", "transformer", "script")
# Groupings, monitoring, options, other studies, and tables that count only where they are named.
_HARMLESS = re.compile(
    r"area|superarea|zone|owner|substation|balancingauthority|datamaintainer|pwcaseinformation|"
    r"limit|ratingset|interface|nomogram|injectiongroup|partpoint|contingency|ctg|remedial|gic|"
    r"model|filter|condition|custom|postpowerflow|multisectionline|mwtransaction|"
    r"studymwtransaction|reactivecapability|xfcorrection|loadmodelgroup|.*options"
)
_AC_ONLY = ("lineshunt", "voltagecontrolgroup", "voltagedroopcontrol")
_EDITS = re.compile(r"\b(SetData|CreateData|Delete\w*|Scale|LoadAux|LoadData|OpenCase)\s*\(", re.I)
_SWITCHES = ("breaker", "disconnect", "load break disconnect", "ground disconnect", "fuse", "zbr")

Objects = dict[str, list[AuxObject]]


def read_pwb(path: Path) -> Grid:
    """Refuse a `.pwb` file: a guess at its layout gives wrong loads and statuses, with no sign."""
    raise InputError(
        "PowerWorld's .pwb format is not published, so it cannot be read reliably; open the case "
        "in Simulator, choose File > Save Case As, and save it as a PSS/E RAW file or as an "
        "auxiliary file (.aux) of the complete case"
    )


def read_aux(path: Path) -> Grid:
    """Read an `.aux` file that holds a whole case."""
    return parse_aux(read_text(path), path.stem)


def parse_aux(text: str, name: str) -> Grid:
    """Branches are in the order of the file."""
    objects = defaultdict(list, aux_objects(text))
    tables = parsed_tables(text, "powerworld", "a PowerWorld file")
    for option in objects["sim_solution_options_value"] + objects["sim_solution_options"]:
        named = option.says("VariableName", "mvabase")
        tables["base_mva"] = option.number(
            "ValueField Value" if named else "MVABase", tables["base_mva"]
        )
    grid = begun(name, tables)
    _correct_injections(grid, tables, objects)
    rows = objects["branch"] + objects["transformer"]
    try:
        for branch, row in _matched(tables["branches"], rows, "branch", _OTHER_BUS, _CIRCUIT):
            _correct_branch(grid, branch, row)
    except ArithmeticError:
        raise InputError(
            "a transformer's base or tap is too large or too small; correct it"
        ) from None
    add_tables(grid, tables)
    _report(grid, objects)
    return grid.grid()


def _matched(
    elements: list[Fields], rows: list[AuxObject], kind: str, *keys: str
) -> list[tuple[Fields, AuxObject]]:
    """Each element with its fields, which a file may spread over several blocks."""
    merged: defaultdict[tuple[str, ...], AuxObject] = defaultdict(AuxObject)
    for row in rows:
        merged[tuple(row.text(key) for key in (_BUS, *keys))].update(row)
    buses = [str(each.get("bus", each.get("from", each.get("id")))) for each in elements]
    if len(buses) != len(merged) or any(
        key[0].isdecimal() and key[0] != bus for key, bus in zip(merged, buses, strict=True)
    ):
        raise InputError(
            f"powerio finds other {kind} objects than the file has; give each one row, with its "
            "bus numbers and its ID"
        )
    return list(zip(elements, merged.values(), strict=True))


def _correct_injections(grid: Assembly, tables: Fields, objects: Objects) -> None:
    for bus, row in _matched(tables["buses"], objects["bus"], "bus"):
        grid.shunt(bus["id"], complex(row.number("BusG:1 NomG"), row.number("BusB:1 NomB")))
    for load, row in _matched(tables["loads"], objects["load"], "load", "LoadID ID"):
        if row.says("DistStatus", "closed"):
            load["p"] -= row.number("DistMWInput")
            load["q"] -= row.number("DistMvarInput")
        parts = ("LoadIMW IMW", "LoadIMVR IMvar", "LoadZMW ZMW", "LoadZMVR ZMvar")
        load["voltage_model"] = any(map(row.number, parts))
    for shunt, row in _matched(tables["shunts"], objects["shunt"], "shunt", "ShuntID ID"):
        for part, nominal in (("g", "SSNMW MWNom"), ("b", "SSNMVR MvarNom")):
            shunt[part] = row.number(nominal, shunt[part])
        if shunt["in_service"] and not row.says("SSCMode ShuntMode", "", "fixed", "bus shunt"):
            grid.not_modelled("automatic switching of the shunt at bus", [shunt["bus"]], Affects.AC)
    regulating = set()
    for unit, row in _matched(tables["generators"], objects["gen"], "generator", "GenID ID"):
        unit["regulated_bus"] = int(row.number("GenRegNum RegBusNum"))
        if unit["in_service"] and not row.says("GenAVRAble AVR", "no"):
            regulating.add(unit["bus"])
        if row.says("GenCostModel CostModel", "cubic"):
            unit["cost"] = {"model": 2, "coeffs": _cubic_cost(row)}
        elif not unit["cost"] and not row.says("GenCostModel CostModel", "", "none"):
            grid.not_modelled("cost curve of the unit at bus", [unit["bus"]], Affects.COST)
    for number, bus in grid.buses.items():
        if bus["kind"] == PV and number not in regulating:
            bus["kind"] = PQ


def _cubic_cost(row: AuxObject) -> list[float]:
    """The curve is in units of fuel, and the fixed cost already in money."""
    price = row.number("GenFuelCost FuelCost", 1)
    cubic, square, linear, idle = (
        price * row.number(names)
        for names in ("GenIOD IOD", "GenIOC IOC", "GenIOB IOB", "GenIOA IOA")
    )
    upkeep = row.number("GenVariableOM VariableOM")
    return [cubic, square, linear + upkeep, idle + row.number("GenFixedCost FixedCost")]


def _correct_branch(grid: Assembly, branch: Fields, row: AuxObject) -> None:
    branch["circuit"], kind = row.text(_CIRCUIT), row.text("BranchDeviceType").lower()
    name = f"{branch['from']}-{branch['to']}-{branch['circuit'] or 1}"
    conductance = row.number("LineG G")
    magnetising = complex(row.number("XfrmerMagnetizingG"), row.number("XfrmerMagnetizingB"))

    def level(end: str, names: str) -> float:
        """A winding's nominal voltage, in per unit of its bus's."""
        base_kv = grid.buses.get(branch[end], {}).get("base_kv")
        return float((row.number(names) or base_kv) / base_kv) if base_kv else 1.0

    near, far = (
        level("from", "XFNominalKV XFNomkVbaseFrom"),
        level("to", "XFNominalKV:1 XFNomkVbaseTo"),
    )
    far *= row.number("XFFixedTap:1 TapFixedTo") or 1
    own_tap = row.number("LineTap:1 Tapxfbase")
    if row.text("LineX:1 Xxfbase") and not row.text("LineX X"):  # on the transformer's own base
        share = (row.number("XFMVABase") or grid.base_mva) / grid.base_mva
        scale = far**2 / share
        branch["r"], branch["x"], branch["b"] = (
            branch["r"] * scale,
            branch["x"] * scale,
            branch["b"] / scale,
        )
        conductance = row.number("LineG:1 Gxfbase") / scale
        own = (
            row.number("XfrmerMagnetizingG:1 Gmagxfbase"),
            row.number("XfrmerMagnetizingB:1 Bmagxfbase"),
        )
        magnetising, own_tap = complex(*own) * share / near**2, own_tap or 1
    if own_tap:
        branch["tap"] = (own_tap + (row.number("XFFixedTap TapFixedFrom") or 1) - 1) * near / far
    if row.says("SeriesCapStatus ByPass", "bypassed", "yes"):
        branch["r"] = branch["x"] = 0
    branch["columns"] = {
        "from_g_pu": conductance / 2 / (branch["tap"] or 1) ** 2 + magnetising.real,
        "from_b_pu": magnetising.imag,
        "to_g_pu": conductance / 2,
        "movable": kind not in (*_SWITCHES, "transformerwinding"),
        **({"transformer": kind.startswith("transformer")} if kind else {}),
    }
    if branch["in_service"] and row.number("XFTableNum ImpCorrTable"):
        grid.not_modelled("impedance correction table of", [name])
    control = row.text("LineXFType ControlType").lower()
    if branch["in_service"] and row.says("XFAuto AutoControl", "yes") and control != "fixed":
        report_control(grid, name, flow=control == "phase")


def _report(grid: Assembly, objects: Objects) -> None:
    rows = objects["branch"] + objects["transformer"]
    has_windings = any(row.says("BranchDeviceType", "transformerwinding") for row in rows)
    for kind, found in objects.items():
        read = kind in _READ or (kind == "3wxformer" and has_windings)
        if found and not read and not _HARMLESS.match(kind):
            grid.not_modelled(
                "objects of type", [kind], Affects.AC if kind in _AC_ONLY else Affects.DC
            )
    edits = (edit for script in objects["script"] for edit in _EDITS.findall(script["text"]))
    grid.not_modelled("script command", dict.fromkeys(edits))
