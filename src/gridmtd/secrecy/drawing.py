"""How `schedule` draws the moves of some devices, and the watched rates that they give."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gridmtd.arrays import Floats, Ints
from gridmtd.detection.detector import AlarmRule
from gridmtd.errors import InputError
from gridmtd.model.limits import DeviceLimits
from gridmtd.model.move import Move
from gridmtd.model.result import Record, Records
from gridmtd.power.measurement_model import MeasurementModel
from gridmtd.secrecy.distributions import EitherLimit, MoveDistribution, TowardsLimits
from gridmtd.secrecy.maximin import MaximinFamily, typical_loads
from gridmtd.secrecy.watched_rate import (
    MOST_DEVICES,
    Sample,
    is_quick,
    moves_to_sample,
    watched_rates,
)

WATCHES = (0, 1, 10, 100)
_MOST_LOADS = 8  # of a profile, at which moves are sampled
_OWN_MOVES = 2  # a schedule's are measured up to this many times the usual sample
_KEPT = 0.5  # of the gain over false alarms, at which a move is due
_NO_GAIN = 0.005


def require_noise(alarm: AlarmRule) -> None:
    if alarm.noiseless:
        raise InputError("only noise keeps a move from a watcher; give --sigma-mw above 0")


class DrawingRule:
    """The distribution of the moves on `lines`, at any load. `loads_mw` is periods by nodes.

    It is `Maximin` against an attacker who reads `watch` snapshots under each move. If that is
    None it is `TowardsLimits`, or `EitherLimit` for the most evidence against added data.
    """

    def __init__(
        self,
        model: MeasurementModel,
        limits: DeviceLimits,
        lines: Ints,
        alarm: AlarmRule,
        watch: int | None,
        loads_mw: Floats | None,
        either_limit: bool = False,
    ) -> None:
        if watch is not None:
            require_noise(alarm)
        self.model, self.alarm, self.watch = model, alarm, watch
        self.lines = np.sort(lines[limits.usable[lines]])
        self.loads_mw = model.grid.network.load_mw[None] if loads_mw is None else loads_mw
        self.either_limit, self._limits = either_limit and watch is None, limits
        self._latest: tuple[Floats, MoveDistribution] | None = None

    def distribution(self, load_mw: Floats) -> MoveDistribution:
        if self.watch is None:
            return self._usual
        latest = self._latest
        if latest is None or not np.array_equal(latest[0], load_mw):
            latest = self._latest = (load_mw, self._maximin(load_mw))
        return latest[1]

    @cached_property
    def _usual(self) -> MoveDistribution:
        return (EitherLimit if self.either_limit else TowardsLimits)(self.lines, self._limits)

    @cached_property
    def _maximin(self) -> MaximinFamily:
        return MaximinFamily(
            self.model, self._limits, self.lines, self.alarm.alpha, self.watch or 0, self.loads_mw
        )

    @property
    def notices(self) -> list[str]:
        """Why there is no watched rate, if there is none."""
        if self.alarm.noiseless:
            why = "it needs noise; without any, one snapshot gives away all that can be learnt"
        elif not is_quick(self.model, len(self.lines)):
            why = f"it is slow past {MOST_DEVICES:,} devices, or fewer among this many meters"
        else:
            return []
        return [f"The watched rate is not measured, since {why}. Expect it to be far lower."]

    def settings_in(self, move: Move) -> Floats:
        """The ratios on `lines`, as a draw has them."""
        return move.line_ratios(self.model.grid)[self.lines]


@dataclass(frozen=True, eq=False)
class WatchedRates:
    """The watched rates of fresh draws, or of a schedule's own `moves`."""

    drawing: DrawingRule
    moves: Sequence[Move] = ()

    @property
    def watch(self) -> int | None:
        return self.drawing.watch

    @cached_property
    def rates(self) -> list[Record] | None:
        drawing = self.drawing
        if drawing.notices:
            return None
        samples = self._own_samples if self.moves else self._fresh_samples
        watches = sorted({*WATCHES, drawing.watch or 0})
        return watched_rates(
            drawing.model, drawing.alarm.alpha, samples() if len(drawing.lines) else [], watches
        )

    @property
    def move_every(self) -> int | None:
        """The longest watch that leaves half of the gain over false alarms, and at least 1."""
        gains = {
            each["snapshots"]: each["detection_rate"] - self.drawing.alarm.alpha
            for each in self.rates or ()
        }
        if gains.get(0, 0) < _NO_GAIN:
            return None
        return int(max(1, *(watch for watch, gain in gains.items() if gain >= _KEPT * gains[0])))

    def table(self) -> Records:
        return [
            {key: each[key] for key in ("snapshots", "detection_rate")} | each["by_estimator"]
            for each in self.rates or ()
        ]

    def _fresh_samples(self) -> list[Sample]:
        drawing, wanted = self.drawing, moves_to_sample(len(self.drawing.lines))
        loads = typical_loads(drawing.loads_mw, min(wanted, _MOST_LOADS))
        rng, count = np.random.default_rng(1), math.ceil(wanted / len(loads))
        return [
            Sample(distribution, load, distribution.draw(count, rng))
            for distribution, load in zip(map(drawing.distribution, loads), loads, strict=True)
        ]

    def _own_samples(self) -> list[Sample]:
        """Evenly spaced moves of the schedule, each at the load of its period."""
        drawing, wanted = self.drawing, moves_to_sample(len(self.drawing.lines))
        moves = len(self.moves)
        taken = np.unique(np.linspace(0, moves - 1, min(moves, _OWN_MOVES * wanted)).astype(int))
        repeats = max(1, wanted // moves)  # each is watched afresh
        samples = []
        for same_load in [taken] if len(drawing.loads_mw) == 1 else taken[:, None]:
            load = drawing.loads_mw[same_load[0]]
            ratios = [drawing.settings_in(self.moves[each]) for each in same_load.repeat(repeats)]
            samples.append(Sample(drawing.distribution(load), load, np.array(ratios).T))
        return samples
