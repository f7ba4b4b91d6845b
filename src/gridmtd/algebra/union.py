"""Matroid union with several bases, by shortest augmenting paths (Edmonds, 1968)."""

from collections.abc import Sequence

from gridmtd.algebra.matroids import Basis, Forest
from gridmtd.arrays import Ints
from gridmtd.graph import DisjointSets


class DisjointBases:
    """Disjoint independent sets of some matroids, which together are one of their union.

    A `circuit` has only what an element can displace directly. That is a part of its circuit in
    the union, and is short where the whole would take in most of the elements.
    """

    def __init__(self, *parts: Basis) -> None:
        self.parts = parts
        self.holds = [any(each) for each in zip(*(part.holds for part in parts), strict=True)]

    def circuit(self, element: int) -> list[int]:
        """The members whose place an element could take. A member can move to another part."""
        found: list[int] = []
        for part in self.parts:
            if not part.holds[element]:
                found += part.circuit(element)
        return found

    def exchange(self, leaving: Sequence[int], entering: Sequence[int]) -> None:
        """Each that enters takes the place of the one that leaves at the same position."""
        turns = [[at for at, e in enumerate(leaving) if part.holds[e]] for part in self.parts]
        for part, own in zip(self.parts, turns, strict=True):
            part.exchange([leaving[at] for at in own], [entering[at] for at in own])
        for element in leaving:
            self.holds[element] = False
        for element in entering:
            self.holds[element] = True

    def nearby(self, source: int, reach: int) -> dict[int, int]:
        """An outsider, and about `reach` members that it can free: each with what displaces it."""
        displaced_by, queue = {source: source}, [source]
        for element in queue:
            if len(queue) > reach:
                break
            found = [other for other in self.circuit(element) if other not in displaced_by]
            displaced_by.update(dict.fromkeys(found, element))
            queue += found
        return displaced_by

    def release(self, member: int, displaced_by: dict[int, int]) -> None:
        """Free one of those that are `nearby`, and take their outsider in."""
        path = _path(member, displaced_by)
        self.exchange(path[:-1], path[1:])


class ForestUnion:
    """A `forest` on allowed edges, beside disjoint bases that are rearranged to make room.

    It starts with the edges that are `given`. Once `grow` has run out of paths, the forest is
    largest, and every largest one spans the allowed edges that are `stuck`.
    """

    def __init__(
        self,
        nodes: int,
        tail: Ints,
        head: Ints,
        bases: DisjointBases,
        allowed: Sequence[bool],
        given: Sequence[int] = (),
    ) -> None:
        self.forest = Forest(nodes, tail, head, given)
        self.size = len(given)
        self.stuck = [False] * len(tail)
        self._bases, self._allowed = bases, allowed
        self._tail: list[int] = tail.tolist()
        self._head: list[int] = head.tolist()
        self._trees = DisjointSets(nodes)  # exchanges never change which nodes the forest joins
        for edge in given:
            self._trees.join(self._tail[edge], self._head[edge])

    @property
    def members(self) -> list[int]:
        return [edge for edge, held in enumerate(self.forest.holds) if held]

    def grow(self, order: Sequence[int], most: int | None = None) -> None:
        """Grow the forest to its largest size or to `most` edges, trying edges in `order`."""
        in_bases, in_forest = self._bases.holds, self.forest.holds
        for search in (False, True):  # first what goes straight in
            for edge in order:
                if self.size == most:
                    return
                if in_bases[edge] or in_forest[edge] or self.stuck[edge]:
                    continue
                if self._fits(edge):
                    self._take(edge)
                elif search:
                    self._search(edge)

    def _fits(self, edge: int) -> bool:
        find = self._trees.find
        return self._allowed[edge] and find(self._tail[edge]) != find(self._head[edge])

    def _take(self, edge: int) -> None:
        self.forest.exchange([], [edge])
        self._trees.join(self._tail[edge], self._head[edge])
        self.size += 1

    def _search(self, source: int) -> None:
        """Breadth-first over 'this edge could displace that one', to an edge that fits."""
        stuck, forest = self.stuck, self.forest
        displaced_by, queue = {source: source}, [source]
        for edge in queue:
            found = self._bases.circuit(edge)
            if self._allowed[edge] and not forest.holds[edge]:
                found += forest.circuit(edge)
            for other in found:
                if not (stuck[other] or other in displaced_by):
                    displaced_by[other] = edge
                    if self._fits(other):
                        self._shift(other, displaced_by)
                        return
                    queue.append(other)
        for edge in queue:
            stuck[edge] = True

    def _shift(self, last: int, displaced_by: dict[int, int]) -> None:
        """Each edge on the path takes the place of the next, and the last joins the forest."""
        path = _path(last, displaced_by)
        in_forest = [edge for edge in path if self.forest.holds[edge]]
        in_bases = [edge for edge in path if self._bases.holds[edge]]
        self.forest.exchange(in_forest, [displaced_by[edge] for edge in in_forest])
        self._bases.exchange(in_bases, [displaced_by[edge] for edge in in_bases])
        self._take(last)


def _path(last: int, displaced_by: dict[int, int]) -> list[int]:
    """Back to the source of a search, which displaces itself."""
    path = [last]
    while (earlier := displaced_by[path[-1]]) != path[-1]:
        path.append(earlier)
    return path
