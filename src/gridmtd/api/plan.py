"""`plan`, and the curve of detection against cost."""

import os
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any, cast

from gridmtd import defaults
from gridmtd.api import parameters
from gridmtd.api.amounts import amounts_of, false_flow_limit_of
from gridmtd.api.arguments import RatioRange, grid_of, range_of, seed_of, whole
from gridmtd.api.conditions import Conditions
from gridmtd.api.documentation import documented
from gridmtd.api.moves import saved_move
from gridmtd.api.output import Outputs, Target, check_targets
from gridmtd.api.trust import Metering, errors_of, false_flow_of, noting_metering, within_of
from gridmtd.api.watchers import loads_of, secret_draws, watch_of, with_secret_moves
from gridmtd.detection.assessment import Assessment
from gridmtd.detection.detector import AlarmRule
from gridmtd.errors import InputError
from gridmtd.formats.grids.cases import Case
from gridmtd.formats.saved_moves import SavedMove
from gridmtd.formats.tables.bus_lists import BusList, read_nodes
from gridmtd.formats.tables.lists import BranchList, MeterList, read_candidates
from gridmtd.formats.tables.sheets import TableSource
from gridmtd.formats.tables.side_tables import read_periods
from gridmtd.guarantee.false_flow import FalseFlow
from gridmtd.model.candidate import Candidate
from gridmtd.model.grid import Grid
from gridmtd.model.meters import Meters
from gridmtd.model.move import Move
from gridmtd.planning.objectives import OBJECTIVES
from gridmtd.planning.planner import Plan, PlanRequest, make_plan
from gridmtd.power.measurement_model import MeasurementModel
from gridmtd.studies.tradeoff import CostCurve, trace_cost_curve

_MOST_POINTS = 100  # each is a whole plan
_TRUST = ("protected_meters", "zero_injection")  # what an attacker cannot alter


@documented(*parameters.PLAN_COMMAND)
def plan(
    case: Case,
    *,
    devices: int | None = None,
    new_meters: int | None = None,
    max_false_flow: float | str | None = None,
    candidates: "BranchList | Assessment | None" = None,
    installed: "BranchList | Assessment | None" = None,
    budget: float | str | None = None,
    device_price: float | str | None = None,
    meter_price: float | str | None = None,
    protect: "BusList | None" = None,
    lines_only: bool = False,
    range: RatioRange = defaults.RANGE,
    method: str = defaults.METHOD,
    objective: str = defaults.OBJECTIVE,
    watch: int | None = None,
    load: "TableSource | None" = None,
    min_move: float | None = None,
    max_cost_increase: float | None = None,
    costs: "TableSource | None" = None,
    meters: "MeterList | None" = None,
    protected_meters: "MeterList | None" = None,
    zero_injection: bool = False,
    model_error: float = defaults.MODEL_ERROR,
    meter_error: float = defaults.METER_ERROR,
    within: int = defaults.WITHIN,
    sigma_mw: float = defaults.SIGMA_MW,
    alpha: float = defaults.ALPHA,
    closing_meters: bool = False,
    seed: int | None = None,
    out: Target = None,
    report: Target = None,
    coordinates: "TableSource | None" = None,
) -> Plan:
    """Where the devices go, and how they are set.

    The plan has the least stealthy dimension that `devices` or `budget` allow, by matroid union. A
    search that keeps it then pursues `objective`. Only `protect`, `hidden` and `secrecy` give some
    up. The objective `guarantee` instead chooses devices and protected meters together, for the
    least false-flow bound. Where the case has costs, a feasible dispatch stays feasible.

    Parameters
    ----------
    {parameters}

    Returns
    -------
    Plan
        The move, its assessment, and bounds on what any other could achieve.

    Raises
    ------
    InputError
        If a file or an argument is unusable. The message names the place and a remedy.
    NoAnswerError
        If the meters cannot observe the grid, no move was found that the dispatch allows, or no
        purchase was found that meets `max_false_flow`.

    Examples
    --------
    >>> plan = gridmtd.plan("case14", devices=4)
    >>> plan.stealthy_dimension, plan.protected_buses, plan.coverage_optimal
    (9, 8, True)
    >>> plan = gridmtd.plan("case14", budget=250, device_price=100, protect=[4, 9])
    >>> plan.price, plan.stealthy_dimension, plan.critical_exposed
    (200.0, 11, ())
    >>> plan = gridmtd.plan("case14", max_false_flow=15, device_price=1, meter_price=3)
    >>> plan.objective, plan.false_flow["worst_mw"] <= 15
    ('guarantee', True)
    """
    inputs = (case, candidates, installed, costs, meters, coordinates, load, protect)
    check_targets((*inputs, protected_meters), out, report, of_move=True)
    funds, per_device, per_meter = amounts_of(
        budget=budget, device_price=device_price, meter_price=meter_price
    )
    if isinstance(objective, defaults.LeftOut):
        is_implied = method == "best" and (new_meters, max_false_flow) != (None, None)
        objective = "guarantee" if is_implied else str(objective)
    grid = noting_metering(grid_of(case, costs), meters, zero_injection)
    outputs = Outputs(grid, out, report, coordinates)
    grid = grid.noting(*outputs.notices)
    watch = defaults.WATCH if watch is None and objective == "secrecy" else watch_of(watch)
    least_move = OBJECTIVES[objective].min_move if min_move is None else min_move
    conditions = Conditions(
        meters=meters,
        min_move=least_move or defaults.SCHEDULE_MIN_MOVE,
        watch=watch,
        sigma_mw=sigma_mw,
        alpha=alpha,
        max_cost_increase=max_cost_increase,
        costs=costs,
        load=load,
        protected_meters=protected_meters,
        zero_injection=zero_injection,
        model_error=model_error,
        meter_error=meter_error,
        within=within,
        draws="limits" if objective == "guarantee" else None,
    )
    grid, conditions, offered, present = _device_lists(grid, conditions, candidates, installed)
    periods = None if load is None else read_periods(grid, load)
    loads_mw = loads_of(periods)
    metering, unobserved = Metering.of(grid, conditions).joining_islands()
    model = metering.model
    alarm = AlarmRule(alpha=alpha, noiseless=sigma_mw == 0)

    def bounds_of(own: tuple[Candidate, ...], bought: Meters) -> FalseFlow:
        move = Move({each.branch: 1.0 for each in own})
        draws = secret_draws(model, move, own, alarm, conditions, loads_mw)
        trusted = metering.protecting(bought) if bought else metering
        return false_flow_of(draws, trusted, conditions, loads_mw)

    request = PlanRequest(
        devices=None if devices is None else whole("devices", devices),
        candidates=offered,
        installed=present,
        lines_only=lines_only,
        ratio_range=range_of(range),
        budget=funds,
        device_price=per_device,
        meter_price=per_meter,
        protect=None if protect is None else read_nodes(grid, protect),
        secured=metering.secured,
        errors=errors_of(conditions),
        within=within_of(within),
        new_meters=None if new_meters is None else whole("new_meters", new_meters),
        max_false_flow=None if max_false_flow is None else false_flow_limit_of(max_false_flow),
        bounds_of=bounds_of,
        watch=watch or 0,
        loads_mw=loads_mw,
        period_labels=[each.label for each in periods or ()],
        method=method,
        objective=objective,
        min_move=min_move,
        max_cost_increase=max_cost_increase,
        seed=defaults.SEED if seed is None and method == "best" else seed_of(seed),
    )
    result = make_plan(model, request, alarm, closing_meters)
    if result.new_meters:
        metering = metering.protecting(Meters.named(grid, result.new_meters))
        conditions = replace(conditions, protected_meters=metering.protected)
    result = replace(result, zero_injection=conditions.zero_injection)
    result = with_secret_moves(result, metering, conditions, loads_mw)
    notices = *result.notices, *unobserved, *outputs.notices_on(result.new_meters)
    result = replace(result, notices=notices)
    outputs.write(result)
    return result


@documented(*parameters.PLAN_COMMAND, parameters.POINTS, parameters.FIXED_SEED)
def cost_curve(
    case: Case,
    *,
    points: int = defaults.CURVE_POINTS,
    devices: int | None = None,
    candidates: "BranchList | Assessment | None" = None,
    installed: "BranchList | Assessment | None" = None,
    lines_only: bool = False,
    range: RatioRange = defaults.RANGE,
    min_move: float | None = None,
    costs: "TableSource | None" = None,
    meters: "MeterList | None" = None,
    protected_meters: "MeterList | None" = None,
    zero_injection: bool = False,
    sigma_mw: float = defaults.SIGMA_MW,
    alpha: float = defaults.ALPHA,
    seed: int = defaults.SEED,
) -> CostCurve:
    """Detection against cost, from the cheapest plan to the most detecting.

    Between those two it plans for detection under evenly spaced caps on the cost.

    Parameters
    ----------
    {parameters}

    Returns
    -------
    CostCurve
        The plans that no cheaper one outdoes.

    Raises
    ------
    InputError
        If a file or an argument is unusable. The message names the place and a remedy.
    NoAnswerError
        If the dispatch is infeasible, or the meters cannot observe the grid.

    Examples
    --------
    >>> curve = gridmtd.cost_curve("case5", points=3)
    >>> curve.points[0]["cost_change_percent"] < 0
    True
    """
    grid = noting_metering(grid_of(case, costs), meters, zero_injection)
    conditions = Conditions(
        meters=meters,
        protected_meters=protected_meters,
        zero_injection=zero_injection,
        sigma_mw=sigma_mw,
    )
    grid, conditions, offered, present = _device_lists(grid, conditions, candidates, installed)
    metering = Metering.of(grid, conditions)
    request = PlanRequest(
        devices=None if devices is None else whole("devices", devices),
        candidates=offered,
        installed=present,
        lines_only=lines_only,
        ratio_range=range_of(range),
        min_move=min_move,
        seed=seed_of(seed),
        secured=metering.secured,
    )
    model = MeasurementModel.of(metering.read)
    alarm = AlarmRule(alpha=alpha, noiseless=sigma_mw == 0)
    curve = trace_cost_curve(model, request, alarm, whole("points", points, 2, _MOST_POINTS))
    conditions = replace(conditions, sigma_mw=sigma_mw, alpha=alpha, costs=costs)
    plans = (replace(each, zero_injection=conditions.zero_injection) for each in curve.plans)
    return CostCurve(
        plans=tuple(with_secret_moves(each, metering, conditions, None) for each in plans)
    )


def _device_lists(
    grid: Grid,
    conditions: Conditions,
    candidates: "BranchList | Assessment | None",
    installed: "BranchList | Assessment | None",
) -> tuple[Grid, Conditions, list[Candidate] | None, list[Candidate] | None]:
    """The grid with any notices, the conditions, the candidates and the installed devices.

    A plan for the guarantee is one purchase of devices and meters. So where it is installed, its
    meters are protected already.
    """
    found: list[list[Candidate] | None] = []
    recalled = conditions.without_keywords()
    for source, trust in ((candidates, ()), (installed, _TRUST)):
        notices: list[str] = []
        branches = None if source is None else _branches(grid, source, notices)
        if isinstance(branches, SavedMove):  # only its metering changes what its devices achieve
            others = branches.terms.made_under.keys() - {"meters", *trust}
            lacks = ["meters", *(() if branches.terms.objective == "guarantee" else trust)]
            taken, grid = conditions.recalling(grid, branches, others, lacks)
            recalled = replace(recalled, **{name: getattr(taken, name) for name in trust})
            branches = list(branches.limits)
        grid = grid.noting(*notices)
        found.append(branches)
    return grid, recalled, found[0], found[1]


def _branches(
    grid: Grid, source: "BranchList | Assessment", notices: list[str]
) -> list[Candidate] | SavedMove:
    """A list of branches, or an earlier plan."""
    ending = Path(source).suffix.lower() if isinstance(source, str | os.PathLike) else ""
    if isinstance(source, Assessment) or ending == ".json":
        return saved_move(grid, cast(Any, source))
    try:
        return read_candidates(grid, source, notices)
    except InputError:
        if ending == ".xlsx":  # a saved plan's workbook names branches on several sheets
            with suppress(InputError):
                return saved_move(grid, cast(Any, source))
        raise
