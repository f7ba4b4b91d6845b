"""Weighted set packing: disjoint groups with the highest watched rate within a budget."""

import heapq
import math
from collections.abc import Iterable, Sequence

import numpy as np

from gridmtd.arrays import Flags, Ints
from gridmtd.model.money import Budget
from gridmtd.progress import track
from gridmtd.secrecy.groups import GroupFit, GroupModel

# Scores are sums of the buses' detection rates, so 1 is one bus at which every attack is caught.
_STAGES = 40  # temperatures, which makes each about 8% below the last
_MOST_STEPS = 400_000  # about ten seconds
_WORTH_JOINING = 0.02  # a group that adds less to its lone devices is passed over
_HOTTEST, _COLDEST = 0.08, 0.003  # a loss of this size is accepted with a chance of 1/e
_FIRST_MULTIPLIER = 0.3  # the penalty for a device of average price
_MULTIPLIER_STEP = 0.3  # the change in its logarithm over a pass through the groups
_REQUIRED = 5.0  # for a device at a bus that must be protected, which outweighs any detection
_RESOLUTION = 2048  # entries in the table of rates
_ROUNDING = 1e-9  # a smaller effect or gain is none, and a free device costs this much


class GroupPacking:
    """Simulated annealing. A step takes in one group and drops those that overlap it, or drops one.

    The budget Σ price ≤ limit is relaxed: it maximises score − μ·Σ price, where the Lagrange
    multiplier μ rises while the limit is exceeded and falls otherwise. `fits` has the groups under
    each of some loads. Each `required` node earns a bonus, and `fixed` lines are paid for first.
    """

    def __init__(
        self,
        model: GroupModel,
        fits: Sequence[list[GroupFit]],
        budget: Budget,
        required: Flags | None = None,
        fixed: Sequence[int] = (),
    ) -> None:
        network = model.network
        price = [0 if line in fixed else cost for line, cost in enumerate(budget.cost)]
        self.lines: list[list[int]] = [each for fit in fits[0] for each in fit.lines.tolist()]
        # Averaged as roots, so that one load at which a line idles does not carry the rest.
        mean_square = [
            np.mean([np.sqrt(each.mean_square) for each in same], axis=0) ** 2
            for same in zip(*fits, strict=True)
        ]
        # For each group, what it adds to the mean squared strength at each of its nodes.
        self._effects = [
            [(node, amount) for node, amount in zip(nodes, row, strict=True) if amount > _ROUNDING]
            for fit, amounts in zip(fits[0], mean_square, strict=True)
            for nodes, row in zip(fit.nodes.tolist(), amounts.tolist(), strict=True)
        ]
        self._price = [sum(price[line] for line in lines) for lines in self.lines]
        self._mean_price = sum(price) / sum(map(bool, price)) if any(price) else 1.0
        self._limit = math.inf if budget.limit is None else budget.limit - budget.cost_of(fixed)
        self._alone = {lines[0]: k for k, lines in enumerate(self.lines) if len(lines) == 1}
        self._free = [not each for each in price]

        # The table of rates is even in s/(s + s½), where an attack of strength s½ is half caught.
        self._half_caught = (
            max(model.curve.strength_for(0.5), 1) if model.curve.degrees_of_freedom else 1
        )
        share = np.arange(_RESOLUTION + 1) / (_RESOLUTION + 1)
        strengths = self._half_caught * share / (1 - share)
        self._rates: list[float] = model.rate(strengths**2).tolist()
        self._bonus = (
            _REQUIRED * (np.zeros(network.nodes) if required is None else required)
        ).tolist()
        self._mean_square, self._devices = [0.0] * network.nodes, [0] * network.nodes
        self._value = [self._rates[0]] * network.nodes
        self._group_of = [-1] * network.lines
        self._chosen: set[int] = set()
        self._total, self._spent = 0.0, 0
        self._useful = [
            group
            for group, lines in enumerate(self.lines)
            if len(lines) == 1
            or self._gain([group]) > self._gain([self._alone[k] for k in lines]) + _WORTH_JOINING
        ]

    def search(self, sweeps: int, rng: np.random.Generator) -> list[Ints]:
        """The best choice found in so many steps for each group, as an array for each size."""
        count, mu = len(self._useful), _FIRST_MULTIPLIER / self._mean_price
        self._fill_greedily()
        best = (self._total, sorted(self._chosen))
        steps = min(sweeps * count, _MOST_STEPS) // _STAGES + 1
        rise = math.exp(_MULTIPLIER_STEP / min(count, steps))
        for temperature in track(
            np.geomspace(_HOTTEST, _COLDEST, _STAGES).tolist(), "Grouping devices", _STAGES
        ):
            losses = (temperature * rng.exponential(size=steps)).tolist()
            for group, loss in zip(rng.choice(self._useful, steps).tolist(), losses, strict=True):
                self._step(group, mu, loss)
                mu = mu * rise if self._spent > self._limit else mu / rise
                if self._spent <= self._limit and self._total > best[0] + _ROUNDING:
                    best = (self._total, list(self._chosen))
        self._exchange(sorted(self._chosen), best[1])
        self._fill_greedily()
        chosen = [self.lines[group] for group in sorted(self._chosen)]
        sizes = sorted(set(map(len, chosen)))
        return [np.array([each for each in chosen if len(each) == size]) for size in sizes]

    def _step(self, group: int, mu: float, allowed_loss: float) -> None:
        """The Metropolis rule: `allowed_loss` is exponential, with the temperature as its mean."""
        before, group_of = self._total - mu * self._spent, self._group_of
        leaving = {group_of[line] for line in self.lines[group]} - {-1}
        entering = [] if group in leaving else [group]
        wanted = self.lines[group] if entering else ()
        for each in leaving:  # a device that costs nothing stays, on its own
            kept = (k for k in self.lines[each] if self._free[k] and k not in wanted)
            entering += [self._alone[line] for line in kept]
        self._exchange(leaving, entering)
        if self._total - mu * self._spent < before - allowed_loss:
            self._exchange(entering, leaving)

    def _exchange(self, leaving: Iterable[int], entering: Iterable[int]) -> None:
        for each in leaving:
            self._change(each, -1)
        for each in entering:
            self._change(each, 1)

    def _gain(self, groups: list[int]) -> float:
        before = self._total
        self._exchange((), groups)
        after = self._total
        self._exchange(groups, ())
        return after - before

    def _fill_greedily(self) -> None:
        """Spend what is left by the lazy greedy algorithm, on the most gain for the price."""

        def gain(group: int) -> float:
            price = max(self._price[group], _ROUNDING * len(self.lines[group]))
            return (self._gain([group]) + _ROUNDING) / price

        def fits(group: int) -> bool:
            vacant = all(self._group_of[line] < 0 for line in self.lines[group])
            return vacant and self._spent + self._price[group] <= self._limit

        queue = [(-gain(group), group, -1) for group in self._useful if fits(group)]
        heapq.heapify(queue)
        while queue:  # gains only fall, so one that is still the best after an update is taken
            _, group, as_of = heapq.heappop(queue)
            if fits(group) and as_of == len(self._chosen):
                self._change(group, 1)
            elif fits(group):
                heapq.heappush(queue, (-gain(group), group, len(self._chosen)))

    def _change(self, group: int, sign: int) -> None:
        """Add a group (+1) or remove it (−1), and update the score and the cost."""
        mean_square, value = self._mean_square, self._value
        devices, total = self._devices, self._total
        for node, amount in self._effects[group]:
            devices[node] += sign
            mean_square[node] = mean_square[node] + sign * amount if devices[node] else 0.0
            strength = math.sqrt(abs(mean_square[node]))
            rate = self._rates[int(_RESOLUTION * strength / (strength + self._half_caught))]
            rate += self._bonus[node] if devices[node] else 0.0
            total += rate - value[node]
            value[node] = rate
        self._total, self._spent = total, self._spent + sign * self._price[group]
        for line in self.lines[group]:
            self._group_of[line] = group if sign > 0 else -1
        (self._chosen.add if sign > 0 else self._chosen.remove)(group)
