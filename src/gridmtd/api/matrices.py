"""The paper's matrices and spaces."""

from dataclasses import replace

import numpy as np

from gridmtd.api import parameters
from gridmtd.api.documentation import documented
from gridmtd.api.moves import PlanSource, bare_move
from gridmtd.api.trust import Metering
from gridmtd.arrays import Sparse
from gridmtd.formats.grids.cases import Case, load
from gridmtd.formats.tables.lists import MeterList, read_meters
from gridmtd.model.meters import Meters
from gridmtd.power.measurement_model import MeasurementModel
from gridmtd.power.zero_injection import zero_injections
from gridmtd.stealth.space import StealthySpace, paper_matrix


@documented(*parameters.ASSESS_COMMAND, parameters.METERS)
def measurement_matrix(
    case: Case, plan: PlanSource = None, *, meters: "MeterList | None" = None
) -> Sparse:
    """The paper's H, or H′ under a move.

    Rows follow `meters`; by default they are every injection, then each branch's flow at its from
    end, then at its to end. There is a column for each bus other than a reference.

    Parameters
    ----------
    {parameters}

    Returns
    -------
    scipy.sparse.csr_array
        Meters by states, in per unit.

    Raises
    ------
    InputError
        If a file or an argument is unusable. The message names the place and a remedy.

    Examples
    --------
    >>> gridmtd.measurement_matrix("case14").shape
    (54, 13)
    """
    grid = load(case)
    ratios = bare_move(grid, plan, assumes_every_meter=meters is None).line_ratios(grid)
    return paper_matrix(read_meters(grid, meters, 1.0), ratios)


@documented(*parameters.ASSESS_COMMAND, *parameters.INFO_COMMAND)
def stealthy_space(
    case: Case,
    plan: PlanSource = None,
    *,
    known: PlanSource = None,
    meters: "MeterList | None" = None,
    protected_meters: "MeterList | None" = None,
    zero_injection: bool = False,
) -> StealthySpace:
    """The attacks on the nominal model, or on the move `known`, that a move leaves unseen.

    They alter no protected meter. A zero injection that is not among the meters adds a last row.

    Parameters
    ----------
    {parameters}

    Returns
    -------
    StealthySpace
        Its exact dimension and basis, and tests of what is in it.

    Raises
    ------
    InputError
        If a file or an argument is unusable. The message names the place and a remedy.
    NoAnswerError
        If the meters cannot observe the grid.

    Examples
    --------
    >>> gridmtd.stealthy_space("case14", {1: 1.13, 2: 0.93, 3: 0.88, 4: 1.07}).dimension
    10
    """
    grid = load(case)
    metering = Metering.given(grid, meters, protected_meters, False)
    read = metering.read
    if zero_injection and (exact := zero_injections(read, ac=False)):
        # Only ranks matter here, so the meters keep their order and their noise.
        absent = np.setdiff1d(exact.slot, read.slot)
        read, metering = (
            read.joined(Meters(grid, absent, np.ones(1))),
            replace(metering, exact=exact),
        )
    trusts_nothing = protected_meters is None and not zero_injection
    return StealthySpace(
        MeasurementModel.of(read),
        bare_move(grid, plan, assumes_every_meter=meters is None, trusts_nothing=trusts_nothing),
        bare_move(grid, known),
        metering.secured,
    )
