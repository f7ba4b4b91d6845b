"""Saving results. A file's ending says what is written."""

import os
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias, TypeVar, cast

from gridmtd.arrays import Floats
from gridmtd.errors import InputError
from gridmtd.formats.atomic import atomic_file
from gridmtd.formats.calibrations import calibration_document
from gridmtd.formats.grid_signatures import grid_signature
from gridmtd.formats.grids.cases import paths_of
from gridmtd.formats.grids.matpower_export import write_m
from gridmtd.formats.plan_tables import stamped
from gridmtd.formats.schedule_sizes import check_length, check_rows, fits_version_1
from gridmtd.formats.tables.sheets import TableSource
from gridmtd.formats.tables.side_tables import read_coordinates
from gridmtd.formats.tables.writer import TABLE_ENDINGS, write_tables
from gridmtd.model.calibration import Calibration
from gridmtd.model.grid import Grid
from gridmtd.model.move import Move
from gridmtd.model.period import Period
from gridmtd.model.result import Records, Result, encode
from gridmtd.progress import announce

if TYPE_CHECKING:
    from gridmtd.detection.assessment import Assessment
    from gridmtd.monitoring.sequential.monitor_result import Monitoring

Target: TypeAlias = str | os.PathLike[str] | None
Made = TypeVar("Made", bound=Result)

_PAGES = (".html", ".htm")
_ONE_TABLE = (".csv", ".tsv")
_NOT_WRITTEN = (".mat", ".raw", ".rawx", ".xls", ".xml", ".xiidm", ".uct", ".nc", ".zip", ".pdf")


def check_targets(
    inputs: tuple[object, ...],
    out: Target,
    report: Target = None,
    tables: tuple[Target, ...] = (),
    of_move: bool = False,
    has_page: bool = False,
    state: Target = None,
) -> None:
    """Refuse, before any long work, a file that cannot be written or would replace an input."""
    if all(each is None for each in (out, report, state, *tables)):
        return
    parts = _parts(inputs[0]) if inputs else []  # a case may be several files
    taken = {
        os.path.realpath(each) for each in (*inputs, *parts) if isinstance(each, str | os.PathLike)
    }
    for target in (out, report, state, *tables):
        if target is None:
            continue
        path = Path(os.path.realpath(target))
        if os.path.isdir(path) or not os.path.isdir(path.parent):  # noqa: PTH112 (takes any text)
            raise InputError(f"cannot write {target}: give a file name in a folder that exists")
        if str(path) in taken:
            raise InputError(f"{target} is also an input or another output; give another name")
        taken.add(str(path))
    others = {".m": of_move} | dict.fromkeys(_PAGES, of_move or has_page)
    if out is not None and (_ending(out) in _NOT_WRITTEN or not others.get(_ending(out), True)):
        endings = ", ".join([".json", ".csv", ".xlsx", *(e for e in (".m", ".html") if others[e])])
        raise InputError(f"cannot write {out}: this result is saved as {endings}")
    if report is not None and _ending(report) not in _PAGES:
        raise InputError(f"the report is a web page; end {report} in .html")
    for table in tables:
        if table is not None and _ending(table) not in TABLE_ENDINGS:
            raise InputError(f"this output is a table; end {table} in .csv, .tsv or .xlsx")


def check_schedule_size(
    out: Target, moves: int, devices: int, memory: int, periods: Sequence[Period] = ()
) -> None:
    """Refuse a schedule that is too long to hold, or too long for the file `out`."""
    is_table = out is not None and _ending(out) in TABLE_ENDINGS
    check_length(moves, devices, memory, periods, as_json=out is not None and not is_table)
    if out is not None and is_table:
        check_rows(out, moves, devices, memory, as_workbook=_ending(out) == ".xlsx")


def save(result: Result | Grid, out: str | os.PathLike[str]) -> None:
    """Save a result or a grid, atomically.

    `.csv` and `.tsv` take the main table and `.xlsx` all tables. For a plan or an assessment, `.m`
    is the moved grid and `.html` the report. Any other ending gives JSON, which for a plan, an
    assessment or a schedule is a file that `plan=` accepts. A schedule, and whatever is made
    from one of its moves, is saved for its owner alone. A plan's main table has only its devices:
    the meters to protect are in `.json`, `.xlsx` and the report.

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
    of_move = isinstance(result, Grid) or hasattr(result, "move")
    check_targets((), out, of_move=of_move, has_page=hasattr(result, "timeline"))
    announce(f"Writing {Path(out).name}")
    ending, found = _ending(out), cast(Any, result)
    if isinstance(result, Grid):
        if ending != ".m":
            raise InputError(f"a grid is saved as a MATPOWER file; end {out} in .m")
        write_m(result, out)
    elif ending == ".m":
        write_m(found.move.applied_to(found.grid), out)
    elif ending in _PAGES:
        _write_page(found, out, None)
    elif ending in TABLE_ENDINGS:
        if hasattr(result, "worst_pair"):
            check_schedule_size(out, len(found.moves), len(found.moves[0]), found.memory)
        write_tables(out, _saved_tables(result, ending), private=result.is_secret)
    else:
        with atomic_file(out, private=result.is_secret) as stream:
            stream.writelines(chunk.encode() for chunk in _json_file(result))


def as_secret_as(result: Made, *sources: Grid | Move) -> Made:
    """The result, marked secret if anything that it was made from is."""
    return replace(result, is_secret=True) if any(each.is_secret for each in sources) else result


def _parts(case: object) -> list[Path]:
    with suppress(InputError):  # which reading the case will report
        return paths_of(case)
    return []


def _saved_tables(result: Result, ending: str) -> dict[str, Records]:
    """The table of devices is read back, so it has its checksum too."""
    if not hasattr(result, "checksum"):
        return result.tables() if ending == ".xlsx" else {"": result.flat_table()}
    tables = result.tables()
    return tables | {
        "devices": stamped(tables["devices"], cast(Any, result).made_under, result.is_secret)
    }


def _json_file(result: Result) -> Iterator[str]:
    """What is to be read back has its grid's signature too."""
    if isinstance(result, Calibration):
        return encode(calibration_document(result))
    if hasattr(result, "solved_state"):
        return encode(result.to_dict() | {"branch_list": list(result.tables()["branches"])})
    if not hasattr(result, "format_version"):
        return result.json_chunks()
    grid = {"grid": grid_signature(cast(Any, result).grid)}
    if hasattr(result, "_compact") and not fits_version_1(compact := result._compact() | grid):
        return encode(compact)
    return encode(result._document() | grid)


class Outputs:
    """The files of a result that has a page.

    The coordinates are read at once, so that a fault in them shows before any long work.
    """

    def __init__(
        self, grid: Grid, out: Target, report: Target, coordinates: "TableSource | None"
    ) -> None:
        self._targets = [each for each in (out, report) if each is not None]
        self._position = None if coordinates is None else read_coordinates(grid, coordinates)
        has_page = any(_ending(each) in _PAGES for each in self._targets)
        unused = "--coordinates is not used, since no page is written; give --report too."
        self.notices = [unused] * (coordinates is not None and not has_page)

    def notices_on(self, new_meters: Sequence[str]) -> list[str]:
        """That a file of one table leaves out the meters that a plan buys."""
        flat = [each for each in self._targets if _ending(each) in _ONE_TABLE and new_meters]
        return [
            f"{Path(each).name} holds only the devices, and the bounds rest on the meters to "
            "protect too. Save the plan as .json to keep those with it; .xlsx and the page list "
            "them."
            for each in flat
        ]

    def write(self, result: "Assessment | Monitoring") -> None:
        for target in self._targets:
            if _ending(target) in _PAGES:
                _write_page(result, target, self._position)
            else:
                save(result, target)


def _write_page(
    result: "Assessment | Monitoring", path: str | os.PathLike[str], position: Floats | None
) -> None:
    from gridmtd.monitoring.sequential.monitor_result import Monitoring
    from gridmtd.report.event_page import write_event_report
    from gridmtd.report.page import write_report

    if isinstance(result, Monitoring):
        write_event_report(result, path, position)
    else:
        write_report(result, path, position)


def _ending(path: str | os.PathLike[str]) -> str:
    return Path(path).suffix.lower()
