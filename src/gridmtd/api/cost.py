"""`cost`."""

import numpy as np

from gridmtd import defaults
from gridmtd.api import parameters
from gridmtd.api.arguments import grid_of
from gridmtd.api.conditions import Conditions
from gridmtd.api.documentation import documented
from gridmtd.api.moves import PlanSource, saved_move
from gridmtd.api.output import Target, as_secret_as, check_targets, save
from gridmtd.errors import InputError
from gridmtd.formats.grids.cases import Case
from gridmtd.formats.tables.bus_lists import BusList, read_nodes
from gridmtd.formats.tables.lists import MeterList, read_meters
from gridmtd.formats.tables.sheets import TableSource
from gridmtd.power.observability import Observability
from gridmtd.stealth.equations import StealthEquations
from gridmtd.studies.pricing import Cost, price_move


@documented(*parameters.COST_COMMAND)
def cost(
    case: Case,
    plan: PlanSource = None,
    *,
    move: int | None = None,
    costs: "TableSource | None" = None,
    rank_exposed: bool = False,
    buses: "BusList | None" = None,
    load_factor: float = defaults.LOAD_FACTOR,
    meters: "MeterList | None" = None,
    out: Target = None,
) -> Cost:
    """The DC optimal power flow before a move and after it.

    With `buses` or `rank_exposed`, it also prices a false load: that of each named bus, or of each
    exposed bus with load, reported as `load_factor` times its true value.

    Parameters
    ----------
    {parameters}

    Returns
    -------
    Cost
        Both dispatches, the limits that bind, and any false loads.

    Raises
    ------
    InputError
        If a file or an argument is unusable. The message names the place and a remedy.
    NoAnswerError
        If the dispatch is infeasible. The message names the limits to blame.

    Examples
    --------
    >>> round(gridmtd.cost("case14", {1: 0.8}).cost_after, 2)
    7642.59
    """
    check_targets((case, plan, costs, meters, buses), out)
    if not np.isfinite(load_factor):
        raise InputError(f"load_factor is {load_factor}; give a number, such as 2")
    if rank_exposed and buses is not None:
        raise InputError("give buses or rank_exposed, not both")
    grid = grid_of(case, costs)
    saved = saved_move(grid, plan, move)
    relevant = {"costs", "meters", "protected_meters"} if rank_exposed else {"costs"}
    conditions, grid = Conditions(meters=meters, costs=costs).recalling(
        grid, saved, {"meters", *saved.terms.made_under} - relevant, ["protected_meters"]
    )
    nodes = None if buses is None else read_nodes(grid, buses)
    if rank_exposed:
        observability = Observability(read_meters(grid, conditions.meters, 1.0))
        ratios = saved.move.line_ratios(grid)
        observability.require_observable(ratios)
        exposed = ~StealthEquations(observability, ratios).protected
        nodes = np.flatnonzero(exposed & (grid.network.load_mw != 0)).tolist()
    result = price_move(grid, saved.move, nodes, load_factor, solve_all=not rank_exposed)
    result = as_secret_as(result, grid, saved.move)
    if out is not None:
        save(result, out)
    return result
