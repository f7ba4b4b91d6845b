"""The paper's matrices and spaces."""

from gridmtd.api.moves import PlanSource, saved_move
from gridmtd.arrays import Sparse
from gridmtd.formats.grids.cases import Case, load
from gridmtd.formats.tables.lists import MeterList, read_meters
from gridmtd.power.observability import Observability
from gridmtd.stealth.space import StealthySpace, paper_matrix


def measurement_matrix(
    case: Case, plan: PlanSource = None, *, meters: "MeterList | None" = None
) -> Sparse:
    """The paper's H, or H′ under a move: sparse, in per unit.

    Rows follow `meters`; by default they are every injection, then each branch's flow at its from
    end, then at its to end. There is a column for each bus other than a reference.
    """
    grid = load(case)
    ratios = saved_move(grid, plan).move.line_ratios(grid)
    return paper_matrix(read_meters(grid, meters, 1.0), ratios)


def stealthy_space(
    case: Case,
    plan: PlanSource = None,
    *,
    known: PlanSource = None,
    meters: "MeterList | None" = None,
) -> StealthySpace:
    """The attacks on the nominal model, or on the move `known`, that a move leaves unseen."""
    grid = load(case)
    observability = Observability(read_meters(grid, meters, 1.0))
    return StealthySpace(observability, saved_move(grid, plan).move, saved_move(grid, known).move)
