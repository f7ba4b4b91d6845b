"""The largest forest that is disjoint from some basis of a second matroid.

This is matroid union by shortest augmenting paths (Edmonds, 1968). Where edges have a price it is
weighted matroid intersection: the cheapest path at each step keeps the forest the cheapest of its
size (Lawler, 1975), and Frank's weight splitting (1981) lets Dijkstra's algorithm find it.
"""

import heapq
from collections.abc import Sequence

from gridmtd.algebra.matroids import Basis, Forest
from gridmtd.arrays import Ints
from gridmtd.graph import DisjointSets

# A search tree in the exchange graph: for each edge that was reached, the edge that would take its
# place. The source is its own predecessor.
Predecessors = dict[int, int]


def augmenting_path(last: int, displaced_by: Predecessors) -> list[int]:
    """The edges from `last` back to the source of a search."""
    path = [last]
    while (earlier := displaced_by[path[-1]]) != path[-1]:
        path.append(earlier)
    return path


class Packing:
    """A `forest` on allowed edges beside a disjoint `basis`, which is rearranged to make room.

    The forest starts with the edges that are `given`. Once `fill` has run out of paths, `stuck`
    marks a set R that proves the forest largest: no forest and basis together can hold more than
    |E − R| + rank(R ∩ allowed) + basis rank(R).
    """

    def __init__(
        self,
        nodes: int,
        tail: Ints,
        head: Ints,
        basis: Basis,
        allowed: Sequence[bool],
        given: Sequence[int] = (),
    ) -> None:
        self.basis = basis
        self.forest = Forest(nodes, tail, head, given)
        self.size = len(given)
        self.stuck = [False] * len(tail)
        self._allowed = allowed
        self._tail: list[int] = tail.tolist()
        self._head: list[int] = head.tolist()
        self._trees = DisjointSets(nodes)  # exchanges never change which nodes the forest joins
        for edge in given:
            self._trees.join(self._tail[edge], self._head[edge])

    @property
    def members(self) -> list[int]:
        return [edge for edge, held in enumerate(self.forest.holds) if held]

    @property
    def spare(self) -> list[int]:
        """The edges in neither the forest nor the basis."""
        holds = zip(self.forest.holds, self.basis.holds, strict=True)
        return [edge for edge, held in enumerate(holds) if not any(held)]

    def swap_path(self, old: int, new: int) -> tuple[list[int], int]:
        """How `new` can replace a member in the forest, and the number of edges looked at in vain.

        The path has edges that enter and leave by turns, and is empty if none was found.
        """
        loop = self.forest.circuit(new)
        return ([new, old], 0) if not loop or old in loop else ([], len(loop))

    def swap(self, path: list[int]) -> None:
        """Follow a `swap_path`. The caller keeps the basis clear of the new member."""
        self.forest.exchange(path[1::2], path[0::2])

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
                    self._augment(edge, {edge: edge})
                elif search:
                    self._search(edge)

    def fill_cheaply(
        self, order: Sequence[int], price: Sequence[int], most: int, limit: int | None
    ) -> list[int]:
        """Grow an empty forest at least cost, up to `limit`. Returns each edge's marginal cost.

        A price is split into a share that the basis sees and one that the forest sees, such that
        no exchange in either gains. An unused edge's first share is then a lower bound on the cost
        of any path from it, so only the edge with the least needs a search.
        """
        dearest = max(price, default=0)
        in_basis = [each if ok else dearest for each, ok in zip(price, self._allowed, strict=True)]
        in_forest = [0] * len(price)
        self._maximise_basis(order, in_basis)
        holds, marginal_costs = self.basis.holds, list[int]()
        waiting = [(in_basis[e], False, turn, e) for turn, e in enumerate(order) if not holds[e]]
        heapq.heapify(waiting)
        spent = 0
        while waiting and self.size < most:
            bound, search, turn, edge = heapq.heappop(waiting)
            if limit is not None and spent + bound > limit:
                break
            fits = self._fits(edge)
            path = (edge, {edge: edge}) if fits else None
            if search and not fits:  # which comes after all that go straight in at this cost
                path = self._cheapest_path(edge, in_basis, in_forest)
            if path and in_basis[edge] == bound:
                self._augment(*path)
                marginal_costs.append(bound)
                spent += bound
            elif not self.stuck[edge]:
                heapq.heappush(waiting, (in_basis[edge], True, turn, edge))
        return marginal_costs

    def _maximise_basis(self, order: Sequence[int], weight: Sequence[int]) -> None:
        """Make the basis one of maximum weight, by greedy exchanges."""
        dearest_first = sorted(order, key=weight.__getitem__)[::-1]
        lightest = min(weight, default=0)
        for edge in [e for e in dearest_first if not self.basis.holds[e] and weight[e] > lightest]:
            member = min(self.basis.circuit(edge), key=weight.__getitem__, default=edge)
            if weight[member] < weight[edge]:
                self.basis.exchange([member], [edge])

    def _fits(self, edge: int) -> bool:
        find = self._trees.find
        return self._allowed[edge] and find(self._tail[edge]) != find(self._head[edge])

    def _displaceable(self, edge: int) -> tuple[Sequence[int], Sequence[int]]:
        """The edges of the forest, and of the basis, whose place an edge could take."""
        joins = self._allowed[edge] and not self.forest.holds[edge]
        return (
            self.forest.circuit(edge) if joins else (),
            () if self.basis.holds[edge] else self.basis.circuit(edge),
        )

    def _search(self, source: int) -> None:
        """Augment by breadth-first search of the exchange graph, to an edge that fits."""
        stuck = self.stuck
        displaced_by = {source: source}
        queue = [source]
        for edge in queue:
            for circuit in self._displaceable(edge):
                for other in circuit:
                    if not (stuck[other] or other in displaced_by):
                        displaced_by[other] = edge
                        if self._fits(other):
                            self._augment(other, displaced_by)
                            return
                        queue.append(other)
        for edge in queue:
            stuck[edge] = True

    def _cheapest_path(
        self, source: int, in_basis: list[int], in_forest: list[int]
    ) -> tuple[int, Predecessors] | None:
        """The cheapest augmenting path, by Dijkstra's algorithm. The shares move to make it free.

        Of equally cheap paths it takes one with the fewest steps, as only those can be applied.
        """
        stuck = self.stuck
        displaced_by = {source: source}
        best = {source: (0, 0)}  # distance and steps
        settled: list[tuple[int, int]] = []
        heap = [(0, 0, True, source)]  # an entry with False ends the path at its edge
        while heap:
            distance, steps, onward, edge = heapq.heappop(heap)
            if not onward:
                for each, reached in settled:
                    in_basis[each] += distance - reached
                    in_forest[each] -= distance - reached
                return edge, displaced_by
            if best[edge] != (distance, steps):
                continue
            settled.append((edge, distance))
            forest, basis = self._displaceable(edge)
            arcs = [(other, in_forest[edge] - in_forest[other]) for other in forest]
            arcs += [(other, in_basis[other] - in_basis[edge]) for other in basis]
            for other, length in arcs:
                label = (distance + length, steps + 1)
                if not stuck[other] and (other not in best or label < best[other]):
                    best[other], displaced_by[other] = label, edge
                    heapq.heappush(heap, (*label, True, other))
                    if self._fits(other):
                        heapq.heappush(heap, (label[0] + in_forest[other], label[1], False, other))
        for edge in best:
            stuck[edge] = True
        return None

    def _augment(self, last: int, displaced_by: Predecessors) -> None:
        """Each edge on the path takes the place of the next, and the last joins the forest."""
        displaced = augmenting_path(last, displaced_by)[:-1]
        in_forest = [edge for edge in displaced if self.forest.holds[edge]]
        in_basis = [edge for edge in displaced if not self.forest.holds[edge]]
        self._grow_forest(in_forest, [displaced_by[edge] for edge in in_forest], last)
        if in_basis:
            self.basis.exchange(in_basis, [displaced_by[edge] for edge in in_basis])
        self._trees.join(self._tail[last], self._head[last])
        self.size += 1

    def _grow_forest(self, leaving: list[int], entering: list[int], new: int) -> None:
        self.forest.exchange(leaving, [new, *entering])
