"""The pace of a feed: gaps in its times, and the snapshots that it needs to settle after a move."""

import math
from collections import deque
from dataclasses import dataclass, replace
from statistics import median_low
from typing import Self

from gridmtd.model.telemetry import TimeGap

_REMEMBERED, _FEWEST = 9, 2  # intervals between snapshots, from which the usual one is taken
_GAP_SCANS = 5  # usual intervals. Fewer are scans that were dropped, as any feed has them
_BEYOND_LONGEST = 2  # times the second longest, since the rows of some exports are uneven


@dataclass(frozen=True)
class ScanClock:
    seconds: float = math.nan  # of the last snapshot
    time: str = ""  # the same, as it is written
    intervals: tuple[float, ...] = ()

    def after(self, seconds: list[float], times: list[str]) -> tuple[Self, list[TimeGap | None]]:
        """Also the gap before each snapshot. A feed that has slowed for good soon has no more."""
        recent, gaps = deque(self.intervals, _REMEMBERED), list[TimeGap | None]()
        for before, now, time in zip(
            [self.seconds, *seconds], seconds, [self.time, *times], strict=False
        ):
            gaps.append(None)
            if not 0 < (interval := now - before) < math.inf:
                continue
            if len(recent) >= _FEWEST and interval > _BEYOND_LONGEST * recent[-1]:
                usual = median_low(recent)
                if interval >= max(_GAP_SCANS * usual, _BEYOND_LONGEST * sorted(recent)[-2]):
                    gaps[-1] = TimeGap(time, round(interval / usual) - 1)
            recent.append(interval)
        return type(self)(seconds[-1], times[-1], tuple(recent)), gaps


@dataclass(frozen=True)
class Settling:
    """The waits count this snapshot too. A feed's first one follows no move that is known."""

    move: int | None = None
    wait: int = 0
    outpaced: int = 0  # moves in a row that were over before their wait was
    switching_wait: int = 0  # since a status or a setting changed

    def after(self, move: int, has_switched: bool, settle: int) -> Self:
        """Switching starts a wait only after a snapshot that had none, so that it cannot last."""
        switching_wait = max(self.switching_wait - 1, 0)
        if has_switched and self.move and not (self.switching_wait or self.wait):
            switching_wait = settle
        if self.move is None or move == self.move:
            wait = max(self.wait - 1, 0)
            return type(self)(move, wait, self.outpaced * bool(wait), switching_wait)
        outpaced = self.outpaced + bool(self.wait)
        return replace(self, move=move, wait=settle, outpaced=outpaced, switching_wait=0)
