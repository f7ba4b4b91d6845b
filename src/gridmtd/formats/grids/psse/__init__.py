"""PSS/E RAW and RAWX. Both are read into the same records, and those become the grid."""

from pathlib import Path

from gridmtd.formats.grids.psse.raw_elements import build_grid
from gridmtd.formats.grids.psse.raw_sections import read_raw
from gridmtd.formats.grids.psse.rawx import read_rawx
from gridmtd.formats.text import read_text
from gridmtd.model.grid import Grid


def read_psse(path: Path) -> Grid:
    """Read a `.raw` or `.rawx` file."""
    return parse_psse(read_text(path), path.stem)


def parse_psse(text: str, name: str) -> Grid:
    """Read the text of either kind of file. Branches are named from-to-circuit."""
    return build_grid(read_rawx(text) if text.lstrip().startswith("{") else read_raw(text), name)
