"""From the records of a case to a grid: buses, loads, shunts, generators and lines."""

from gridmtd.errors import InputError, listed
from gridmtd.formats.grids.assembly import checked_arithmetic
from gridmtd.formats.grids.numbered import NumberedAssembly
from gridmtd.formats.grids.omissions import Affects
from gridmtd.formats.grids.psse.raw_converters import add_dc_lines
from gridmtd.formats.grids.psse.raw_records import RawCase, RawRecord
from gridmtd.formats.grids.psse.raw_substations import split_buses
from gridmtd.formats.grids.psse.raw_transformers import RawTransformers
from gridmtd.model.elements import ISOLATED, PQ, REFERENCE
from gridmtd.model.grid import Grid

_BUS_FIELDS = {
    **dict.fromkeys(("load", "fixshunt", "swshunt", "generator", "subnode"), ("ibus",)),
    **dict.fromkeys(("acline", "sysswd", "transformer"), ("ibus", "jbus", "kbus")),
    "twotermdc": ("ipr", "ipi"),
    "vscdc": ("ibus1", "ibus2"),
}
_NO_LIMIT = 9999.0  # the format's default for a unit's limits
_FIXED_POWER_FACTOR = 3  # a value of WMOD


def build_grid(case: RawCase, name: str) -> Grid:
    """Branch rows are lines, two-winding transformers, switches, and then the legs of stars."""
    tables = case.tables
    header = (tables["caseid"] or [case.record("caseid")])[0]
    grid = NumberedAssembly(name, header.positive("sbase", 100))
    for bus in tables["bus"]:
        _add_bus(grid, bus)
    _check_complete(grid, case, bool(header.get("ic")))
    ties = split_buses(grid, case)
    _add_loads(grid, case)
    _add_generators(grid, tables["generator"])
    with checked_arithmetic("a transformer or a DC line has a value"):
        transformers = RawTransformers(grid, case)
        for line in tables["acline"]:
            if line.get("bp"):
                _add_switch(grid, line)
            else:
                _add_line(grid, line, transformers)
        for record in tables["transformer"]:
            if not record.get("kbus"):
                transformers.add_two_winding(record)
        for switch in tables["sysswd"]:
            _add_switch(grid, switch)
        for record in tables["transformer"]:
            if record.get("kbus"):
                transformers.add_star(record)
        for switch in ties:
            _add_switch(grid, switch)
        add_dc_lines(grid, case)
    _report_devices(grid, case)
    return grid.grid()


def _add_bus(grid: NumberedAssembly, bus: RawRecord) -> None:
    number = grid.bus(
        bus["ibus"],
        kind=abs(bus.get("ide", PQ)),  # -2 is a generator bus at a reactive limit
        vm_pu=bus.get("vm", 1),
        va_deg=bus.get("va", 0),
        base_kv=bus.get("baskv", 0),
        vmax_pu=bus.get("nvhi", 1.1),
        vmin_pu=bus.get("nvlo", 0.9),
        area=bus.get("area", 1),
        zone=bus.get("zone", 1),
        name=bus.get("name", ""),
    )
    grid.load(number, bus.complex_of("pl", "ql"))
    grid.shunt(number, bus.complex_of("gl", "bl"))


def _check_complete(grid: NumberedAssembly, case: RawCase, is_change_case: bool) -> None:
    """Refuse records at unknown buses, and a change case that has no swing bus.

    IC = 1 marks data that adds to another case, but PSS/E 35 saves whole cases with it too.
    """
    change = "IC = 1 marks a change case, which adds to another; give the whole case"
    remedy = change if is_change_case else "add it to the bus data, or correct the number"
    for table, keys in _BUS_FIELDS.items():
        for record in case.tables[table]:
            for key in keys:
                if (key != "kbus" or record.get(key)) and record[key] not in grid.buses:
                    raise record.error(f"unknown bus {record[key]}; {remedy}")
    if is_change_case and all(bus["kind"] != REFERENCE for bus in grid.buses.values()):
        raise InputError(f"there is no swing bus, and {change}")
    if not grid.buses:
        raise InputError("the file has no buses; check that two title lines follow its first line")


def _add_loads(grid: NumberedAssembly, case: RawCase) -> None:
    """Loads are taken at 1 pu voltage, and switched shunts as they were saved."""
    loads, fixed, switched = (
        [record for record in case.tables[table] if record.on]
        for table in ("load", "fixshunt", "swshunt")
    )
    varying = []
    for load in loads:
        # YQ is an admittance: unlike QL and IQ, it is negative for an inductive load.
        current, admittance = load.complex_of("ip", "iq"), load.complex_of("yp", "yq").conjugate()
        generation = load.complex_of("dgenp", "dgenq") * load.get("dgenm", 0)
        grid.load(load["ibus"], load.complex_of("pl", "ql") + current + admittance - generation)
        if current or admittance:
            varying.append(load["ibus"])
    grid.report_buses("voltage dependence of the load", varying)
    for shunt in fixed:
        grid.shunt(shunt["ibus"], shunt.complex_of("gl", "bl"))
    for shunt in switched:
        grid.shunt(shunt["ibus"], 1j * shunt.get("binit", 0))
    automatic = (shunt["ibus"] for shunt in switched if shunt.get("modsw", 1))
    grid.report_buses("automatic switching of the shunt", automatic)


def _add_generators(grid: NumberedAssembly, units: list[RawRecord]) -> None:
    idle: dict[int, None] = {}
    for unit in units:
        bus = unit["ibus"]
        kind = grid.buses[bus]["kind"]
        running = unit.on and kind not in (PQ, ISOLATED)
        if unit.on and kind == PQ:
            idle[bus] = None
        if running and unit.get("wmod") == _FIXED_POWER_FACTOR:
            grid.not_modelled("fixed power factor of the unit at bus", [bus], Affects.AC)
        voltage, remote = unit.get("vs", 1), unit.get("ireg")
        if running and kind != REFERENCE and remote != unit.get("file_bus"):
            voltage = grid.plant_set_point(bus, remote, voltage)
        grid.generator(
            bus=bus,
            p_mw=unit.get("pg", 0),
            q_mvar=unit.get("qg", 0),
            qmax_mvar=unit.get("qt", _NO_LIMIT),
            qmin_mvar=unit.get("qb", -_NO_LIMIT),
            vm_pu=voltage,
            base_mva=unit.get("mbase", grid.base_mva),
            in_service=unit.on and kind != PQ,
            pmax_mw=unit.get("pt", _NO_LIMIT),
            pmin_mw=unit.get("pb", -_NO_LIMIT),
        )
    if idle:
        grid.notices.append(
            f"The generators at bus {listed(idle, 5)} count as off, since the bus is of type 1. "
            "Some other tools run such units: to run them, make the bus type 2."
        )


def _add_line(grid: NumberedAssembly, line: RawRecord, transformers: RawTransformers) -> None:
    """Add a branch record. Up to version 26, one with a ratio is a transformer."""
    ratio, angle = line.get("ratio", 0), line.get("angle", 0)
    impedance = complex(line.get("rpu", 0), line["xpu"])
    if ratio or angle:
        impedance *= transformers.adjustment_factor(line)
    grid.branch(
        from_bus=line["ibus"],
        to_bus=line["jbus"],
        r_pu=impedance.real,
        x_pu=impedance.imag,
        at_from=0.5j * line.get("bpu", 0),
        at_to=0.5j * line.get("bpu", 0),
        from_g_pu=line.get("gi", 0),
        from_b_pu=line.get("bi", 0),
        to_g_pu=line.get("gj", 0),
        to_b_pu=line.get("bj", 0),
        rating_mva=line.get("rate1", 0),
        rating_b_mva=line.get("rate2", 0),
        rating_c_mva=line.get("rate3", 0),
        tap=ratio,
        shift_deg=angle,
        in_service=line.on,
        transformer=bool(ratio or angle),
        name=line.label,
        circuit=line.circuit,
        # Before version 34, these first letters mark a breaker or a switch.
        movable=not line.circuit.startswith(("@", "*")),
    )


def _add_switch(grid: NumberedAssembly, switch: RawRecord) -> None:
    grid.switch(
        from_bus=switch["ibus"],
        to_bus=switch["jbus"],
        in_service=switch.on,
        name=switch.label,
        circuit=switch.circuit,
    )


def _report_devices(grid: NumberedAssembly, case: RawCase) -> None:
    tables = case.tables
    for device in tables["facts"]:
        if device.get("mode", 1):
            series = bool(device.get("jbus"))
            kind = "series FACTS device" if series else "shunt FACTS device"
            grid.not_modelled(kind, [_name(device)], Affects.DC if series else Affects.AC)
    links = (link for link in tables["ntermdc"] if link.get("mdc"))
    grid.not_modelled("multi-terminal DC line", map(_name, links))
    grid.not_modelled("GNE device", (_name(device) for device in tables["gne"] if device.on))
    grid.not_modelled("induction machine at bus", (m["ibus"] for m in tables["indmach"] if m.on))
    droops = (control for control in tables["voltagedroop"] if control.get("status", 1))
    grid.not_modelled("voltage droop control", map(_name, droops), Affects.AC)
    grid.not_modelled("the limits of interface", map(_name, tables["interface"]), Affects.COST)
    grid.not_modelled("unknown data", case.unknown)
    if bypassed := [line.label for line in tables["acline"] if line.on and line.get("bp")]:
        grid.notices.append(
            f"Branch {listed(bypassed, 5)} is marked as bypassed, and so is read as a closed "
            "switch. To use its impedance, set BP to 0."
        )


def _name(device: RawRecord) -> str:
    return str(device.get("name", device.row))
