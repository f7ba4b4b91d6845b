"""The cache of the measurement model, and of what its entries derive."""

from collections import OrderedDict
from collections.abc import Callable, Hashable
from typing import Any, TypeVar, cast

Entry = TypeVar("Entry")


class Cache:
    """It keeps `capacity` entries, and drops the least recently used."""

    def __init__(self, capacity: int) -> None:
        self.capacity, self._entries = capacity, OrderedDict[Hashable, Any]()

    def __reduce__(self) -> tuple[type, tuple[int]]:
        """A copy starts empty, so that a pickled result holds no matrices."""
        return Cache, (self.capacity,)

    def get(self, key: Hashable, build: Callable[[], Entry]) -> Entry:
        """`build` must depend on the key alone, so that what is kept changes no result."""
        entry = self._entries.pop(key) if key in self._entries else build()
        self._entries[key] = entry
        if len(self._entries) > self.capacity:
            self._entries.popitem(last=False)
        return cast(Entry, entry)
