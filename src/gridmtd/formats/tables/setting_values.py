"""The taps, phase shifts and shunts that are in force, from the values that the readings give."""

import math
from collections import Counter
from collections.abc import Mapping

from gridmtd.errors import listed
from gridmtd.formats.tables.reader import Table
from gridmtd.formats.tables.setting_signals import SettingSignal
from gridmtd.formats.tables.tags import Listing
from gridmtd.model.grid import Grid
from gridmtd.model.readings import FILE_SETTINGS, StatedSettings

_DECIMALS = 9  # so that a position times a scale, plus an offset, can equal the file's value
_MEANINGS = {"tap": "a ratio", "shift": "a phase shift in degrees", "shunt": "a shunt in MVAr"}


class SettingValues:
    """`stated` is up to date after each `read`. An implausible value changes nothing."""

    def __init__(self, grid: Grid, table: Table, listings: Mapping[SettingSignal, Listing]) -> None:
        self._grid, self._table, self._listings = grid, table, listings
        self._values: dict[SettingSignal, float] = {}
        self._good, self._bad = Counter[SettingSignal](), Counter[SettingSignal]()
        self._first_bad: dict[SettingSignal, tuple[int, str]] = {}
        self.stated = FILE_SETTINGS

    def read(self, signal: SettingSignal, given: float, row: int) -> None:
        listing = self._listings[signal]
        value = round(given * listing.scale + listing.offset, _DECIMALS)
        low, high = signal.plausible_range(self._grid)
        if not low <= value <= high:
            shown = f"{value:g}" if math.isfinite(value) else "no number"
            problem = (
                f"{listing.label} is {shown}, but {_MEANINGS[signal.kind]} there is "
                f"from {low:.3g} to {high:.3g}"
            )
            self._bad[signal] += 1
            self._first_bad.setdefault(signal, (row, problem))
            return
        self._good[signal] += 1
        if value != self._values.get(signal):
            self._values[signal] = value
            changed = [(s, v) for s, v in self._values.items() if v != s.in_file(self._grid)]
            self.stated = StatedSettings(
                *(tuple(sorted((s.row, v) for s, v in changed if s.kind == k)) for k in _MEANINGS)
            )

    def refuse_mostly_implausible(self) -> None:
        for signal, (row, problem) in self._first_bad.items():
            if self._bad[signal] > self._good[signal]:
                remedy = "if it is a position, give it a scale and an offset in the meters table"
                raise self._table.error(row, None, f"{problem}; {remedy}")

    def notices(self) -> list[str]:
        if not self._bad:
            return []
        examples = listed((f"in row {row} {text}" for row, text in self._first_bad.values()), 2)
        return [
            f"Implausible settings are passed over ({self._bad.total():,} in all), and the last "
            f"good value is kept: {examples}."
        ]
