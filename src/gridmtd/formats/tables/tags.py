"""Reads the meters table, and maps the headings and tags of the readings to their signals."""

import unicodedata
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Literal, TypeAlias

from gridmtd.errors import InputError
from gridmtd.formats.tables.meter_units import is_unit, measures, split_unit, unit_after_tag
from gridmtd.formats.tables.reader import Row, open_columns
from gridmtd.formats.tables.sheets import TableSource
from gridmtd.formats.tables.statuses import StatusCodes, stated_codes
from gridmtd.model.grid import Grid
from gridmtd.model.meter_names import KINDS, Quantity, parse_point, split_name
from gridmtd.model.readings import Point

# A meter, the status of a branch by its 0-based row, or the number of the move.
Signal: TypeAlias = Point | int | Literal["move"]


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


def signal_of(grid: Grid, name: str) -> Signal:
    prefix, place = split_name(name)
    if (prefix, place) == ("move", ""):
        return "move"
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
    optional = ["sigma_mw", "sigma", "tag", "scale", "closed", "open"]
    with open_columns(source, ["meter"], optional) as table:
        for row in table:
            name, tag = row.text("meter"), row.text("tag")
            with row.blaming("meter"):
                signal = signal_of(grid, name)
            row.refuse_duplicate("meter", "this meter", signal, signal_rows)
            if key := tag_key(tag):
                row.refuse_duplicate("tag", "this tag", key, tag_rows)
            scale = row.optional("scale")
            if scale == 0 or (scale not in (None, 1) and not isinstance(signal, tuple)):
                raise row.error("scale", "a scale is for a meter, and cannot be 0")
            if (codes := stated_codes(row)) and not isinstance(signal, int):
                raise row.error("closed", "closed and open are for a status, such as status:7")
            listings.append(Listing(name, signal, tag, scale or 1, _sigma(row, signal), row, codes))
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

    def is_tag(self, name: str) -> bool:
        return bool(self._by_tag) and tag_key(name) in self._by_tag

    def names_branch(self, name: str) -> bool:
        """Whether what follows the colon is the source's own name for a branch."""
        return split_name(name)[1] in self.grid.branches.name

    def knows(self, name: str) -> bool:
        return is_signal_name(name) or self._tagged(name) is not None

    def find(self, name: str) -> Listing | None:
        """None for an unknown name. A name such as bus:99 that the grid lacks is an error."""
        if found := self._tagged(name):
            return found
        if not is_signal_name(name):
            return None
        name, signal, unit = self._named(name)
        if self.listed is None or not isinstance(signal, tuple):
            return Listing(name, signal, unit=unit)
        found = self._by_signal.get(signal)
        return found and replace(found, unit=unit)

    def _tagged(self, name: str) -> Listing | None:
        if not self._by_tag:
            return None
        exact, (bare, unit) = self._by_tag.get(tag_key(name)), unit_after_tag(name)
        found = exact or self._by_tag.get(tag_key(bare))
        if unit and found and isinstance(found.signal, tuple) and measures(unit, found.signal[0]):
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
