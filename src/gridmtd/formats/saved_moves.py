"""A move as a plan or a schedule holds it, whatever the format, and the checks on it."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from gridmtd.arrays import Flags, Floats
from gridmtd.errors import InputError, listed
from gridmtd.formats.plan_terms import PlanTerms
from gridmtd.formats.tables.lists import out_of_service
from gridmtd.model.candidate import Candidate
from gridmtd.model.checksum import is_hold
from gridmtd.model.grid import Grid
from gridmtd.model.move import Move, ratio_table

_MOST_REMARKS = 5  # on the moves of one schedule; more would only repeat the point
_ROUNDING = 1e-5  # of a ratio that was typed, or that a spreadsheet saved
_NO_TERMS = PlanTerms()


@dataclass(frozen=True)
class SavedMove:
    """A move, with what its source says that each device can do, and what it was made under.

    `move` lacks the devices on branches that are now out of service, which `whole` has too.
    `doubts` are the notices that the source may not be as it was saved. `hold` is the number of
    snapshots for which the move stays in force. In one schedule every move has it, or none has.
    """

    move: Move
    limits: tuple[Candidate, ...]
    whole: Move
    number: int = 0  # in its schedule
    doubts: tuple[str, ...] = ()
    remarks: tuple[str, ...] = ()
    terms: PlanTerms = _NO_TERMS
    hold: int | None = None

    @classmethod
    def of(cls, grid: Grid, whole: Move, limits: Iterable[Candidate] = ()) -> Self:
        return cls.of_each(grid, [whole], limits)[0]

    @classmethod
    def of_each(cls, grid: Grid, wholes: list[Move], limits: Iterable[Candidate]) -> list[Self]:
        """For moves of the same devices, which are checked against the grid once."""
        first, moves = wholes[0], wholes
        out = [branch for branch in first if not grid.is_live(grid.branch_number(branch))]
        if out:
            live = sorted({*first} - {*out})
            rows = [[each[branch] for branch in live] for each in wholes]
            moves = Move.of_table(live, rows, is_secret=first.is_secret)
        moves[0].lines(grid)
        limits = tuple(each for each in limits if each.branch in moves[0])
        idle, beyond = out_of_service(grid, out), _beyond_limits(grid, moves, limits)
        return [
            cls(move, limits, whole, remarks=(*idle, *beyond.get(index, ())))
            for index, (move, whole) in enumerate(zip(moves, wholes, strict=True))
        ]

    @property
    def notices(self) -> tuple[str, ...]:
        return self.doubts + self.remarks


def sharing_notices(moves: list[SavedMove]) -> list[SavedMove]:
    """The moves of one schedule, each with the notices of all."""
    remarks = tuple(dict.fromkeys(notice for each in moves for notice in each.remarks))
    return [replace(each, remarks=remarks[:_MOST_REMARKS]) for each in moves] if remarks else moves


def changed_since_saving(label: str) -> str:
    return (
        f"{label} was cut or edited after it was saved, since its checksum no longer fits. It is "
        "used as it stands. If you meant the change, delete the checksum's key or column."
    )


def checked_holds(label: str, given: Mapping[int, object]) -> tuple[dict[int, int], list[str]]:
    """Each move's hold by its number. If one is unusable, there are none, and a notice says so.

    One wrong hold would shift every later move. The notice shows no value, since they are secret.
    """
    holds = {number: int(hold) for number, hold in given.items() if is_hold(hold)}
    if len(holds) == len(given) or all(hold is None for hold in given.values()):
        return holds, []
    return {}, [
        f"{label} has no usable hold for move {min(given.keys() - holds.keys())}, so none of its "
        "holds is used. Give each move one whole number of snapshots, 1 or more."
    ]


def chosen_number(number: int | None, present: Collection[int] | None) -> int:
    """The move that `number` picks among those `present`; 0 in a single plan, which has none."""
    if present is None:
        if number is not None:
            raise InputError("a move number is for a schedule, and this is a single plan")
        return 0
    if number is None and len(present) == 1:
        return next(iter(present))
    if number is None or number not in present:
        first, last = min(present), max(present)
        which = f"{first} to {last}" if len(present) > last - first else listed(sorted(present))
        raise InputError(f"this schedule has moves {which}; choose one with --move")
    return number


def require_every_move(present: Collection[int]) -> None:
    """Readings name their move by its number, so a whole schedule must have them all."""
    if min(present) < 1:
        raise InputError(f"there is a move {min(present)}; number the moves from 1")
    if max(present) > len(present):
        absent = next(number for number in range(1, len(present) + 1) if number not in present)
        raise InputError(
            f"move {absent} is missing, so the schedule was cut or edited; number the moves from "
            "1, with none left out"
        )


def lacking_devices(branches: Mapping[int, Collection[int]]) -> dict[int, str]:
    """By move number, a phrase that names the devices which it lacks and the fullest move has."""
    fullest = max(branches, key=lambda each: len(branches[each]))
    return {
        number: f"move {number} has no ratio for branch {listed(absent, 5)}, as move {fullest} has"
        for number, own in branches.items()
        if (absent := sorted({*branches[fullest]} - {*own}))
    }


def _beyond_limits(
    grid: Grid, moves: list[Move], limits: Sequence[Candidate]
) -> dict[int, list[str]]:
    """By its index, a remark on each move that has a ratio which its device cannot take."""
    branches = np.array([each.branch for each in limits], dtype=np.int64)
    ratios, wrong = ratio_table(moves, branches.tolist()), {}
    fits = np.ones(ratios.shape, dtype=bool)
    for column, device in enumerate(limits):
        x_pu = grid.branches.x_pu[device.branch - 1]
        fits[:, column] = _is_setting(device, ratios[:, column], x_pu)
    for index in np.flatnonzero(~fits.all(axis=1)).tolist():
        labels = listed(map(grid.branch_label, branches[~fits[index]].tolist()), 5)
        wrong[index] = [
            f"The ratio on {labels} is outside the limits or between the steps that are saved "
            "with it. It is used as it stands, but the device may be unable to take it."
        ]
    return wrong


def _is_setting(device: Candidate, ratios: Floats, x_pu: float) -> Flags:
    low, high = device.min_ratio or 0, device.max_ratio or np.inf
    within = (ratios == 1) | ((low - _ROUNDING <= ratios) & (ratios <= high + _ROUNDING))
    change, step = ratios - 1, device.step
    if device.step_x_pu:
        change, step = 1 - 1 / ratios, device.step_x_pu / abs(x_pu)
    if step:
        within &= abs(change - np.round(change / step) * step) <= _ROUNDING
    return np.asarray(within)
