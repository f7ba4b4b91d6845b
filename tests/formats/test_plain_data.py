import json
from collections import Counter, deque
from dataclasses import dataclass, field
from enum import Enum

import numpy as np
import pytest

import gridmtd
from gridmtd.formats.fingerprints import fingerprint
from gridmtd.formats.plain_data import PlainReader, PlainWriter, classes_in


class Colour(Enum):
    RED = 1


@dataclass(frozen=True)
class Leaf:
    size: float
    colour: Colour | None = None


@dataclass
class Tree:
    leaves: dict[str, tuple[Leaf, ...]]
    others: list = field(default_factory=list)


CLASSES = classes_in(Tree)


def read(tree, block=b"", given=None):
    return PlainReader(CLASSES, given or {}, memoryview(block)).value(json.loads(json.dumps(tree)))


def copied(value, given=None):
    writer = PlainWriter(CLASSES, given or {})
    return read(writer.tree(value), b"".join(writer.block), given)


def test_every_kind_comes_back_with_its_type():
    others = [1 << 20_000, -np.inf, "σ\n\ud800", b"\0", {(1, 2): None}, Counter(a=2), {3}]
    others += [frozenset(), deque([True], 3), gridmtd.Move({2: 0.8}), ["array"], ()]
    tree = Tree({"a": (Leaf(0.1, Colour.RED), Leaf(2))}, others)
    again = copied(tree)
    assert again == tree
    assert list(map(type, again.others)) == list(map(type, others))


@pytest.mark.parametrize(
    "array",
    [
        np.arange(12.0).reshape(3, 4).T[::2],
        np.zeros((0, 3), int),
        np.array(1j),
        np.array([None, Leaf(1)]),
        np.eye(3) > 0,
    ],
)
def test_an_array_comes_back_whatever_its_layout(array):
    np.testing.assert_array_equal(copied([np.ones(3, bool), array])[1], array, strict=True)


def test_what_is_shared_stays_so_and_what_is_given_is_not_written():
    leaf, array, secret = Leaf(1), np.ones(2), object()
    again = copied([leaf, array, secret, leaf, array], {"secret": secret})
    assert (again[0] is again[3], again[1] is again[4], again[2] is secret) == (True, True, True)


def test_a_field_that_an_older_file_lacks_has_its_default():
    assert read(["record", "Leaf", {"size": 3}]) == Leaf(3)


def test_nothing_but_the_listed_classes_is_written_or_made():
    for value in (np.array([print]), print, gridmtd.InputError("")):
        with pytest.raises(TypeError, match="not plain data"):
            copied(value)
    for tree in (["record", "Path", {}], ["array", "O", [1], 0], ["enum", "Leaf", "x"], ["eval"]):
        with pytest.raises((KeyError, ValueError)):
            read(tree, bytes(8))


def test_a_fingerprint_tells_values_apart_but_not_their_rounding_or_a_new_default():
    assert fingerprint(Leaf(0.3)) == fingerprint({"size": 0.1 + 0.2})
    values = [
        Leaf(0.3),
        Leaf(0.30001),
        [[1], 2],
        [[1, 2]],
        "1",
        1,
        None,
        np.ones(1),
        np.ones((1, 1)),
    ]
    assert len(set(map(fingerprint, values))) == len(values)
