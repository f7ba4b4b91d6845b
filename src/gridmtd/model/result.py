"""What every result can do: JSON, data frames, a short repr and a notebook view."""

import html
import json
import math
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, TypeAlias

from gridmtd.errors import InputError

if TYPE_CHECKING:
    from pandas import DataFrame

FORMAT_VERSION = 1  # of plan and schedule files

Records: TypeAlias = Sequence[Mapping[str, Any]]


class Result(ABC):
    """The base of every result."""

    @abstractmethod
    def to_dict(self) -> dict[str, Any]:
        """What the command prints with `--json`."""

    @abstractmethod
    def tables(self) -> dict[str, Records]:
        """The result's tables by name, the main one first."""

    @abstractmethod
    def _headline(self) -> str:
        """The result in a few words."""

    def to_json(self) -> str:
        return dumps(self.to_dict())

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


def dumps(document: Mapping[str, Any]) -> str:
    """Strict JSON with a line for each key, and for each record in a list."""

    def compact(value: object) -> str:
        return json.dumps(value, allow_nan=False)

    def spread(value: object) -> str:
        if isinstance(value, list) and value and isinstance(value[0], dict):
            return "[\n    " + ",\n    ".join(map(compact, value)) + "\n  ]"
        return compact(value)

    return "{\n" + ",\n".join(f"  {compact(k)}: {spread(v)}" for k, v in document.items()) + "\n}"
