"""Digests of what a run was set up with. State files hold them, so they must never change."""

import hashlib
from collections.abc import Iterator, Mapping
from dataclasses import MISSING, fields, is_dataclass
from itertools import groupby
from typing import Any

import numpy as np

from gridmtd.model.grid import Grid
from gridmtd.model.move import Move, ratio_table

# What the measurement equations and their first guess rest on. Names, ratings and costs may change.
_GRID_COLUMNS = {
    "buses": "id kind load_mw load_mvar shunt_mw shunt_mvar va_deg",
    "branches": "from_bus to_bus x_pu r_pu charging_pu tap shift_deg in_service from_g_pu "
    "from_b_pu to_g_pu to_b_pu",
    "generators": "bus p_mw vm_pu in_service",
    "dc_lines": "from_bus to_bus from_mw to_mw in_service",
}
_RATIO_DECIMALS = 6  # which a schedule keeps when it is saved as a table


def fingerprint(value: object) -> str:
    """Of numbers, texts, arrays, dataclasses and containers of them.

    Numbers count to seven digits, so that another processor's rounding hardly ever matters. A field
    at its default does not count, so that a later release may add one.
    """
    digest = hashlib.sha256()
    for chunk in _chunks(value):
        digest.update(b"%d:%s" % (len(chunk), chunk))
    return digest.hexdigest()[:16]


def grid_fingerprint(grid: Grid) -> str:
    tables = _GRID_COLUMNS.items()
    columns = [getattr(getattr(grid, table), c) for table, names in tables for c in names.split()]
    return fingerprint([grid.base_mva, *columns])


def moves_fingerprint(*moves: Move) -> str:
    alike = ((branches, list(some)) for branches, some in groupby(moves, tuple))
    return fingerprint([(b, ratio_table(some, b).round(_RATIO_DECIMALS)) for b, some in alike])


def fields_in_use(record: Any) -> dict[str, Any]:
    """The fields of a dataclass that are not at their defaults."""
    used = {}
    for each in fields(record):
        value, factory = getattr(record, each.name), each.default_factory
        default = each.default if factory is MISSING else factory()
        if default is MISSING or fingerprint(value) != fingerprint(default):
            used[each.name] = value
    return used


def _chunks(value: Any) -> Iterator[bytes]:
    if value is None or isinstance(value, str):
        yield ascii(value).encode()
    elif isinstance(value, int | np.integer):
        yield b"%d" % value
    elif isinstance(value, float | np.generic | np.ndarray):
        array = np.asarray(value)
        with np.errstate(over="ignore"):
            array = (array + 0.0).astype("<f4") if array.dtype.kind == "f" else array.astype("<i8")
        yield from (str(array.shape).encode(), array.tobytes())
    elif is_dataclass(value):
        yield from _chunks(fields_in_use(value))
    elif isinstance(value, Mapping):
        yield from _chunks(set(map(fingerprint, value.items())))
    else:
        yield b"["
        for each in sorted(value) if isinstance(value, set | frozenset) else value:
            yield from _chunks(each)
        yield b"]"
