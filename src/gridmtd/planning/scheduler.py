"""A sequence of secret moves for the installed devices."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from gridmtd.arrays import Floats, Ints
from gridmtd.detection.dc_signatures import DcSignatures
from gridmtd.detection.detector import AlarmRule
from gridmtd.errors import InputError, NoAnswerError
from gridmtd.model.limits import DeviceLimits
from gridmtd.model.move import Move
from gridmtd.model.period import Period
from gridmtd.planning.feasibility import DispatchLimits, dispatch_limits, make_feasible
from gridmtd.planning.move_sequence import Schedule
from gridmtd.power.dc_estimation import DcEstimator
from gridmtd.power.observability import Observability
from gridmtd.progress import announce
from gridmtd.stealth.equations import StealthEquations, generic_ratios, persistent_dimension

_CONTENDERS = 6  # a device takes the best of this many draws: more detects better, and hides less
_FALLBACKS = 18  # further draws, for where the dispatch rules the first choice out
_ATTEMPTS = 40  # whole moves that are drawn before giving up
_COMPARED, _COMPARED_BELOW_LINES = 4, 500  # on a small grid one draw can be poor, so take the best
_TIER = 10.0  # more than any gap between two ratios: ranks contenders first, and repeats last


@dataclass(frozen=True)
class ScheduleRequest:
    """What a schedule is asked for."""

    moves: int
    memory: int = 3
    min_detection: float = 0.0
    max_cost_increase: float | None = None
    seed: int | None = None

    def __post_init__(self) -> None:
        if not 0 <= self.min_detection <= 1:
            raise InputError(f"min_detection is {self.min_detection}; give a rate from 0 to 1")


@dataclass(frozen=True, eq=False)
class _Try:
    ratios: Floats
    cost: float | None
    pairs: list[dict[str, Any]]

    @property
    def worst(self) -> float:
        return float(min(pair["detection_rate"] for pair in self.pairs))


class Scheduler:
    def __init__(
        self,
        observability: Observability,
        plan: Move,
        limits: DeviceLimits,
        request: ScheduleRequest,
        alarm: AlarmRule,
    ) -> None:
        self._observability, self._limits, self._request, self._alarm = (
            observability,
            limits,
            request,
            alarm,
        )
        self._grid = grid = observability.meters.grid
        self._nominal = np.ones(grid.network.lines)
        observability.require_observable(self._nominal)
        self._installed = plan.lines(grid)
        self._lines: Ints = self._installed[limits.usable[self._installed]]
        if not self._lines.size:
            raise InputError(
                "the plan has no device with a setting to move to; give a plan with devices, "
                "widen --range or lower --min-move"
            )
        self._history = {"plan": plan.line_ratios(grid)}
        generic = generic_ratios(self._lines)
        self._dimension = StealthEquations(
            observability, self._nominal, exact_ratios=generic
        ).dimension
        self._seeded = None if request.seed is None else np.random.default_rng(request.seed)

    def schedule(self, periods: Sequence[Period] | None = None) -> Schedule:
        grid, request = self._grid, self._request
        details, notices = [], list(grid.notices)
        for number in range(1, request.moves + 1):
            period = periods[number - 1] if periods else None
            if period or number == 1:
                load = period.load_mw if period else None
                found = dispatch_limits(grid, request.max_cost_increase, load)
                if isinstance(found, str):
                    at = f" in period {period.label}" if period and grid.has_costs else ""
                    notices.append(f"Cost and feasibility are not checked{at}, since {found}.")
            dispatch = None if isinstance(found, str) else found
            best = self._next(number, dispatch)
            self._history[f"move {number}"] = best.ratios
            details.append(
                {
                    "move": number,
                    "period": period.label if period else None,
                    "detection_rate": best.pairs[0]["detection_rate"],
                    "worst_detection_rate": best.worst,
                    "cost_before": dispatch.before.cost if dispatch else None,
                    "cost_after": best.cost,
                    "pairs": best.pairs,
                }
            )
        if request.seed is not None:
            notices.append(
                "Anyone with the seed can redraw these moves. Leave it out in operation."
            )
        moves = list(self._history.values())[1:]
        announce("Finding what persists across the moves")
        return Schedule(
            grid=grid,
            limits=self._limits,
            moves=tuple(Move.of_lines(grid, self._installed, ratios) for ratios in moves),
            details=tuple(details),
            memory=request.memory,
            stealthy_dimension=self._dimension,
            persistent_dimension=persistent_dimension(self._observability, moves),
            notices=tuple(dict.fromkeys(notices)),
        )

    def _next(self, number: int, dispatch: DispatchLimits | None) -> _Try:
        request = self._request
        recent = list(self._history.items())[::-1][: request.memory]
        known = {"nominal": self._nominal} | dict(recent)
        enough = _COMPARED if len(self._nominal) < _COMPARED_BELOW_LINES else 1
        tries: list[_Try] = []
        problem = ""
        for _ in range(_ATTEMPTS):
            announce(f"Drawing move {number} of {request.moves}")
            outcome = self._attempt(known, dispatch)
            if isinstance(outcome, str):
                problem = outcome
                continue
            tries.append(outcome)
            best = max(tries, key=lambda each: each.worst)
            if best.worst >= request.min_detection and len(tries) >= enough:
                break
        if tries and best.worst >= request.min_detection:
            return best
        if tries:
            problem = (
                f"detects {request.min_detection:.1%} against nominal and each recent move; the "
                f"best detects {best.worst:.1%}. Lower --min-detection or --memory"
            )
        raise NoAnswerError(f"none of {_ATTEMPTS} draws for move {number} {problem}")

    def _attempt(self, known: dict[str, Floats], dispatch: DispatchLimits | None) -> _Try | str:
        """One random move, or what is wrong with it."""
        # Without a seed each draw has fresh entropy, so learning one move says nothing of the next.
        rng, lines = self._seeded or np.random.default_rng(), self._lines
        options = self._limits.draw(lines, _CONTENDERS + _FALLBACKS, rng)
        gap = np.min([abs(options - each[lines, None]) for each in known.values()], axis=0)
        merit = np.where(gap > 0, gap, -_TIER)
        contending = (np.arange(gap.shape[1]) < _CONTENDERS) * (gap > 0)
        ratios = self._nominal.copy()
        first = (merit + _TIER * contending).argmax(axis=1)[:, None]
        ratios[lines] = np.take_along_axis(options, first, axis=1)[:, 0]
        cost = None
        if dispatch:
            merit = np.minimum(merit, np.take_along_axis(merit, first, axis=1))
            ratios, after = make_feasible(dispatch, ratios, lines, options, merit)
            if dispatch.excess(after) > 0:
                return (
                    "keeps the dispatch feasible and within its cost; lower --min-move or --memory"
                )
            cost = after.cost
        estimator, pairs = DcEstimator(self._observability.meters, ratios), []
        for name, old in known.items():
            signatures = DcSignatures(self._observability, ratios, old, estimator=estimator)
            if signatures.stealth.dimension > self._dimension:
                return (
                    f"keeps dimension {self._dimension} against nominal and each recent move: the "
                    "devices have too few settings; lower --memory, or allow finer steps"
                )
            pairs.append(
                {
                    "against": name,
                    "stealthy_dimension": signatures.stealth.dimension,
                    "detection_rate": float(self._alarm.detector_for(signatures).rates().mean()),
                }
            )
        return _Try(ratios, cost, pairs)
