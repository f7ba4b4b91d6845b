"""From the JSON of a RAWX file to its records."""

from typing import Any

from gridmtd.errors import InputError
from gridmtd.formats.grids.psse.raw_layouts import NEWEST, PARTS, layout_of
from gridmtd.formats.grids.psse.raw_records import QUOTED, RawCase
from gridmtd.formats.grids.records import json_document

_FIRST_VERSION = 35
# Solver settings, switches' ratings, groupings, and the parts of what is reported as a whole.
_IGNORED_TABLES = (
    "general gauss newton adjust tysl solver rating swdratnam swdratset area zone owner iatrans "
    "iatransfer msline loadtype itfelmt ntermdcconv ntermdcbus ntermdclink"
)
_IGNORED_FIELDS = ("name", "uuid", "mrid", "rsetnam")
_REPORTED_WHOLE = ("gne", "indmach", "facts", "ntermdc", "voltagedroop", "interface")


def read_rawx(text: str) -> RawCase:
    """Fields go by name, so a later version reads too: what it adds is reported."""
    network = json_document(text).get("network")
    if not isinstance(network, dict) or "bus" not in network:
        raise InputError("there is no 'network' with a 'bus' table; give a RAWX file of a case")
    case, layout = RawCase(), _fields_of_every_version()
    for table in sorted(network, key=lambda table: table != "bus"):  # others may use buses' names
        if table in _IGNORED_TABLES.split():
            continue
        names, rows = _rows(table, network[table])
        if table not in layout:
            case.unknown += [table] * bool(rows)
            continue
        known = layout[table] | {"isub": "isub"}
        keys = [known.get(name, "-") for name in names]
        for row in rows:
            case.fill(case.record(table), zip(keys, map(_field, row), strict=False))
        case.unknown += [
            f"{table}.{name}"
            for at, name in enumerate(names)
            if name not in known
            and name.partition(":")[0] not in _IGNORED_FIELDS
            and table not in _REPORTED_WHOLE
            and any(at < len(row) and row[at] and str(row[at]).strip() for row in rows)
        ]
    return case


def _fields_of_every_version() -> dict[str, dict[str, str]]:
    """For each table, each field's name in a file and in the layouts."""
    tables: dict[str, dict[str, str]] = {}
    for version in range(_FIRST_VERSION, NEWEST + 1):
        for table, lines in (PARTS | layout_of(version)).items():
            fields = {key.lstrip("-"): key for line in lines for key in line.split()}
            tables.setdefault(table, {}).update(fields)
    return tables


def _rows(table: str, content: Any) -> tuple[list[str], list[list[Any]]]:
    """A table of one row may leave out the outer brackets."""
    if isinstance(content, dict):
        names, rows = content.get("fields", []), content.get("data", [])
        if isinstance(names, list) and isinstance(rows, list):
            rows = [rows] if rows and not isinstance(rows[0], list) else rows
            if all(isinstance(row, list) and not any(row[len(names) :]) for row in rows):
                return [str(name).lower() for name in names], [row for row in rows if row]
    raise InputError(
        f"the table {table[:30]!r} needs 'fields', and 'data' with no longer rows; correct it"
    )


def _field(value: Any) -> str:
    if value is None or not str(value).strip():
        return ""
    return QUOTED + value if isinstance(value, str) else str(value)
