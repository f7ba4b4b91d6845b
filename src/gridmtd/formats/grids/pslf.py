"""PSLF `.epc` files, through `powerio`, with the fields that it leaves out taken from the text."""

from collections import defaultdict
from pathlib import Path

from gridmtd.errors import InputError
from gridmtd.formats.grids.assembly import Assembly, Fields
from gridmtd.formats.grids.omissions import Affects
from gridmtd.formats.grids.powerio_tables import add_tables, begun, parsed_tables
from gridmtd.formats.grids.pslf_lines import chain_sections, place_shunts
from gridmtd.formats.grids.pslf_text import EpcRecord, epc_sections
from gridmtd.formats.grids.pslf_transformers import transformer_branches
from gridmtd.formats.text import read_text
from gridmtd.model.elements import ISOLATED, PV
from gridmtd.model.grid import Grid

_READ = "bus,branch,transformer,generator,load,shunt,svd,dc bus,dc line,dc converter"
# Groupings, monitoring, reactive limits, and tables that count only where a transformer names one.
_HARMLESS = (
    "area,zone,owner,ba,substation,interface,interface branch,transaction,qtable,z table,"
    "injgroup,injgrpelem,line"
)
# Places among a record's values.
_BUS_TYPE, _BUS_SET_POINT = 0, 1
_REGULATED_BUS = 1
_SVD_TYPE = 1

Sections = dict[str, list[EpcRecord]]


def read_epc(path: Path) -> Grid:
    """Read an `.epc` file."""
    return parse_epc(read_text(path), path.stem)


def parse_epc(text: str, name: str) -> Grid:
    """Branch rows are lines and their sections, then transformers."""
    sections = defaultdict(list, epc_sections(text))
    tables = parsed_tables(text, "pslf", "a PSLF file")
    grid = begun(name, tables)
    _set_voltages(grid, tables, sections)
    lines = _paired([b for b in tables["branches"] if not b["tap"]], sections["branch"], "branch")
    shunts = _paired(tables["shunts"], sections["shunt"] + sections["svd"], "shunt")
    tables["shunts"] = place_shunts(grid, shunts[: len(sections["shunt"])], lines)
    tables["shunts"] += [shunt for shunt, _ in shunts[len(sections["shunt"]) :]]
    chain_sections(grid, lines)
    tables["branches"] = [line for line, _ in lines]
    try:
        for record in sections["transformer"]:
            tables["branches"] += transformer_branches(grid, record)
    except ArithmeticError:
        raise record.fault(
            "a value is too large or too small to compute with; correct it"
        ) from None
    add_tables(grid, tables)
    for link in tables["hvdc"]:  # powerio gives what each converter draws
        grid.dc_line(
            from_bus=link["from"],
            to_bus=link["to"],
            from_mw=link["pf"],
            to_mw=-link["pt"],
            from_mvar=-link["qf"],
            to_mvar=-link["qt"],
            in_service=link["in_service"],
        )
    _report(grid, tables, sections)
    return grid.grid()


def _paired(
    elements: list[Fields], records: list[EpcRecord], kind: str
) -> list[tuple[Fields, EpcRecord]]:
    if [e.get("bus", e.get("from", e.get("id"))) for e in elements] != [r.bus(0) for r in records]:
        raise InputError(
            f"powerio finds other {kind} records than the file has; check the count in its "
            "heading, and that '/' ends each line that runs on"
        )
    return list(zip(elements, records, strict=True))


def _set_voltages(grid: Assembly, tables: Fields, sections: Sections) -> None:
    """The set-point is on the bus, and a negative type is a generator bus at a reactive limit."""
    set_points = {}
    for bus, record in _paired(tables["buses"], sections["bus"], "bus"):
        set_points[bus["id"]] = record.value(_BUS_SET_POINT) or bus["vm"]
        if (kind := -record.value(_BUS_TYPE, 1)) in (PV, ISOLATED):
            grid.buses[bus["id"]]["kind"] = int(kind)
    for unit, record in _paired(tables["generators"], sections["generator"], "generator"):
        unit["vg"] = set_points.get(unit["bus"], 1)
        unit["regulated_bus"] = int(record.value(_REGULATED_BUS))


def _report(grid: Assembly, tables: Fields, sections: Sections) -> None:
    switched = (r.bus(0) for r in sections["svd"] if r.value(0, 1) and r.value(_SVD_TYPE))
    grid.not_modelled("automatic switching of the shunt at bus", switched, Affects.AC)
    linked = {link[end] for link in tables["hvdc"] for end in ("from", "to")}
    converters = (r.bus(0) for r in sections["dc converter"] if r.value(0, 1))
    grid.not_modelled("DC converter at bus", (bus for bus in converters if bus not in linked))
    known = f"{_READ},{_HARMLESS}".split(",")
    grid.not_modelled(
        "the section", (f"'{k} data'" for k in sections if sections[k] and k not in known)
    )
