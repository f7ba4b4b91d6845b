"""A first purchase that bounds every line within reach, with as few items as that takes.

It is a basis of the evidence rows, chosen greedily for the largest pivots. Among flows alone that
is Kruskal's spanning tree of the least reactances, on which a small error in a tree line's flow
cannot hide a large one elsewhere.
"""

import heapq
from collections.abc import Iterator

import numpy as np

from gridmtd.arrays import Flags, Floats, Ints, Sparse
from gridmtd.planning.purchases.offers import DEVICES, METERS, Offers

_ROUNDING = 1e-10  # of a row's largest entry; what elimination leaves below this is taken as 0
_NEARLY_LARGEST = 0.5  # the share of the largest pivot that will do, which leaves room for sparsity

_Row = dict[int, float]


class GreedyBasis:
    """Gaussian elimination one row at a time. It is union-find where each row has two entries."""

    def __init__(self, rows: Sparse) -> None:
        self._start, self._column = rows.indptr.tolist(), rows.indices.tolist()
        self._value = rows.data.tolist()
        self._solved: dict[int, _Row] = {}  # each eliminated unknown, in terms of later ones
        self._merged = [1] * rows.shape[1]  # how many unknowns rest on each
        self.missing = int(rows.shape[1])  # the rank that is still to be found

    def take(self, rows: Ints, merit: Floats | None = None, most: float = np.inf) -> list[int]:
        """The places in `rows` of up to `most` that add to the rank, by largest merit × pivot."""
        merits = [1.0] * len(rows) if merit is None else merit.tolist()
        originals = [self._row(each) for each in rows.tolist()]
        sizes = [max(map(abs, row.values()), default=0.0) for row in originals]
        heap = [(-size * merits[place], place) for place, size in enumerate(sizes)]
        heapq.heapify(heap)
        taken: list[int] = []
        while heap and self.missing and len(taken) < most:
            expected, place = heapq.heappop(heap)
            if not (row := self._reduced(originals[place], sizes[place])):
                continue
            largest = max(map(abs, row.values()))
            if largest * merits[place] < -expected * _NEARLY_LARGEST:
                heapq.heappush(heap, (-largest * merits[place], place))
            else:
                self._eliminate(row, largest)
                taken.append(place)
        return taken

    def _row(self, index: int) -> _Row:
        own = slice(self._start[index], self._start[index + 1])
        return dict(zip(self._column[own], self._value[own], strict=True))

    def _eliminate(self, row: _Row, largest: float) -> None:
        large = (each for each, value in row.items() if abs(value) >= _NEARLY_LARGEST * largest)
        column = min(large, key=self._merged.__getitem__)
        pivot = row.pop(column)
        self._solved[column] = {each: -value / pivot for each, value in row.items()}
        for each in row:
            self._merged[each] += self._merged[column]
        self.missing -= 1

    def _reduced(self, row: _Row, size: float) -> _Row:
        """In the unknowns that are left. Those on the way are brought up to date too."""
        solved = self._solved
        stack = [each for each in row if each in solved]
        while stack:
            inner = [each for each in solved[stack[-1]] if each in solved]
            if stale := [each for each in inner if not solved.keys().isdisjoint(solved[each])]:
                stack += stale
                continue
            column = stack.pop()
            if inner:
                solved[column] = self._substituted(solved[column], 1.0)
        return self._substituted(row, size)

    def _substituted(self, row: _Row, size: float) -> _Row:
        total: _Row = {}
        for column, value in row.items():
            for each, share in self._solved.get(column, {column: 1.0}).items():
                total[each] = total.get(each, 0.0) + value * share
        return {each: value for each, value in total.items() if abs(value) > _ROUNDING * size}


def first_purchases(offers: Offers, allowance: Floats, importance: Floats) -> Iterator[Flags]:
    """Bases within the allowance: on the best tree and, where prices differ, the cheapest."""
    is_flow = offers.quantity < offers.lines
    basis = _beside_given(offers)
    needed, flows = basis.missing, np.unique(offers.quantity[is_flow])
    on_tree = np.isin(offers.quantity, flows[basis.take(flows)])

    # Devices go first where no meter can stand in for them, and then where they do the most.
    has_meter = np.isin(offers.quantity, offers.quantity[~offers.is_device])
    merit = offers.weight / np.append(importance, 1)[np.minimum(offers.quantity, offers.lines)]
    devices = np.flatnonzero(offers.is_device)
    by_tree = devices[np.lexsort((-merit[devices], has_meter[devices], ~on_tree[devices]))]
    orders = [by_tree]
    if len(np.unique(offers.price[devices])) > 1:
        orders.append(by_tree[np.argsort(offers.price[by_tree], kind="stable")])
    meters = np.flatnonzero(~offers.is_device)
    meter_price = offers.price[meters].min(initial=np.inf)
    for order in orders:
        basis, bought = _beside_given(offers), np.zeros(len(offers), dtype=bool)
        for item in order.tolist():
            count = needed - basis.missing
            if count >= allowance[DEVICES] or not basis.missing:
                break
            if offers.price[item] < meter_price or basis.missing > allowance[METERS]:
                bought[item] = bool(basis.take(offers.quantity[[item]]))
        for items in (meters[is_flow[meters]], meters[~is_flow[meters]], order):
            bought[items[basis.take(offers.quantity[items], np.sqrt(offers.weight[items]))]] = True
        if not basis.missing and (offers.used(bought) <= allowance).all():
            yield bought


def _beside_given(offers: Offers) -> GreedyBasis:
    basis, given = GreedyBasis(offers.rows), np.flatnonzero(offers.given)
    basis.take(given[given < offers.lines])
    basis.take(given[given >= offers.lines])
    return basis
