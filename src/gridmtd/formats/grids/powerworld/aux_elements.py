"""From the objects of a case to a grid: buses, loads, shunts and generators."""

import math
from collections import defaultdict
from contextlib import suppress

from gridmtd.errors import listed
from gridmtd.formats.grids.assembly import checked_arithmetic
from gridmtd.formats.grids.format_schema import Rows
from gridmtd.formats.grids.numbered import NumberedAssembly
from gridmtd.formats.grids.omissions import Affects
from gridmtd.formats.grids.powerworld.aux_branches import add_branches
from gridmtd.formats.grids.powerworld.aux_dc_lines import add_dc_lines
from gridmtd.formats.grids.powerworld.aux_objects import DERIVED_STATUS, AuxCase, AuxObject
from gridmtd.formats.grids.powerworld.aux_schema import DEFAULTS, SCHEMA, schema_name
from gridmtd.model.elements import ISOLATED, PQ, PV, REFERENCE, PolynomialCost
from gridmtd.model.grid import Grid

_STATUSES = {
    "gen": "GenStatus",
    "load": "LoadStatus",
    "shunt": "SSStatus",
    "lineshunt": "LineShuntStatus",
    **dict.fromkeys(("branch", "dctransmissionline", "vscdcline"), "LineStatus"),
}
_UNSET = ("", "no", "none", "false")
_LOAD_MW = {"LoadMW", "LoadSMW", "LoadIMW", "LoadZMW"}
_CUBIC = ("GenIOD", "GenIOC", "GenIOB", "GenIOA")


def build_grid(case: AuxCase, name: str) -> Grid:
    """Branch rows are in the file's order, and then come the legs of stars that it leaves out."""
    grid = NumberedAssembly(name, case.base_mva)
    with checked_arithmetic("a voltage, a ratio or a base is"):
        for bus in case.all("bus"):
            _add_bus(grid, bus)
        _expand_totals(case)
        _add_loads(grid, case.all("load"))
        _add_shunts(grid, case.all("shunt"))
        _add_generators(grid, case.all("gen"))
        add_branches(grid, case)
        add_dc_lines(grid, case)
    _report_omissions(grid, case)
    return grid.grid()


def _add_bus(grid: NumberedAssembly, bus: AuxObject) -> None:
    kind = REFERENCE if bus.word("BusCat") == "slack" or bus.flag("BusSlack", False) else PQ
    if "disconnected" in (bus.word("BusCat"), bus.word("BusStatus")):
        kind = ISOLATED
    base_kv = bus.number("BusNomVolt")
    number = grid.bus(
        bus.buses[0],
        kind=kind,
        vm_pu=bus.number("BusPUVolt", bus.number("BusKVVolt", base_kv) / base_kv if base_kv else 1),
        va_deg=bus.number("BusAngle", math.degrees(bus.number("BusRad"))),
        base_kv=base_kv,
        vmax_pu=bus.number("BusVoltLimHigh:1", 1.1),
        vmin_pu=bus.number("BusVoltLimLow:1", 0.9),
        area=bus.number("AreaNum", 1),
        zone=bus.number("ZoneNum", 1),
        name=bus.get("BusName", ""),
    )
    parts = (_power_at_1_pu(grid, bus, f"{name}:1", name) for name in ("BusG", "BusB"))
    grid.shunt(number, complex(*parts))


def _power_at_1_pu(grid: NumberedAssembly, shunt: AuxObject, nominal: str, actual: str) -> float:
    """A shunt's power at 1 pu. One that is given at the saved voltage V is divided by V²."""
    voltage = grid.buses[shunt.buses[0]]["vm_pu"] or 1
    return shunt.number(nominal, shunt.number(actual) / voltage**2)


def _expand_totals(case: AuxCase) -> None:
    """Make a load, generator or shunt from a bus's total, where the bus has none listed."""
    totals = {
        "load": {"BusLoadMW": "LoadMW", "BusLoadMVR": "LoadMVR"},
        "gen": {"BusGenMW": "GenMW", "BusGenMVR": "GenMVR"},
        "shunt": {"BusSS": "SSAMVR"},
    }
    for kind, fields in totals.items():
        occupied = {each.buses for each in case.all(kind)}
        for bus in case.all("bus"):
            if bus.buses not in occupied and any(map(bus.number, fields)):
                made = case.objects[kind][bus.buses, "1"] = AuxObject(bus.line)
                made.update({own: bus.get(total, "0") for total, own in fields.items()})
                made.buses = bus.buses


def _add_loads(grid: NumberedAssembly, loads: list[AuxObject]) -> None:
    """Add each load at 1 pu voltage, less its distributed generation."""
    varying: list[int] = []
    live = [load for load in loads if load.flag("LoadStatus")]
    unknown = [load for load in live if _LOAD_MW.isdisjoint(load)]
    if unknown and len(unknown) == len(live):
        raise live[0].error(f"the load {live[0].label} has no MW; give its LoadSMW, or SMW")
    grid.report_buses("missing MW of the load", (load.buses[0] for load in unknown), Affects.DC)
    for load in live:
        mva = complex(_demand(load, "MW"), _demand(load, "MVR"))
        if load.flag("DistStatus"):
            parts = (f"Dist{unit}" for unit in ("MW", "Mvar"))
            mva -= complex(*(load.number(f"{part}Input", load.number(part)) for part in parts))
        grid.load(load.buses[0], mva)
        if any(load.complex_of(f"Load{part}MW", f"Load{part}MVR") for part in "IZ"):
            varying += load.buses
    grid.report_buses("voltage dependence of the load", varying)
    if not loads:
        grid.notices.append("The file has no Load objects. Check that it holds the whole case.")


def _demand(load: AuxObject, unit: str) -> float:
    """The sum of the constant power, current and impedance parts, or else the file's total."""
    if f"LoadS{unit}" not in load and f"Load{unit}" in load:
        return load.number(f"Load{unit}")
    return sum(load.number(f"Load{part}{unit}") for part in "SIZ")


def _add_shunts(grid: NumberedAssembly, shunts: list[AuxObject]) -> None:
    live = [shunt for shunt in shunts if shunt.flag("SSStatus")]
    for shunt in live:
        parts = (_power_at_1_pu(grid, shunt, f"SSN{unit}", f"SSA{unit}") for unit in ("MW", "MVR"))
        grid.shunt(shunt.buses[0], complex(*parts))
    if conducting := [each.buses[0] for each in live if each.complex_of("SSNMW", "SSAMW")]:
        grid.notices.append(
            f"The MW of the shunt at bus {listed(dict.fromkeys(conducting), 5)} counts as drawn, "
            "as a conductance's is. Change its sign if the file means MW injected."
        )
    unknown = (each.buses[0] for each in live if {"SSNMVR", "SSAMVR"}.isdisjoint(each))
    grid.report_buses("missing Mvar of the shunt", unknown)
    switched = (
        each.buses[0]
        for each in live
        if each.word("SSCMode") not in ("", "fixed", "bus shunt")
        and each.word("AutoControl") != "no"
    )
    grid.report_buses("automatic switching of the shunt", switched)


def _add_generators(grid: NumberedAssembly, units: list[AuxObject]) -> None:
    live = [unit for unit in units if unit.flag("GenStatus")]
    for unit in live:
        if unit.flag("GenAVRAble") and (bus := grid.buses[unit.buses[0]])["kind"] == PQ:
            bus["kind"] = PV
    costs = [_cost(grid, unit) for unit in units]
    costed = any(costs)
    for unit, cost in zip(units, costs, strict=True):
        grid.regulating_generator(
            unit.buses[0],
            unit.number("GenVoltSet", grid.buses[unit.buses[0]]["vm_pu"] or 1),
            int(unit.number("GenRegNum")),
            p_mw=unit.number("GenMW", unit.number("GenMWSetPoint")),
            q_mvar=unit.number("GenMVR", unit.number("GenMvrSetPoint")),
            pmax_mw=unit.number("GenMWMax", math.inf),
            pmin_mw=unit.number("GenMWMin"),
            qmax_mvar=unit.number("GenMVRMax", math.inf),
            qmin_mvar=unit.number("GenMVRMin", -math.inf),
            base_mva=unit.number("GenMVABase", 100),
            in_service=unit.flag("GenStatus"),
            **({"cost": cost} if costed else {}),
        )
    unknown = (each.buses[0] for each in live if {"GenMW", "GenMWSetPoint"}.isdisjoint(each))
    grid.report_buses("missing MW of the unit", unknown, Affects.DC)


def _cost(grid: NumberedAssembly, unit: AuxObject) -> PolynomialCost | None:
    """A cubic cost: fuel price·(A + B·P + C·P² + D·P³) + variable O&M·P + fixed cost."""
    model = unit.word("GenCostModel")
    if model != "cubic":
        if model != "none" and (model or "BidCurve" in unit or any(map(unit.number, _CUBIC))):
            grid.report_buses("cost curve of the unit", unit.buses, Affects.COST)
        return None
    fuel_price = unit.number("GenFuelCost", 1)
    cubic, square, linear, no_load = (fuel_price * unit.number(key) for key in _CUBIC)
    variable_om, fixed = unit.number("GenVariableOM"), unit.number("GenFixedCost")
    return PolynomialCost((cubic, square, linear + variable_om, no_load + fixed))


def _report_omissions(grid: NumberedAssembly, case: AuxCase) -> None:
    for kind, objects in case.objects.items():
        rows: Rows = defaultdict(dict)
        for each in objects.values():
            if each.others and each.flag(_STATUSES.get(kind, "")):
                settings = ((schema_name(key), text) for key, text in each.others.items())
                rows[each.label] |= {key: True for key, text in settings if _is_set(key, text)}
        SCHEMA.report(grid, kind, rows)
        if status := _STATUSES.get(kind):
            labels = [e.label for e in objects.values() if _is_only_derived_open(e, status)]
            grid.not_modelled(f"open DerivedStatus, with no Status of its own, of {kind}", labels)
    for kind, spelt in case.other_types.items():
        SCHEMA.report(grid, kind, {spelt: {}}, kind="objects of type")
    for kind, names in case.left_out.items():
        grid.not_modelled(kind, dict.fromkeys(names))


def _is_only_derived_open(element: AuxObject, status: str) -> bool:
    """Whether DerivedStatus says open and the Status is missing, as in a copied table."""
    derived = {
        text.lower() for key, text in element.others.items() if key.lower() == DERIVED_STATUS
    }
    return status not in element and any(text.strip().startswith("open") for text in derived)


def _is_set(field: str, text: str) -> bool:
    with suppress(ValueError):
        return float(text) != DEFAULTS.get(field, 0)
    return text.lower() not in (*_UNSET, DEFAULTS.get(field))
