"""`check`."""

from gridmtd import defaults
from gridmtd.api import parameters
from gridmtd.api.arguments import Model, noise_of
from gridmtd.api.conditions import Conditions
from gridmtd.api.documentation import documented
from gridmtd.api.moves import PlanSource
from gridmtd.api.output import Target, as_secret_as, check_targets, save
from gridmtd.api.streams import STATED, ReadingsSource, opened_readings, sources_of
from gridmtd.detection.detector import AlarmRule
from gridmtd.formats.calibrations import CalibrationSource
from gridmtd.formats.grids.cases import Case, load
from gridmtd.formats.tables.lists import MeterList
from gridmtd.model.data_errors import DataErrors
from gridmtd.monitoring.checking.check_result import Check, check_readings


@documented(*parameters.CHECK_COMMAND)
def check(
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
    alpha: float = defaults.ALPHA,
    detector: str = defaults.DETECTOR,
    out: Target = None,
) -> Check:
    """Whether each snapshot of some readings was tampered with, and where.

    After an alarm it tells an attack from a faulty meter, an open line and a stuck device. A file
    is streamed.

    Parameters
    ----------
    {parameters}

    Returns
    -------
    Check
        A verdict on each snapshot. One that cannot be tested says so, and is no error.

    Raises
    ------
    InputError
        If a file or an argument is unusable. The message names the row and a remedy.

    Examples
    --------
    >>> plan = gridmtd.plan("case14")
    >>> attack = {"buses": [4], "bias_rad": 0.3, "fixed_bias": True}
    >>> _ = gridmtd.simulate("case14", plan, model="ac", trials=1, readings="r.csv", **attack)
    >>> result = gridmtd.check("case14", "r.csv", plan)
    >>> result.model, 4 in result.snapshots[0]["suspect_buses"]
    ('ac', True)
    """
    check_targets((case, readings, plan, known, meters, protected_meters, calibration), out)
    with opened_readings(
        load(case),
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
        alarm=AlarmRule(detector, alpha, noiseless=sigma_mw == 0),
        model=model,
        errors=DataErrors(model_error, meter_error),
        conditions=Conditions(
            protected_meters=protected_meters,
            zero_injection=zero_injection,
            model_error=model_error,
            meter_error=meter_error,
        ),
        lacks=STATED * (calibration is None),
        calibration=calibration,
        in_order=False,
    ) as (options, stream, _):
        result = as_secret_as(check_readings(options, stream), *sources_of(options))
    if out is not None:
        save(result, out)
    return result
