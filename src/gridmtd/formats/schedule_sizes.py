"""How large a schedule's file is, which decides its layout and how many moves it may have."""

import json
from bisect import bisect_right
from collections.abc import Sequence

from gridmtd.errors import InputError
from gridmtd.formats import text
from gridmtd.model.period import Period
from gridmtd.model.result import Record, encode

# A schedule up to this long is saved with a record for each device in each move, which users'
# programs read. A longer one would take hundreds of MB that way.
MOST_LISTED_MOVES = 10_000
# The most that each takes in format version 2: a move's figures, a pair, and a ratio.
_MOVE_BYTES, _PAIR_BYTES, _RATIO_BYTES = 280, 110, 20
_SHARE_FOR_MOVES = 0.9  # of the file; the rest is for the grid, the devices and the meters
_MOST_ROWS = 2**20 - 1  # of a worksheet, under its header


def fits_version_1(compact: Record) -> bool:
    """Whether a schedule, given in version 2, is short enough to list the devices in each move."""
    if (moves := len(compact["moves"])) > MOST_LISTED_MOVES:
        return False
    repeated = len(json.dumps(compact["devices"])) + len(compact["devices"]) * len('"ratio": ')
    return sum(map(len, encode(compact))) + moves * (repeated + 1) <= text.MAX_FILE_BYTES


def check_length(
    moves: int, devices: int, memory: int, periods: Sequence[Period], as_json: bool
) -> None:
    """Refuse a schedule that is too large even for version 2.

    One that is not to be saved `as_json` may always have `MOST_LISTED_MOVES`.
    """
    label = max((len(json.dumps(each.label)) for each in periods), default=0)
    each_move = _MOVE_BYTES + label + devices * _RATIO_BYTES
    most = bisect_right(
        range(1, text.MAX_FILE_BYTES),
        _SHARE_FOR_MOVES * text.MAX_FILE_BYTES,
        key=lambda count: count * each_move + _pairs(count, memory) * _PAIR_BYTES,
    )
    if most > MOST_LISTED_MOVES:
        most -= most % 1000
    elif not as_json:
        most = MOST_LISTED_MOVES
    if moves > most:
        raise InputError(
            f"moves is too large; the limit is {most:,} for {devices:,} devices and --memory "
            f"{memory}. Draw several schedules, one for each part of the time"
        )


def check_rows(name: object, moves: int, devices: int, memory: int, as_workbook: bool) -> None:
    """Refuse a table that no worksheet holds and, for a long schedule, that is too slow to read."""
    rows = moves * devices
    if as_workbook:  # which has a sheet of pairs too
        rows = max(rows, _pairs(moves, memory))
    if rows > _MOST_ROWS and (as_workbook or moves > MOST_LISTED_MOVES):
        raise InputError(
            f"cannot write {name}: a table of these moves has {rows:,} rows, and the limit is a "
            f"worksheet's {_MOST_ROWS:,}; save them as .json, or draw fewer"
        )


def _pairs(moves: int, memory: int) -> int:
    """Σₖ (1 + min(memory, k)): move k is scored against nominal and against the recent moves."""
    recent = min(memory, moves)
    return moves * (1 + recent) - recent * (recent - 1) // 2
