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
from gridmtd.secrecy.drawing import Drawing, Watching
from gridmtd.secrecy.laws import CONTENDERS, MoveLaw, furthest
from gridmtd.secrecy.traffic import Traffic
from gridmtd.stealth.equations import StealthEquations, generic_ratios, persistent_dimension

_FALLBACKS = 18  # further draws, for where the dispatch rules the first choice out
_ATTEMPTS = 40  # whole moves that are drawn before giving up
_COMPARED, _COMPARED_BELOW_LINES = 4, 500  # on a small grid one draw can be poor, so take the best
_MANY_CHANGED = 0.05  # of the ratios; past this, what the dispatch changes is a habit to be learnt


@dataclass(frozen=True)
class ScheduleRequest:
    """What a schedule is asked for."""

    moves: int
    memory: int = 3
    min_detection: float = 0.0
    max_cost_increase: float | None = None
    seed: int | None = None
    watch: int | None = None  # None draws away from the recent moves
    min_move: float = 0.0  # which the limits have in them
    hidden: bool = False  # whether the plan's own move is

    def __post_init__(self) -> None:
        if not 0 <= self.min_detection <= 1:
            raise InputError(f"min_detection is {self.min_detection}; give a rate from 0 to 1")


@dataclass(frozen=True, eq=False)
class _Try:
    ratios: Floats
    cost: float | None
    pairs: list[dict[str, Any]]
    changed: int  # ratios, to suit the dispatch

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
        self._unmoved = Traffic(grid.network, self._nominal)
        self._history = {"plan": plan.line_ratios(grid)}
        generic = generic_ratios(self._lines)
        self._dimension = StealthEquations(
            observability, self._nominal, exact_ratios=generic
        ).dimension
        self._seeded = None if request.seed is None else np.random.default_rng(request.seed)

    def schedule(self, periods: Sequence[Period] | None = None) -> Schedule:
        grid, request = self._grid, self._request
        details, notices, changed = [], list(grid.notices), 0
        loads = None if periods is None else np.array([each.load_mw for each in periods])
        drawing = Drawing(
            self._observability.meters,
            self._limits,
            self._lines,
            self._alarm,
            request.watch,
            request.memory,
            loads,
        )
        for number in range(1, request.moves + 1):
            period = periods[number - 1] if periods else None
            if period or number == 1:
                load = period.load_mw if period else None
                found = dispatch_limits(grid, request.max_cost_increase, load)
                if isinstance(found, str):
                    at = f" in period {period.label}" if period and grid.has_costs else ""
                    notices.append(f"Cost and feasibility are not checked{at}, since {found}.")
            dispatch = None if isinstance(found, str) else found
            load_mw = period.load_mw if period else grid.network.load_mw
            law = None if request.watch is None else drawing.law(load_mw)
            best = self._next(number, dispatch, law)
            changed += best.changed
            self._history[f"move {number}"] = best.ratios
            details.append(
                {
                    "move": number,
                    "period": period.label if period else None,
                    "detection_rate": best.pairs[0]["detection_rate"],
                    "worst_detection_rate": best.worst,
                    "cost_before": dispatch.before.cost if dispatch else None,
                    "cost_after": best.cost,
                    "largest_flow_change_mw": self._flow_change_mw(best.ratios, load_mw),
                    "pairs": best.pairs,
                }
            )
        if request.seed is not None:
            notices.append(
                "Anyone with the seed can redraw these moves. Leave it out in operation."
            )
        if request.hidden:
            least = min(each["largest_flow_change_mw"] for each in details)
            notices.append(
                f"The plan is hidden, but these moves are not: each changes a flow by {least:,.1f} "
                "MW or more, so one who tests readings against the old model can see that it came."
            )
        if (share := changed / (request.moves * len(self._lines))) > _MANY_CHANGED:
            notices.append(
                f"The dispatch changed {share:.0%} of the drawn ratios. An attacker who allows for "
                "that may do better than the watched rates say."
            )
        moves = list(self._history.values())[1:]
        announce("Finding what persists across the moves")
        return Schedule(
            grid=grid,
            limits=self._limits,
            moves=tuple(Move.of_lines(grid, self._installed, ratios) for ratios in moves),
            details=tuple(details),
            memory=request.memory,
            watch=request.watch,
            min_move=request.min_move,
            watching=Watching(drawing, np.array(moves).T[self._lines]),
            stealthy_dimension=max(
                pair["stealthy_dimension"] for each in details for pair in each["pairs"]
            ),
            persistent_dimension=persistent_dimension(self._observability, moves),
            notices=tuple(dict.fromkeys([*notices, *drawing.notices])),
        )

    def _flow_change_mw(self, ratios: Floats, load_mw: Floats) -> float:
        before = self._unmoved.steady(load_mw[None])
        after = Traffic(self._grid.network, ratios).steady(load_mw[None])
        return round(float(abs(after - before).max()), 6)

    def _next(self, number: int, dispatch: DispatchLimits | None, law: MoveLaw | None) -> _Try:
        request = self._request
        recent = list(self._history.items())[::-1][: request.memory]
        known = {"nominal": self._nominal} | dict(recent)
        # To choose among a law's draws would change the law.
        enough = _COMPARED if law is None and len(self._nominal) < _COMPARED_BELOW_LINES else 1
        tries: list[_Try] = []
        problem = ""
        for _ in range(_ATTEMPTS):
            announce(f"Drawing move {number} of {request.moves}")
            outcome = self._attempt(known, dispatch, law)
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

    def _attempt(
        self, known: dict[str, Floats], dispatch: DispatchLimits | None, law: MoveLaw | None
    ) -> _Try | str:
        """One random move, or what is wrong with it."""
        # Without a seed each draw has fresh entropy, so learning one move says nothing of the next.
        rng, lines = self._seeded or np.random.default_rng(), self._lines
        options = self._limits.draw(lines, CONTENDERS + _FALLBACKS, rng)
        if law is None:
            drawn, merit = furthest(options, [each[lines] for each in known.values()])
        else:
            options[:, 0] = drawn = law.draw(1, rng)[:, 0]
            merit = -abs(options - drawn[:, None])
        ratios, cost = self._nominal.copy(), None
        ratios[lines] = drawn
        if dispatch:
            ratios, after = make_feasible(dispatch, ratios, lines, options, merit)
            if dispatch.excess(after) > 0:
                return (
                    "keeps the dispatch feasible and within its cost; lower --min-move or --memory"
                )
            cost = after.cost
        estimator, pairs = DcEstimator(self._observability.meters, ratios), []
        for name, old in known.items():
            signatures = DcSignatures(self._observability, ratios, old, estimator=estimator)
            if law is None and signatures.stealth.dimension > self._dimension:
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
        return _Try(ratios, cost, pairs, int((ratios[lines] != drawn).sum()))
