"""The largest forest that is disjoint from some basis of a second matroid.

This is matroid union by shortest augmenting paths (Edmonds, 1968). Where edges have a price,
Frank's weight splitting (1981) keeps the forest the cheapest of its size at every step.
"""

from collections.abc import Sequence

from gridmtd.algebra.matroids import Basis, Forest
from gridmtd.arrays import Ints
from gridmtd.graph import DisjointSets


class Packing:
    """A `forest` on allowed edges beside a disjoint `basis`, which is rearranged to make room.

    Once `fill` has run out of paths, `stuck` marks a set R that proves the forest largest: no
    forest and basis together can hold more than |E − R| + rank(R ∩ allowed) + basis rank(R).
    """

    def __init__(
        self, nodes: int, tail: Ints, head: Ints, basis: Basis, allowed: Sequence[bool]
    ) -> None:
        self.basis = basis
        self.forest = Forest(nodes, tail, head)
        self.size = 0
        self.stuck = [False] * len(tail)
        self._allowed = allowed
        self._ends = list(zip(tail.tolist(), head.tolist(), strict=True))
        self._trees = DisjointSets(nodes)  # exchanges never change which nodes the forest joins
        self._price: Sequence[int] = [0] * len(tail)
        self._potential = [0] * len(tail)
        self._toll = 0  # what the next edge adds to the total price

    @property
    def members(self) -> list[int]:
        return [edge for edge, held in enumerate(self.forest.holds) if held]

    def fill(self, order: Sequence[int], most: int | None = None) -> None:
        """Grow the forest to its largest size or to `most` edges, trying edges in `order`."""
        self.stuck = [False] * len(self.stuck)
        for search in (False, True):  # first what goes straight in
            for edge in order:
                if self.size == most:
                    return
                if self.basis.holds[edge] or self.forest.holds[edge] or self.stuck[edge]:
                    continue
                if self._fits(edge):
                    self._apply(edge, {edge: None})
                elif search:
                    self._search(edge)

    def fill_cheaply(
        self, order: Sequence[int], price: Sequence[int], largest: int, budget: int
    ) -> None:
        """Grow an empty forest as far as `budget` allows, given the size of the `largest`."""
        self._price = price
        while self.size < largest and self._toll <= budget:
            before = self.size
            affordable = budget // self._toll if self._toll else largest
            self.fill(order, min(largest, before + affordable))
            budget -= (self.size - before) * self._toll
            for edge, stuck in enumerate(self.stuck):
                self._potential[edge] += not stuck
            self._toll += 1

    def _fits(self, edge: int) -> bool:
        if not self._allowed[edge] or self._potential[edge] + self._price[edge] != self._toll:
            return False
        one, other = self._ends[edge]
        return self._trees.find(one) != self._trees.find(other)

    def _search(self, source: int) -> None:
        """Breadth-first over 'this edge could displace that one', to an edge that fits."""
        potential, price, stuck = self._potential, self._price, self.stuck
        displaced_by: dict[int, int | None] = {source: None}
        queue = [source]
        for edge in queue:
            found: list[int] = []
            if self._allowed[edge] and not self.forest.holds[edge]:
                level = potential[edge] + price[edge]
                found += [e for e in self.forest.circuit(edge) if potential[e] + price[e] == level]
            if not self.basis.holds[edge]:
                found += [e for e in self.basis.circuit(edge) if potential[e] == potential[edge]]
            for other in found:
                if not (stuck[other] or other in displaced_by):
                    displaced_by[other] = edge
                    if self._fits(other):
                        self._apply(other, displaced_by)
                        return
                    queue.append(other)
        for edge in queue:
            stuck[edge] = True

    def _apply(self, last: int, displaced_by: dict[int, int | None]) -> None:
        forest_moves: tuple[list[int], list[int]] = ([], [last])
        basis_moves: tuple[list[int], list[int]] = ([], [])
        edge = last
        while (earlier := displaced_by[edge]) is not None:
            leaving, entering = forest_moves if self.forest.holds[edge] else basis_moves
            leaving.append(edge)
            entering.append(earlier)
            edge = earlier
        self.forest.exchange(*forest_moves)
        self.basis.exchange(*basis_moves)
        self._trees.join(*self._ends[last])
        self.size += 1
