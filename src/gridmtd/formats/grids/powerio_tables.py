"""The element tables of `powerio`, and a grid from them.

`powerio` passes over some fields in silence, so each format's reader corrects the tables first. It
may put any of our own branch columns in a branch's `columns`.
"""

import io
import json
from collections import defaultdict
from collections.abc import Iterable
from functools import cache, partial

from gridmtd.errors import InputError, needing
from gridmtd.formats.grids.assembly import Assembly, Fields
from gridmtd.formats.grids.omissions import Affects
from gridmtd.formats.grids.set_points import held_voltage
from gridmtd.model.elements import ISOLATED, PQ, PV, REFERENCE, PiecewiseCost, PolynomialCost

_KINDS = {"PQ": PQ, "PV": PV, "REF": REFERENCE}
# The readers account for these two kinds of diagnostic themselves.
_EXPECTED = ("RETAINED_SOURCE_ONLY", "VALUE_DEFAULTED")
_REMEDY = "correct that, or ask its sender for a RAW file"
_LIMITS = ("pmax", "pmin", "qmax", "qmin", "vmax", "vmin", "rate_a", "rate_b", "rate_c")
_VALUES = "base_mva vm va base_kv p q g b r x tap shift pg qg vg mbase pf pt qf qt"
_UNREAD_TABLES = ("static_var_compensators", "storage", "switches")


def parsed_tables(content: str | bytes, kind: str, what: str, remedy: str = _REMEDY) -> Fields:
    """`kind` is powerio's name for the format, and `what` ours."""
    with needing("psse", f"reading {what}"):
        import powerio
    try:
        source = io.StringIO(content) if isinstance(content, str) else io.BytesIO(content)
        module = powerio.parse(source, format=kind)
        text = str(powerio.serialize(module).text)
    except Exception as error:  # a damaged file fails in many ways
        raise InputError(f"powerio cannot read this as {what} ({error}); {remedy}") from None
    tables: Fields = json.loads(text, object_hook=_with_numbers)["value"]["data"]
    tables["warnings"] = [d.message for d in module.diagnostics if not d.code.endswith(_EXPECTED)]
    if not tables.get("buses"):
        raise InputError(f"there are no buses; give {what} that holds a whole AC case")
    return tables


def _with_numbers(row: Fields) -> Fields:
    """powerio writes a number that is not finite as text. Only a limit may be infinite."""
    for key, value in row.items():
        if value in ("Infinity", "-Infinity", "NaN"):
            if key in _LIMITS:
                row[key] = float(value)
            elif key in _VALUES.split():
                where = f" of element {row['uid']}" if row.get("uid") else ""
                raise InputError(f"{key}{where} is {value}; give it a finite number")
    return row


def begun(name: str, tables: Fields) -> Assembly:
    """An assembly with the buses."""
    if not (tables["base_mva"] or 0) > 0:
        raise InputError("the MVA base must be a positive number; correct it")
    grid = Assembly(name, tables["base_mva"])
    for bus in tables["buses"]:
        grid.bus(
            bus["id"],
            kind=_KINDS.get(bus["kind"], ISOLATED),
            vm_pu=bus["vm"],
            va_deg=bus["va"],
            base_kv=bus["base_kv"],
            vmax_pu=bus["vmax"],
            vmin_pu=bus["vmin"],
            area=bus["area"],
            zone=bus["zone"],
            name=(bus.get("name") or "").strip(),
        )
    return grid


def add_tables(grid: Assembly, tables: Fields) -> None:
    """Add all but the buses. Branches are named from-to-circuit."""
    for load in tables["loads"]:
        grid.load(load["bus"], complex(load["p"], load["q"]) * load["in_service"])
    varying = (
        load["bus"] for load in tables["loads"] if load["in_service"] and load["voltage_model"]
    )
    grid.not_modelled("voltage dependence of the load at bus", dict.fromkeys(varying), Affects.AC)
    for shunt in tables["shunts"]:
        grid.shunt(shunt["bus"], complex(shunt["g"], shunt["b"]) * shunt["in_service"])
    _add_generators(grid, tables["generators"])
    _add_branches(grid, tables["branches"])
    for table in _UNREAD_TABLES:
        grid.not_modelled(table.replace("_", " "), (each["uid"] for each in tables.get(table, ())))
    grid.not_modelled("what powerio reports:", tables["warnings"])


def _add_generators(grid: Assembly, units: list[Fields]) -> None:
    held = cache(partial(held_voltage, grid))  # so that a plant is reported once
    costed = any(unit["cost"] for unit in units)
    for unit in units:
        bus, voltage = unit["bus"], unit["vg"]
        if unit["in_service"] and grid.buses.get(bus, {}).get("kind") in (PV, REFERENCE):
            voltage = held(bus, unit["regulated_bus"], voltage)
        grid.generator(
            bus=bus,
            p_mw=unit["pg"],
            q_mvar=unit["qg"],
            qmax_mvar=unit["qmax"],
            qmin_mvar=unit["qmin"],
            vm_pu=voltage,
            base_mva=unit["mbase"],
            in_service=unit["in_service"],
            pmax_mw=unit["pmax"],
            pmin_mw=unit["pmin"],
            **({"cost": _cost(unit["cost"])} if costed else {}),
        )


def _cost(cost: Fields | None) -> PolynomialCost | PiecewiseCost | None:
    if not cost:
        return None
    values = cost["coeffs"]
    if cost["model"] == 1:
        return PiecewiseCost(tuple(zip(values[::2], values[1::2], strict=False)))
    return PolynomialCost(tuple(values))


def _add_branches(grid: Assembly, branches: Iterable[Fields]) -> None:
    circuits: defaultdict[tuple[int, int], set[str]] = defaultdict(set)
    for branch in branches:
        ends, columns = (branch["from"], branch["to"]), branch.get("columns", {})
        circuit, taken = str(branch.get("circuit", "")).strip() or "1", circuits[ends]
        if "name" not in columns:
            number = len(taken)
            while circuit in taken:  # many files give parallel branches the same circuit
                circuit = str(number := number + 1)
            taken.add(circuit)
        name = columns.get("name", f"{ends[0]}-{ends[1]}-{circuit}")
        if branch["in_service"] and (control := branch.get("control")) and control["enabled"]:
            report_control(grid, name, flow="active" in control["mode"].split("_"))
        own = {
            "from_bus": ends[0],
            "to_bus": ends[1],
            "r_pu": branch["r"],
            "x_pu": branch["x"],
            "rating_mva": branch["rate_a"],
            "rating_b_mva": branch["rate_b"],
            "rating_c_mva": branch["rate_c"],
            "tap": branch["tap"],
            "shift_deg": branch["shift"],
            "in_service": branch["in_service"],
            "transformer": bool(branch["tap"] or branch["shift"]),
            "circuit": circuit,
            "name": name,
        }
        try:
            grid.branch(0.5j * branch["b"], 0.5j * branch["b"], **own | columns)
        except ArithmeticError:
            raise InputError(f"the ratio of {name} is {branch['tap']:g}; correct it") from None


def report_control(grid: Assembly, name: str, flow: bool) -> None:
    """A transformer stays at its saved ratio and angle."""
    if flow:
        grid.not_modelled("automatic flow control of", [name])
    else:
        grid.not_modelled("automatic tap control of", [name], Affects.AC)
