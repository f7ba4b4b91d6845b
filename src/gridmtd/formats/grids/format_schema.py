"""Declaring what a reader does with each table and attribute of another tool's network.

A reader declares what it models and what cannot matter. Anything else that is set gets a notice, so
that what a later version of the tool adds is never dropped silently.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from fnmatch import fnmatchcase
from numbers import Real
from typing import Any

import numpy as np

from gridmtd.errors import listed
from gridmtd.formats.grids.assembly import Assembly, Fields
from gridmtd.formats.grids.omissions import Affects

Rows = dict[Any, Fields]  # a table, by each element's name or index


@dataclass(frozen=True)
class Attributes:
    """The attributes of one table, as glob patterns with spaces between. The first match counts.

    `ac` and `cost` list those that are not modelled, and affect only AC results or only costs. An
    attribute that is in no list is taken to affect DC flows.
    """

    ac: str = ""
    cost: str = ""
    modelled: str = ""
    ignored: str = ""

    def affects(self, attribute: str) -> Affects | None:
        for patterns, affects in (
            (self.ac, Affects.AC),
            (self.cost, Affects.COST),
            (f"{self.modelled} {self.ignored}", None),
        ):
            if _matches(attribute, patterns):
                return affects
        return Affects.DC


@dataclass(frozen=True)
class FormatSchema:
    """A format's tables, each with its `Attributes` or, if it is not modelled, what it affects.

    `ignored_tables` cannot matter, nor can `ignored_attributes` in any table. A table that is named
    nowhere is taken to affect DC flows.
    """

    tables: Mapping[str, Attributes | Affects]
    ignored_tables: str = ""
    ignored_attributes: str = ""

    def ignores(self, table: str) -> bool:
        return table not in self.tables and _matches(table, self.ignored_tables)

    def affects(self, table: str, attribute: str) -> Affects | None:
        """What is lost by leaving out an attribute of a table. None if nothing is."""
        element = self.tables.get(table, Affects.DC)
        if self.ignores(table) or _matches(attribute, self.ignored_attributes):
            return None
        return element if isinstance(element, Affects) else element.affects(attribute)

    def report(
        self,
        grid: Assembly,
        table: str,
        rows: Rows,
        defaults: Mapping[str, object] | None = None,
        kind: str = "",
    ) -> None:
        """Report what is set in `rows` and not modelled. Give only the elements in service."""
        if self.ignores(table):
            return
        kind, element = kind or table, self.tables.get(table, Affects.DC)
        if isinstance(element, Affects):
            grid.not_modelled(kind, rows, element)
            return
        found: dict[tuple[Affects, tuple[object, ...]], list[str]] = {}
        for attribute in dict.fromkeys(key for row in rows.values() for key in row):
            if (affects := self.affects(table, attribute)) is None:
                continue
            default = (defaults or {}).get(attribute)
            names = tuple(name for name, row in rows.items() if is_set(row.get(attribute), default))
            found.setdefault((affects, names), []).append(attribute)
        for (affects, names), attributes in found.items():
            grid.not_modelled(f"the {listed(attributes, 3)} setting of {kind}", names, affects)


def rows_of(frame: Any) -> Rows:
    """The rows of a pandas table."""
    return dict(zip(frame.index, frame.to_dict("records"), strict=True))


def cell(row: Fields, key: str, default: Any) -> Any:
    """The value in an optional column, or `default` if it is absent, None, NaN or pandas' NA."""
    value = row.get(key)
    return default if _blank(value) else value


def is_set(value: object, default: object = None) -> bool:
    """Whether a value differs from its default. With no default, zero and false are not set."""
    if _blank(value):
        return False
    if not isinstance(value, Real | str | np.bool_):
        return True
    return bool(value if default is None else value != default)


def _blank(value: object) -> bool:
    if isinstance(value, Real):
        return bool(value != value)
    return value is None or type(value).__name__ in ("NAType", "NaTType")


def _matches(name: str, patterns: str) -> bool:
    return any(fnmatchcase(name, pattern) for pattern in patterns.split())
