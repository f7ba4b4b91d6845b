"""Notices for a table whose readings do not line up into full snapshots, with flags to try."""

import math
from collections.abc import Sequence

import numpy as np

from gridmtd.arrays import Flags, Floats
from gridmtd.errors import listed

_USUAL_INTERVALS = np.array([0.02, 0.1, 0.2, 0.5, 1, 2, 4, 5, 10, 15, 30, 60, 120, 300, 600, 900])
_USUAL_INTERVALS = np.r_[_USUAL_INTERVALS, 1800, 3600]
_NEAR_USUAL = 0.1  # the share by which a tag's times may jitter
_FULL = 0.9  # of the cells; with fewer, spread over most meters, the table may list only changes


class SparseReadings:
    """Takes note of which meters are read at which times. `labels` are the meters'."""

    def __init__(self, labels: Sequence[str]) -> None:
        self._labels, self._snapshots = labels, 0
        self._first = self._now = math.nan
        self._counts = np.zeros(len(labels), dtype=np.int64)
        self._read_with_most = np.zeros(len(labels), dtype=bool)
        self._last_read, self._least_step = np.full((2, len(labels)), np.nan)
        self._longest_step = 0.0

    def note(self, read: Flags, seconds: Floats) -> None:
        """`read` is snapshots by meters. Their times are NaN where they are not known."""
        self._snapshots += len(read)
        self._counts += read.sum(axis=0)
        self._read_with_most |= read[2 * read.sum(axis=1) > read.shape[1]].any(axis=0)
        if np.isfinite(seconds).all():
            times = np.where(read, seconds[:, None], np.nan)
            latest = np.fmax.accumulate(np.vstack([self._last_read, times]))
            steps = times - latest[:-1]
            self._least_step = np.fmin(self._least_step, np.fmin.reduce(steps))
            self._longest_step = np.fmax.reduce(steps, axis=None, initial=self._longest_step)
            self._first = float(np.fmin(self._first, seconds[0]))
            self._last_read, self._now = latest[-1].copy(), float(seconds[-1])

    def notices(self, is_long: bool, interval: float, hold: float) -> list[str]:
        counts = self._counts[self._counts > 0]
        unaligned = np.flatnonzero((self._counts > 0) & ~self._read_with_most).tolist()
        if is_long and unaligned and self._read_with_most.any() and not hold:
            return [
                f"Readings of {listed((self._labels[each] for each in unaligned), 5)} never share "
                "a time with most of the others, so they are not tested against them. Check their "
                "clocks, or give --interval if they are a little off. If the table lists only "
                "changes, give --hold."
            ]
        if not counts.size or np.median(counts) >= _FULL * self._snapshots - 1:
            return []
        step = interval or self._usual_step()
        is_scattered = is_long and not interval and not self._is_on_one_clock(step)
        flag = f"--interval {step:g}" if step else "--interval"
        if hold:
            return [
                "Each distinct time is a snapshot, in which most values are held. If the meters "
                f"of one scan are stamped a little apart, give {flag} too."
            ] * is_scattered
        flags = f"{flag} " * is_scattered + f"--hold {self._hold_needed(step)}"
        share = "most" if 2 * np.median(counts) < self._snapshots else "many"
        return [
            f"Most meters have no value at {share} times. "
            + f"If their times differ a little, give {flag}. " * is_scattered
            + f"If the table lists only changes, give {flags}."
        ]

    def _usual_step(self) -> float:
        """The time between scans, from the least that lies between two readings of each meter."""
        if not (steps := self._least_step[self._least_step > 0]).size:
            return 0.0
        step = float(np.quantile(steps, 0.25))
        usual = float(_USUAL_INTERVALS[abs(np.log(_USUAL_INTERVALS / step)).argmin()])
        return usual if abs(step / usual - 1) <= _NEAR_USUAL else float(f"{step:.2g}")

    def _is_on_one_clock(self, step: float) -> bool:
        """Whether the snapshots are about a scan apart, and not several to a scan."""
        return bool(step) and self._snapshots <= 1.5 * (self._now - self._first) / step + 1

    def _hold_needed(self, step: float) -> str:
        """The longest that any meter is silent, in whole steps."""
        if not step:
            return "SECONDS"
        longest = max(self._longest_step, self._now - float(np.nanmin(self._last_read)))
        return f"{math.ceil(longest / step - _NEAR_USUAL) * step:g}"
