"""Saving results. A file's ending says what is written."""

import os
from pathlib import Path
from typing import TYPE_CHECKING, TypeAlias

from gridmtd.errors import InputError
from gridmtd.formats.atomic import atomic_file
from gridmtd.formats.grids.matpower_export import write_m
from gridmtd.formats.plans import grid_signature
from gridmtd.formats.tables.sheets import TableSource
from gridmtd.formats.tables.side_tables import read_coordinates
from gridmtd.formats.tables.writer import TABLE_ENDINGS, write_tables
from gridmtd.model.grid import Grid
from gridmtd.model.result import Result, encode
from gridmtd.progress import announce

if TYPE_CHECKING:
    from gridmtd.detection.assessment import Assessment

Target: TypeAlias = str | os.PathLike[str] | None

_PAGES = (".html", ".htm")
_NOT_WRITTEN = (".mat", ".raw", ".rawx", ".xls", ".xml", ".xiidm", ".uct", ".nc", ".zip", ".pdf")


def check_targets(
    inputs: tuple[object, ...],
    out: Target,
    report: Target = None,
    readings: Target = None,
    of_move: bool = False,
) -> None:
    """Refuse, before any long work, a file that cannot be written or would replace an input."""
    taken = {os.path.realpath(each) for each in inputs if isinstance(each, str | os.PathLike)}
    for target in (out, report, readings):
        if target is None:
            continue
        path = Path(os.path.realpath(target))
        if os.path.isdir(path) or not os.path.isdir(path.parent):  # noqa: PTH112 (takes any text)
            raise InputError(f"cannot write {target}: give a file name in a folder that exists")
        if str(path) in taken:
            raise InputError(f"{target} is also an input or another output; give another name")
        taken.add(str(path))
    if out is not None and (
        _ending(out) in _NOT_WRITTEN or (_ending(out) in (".m", *_PAGES) and not of_move)
    ):
        others = ", .m or .html" if of_move else ""
        raise InputError(f"cannot write {out}: this result is saved as .json, .csv, .xlsx{others}")
    if report is not None and _ending(report) not in _PAGES:
        raise InputError(f"the report is a web page; end {report} in .html")
    if readings is not None and _ending(readings) not in TABLE_ENDINGS:
        raise InputError(f"the readings are a table; end {readings} in .csv, .tsv or .xlsx")


def save(result: Result | Grid, out: str | os.PathLike[str]) -> None:
    """Save a result or a grid, atomically.

    `.csv` and `.tsv` take the main table and `.xlsx` all tables. For a plan or an assessment, `.m`
    is the moved grid and `.html` the report. Any other ending gives JSON, which for a plan, an
    assessment or a schedule is a file that `plan=` accepts. A schedule is for its owner alone.

    Parameters
    ----------
    result : result or Grid
        What any public function returned. A grid is saved as `.m`.
    out : path
        The file. Its ending chooses the format.

    Returns
    -------
    None

    Raises
    ------
    InputError
        If the file cannot be written, or its ending does not suit the result. An existing file is
        then as it was.

    Examples
    --------
    >>> gridmtd.save(gridmtd.plan("case14"), "plan.json")
    >>> len(gridmtd.load_move("case14", "plan.json"))
    7
    """
    check_targets((), out, of_move=isinstance(result, Grid) or hasattr(result, "move"))
    announce(f"Writing {Path(out).name}")
    ending = _ending(out)
    if isinstance(result, Grid):
        if ending != ".m":
            raise InputError(f"a grid is saved as a MATPOWER file; end {out} in .m")
        write_m(result, out)
    elif ending in (".m", *_PAGES):
        _save_moved(result, out)
    elif ending in TABLE_ENDINGS:
        write_tables(out, result.tables(), private=result.is_secret)
    else:
        if hasattr(result, "grid"):
            chunks = encode(result.to_dict() | {"grid": grid_signature(result.grid)})
        else:
            chunks = result.json_chunks()
        with atomic_file(out, private=result.is_secret) as stream:
            stream.writelines(chunk.encode() for chunk in chunks)


def _save_moved(result: Result, out: str | os.PathLike[str]) -> None:
    from gridmtd.detection.assessment import Assessment

    assert isinstance(result, Assessment)
    if _ending(out) == ".m":
        write_m(result.move.applied_to(result.grid), out)
    else:
        Reporter(result.grid, out, None)(result)


class Reporter:
    """Reads the coordinates at once, so that a fault in them shows before any long work."""

    def __init__(self, grid: Grid, report: Target, coordinates: "TableSource | None") -> None:
        self._report = report
        self._position = None if coordinates is None else read_coordinates(grid, coordinates)

    def __call__(self, result: "Assessment") -> None:
        if self._report is not None:
            from gridmtd.report.page import write_report

            write_report(result, self._report, self._position)


def _ending(path: str | os.PathLike[str]) -> str:
    return Path(path).suffix.lower()
