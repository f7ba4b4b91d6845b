"""A sequence of records that moves to a temporary file once it is long."""

import copy
import pickle
import tempfile
import weakref
from array import array
from collections.abc import Callable, Sequence
from typing import Any, Self, TypeAlias, overload

Record: TypeAlias = dict[str, Any]

_IN_MEMORY_BYTES = 8 * 2**20


class Spool(Sequence[Record]):
    """`expand` turns what was appended into the record, which saves work if few are read."""

    def __init__(self, expand: Callable[[Any], Record] = dict) -> None:
        self._expand = expand
        self._file = tempfile.SpooledTemporaryFile(_IN_MEMORY_BYTES)  # noqa: SIM115
        self._ends = array("q", [0])
        self._view: Callable[[Record], Record] = dict
        self._owner: Spool | None = None
        weakref.finalize(self, self._file.close)

    def append(self, record: object) -> None:
        self._file.seek(self._ends[-1])
        written = self._file.write(pickle.dumps(record))
        self._ends.append(self._ends[-1] + written)

    def viewed(self, view: Callable[[Record], Record]) -> Self:
        """The same records, each passed through `view` as it is read."""
        other = copy.copy(self)
        other._view, other._owner = view, self  # the owner keeps the file open
        return other

    def __len__(self) -> int:
        return len(self._ends) - 1

    @overload
    def __getitem__(self, index: int) -> Record: ...
    @overload
    def __getitem__(self, index: slice) -> list[Record]: ...
    def __getitem__(self, index: int | slice) -> Record | list[Record]:
        place = range(len(self))[index]
        if isinstance(place, range):
            return [self[each] for each in place]
        self._file.seek(self._ends[place])
        record = pickle.loads(self._file.read(self._ends[place + 1] - self._ends[place]))
        return self._view(self._expand(record))

    def __repr__(self) -> str:
        return f"<{len(self)} records>"
