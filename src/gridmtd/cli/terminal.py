"""Laying out plain text for a terminal."""

import shutil
import textwrap
from collections.abc import Iterable, Sequence

_WIDEST, _NARROWEST = 88, 40
_SHORTEST_NAME = 16


def width() -> int:
    """The terminal's width in columns, within the limits of what reads well."""
    return max(_NARROWEST, min(_WIDEST, shutil.get_terminal_size((_WIDEST, 24)).columns))


def printable(text: str) -> str:
    """The text with control codes blanked, so that a user's file cannot steer the terminal."""
    return "".join(c if c.isprintable() or c == "\n" else " " for c in text)


def with_notes(*parts: str, notices: Iterable[str] = ()) -> str:
    """The parts as paragraphs, and then the notices. Any line that is too long is wrapped."""
    notes = "\n".join(wrapped("Note: ", notice) for notice in notices)
    text = printable("\n\n".join(part for part in (*parts, notes) if part))
    return "\n".join(map(_within_width, text.split("\n")))


def _within_width(line: str) -> str:
    indent = " " * (len(line) - len(line.lstrip()))
    return line if len(line) <= width() else wrapped(indent, line.lstrip())


def wrapped(label: str, text: str) -> str:
    indent = " " * (len(label) if len(label) < width() / 2 else 4)
    return textwrap.fill(
        text, width(), initial_indent=label, subsequent_indent=indent, break_on_hyphens=False
    )


def aligned(facts: Iterable[tuple[str, str]]) -> str:
    return "\n".join(wrapped(f"  {label:<20}", text) for label, text in facts)


def table(
    title: str, headings: str, rows: Sequence[Sequence[object]], total: int, across: bool = False
) -> str:
    """Some of `total` rows under `|`-separated headings; with `across`, in side-by-side blocks."""
    if not rows:
        return ""
    cells = [headings.split("|"), *([str(cell) for cell in row] for row in rows)]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    widest = widths.index(max(widths))  # which holds names, and gives way
    spare = width() - sum(widths) - 2 * len(widths)
    widths[widest] = max(widths[widest] + min(spare, 0), min(widths[widest], _SHORTEST_NAME))
    head, *body = ("  ".join(map(_fitted, row, widths)) for row in cells)
    blocks = max(1, min((width() + 3) // (len(head) + 5), (len(body) + 7) // 8)) if across else 1
    height = -(-len(body) // blocks)
    lines = [[head] * len(body[::height]), *(body[row::height] for row in range(height))]
    shown = [("  " + "     ".join(line)).rstrip() for line in lines]
    return "\n".join([title, *shown, *rows_left_out(total - len(rows))])


def rows_left_out(count: int) -> list[str]:
    """The line under a list that was cut short, if it was."""
    return [f"  and {count:,} more; --out saves them all"] if count > 0 else []


def _fitted(cell: str, size: int) -> str:
    """A long name loses its middle, since names mostly differ at their ends."""
    if len(cell) <= size:
        return cell.rjust(size)
    return f"{cell[: size // 2 - 1]}..{cell[size // 2 + 1 - size :]}"
