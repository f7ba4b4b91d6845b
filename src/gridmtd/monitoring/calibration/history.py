"""A history held in memory for calibration, and thinned if it is long."""

import heapq
from collections.abc import Iterable, Iterator
from copy import copy
from itertools import pairwise
from typing import Any

import numpy as np

from gridmtd.arrays import Ints
from gridmtd.model.readings import Batch, Readings

# Each snapshot keeps its own factors in the fit, so a long history is thinned.
_CELLS, _FEWEST_KEPT, _MOST_KEPT = 4_500_000, 240, 1000
# Thinning hides how noise is correlated, so some unbroken runs are kept too, about a quarter as
# many snapshots again. A run is four times the longest lag that the fit of the noise looks at.
_RUN, _KEPT_FOR_EACH_RUN, _FEWEST_RUNS = 32, 128, 3


class History:
    """`numbers` are the kept snapshots' places among the `count` that there were, from 1."""

    def __init__(self, readings: Readings) -> None:
        most = int(np.clip(_CELLS // len(readings.points), _FEWEST_KEPT, _MOST_KEPT))
        every = (row for batch in readings for row in zip(*vars(batch).values(), strict=True))
        runs = _UnbrokenRuns(max(most // _KEPT_FOR_EACH_RUN, _FEWEST_RUNS))
        spread, self.count = _thinned(runs.sampling(every), most)
        kept = {row[0]: row for row in (*runs.rows, *spread)}
        numbers, rows, times, *arrays = map(
            np.array, zip(*map(kept.get, sorted(kept)), strict=True)
        )
        self.numbers: Ints = numbers
        self.batch = Batch(rows.tolist(), times.tolist(), *arrays)

    def __len__(self) -> int:
        return len(self.numbers)


class _UnbrokenRuns:
    """A reservoir sample of a stream's runs of neighbouring rows."""

    def __init__(self, most: int) -> None:
        self._most, self._heap = most, list[tuple[float, list[tuple[Any, ...]]]]()

    @property
    def rows(self) -> list[tuple[Any, ...]]:
        """Each after its number from 1."""
        return [row for _, run in self._heap for row in run]

    def sampling(self, rows: Iterable[tuple[Any, ...]]) -> Iterator[tuple[Any, ...]]:
        """Pass the rows on. Each run draws a key, and those with the highest are kept."""
        rng, is_kept, run = np.random.default_rng(1), False, list[tuple[Any, ...]]()
        for place, row in enumerate(rows):
            if place % _RUN == 0:
                heapq.heappush(self._heap, (key := rng.random(), run := []))
                is_kept = len(self._heap) <= self._most or heapq.heappop(self._heap)[0] != key
            if is_kept:
                run.append((place + 1, *map(copy, row)))
            yield row


def _thinned(rows: Iterable[tuple[Any, ...]], most: int) -> tuple[list[tuple[Any, ...]], int]:
    """At most `most` rows, each after its number from 1, and how many there were.

    This is stratified sampling in one pass: each run of neighbours gives one row, at random. Every
    k-th row would alias with moves or loads that come round in a cycle. Each row draws a key, and
    a run keeps the least, so two runs can be merged. The seed is fixed, so the result is too.
    """
    rng, runs, length, count = np.random.default_rng(0), list[tuple[Any, ...]](), 1, 0
    for count, row in enumerate(rows, start=1):
        if (count - 1) % length == 0:
            if len(runs) == 2 * most:
                runs, length = list(map(min, runs[::2], runs[1::2])), 2 * length
            runs.append((np.inf,))
        if (key := rng.random()) < runs[-1][0]:
            runs[-1] = (key, count, *map(copy, row))
    pairs = max(len(runs) - most, 0)
    ends = np.cumsum(rng.permutation([2] * pairs + [1] * (len(runs) - 2 * pairs))).tolist()
    return [min(runs[start:end])[1:] for start, end in pairwise([0, *ends])], count
