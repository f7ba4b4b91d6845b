"""Reads the meters table, and maps the headings and tags of the readings to their signals."""

import unicodedata
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Literal, TypeAlias

from gridmtd.errors import InputError
from gridmtd.formats.tables.meter_units import is_unit, measures, split_unit, unit_after_tag
from gridmtd.formats.tables.reader import Row, open_columns
from gridmtd.formats.tables.setting_signals import SettingSignal, is_setting_name, parse_setting
from gridmtd.formats.tables.sheets import TableSource
from gridmtd.formats.tables.statuses import StatusCodes, stated_codes
from gridmtd.model.grid import Grid
from gridmtd.model.meter_names import KINDS, Quantity, parse_point, split_name
from gridmtd.model.readings import Point
from gridmtd.model.units import tagged

# A meter, the status of a branch by its 0-based row, a tap, shift or shunt, or the move's number.
Signal: TypeAlias = Point | int | SettingSignal | Literal["move"]


@dataclass(frozen=True)
class Listing:
    """One row of a meters table."""

    name: str
    signal: Signal
    tag: str = ""
    scale: float = 1.0
    sigma: float | None = None
    row: Row | None = None
    codes: StatusCodes | None = None
    unit: str = ""  # that the readings give beside the name
    offset: float = 0.0  # which is added after the scale

    @property
    def label(self) -> str:
        return tagged(self.name, self.tag)

    @property
    def quantity(self) -> Quantity | None:
        """Whose units it may be given in. None for a status or the move."""
        if isinstance(self.signal, SettingSignal):
            return self.signal.quantity
        return self.signal[0] if isinstance(self.signal, tuple) else None


def signal_of(grid: Grid, name: str) -> Signal:
    prefix, place = split_name(name)
    if (prefix, place) == ("move", ""):
        return "move"
    if setting := parse_setting(grid, name):
        return setting
    return grid.branch_number(place) - 1 if prefix == "status" else parse_point(grid, name)


def is_signal_name(name: str) -> bool:
    """Whether a name has the form of gridmtd's, such as bus:4, even if the grid lacks it."""
    prefix, place = split_name(name)
    return (prefix, place) == ("move", "") or (
        ":" in name and (prefix in KINDS or prefix == "status")
    )


def read_listings(grid: Grid, source: TableSource) -> list[Listing]:
    listings: list[Listing] = []
    signal_rows, tag_rows = dict[Signal, int](), dict[str, int]()
    optional = ["sigma_mw", "sigma", "tag", "scale", "offset", "closed", "open"]
    with open_columns(source, ["meter"], optional) as table:
        for row in table:
            name, tag = row.text("meter"), row.text("tag")
            with row.blaming("meter"):
                signal = signal_of(grid, name)
            row.refuse_duplicate("meter", "this meter", signal, signal_rows)
            if key := tag_key(tag):
                row.refuse_duplicate("tag", "this tag", key, tag_rows)
            scale, offset = row.optional("scale"), row.optional("offset") or 0.0
            is_analog = isinstance(signal, tuple | SettingSignal)
            if scale == 0 or (scale not in (None, 1) and not is_analog):
                raise row.error("scale", "a scale is for a meter or a setting, and cannot be 0")
            if offset and not is_analog:
                raise row.error("offset", "an offset is for a meter or a setting; leave it empty")
            if (codes := stated_codes(row)) and not isinstance(signal, int):
                raise row.error("closed", "closed and open are for a status, such as status:7")
            sigma = _sigma(row, signal)
            listings.append(Listing(name, signal, tag, scale or 1, sigma, row, codes, "", offset))
    return listings


def _sigma(row: Row, signal: Signal) -> float | None:
    given = {
        key: value for key in ("sigma", "sigma_mw") if (value := row.optional(key)) is not None
    }
    for key, value in given.items():
        if value <= 0:
            raise row.error(key, f"σ is {value:g}; it must be positive")
        if len(set(given.values())) > 1:
            raise row.error(key, "sigma and sigma_mw differ; keep one")
        if key == "sigma_mw" and isinstance(signal, tuple) and signal[0] > Quantity.MVAR:
            raise row.error(key, "this meter does not read power; give its σ under sigma")
    return next(iter(given.values()), None)


def tag_key(tag: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", tag).split()).casefold()


class Tags:
    """Looks up headings and tags. Given `listings`, it accepts only the meters among them."""

    def __init__(self, grid: Grid, listings: Iterable[Listing] | None) -> None:
        self.grid, self.listed = grid, None if listings is None else list(listings)
        self._by_tag = {tag_key(each.tag): each for each in self.listed or () if each.tag}
        self._by_signal = {each.signal: each for each in self.listed or ()}

    @property
    def of_settings(self) -> dict[tuple[str, int], str]:
        """The tags of taps, shifts and shunts, by their kinds and rows."""
        settings = ((each.signal, each.tag) for each in self._by_tag.values())
        return {(s.kind, s.row): tag for s, tag in settings if isinstance(s, SettingSignal)}

    def is_tag(self, name: str) -> bool:
        return bool(self._by_tag) and tag_key(name) in self._by_tag

    def names_move(self, name: str) -> bool:
        found = self._tagged(name)
        return found.signal == "move" if found else split_name(name) == ("move", "")

    def names_branch(self, name: str) -> bool:
        """Whether what follows the colon is the source's own name for a branch."""
        return split_name(name)[1] in self.grid.branches.name

    def knows(self, name: str) -> bool:
        return self._is_ours(name) or self._tagged(name) is not None

    def _is_ours(self, name: str) -> bool:
        return is_signal_name(name) or is_setting_name(self.grid, name)

    def find(self, name: str) -> Listing | None:
        """None for an unknown name. A name such as bus:99 that the grid lacks is an error."""
        if found := self._tagged(name):
            return found
        if not self._is_ours(name):
            return None
        name, signal, unit = self._named(name)
        if found := self._by_signal.get(signal):
            return replace(found, unit=unit)
        is_unlisted_meter = self.listed is not None and isinstance(signal, tuple)
        return None if is_unlisted_meter else Listing(name, signal, unit=unit)

    def _tagged(self, name: str) -> Listing | None:
        if not self._by_tag:
            return None
        exact, (bare, unit) = self._by_tag.get(tag_key(name)), unit_after_tag(name)
        found = exact or self._by_tag.get(tag_key(bare))
        if unit and found and found.quantity is not None and measures(unit, found.quantity):
            return replace(found, unit=unit)
        return exact

    def _named(self, name: str) -> tuple[str, Signal, str]:
        """The name without any unit, its signal, and the unit. A branch's own name comes first."""
        try:
            return name, signal_of(self.grid, name), ""
        except InputError:
            bare, unit = split_unit(name)
            if not unit:
                raise
        signal = signal_of(self.grid, bare)
        if not (is_unit(unit) or unit == "-"):
            raise InputError(
                f"{unit!r} is not a unit that gridmtd knows; write one such as MW, kW, MVAr, kV or "
                "pu, or leave it out"
            )
        return bare, signal, unit
