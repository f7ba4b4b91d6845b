"""`cost`."""

from collections.abc import Sequence

import numpy as np

from gridmtd import defaults
from gridmtd.api import parameters
from gridmtd.api.arguments import grid_of
from gridmtd.api.conditions import Conditions
from gridmtd.api.documentation import documented
from gridmtd.api.moves import PlanSource, saved_move
from gridmtd.api.output import Target, as_secret_as, check_targets, save
from gridmtd.api.trust import Metering
from gridmtd.errors import InputError, listed
from gridmtd.formats.grids.cases import Case
from gridmtd.formats.tables.bus_lists import BusList, read_nodes
from gridmtd.formats.tables.lists import MeterList
from gridmtd.formats.tables.sheets import TableSource
from gridmtd.power.observability import Observability
from gridmtd.stealth.equations import StealthEquations
from gridmtd.stealth.trusted_meters import trusted_meters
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
    protected_meters: "MeterList | None" = None,
    zero_injection: bool = False,
    out: Target = None,
) -> Cost:
    """The DC optimal power flow before a move and after it.

    With `buses` or `rank_exposed`, it also prices a false load: that of each named bus, or of each
    exposed bus with load, reported as `load_factor` times its true value. A bus is not exposed if
    an attack on it would have to alter a protected meter, and a notice names any such in `buses`.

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
    check_targets((case, plan, costs, meters, protected_meters, buses), out)
    if not np.isfinite(load_factor):
        raise InputError(f"load_factor is {load_factor}; give a number, such as 2")
    if rank_exposed and buses is not None:
        raise InputError("give buses or rank_exposed, not both")
    grid = grid_of(case, costs)
    saved = saved_move(grid, plan, move)
    relevant = {"costs", *["meters", "protected_meters", "zero_injection"] * rank_exposed}
    conditions, grid = Conditions(
        meters=meters, protected_meters=protected_meters, zero_injection=zero_injection, costs=costs
    ).recalling(grid, saved, {"meters", *saved.terms.made_under} - relevant)
    nodes = None if buses is None else read_nodes(grid, buses)
    if not rank_exposed and (conditions.protected_meters is not None or zero_injection):
        grid = grid.noting(_shown_by_meters(Metering.of(grid, conditions), nodes))
    if rank_exposed:
        metering = Metering.of(grid, conditions)
        observability = Observability(metering.read)
        ratios = saved.move.line_ratios(grid)
        observability.require_observable(ratios)
        exposed = ~StealthEquations(observability, ratios, secured=metering.secured).protected
        nodes = np.flatnonzero(exposed & (grid.network.load_mw != 0)).tolist()
    result = price_move(grid, saved.move, nodes, load_factor, solve_all=not rank_exposed)
    result = as_secret_as(result, grid, saved.move)
    if out is not None:
        save(result, out)
    return result


def _shown_by_meters(metering: Metering, nodes: Sequence[int] | None) -> str:
    """A notice of what the protected meters mean for the false loads at some nodes."""
    if nodes is None:
        return (
            "--protected-meters and --zero-injection do not change the dispatch. They are used "
            "with --rank-exposed or --buses."
        )
    trusted = trusted_meters(Observability(metering.read), metering.secured)
    if not (shown := [node for node in nodes if trusted and trusted.guarded[node]]):
        return "No protected meter or zero injection would show an attack on any of these buses."
    buses = listed(metering.read.grid.network.bus_id[shown])
    return (
        f"An attack on bus {buses} alone would show on a protected meter or a zero injection. Its "
        "false load is priced all the same."
    )
