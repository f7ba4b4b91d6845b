"""`assess`."""

from concurrent.futures import Executor
from dataclasses import replace

from gridmtd import defaults
from gridmtd.api import parameters
from gridmtd.api.arguments import Model, grid_of, model_of, whole
from gridmtd.api.conditions import Conditions
from gridmtd.api.documentation import documented
from gridmtd.api.moves import PlanSource, known_move_of, saved_move
from gridmtd.api.output import Outputs, Target, check_targets
from gridmtd.api.trust import Metering, errors_of, noting_metering, within_of
from gridmtd.api.watchers import loads_of, watch_of, with_secret_moves
from gridmtd.detection.assessment import Assessment, assess_move
from gridmtd.detection.detector import AlarmRule
from gridmtd.formats.grids.cases import Case
from gridmtd.formats.tables.lists import MeterList
from gridmtd.formats.tables.sheets import TableSource
from gridmtd.formats.tables.side_tables import read_periods
from gridmtd.guarantee.closing_meters import closing_choice
from gridmtd.planning.operability.feasibility import dispatch_limits
from gridmtd.planning.operability.load_periods import LoadPeriods
from gridmtd.power.measurement_model import MeasurementModel
from gridmtd.studies.ac_impact import ac_impact
from gridmtd.studies.outages import study_outages
from gridmtd.studies.parallel import Workers


@documented(*parameters.ASSESS_COMMAND)
def assess(
    case: Case,
    plan: PlanSource = None,
    *,
    move: int | None = None,
    known: PlanSource = None,
    known_move: int | None = None,
    meters: "MeterList | None" = None,
    protected_meters: "MeterList | None" = None,
    sigma_mw: float = defaults.SIGMA_MW,
    alpha: float = defaults.ALPHA,
    detector: str = defaults.DETECTOR,
    model_error: float = defaults.MODEL_ERROR,
    meter_error: float = defaults.METER_ERROR,
    zero_injection: bool = False,
    within: int = defaults.WITHIN,
    watch: int | None = None,
    load: "TableSource | None" = None,
    closing_meters: bool = False,
    costs: "TableSource | None" = None,
    model: Model = defaults.MODEL,
    outages: bool = False,
    workers: int = defaults.WORKERS,
    executor: Executor | None = None,
    scheduler: str | None = None,
    out: Target = None,
    report: Target = None,
    coordinates: "TableSource | None" = None,
) -> Assessment:
    """What a move achieves against an attacker who knows the nominal grid, or the move `known`.

    Dimensions are exact, and detection is in closed form on the DC model.

    Parameters
    ----------
    {parameters}

    Returns
    -------
    Assessment
        Dimensions, protected and exposed buses, detection rates, flows and cost.

    Raises
    ------
    InputError
        If a file or an argument is unusable. The message names the place and a remedy.
    NoAnswerError
        If the meters cannot observe the grid, or the AC power flow does not converge.

    Examples
    --------
    >>> result = gridmtd.assess("case14", {1: 0.8, 7: 1.2})
    >>> result.stealthy_dimension, result.protected_buses
    (11, 4)
    """
    inputs = (case, plan, known, meters, protected_meters, costs, coordinates, load)
    check_targets(inputs, out, report, of_move=True)
    model_of(model)
    within_of(within)
    worker_pool = Workers(whole("workers", workers, 1), executor, scheduler)
    alarm = AlarmRule(detector, alpha, noiseless=sigma_mw == 0)
    grid = noting_metering(grid_of(case, costs), meters, zero_injection)
    outputs = Outputs(grid, out, report, coordinates)
    grid = grid.noting(*outputs.notices)
    saved, old = saved_move(grid, plan, move), known_move_of(grid, known, known_move)
    if watch is None and not alarm.noiseless:
        watch = saved.terms.watch
    conditions, grid = Conditions(
        meters=meters,
        protected_meters=protected_meters,
        watch=watch_of(watch),
        sigma_mw=sigma_mw,
        alpha=alpha,
        detector=detector,
        model_error=model_error,
        meter_error=meter_error,
        zero_injection=zero_injection,
        costs=costs,
        load=load,
        within=within,
    ).recalling(grid, saved, irrelevant=["max_cost_increase"])
    grid, learnt = grid.noting(*old.notices), old.move
    periods = None if load is None else read_periods(grid, load)
    loads_mw = loads_of(periods)
    metering, errors = Metering.of(grid, conditions), errors_of(conditions)
    read, secured = metering.read, metering.secured
    dc = MeasurementModel.of(read)
    choose = closing_choice(dc, saved.limits, conditions.within) if closing_meters else None
    result = assess_move(dc, saved.move, alarm, learnt, secured, choose, errors)
    result = replace(result, zero_injection=conditions.zero_injection, limits=saved.limits)
    result = with_secret_moves(_priced(result), metering, conditions, loads_mw)
    ratios = saved.move.line_ratios(grid)
    if periods and loads_mw is not None:
        checker = LoadPeriods(grid, loads_mw, labels=[each.label for each in periods])
        misses = checker.notices(checker.check(ratios))
        result = replace(result, notices=(*result.notices, *misses))
    if model == "ac":
        result = replace(result, ac=ac_impact(grid, ratios))
    if outages:
        events = study_outages(read, ratios, learnt.line_ratios(grid), secured, alarm, worker_pool)
        result = replace(result, outages=events)
    outputs.write(result)
    return result


def _priced(result: Assessment) -> Assessment:
    """The result with the dispatch cost before and after its move, or a notice of why not."""
    notices = list(result.notices)
    if (limits := dispatch_limits(result.grid, None, notices=notices)) is None:
        return replace(result, notices=tuple(notices))
    ratios = result.move.line_ratios(result.grid)
    after = limits.dispatcher.feasible(ratios) if (ratios != 1).any() else limits.before
    if after is None:
        notice = "This move makes the dispatch infeasible; 'gridmtd cost' names the limits."
        return replace(result, cost_before=limits.before.cost, notices=(*result.notices, notice))
    return replace(result, cost_before=limits.before.cost, cost_after=after.cost)
