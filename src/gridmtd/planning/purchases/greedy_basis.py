"""Choosing rows of a sparse matrix greedily for a large volume, by Gaussian elimination."""

import heapq
import math

_ROUNDING = 1e-10  # of a row's largest entry; what elimination leaves below this is taken as 0
_NEARLY_LARGEST = 0.5  # a row is taken if elimination has left it this share of its expected size

_SMALL_PIVOT = (
    0.1  # of a row's first size; rows that fall below it wait until few unknowns are left
)

_Row = dict[int, float]


class GreedyBasis:
    """Rows are eliminated one at a time, which is union-find where each has two entries.

    A pivot may be as small as `least_pivot` of its row's largest entry, to keep the rest sparse.
    """

    def __init__(self, columns: int, least_pivot: float = 0.1) -> None:
        self._solved: dict[int, _Row] = {}  # each eliminated unknown, in terms of later ones
        self._merged = [1.0] * columns  # about how many unknowns rest on each
        self._least_pivot = least_pivot
        self.missing = columns  # the rank that is still to be found

    @property
    def pivots(self) -> list[int]:
        return list(self._solved)

    def take(
        self,
        rows: list[_Row],
        shortest_first: bool = False,
        least: float = 0.0,
        most: float = math.inf,
    ) -> list[int]:
        """The places of up to `most` that add to the rank, when the largest are tried first.

        Many long rows would fill in. For those, `shortest_first` is like a minimum-degree order.
        A row is passed over if elimination leaves under the share `least` of it.
        """
        sizes = [max(map(abs, row.values()), default=0.0) for row in rows]

        def merit(row: _Row, place: int) -> float:
            largest = max(map(abs, row.values()))
            return largest / sizes[place] / len(row) ** 3 if shortest_first else largest

        heap = [(-merit(row, place), place) for place, row in enumerate(rows) if sizes[place]]
        heapq.heapify(heap)
        taken: list[int] = []
        while heap and self.missing and len(taken) < most:
            expected, place = heapq.heappop(heap)
            if not (row := self._reduced(rows[place], sizes[place])):
                continue
            if least and max(map(abs, row.values())) < least * sizes[place]:
                continue
            if (left := merit(row, place)) < -expected * _NEARLY_LARGEST:
                heapq.heappush(heap, (-left, place))
            else:
                self._eliminate(row)
                taken.append(place)
        return taken

    def take_dominant(self, rows: list[_Row]) -> list[int]:
        """The same for many long rows that each have a dominant entry, as injections do.

        The largest row for each unknown gives a diagonally dominant matrix. Those are taken first,
        in a sparse order, unless their pivots become small; and then any, by size.
        """
        rows = [self._reduced(row, max(map(abs, row.values()), default=0.0)) for row in rows]
        leading = [max(((abs(v), c) for c, v in row.items()), default=(0.0, -1)) for row in rows]
        by_size = sorted(range(len(rows)), key=leading.__getitem__)
        first = list({leading[place][1]: place for place in by_size}.values())
        taken = self.take([rows[place] for place in first], True, _SMALL_PIVOT)
        return [first[place] for place in taken] + self.take(rows)

    def _eliminate(self, row: _Row) -> None:
        largest = max(map(abs, row.values()))
        large = (each for each, value in row.items() if abs(value) >= self._least_pivot * largest)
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
