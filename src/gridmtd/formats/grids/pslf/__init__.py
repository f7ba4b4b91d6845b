"""PSLF's `.epc` text files."""

from pathlib import Path

from gridmtd.formats.grids.pslf.epc_elements import build_grid
from gridmtd.formats.grids.pslf.epc_records import read_case
from gridmtd.formats.text import read_text
from gridmtd.model.grid import Grid


def read_epc(path: Path) -> Grid:
    """Read an `.epc` file."""
    return parse_epc(read_text(path), path.stem)


def parse_epc(text: str, name: str) -> Grid:
    """Read such a file's text. Branches are named from-to-circuit."""
    return build_grid(read_case(text), name)
