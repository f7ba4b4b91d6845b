"""What every result can do: JSON, data frames, a short repr and a notebook view."""

import html
import json
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import MISSING, Field, dataclass, field, fields
from types import NoneType, UnionType
from typing import TYPE_CHECKING, Any, TypeAlias, TypeVar, cast, get_args

from gridmtd.errors import InputError
from gridmtd.model.spool import Record as Record
from gridmtd.model.spool import Spool

if TYPE_CHECKING:
    from pandas import DataFrame

FORMAT_VERSION = 1  # of plan and schedule files
COMPACT_VERSION = 2  # of a long schedule's file, which lists the devices once

T = TypeVar("T")
Records: TypeAlias = Collection[Mapping[str, Any]]
AddRows: TypeAlias = Callable[[Iterable[Sequence[object]]], None]  # to a table being written


class _Derived:
    """Computes an attribute of a frozen result when it is first read."""

    def __init__(self, compute: Callable[[Any], object]) -> None:
        self._compute = compute

    def __set_name__(self, owner: type, name: str) -> None:
        self._name = name

    def __get__(self, result: object, owner: type) -> object:
        if result is None:
            return self
        return vars(result).setdefault(self._name, self._compute(result))


def derived(compute: Callable[[Any], T], key: bool = True) -> T:
    """A field that follows from the others."""
    return cast(T, field(init=False, default=_Derived(compute), metadata={"key": key}))


def unlisted(default: Any = MISSING) -> Any:
    """A field that is no JSON key."""
    return field(default=default, metadata={"key": False})


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Result(ABC):
    """What every result can do. A result's fields are its JSON keys, in order.

    Attributes
    ----------
    is_secret : bool
        Whether it was made from a secret move, so that its files are for their owner alone.
    """

    is_secret: bool = unlisted(False)

    def _keys(self) -> list[Field[Any]]:
        return [each for each in fields(self) if each.metadata.get("key", True)]

    def _figures(self) -> dict[str, Any]:
        """The keys that hold one number or word, which make the summary table."""
        return {k.name: getattr(self, k.name) for k in self._keys() if _is_single(k.type)}

    def _document(self) -> dict[str, Any]:
        """Every key, in which a long list may be a `Spool` or an iterator."""
        return {each.name: _plain(getattr(self, each.name)) for each in self._keys()}

    def to_dict(self) -> dict[str, Any]:
        """What the command prints with `--json`, as a copy that is yours to change."""
        return {key: _copied(value) for key, value in self._document().items()}

    @abstractmethod
    def tables(self) -> dict[str, Records]:
        """The result's tables by name, the main one first."""

    @abstractmethod
    def _headline(self) -> str:
        """The result in a few words."""

    def _opening(self) -> list[str]:
        """Any sentences that come before the main table in a notebook."""
        return []

    def flat_table(self) -> Records:
        """What goes in a file that holds one table."""
        return next(iter(self.tables().values()))

    def json_chunks(self) -> Iterator[str]:
        """`to_json` in pieces, for output that is too long to hold."""
        return encode(self._document())

    def to_json(self) -> str:
        """`to_dict` as strict JSON text."""
        return "".join(self.json_chunks())

    def to_frame(self, table: str | None = None) -> "DataFrame":
        """One of the result's tables as a pandas data frame.

        Parameters
        ----------
        table : str, optional
            A key of `tables()`. By default the main table.

        Returns
        -------
        pandas.DataFrame

        Raises
        ------
        InputError
            If the result has no such table.

        Examples
        --------
        >>> gridmtd.plan("case14").to_frame("flows").columns.tolist()
        ['branch', 'from_bus', 'to_bus', 'before_mw', 'after_mw']
        """
        from pandas import DataFrame

        tables = self.tables()
        if table is not None and table not in tables:
            raise InputError(f"no table {table!r}; this result has {', '.join(tables)}")
        frame = DataFrame(list(tables[table or next(iter(tables))]))
        if self.is_secret:
            frame.attrs["secret"] = True  # which counts if the frame is given as a plan
        return frame

    def __repr__(self) -> str:
        return f"<{type(self).__name__} {self._headline()}>"

    def _repr_html_(self) -> str:
        title = html.escape(f"{type(self).__name__} {self._headline()}")
        opening = html.escape(" ".join(self._opening()))
        head = f"<p><b>{title}</b></p>" + f"<p>{opening}</p>" * bool(opening)
        if self.is_secret:  # a notebook saves what it shows
            return f"{head}<p>Its tables are secret; to_frame() has them.</p>"
        return f"{head}{self.to_frame().to_html(max_rows=20, index=False)}"


def columns_of(records: Records) -> list[str]:
    return list(dict.fromkeys(key for record in records for key in record))


def finite(value: float | None) -> float | None:
    """A number for JSON, which has no infinity or NaN."""
    return float(value) if value is not None and math.isfinite(value) else None


def percent_change(before: float | None, after: float | None) -> float | None:
    return 100 * (after - before) / abs(before) if before and after is not None else None


def _is_single(kind: object) -> bool:
    options = get_args(kind) if isinstance(kind, UnionType) else [kind]
    return set(options) <= {bool, int, float, str, NoneType}


def _plain(value: Any) -> Any:
    return [_plain(item) for item in value] if isinstance(value, tuple) else value


def _copied(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _copied(item) for key, item in value.items()}
    is_list = isinstance(value, list | Spool | Iterator)
    return [_copied(item) for item in value] if is_list else value


def encode(document: Mapping[str, Any]) -> Iterator[str]:
    """Strict JSON with a line for each key and each record. Long lists may come lazily."""
    compact = json.JSONEncoder(allow_nan=False).encode
    for position, (key, value) in enumerate(document.items()):
        yield f"{',' if position else '{'}\n  {compact(key)}: "
        has_records = isinstance(value, list) and value and isinstance(value[0], dict)
        if has_records or isinstance(value, Spool | Iterator):
            yield "["
            yield from (f"{',' * (i > 0)}\n    {compact(item)}" for i, item in enumerate(value))
            yield "\n  ]"
        else:
            yield compact(value)
    yield "\n}\n"
