"""The IEEE common format for solved power flows: cards with a field in each range of columns."""

import re
from collections.abc import Iterator
from pathlib import Path

from gridmtd.errors import InputError
from gridmtd.formats.grids.numbered import RATINGS, NumberedAssembly
from gridmtd.formats.grids.records import TextRecord, finite_number
from gridmtd.formats.text import read_text
from gridmtd.model.elements import ISOLATED, PQ, PV, REFERENCE
from gridmtd.model.grid import Grid

Layout = dict[str, int]  # each field, with the last of its columns
Cards = list[tuple[int, str]]  # each with its line number

# The first five fields of a bus, and six of a branch, are labels and may be blank.
_BUS: Layout = {"number": 5, "name": 17, "area": 20, "zone": 23, "type": 26}
_BUS_VALUES: Layout = {
    **{"voltage": 33, "angle": 40, "load MW": 49, "load Mvar": 59, "MW": 67, "Mvar": 75},
    **{"base kV": 83, "set-point": 90, "maximum": 98, "minimum": 106, "G": 114, "B": 122},
    "remote bus": 127,
}
_BRANCH: Layout = {"from bus": 4, "to bus": 9, "area": 12, "zone": 15, "circuit": 17, "type": 19}
_BRANCH_VALUES: Layout = {
    **{"R": 29, "X": 40, "B": 50, "rating 1": 55, "rating 2": 61, "rating 3": 67},
    **{"control bus": 72, "side": 74, "ratio": 82, "angle": 90},
}
_KINDS = {0: PQ, 1: PQ, 2: PV, 3: REFERENCE, 4: ISOLATED}
_WITHIN_VOLTAGE_LIMITS = 1  # the type of bus whose limits are voltages, not Mvar
_FIXED_TAP, _PHASE_SHIFTER = 1, 4  # types of branch; those between them move their taps
_BASE_COLUMNS = range(31, 37)  # of the title card, from 0
_COLUMN_TOLERANCE = 1  # descriptions of the format differ by a column, and so do its writers
_MIN_DELIMITERS = 7  # on a card that has commas or tabs in place of columns: enough to reach X
_NO_LIMIT_MW = 9999.0
_SECTION_END = re.compile(r"\s*-999\b")


def read_cdf(path: Path) -> Grid:
    """Read a file in the format, whatever its ending."""
    return parse_cdf(read_text(path), path.stem)


def parse_cdf(text: str, name: str) -> Grid:
    """Read a file's text. The title card is the line before the buses, perhaps under a tape label.

    Loss zones, interchange and tie lines follow the branches, and none of them can change a flow.
    """
    cards = [(at, card) for at, card in enumerate(text.split("\n"), start=1) if card.strip(" \t,")]
    if (buses := _heading(cards, "BUS")) is None:
        raise InputError(
            "not in the IEEE common format, which has a title line and then 'BUS DATA FOLLOWS'; "
            "for another format, give the file that format's ending"
        )
    branches = _heading(cards, "BRANCH") or len(cards)
    ends = [at for at in range(branches, len(cards)) if _SECTION_END.match(cards[at][1])]
    if not ends:
        raise InputError("the file is cut short: no -999 ends its branch data; get a whole copy")
    base_mva = _base_mva(cards[buses - 1][1] if buses else "")
    grid = NumberedAssembly(name, base_mva or 100)
    if not base_mva:
        grid.notices.append("The title line has no MVA base in columns 32 to 37, so 100 is taken.")
    bus_cards = [card for card in cards[buses + 1 : branches] if not _SECTION_END.match(card[1])]
    _add_buses(grid, [_Card(*card, _BUS, _BUS_VALUES) for card in bus_cards])
    for card in cards[branches + 1 : ends[0]]:
        _add_branch(grid, _Card(*card, _BRANCH, _BRANCH_VALUES))
    return grid.grid()


def _heading(cards: Cards, section: str) -> int | None:
    heading = re.compile(rf"\s*{section}[\s,]+DATA[\s,]+FOLLOWS", re.IGNORECASE)
    return next((at for at, (_, card) in enumerate(cards) if heading.match(card)), None)


def _base_mva(title: str) -> float:
    """The MVA base on the title card, or 0. Between commas, it follows the date and the sender."""
    words = [
        word[0]
        for word in re.finditer(r"[^\s,]+", title)
        if word.start() < _BASE_COLUMNS.stop and word.end() > _BASE_COLUMNS.start
    ]
    in_columns = title[_BASE_COLUMNS.start : _BASE_COLUMNS.stop]
    candidates = [*re.split("[,\t]", title)[2:3], *words[:1], in_columns]
    return next(filter(None, map(finite_number, candidates)), 0)


class _Card(TextRecord):
    """One line of the file, with its fields in fixed columns or between commas or tabs."""

    def __init__(self, line: int, text: str, labels: Layout, values: Layout) -> None:
        super().__init__(line)
        delimiter = max(",\t", key=text.count)
        if text.count(delimiter) >= _MIN_DELIMITERS:
            cells = map(str.strip, text.split(delimiter))
            self.update(zip([*labels, *values], cells, strict=False))
            return
        start = 0
        for key, end in labels.items():
            self[key], start = text[start:end].strip(), end
        for key, number in _in_columns(text, start, values):
            if key in self:
                raise self.error(
                    f"two numbers stand in the columns of {key}; put each in its own columns"
                )
            self[key] = number


def _in_columns(text: str, first: int, layout: Layout) -> Iterator[tuple[str, str]]:
    """Each number with its field. Numbers that touch are cut apart where their columns end."""
    fields = list(zip(layout, [first, *layout.values()], layout.values(), strict=False))
    for word in re.compile(r"\S+").finditer(text, first):
        left, right = word.span()
        parts = [
            (key, text[max(left, start) : min(right, end)])
            for key, start, end in fields
            if start < right and left < end
        ]
        key, longest = max(parts, key=lambda part: len(part[1]), default=("", ""))
        if (
            longest
            and len(word[0]) - len(longest) <= _COLUMN_TOLERANCE
            and finite_number(word[0]) is not None
        ):
            yield key, word[0]
        else:
            yield from parts


def _add_buses(grid: NumberedAssembly, cards: list[_Card]) -> None:
    if not cards:
        raise InputError("there are no buses after 'BUS DATA FOLLOWS'; give a whole case")
    for card in cards:
        if (kind := card.integer("type")) not in _KINDS:
            raise card.error(f"a bus's type cannot be {kind}; give 0, 1, 2 or 3")
        if not card.text("load MW") and not card.text("base kV"):
            raise card.error("the bus's card ends before its load; get a whole copy")
        limits = {"vmax_pu": card.number("maximum"), "vmin_pu": card.number("minimum")}
        bus = grid.bus(
            card.integer("number"),
            kind=_KINDS[kind],
            vm_pu=card.number("voltage"),
            va_deg=card.number("angle"),
            base_kv=card.number("base kV"),
            area=card.number("area"),
            zone=card.number("zone"),
            name=card.text("name"),
            **(limits if kind == _WITHIN_VOLTAGE_LIMITS and limits["vmax_pu"] > 0 else {}),
        )
        grid.load(bus, card.complex_of("load MW", "load Mvar"))
        grid.shunt(bus, card.complex_of("G", "B") * grid.base_mva)
    for card in cards:
        _add_generator(grid, card)


def _add_generator(grid: NumberedAssembly, card: _Card) -> None:
    """Add a generator if the bus regulates its voltage or generates any power."""
    bus, mw, mvar = card.integer("number"), card.number("MW"), card.number("Mvar")
    regulates = grid.buses[bus]["kind"] in (PV, REFERENCE)
    if regulates or mw or mvar:
        grid.regulating_generator(
            bus,
            (regulates and card.number("set-point")) or card.number("voltage"),
            card.integer("remote bus"),
            p_mw=mw,
            q_mvar=mvar,
            qmax_mvar=card.number("maximum") if regulates else mvar,
            qmin_mvar=card.number("minimum") if regulates else mvar,
            base_mva=grid.base_mva,
            pmax_mw=_NO_LIMIT_MW,
        )


def _add_branch(grid: NumberedAssembly, card: _Card) -> None:
    ends = card.integer("from bus"), card.integer("to bus")
    if unknown := [bus for bus in ends if bus not in grid.buses]:
        raise card.error(f"unknown bus {unknown[0]}; add its card, or correct it")
    if not card.text("X"):
        raise card.error("the branch has no reactance; give it in columns 30 to 40")
    identity = grid.branch_identity(*ends, card.text("circuit").lstrip("0"))
    name, kind = identity["name"], card.integer("type")
    tap, shift = card.number("ratio") or float(kind >= _FIXED_TAP), card.number("angle")
    if kind > _FIXED_TAP:
        grid.report_control(name, flow=kind == _PHASE_SHIFTER)
    try:
        grid.branch(
            0.5j * card.number("B"),
            0.5j * card.number("B"),
            **identity,
            r_pu=card.number("R"),
            x_pu=card.number("X"),
            tap=tap,
            shift_deg=shift,
            transformer=bool(tap or shift),
            **{key: card.number(f"rating {at}") for at, key in enumerate(RATINGS, start=1)},
        )
    except ArithmeticError:
        raise card.error(f"the ratio of {name} is {tap:g}; correct it") from None
