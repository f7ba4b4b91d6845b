"""`--hold`: a meter that an export of changes does not list keeps its last value for a time."""

import math

import numpy as np

from gridmtd.arrays import Flags, Floats
from gridmtd.model.readings import CarryOver

_SLACK = 1e-6  # of the hold, since times are floats


class HeldValues:
    """`values` has each meter's last reading, and `ages` the seconds since; NaN if it has none.

    Both are replaced and never altered, so they can be kept. A hold outlasts a move, since the
    export would have listed a meter that the move had changed.
    """

    def __init__(self, seconds: float, meters: int, carried: CarryOver | None) -> None:
        self._seconds, self._now, self._move = (
            seconds,
            math.nan,
            None if not carried else carried.move,
        )
        self.values = self.ages = np.full(meters, np.nan)
        if carried and len(carried.held_values) == meters:
            self.values, self.ages = carried.held_values, carried.held_ages
        self._before_move = np.zeros(meters, dtype=bool)
        self._held = self._expired = self._across_moves = 0

    @property
    def has_begun(self) -> bool:
        return not math.isnan(self._now)

    def wait(self, seconds: float) -> None:
        self.ages = self.ages + (seconds if seconds >= 0 else math.inf)

    def filled(
        self, values: Floats, unlisted: Flags, now: float, move: int | None
    ) -> tuple[Floats, Flags]:
        """The values at a time, and which are held. One that is listed as bad ends its hold."""
        if self.has_begun:
            self.wait(now - self._now)
        self._before_move = (self._before_move | (move != (self._move or move))) & unlisted
        self._now, self._move = now, move
        self.values = np.where(unlisted, self.values, values)
        self.ages = np.where(unlisted, self.ages, 0.0)
        wanted = unlisted & ~np.isnan(self.values)
        held = wanted & (self.ages <= self._seconds * (1 + _SLACK))
        self._held += int(held.sum())
        self._expired += int(wanted.sum() - held.sum())
        self._across_moves += int((held & self._before_move).sum())
        return np.where(held, self.values, values), held

    def notices(self) -> list[str]:
        notices = [f"--hold kept a meter's last value for {self._held:,} readings."]
        if self._expired:
            notices[0] += (
                f" For {self._expired:,} more it was over {self._seconds:g} seconds old, so the "
                "meter counts as out."
            )
        if self._across_moves:
            notices.append(
                f"Values were held across a move ({self._across_moves:,} in all). That is right "
                "only if the export lists every change; a meter that has gone silent can then look "
                "attacked. Export every meter after each move, if you can."
            )
        return notices
