"""`monitor`."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

from gridmtd import defaults
from gridmtd.api import parameters
from gridmtd.api.arguments import Model, noise_of, whole
from gridmtd.api.conditions import Conditions
from gridmtd.api.documentation import documented
from gridmtd.api.feeding import Feeding
from gridmtd.api.kept_state import kept_run
from gridmtd.api.moves import PlanSource
from gridmtd.api.output import Outputs, Target, as_secret_as, check_targets
from gridmtd.api.streams import STATED, TRUSTED, ReadingsSource, opened_readings, sources_of
from gridmtd.api.trust import within_of
from gridmtd.api.truth_scoring import TruthScorer
from gridmtd.detection.detector import AlarmRule
from gridmtd.errors import InputError
from gridmtd.formats.calibrations import CalibrationSource
from gridmtd.formats.grids.cases import Case, load
from gridmtd.formats.tables.lists import MeterList
from gridmtd.formats.tables.sheets import TableSource
from gridmtd.model.data_errors import DataErrors
from gridmtd.model.result import Record
from gridmtd.monitoring.inputs.wear import WEAR_NOTICE
from gridmtd.monitoring.long_run import Monitors
from gridmtd.monitoring.sequential.monitor_result import Monitoring, result_of
from gridmtd.monitoring.sequential.running_sums import snapshot_alpha
from gridmtd.monitoring.stepping import Monitor


@documented(*parameters.MONITOR_COMMAND)
def monitor(
    case: Case,
    readings: ReadingsSource,
    plan: PlanSource = None,
    *,
    move: int | None = None,
    known: PlanSource = None,
    known_move: int | None = None,
    meters: "MeterList | None" = None,
    protected_meters: "MeterList | None" = None,
    sigma_mw: float = defaults.SIGMA_MW,
    sigma_pu: float = defaults.SIGMA_PU,
    sigma_deg: float = defaults.SIGMA_DEG,
    interval: float | None = None,
    hold: float | None = None,
    settle: int = defaults.SETTLE,
    model: Model | None = None,
    model_error: float = defaults.MODEL_ERROR,
    meter_error: float = defaults.METER_ERROR,
    zero_injection: bool = False,
    calibration: "CalibrationSource | None" = None,
    false_event_every: int = defaults.FALSE_EVENT_EVERY,
    within: int = defaults.WITHIN,
    truth: "TableSource | None" = None,
    state: Target = None,
    on_event: Callable[[Record], object] | None = None,
    out: Target = None,
    report: Target = None,
    coordinates: "TableSource | None" = None,
) -> Monitoring:
    """What happened over a stretch of time: events, and not snapshots.

    It sums the evidence for each bus and each meter over the last 1 to 120 snapshots, and so finds
    lasting attacks that are too small for any one snapshot to show. It also tests every branch for
    a false flow, with the secret moves and the protected meters, and says which it can vouch for.

    Ctrl-C, SIGTERM or an error part-way ends the run at a whole snapshot, and its files are
    written. The signal then goes to the handler that you had, or the error is raised. Whatever is
    raised has the result so far as its attribute `result`, if any snapshot had been tested.

    Parameters
    ----------
    {parameters}

    Returns
    -------
    Monitoring
        Each event: when, what kind, where, and how many MW.

    Raises
    ------
    InputError
        If a file or an argument is unusable. The message names the row and a remedy. A state file
        that is damaged, is in use or belongs to another run is left as it was.
    NoAnswerError
        If no snapshot could be tested.

    Examples
    --------
    >>> plan = gridmtd.plan("case14")
    >>> attack = {"buses": [4], "bias_rad": 0.02, "fixed_bias": True, "seed": 1}
    >>> _ = gridmtd.simulate("case14", plan, trials=40, readings="r.csv", **attack)
    >>> (event,) = gridmtd.monitor("case14", "r.csv", plan).events
    >>> event["cause"], 4 in event["suspect_buses"]
    ('attack', True)
    """
    check_targets(
        (case, readings, plan, known, meters, protected_meters, calibration, truth, coordinates),
        out,
        report,
        has_page=True,
        state=state,
    )
    every = whole("false_event_every", false_event_every, 10, most=10**11)
    within_of(within)
    if sigma_mw == 0:
        raise InputError("evidence is weighed against the noise; give --sigma-mw above 0")
    grid = load(case)
    outputs = Outputs(grid, out, report, coordinates)
    grid = grid.noting(*outputs.notices)
    opened = partial(
        opened_readings,
        grid,
        readings,
        plan=plan,
        move=move,
        known=known,
        known_move=known_move,
        meters=meters,
        noise=noise_of(sigma_mw, sigma_pu, sigma_deg),
        interval=interval,
        hold=hold,
        settle=settle,
        alarm=AlarmRule("chi2", snapshot_alpha(every)),
        model=model,
        errors=DataErrors(model_error, meter_error),
        conditions=Conditions(
            protected_meters=protected_meters,
            zero_injection=zero_injection,
            within=within,
            model_error=model_error,
            meter_error=meter_error,
        ),
        recalled=(*TRUSTED, "within", *STATED * (calibration is None)),
        calibration=calibration,
        in_order=True,
    )
    with kept_run(state, grid) as kept:
        scorer = TruthScorer(grid, truth, readings, opened, is_resumed=bool(kept.decisions))
        feed = opened(decided=kept.decisions, carried=kept.carried)
        with feed as (options, stream, conditions):
            monitors = Monitors(Monitor(options, every, within_of(conditions.within)))
            stated = DataErrors(conditions.model_error, conditions.meter_error)
            run, stream = kept.taken_up(monitors, stated), scorer.following(stream)

            def write_result(notices: list[str], interrupted: bool) -> Monitoring:
                notices += scorer.notices() + [WEAR_NOTICE] * run.is_worn + stream.notices
                result = result_of(monitors.in_use(run.is_worn), run, notices)
                result = replace(result, truth=scorer.score(result.events), interrupted=interrupted)
                outputs.write(result := as_secret_as(result, *sources_of(options)))
                return result

            (feeding := Feeding(monitors, run, kept)).run(stream, on_event, write_result)
    return feeding.outcome()
