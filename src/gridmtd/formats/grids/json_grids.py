"""Telling which tool wrote a `.json` file: it is read, or the error says how to export it."""

import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from gridmtd.errors import InputError, listed
from gridmtd.formats.grids.records import json_document
from gridmtd.formats.text import read_text
from gridmtd.model.grid import Grid

_ANY_GRID = "export the grid from its tool as a MATPOWER .m or PSS/E .raw file"
# The keys at the top of a file that cannot be read, what it is, and the remedy.
_OTHERS = (
    ("format_version moves", "a schedule file", "it goes after --plan, with its grid as the case"),
    ("format_version devices", "a plan file", "it goes after --plan, with its grid as the case"),
    ("format_version grid", "one of gridmtd's own results", "give the grid that it was made for"),
    ("case notices", "one of gridmtd's own results", "give the grid that it was made for"),
    (
        "version type data",
        "a power-grid-model data set",
        "give the file that it was converted from, such as a pandapower net or a CGMES case, or "
        "write its nodes and branches as a MATPOWER .m file",
    ),
    (
        "nw",
        "several PowerModels networks",
        'save one with PowerModels.export_matpower("case.m", data["nw"]["1"]), after setting its '
        "baseMVA and per_unit",
    ),
    ("elements system", "an Egret model", "give the MATPOWER case that it was made from"),
    ("network time_series_input", "a case of the Grid Optimization Competition", _ANY_GRID),
    ("data_format_version data", "a Sienna system", "export it as RAW with PowerFlows.jl"),
    ("Buses Generators", "a UnitCommitment.jl instance", _ANY_GRID),
    ("general objects", "DGS in JSON", "export it from PowerFactory as DGS in the ASCII format"),
    ("General ElmTerm", "DGS in JSON", "export it from PowerFactory as DGS in the ASCII format"),
    ("type features", "a GeoJSON map, which has no impedances", _ANY_GRID),
)


def read_json(path: Path) -> Grid:
    """Read pandapower's, PowSyBl's or PowerModels' JSON, RAWX, or a MATPOWER case's fields."""
    text = read_text(path)
    bare_tables = re.search(r'"ext_grid"\s*:', text) and re.search(r'"bus"\s*:\s*\{', text)
    if "pandapowerNet" in text or bare_tables:  # the latter as before its version 1.6
        from gridmtd.formats.grids.pandapower import parse_pandapower

        return parse_pandapower(text, path.stem)
    document = json_document(text)
    document = document if isinstance(document, dict) else {}
    if "sourceFormat" in document:
        from gridmtd.formats.grids.powsybl import read_file

        return read_file(path)
    if isinstance(network := document.get("network"), dict) and "caseid" in network:
        from gridmtd.formats.grids.psse import parse_psse

        return parse_psse(text, path.stem)
    if isinstance(document.get("bus"), dict) and "baseMVA" in document:
        from gridmtd.formats.grids.powermodels import from_powermodels

        return from_powermodels(document, path.stem)
    case = document["mpc"] if isinstance(document.get("mpc"), dict) else document
    if isinstance(case.get("bus"), list) and "baseMVA" in case:
        from gridmtd.formats.grids.matpower import from_case

        return from_case(case, path.stem)
    raise InputError(_what_it_is(document))


def _what_it_is(document: Mapping[str, Any]) -> str:
    for keys, what, remedy in _OTHERS:
        if all(key in document for key in keys.split()):
            return f"this seems to be {what}; {remedy}"
    keys = f" (its keys are {listed((key[:30] for key in document), 5)})" if document else ""
    return (
        f"this JSON{keys} is not of pandapower, PowSyBl, PowerModels, MATPOWER or PSS/E; "
        f"{_ANY_GRID}"
    )
