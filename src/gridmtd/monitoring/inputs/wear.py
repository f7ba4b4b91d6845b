"""Running under a schedule with no calibration, on a grid whose data is not exact.

If the first snapshots show that it is not, the tests allow for the errors that such data usually
has. They lose little by it, since an attack is told by the secret and not by a close fit.
"""

from dataclasses import replace

import numpy as np

from gridmtd import defaults
from gridmtd.arrays import Floats
from gridmtd.model.corrections import Corrections
from gridmtd.model.data_errors import DataErrors
from gridmtd.model.meter_names import Quantity
from gridmtd.model.readings import Batch
from gridmtd.monitoring.checking.checker import Checker
from gridmtd.monitoring.estimation.linearisation import Fit
from gridmtd.monitoring.faults.bad_data import select_causes
from gridmtd.monitoring.faults.screening import without_gross_errors
from gridmtd.monitoring.faults.setting_faults import setting_causes, setting_gains
from gridmtd.monitoring.options import EstimatorOptions

USUAL_ERRORS = DataErrors(defaults.PRIOR_MODEL_ERROR, defaults.PRIOR_METER_ERROR)
WEAR_NOTICE = (
    "There is no calibration, and the first readings do not fit the file exactly. So the branch "
    f"data is taken to be {USUAL_ERRORS.model_percent:g}% off and the meters' gains "
    f"{USUAL_ERRORS.meter_percent:g}%. Attacks that follow the secret still show, but small faults "
    "do not, and the bounds are wide. Run 'gridmtd calibrate' on a clean history."
)
WEAR_SNAPSHOTS = 16  # a power of two; see `LongRun`
_MISFIT_SIGMAS = 4.0  # of the chi-square statistic
_MANY_CAUSES = 4  # fewer are more likely to be faults or attacks, on a grid that is as in the file
_OUTSTANDING = 0.5  # of a snapshot's statistic
_MOST_DRAWS, _LEAST_DRAWS, _BRANCH_DRAWS = 64, 16, 32_000  # as a calibration has them


def shows_wear(options: EstimatorOptions, batch: Batch) -> bool:
    """Whether the first snapshots share a residual that no few causes explain.

    What changes with the moves does not count, since that is how an attack shows.
    """
    checker = Checker(options)
    fitter, fits = checker.fitter(()), list[Fit]()
    for each in checker.prepare(checker.first_state(), batch[:WEAR_SNAPSHOTS])[1]:
        if each.is_plausible and each.is_testable:
            values = without_gross_errors(fitter, each.configuration, each.values[None])[0]
            fits += filter(None, [fitter.fit_one(each.configuration, values)])
    if not fits:
        return False
    last = fits[-1]
    alike = np.array([f.projected for f in fits if len(f.projected) == len(last.projected)])
    alike = _without_one_setting(last, alike)
    steady = np.sqrt(len(alike)) * alike.mean(axis=0) / np.maximum(alike.std(axis=0), 1)
    steady = last.linearisation.estimator.projected(steady[None])[0]
    most = last.degrees_of_freedom + _MISFIT_SIGMAS * np.sqrt(2 * max(last.degrees_of_freedom, 0))
    if steady @ steady <= most:
        return False
    few = select_causes(last, steady, [np.zeros(0, dtype=np.int64)])
    return bool(
        few.left > most or few.penalty > (_MANY_CAUSES - 1) * last.linearisation.identifier.penalty
    )


def _without_one_setting(fit: Fit, residuals: Floats) -> Floats:
    """Less the tap, shift or bank that stands out in a fit. It may have moved among them."""
    gains = setting_gains(fit, fit.projected)[0]
    if gains.max(initial=0) <= _OUTSTANDING * (fit.projected @ fit.projected):
        return residuals
    pattern = fit.linearisation.derived(setting_causes).residual(int(gains.argmax()), fit.missing)
    return residuals - np.outer(residuals @ pattern, pattern) / (pattern @ pattern)


def with_usual_errors(options: EstimatorOptions) -> EstimatorOptions:
    """As under a calibration that has learnt nothing."""
    branches, meters, rng = (
        len(options.grid.branches),
        len(options.points),
        np.random.default_rng(0),
    )
    draws = int(np.clip(_BRANCH_DRAWS // branches, _LEAST_DRAWS, _MOST_DRAWS))
    is_power = (options.points.quantity <= Quantity.MVAR)[:, None]
    corrections = Corrections(
        np.zeros((3, branches)),
        np.zeros(meters),
        USUAL_ERRORS.model * rng.standard_normal((3, branches, draws)),
        USUAL_ERRORS.meter * rng.standard_normal((meters, draws)) * is_power,
    )
    return replace(options, corrections=corrections, assumed_errors=USUAL_ERRORS)
