"""What every result can do: JSON, data frames, a short repr and a notebook view."""

import html
import json
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any, ClassVar, TypeAlias

from gridmtd.errors import InputError

if TYPE_CHECKING:
    from pandas import DataFrame

FORMAT_VERSION = 1  # of plan and schedule files

Records: TypeAlias = Collection[Mapping[str, Any]]
AddRows: TypeAlias = Callable[[Iterable[Sequence[object]]], None]  # to a table being written


class Result(ABC):
    """The base of every result."""

    is_secret: ClassVar[bool] = False  # whether its files are for their owner alone

    @abstractmethod
    def to_dict(self) -> dict[str, Any]:
        """What the command prints with `--json`."""

    @abstractmethod
    def tables(self) -> dict[str, Records]:
        """The result's tables by name, the main one first."""

    @abstractmethod
    def _headline(self) -> str:
        """The result in a few words."""

    def _values(self, names: str) -> dict[str, Any]:
        """Some attributes by name, with lists in place of tuples."""
        return {name: _plain(getattr(self, name)) for name in names.split()}

    def json_chunks(self) -> Iterator[str]:
        """`to_json` in pieces, for output that is too long to hold."""
        return encode(self.to_dict())

    def to_json(self) -> str:
        return "".join(self.json_chunks())

    def to_frame(self, table: str | None = None) -> "DataFrame":
        """One of `tables()` as a pandas data frame; by default the main one."""
        from pandas import DataFrame

        tables = self.tables()
        if table is not None and table not in tables:
            raise InputError(f"no table {table!r}; this result has {', '.join(tables)}")
        return DataFrame(list(tables[table or next(iter(tables))]))

    def __repr__(self) -> str:
        return f"<{type(self).__name__} {self._headline()}>"

    def _repr_html_(self) -> str:
        title = html.escape(f"{type(self).__name__} {self._headline()}")
        return f"<p><b>{title}</b></p>{self.to_frame().to_html(max_rows=20, index=False)}"


def columns_of(records: Records) -> list[str]:
    return list(dict.fromkeys(key for record in records for key in record))


def finite(value: float | None) -> float | None:
    """A number for JSON, which has no infinity or NaN."""
    return float(value) if value is not None and math.isfinite(value) else None


def percent_change(before: float | None, after: float | None) -> float | None:
    return 100 * (after - before) / abs(before) if before and after is not None else None


def _plain(value: Any) -> Any:
    return [_plain(item) for item in value] if isinstance(value, tuple) else value


def encode(document: Mapping[str, Any]) -> Iterator[str]:
    """Strict JSON with a line for each key and each record. Records may come as an iterator."""
    compact = json.JSONEncoder(allow_nan=False).encode
    for position, (key, value) in enumerate(document.items()):
        yield f"{',' if position else '{'}\n  {compact(key)}: "
        has_records = isinstance(value, list) and value and isinstance(value[0], dict)
        if has_records or isinstance(value, Iterator):
            yield "["
            yield from (f"{',' * (i > 0)}\n    {compact(item)}" for i, item in enumerate(value))
            yield "\n  ]"
        else:
            yield compact(value)
    yield "\n}\n"
