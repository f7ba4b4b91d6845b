"""Choosing groups that share no line, for the highest watched rate within some funds."""

import heapq
import math
from collections.abc import Iterable, Sequence

import numpy as np

from gridmtd.arrays import Flags, Ints
from gridmtd.progress import track
from gridmtd.secrecy.groups import GroupFit, GroupModel

_STAGES = 40
_MOST_STEPS = 400_000  # about ten seconds
_WORTH_JOINING = 0.02  # buses' worth; a group that adds less to its lone devices is passed over
_HOTTEST, _COLDEST = 0.08, 0.003  # buses' worth of detection
_FIRST_TOLL = 0.3  # the same for a device of average price
_TOLL_STEP = 0.3  # its change, as a share, over a pass through the groups while off the funds
_REQUIRED = 5.0  # buses' worth, for a device at a bus that must be protected
_RESOLUTION = 2048


class Selection:
    """Simulated annealing. A step takes in one group and drops those that overlap it, or drops one.

    Funds are kept by a toll on each device's price, which rises while they are overspent. Prices
    are whole numbers, so that sums are exact. `fits` has the groups under each of some loads.
    """

    def __init__(
        self,
        model: GroupModel,
        fits: Sequence[list[GroupFit]],
        price: Sequence[int],
        funds: int,
        required: Flags | None = None,
    ) -> None:
        network = model.network
        self.lines: list[list[int]] = [each for fit in fits[0] for each in fit.lines.tolist()]
        # Averaged as roots, so that one load at which a line idles does not carry the rest.
        secrecy = [
            np.mean([np.sqrt(each.secrecy) for each in same], axis=0) ** 2
            for same in zip(*fits, strict=True)
        ]
        self._effects = [
            [(node, amount) for node, amount in zip(nodes, row, strict=True) if amount > 1e-9]
            for fit, amounts in zip(fits[0], secrecy, strict=True)
            for nodes, row in zip(fit.nodes.tolist(), amounts.tolist(), strict=True)
        ]
        self._price = [sum(price[line] for line in lines) for lines in self.lines]
        self._unit = sum(price) / sum(map(bool, price)) if any(price) else 1.0
        self._funds = funds
        self._alone = {lines[0]: k for k, lines in enumerate(self.lines) if len(lines) == 1}
        self._free = [not each for each in price]

        self._middle = (
            max(model.curve.strength_for(0.5), 1) if model.curve.degrees_of_freedom else 1
        )
        share = np.arange(_RESOLUTION + 1) / (_RESOLUTION + 1)
        self._rates: list[float] = model.rate((self._middle * share / (1 - share)) ** 2).tolist()
        self._bonus = (
            _REQUIRED * (np.zeros(network.nodes) if required is None else required)
        ).tolist()
        self._secrecy, self._devices = [0.0] * network.nodes, [0] * network.nodes
        self._value = [self._rates[0]] * network.nodes
        self._owner = [-1] * network.lines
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
        count, toll = len(self._useful), _FIRST_TOLL / self._unit
        self._fill()
        best = (self._total, sorted(self._chosen))
        steps = min(sweeps * count, _MOST_STEPS) // _STAGES + 1
        rise = math.exp(_TOLL_STEP / min(count, steps))
        for heat in track(
            np.geomspace(_HOTTEST, _COLDEST, _STAGES).tolist(), "Grouping devices", _STAGES
        ):
            luck = (heat * rng.exponential(size=steps)).tolist()
            for group, slack in zip(rng.choice(self._useful, steps).tolist(), luck, strict=True):
                self._step(group, toll, slack)
                toll = toll * rise if self._spent > self._funds else toll / rise
                if self._spent <= self._funds and self._total > best[0] + 1e-9:
                    best = (self._total, list(self._chosen))
        self._exchange(sorted(self._chosen), best[1])
        self._fill()
        chosen = [self.lines[group] for group in sorted(self._chosen)]
        sizes = sorted(set(map(len, chosen)))
        return [np.array([each for each in chosen if len(each) == size]) for size in sizes]

    def _step(self, group: int, toll: float, slack: float) -> None:
        before, owner = self._total - toll * self._spent, self._owner
        leaving = {owner[line] for line in self.lines[group]} - {-1}
        entering = [] if group in leaving else [group]
        wanted = self.lines[group] if entering else ()
        for each in leaving:  # a device that costs nothing stays, on its own
            kept = (k for k in self.lines[each] if self._free[k] and k not in wanted)
            entering += [self._alone[line] for line in kept]
        self._exchange(leaving, entering)
        if self._total - toll * self._spent < before - slack:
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

    def _fill(self) -> None:
        """Spend what is left on the groups that gain most for their price."""

        def gain(group: int) -> float:
            price = max(self._price[group], 1e-9 * len(self.lines[group]))
            return (self._gain([group]) + 1e-9) / price

        def fits(group: int) -> bool:
            vacant = all(self._owner[line] < 0 for line in self.lines[group])
            return vacant and self._spent + self._price[group] <= self._funds

        queue = [(-gain(group), group, -1) for group in self._useful if fits(group)]
        heapq.heapify(queue)
        while queue:  # gains only fall, so one that is still the best after an update is taken
            _, group, as_of = heapq.heappop(queue)
            if fits(group) and as_of == len(self._chosen):
                self._change(group, 1)
            elif fits(group):
                heapq.heappush(queue, (-gain(group), group, len(self._chosen)))

    def _change(self, group: int, sign: int) -> None:
        secrecy, value, devices, total = self._secrecy, self._value, self._devices, self._total
        for node, amount in self._effects[group]:
            devices[node] += sign
            secrecy[node] = secrecy[node] + sign * amount if devices[node] else 0.0
            strength = math.sqrt(abs(secrecy[node]))
            rate = self._rates[int(_RESOLUTION * strength / (strength + self._middle))]
            rate += self._bonus[node] if devices[node] else 0.0
            total += rate - value[node]
            value[node] = rate
        self._total, self._spent = total, self._spent + sign * self._price[group]
        for line in self.lines[group]:
            self._owner[line] = group if sign > 0 else -1
        (self._chosen.add if sign > 0 else self._chosen.remove)(group)
