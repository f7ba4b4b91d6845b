"""From the records of a case to a grid: buses, loads, shunts, generators and DC lines."""

import math
from collections import defaultdict
from itertools import chain

from gridmtd.errors import InputError
from gridmtd.formats.grids.assembly import checked_arithmetic, component_labels
from gridmtd.formats.grids.format_schema import Rows
from gridmtd.formats.grids.numbered import NumberedAssembly
from gridmtd.formats.grids.pslf.epc_lines import add_lines
from gridmtd.formats.grids.pslf.epc_records import EpcCase, EpcRecord
from gridmtd.formats.grids.pslf.epc_schema import DEFAULTS, LAYOUTS, SCHEMA
from gridmtd.formats.grids.pslf.epc_transformers import add_transformer
from gridmtd.model.elements import ISOLATED, PQ, PV, REFERENCE
from gridmtd.model.grid import Grid

# By a bus's type, which is negative for a generator bus at a reactive limit.
_KINDS = {0: REFERENCE, 1: PQ, 2: PV, 4: ISOLATED}
_BUS_FIELDS = {
    **dict.fromkeys(("generator", "load", "shunt", "svd", "dc converter"), ("bus",)),
    **dict.fromkeys(("branch", "breaker"), ("bus", "to_bus")),
    "transformer": ("bus", "to_bus", "tertiary_bus"),
}


def build_grid(case: EpcCase, name: str) -> Grid:
    """Branch rows are lines and their sections, then transformers, then breakers."""
    sections = case.sections
    grid = NumberedAssembly(name, 100 if case.base_mva is None else case.base_mva)
    for bus in sections["bus"]:
        _add_bus(grid, bus)
    _check_complete(grid, case)
    _add_loads(grid, case)
    _add_generators(grid, case)
    with checked_arithmetic("a branch has a ratio, a base or an impedance"):
        add_lines(grid, sections["branch"], [r for r in sections["shunt"] if _is_on_line(r)])
        for record in sections["transformer"]:
            add_transformer(grid, record)
    _add_breakers(grid, sections["breaker"])
    _add_dc_lines(grid, case)
    _report_omissions(grid, case)
    return grid.grid()


def _add_bus(grid: NumberedAssembly, bus: EpcRecord) -> None:
    grid.bus(
        bus.integer("bus"),
        kind=_KINDS.get(abs(int(bus.number("type", 1))), PQ),
        vm_pu=bus.number("volt", 1),
        va_deg=bus.number("angle"),
        base_kv=bus.number("kv"),
        vmax_pu=bus.number("vmax", 1.1),
        vmin_pu=bus.number("vmin", 0.9),
        area=bus.number("area", 1),
        zone=bus.number("zone", 1),
        name=bus.text("name"),
    )


def _check_complete(grid: NumberedAssembly, case: EpcCase) -> None:
    if not grid.buses:
        raise InputError("there is no bus data; give a PSLF file that holds a whole case")
    for section, keys in _BUS_FIELDS.items():
        for record in case.sections[section]:
            for key in keys:
                bus = record.integer(key)
                if bus not in grid.buses and (key != "tertiary_bus" or bus > 0):
                    raise record.error(f"unknown bus {bus}; add it to the bus data, or correct it")
    if case.base_mva is None:
        grid.notices.append("The solution parameters have no sbase, so 100 MVA is taken.")
    for section in LAYOUTS:
        found = len(case.sections[section])
        if (count := case.counts.get(section, found)) != found:
            grid.notices.append(
                f"The heading of the {section} data counts {count} records, and {found} follow. "
                "Check that none is lost."
            )


def _is_on_line(shunt: EpcRecord) -> bool:
    return shunt.integer("to_bus") > 0 and "circuit" in shunt


def _add_loads(grid: NumberedAssembly, case: EpcCase) -> None:
    """Loads are taken at 1 pu, and switched shunts as they were saved."""
    loads, shunts, switched = (
        [record for record in case.sections[section] if record.on]
        for section in ("load", "shunt", "svd")
    )
    varying = []
    for load in loads:
        parts = [load.complex_of(f"mw_{part}", f"mvar_{part}") for part in "iz"]
        bus = load.integer("bus")
        grid.load(bus, complex(load.required("mw"), load.number("mvar")) + sum(parts))
        varying += [bus] * any(parts)
    grid.report_buses("voltage dependence of the load", varying)
    for shunt in [record for record in shunts if not _is_on_line(record)] + switched:
        admittance = complex(shunt.number("g"), shunt.required("b"))
        grid.shunt(shunt.integer("bus"), admittance * grid.base_mva)
    automatic = (shunt.integer("bus") for shunt in switched if shunt.number("type"))
    grid.report_buses("automatic switching of the shunt", automatic)


def _add_generators(grid: NumberedAssembly, case: EpcCase) -> None:
    """Add the generators. The voltage set-point of each is on the record of its bus."""
    buses = {record.integer("bus"): record for record in case.sections["bus"]}
    for unit in case.sections["generator"]:
        bus = unit.integer("bus")
        grid.regulating_generator(
            bus,
            buses[bus].number("vsched") or grid.buses[bus]["vm_pu"],
            unit.integer("reg_bus"),
            p_mw=unit.required("pgen") if unit.on else unit.number("pgen"),
            q_mvar=unit.number("qgen"),
            pmax_mw=unit.number("pmax", math.inf),
            pmin_mw=unit.number("pmin"),
            qmax_mvar=unit.number("qmax", math.inf),
            qmin_mvar=unit.number("qmin", -math.inf),
            base_mva=unit.number("mbase", 100),
            in_service=unit.on,
        )


def _add_breakers(grid: NumberedAssembly, breakers: list[EpcRecord]) -> None:
    for record in breakers:
        if (status := record.required("status")) not in (0, 1):
            raise record.error(f"a breaker's status cannot be {status:g}; give 1 if closed, or 0")
        ends = record.integer("bus"), record.integer("to_bus")
        grid.switch(**grid.branch_identity(*ends, record.text("circuit")), in_service=record.on)
    if breakers:
        grid.notices.append(
            f"{sum(record.on for record in breakers)} of {len(breakers)} breakers count as closed, "
            "by the first value after each colon. Check that against PSLF."
        )


def _add_dc_lines(grid: NumberedAssembly, case: EpcCase) -> None:
    """Each converter draws its saved power. A DC grid becomes links from its first converter."""
    for first, *others in _dc_grids(case):
        idle = not any(each.number("mw") for each in (first, *others))
        ordered = (
            each.number("scheduled_mw") or each.number("scheduled_amperes")
            for each in (first, *others)
        )
        if idle and others and any(ordered):
            grid.not_modelled("unsolved DC line at bus", [first.integer("bus")])
        elif not idle and not others:
            grid.not_modelled("DC converter at bus", [first.integer("bus")])
        # The first link also carries what the DC grid loses, and the first converter's Mvar.
        rest = complex(first.number("mw") + sum(each.number("mw") for each in others))
        rest += 1j * first.number("mvar")
        for other in others:
            grid.dc_line(
                from_bus=first.integer("bus"),
                to_bus=other.integer("bus"),
                from_mw=rest.real - other.required("mw"),
                to_mw=-other.number("mw"),
                from_mvar=-rest.imag,
                to_mvar=-other.number("mvar"),
            )
            rest = 0j


def _dc_grids(case: EpcCase) -> list[list[EpcRecord]]:
    """The converters in service, grouped by the DC lines in service that join them."""
    converters = [record for record in case.sections["dc converter"] if record.on]
    if not converters:
        return []
    lines = [(r.integer("bus"), r.integer("to_bus")) for r in case.sections["dc line"] if r.on]
    label = component_labels(chain(*lines, (r.integer("dc_bus") for r in converters)), lines)
    groups = defaultdict(list)
    for record in converters:
        groups[label[record.integer("dc_bus")]].append(record)
    return list(groups.values())


def _report_omissions(grid: NumberedAssembly, case: EpcCase) -> None:
    for section, records in case.sections.items():
        if section in LAYOUTS:
            live = [record for record in records if record.on]
            keys = {key for record in live for key in record}
            unmodelled = sorted(key for key in keys if SCHEMA.affects(section, key))
            rows: Rows = {}
            for record in live:  # a line's sections, and a bus's loads, share a label
                settings = {key: value for key in unmodelled if (value := record.number(key))}
                settings = {k: v for k, v in settings.items() if v != DEFAULTS.get(k)}
                rows.setdefault(record.label, {}).update(settings)
            SCHEMA.report(grid, section, rows)
        elif records:
            SCHEMA.report(grid, section, {f"'{section} data'": {}}, kind="the section")
    grid.not_modelled("text outside any section, on line", case.stray_lines)
