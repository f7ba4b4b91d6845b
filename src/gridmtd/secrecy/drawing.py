"""How `schedule` draws the moves of some devices."""

from functools import cached_property

import numpy as np

from gridmtd.arrays import Floats, Ints
from gridmtd.detection.detector import AlarmRule
from gridmtd.errors import InputError
from gridmtd.model.limits import DeviceLimits
from gridmtd.model.move import Move
from gridmtd.power.measurement_model import MeasurementModel
from gridmtd.secrecy.distributions import EitherLimit, MoveDistribution, TowardsLimits
from gridmtd.secrecy.maximin import MaximinFamily
from gridmtd.secrecy.watched_rate import (
    MOST_DEVICES,
    is_quick,
)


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
        if self.watch is None or not self.lines.size:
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
