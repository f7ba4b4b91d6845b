"""Where devices go: an exact core for the dimension, then a search that keeps it."""

from itertools import cycle

import numpy as np

from gridmtd.algebra.packing import Packing
from gridmtd.arrays import Floats
from gridmtd.planning.sites import Placement, Sites
from gridmtd.planning.surrogate import SurrogateScore
from gridmtd.progress import track

COVER_WEIGHT = 3.0  # more than the detection that any one device can add
_WORTHWHILE = 1e-4  # the least gain for which a device beyond the core is bought
_STAGES = 60


class Annealer:
    """Simulated annealing over swaps that keep the core a core.

    A core device can move to any line on its cycle in the basis, to a spare line, or to a line on
    that one's cycle, provided that the core stays a forest. Other devices move freely.
    """

    def __init__(
        self, sites: Sites, packing: Packing, tally: SurrogateScore, rng: np.random.Generator
    ):
        self.tally = tally
        self._basis, self._forest, self._rng = packing.basis, packing.forest, rng
        self._useful, self._installed = sites.useful.tolist(), sites.installed.tolist()
        self._lines: list[int] = np.flatnonzero(sites.useful).tolist()
        self._room = sites.budget  # for new devices
        self.core = packing.members
        outside = ~np.array(self._basis.holds, dtype=bool)
        outside[self.core] = False
        self._spare: list[int] = np.flatnonzero(outside).tolist()
        self._noise = cycle(rng.gumbel(size=20_011).clip(-3, 6).tolist())
        self._draws = cycle(rng.integers(2**31, size=100_003).tolist())
        self.work = 0

        self._fixed: list[int] = np.flatnonzero(sites.installed & sites.allowed).tolist()
        for line in dict.fromkeys([*self._fixed, *self.core]):
            self._add(line, tally.gain(line)[1])
        self._extra: list[int] = []  # -1 for a place that is not worth filling
        for needed in (2 * tally.cover_weight, tally.cover_weight, 1.0, 0.3, _WORTHWHILE):
            for line in self._lines if self._room else ():
                if self._room and line not in tally.level:
                    gain, level = tally.gain(line)
                    if gain >= max(needed, _WORTHWHILE):
                        self._add(line, level)
                        self._extra.append(line)
        self._extra += [-1] * min(self._room, len(self._lines) - len(tally.level))
        self._best = (self._merit(), list(self.core), dict(tally.level))

    def _merit(self) -> tuple[int, float]:
        return self.tally.covered * (self.tally.cover_weight > 0), self.tally.score

    def _add(self, line: int, level: int) -> None:
        self.tally.add(line, level)
        self._room -= not self._installed[line]

    def _remove(self, line: int) -> None:
        self.tally.remove(line)
        self._room += not self._installed[line]

    def anneal(self, work: int, hottest: float, repair: bool = False) -> None:
        """Cool from `hottest`, looking at about `work` options in all, and keep the best state.

        With `repair`, most of the work goes to the devices that share a bus with another.
        """
        places = len(self.core) + len(self._extra) + len(self._fixed)
        if not places:
            return
        turns = cycle(self._rng.permutation(places).tolist())
        watchful = places <= 400  # a larger state is too slow to copy at every improvement
        temperatures = [*np.geomspace(hottest, 0.004, _STAGES - 4).tolist(), 0, 0, 0, 0]
        for temperature in track(temperatures, "Placing devices", _STAGES):
            limit = self.work + work // _STAGES
            while self.work < limit:
                place = next(turns)
                alone = repair and place < len(self.core) and self.tally.alone(self.core[place])
                if alone and next(self._draws) % 8:
                    continue
                self._step(place, temperature)
                if watchful:
                    self._remember()
            self._remember()

    def _remember(self) -> None:
        if (merit := self._merit()) > self._best[0]:
            self._best = (merit, list(self.core), dict(self.tally.level))

    @property
    def merit(self) -> tuple[int, float]:
        return self._best[0]

    def placement(self, sites: Sites, settings: Floats) -> Placement:
        """The best state so far. Installed devices that can do nothing idle."""
        _, core, levels = self._best
        lines = np.array(list(levels), dtype=np.int64)
        ratios = np.ones(len(settings))
        ratios[lines] = settings[lines, np.array(list(levels.values()), dtype=np.int64)]
        lines = np.union1d(lines, np.flatnonzero(sites.installed))
        return Placement(lines, np.array(sorted(core), dtype=np.int64), ratios)

    def _step(self, place: int, temperature: float) -> None:
        self.work += 8
        if place < len(self.core):
            self._move_core(place, temperature)
        elif (place := place - len(self.core)) < len(self._extra):
            self._move_extra(place, temperature)
        else:
            line = self._fixed[place - len(self._extra)]
            self._remove(line)
            self._add(line, self.tally.gain(line)[1])

    def _move_core(self, place: int, temperature: float) -> None:
        tally, installed, forest = self.tally, self._installed, self._forest
        old = self.core[place]
        if not installed[old]:
            self._remove(old)
        staying, level = (0.0, 0) if installed[old] else tally.gain(old)
        bar = staying + temperature * next(self._noise)
        sources = [(old, -1)]
        if self._spare:
            index = next(self._draws) % len(self._spare)
            sources.append((self._spare[index], index))
        options = []
        for source, index in sources:
            lines = [*self._basis.circuit(source), *([source] if index >= 0 else [])]
            self.work += len(lines)
            for line in lines:
                if not self._useful[line]:
                    continue
                luck = temperature * next(self._noise)
                if line in tally.level:  # no new device there; an extra one can take `old` instead
                    gain = 0.0 if installed[line] else staying
                    option = (gain + luck, line, -1, source, index)
                elif self._room and tally.ceiling(line) + luck > bar:
                    gain, setting = tally.gain(line)
                    option = (gain + luck, line, setting, source, index)
                else:
                    continue
                if option[0] > bar:
                    options.append(option)

        for _, line, setting, source, index in sorted(options, reverse=True):
            if (loop := forest.circuit(line)) and old not in loop:
                self.work += len(loop)
                continue
            if line != source:
                self._basis.exchange([line], [source])
            if index >= 0:
                self._spare[index] = old
            forest.exchange([old], [line])
            self.core[place] = line
            if setting >= 0:
                self._add(line, setting)
            elif not installed[line]:
                self._extra[self._extra.index(line)] = -1 if installed[old] else old
                break
            elif not installed[old]:
                self._extra.append(-1)
            return
        if not installed[old]:
            self._add(old, level)

    def _move_extra(self, place: int, temperature: float) -> None:
        tally, old = self.tally, self._extra[place]
        lines = [self._lines[next(self._draws) % len(self._lines)] for _ in range(6)]
        if old >= 0:
            self._remove(old)
            lines += [old, *tally.beside(old)]
        self.work += len(lines)
        best = (-np.inf, -1, 0)
        for line in lines if self._room else ():
            if self._useful[line] and line not in tally.level:
                gain, level = tally.gain(line)
                if gain >= _WORTHWHILE:
                    best = max(best, (gain + temperature * next(self._noise), line, level))
        _, self._extra[place], level = best
        if best[1] >= 0:
            self._add(best[1], level)
