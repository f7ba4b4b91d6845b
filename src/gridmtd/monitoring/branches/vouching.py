"""What a run can vouch for: on each line, the widest bound that its tests had at any time."""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Self

import numpy as np

from gridmtd.arrays import Flags, Floats, Ints
from gridmtd.errors import counted, listed
from gridmtd.guarantee.draw_moments import FEWEST_SECRET_MOVES
from gridmtd.guarantee.false_flow import bound_record
from gridmtd.guarantee.threshold import CAUGHT, bracket, device_share
from gridmtd.model.result import Record
from gridmtd.monitoring.branches import flow_sums as rows
from gridmtd.monitoring.branches.branch_tests import BranchTests, Family
from gridmtd.monitoring.branches.flow_model import FALSE_VOLTAGE_PU
from gridmtd.monitoring.branches.flow_sums import FlowSums
from gridmtd.monitoring.branches.fresh_moves import FreshMoves

_WIDER = 1.05  # times a line's narrowest bound; the load alone moves one by about so much


@dataclass(frozen=True, eq=False)
class KeptBounds:
    """Of one family of tests. A line is NaN until it has been in service for a whole window."""

    widest_mw: Floats | None = None
    dimension: int | None = None  # the most meters that it lacked to test every line
    snapshots: int = 0
    narrowest_mw: Floats | None = None
    ever_tested: Flags | bool = False
    widest_at: Ints | int = 0  # the snapshot that ended each line's widest window

    def after(self, tests: BranchTests, family: Family, sums: FlowSums, dimension: int) -> Self:
        widest, narrowest, at = self.widest_mw, self.narrowest_mw, self.widest_at
        if sums.count >= tests.within:
            latest = _latest_bounds(tests, family, sums)
            at = np.where(latest > (0 if widest is None else widest), sums.firsts[-1], at)
            widest = latest if widest is None else np.fmax(widest, latest)
            narrowest = latest if narrowest is None else np.fmin(narrowest, latest)
        tested = self.ever_tested | (sums.totals[-1][rows.TESTED] > 0)
        dimension = max(self.dimension or 0, dimension)
        return type(self)(widest, dimension, self.snapshots + 1, narrowest, tested, at)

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
    tests: BranchTests,
    kept: Sequence[KeptBounds],
    sums: Sequence[FlowSums],
    fresh: FreshMoves,
    cut_off: Collection[int] = (),
) -> Record:
    """The key `false_flow`, from both families. Both run, so the lesser bound counts.

    The buses that were `cut_off` were unobservable for a time, so their lines' flows were unknown.
    """
    network = tests.options.grid.network
    is_dark = network.lines_at(np.isin(network.bus_id, list(cut_off)))
    secret, known = (
        np.where(is_dark, np.inf, kept[each].bounds_mw(tests, each, sums[each])) for each in Family
    )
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


def loss_notices(
    tests: BranchTests, kept: Sequence[KeptBounds], record: Record, between: tuple[int, int] | None
) -> list[str]:
    """What readings that were missing `between` two snapshots did to the bounds in a `record`."""
    network = tests.options.grid.network
    bounds = np.array([each["bound_mw"] or np.inf for each in record["branches"]])
    was_tested = np.zeros(network.lines, dtype=bool) | kept[0].ever_tested | kept[1].ever_tested
    if between is None or not was_tested.any():
        return []
    text = (
        f"Readings were missing between snapshots {between[0]:,} and {between[1]:,}, and the "
        "false-flow bounds allow for that"
    )
    effects = []
    if (lost := network.branch[was_tested & np.isinf(bounds)]).size:
        effects.append(f"branch {listed(lost)} could be tested at times, but has no bound")
    windows = [each for each in kept if each.narrowest_mw is not None]
    if windows and np.isfinite(bounds).any():
        narrowest = np.fmin.reduce(np.array([each.narrowest_mw for each in windows]))
        with np.errstate(invalid="ignore"):
            widening = np.nan_to_num(bounds / narrowest, nan=1, posinf=1)
        if widening[line := int(widening.argmax())] > _WIDER:
            own = min(windows, key=lambda each: np.asarray(each.widest_mw)[line])
            effects.append(
                f"the bound that widened most is on "
                f"{tests.options.grid.branch_label(int(network.branch[line]))}, from "
                f"{narrowest[line]:,.1f} to {bounds[line]:,.1f} MW by snapshot "
                f"{np.asarray(own.widest_at)[line]:,}"
            )
    return [f"{text}: {'; '.join(effects)}." if effects else f"{text}."]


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
