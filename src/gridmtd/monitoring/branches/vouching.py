"""What a run can vouch for: on each line, the widest bound that its tests had at any time."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Self

import numpy as np

from gridmtd.arrays import Floats
from gridmtd.errors import counted
from gridmtd.guarantee.draw_moments import FEWEST_SECRET_MOVES
from gridmtd.guarantee.false_flow import bound_record
from gridmtd.guarantee.threshold import CAUGHT, bracket, device_share
from gridmtd.model.result import Record
from gridmtd.monitoring.branches import flow_sums as rows
from gridmtd.monitoring.branches.branch_tests import BranchTests, Family
from gridmtd.monitoring.branches.flow_model import FALSE_VOLTAGE_PU
from gridmtd.monitoring.branches.flow_sums import FlowSums
from gridmtd.monitoring.branches.fresh_moves import FreshMoves


@dataclass(frozen=True, eq=False)
class KeptBounds:
    """Of one family of tests. A line is NaN until it has been in service for a whole window."""

    widest_mw: Floats | None = None
    dimension: int | None = None  # the most meters that it lacked to test every line
    snapshots: int = 0

    def after(self, tests: BranchTests, family: Family, sums: FlowSums, dimension: int) -> Self:
        widest = self.widest_mw
        if sums.count >= tests.within:
            latest = _latest_bounds(tests, family, sums)
            widest = latest if widest is None else np.fmax(widest, latest)
        return type(self)(widest, max(self.dimension or 0, dimension), self.snapshots + 1)

    def bounds_mw(self, tests: BranchTests, family: Family, sums: FlowSums) -> Floats:
        """Infinite where there is none. A run that is shorter than the window has what it has."""
        if not sums.count:
            return np.full(tests.options.grid.network.lines, np.inf)
        widest = _latest_bounds(tests, family, sums) if self.widest_mw is None else self.widest_mw
        return np.where(np.isnan(widest), np.inf, widest)


def _latest_bounds(tests: BranchTests, family: Family, sums: FlowSums) -> Floats:
    """bracket · standard error, over those of the window's snapshots that could test each line."""
    start, lines = sums.start(tests.within), tests.options.grid.network.lines
    evidence = sums.since(start)
    tested, planned = evidence[rows.TESTED], evidence[rows.PLANNED]
    counts = tested > 0
    if family == Family.SECRET and (few := counts & (tested < tests.within)).any():
        moves, place = np.unique(tested[few].astype(np.int64), return_inverse=True)
        likeliest = float(np.median(tests.draws.likeliest[tests.share > 0]))
        luck = np.array([_share(lines, tests.within) / _share(lines, m) for m in moves.tolist()])
        planned[few] *= luck[place]  # fewer draws can be unluckier, and very few can be guessed
        counts[few] = ((likeliest**moves < 1 - CAUGHT) & (moves >= FEWEST_SECRET_MOVES))[place]
    error = np.sqrt(planned + rows.lasting_variance(evidence)) / np.maximum(tested, 1)
    unseen = evidence[rows.UNSEEN] / np.maximum(tested, 1)
    bounds = np.where(counts, bracket(lines, tests.false_event_every) * error + unseen, np.inf)
    return np.where(evidence[rows.LIVE] == sums.count - sums.counts[start], bounds, np.nan)


@lru_cache(maxsize=256)
def _share(lines: int, moves: int) -> float:
    return float(device_share(lines, np.array([float(moves)]))[0])


def vouched_record(
    tests: BranchTests, kept: Sequence[KeptBounds], sums: Sequence[FlowSums], fresh: FreshMoves
) -> Record:
    """The key `false_flow`, from both families. Both run, so the lesser bound counts."""
    network = tests.options.grid.network
    secret, known = (kept[each].bounds_mw(tests, each, sums[each]) for each in Family)
    counting = kept
    if fresh.lapse(tests.within):  # a whole attack could have fitted in it
        secret, counting = known, [kept[Family.KNOWN]]
    dimensions = [each.dimension for each in counting if each.dimension is not None]
    further = {
        "meters_to_close": min(dimensions, default=network.states),
        "fresh_moves": kept[Family.SECRET].snapshots,
        "assumes": list(_assumed(tests, *(each.snapshots for each in kept))),
    }
    return bound_record(network.branch, tests.within, np.minimum(secret, known), known, further)


def device_notices(tests: BranchTests, fresh: FreshMoves) -> list[str]:
    """Why the devices of a schedule vouch for nothing, or not for the whole run."""
    if tests.draws.lines.size and tests.within < FEWEST_SECRET_MOVES:
        return [
            f"Devices vouch for no line within {counted(tests.within, 'move')}, since an attacker "
            f"could guess so few. Give --within {FEWEST_SECRET_MOVES} or more."
        ]
    if Family.SECRET in tests.families and (lapse := fresh.lapse(tests.within)):
        return [
            f"Snapshots {lapse[0]:,} to {lapse[1]:,} had no fresh move, so the devices vouch for "
            "no line over this run. A move counts only the first time that it is made: draw a "
            "schedule that is long enough, and keep moving."
        ]
    return []


def _assumed(tests: BranchTests, fresh_moves: int, snapshots: int) -> Iterator[str]:
    """What the figures rest on, in sentences."""
    options, within = tests.options, tests.within
    if not fresh_moves:
        yield (
            "No secret move counts in this run, so only protected meters vouch for a line. Each "
            "bound is for a false flow that lasts through "
            f"{counted(min(snapshots or within, within), 'snapshot')}."
        )
    else:
        yield (
            "The false data is added to the readings without seeing them or the move in force, and "
            "it lasts. Overwriting, replay and scaling use the readings, so only the bound for a "
            "known move holds against them."
        )
        if settle := options.settle:
            yield (
                f"The telemetry needs {counted(settle, 'snapshot')} to settle, so each move counts "
                "from the snapshot after that. The attacker must be slower still: the false data "
                "there does not use the move, nor any reading taken since it was made."
            )
        yield (
            "Each device made its moves, unless an event says otherwise. One that sticks on a line "
            "which carries less than its bound may go unseen, and can then hide a false flow."
        )
    if 0 < fresh_moves < within:
        yield (
            f"The run had only {fresh_moves:,} of the {within:,} fresh moves, so each bound is for "
            "a false flow that lasts through the whole run."
        )
    if options.is_calibrated:
        yield "The errors in the branch data and the gains are those that the calibration left."
    if errors := options.errors or options.assumed_errors:
        yield (
            f"The branch data is known to {errors.model_percent:g}% and the meters' gains to "
            f"{errors.meter_percent:g}%."
        )
    elif not options.corrections:
        yield "The branch data and the meters' gains are exact."
    if options.ac:
        yield f"The false data puts no voltage out by more than {FALSE_VOLTAGE_PU:g} pu."
