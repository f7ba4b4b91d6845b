"""From whatever the user calls a plan to a move, and from a move back to a grid."""

import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any, TypeAlias, cast

from gridmtd.api import parameters
from gridmtd.api.documentation import documented
from gridmtd.errors import InputError
from gridmtd.formats.grid_signatures import grid_signature
from gridmtd.formats.grids.cases import Case, load, package_of
from gridmtd.formats.json_files import json_file
from gridmtd.formats.plan_tables import PlanTable
from gridmtd.formats.plans import PlanDocument, plan_document
from gridmtd.formats.saved_moves import SavedMove, chosen_number
from gridmtd.formats.tables.sheets import TableSource, is_table
from gridmtd.model.grid import Grid
from gridmtd.model.move import Move
from gridmtd.model.result import FORMAT_VERSION, Result

if TYPE_CHECKING:
    from gridmtd.detection.assessment import Assessment
    from gridmtd.planning.schedules.move_sequence import Schedule

# A result, a mapping from branch to ratio, a plan or schedule file, or a table of ratios.
PlanSource: TypeAlias = "Assessment | Schedule | Mapping[Any, Any] | TableSource | None"


def known_move_of(grid: Grid, known: PlanSource, number: int | None) -> SavedMove:
    if known is None and number is not None:
        raise InputError("--known-move picks a move of the schedule in --known; give that too")
    return saved_move(grid, known, number)


def saved_move(grid: Grid, plan: PlanSource, number: int | None = None) -> SavedMove:
    if plan is None and number is not None:
        raise InputError("--move picks a move of the schedule in --plan; give that too")
    with _opened(grid, plan) as source:
        if source is not None:
            return source.move(number)
    chosen_number(number, None)
    ratios = cast(Mapping[Any, Any], plan or {})
    numbered = {grid.branch_number(key): ratio for key, ratio in ratios.items()}
    move = Move(numbered, is_secret=isinstance(plan, Move) and plan.is_secret)
    if len(move) < len(ratios):
        raise InputError("the plan has one branch under two names; keep one")
    return SavedMove.of(grid, move)


def saved_moves(grid: Grid, plan: PlanSource) -> list[SavedMove]:
    """Every move of a schedule, or the one of anything else."""
    with _opened(grid, plan) as source:
        return [saved_move(grid, plan)] if source is None else source.moves()


def bare_move(
    grid: Grid,
    plan: PlanSource,
    number: int | None = None,
    *,
    assumes_every_meter: bool = False,
    trusts_nothing: bool = False,
) -> Move:
    """For a function whose result has no notices, and which therefore gives warnings."""
    saved = saved_move(grid, plan, number)
    for doubt in saved.doubts:
        warnings.warn(doubt, stacklevel=3)
    if assumes_every_meter and "meters" in saved.terms.made_under:
        advice = "give its meters, or meters='all'"
        warnings.warn(
            f"The plan was made for some meters, and this has all; {advice}.", stacklevel=3
        )
    if trusts_nothing and saved.terms.made_under.keys() & {"protected_meters", "zero_injection"}:
        warnings.warn(
            "The plan was made with protected meters or zero injections, and this has none; give "
            "them, or protected_meters='none'.",
            stacklevel=3,
        )
    return saved.move


@contextmanager
def _opened(grid: Grid, plan: PlanSource) -> Iterator[PlanDocument | PlanTable | None]:
    """None for a plain mapping from branch to ratio, and for no plan."""
    if isinstance(plan, Result):
        yield plan_document(grid, _document(plan))
    elif plan is None or isinstance(plan, Mapping):
        yield plan_document(grid, plan) if plan and "format_version" in plan else None
    elif not is_table(plan):
        raise InputError(f"cannot read a plan from a {type(plan).__name__}; give a file or a dict")
    else:
        with json_file(plan) as document:
            if document is None:
                yield PlanTable(grid, plan)
            else:
                yield plan_document(grid, document, str(plan))


def _document(result: Result) -> dict[str, Any]:
    """The keys of a saved file that are read back. The others take long to compute."""
    if not hasattr(result, "_read_back"):
        raise InputError(f"a {type(result).__name__} holds no move; give a plan or a schedule")
    signature = grid_signature(cast(Any, result).grid)
    return {"format_version": FORMAT_VERSION, "grid": signature, **result._read_back()}


@documented(*parameters.ASSESS_COMMAND)
def load_move(case: Case, plan: PlanSource, move: int | None = None) -> Move:
    """The move in a plan or a schedule, checked against the grid.

    Parameters
    ----------
    {parameters}

    Returns
    -------
    Move
        Each device's ratio, by branch row.

    Raises
    ------
    InputError
        If the plan cannot be read, is for another grid, or lacks that move.

    Examples
    --------
    >>> gridmtd.load_move("case14", {"7": 0.9})
    Move({7: 0.9})
    """
    return bare_move(load(case), plan, move)


@documented(*parameters.ASSESS_COMMAND)
def apply_move(case: Case, plan: PlanSource, move: int | None = None) -> Any:
    """The grid with each device's reactance divided by its ratio.

    Parameters
    ----------
    {parameters}

    Returns
    -------
    Grid or pandapower.pandapowerNet
        A new net for a pandapower net, and a `Grid` for any other case.

    Raises
    ------
    InputError
        If the plan cannot be read, is for another grid, or lacks that move.

    Examples
    --------
    >>> float(gridmtd.apply_move("case14", {1: 0.5}).branches.x_pu[0])
    0.11834
    """
    grid = load(case)
    chosen = bare_move(grid, plan, move)
    if package_of(case) == "pandapower":
        from gridmtd.formats.grids.pandapower import moved_network

        return moved_network(cast(Any, case), grid, chosen)
    return chosen.applied_to(grid)
