"""Hidden moves, which leave every flow at the case's own dispatch as it was (Tian et al.).

If the angles change by d, a line with drop Δ keeps its flow at the ratio Δ/(Δ + Δd). The limits on
the ratios are linear in d.
"""

from graphlib import TopologicalSorter
from typing import Any

import numpy as np
from scipy import sparse

from gridmtd.arrays import Floats
from gridmtd.errors import NoAnswerError
from gridmtd.model.limits import SMALLEST_MOVE
from gridmtd.planning.placement.hidden_cuts import HiddenCuts
from gridmtd.planning.problem import PlacementProblem
from gridmtd.power.dc import dc_flow, mw_per_rad
from gridmtd.progress import announce, track

_LEAST_DROP_RAD = 1e-9  # a line with less carries no flow, so no ratio on it can offset a Δd
_LEAST_WORTH = 1e-3  # so that the programs move even a device that detects nothing alone
_UNMOVED = 1e-7  # Δd/Δ within the solver's tolerance
_MARGIN, _ROUNDING = 1e-6, 1e-9  # a program asks for more than the least move, and a check for less
_ASKED_FOR = 1.01 * SMALLEST_MOVE  # a least move above this is the user's own
_LEAST_DRAW, _LEAST_SIDE_WEIGHT = 0.1, 0.5  # keep random weights and offsets well away from 0
_ENOUGH = 0.3  # of a device's range; moving this far counts for more than moving further
_ENOUGH_WEIGHT = 3  # by this much
_TUNING_WORK, _FEWEST_STARTS, _MOST_STARTS = 2000, 2, 16  # a start takes about a unit per device
_SIGN_ROUNDS = 3  # after each program, a device that did not move tries the other direction
_JITTER = (0.8, 1.2)  # of each device's worth, so that starts end at different vertices
_PEAK, _OTHERS, _INSIDE = 0.93, 0.05, 0.02  # the mix that takes a vertex into general position
_SIDE_STEPS, _BEST_WEIGHT = 4, 30  # likewise with a least move: random vertices, and the best


class HiddenMove:
    """A placement that allows hidden moves, and the d on it that detects best.

    An `offset` is d, with an entry for each cluster of buses.
    """

    def __init__(self, problem: PlacementProblem) -> None:
        announce("Placing devices on cuts")
        sites, limits, worth = problem.sites, problem.limits, problem.worth
        self.network = network = sites.network
        nominal = np.ones(network.lines)
        state = dc_flow(network, nominal)
        drop = state.flow_mw / mw_per_rad(network, nominal)
        span = np.sort(drop[:, None] * (1 / limits.far - 1), axis=1)
        low, high = np.minimum(span[:, 0], 0), np.maximum(span[:, 1], 0)
        direction = (low == 0).astype(np.int64) - (high == 0)
        usable = sites.allowed & ~limits.stepped & (abs(drop) > _LEAST_DROP_RAD)
        cuts = HiddenCuts(sites, usable, direction, worth)
        cut = cuts.best(None if problem.budget.amount is None else problem.allocation.new_devices)
        self.dimension = cuts.dimension(cut)
        self.lines = lines = np.flatnonzero(cut)

        cluster = cuts.clusters(cut)
        ends = np.c_[network.from_index, network.to_index][lines]
        clusters, index = np.unique(cluster[ends], return_inverse=True)
        self._clusters, self._ends = len(clusters), index.reshape(-1, 2)
        self._limits, self._direction = limits, direction[lines]
        self._worth = worth[lines] + _LEAST_WORTH
        self._low, self._high = low[lines], high[lines]
        # From the angles, so that parallel lines get the very same ratio.
        angle = state.angle_rad
        self._drop = angle[ends[:, 0]] - angle[ends[:, 1]] - network.shift_rad[lines]
        self._offset = self._tuned(problem)

    def ratios(self, scale: float = 1) -> Floats:
        """A ratio for every line. Any multiple of d gives a hidden move too."""
        return self._ratios(scale * self._offset)

    def keeps_least_move(self, scale: float) -> bool:
        return self._is_far_enough(scale * self._offset)

    def _tuned(self, problem: PlacementProblem) -> Floats:
        """The d that detects best, of those that linear programs give from random starts."""
        rng = problem.rng
        count = int(np.clip(_TUNING_WORK // len(self.lines), _FEWEST_STARTS, _MOST_STARTS))
        peaks = []
        for _ in track(range(count), "Tuning the hidden move", count):
            offset = self._inside(rng)
            sign = np.sign(self._across(offset))
            for _ in range(_SIGN_ROUNDS):
                offset = self._furthest(sign, self._worth * rng.uniform(*_JITTER, len(sign)))
                across = self._across(offset)
                sign = np.where(abs(across) > _UNMOVED * abs(self._drop), np.sign(across), -sign)
                sign = np.where(self._direction != 0, self._direction, sign)
            peaks.append(offset)
        # A vertex has ratios that coincide; a little of the others puts it in general position.
        others = np.average(peaks, axis=0, weights=rng.random(count) + _LEAST_DRAW)
        mixed = [_PEAK * peak + _OTHERS * others + _INSIDE * self._inside(rng) for peak in peaks]
        for offset in sorted(mixed, key=lambda d: -problem.detection_rate(self._ratios(d))):
            if (cleared := self._cleared(offset, rng)) is not None:
                return cleared
        raise NoAnswerError(
            "no hidden move was found that keeps every ratio as far from 1 as was asked: flows "
            "tie the ratios of a cut together; lower --min-move, or let the limits reach 1"
        )

    def _ratios(self, offset: Floats) -> Floats:
        ratios, far = np.ones(self.network.lines), self._limits.far[self.lines]
        exact = self._drop / (self._drop + self._across(offset))
        ratios[self.lines] = np.clip(exact, np.minimum(far[:, 0], 1), np.maximum(far[:, 1], 1))
        return ratios

    def _is_far_enough(self, offset: Floats) -> bool:
        return bool((abs(self._across(offset)) >= self._least(offset) * (1 - _ROUNDING)).all())

    def _across(self, offset: Floats) -> Floats:
        return offset[self._ends[:, 0]] - offset[self._ends[:, 1]]

    def _least(self, offset: Floats) -> Floats:
        """The least |Δd| on each line, on its side of 1, if the user asked for one."""
        near = self._limits.near[self.lines, (self._ratios(offset)[self.lines] > 1).astype(int)]
        return np.where(abs(near - 1) > _ASKED_FOR, abs(self._drop * (1 / near - 1)), 0)

    def _cleared(self, offset: Floats, rng: np.random.Generator) -> Floats | None:
        """`offset`, or else a d with the same signs that keeps the least move, if there is one."""
        if self._is_far_enough(offset):
            return offset
        sign, least = np.sign(self._across(offset)), self._least(offset) * (1 + _MARGIN)
        weights = [self._worth, *rng.normal(size=(_SIDE_STEPS, len(sign)))]
        found = [self._furthest(sign, weight, least) for weight in weights]
        shares = [_BEST_WEIGHT, *rng.uniform(_LEAST_SIDE_WEIGHT, 1, _SIDE_STEPS)]
        mixed = np.average(found, axis=0, weights=shares)
        return mixed if self._is_far_enough(mixed) else None

    def _inside(self, rng: np.random.Generator) -> Floats:
        """A random d that moves every device, within its limits."""
        below: dict[int, list[int]] = {cluster: [] for cluster in range(self._clusters)}
        for (one, other), way in zip(self._ends.tolist(), self._direction.tolist(), strict=True):
            if way:
                below[one if way > 0 else other].append(other if way > 0 else one)
        offset = rng.uniform(_LEAST_DRAW, 1, self._clusters)
        for cluster in TopologicalSorter(below).static_order():
            offset[cluster] += offset[below[cluster]].max(initial=0)
        across = self._across(offset)
        return offset * float((np.where(across > 0, self._high, self._low) / across).min())

    def _furthest(self, sign: Floats, weight: Floats, least: Floats | None = None) -> Floats:
        """The d that moves the devices furthest in the directions `sign`; 0 if there is none."""
        from scipy.optimize import linprog

        count = len(sign)
        reach = np.where(sign > 0, self._high, -self._low)
        back = np.where(sign > 0, -self._low, self._high) if least is None else -least
        entries = (
            np.outer(sign / reach, [1, -1]).ravel(),
            (np.arange(2 * count) // 2, self._ends.ravel()),
        )
        share = sparse.csr_array(entries, (count, self._clusters))  # of each device's range
        blocks: Any = [[share, None], [-share, None], [-share, sparse.eye_array(count)]]
        result = linprog(
            np.r_[-weight @ share, -_ENOUGH_WEIGHT * abs(weight)],
            A_ub=sparse.block_array(blocks),
            b_ub=np.r_[np.ones(count), back / reach, np.zeros(count)],
            bounds=[(None, None)] * self._clusters + [(None, _ENOUGH)] * count,
        )
        return np.zeros(self._clusters) if result.x is None else result.x[: self._clusters]
