"""Simulated annealing over placements, which keeps the least dimension at every step."""

import heapq
from collections.abc import Callable, Iterator, Sequence
from itertools import chain, cycle
from typing import TypeVar

import numpy as np

from gridmtd.algebra.packing import Packing
from gridmtd.planning.placement.allocation import Allocation
from gridmtd.planning.problem import Placement
from gridmtd.planning.searches.surrogate import COVER_WEIGHT, SurrogateScore
from gridmtd.progress import track

_WORTHWHILE = 1e-4  # the least gain for which a device beyond the core is bought
_STAGES, _QUENCHED_STAGES = 60, 4  # the last few are at temperature 0, to end on a local best
_STEP_WORK = 8  # a step's overhead, in options looked at
_RANDOM_SITES = 6  # that an extra device looks at in a step, besides its neighbours
_REPAIR_ODDS = 8  # in a repair, a device that shares no bus gets one turn in this many
_FLIP_ODDS = 6  # a core device spends one turn in this many on the levels around it
_MOST_COPIED = 400  # devices; a larger state is too slow to copy at every improvement
_DRAWS = 2048  # random numbers at a time, which is far quicker than a call for each
_NOISE_RANGE = (-3, 6)  # clipped, so that noise cannot save a hopeless option
_VACANT = -1  # an extra place that is not worth filling
_OWN_CYCLE = -1  # in place of an index of a spare line
_HAS_DEVICE = -1  # in place of a level

# A swap: its worth with noise, the new line, the level there, the line whose cycle that is on, and
# that line's index among the spare ones. A plain tuple, since millions are made.
Swap = tuple[float, int, int, int, int]

T = TypeVar("T")


def _endless(batch: Callable[[], list[T]]) -> Iterator[T]:
    return chain.from_iterable(iter(batch, []))


class Annealer:
    """Simulated annealing over moves that keep the core a core.

    Each line is in the `basis` (under full metering, the spanning forest that the core leaves), in
    the core, or spare. Devices take turns, and there are three kinds of move:

    - A *core* device moves to a line on its own cycle in the basis, to a spare line, or to a line
      on that one's cycle. The basis is restored by one exchange. The core must stay a forest,
      beside a line for each secured meter.
    - An *extra* device, beyond the core, moves to any line, or is left unbought.
    - A *free* device, such as one that is installed, takes its better level or idles.

    Each option gets Gumbel noise times the temperature and the best wins, which draws it with its
    Boltzmann weight (a heat-bath step). No move spends more than the allocation's limit.
    """

    def __init__(
        self,
        allocation: Allocation,
        packing: Packing,
        score: SurrogateScore,
        rng: np.random.Generator,
        wanted: Sequence[int] = (),
    ) -> None:
        """Start from a packing's core and the fixed lines, then `wanted` lines that cover more."""
        self.score, self._installed, sites = score, allocation.sites.installed, allocation.sites
        self._basis, self._forest, self._rng = packing.basis, packing.forest, rng
        self._packing = packing
        self._useful, self._cost = sites.useful.tolist(), allocation.budget.cost
        self._lines: list[int] = np.flatnonzero(sites.useful & ~allocation.free).tolist()
        self._room = allocation.limit  # what is left to spend
        self.core = packing.members
        self._spare = packing.spare
        # In a largest core, the spare lines and their cycles are all among the dense ones.
        is_partial = allocation.rank < sites.most_rank
        self._reaches_spare: list[bool] = (sites.dense | is_partial).tolist()
        self._noise = _endless(lambda: rng.gumbel(size=_DRAWS).clip(*_NOISE_RANGE).tolist())
        self._draws = _endless(lambda: rng.integers(2**31, size=_DRAWS).tolist())
        self.work = 0

        # A device that no meter sees alone must not pass for the protection of a required bus.
        misleading = ~sites.useful & sites.network.lines_at(sites.required)
        self._free: list[int] = np.flatnonzero(allocation.free & ~misleading).tolist()
        self._extra = [line for line in allocation.fixed if not self._forest.holds[line]]
        for line in (*self.core, *self._extra):
            self._add(line, score.gain(line)[1])
        for line in self._free:
            self._set_free(line, 0.0)
        self._buy_extras(wanted)
        bought = sum(self._cost[line] > 0 for line in score.level)
        self._extra += [_VACANT] * (min(allocation.new_devices, len(self._lines)) - bought)
        self._best = (self._merit(), list(self.core), dict(score.level))

    def _buy_extras(self, wanted: Sequence[int]) -> None:
        """Spend what the core leaves: on `wanted` lines, then on the most gain for the price."""
        score, cost = self.score, self._cost
        for line in wanted:
            if self._may_buy(line) and score.gain(line)[0] > score.cover_weight / 2:
                self._buy(line)
        cheapest = min((cost[line] for line in self._lines), default=0)
        heap = [(-np.inf, line) for line in self._lines if self._may_buy(line)]
        while heap and self._room >= cheapest:  # gains mostly fall, so only the best is renewed
            line = heapq.heappop(heap)[1]
            if self._may_buy(line) and (gain := score.gain(line)[0]) >= _WORTHWHILE:
                if heap and (value := gain * (cheapest / cost[line])) < -heap[0][0]:
                    heapq.heappush(heap, (-value, line))
                else:
                    self._buy(line)

    def _may_buy(self, line: int) -> bool:
        return 0 < self._cost[line] <= self._room and line not in self.score.level

    def _buy(self, line: int) -> None:
        self._add(line, self.score.gain(line)[1])
        self._extra.append(line)

    def _merit(self) -> tuple[int, float]:
        return self.score.covered * (self.score.cover_weight >= COVER_WEIGHT), self.score.total

    def _add(self, line: int, level: int) -> None:
        self.score.add(line, level)
        self._room -= self._cost[line]

    def _remove(self, line: int) -> None:
        self.score.remove(line)
        self._room += self._cost[line]

    def anneal(self, work: int, hottest: float, coldest: float, repair: bool = False) -> None:
        """Cool down, looking at about `work` options in all, and keep the best state.

        With `repair`, most of the work goes to the devices that share a bus with another.
        """
        places = len(self.core) + len(self._extra) + len(self._free)
        if not places:
            return
        turns = cycle(self._rng.permutation(places).tolist())
        is_small = places <= _MOST_COPIED
        temperatures = np.geomspace(hottest, coldest, _STAGES - _QUENCHED_STAGES).tolist()
        temperatures += [0] * _QUENCHED_STAGES
        for temperature in track(temperatures, "Placing devices", _STAGES):
            limit = self.work + work // _STAGES
            while self.work < limit:
                place = next(turns)
                alone = repair and place < len(self.core) and self.score.alone(self.core[place])
                if alone and next(self._draws) % _REPAIR_ODDS:
                    continue
                self._step(place, temperature)
                if is_small:
                    self._remember()
            self._remember()

    def _remember(self) -> None:
        if (merit := self._merit()) > self._best[0]:
            self._best = (merit, list(self.core), dict(self.score.level))

    @property
    def merit(self) -> tuple[int, float]:
        return self._best[0]

    def placement(self) -> Placement:
        """The best state so far. Installed devices that can do nothing idle."""
        _, core, levels = self._best
        lines = np.union1d(np.array(list(levels), dtype=np.int64), np.flatnonzero(self._installed))
        return Placement(lines, np.array(sorted(core), dtype=np.int64), self.score.ratios(levels))

    def _step(self, place: int, temperature: float) -> None:
        """Try a change to one device. `place` counts the core's, the extra, then the free ones."""
        self.work += _STEP_WORK
        extra = place - len(self.core)
        if extra < 0 and not next(self._draws) % _FLIP_ODDS:
            self._flip_around(self.core[place], temperature)
        elif extra < 0:
            self._move_core(place, temperature)
        elif extra < len(self._extra):
            self._move_extra(extra, temperature)
        else:
            jitter = temperature * (next(self._noise) - next(self._noise))
            self._set_free(self._free[extra - len(self._extra)], jitter)

    def _flip_around(self, line: int, temperature: float) -> None:
        """Change the level of a device and of those beside it, which one at a time would cancel."""
        score, before = self.score, self.score.total
        lines = [line, *dict.fromkeys(k for k in score.beside(line) if k in score.level)]
        if len(lines) > 1:
            self.work += len(lines)
            score.flip(lines)
            if score.total + temperature * (next(self._noise) - next(self._noise)) <= before:
                score.flip(lines)

    def _set_free(self, line: int, jitter: float) -> None:
        if line in self.score.level:
            self._remove(line)
        gain, level = self.score.gain(line)
        if gain + jitter >= _WORTHWHILE or self._forest.holds[line]:
            self._add(line, level)

    def _move_core(self, place: int, temperature: float) -> None:
        """Remove the device, and put it back by the best swap that leaves the core a forest.

        A free device is not removed: only its place in the core moves.
        """
        old = self.core[place]
        removed = self._cost[old] > 0
        if removed:
            self._remove(old)
        staying, level = self.score.gain(old) if removed else (0.0, 0)
        for swap in sorted(self._swaps(old, staying, temperature), reverse=True):
            path, work = self._packing.swap_path(old, swap[1])
            self.work += work
            if path:
                self._packing.swap(path)
                self._swap(place, swap, level)
                return
        if removed:
            self._add(old, level)

    def _swaps(self, old: int, staying: float, temperature: float) -> list[Swap]:
        """The swaps that beat staying, along the device's own cycle and one spare line's."""
        score, noise, cost = self.score, self._noise, self._cost
        threshold = staying + temperature * next(noise)
        sources = [(old, _OWN_CYCLE)]
        if self._spare and self._reaches_spare[old]:
            index = next(self._draws) % len(self._spare)
            sources.append((self._spare[index], index))
        swaps = []
        for source, index in sources:
            lines = [*self._basis.circuit(source), *([] if index == _OWN_CYCLE else [source])]
            self.work += len(lines)
            for line in score.promising(lines, threshold - temperature * _NOISE_RANGE[1]):
                if not self._useful[line]:
                    continue
                jitter = temperature * next(noise)
                if line in score.level:
                    gain, level = staying if cost[line] else 0.0, _HAS_DEVICE
                elif cost[line] <= self._room and score.gain_bound(line) + jitter > threshold:
                    gain, level = score.gain(line)
                else:
                    continue
                if gain + jitter > threshold:
                    swaps.append((gain + jitter, line, level, source, index))
        return swaps

    def _swap(self, place: int, swap: Swap, old_level: int) -> None:
        _, line, level, source, index = swap
        old, cost = self.core[place], self._cost
        if line != source:
            self._basis.exchange([line], [source])
        if index != _OWN_CYCLE:
            self._spare[index] = old
        self.core[place] = line
        if level != _HAS_DEVICE:
            self._add(line, level)
        elif cost[line]:  # an extra device joins the core, and the old one becomes extra
            self._extra[self._extra.index(line)] = old if cost[old] else _VACANT
            if cost[old]:
                self._add(old, old_level)

    def _move_extra(self, place: int, temperature: float) -> None:
        """Put the device on the best of a few random lines, its own, and those beside it."""
        score, old = self.score, self._extra[place]
        lines = [self._lines[next(self._draws) % len(self._lines)] for _ in range(_RANDOM_SITES)]
        if old != _VACANT:
            self._remove(old)
            lines += [old, *score.beside(old)]
        self.work += len(lines)
        best = (-np.inf, _VACANT, 0)
        for line in lines:
            if self._useful[line] and self._may_buy(line):
                gain, level = score.gain(line)
                if gain >= _WORTHWHILE:
                    best = max(best, (gain + temperature * next(self._noise), line, level))
        _, line, level = best
        self._extra[place] = line
        if line != _VACANT:
            self._add(line, level)
