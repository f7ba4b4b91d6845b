"""The Lagrangian relaxation of maximum coverage: an upper bound, and a heuristic that nears it.

Give the covering constraint of each bus a Lagrange multiplier u from 0 to 1. A set D of devices
then covers at most

    L(u) = Σ (1 − u) + Σ_D (u_from + u_to)

buses. The best D for the second sum takes one minimum spanning forest to find, so any multipliers
give a bound, and the subgradient method lowers it. The same steps, with a reward for lines that
were chosen lately, settle on a D that nearly meets it.
"""

import math
from collections.abc import Callable
from functools import cached_property

import numpy as np

from gridmtd.algebra.cotrees import Cotrees
from gridmtd.arrays import Flags, Floats, Ints
from gridmtd.planning.placement.sites import Sites
from gridmtd.progress import track

_UNIT = 2**14  # multipliers are whole multiples of its inverse, which makes the bound exact
_REQUIRED_VALUE = 6  # the largest multiplier of a bus that must be covered, against 1 for any other
_TIER = 16 * _UNIT  # above any line's weight
_MOST_TIERS = 2**13  # so that the keys of four million lines stay exact as floats
_MOST_CHARGE = _MOST_TIERS * _TIER  # likewise; to charge too little only loosens the bound

# Rounds are as many as the work allows, which is counted in lines.
_BOUND_WORK, _BOUND_ROUNDS = 2_000_000, (40, 100)  # 40 come within 0.1% of the limit
_FIRST_STEP, _LAST_STEP, _MOMENTUM = 0.3, 0.005, 0.7  # steps shrink, and momentum damps zigzags
_BUDGET_STEP = 2  # for the logarithm of the budget's multiplier, which may grow a thousandfold
_SEARCH_WORK, _SEARCH_ROUNDS = 4_000_000, (70, 500)  # 70 come within 0.1% of the bound
_SEARCH_STEP = 0.02  # on average; it is random, so that lines at one bus do not move together
_INERTIA = 0.1  # the reward for a line that was always chosen: about five steps
_RECENCY = 0.3  # the share of the last round in that
_PREFERENCE = 0.1  # the weight of a line's own worth, which must do no more than break ties
_RESTART_ROUNDS, _RESTART_NOISE = 20, 0.02  # a random preference wins the last few buses


class CoverRelaxation:
    """Devices on `usable` lines, of which `rank` can be removed without splitting an island.

    Any core is such a set, under any metering. Lines of `tier` 0 are free, and `count` others may
    be had. The `rank` lines take the lowest tiers first, so the bound needs tiers of 0 and 1 only.
    """

    def __init__(
        self, sites: Sites, usable: Flags, tier: Ints, rank: int, count: int, required: Flags
    ) -> None:
        network = sites.network
        self._lines = lines = np.flatnonzero(~network.bridges)
        ends = np.r_[network.from_index[lines], network.to_index[lines]]
        nodes, ends = np.unique(ends, return_inverse=True)
        self._tail, self._head = ends.reshape(2, -1)
        self._cotrees = Cotrees(len(nodes), self._tail, self._head)
        self._rank, self._count = rank, count
        self._usable, self._priced = usable[lines], (usable & (tier > 0))[lines]
        coarse = np.ceil(tier[lines] * min(1, _MOST_TIERS / max(tier.max(), 1))).astype(np.int64)
        self._floor = np.where(self._usable, (coarse.max() + 1 - coarse) * _TIER, 0)

        given = network.ends(usable & (tier == 0)) | sites.guarded
        self._given = int(given.sum())  # covered by the free lines and the secured meters
        self._uncovered = (network.ends(usable) & ~given)[nodes]
        self._value = np.where(required[nodes], _REQUIRED_VALUE, 1) * self._uncovered
        self._in_series = np.bincount(ends) == 2

    @property
    def bound(self) -> int:
        """The most nodes that such devices cover, if they cover the required ones."""
        return self._descent[0]

    def priced_bound(self, price: Floats, amount: float) -> int:
        """The same for devices that cost at most `amount`, however many they are.

        The budget is relaxed too, with a Lagrange multiplier μ: L(u) + μ·(amount − Σ_D price).
        """
        typical = price[self._lines][self._priced].mean()
        price, amount, mu = price[self._lines] / typical, amount / typical, 1.0

        def heaviest(weight: Ints, step: float) -> tuple[Ints, int]:
            nonlocal mu
            charge = np.minimum(mu * _UNIT * price, _MOST_CHARGE).astype(np.int64)
            ranked = (weight - charge + _MOST_CHARGE + 1) * self._usable
            core = _heaviest(self._cotrees.heaviest(ranked), ranked, self._rank)
            chosen = np.union1d(core, np.flatnonzero(self._usable & (weight > charge)))
            term = math.ceil(mu * _UNIT * amount) + 1 - int(charge[chosen].sum())
            mu *= math.exp(_BUDGET_STEP * step * np.sign(price[chosen].sum() - amount))
            return chosen, term

        return self._descend(heaviest)[0]

    @cached_property
    def _descent(self) -> tuple[int, Floats]:
        return self._descend(lambda weight, _: (self._choice(weight), 0))

    def _descend(self, heaviest: Callable[[Ints, float], tuple[Ints, int]]) -> tuple[int, Floats]:
        """The least bound met, and the last multipliers. `heaviest` gives D and any term in μ."""
        u = np.where(self._in_series, 1, 0.5) * self._value
        least = every = int(self._uncovered.sum()) * _UNIT
        direction = np.zeros(len(u))
        rounds = int(np.clip(_BOUND_WORK // len(self._lines), *_BOUND_ROUNDS))
        steps = np.geomspace(_FIRST_STEP, _LAST_STEP, rounds).tolist()
        for step in track(steps, "Bounding the coverage", rounds):
            units = (u * _UNIT).astype(np.int64)
            chosen, term = heaviest(units[self._tail] + units[self._head], step)
            subgradient = self._devices_at(chosen) - 1
            least = min(least, every + int(units @ subgradient) + term)
            direction = _MOMENTUM * direction + (1 - _MOMENTUM) * subgradient
            u = np.clip(u - step * self._value * direction, 0, self._value)
        return self._given + least // _UNIT, u

    def suggestion(self, worth: Floats, rng: np.random.Generator) -> Ints:
        """Lines that cover many nodes, the core first. `worth`, from 0 to 1, breaks ties."""
        bound, u = self._descent
        preference, recency = _PREFERENCE * worth[self._lines], np.zeros(len(self._lines))
        required = self._value > 1
        goal = (int(required.sum()), bound - self._given)
        best, found = (-1, -1), np.zeros(0, dtype=np.int64)
        rounds = int(np.clip(_SEARCH_WORK // len(self._lines), *_SEARCH_ROUNDS))
        for done in track(range(rounds), "Spreading the devices", rounds):
            if done >= _SEARCH_ROUNDS[0] and done % _RESTART_ROUNDS == 0:
                preference = rng.uniform(0, _RESTART_NOISE, len(recency))
            weight = u[self._tail] + u[self._head] + preference + _INERTIA * recency
            chosen = self._choice((weight * _UNIT).astype(np.int64))
            devices = self._devices_at(chosen)
            covered = (devices > 0) & self._uncovered
            if (merit := (int(covered[required].sum()), int(covered.sum()))) >= best:
                best, found = merit, chosen
            if best >= goal:
                break
            recency *= 1 - _RECENCY
            recency[chosen] += _RECENCY
            step = rng.uniform(0, 2 * _SEARCH_STEP, len(u)) * self._value
            u = np.clip(u - step * (devices - 1), 0, self._value)
        return self._lines[found]

    def _choice(self, weight: Ints) -> Ints:
        """The heaviest devices. They are a basis of a matroid, so the greedy choice is exact."""
        ranked = self._floor + weight * self._usable
        core = _heaviest(self._cotrees.heaviest(ranked), ranked, self._rank)
        if (left := self._count - int(self._priced[core].sum())) <= 0:
            return core
        others = self._priced.copy()
        others[core] = False
        return np.concatenate([core, _heaviest(np.flatnonzero(others), weight, left)])

    def _devices_at(self, chosen: Ints) -> Ints:
        ends = np.concatenate([self._tail[chosen], self._head[chosen]])
        return np.bincount(ends, minlength=len(self._uncovered))


def _heaviest(lines: Ints, weight: Ints, count: int) -> Ints:
    """Ties go to the later line, so that the choice does not depend on how NumPy partitions."""
    if count >= len(lines):
        return lines
    key = weight[lines] * len(weight) + lines
    return lines[np.flatnonzero(key > np.partition(key, -count - 1)[-count - 1])]
