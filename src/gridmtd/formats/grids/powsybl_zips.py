"""The file that is named as its archive is, such as `case.raw` in `case.zip`.

PowSyBl opens such a `.zip` by itself, and releases up to 1.1.0 left that to it. The plans and
tables that were saved for one go by PowSyBl's choice of file, its bus numbers and its branch order.
"""

from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

import numpy as np

from gridmtd.arrays import Floats
from gridmtd.errors import InputError
from gridmtd.formats.grids.archives import Member, bare_name
from gridmtd.model.grid import Grid

_POWSYBL_IMPORT_ORDER = ".txt .xiidm .iidm .xml .jiidm .biidm .mat .dgs .raw .rawx .uct"
_NUMBERED = (".txt", ".mat", ".raw", ".rawx")  # whose buses have numbers of their own
_TOLERANCE = 1e-6  # as a share of a value, and as MW or radians


def named_as_archive(grids: Sequence[Member], archive: Path) -> list[Member]:
    """The files named as their archive is. Of several formats, the one that PowSyBl prefers."""
    name = bare_name(archive.name)
    named = [each for each in grids if name in (bare_name(each.name), each.name)]
    firsts = ([m for m in named if m.ending == ending] for ending in _POWSYBL_IMPORT_ORDER.split())
    return next(filter(None, firsts), named)


def with_powsybl_numbering(grid: Grid, member: Member, archive: Path) -> Grid:
    """PowSyBl's import in place of `grid`, if that is the same grid under other numbers."""
    has_archive_name = archive.stem in (member.name, member.name.rpartition(".")[0])
    if archive.suffix != ".zip" or member.ending not in _NUMBERED or not has_archive_name:
        return grid
    from gridmtd.formats.grids.powsybl import read_zip

    with suppress(InputError):  # then no earlier release read it either
        other = read_zip(archive)
        same_grid = _agree(_dc_invariants(grid), _dc_invariants(other))
        if same_grid and not _agree(_branch_columns(grid), _branch_columns(other)):
            return other.noting(
                f"{member.name} is read through PowSyBl, which numbers its buses and branches "
                "anew, so that plans saved for this archive still open. For the file's own "
                f"numbers, add @{member.name} to the case."
            )
    return grid


def _dc_invariants(grid: Grid) -> list[Floats]:
    """The values of the DC model, each sorted so that the numbering of buses does not matter."""
    network = grid.network
    columns = (
        network.susceptance_pu * grid.base_mva,
        abs(network.shift_rad),
        network.degree,
        network.load_mw,
        np.delete(network.injection_mw, network.reference),
        np.array([grid.has_costs]),
    )
    return [np.sort(column).astype(float) for column in columns]


def _branch_columns(grid: Grid) -> list[Floats]:
    """The branch columns by which a saved plan recognises its grid."""
    table = grid.branches
    return [table.from_bus.astype(float), table.to_bus.astype(float), table.x_pu]


def _agree(one: list[Floats], other: list[Floats]) -> bool:
    return all(
        a.shape == b.shape and np.allclose(a, b, rtol=_TOLERANCE, atol=_TOLERANCE)
        for a, b in zip(one, other, strict=True)
    )
