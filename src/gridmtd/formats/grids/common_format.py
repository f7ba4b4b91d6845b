"""The IEEE common format for solved power flows, through `powerio`."""

import re
from pathlib import Path

from gridmtd.errors import InputError
from gridmtd.formats.grids.powerio_tables import add_tables, begun, parsed_tables
from gridmtd.formats.text import read_text
from gridmtd.model.grid import Grid

_BUSES = re.compile(r"^.*\n *BUS DATA FOLLOWS", re.IGNORECASE | re.MULTILINE)
_BRANCHES = re.compile(r"^ *BRANCH DATA FOLLOWS", re.IGNORECASE | re.MULTILINE)
_SECTION_END = re.compile(r"^ *-999\b", re.MULTILINE)
# The standard cases themselves miscount their records, and zero reactance has a notice of its own.
_HARMLESS = re.compile("title card|header declares|zero series impedance")
# Where some numbers lie on a card, and the widths that powerio gives them. Descriptions of the
# format differ by a column there, and powerio would drop the last digit of a reactance.
_POWERS, _IMPEDANCES = (40, 75, (9, 9, 9, 8)), (19, 50, (10, 10, 10))


def read_cdf(path: Path) -> Grid:
    """Read a `.cdf` file, or a `.txt` file in that format."""
    return parse_cdf(read_text(path), path.stem)


def parse_cdf(text: str, name: str) -> Grid:
    """The title card is the line before the buses. Some files have a tape's label above it."""
    if not (title := _BUSES.search(text)):
        raise InputError(
            "not in the IEEE common format, which has a title line and then 'BUS DATA FOLLOWS'; "
            "for another format, give the file that format's ending"
        )
    branches = _BRANCHES.search(text, title.end())
    if not (branches and (end := _SECTION_END.search(text, branches.end()))):
        raise InputError("the file is cut short: no -999 ends its branch data; get a whole copy")
    # Loss zones, interchange and tie lines follow, and none of them can change a flow.
    title_card, heading, *bus_cards = text[title.start() : branches.start()].split("\n")
    branch_heading, *branch_cards = text[branches.start() : end.end()].split("\n")
    cards = [title_card, heading, *(_aligned(card, *_POWERS) for card in bus_cards[:-1])]
    cards += [branch_heading, *(_aligned(card, *_IMPEDANCES) for card in branch_cards)]
    text = "\n".join([*cards, "END OF DATA\n"])
    tables = parsed_tables(text, "ieee-cdf", "an IEEE common format file")
    tables["warnings"] = [each for each in tables["warnings"] if not _HARMLESS.search(each)]
    for branch in tables["branches"]:
        branch["circuit"] = branch["extras"].get("ieee_cdf_circuit") or 1
    grid = begun(name, tables)
    add_tables(grid, tables)
    return grid.grid()


def _aligned(card: str, start: int, end: int, widths: tuple[int, ...]) -> str:
    """Numbers that blanks keep apart are put in their columns."""
    numbers = card[start:end].split()
    if len(numbers) != len(widths) or any(len(n) > w for n, w in zip(numbers, widths, strict=True)):
        return card
    return card[:start] + "".join(map(str.rjust, numbers, widths)).ljust(end - start) + card[end:]
