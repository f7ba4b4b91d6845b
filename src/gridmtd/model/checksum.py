"""A checksum of what is read back from a plan or a schedule, to show a cut or an edit.

It is no signature, since anyone can compute it. Saved files hold it, so it must never change.
"""

import hashlib
import json
from collections.abc import Iterable, Iterator, Mapping
from functools import cache
from itertools import groupby
from operator import itemgetter
from typing import Any, TypeAlias, TypeGuard, cast

import numpy as np

from gridmtd.arrays import Floats

NumberedDevices: TypeAlias = Iterable[tuple[int, Iterable[Mapping[str, Any]]]]

_LIMIT_KEYS = ("min_ratio", "max_ratio", "step", "step_x_pu")
_TERM_KEYS = ("objective", "watch", "memory", "min_move", "made_under", "secret")
_NUMBER = "%.6f"  # a spreadsheet keeps this many decimals when it saves a table again


def terms_of(result: object) -> dict[str, Any]:
    """How a plan or a schedule was made, which is read back beside its devices."""
    return {key: getattr(result, key) for key in _TERM_KEYS if hasattr(result, key)}


def checksum(
    moves: NumberedDevices,
    terms: Mapping[str, Any],
    ratios: bytes = b"",
    holds: Iterable[Mapping[str, Any]] = (),
) -> str:
    """Of each move's number, or 0, with its devices. Their order and the layout do not count.

    Of the records in `holds`, each that has a `hold` adds that with its `move`.
    """
    stated = {key: terms[key] for key in _TERM_KEYS if terms.get(key) is not None}
    as_floats = json.loads(json.dumps(stated), parse_int=float)  # other tools write 1.0 as 1
    digest = hashlib.sha256(json.dumps(as_floats, sort_keys=True).encode())
    for text in _sorted_lines(moves):
        digest.update(text.encode())
    digest.update(ratios)
    held = [(each.get("move") or 0, each["hold"]) for each in holds if is_hold(each.get("hold"))]
    digest.update("".join(f"\nhold,{int(n)},{int(hold)}" for n, hold in sorted({*held})).encode())
    return f"sha256:{digest.hexdigest()[:12]}"


def is_hold(value: object) -> TypeGuard[float]:
    """Whether a value is a whole number of snapshots, 1 or more."""
    is_number = isinstance(value, int | float) and not isinstance(value, bool)
    return is_number and cast(float, value) >= 1 and cast(float, value) % 1 == 0


def _sorted_lines(moves: NumberedDevices) -> Iterator[str]:
    """A line of text for each device, in alphabetical order, and one move at a time."""

    @cache
    def template(branch: Any, *limits: Any) -> str:
        written = [_NUMBER % (each or 0) for each in limits]
        return ",".join([_NUMBER % (branch or 0), _NUMBER, *written])

    starts = [(f"\n{_NUMBER % (number or 0)},", devices) for number, devices in moves]
    for start, group in groupby(sorted(starts, key=itemgetter(0)), itemgetter(0)):
        lines = [
            template(each.get("branch"), *map(each.get, _LIMIT_KEYS)) % (each.get("ratio") or 0)
            for _, devices in group
            for each in devices
        ]
        yield "".join([start + line for line in sorted(lines)])


def document_checksum(document: Mapping[str, Any]) -> str:
    """Of the JSON of a plan, an assessment or a schedule, in format version 1."""
    moves = document.get("moves") or [document]
    numbered = ((each.get("move", 0), each["devices"]) for each in moves)
    return checksum(numbered, document, holds=document.get("moves") or ())


def compact_checksum(document: Mapping[str, Any], numbers: list[int], ratios: Floats) -> str:
    """Of format version 2, given its moves' numbers in ascending order and their rows of ratios.

    Each device counts with its column, and the rows count as little-endian doubles.
    """
    columns = ((column, [each]) for column, each in enumerate(document["devices"]))
    rows = np.c_[numbers, ratios].astype("<f8").tobytes()
    return checksum(columns, document, rows, document.get("moves") or ())
