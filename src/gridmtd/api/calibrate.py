"""`calibrate`."""

from gridmtd import defaults
from gridmtd.api import parameters
from gridmtd.api.arguments import Model, noise_of
from gridmtd.api.conditions import Conditions
from gridmtd.api.documentation import documented
from gridmtd.api.moves import PlanSource
from gridmtd.api.output import Target, as_secret_as, check_targets, save
from gridmtd.api.streams import ReadingsSource, opened_readings, sources_of
from gridmtd.detection.detector import AlarmRule
from gridmtd.errors import InputError
from gridmtd.formats.grids.cases import Case, load
from gridmtd.formats.tables.lists import MeterList
from gridmtd.model.calibration import Calibration
from gridmtd.model.data_errors import DataErrors
from gridmtd.monitoring.calibration.calibrating import calibrate_on


@documented(*parameters.CALIBRATE_COMMAND)
def calibrate(
    case: Case,
    readings: ReadingsSource,
    plan: PlanSource = None,
    *,
    move: int | None = None,
    meters: "MeterList | None" = None,
    protected_meters: "MeterList | None" = None,
    sigma_mw: float = defaults.SIGMA_MW,
    sigma_pu: float = defaults.SIGMA_PU,
    sigma_deg: float = defaults.SIGMA_DEG,
    interval: float | None = None,
    hold: float | None = None,
    settle: int = defaults.SETTLE,
    model: Model | None = None,
    model_error: float = defaults.PRIOR_MODEL_ERROR,
    meter_error: float = defaults.PRIOR_METER_ERROR,
    zero_injection: bool = False,
    out: Target = None,
) -> Calibration:
    """What the branch data and the meters' gains really are, going by a clean history.

    It fits one set of errors to all the snapshots, each under its own move and statuses. Gross
    errors are left out, and so are stretches that look attacked, with a warning.

    Parameters
    ----------
    {parameters}

    Returns
    -------
    Calibration
        The corrections, for `check` and `monitor`, and what was furthest off.

    Raises
    ------
    InputError
        If a file or an argument is unusable. The message names the row and a remedy.
    NoAnswerError
        If no snapshot is usable.

    Examples
    --------
    >>> plan = gridmtd.plan("case14")
    >>> worn = {"model": "ac", "model_error": 3, "load": "daily", "seed": 1}
    >>> _ = gridmtd.simulate("case14", plan, trials=100, readings="history.csv", **worn)
    >>> calibration = gridmtd.calibrate("case14", "history.csv", plan)
    >>> calibration.snapshots_used, calibration.misfit_after < calibration.misfit_before
    (100, True)
    """
    check_targets((case, readings, plan, meters, protected_meters), out)
    if sigma_mw == 0 or not (model_error or meter_error):
        raise InputError("give --sigma-mw above 0, and --model-error or --meter-error too")
    with opened_readings(
        load(case),
        readings,
        plan=plan,
        move=move,
        meters=meters,
        noise=noise_of(sigma_mw, sigma_pu, sigma_deg),
        interval=interval,
        hold=hold,
        settle=settle,
        alarm=AlarmRule(),
        model=model,
        errors=DataErrors(model_error, meter_error),
        conditions=Conditions(protected_meters=protected_meters, zero_injection=zero_injection),
        in_order=True,
    ) as (options, stream, _):
        result = as_secret_as(calibrate_on(options, stream), *sources_of(options))
    if out is not None:
        save(result, out)
    return result
