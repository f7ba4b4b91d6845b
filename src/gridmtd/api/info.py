"""`info`."""

import numpy as np

from gridmtd.api import parameters
from gridmtd.api.documentation import documented
from gridmtd.api.output import Target, as_secret_as, check_targets, save
from gridmtd.formats.grids.cases import Case, load
from gridmtd.formats.tables.lists import MeterList
from gridmtd.power.observability import Observability
from gridmtd.stealth.survey import Info, survey


@documented(*parameters.INFO_COMMAND)
def info(
    case: Case,
    *,
    meters: "MeterList | None" = None,
    protected_meters: "MeterList | None" = None,
    zero_injection: bool = False,
    out: Target = None,
) -> Info:
    """What a grid is, and the best that any move can do on it.

    The least dimension is exact: it comes from matroid union, with a partition that proves it.
    Beside protected injections, equal reactances can leave it a lower bound, which a notice says.

    Parameters
    ----------
    {parameters}

    Returns
    -------
    Info
        Counts, the least stealthy dimension, and what keeps it above 0.

    Raises
    ------
    InputError
        If a file or an argument is unusable. The message names the place and a remedy.
    NoAnswerError
        If the meters cannot observe the grid.

    Examples
    --------
    >>> survey = gridmtd.info("case118")
    >>> survey.least_stealthy_dimension, survey.fewest_devices
    (49, 68)
    """
    check_targets((case, meters, protected_meters), out)
    grid, observability, secured = load(case), None, None
    if meters is not None or protected_meters is not None or zero_injection:
        # This loads SciPy, which the plain survey does without.
        from gridmtd.api.trust import Metering, noting_metering

        grid = noting_metering(grid, meters, zero_injection)
        metering = Metering.given(grid, meters, protected_meters, zero_injection)
        observability, secured = Observability(metering.read), metering.secured
        observability.require_observable(np.ones(grid.network.lines))
    result = as_secret_as(survey(grid, observability, secured), grid)
    if out is not None:
        save(result, out)
    return result
