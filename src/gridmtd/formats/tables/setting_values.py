"""The taps, phase shifts and shunts that are in force, from the values that the readings give."""

import math
from collections import Counter
from collections.abc import Mapping
from dataclasses import replace
from functools import cache

from gridmtd.errors import listed
from gridmtd.formats.tables.passed_rows import PassedRows
from gridmtd.formats.tables.reader import Table
from gridmtd.formats.tables.setting_signals import SettingSignal
from gridmtd.formats.tables.tags import Listing
from gridmtd.model.grid import Grid
from gridmtd.model.readings import SettingTrack, StatedSettings

_DECIMALS = 9  # so that a position times a scale, plus an offset, can equal the file's value
_MEANINGS = {"tap": "a ratio", "shift": "a phase shift in degrees", "shunt": "a shunt in MVAr"}
_AS_POSITION = "give it a scale and an offset in the meters table"
_NAMED = 5  # implausible settings that each get a notice; the rest share one
_JITTER_MEMORY = 16  # readings
_JITTER_REACH = 10.0  # times the mean reversal, which for normal noise is about 6σ
# Each new value needs new factors, so a mean is taken up only at these counts, and their last's
# multiples. The mean forgets what is older than that, and so follows a slow drift.
_AVERAGED = (4, 16, 64, 256)
_DOUBTFUL_SHIFT_DEG = 5.0  # from the file's: a whole number this far off may be a position


def followed(track: SettingTrack, reading: float, least_step: float) -> SettingTrack:
    """A setting after one more reading. An exact signal is taken as it is.

    An analog one jitters about a position that stays put, so it is averaged from one step to the
    next. Jitter is told by its reversals, which neither a lone step nor a ramp has. A change of
    `least_step` always counts as a step.
    """
    change = reading - track.last
    if not (change or track.jitter):
        return track
    sizes = abs(change), abs(track.change)
    reversal = min(sizes) if change * track.change < 0 and max(sizes) < 2 * least_step else 0.0
    jitter = round(track.jitter + (reversal - track.jitter) / _JITTER_MEMORY, _DECIMALS + 3)
    track = replace(track, last=reading, change=change or track.change, jitter=jitter)
    if abs(reading - track.mean) > min(_JITTER_REACH * jitter, least_step):
        return replace(track, value=reading, mean=reading, count=1)
    count = track.count + 1
    mean = track.mean + (reading - track.mean) / min(count, _AVERAGED[-1])
    is_due = count in _AVERAGED or count % _AVERAGED[-1] == 0
    return replace(
        track, value=round(mean, _DECIMALS) if is_due else track.value, mean=mean, count=count
    )


class SettingValues:
    """Follows each setting. An implausible value changes nothing.

    `tracks` are by kind and row. They are replaced and never altered, so they can be kept.
    """

    def __init__(
        self,
        grid: Grid,
        table: Table,
        listings: Mapping[SettingSignal, Listing],
        tracks: Mapping[tuple[str, int], SettingTrack],
        passed: PassedRows,
    ) -> None:
        self._passed = passed
        self._grid, self._table, self._listings, self.tracks = grid, table, listings, tracks
        self._range = cache(lambda signal: signal.plausible_range(grid))
        self._good, self._too_far = Counter[SettingSignal](), Counter[SettingSignal]()
        self._first_bad: dict[SettingSignal, tuple[int, str]] = {}
        self._positions: set[SettingSignal] = set()  # taps whose 1 is a position, not a ratio
        self._doubtful: dict[SettingSignal, float] = {}
        self._stated: StatedSettings | None = None

    @property
    def stated(self) -> StatedSettings:
        if self._stated is None:
            changes: dict[str, list[tuple[int, float]]] = {kind: [] for kind in _MEANINGS}
            for (kind, row), track in sorted(self.tracks.items()):
                if track.value != SettingSignal(kind, row).in_file(self._grid):
                    changes[kind].append((row, track.value))
            taps, shifts, shunts = map(tuple, changes.values())
            self._stated = StatedSettings(taps, shifts, shunts)
        return self._stated

    def read(self, signal: SettingSignal, given: float, row: int) -> None:
        listing, (low, high) = self._listings[signal], self._range(signal)
        value = round(given * listing.scale + listing.offset, _DECIMALS)
        if signal.kind == "tap" and value == self._grid.branches.tap[signal.row] == 0:
            value = 1.0  # as the case has it
        if not low <= value <= high or (value == 1 and signal in self._positions):
            self._pass_over(signal, value, row)
            return
        if not self._good[signal] and value == given and self._may_be_position(signal, value):
            self._doubtful[signal] = value
        elif not value.is_integer():
            self._doubtful.pop(signal, None)
            self._positions.discard(signal)
        self._good[signal] += 1
        before = self.tracks.get(key := (signal.kind, signal.row))
        if before is None:
            track = SettingTrack(value, value, value)
        elif (track := followed(before, value, signal.least_step(self._grid))) is before:
            return
        self.tracks = {**self.tracks, key: track}
        if before is None or track.value != before.value:
            self._stated = None

    def _may_be_position(self, signal: SettingSignal, value: float) -> bool:
        """Whether a plausible value could be a tap changer's position, or a bank's status."""
        off = abs(value - signal.in_file(self._grid))
        if signal.kind == "shift":
            return value.is_integer() and off >= _DOUBTFUL_SHIFT_DEG
        return value == 1 and off > 0

    def _pass_over(self, signal: SettingSignal, value: float, row: int) -> None:
        self._too_far[signal] += math.isfinite(value) and value != 0  # 0 is a failed transducer
        is_mostly_far = self._too_far[signal] > self._good[signal]
        if signal.kind == "tap" and value.is_integer() and (is_mostly_far or value == 2):
            self._positions.add(signal)
        low, high = self._range(signal)
        shown = f"{value:g}" if math.isfinite(value) else "no number"
        problem = (
            f"{self._listings[signal].label} is {shown}, but {_MEANINGS[signal.kind]} there is "
            f"from {low:.3g} to {high:.3g}"
        )
        is_named = signal in list(self._first_bad)[:_NAMED] or len(self._first_bad) < _NAMED
        self._first_bad.setdefault(signal, (row, problem))
        text = (
            f"An implausible setting is passed over, and the last good value kept: in row {row} "
            f"{problem}. If it is a position, {_AS_POSITION}"
        )
        self._passed.remark(f"{signal.kind} {signal.row}" if is_named else "setting", row, text)

    def refuse_mostly_implausible(self) -> None:
        """For a file, whose column is then in other units, and can be mended."""
        for signal, (row, problem) in self._first_bad.items():
            if self._too_far[signal] > self._good[signal]:
                raise self._table.error(
                    row, None, f"{problem}; if it is a position, {_AS_POSITION}"
                )

    def notices(self) -> list[str]:
        notices = []
        if self._doubtful:
            taken = (
                f"{self._listings[signal].label} = {value:g} as {_MEANINGS[signal.kind]}"
                for signal, value in self._doubtful.items()
            )
            notices.append(
                f"Whole numbers are taken as they are: {listed(taken, 3)}. If one is a position "
                f"or a status, {_AS_POSITION}."
            )
        if analog := [
            each.label
            for signal, each in self._listings.items()
            if (track := self.tracks.get((signal.kind, signal.row))) and track.count > _AVERAGED[1]
        ]:
            notices.append(f"These jitter, and are averaged between steps: {listed(analog, 5)}.")
        return notices
