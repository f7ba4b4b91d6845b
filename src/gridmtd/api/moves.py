"""From whatever the user calls a plan to a move, and from a move back to a grid."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, TypeAlias, cast

from gridmtd.api import parameters
from gridmtd.api.documentation import documented
from gridmtd.errors import InputError
from gridmtd.formats.grids.cases import Case, load, package_of
from gridmtd.formats.plans import (
    SavedMove,
    check_move_number,
    from_document,
    grid_signature,
    moves_of_document,
    read_move,
    read_moves,
)
from gridmtd.formats.tables.sheets import TableSource, is_table
from gridmtd.model.grid import Grid
from gridmtd.model.move import Move
from gridmtd.model.result import FORMAT_VERSION, Result

if TYPE_CHECKING:
    from gridmtd.detection.assessment import Assessment
    from gridmtd.planning.move_sequence import Schedule

# A result, a mapping from branch to ratio, a plan or schedule file, or a table of ratios.
PlanSource: TypeAlias = "Assessment | Schedule | Mapping[Any, Any] | TableSource | None"


def known_move_of(grid: Grid, known: PlanSource, number: int | None) -> SavedMove:
    if known is None and number is not None:
        raise InputError("--known-move picks a move of the schedule in --known; give that too")
    return saved_move(grid, known, number)


def saved_move(grid: Grid, plan: PlanSource, number: int | None = None) -> SavedMove:
    if plan is None and number is not None:
        raise InputError("--move picks a move of the schedule in --plan; give that too")
    if isinstance(plan, Result):
        return from_document(grid, _document(plan), number)
    if isinstance(plan, Mapping) and "format_version" in plan:
        return from_document(grid, plan, number)
    if plan is None or isinstance(plan, Mapping):
        check_move_number(number, None)
        move = Move({grid.branch_number(key): ratio for key, ratio in (plan or {}).items()})
        if len(move) < len(plan or ()):
            raise InputError("the plan has one branch under two names; keep one")
        return SavedMove.of(grid, move)
    if not is_table(plan):
        raise InputError(f"cannot read a plan from a {type(plan).__name__}; give a file or a dict")
    return read_move(grid, plan, number)


def saved_moves(grid: Grid, plan: PlanSource) -> list[SavedMove]:
    """Every move of a schedule, or the one of anything else."""
    if isinstance(plan, Result):
        return moves_of_document(grid, _document(plan))
    if isinstance(plan, Mapping) and "format_version" in plan:
        return moves_of_document(grid, plan)
    return read_moves(grid, cast(Any, plan)) if is_table(plan) else [saved_move(grid, plan)]


def _document(result: Result) -> dict[str, Any]:
    """The keys of a saved file that are read back. An assessment's others take a power flow."""
    if not (hasattr(result, "move") or hasattr(result, "moves")):
        raise InputError(f"a {type(result).__name__} holds no move; give a plan or a schedule")
    moves = {"devices": result.devices} if hasattr(result, "devices") else result.to_dict()
    return {
        "format_version": FORMAT_VERSION,
        "grid": grid_signature(cast(Any, result).grid),
        **moves,
    }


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
    return saved_move(load(case), plan, move).move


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
    chosen = saved_move(grid, plan, move).move
    if package_of(case) == "pandapower":
        from gridmtd.formats.grids.pandapower import moved_network

        return moved_network(cast(Any, case), grid, chosen)
    return chosen.applied_to(grid)
