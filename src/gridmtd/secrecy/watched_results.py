"""The watched rates of a plan or a schedule, in DC and in AC, and how often to move."""

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from itertools import compress

import numpy as np

from gridmtd.errors import NoAnswerError
from gridmtd.model.meters import Meters
from gridmtd.model.move import Move
from gridmtd.model.result import Record, Records
from gridmtd.secrecy.ac_watch import AcWatch
from gridmtd.secrecy.drawing import DrawingRule
from gridmtd.secrecy.estimators import ESTIMATORS
from gridmtd.secrecy.maximin import typical_loads
from gridmtd.secrecy.watched_rate import (
    RatesByWatch,
    Sample,
    WatchedSamples,
    moves_to_sample,
)

WATCHES = (0, 1, 10, 100)
_MOST_LOADS = 8  # of a profile, at which moves are sampled
_OWN_MOVES = 2  # a schedule's are measured up to this many times the usual sample
_KEPT = 0.5  # of the gain over false alarms, at which a move is due
_NO_GAIN = 0.005


@dataclass(frozen=True, eq=False)
class WatchedRates:
    """The watched rates of fresh draws, or of a schedule's own `moves`.

    The attacker cannot alter the `secured` meters.
    """

    drawing: DrawingRule
    moves: Sequence[Move] = ()
    secured: Meters | None = None

    @property
    def watch(self) -> int | None:
        return self.drawing.watch

    @property
    def notices(self) -> list[str]:
        """Why there is no watched rate, or none in AC."""
        if self.drawing.notices or not self._ac_obstacle:
            return self.drawing.notices
        return [
            "The rate against a watcher who also reads reactive power is not measured, since "
            f"{self._ac_obstacle}. Expect it to be lower than the watched rate on MW alone."
        ]

    @cached_property
    def rates(self) -> list[Record] | None:
        if self.drawing.notices:
            return None
        dc, *ac = self._by_model
        absent = [None] * len(self._watches)
        columns: dict[str, Sequence[object]] = {
            "snapshots": self._watches,
            "detection_rate": dc.least.tolist(),
            "detection_rate_ac": ac[0].least.tolist() if ac else absent,
            "by_estimator": dc.named(),
            "by_estimator_ac": ac[0].named() if ac else absent,
        }
        return [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]

    @property
    def move_every(self) -> int | None:
        """The longest watch that leaves half of what secrecy gains, and at least 1.

        It goes by the lower of the DC and AC rates. The gain is over the rate against one who knows
        the move, which with no protected meter is that of the false alarms.
        """
        if self.drawing.notices:
            return None
        gains = np.min([each.least for each in self._by_model], axis=0)
        gains -= min(each.if_known for each in self._by_model)
        if gains[0] < _NO_GAIN:
            return None
        return max(1, *compress(self._watches, gains >= _KEPT * gains[0]))

    def table(self) -> Records:
        keys, absent = ("snapshots", "detection_rate"), dict.fromkeys(ESTIMATORS)
        return [
            {key: each[key] for key in keys}
            | each["by_estimator"]
            | {"detection_rate_ac": each["detection_rate_ac"]}
            | {f"{name}_ac": rate for name, rate in (each["by_estimator_ac"] or absent).items()}
            for each in self.rates or ()
        ]

    @property
    def _watches(self) -> list[int]:
        return sorted({*WATCHES, self.watch or 0})

    @cached_property
    def _ac_watch(self) -> AcWatch:
        return AcWatch(self.drawing.model.observability.meters, self.drawing.lines)

    @cached_property
    def _ac_obstacle(self) -> str | None:
        is_defended = len(self.drawing.lines) or self.secured
        return self._ac_watch.obstacle(self.drawing.loads_mw) if is_defended else None

    @cached_property
    def _by_model(self) -> list[RatesByWatch]:
        """In DC, and then in AC if that can be had."""
        drawing, sampled = self.drawing, self._own_samples if self.moves else self._fresh_samples
        samples = sampled() if len(drawing.lines) else []
        watched = WatchedSamples(
            drawing.model, drawing.alarm.alpha, samples, self._watches, self.secured
        )
        found = [watched.dc()]
        if not self._ac_obstacle:
            with suppress(NoAnswerError):  # the estimate can be sound at rest and fail under a move
                found.append(watched.ac(self._ac_watch))
        return found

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
