"""A sequence of secret moves for the installed devices."""

import math
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from gridmtd.arrays import Floats
from gridmtd.detection.detector import AlarmRule
from gridmtd.errors import InputError, NoAnswerError, listed
from gridmtd.guarantee.false_flow import FalseFlow
from gridmtd.model.limits import DeviceLimits
from gridmtd.model.meters import Meters
from gridmtd.model.move import Move
from gridmtd.model.period import Period
from gridmtd.model.result import Record
from gridmtd.planning.operability.feasibility import DispatchLimits, dispatch_limits
from gridmtd.planning.schedules.dispatched_draws import DispatchedDraws
from gridmtd.planning.schedules.holds import draw_holds
from gridmtd.planning.schedules.move_draws import MoveSampler, held_by_dispatch, variance_kept
from gridmtd.planning.schedules.move_scores import MoveScorer
from gridmtd.planning.schedules.move_sequence import Schedule
from gridmtd.planning.schedules.persistence import persistent_dimension
from gridmtd.power.dc import DcSolver
from gridmtd.power.loading import injections_mw
from gridmtd.power.measurement_model import MeasurementModel
from gridmtd.progress import announce
from gridmtd.secrecy.drawing import DrawingRule
from gridmtd.secrecy.watched_results import WatchedRates

# Draws for one move. The first has few, so that a hopeless request fails soon; the later ones have
# more, so that one run of bad luck does not lose a long schedule.
_FIRST_ATTEMPTS, _LATER_ATTEMPTS = 60, 200
_MANY_CHANGED = 0.05  # of the ratios; past this, what the dispatch changes is a habit to be learnt
_LEAST_VARIANCE = 0.75  # that a condition must leave: a forecast's error stays at 87% of a guess's
# A condition that passes a share q of the draws tells −log₂q bits. On case14, a forecast takes
# under a tenth off the detection at this many bits for each device, and a fifth at 0.4.
_MOST_BITS = 1 / 3
_PROBED_MOVES, _PROBED_RATIOS, _MOST_PROBES = 8, 400, 64  # measure the variance to about 4%
# One draw in 200 tells at most 7.6 bits, which leaves so many devices 2^(−2·7.6/64) = 85% of it.
_UNPROBED_FROM_DEVICES = 64
# A device with fewer would give its next setting away by avoiding a recent one.
_SETTINGS_FOR_EACH_REPEAT = 8
_CONTINUOUS = 400  # different ratios in 512 draws; such a device repeats one only by rounding
_FEW_COMBINATIONS = 100  # of all the devices' settings; below this, a blind guess is a real threat
_LEAST_TO_EXCLUDE = 16  # combinations; with fewer, to exclude public moves helps a forecaster


@dataclass(frozen=True)
class ScheduleRequest:
    """What a schedule is asked for."""

    moves: int
    memory: int = 3
    avoid_repeats: bool = False  # whether devices with many steps keep off their recent settings
    min_detection: float = 0.0
    max_cost_increase: float | None = None
    seed: int | None = None
    watch: int | None = None  # None is the usual draw
    min_move: float = 0.0  # which the limits have in them
    either_limit: bool = False  # whether the draws are for the most evidence
    hidden: bool = False  # whether the plan's own move is
    every: float | None = None  # the mean number of snapshots for which a move is held

    def __post_init__(self) -> None:
        if not 0 <= self.min_detection <= 1:
            raise InputError(f"min_detection is {self.min_detection}; give a rate from 0 to 1")
        if self.either_limit and self.min_detection and self.memory:
            raise InputError(
                "a guarantee rests on moves that are independent of the earlier ones, and "
                "--min-detection would favour those that differ from them; leave it out, or give "
                "--memory 0 to require that rate against nominal alone"
            )


class Scheduler:
    def __init__(
        self,
        model: MeasurementModel,
        plan: Move,
        limits: DeviceLimits,
        request: ScheduleRequest,
        alarm: AlarmRule,
        periods: Sequence[Period] | None = None,
        secured: Meters | None = None,
    ) -> None:
        self._model, self._limits, self._request = model, limits, request
        self._grid = grid = model.grid
        self._secured = secured
        self._periods, self._notices = periods, list(grid.notices)
        self._nominal = np.ones(grid.network.lines)
        model.observability.require_observable(self._nominal)
        self._installed = plan.lines(grid)
        loads = None if periods is None else np.array([each.load_mw for each in periods])
        self._drawing = drawing = DrawingRule(
            model, limits, self._installed, alarm, request.watch, loads, request.either_limit
        )
        self._lines = drawing.lines
        if secured and not self._installed.size:
            raise InputError(
                "the plan rests on protected meters alone and has no device to move, so it needs "
                "no schedule; give the plan itself to 'gridmtd monitor' or 'gridmtd simulate'"
            )
        if not self._lines.size:
            raise InputError(
                "the plan has no device with a setting to move to; give a plan with devices, "
                "widen --range or lower --min-move"
            )
        self._settings = drawing.distribution(drawing.loads_mw[0]).settings
        self._combinations = math.prod(self._settings.tolist())
        if self._combinations == 1:
            raise NoAnswerError(
                "each device has one setting, so every move would be the same and none secret; "
                "lower --min-move, or allow finer steps or a wider range"
            )
        self._on_off = limits.on_off[self._lines]
        enough = _SETTINGS_FOR_EACH_REPEAT * request.memory if request.avoid_repeats else math.inf
        self._no_repeats = (self._settings >= min(enough, _CONTINUOUS)) & (request.memory > 0)
        # For secrecy, or for evidence: ratios at their limits coincide with one another.
        self._gives_up_dimension = (
            request.watch is not None or request.either_limit or self._on_off.any()
        )
        self._plan = plan.line_ratios(grid)
        # What the attacker may know, latest first.
        self._recent = deque([("plan", self._plan)], maxlen=min(request.memory, request.moves))
        self._scorer = MoveScorer(model, self._installed, alarm, secured)
        self._dimension = self._scorer.generic_dimension(self._lines)
        self._power_flow = DcSolver(grid.network, self._nominal)
        self._seeded = None if request.seed is None else np.random.default_rng(request.seed)

    def schedule(self, bounds: Callable[[DispatchedDraws], FalseFlow]) -> Schedule:
        """`bounds` gives the false-flow bounds for some draws."""
        grid, request = self._grid, self._request
        periods = self._periods[: request.moves] if self._periods else [None] * request.moves
        details: list[Record] = []
        holds = draw_holds(request.moves, request.every, request.seed) if request.every else None
        probed, to_probe = [], self._moves_to_probe()
        # Moves by the devices that can move: as they were drawn, and as the dispatch left them.
        drawn, made = np.empty((2, request.moves, len(self._lines)))
        for number, period in enumerate(periods, start=1):
            if period or number == 1:
                load_mw, flow_mw, dispatch = self._operating_point(period)
            announce(f"Drawing move {number} of {request.moves}")
            sampler = self._sampler(number, load_mw, dispatch)
            draw = sampler.accepted()
            if number in to_probe:
                probed.append(sampler)
            drawn[number - 1] = draw.before_dispatch[self._lines]
            made[number - 1] = draw.ratios[self._lines]
            self._recent.appendleft((f"move {number}", draw.ratios))
            change_mw = abs(self._scorer.flows_mw(draw.ratios, flow_mw) - flow_mw).max()
            details.append(
                {
                    "move": number,
                    "period": period.label if period else None,
                    "hold": holds[number - 1] if holds else None,
                    "detection_rate": draw.pairs[0]["detection_rate"],
                    "worst_detection_rate": draw.worst,
                    "cost_before": dispatch.before.cost if dispatch else None,
                    "cost_after": draw.cost,
                    "largest_flow_change_mw": round(float(change_mw), 6),
                    "pairs": draw.pairs,
                }
            )
        if probed:
            self._require_secret(probed)
        worst = max(pair["stealthy_dimension"] for each in details for pair in each["pairs"])
        cautions = self._cautions(drawn, made, details, worst)
        table = np.ones((request.moves, len(self._installed)))
        table[:, np.isin(self._installed, self._lines)] = made
        moves = Move.of_table(grid.network.branch[self._installed].tolist(), table, is_secret=True)
        watching = WatchedRates(self._drawing, moves, self._secured)
        notices = [*self._notices, *cautions, *watching.notices]
        announce("Finding what persists across the moves")
        persistent = persistent_dimension(
            self._model.observability,
            self._lines[(made != 1).any(axis=0)],
            (each.line_ratios(grid) for each in moves),
            self._secured,
        )
        cap, is_selective = request.max_cost_increase, request.min_detection > 0
        return Schedule(
            grid=grid,
            limits=self._limits,
            moves=tuple(moves),
            details=tuple(details),
            memory=request.memory,
            watch=request.watch,
            min_move=request.min_move,
            every=request.every,
            watching=watching,
            bounds=bounds(DispatchedDraws(self._drawing, cap, drawn.T, made.T, is_selective)),
            stealthy_dimension=worst,
            persistent_dimension=persistent,
            notices=tuple(dict.fromkeys(notices)),
        )

    def _operating_point(
        self, period: Period | None
    ) -> tuple[Floats, Floats, DispatchLimits | None]:
        """The load in a period, the nominal flows then, and the dispatch to keep feasible."""
        network, cap = self._grid.network, self._request.max_cost_increase
        given, when = (period.load_mw, f" in period {period.label}") if period else (None, "")
        load_mw = network.load_mw if given is None else given
        flow_mw = self._power_flow.flow(injections_mw(network, load_mw[None])).flow_mw[0]
        dispatch = dispatch_limits(self._grid, cap, given, notices=self._notices, when=when)
        return load_mw, flow_mw, dispatch

    def _sampler(
        self, number: int, load_mw: Floats, dispatch: DispatchLimits | None
    ) -> MoveSampler:
        request = self._request
        known = {"nominal": self._nominal} | dict(self._recent)
        # A device that repeats a setting has not moved, for an attacker who knows that move.
        held_against = list(known) if self._no_repeats.all() else ["nominal"]
        if self._gives_up_dimension:
            held_against = []
        public = [self._nominal, self._plan]
        return MoveSampler(
            number=number,
            scorer=self._scorer,
            distribution=self._drawing.distribution(load_mw),
            dispatch=dispatch,
            known=known,
            most_dimension=dict.fromkeys(held_against, self._dimension),
            no_repeats=self._no_repeats,
            barred=public if self._combinations >= _LEAST_TO_EXCLUDE else [],
            min_detection=request.min_detection,
            attempts=_FIRST_ATTEMPTS if number == 1 else _LATER_ATTEMPTS,
            seeded=self._seeded,
        )

    def _moves_to_probe(self) -> set[int]:
        """The moves, evenly spread, at which to measure what `min_detection` gives away."""
        if not self._request.min_detection or len(self._lines) >= _UNPROBED_FROM_DEVICES:
            return set()
        return set(np.linspace(self._request.moves, 1, _PROBED_MOVES).round().astype(int).tolist())

    def _require_secret(self, probed: list[MoveSampler]) -> None:
        """Draw some moves many times, and refuse if those that pass are too few or too alike."""
        announce("Checking that the moves cannot be foretold")
        lines, least = self._lines, self._request.min_detection
        further = min(math.ceil(_PROBED_RATIOS / (len(probed) * len(lines))), _MOST_PROBES)
        every, passing = [], []
        for sampler in probed:
            for _ in range(further):
                sampler.accepted()
            every.append(np.array([each.ratios[lines] for each in sampler.drawn]))
            passing.append(every[-1][[each.worst >= least for each in sampler.drawn]])
        bits = math.log2(sum(map(len, every)) / sum(map(len, passing)))
        if bits > _MOST_BITS * len(lines) or variance_kept(every, passing) < _LEAST_VARIANCE:
            typical = np.median([each.worst for sampler in probed for each in sampler.drawn])
            raise NoAnswerError(
                f"only {2**-bits:.0%} of draws detect {least:.1%} against nominal and each recent "
                "move, and with these devices that would let an attacker foretell the next one. "
                f"Half of all draws detect {typical:.1%}. Lower --min-detection or --memory"
            )

    def _cautions(
        self, drawn: Floats, made: Floats, details: list[Record], worst: int
    ) -> Iterator[str]:
        """What makes these moves less secret, or less hidden, than the user may think.

        `worst` is the largest stealthy dimension of any move against one that is known.
        """
        if self._request.seed is not None:
            yield "Anyone with the seed can redraw these moves. Leave it out in operation."
        request = self._request
        if request.either_limit and request.watch is not None:
            yield (
                "With --watch, the devices no longer go to either limit, as the plan's guarantee "
                "assumes. The bounds given here are for these draws. Leave it out for the plan's."
            )
        avoids_steps = (self._no_repeats & self._limits.stepped[self._lines]).any()
        if avoids_steps or (request.min_detection and request.memory):
            yield (
                "The false-flow bounds take each move to be independent of the last. These moves "
                "keep away from the recent ones a little, so give --memory 0 to rely on the bounds."
            )
        if self._combinations < _FEW_COMBINATIONS:
            remedy = "More devices" + " or finer steps" * (not self._drawing.either_limit)
            yield (
                f"These devices have only {self._combinations} combinations of settings, so a "
                f"blind guess at a move is often right. {remedy} would help."
            )
        if (fixed := self._grid.network.branch[self._lines[self._settings == 1]]).size:
            yield (
                f"On branch {listed(fixed)} the least move leaves the device one setting, so it is "
                "the same in every move and keeps no secret. Lower --min-move."
            )
        if self._on_off.any():
            branches = self._grid.network.branch[self._lines[self._on_off]].tolist()
            yield (
                f"On branch {listed(branches)} the device has one setting, so it is switched in "
                "and out at random to keep it secret. While it is out, it protects nothing against "
                "the nominal model."
            )
        if worst > self._dimension and not self._gives_up_dimension:
            yield (
                f"A device with few settings can repeat a recent one, so the dimension against "
                f"a recent move reaches {worst:,}; against nominal it is {self._dimension:,}. To "
                "forbid that there would let an attacker foretell the moves."
            )
        if self._request.hidden:
            least = min(each["largest_flow_change_mw"] for each in details)
            yield (
                f"The plan is hidden, but these moves are not: each changes a flow by {least:,.1f} "
                "MW or more, so one who tests readings against the old model can see that it came."
            )
        if (held := self._grid.network.branch[self._lines[held_by_dispatch(drawn, made)]]).size:
            yield (
                f"On branch {listed(held)} the dispatch leaves the device little choice, so its "
                "setting can be foreseen. A looser cap on cost, or a narrower --range, may help."
            )
        if (share := (drawn != made).mean()) > _MANY_CHANGED:
            yield (
                f"The dispatch changed {share:.0%} of the drawn ratios. An attacker who allows for "
                "that may do better than the watched rates say."
            )
            if len(made) > 1 and (kept := variance_kept([drawn], [made])) < _LEAST_VARIANCE:
                yield (
                    f"The dispatch leaves the ratios {kept:.0%} of their variance, so these moves "
                    "are much alike and partly foreseeable. A looser cap on cost may help."
                )
