"""The rows of readings that are passed over: counted for the notices, and told at once if live."""

import logging
from dataclasses import dataclass
from enum import Enum

from gridmtd.errors import InputError

_LONGEST_TEXT = 400  # characters of a message, which may quote a garbled cell
_OPENING_FAULTS = 10  # before any snapshot: the stream is then set up wrongly, and not just noisy
_QUIET_SNAPSHOTS = 100  # after which a fault is news again


class RowFault(Enum):
    """Each value begins a notice."""

    SHORT = "Rows that are cut short"
    LONG = "Rows with too many cells"
    GARBLED = "Rows that cannot be read"
    HEADER = "Repeated header lines"
    REPEATED = "Repeated rows"
    LATE = "Late rows"
    AHEAD = "Rows whose time is far ahead of the rows after them"
    MOVE = "Snapshots whose move is not known"
    OTHER_MOVE = "Readings under another move than the rest of their snapshot"


# These do not show that a table is of the wrong form.
_HARMLESS = (RowFault.HEADER, RowFault.REPEATED, RowFault.LATE, RowFault.OTHER_MOVE)


@dataclass
class _FaultCount:
    first: str
    total: int = 0
    last_row: int = 0
    lately: int = 0  # since the last quiet spell
    last_snapshot: int = 0


class PassedRows:
    """Keeps one example of each fault, so its memory is bounded.

    For a live stream it also logs a warning at the 1st, 2nd, 4th, 8th and so on of a spell of each.
    """

    def __init__(self, is_live: bool) -> None:
        self.is_live, self.snapshots = is_live, 0  # how many were read
        self._faults: dict[RowFault, _FaultCount] = {}
        self._others: dict[str, _FaultCount] = {}
        self._first_error: InputError | None = None
        self.faulty = 0  # rows whose readings are lost

    def note(self, fault: RowFault, row: int, error: InputError) -> None:
        if fault not in _HARMLESS:
            self._first_error, self.faulty = self._first_error or error, self.faulty + 1
            if self.is_live and not self.snapshots and self.faulty >= _OPENING_FAULTS:
                self.raise_first_error()
        count = self._faults.setdefault(fault, _FaultCount(_one_line(str(error))))
        self._count(count, row, f"Passed over {error}")

    def note_or_refuse(self, fault: RowFault, row: int, error: InputError) -> None:
        """For a fault that the user can mend in a file, but not in a stream."""
        if not self.is_live:
            raise error
        self.note(fault, row, error)

    def remark(self, subject: str, row: int, text: str) -> None:
        """Something else that a live user should hear of. The first text is the notice."""
        self._count(self._others.setdefault(subject, _FaultCount(_one_line(text))), row, text)

    def raise_first_error(self) -> None:
        if self._first_error:
            raise self._first_error

    def _count(self, count: _FaultCount, row: int, text: str) -> None:
        if self.snapshots - count.last_snapshot > _QUIET_SNAPSHOTS:
            count.lately = 0
        count.total, count.lately = count.total + 1, count.lately + 1
        count.last_row, count.last_snapshot = row, self.snapshots
        if self.is_live and count.lately.bit_count() == 1:
            so_far = f" ({count.total:,} such so far)" * (count.total > 1)
            logging.getLogger("gridmtd").warning("%s%s", _one_line(text), so_far)

    def notices(self) -> list[str]:
        notices = [
            f"{fault.value} are passed over ({_in_all(count)}): {count.first}."
            for fault, count in self._faults.items()
        ]
        return notices + [
            f"{count.first}{f' ({_in_all(count)})' * (count.total > 1)}."
            for count in self._others.values()
        ]


def _in_all(count: _FaultCount) -> str:
    return f"{count.total:,} in all" + f", the last in row {count.last_row}" * (count.total > 1)


def _one_line(text: str) -> str:
    """Of bounded length, and without control codes, which could steer a terminal."""
    if len(text) > _LONGEST_TEXT:
        text = f"{text[: _LONGEST_TEXT // 2]} ... {text[-_LONGEST_TEXT // 2 :]}"
    return "".join(each if each.isprintable() else " " for each in text)
