"""Plain data as a JSON tree and a block of arrays, in a form that can run no code when it is read.

A number, a text, a truth value and None stand for themselves. Anything else is a list whose first
item names its kind:

    ["tuple", 1, 2]                        and likewise list, set, frozenset and deque
    ["dict", key, value, key, value]       and likewise Counter
    ["array", "<f8", [4, 20], 640]         its type, its shape, and where it starts in the block
    ["objects", item, item]                a flat array of any other plain data
    ["record", "Event", {"first": 3}]      a dataclass; a field that is left out has its default
    ["enum", "Family", "KNOWN"]
    ["given", "move 12"]                   something that the reader has already
    ["same", 7]                            the array, record or frozen set that was finished 8th

Only the classes that the caller lists are ever made.
"""

import math
from collections import Counter, deque
from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import fields, is_dataclass
from enum import Enum
from functools import cache
from itertools import chain
from typing import Any, get_args, get_type_hints

import numpy as np

from gridmtd.model.move import Move

_SEQUENCES: dict[str, Callable[[Iterable[Any]], Any]] = {
    each.__name__: each for each in (tuple, list, set, frozenset)
}
_MAPPINGS: dict[str, Callable[[Any], Any]] = {"dict": dict, "Counter": Counter}
_AS_THEY_ARE = {str, float, bool, type(None)}
_LONG_BITS = 64  # a longer whole number goes in hexadecimal, since Python limits decimal digits
_NUMERIC = "biufc"  # NumPy's kinds of array that hold no objects


def classes_in(root: type, given: Collection[type] = ()) -> dict[str, type]:
    """By their names, the dataclasses and enums that a dataclass's annotations lead to.

    Those that are `given` are only ever referred to, so they are left out with all their parts.
    """
    found: dict[str, type] = {}
    waiting: list[Any] = [root]
    while waiting:
        waiting += get_args(kind := waiting.pop())
        if not isinstance(kind, type) or kind in given or kind.__name__ in found:
            continue
        if is_dataclass(kind):
            waiting += field_types(kind).values()
        if is_dataclass(kind) or issubclass(kind, Enum):
            found[kind.__name__] = kind
    return found


@cache
def field_types(kind: type) -> dict[str, Any]:
    """Of the fields that a dataclass is made from."""
    hints = get_type_hints(kind)
    return {each.name: hints[each.name] for each in fields(kind) if each.init}


class PlainWriter:
    """It gathers the `block` of arrays while it makes trees."""

    def __init__(self, classes: Mapping[str, type], given: Mapping[str, object]) -> None:
        self.block: list[memoryview] = []
        self._classes, self._size = classes, 0
        self._given = {id(each): name for name, each in given.items()}
        self._finished: dict[int, int] = {}  # places, by identity

    def tree(self, value: Any) -> Any:
        kind = type(value)
        if kind in _AS_THEY_ARE:
            return value
        if kind is int:
            return value if value.bit_length() <= _LONG_BITS else ["int", hex(value)]
        if id(value) in self._given:
            return ["given", self._given[id(value)]]
        if id(value) in self._finished:
            return ["same", self._finished[id(value)]]
        tree = self._new(value)
        if _is_shared(tree):
            self._finished[id(value)] = len(self._finished)
        return tree

    def _new(self, value: Any) -> Any:
        kind: type = type(value)
        name = kind.__name__
        if _SEQUENCES.get(name) is kind:
            return [name, *map(self.tree, value)]
        if _MAPPINGS.get(name) is kind:
            return [name, *map(self.tree, chain(*value.items()))]
        if kind is np.ndarray and value.dtype.kind in _NUMERIC:
            self.block.append(np.ascontiguousarray(value).reshape(-1).view(np.uint8).data)
            self._size += value.nbytes
            return ["array", value.dtype.str, value.shape, self._size - value.nbytes]
        if kind is np.ndarray and value.dtype == object and value.ndim == 1:
            return ["objects", *map(self.tree, value)]
        if self._classes.get(name) is kind:
            if isinstance(value, Enum):
                return ["enum", name, value.name]
            return ["record", name, {f: self.tree(getattr(value, f)) for f in field_types(kind)}]
        if isinstance(value, np.generic):
            return self.tree(value.item())
        if isinstance(value, int | float):  # of a subclass, such as an argument's default
            return self.tree(int(value) if isinstance(value, int) else float(value))
        if kind is deque:
            return ["deque", value.maxlen, *map(self.tree, value)]
        if kind is bytes:
            return ["bytes", value.hex()]
        if kind is Move:
            return ["move", list(value), list(value.values()), value.is_secret]
        raise TypeError(f"a {name} is not plain data, or no annotation of the state leads to it")


class PlainReader:
    """It undoes `PlainWriter`. A tree that makes no sense gets one of Python's own errors."""

    def __init__(
        self, classes: Mapping[str, type], given: Mapping[str, object], block: memoryview
    ) -> None:
        self._classes, self._given, self._block = classes, given, block
        self._finished: list[object] = []

    def value(self, tree: Any) -> Any:
        if not isinstance(tree, list):
            return tree
        value = self._new(tree)
        if _is_shared(tree):
            self._finished.append(value)
        return value

    def _new(self, tree: list[Any]) -> Any:
        match tree:
            case [str(name), *items] if name in _SEQUENCES:
                return _SEQUENCES[name](map(self.value, items))
            case [str(name), *items] if name in _MAPPINGS:
                flat = list(map(self.value, items))
                return _MAPPINGS[name](dict(zip(flat[::2], flat[1::2], strict=True)))
            case ["array", str(kind), list(shape), int(start)] if np.dtype(kind).kind in _NUMERIC:
                array = np.frombuffer(self._block, kind, math.prod(shape), start)
                return array.reshape(shape).astype(array.dtype.newbyteorder("="))
            case ["objects", *items]:
                return np.fromiter(map(self.value, items), object, len(items))
            case ["record", name, dict(parts)] if is_dataclass(record := self._classes[name]):
                return record(**{key: self.value(each) for key, each in parts.items()})
            case ["enum", name, member] if issubclass(members := self._classes[name], Enum):
                return members[member]
            case ["given", name]:
                return self._given[name]
            case ["same", int(place)]:
                return self._finished[place]
            case ["int", digits]:
                return int(digits, 16)
            case ["deque", longest, *items]:
                return deque(map(self.value, items), longest)
            case ["bytes", digits]:
                return bytes.fromhex(digits)
            case ["move", rows, ratios, is_secret]:
                return Move(dict(zip(rows, ratios, strict=True)), is_secret=is_secret)
        raise ValueError(f"{str(tree[:2])[:40]} is no kind of plain data")


def _is_shared(tree: Any) -> bool:
    """Whether the value is written once, however many parts of the data hold it."""
    return isinstance(tree, list) and tree[0] in ("array", "record", "frozenset")
