"""`schedule`."""

from dataclasses import replace

from gridmtd import defaults
from gridmtd.api import parameters
from gridmtd.api.arguments import RatioRange, grid_of, range_of, whole
from gridmtd.api.conditions import Conditions
from gridmtd.api.documentation import documented
from gridmtd.api.moves import PlanSource, saved_move
from gridmtd.api.output import Target, check_schedule_size, check_targets, save
from gridmtd.api.trust import Metering, errors_of, false_flow_of, within_of
from gridmtd.api.watchers import loads_of, watch_of
from gridmtd.detection.detector import AlarmRule
from gridmtd.errors import InputError
from gridmtd.formats.grids.cases import Case
from gridmtd.formats.tables.lists import MeterList
from gridmtd.formats.tables.sheets import TableSource
from gridmtd.formats.tables.side_tables import read_periods
from gridmtd.model.limits import DeviceLimits
from gridmtd.planning.schedules.holds import mean_hold
from gridmtd.planning.schedules.move_sequence import Schedule
from gridmtd.planning.schedules.scheduler import Scheduler, ScheduleRequest


@documented(*parameters.SCHEDULE_COMMAND)
def schedule(
    case: Case,
    plan: PlanSource,
    *,
    moves: int | None = None,
    move: int | None = None,
    every: float | None = None,
    watch: int | None = None,
    memory: int = defaults.MEMORY,
    min_detection: float = defaults.MIN_DETECTION,
    min_move: float = defaults.SCHEDULE_MIN_MOVE,
    range: RatioRange | None = None,
    max_cost_increase: float | None = None,
    load: "TableSource | None" = None,
    costs: "TableSource | None" = None,
    meters: "MeterList | None" = None,
    protected_meters: "MeterList | None" = None,
    zero_injection: bool = False,
    model_error: float = defaults.MODEL_ERROR,
    meter_error: float = defaults.METER_ERROR,
    within: int = defaults.WITHIN,
    sigma_mw: float = defaults.SIGMA_MW,
    alpha: float = defaults.ALPHA,
    seed: int | None = None,
    out: Target = None,
) -> Schedule:
    """The next secret moves for a plan's devices.

    Each is feasible, and is drawn independently of the others, so that none can be foretold.
    Randomness comes from the operating system unless there is a `seed`. With `every`, the moments
    of moving are secret too: after each snapshot, the next move comes with the same chance.

    A draw that detects less than `min_detection` against nominal or one of the last `memory` moves
    is made again. A rate that so few moves reach that the next could be foretold is refused.

    Parameters
    ----------
    {parameters}

    Returns
    -------
    Schedule
        The moves, and each one's figures. Its files are readable by their owner alone.

    Raises
    ------
    InputError
        If a file or an argument is unusable. The message names the place and a remedy.
    NoAnswerError
        If no draw for some move meets those conditions, or the moves could be foretold.

    Examples
    --------
    >>> moves = gridmtd.schedule("case14", gridmtd.plan("case14"), moves=4)
    >>> len(moves.moves), moves.stealthy_dimension
    (4, 6)
    """
    check_targets((case, plan, load, costs, meters, protected_meters), out)
    within_of(within)
    grid = grid_of(case, costs)
    saved = saved_move(grid, plan, move)
    periods = None if load is None else read_periods(grid, load)
    if moves is None and periods is None:
        raise InputError("say how many moves to draw with --moves, or give a --load table")
    terms = saved.terms
    if watch is None and (terms.objective == "secrecy" or terms.is_schedule):
        watch = terms.watch
    conditions, grid = Conditions(
        meters=meters,
        min_move=min_move,
        memory=memory,
        watch=watch_of(watch),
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
    ).recalling(grid, saved)
    errors_of(conditions)
    request = ScheduleRequest(
        moves=whole("moves", len(periods or ()) if moves is None else moves, 1),
        memory=whole("memory", conditions.memory),
        avoid_repeats=not isinstance(conditions.memory, defaults.LeftOut),
        min_detection=min_detection,
        max_cost_increase=max_cost_increase,
        seed=None if seed is None else whole("seed", seed),
        watch=conditions.watch,
        min_move=float(conditions.min_move),
        either_limit=conditions.draws is not None,
        every=None if every is None else mean_hold(every),
        hidden=terms.objective == "hidden",
    )
    if periods is not None and len(periods) < request.moves:
        raise InputError(f"the load table has {len(periods)} periods for {moves} moves; add rows")
    check_schedule_size(out, request.moves, len(saved.move), request.memory, periods or ())
    low, high = defaults.RANGE if range is None else range_of(range)
    own = saved.limits
    if range is not None:
        own = tuple(
            replace(
                c, min_ratio=max(c.min_ratio or low, low), max_ratio=min(c.max_ratio or high, high)
            )
            for c in own
        )
    limits = DeviceLimits(grid, (low, high), own, request.min_move)
    metering, unobserved = Metering.of(grid, conditions).joining_islands()
    model = metering.model
    alarm = AlarmRule(alpha=alpha, noiseless=sigma_mw == 0)
    result = Scheduler(
        model, saved.move, limits, request, alarm, periods, metering.secured
    ).schedule(lambda draws: false_flow_of(draws, metering, conditions, loads_of(periods)))
    result = replace(
        result, made_under=conditions.record(grid), notices=(*result.notices, *unobserved)
    )
    if out is not None:
        save(result, out)
    return result
