"""The JSON of plans and schedules. The layout is in docs/formats.md."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from itertools import groupby, pairwise
from typing import Any, cast

import numpy as np

from gridmtd.errors import InputError
from gridmtd.formats.grid_signatures import check_ends, check_signature
from gridmtd.formats.plan_terms import plan_terms
from gridmtd.formats.saved_moves import (
    SavedMove,
    changed_since_saving,
    checked_holds,
    chosen_number,
    lacking_devices,
    require_every_move,
    sharing_notices,
)
from gridmtd.formats.tables.lists import DEVICE_COLUMNS
from gridmtd.model.candidate import Candidate
from gridmtd.model.checksum import compact_checksum, document_checksum
from gridmtd.model.grid import Grid
from gridmtd.model.move import Move
from gridmtd.model.result import COMPACT_VERSION, Record


class PlanDocument:
    """A parsed plan or schedule. A move goes by its number, and not by its place in the list."""

    def __init__(self, grid: Grid, document: Mapping[str, Any], label: str) -> None:
        self._grid, self._document = grid, document
        with _damage():
            self._entries = _numbered(document)
            lacking = self._lacking()
            self._terms = plan_terms(document)
            changed = "checksum" in document and document["checksum"] != self._checksum()
        self._doubts = (changed_since_saving(label),) * changed + tuple(
            f"{label} seems edited: {lack}. A device that is left out counts as idle."
            for lack in list(lacking.values())[:1]
        )
        given = {number: entry.get("hold") for number, entry in self._entries.items() if number}
        self._holds, unusable = checked_holds(label, given)
        self._doubts += tuple(unusable)

    def move(self, number: int | None) -> SavedMove:
        is_schedule = self._document.get("moves") is not None
        return self._read([chosen_number(number, self._entries if is_schedule else None)])[0]

    def moves(self) -> list[SavedMove]:
        if not self._terms.is_schedule:
            return [self.move(None)]
        require_every_move(self._entries)
        return sharing_notices(self._read(sorted(self._entries)))

    def _read(self, numbers: list[int]) -> list[SavedMove]:
        """Consecutive moves of the same devices, which as a rule is all, are read together."""
        with _damage():
            runs = [(devices, list(run)) for devices, run in groupby(numbers, self._devices)]
            for device in (each for devices, _ in runs for each in devices):
                if "from_bus" in device:
                    check_ends(self._grid, device["branch"], device["from_bus"], device["to_bus"])
            if "grid" in self._document:
                check_signature(self._grid, self._document["grid"])
            return [saved for devices, run in runs for saved in self._saved(devices, run)]

    def _lacking(self) -> dict[int, str]:
        return lacking_devices(
            {n: [d["branch"] for d in entry["devices"]] for n, entry in self._entries.items()}
        )

    def _checksum(self) -> str:
        return document_checksum(self._document)

    def _devices(self, number: int) -> list[Record]:
        """A move's devices without their ratios."""
        return [{**each, "ratio": None} for each in self._entries[number]["devices"]]

    def _ratios(self, number: int) -> list[float]:
        return [each["ratio"] for each in self._entries[number]["devices"]]

    def _saved(self, devices: list[Record], numbers: list[int]) -> list[SavedMove]:
        branches = [device["branch"] for device in devices]
        is_secret = self._terms.is_schedule or bool(self._document.get("secret"))
        moves = Move.of_table(branches, list(map(self._ratios, numbers)), is_secret=is_secret)
        if len(moves[0]) != len(devices):
            twice = next(b for b, after in pairwise(sorted(branches)) if b == after)
            raise InputError(f"branch {twice} is listed twice; keep one", "branch", [twice])
        limits = tuple(
            Candidate(device["branch"], **{key: device.get(key) for key in DEVICE_COLUMNS})
            for device in devices
        )
        saved = SavedMove.of_each(self._grid, moves, limits)
        doubts, terms = self._doubts, self._terms
        return [
            replace(each, number=number, doubts=doubts, terms=terms, hold=self._holds.get(number))
            for number, each in zip(numbers, saved, strict=True)
        ]


class CompactSchedule(PlanDocument):
    """Format version 2: the `devices` once, and in each move a list of their `ratios`."""

    def _lacking(self) -> dict[int, str]:
        """None may lack a ratio, since the others would then fall to the wrong devices."""
        devices = len(self._document["devices"])
        for number in self._entries:
            if (count := len(self._ratios(number))) != devices:
                raise InputError(
                    f"move {number} has {count} ratios for {devices} devices, so the file was "
                    "edited; give a ratio for each, where 1 is an idle device"
                )
        return {}

    def _checksum(self) -> str:
        numbers = sorted(self._entries)
        ratios = np.array(list(map(self._ratios, numbers)), dtype=float)
        return compact_checksum(self._document, numbers, ratios)

    def _devices(self, number: int) -> list[Record]:
        return cast(list[Record], self._document["devices"])

    def _ratios(self, number: int) -> list[float]:
        if not isinstance(ratios := self._entries[number]["ratios"], list):
            raise TypeError(f"the ratios of move {number} are not a list")
        return ratios


def plan_document(grid: Grid, document: Mapping[str, Any], label: str = "The plan") -> PlanDocument:
    """The reader that the document's format version calls for."""
    version = document.get("format_version")
    if version is None:
        raise InputError("not a plan or schedule: it has no format_version")
    if type(version) not in (int, float) or not (version >= 1 and version % 1 == 0):
        raise InputError(f"its format_version is {version!r}; it must be a whole number from 1")
    if "corrections" in document:
        raise InputError("this is a calibration, not a plan; give it with --calibration")
    if version > COMPACT_VERSION:
        raise InputError(f"format version {version} is newer than this gridmtd; upgrade gridmtd")
    return (CompactSchedule if version == COMPACT_VERSION else PlanDocument)(grid, document, label)


def _numbered(document: Mapping[str, Any]) -> dict[int, Mapping[str, Any]]:
    """Each move by its number. That of a single plan is 0."""
    if document.get("moves") is None:
        return {0: document}
    entries: dict[int, Mapping[str, Any]] = {}
    for place, entry in enumerate(document["moves"], start=1):
        number = entry.get("move", place)
        if type(number) not in (int, float) or number % 1 or number < 1:
            raise InputError(f"a move has the number {number!r}; number the moves from 1")
        if number in entries:
            raise InputError(f"move {number} is there twice, so the file was edited; keep one")
        entries[int(number)] = entry
    if not entries:
        raise InputError("this schedule has no moves; draw it again")
    return entries


@contextmanager
def _damage() -> Iterator[None]:
    """A key that is missing, or a value of the wrong kind, means a damaged file."""
    try:
        yield
    except InputError:
        raise
    except (AttributeError, KeyError, OverflowError, TypeError, ValueError) as error:
        raise InputError(f"the file is damaged ({error!r}); write it again") from None
