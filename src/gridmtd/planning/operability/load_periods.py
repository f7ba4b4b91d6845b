"""One move over the periods of a load table: where it fails, and a search for a better one.

Only the move is to blame, so a period counts only if the unmoved grid has a dispatch in it.
"""

from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from gridmtd.arrays import Floats, Ints
from gridmtd.errors import InputError, NoAnswerError, listed
from gridmtd.model.grid import Grid
from gridmtd.planning.operability.feasibility import DispatchLimits, dispatch_limits
from gridmtd.planning.problem import Design
from gridmtd.power.dispatch import Dispatcher
from gridmtd.progress import announce

# Each period that is checked solves a dispatch or two, so their number falls with the grid's size.
_CHECKED_LINES, _CHECKED_PERIODS = 200_000, (24, 1000)  # at least a day of hours
_REDESIGNS = 4  # each is a whole search; the hardest period or two mostly settle the rest
_SAME_LOAD_MW = 1e-6  # well within the dispatch's own tolerance


@dataclass
class PeriodCheck:
    """What a move does in each distinct load, by that load's place in rising total."""

    infeasible: dict[int, float] = field(default_factory=dict)  # by how many MW
    too_costly: dict[int, float] = field(default_factory=dict)  # by how many $/h
    infeasible_unmoved: list[int] = field(default_factory=list)
    unchecked: list[int] = field(default_factory=list)

    @property
    def missed(self) -> list[int]:
        """The loads at which the move will not do, the worst first."""
        kinds = (self.infeasible, self.too_costly)
        return [load for kind in kinds for load in sorted(kind, key=kind.__getitem__, reverse=True)]

    @property
    def counts(self) -> tuple[int, int]:
        """Lower is better."""
        return len(self.infeasible), len(self.too_costly)


class LoadPeriods:
    """`loads_mw` is periods by nodes. Without `labels`, periods go by their number, from 1."""

    def __init__(
        self,
        grid: Grid,
        loads_mw: Floats,
        max_cost_increase: float | None = None,
        labels: Sequence[str] | None = None,
    ) -> None:
        self._grid, self._cap = grid, max_cost_increase
        self._labels = labels or [str(number + 1) for number in range(len(loads_mw))]
        keyed = np.c_[loads_mw.sum(axis=1), loads_mw]
        distinct, place = np.unique(keyed, axis=0, return_inverse=True)
        self._loads_mw: Floats = distinct[:, 1:]
        self._load_of_period: Ints = place.ravel()

    def check(self, ratios: Floats) -> PeriodCheck:
        """Check the lightest and the heaviest load, and then bisect the intervals between.

        The loads that a move can serve are a convex set. So with no cap on the cost, a load on the
        straight line between two that are served needs no dispatch of its own.
        """
        found, last = PeriodCheck(), len(self._loads_mw) - 1
        if not self._grid.has_costs or (ratios == 1).all():
            return found
        most = np.clip(_CHECKED_LINES // self._grid.network.lines, *_CHECKED_PERIODS)
        served = {load: self._serves(ratios, load, found) for load in sorted({0, last})}
        intervals = deque([(0, last)])
        while intervals:
            low, high = intervals.popleft()
            implied = self._cap is None and served[low] and served[high]
            if high - low < 2 or (implied and self._are_collinear(low, high)):
                continue
            if len(served) >= most:
                found.unchecked += range(low + 1, high)
                continue
            middle = (low + high) // 2
            served[middle] = self._serves(ratios, middle, found)
            intervals += [(middle, high), (low, middle)]
        return found

    def best_design(
        self, design: Design, redesign: Callable[[tuple[DispatchLimits, ...]], Design]
    ) -> Design:
        """The design that misses the fewest periods, with notices of those that it does.

        This is constraint generation. `redesign` searches afresh within the limits of some periods,
        and each round adds the one that is missed by most or, after a failure, one missed by less.
        """
        best = latest = self.check(design.ratios)
        held: dict[int, DispatchLimits] = {}
        tried: list[int] = []
        notices: tuple[str, ...] = ()
        for _ in range(_REDESIGNS):
            if not (waiting := [load for load in latest.missed if load not in tried]):
                break
            has_failed = len(tried) > len(held)
            tried.append(load := waiting[len(waiting) // 2 * has_failed])
            if (limits := self._unmoved(load)) is None:
                continue
            try:
                trial = redesign((*held.values(), limits))
            except NoAnswerError:
                continue
            held[load], latest = limits, self.check(trial.ratios)
            if latest.counts < best.counts:
                design, best = trial, latest
                notices = (f"The move is chosen to suit the dispatch in {self._named([*held])}.",)
        return replace(design, notices=(*design.notices, *notices, *self.notices(best)))

    def notices(self, found: PeriodCheck) -> tuple[str, ...]:
        remedy = "'gridmtd schedule --load' draws a move for each period"
        sentences = []
        if found.infeasible:
            sentences.append(
                f"This move makes the dispatch infeasible in {self._named([*found.infeasible])}; "
                f"{remedy}."
            )
        if found.too_costly:
            sentences.append(
                f"This move breaks the cap of {self._cap:g}% on the change in cost in "
                f"{self._named([*found.too_costly])}; {remedy}."
            )
        if found.infeasible_unmoved:
            sentences.append(
                f"No feasible dispatch was found in {self._named(found.infeasible_unmoved)}, even "
                "with no move; lower that load or raise the limits."
            )
        if found.unchecked:
            sentences.append(
                "To save time, the dispatch was checked at the lightest load, the heaviest and an "
                f"even spread of the others, but not in {self._named(found.unchecked)}."
            )
        return tuple(sentences)

    def _serves(self, ratios: Floats, load: int, found: PeriodCheck) -> bool:
        """Whether the move will do at one load. If not, `found` is told why."""
        announce("Checking the dispatch in each period")
        try:
            after = Dispatcher(self._grid, self._loads_mw[load]).solve(ratios)
        except NoAnswerError:  # as when the generators cannot meet this load on any network
            if self._unmoved(load) is None:
                found.infeasible_unmoved.append(load)
            else:
                found.infeasible[load] = np.inf
            return False
        except InputError:  # the costs are unusable at any load, which has a notice of its own
            return True
        if after.feasible and self._cap is None:
            return True
        if (limits := self._unmoved(load)) is None:
            found.infeasible_unmoved += [] if after.feasible else [load]
            return after.feasible
        if (excess := limits.excess(after)) > 0:
            (found.too_costly if after.feasible else found.infeasible)[load] = excess
        return excess <= 0

    def _unmoved(self, load: int) -> DispatchLimits | None:
        try:
            return dispatch_limits(self._grid, self._cap, self._loads_mw[load])
        except NoAnswerError:
            return None

    def _are_collinear(self, low: int, high: int) -> bool:
        rise = self._loads_mw[low + 1 : high + 1] - self._loads_mw[low]
        share = np.clip(rise @ rise[-1] / (rise[-1] @ rise[-1]), 0, 1)
        return bool(abs(rise - np.outer(share, rise[-1])).max() < _SAME_LOAD_MW)

    def _named(self, loads: list[int]) -> str:
        periods = np.flatnonzero(np.isin(self._load_of_period, loads)).tolist()
        return f"period{'s' * (len(periods) > 1)} {listed(self._labels[at] for at in periods)}"
