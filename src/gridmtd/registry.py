"""Named choices whose code is imported only when one is used, so that `--help` stays quick."""

from collections.abc import Iterator, Mapping
from importlib import import_module
from typing import Generic, TypeVar, cast

from gridmtd.errors import InputError

T = TypeVar("T")


class Registry(Generic[T]):
    """Maps each name that users type to 'module:attribute' within a package."""

    def __init__(self, kind: str, package: str, entries: Mapping[str, str]) -> None:
        self._kind, self._package, self._entries = kind, package, entries

    def __iter__(self) -> Iterator[str]:
        return iter(self._entries)

    def __getitem__(self, name: str) -> T:
        if name not in list(self):
            raise InputError(f"no {self._kind} {name!r}; use {', '.join(self)}")
        module, _, attribute = self._entries[name].partition(":")
        return cast(T, getattr(import_module(f"{self._package}.{module}"), attribute))
