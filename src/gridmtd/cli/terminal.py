"""Laying out plain text for a terminal."""

import textwrap
from collections.abc import Iterable, Sequence

_WIDTH = 88


def printable(text: str) -> str:
    """Text from a user's file cannot send control codes to the terminal."""
    return "".join(c if c.isprintable() or c == "\n" else " " for c in text)


def with_notes(*parts: str, notices: Iterable[str]) -> str:
    notes = "\n".join(wrapped("Note: ", notice) for notice in notices)
    return printable("\n\n".join(part for part in (*parts, notes) if part))


def wrapped(label: str, text: str) -> str:
    return textwrap.fill(
        text,
        _WIDTH,
        initial_indent=label,
        subsequent_indent=" " * len(label),
        break_on_hyphens=False,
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
    head, *body = ("  ".join(map(str.rjust, row, widths)) for row in cells)
    blocks = max(1, min((_WIDTH + 3) // (len(head) + 5), (len(body) + 7) // 8)) if across else 1
    height = -(-len(body) // blocks)
    lines = [[head] * len(body[::height]), *(body[row::height] for row in range(height))]
    more = [f"  and {total - len(rows):,} more; --out saves them all"] if total > len(rows) else []
    return "\n".join([title, *(("  " + "     ".join(line)).rstrip() for line in lines), *more])
