"""PowerWorld's auxiliary files: from text to sections, to objects, and then to the grid."""

from pathlib import Path

from gridmtd.errors import InputError
from gridmtd.formats.grids.powerworld.aux_elements import build_grid
from gridmtd.formats.grids.powerworld.aux_objects import read_case
from gridmtd.formats.text import read_text
from gridmtd.model.grid import Grid


def read_aux(path: Path) -> Grid:
    """Read an `.aux` file that holds a whole case."""
    return parse_aux(read_text(path), path.stem)


def parse_aux(text: str, name: str) -> Grid:
    """Read such a file's text. Branches are in its order, and named from-to-circuit."""
    return build_grid(read_case(text), name)


def read_pwb(path: Path) -> Grid:
    """Refuse a `.pwb` file: a guess at its layout gives wrong loads and statuses, with no sign."""
    raise InputError(
        "PowerWorld's .pwb format is not published, so it cannot be read reliably; open the case "
        "in Simulator, choose File > Save Case As, and save it as a PSS/E RAW file or as an "
        "auxiliary file (.aux) of the complete case"
    )
