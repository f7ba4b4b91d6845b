"""Matroid union with several bases, by shortest augmenting paths (Edmonds, 1968)."""

from collections.abc import Sequence

from gridmtd.algebra.matroids import Basis
from gridmtd.algebra.packing import Packing, Predecessors, augmenting_path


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

    def nearby(self, source: int, reach: int) -> Predecessors:
        """Search the exchange graph breadth-first from a non-member, to about `reach` members."""
        displaced_by, queue = {source: source}, [source]
        for element in queue:
            if len(queue) > reach:
                break
            found = [other for other in self.circuit(element) if other not in displaced_by]
            displaced_by.update(dict.fromkeys(found, element))
            queue += found
        return displaced_by

    def release(self, member: int, displaced_by: Predecessors) -> None:
        """Exchange along a path from `nearby`, so that its source enters and `member` leaves."""
        path = augmenting_path(member, displaced_by)
        self.exchange(path[:-1], path[1:])


class UnionPacking(Packing):
    """A packing beside `DisjointBases`, whose members can also make room by changing parts."""

    def _displaceable(self, edge: int) -> tuple[Sequence[int], Sequence[int]]:
        joins = self._allowed[edge] and not self.forest.holds[edge]
        return self.basis.circuit(edge), self.forest.circuit(edge) if joins else ()

    def _grow_forest(self, leaving: list[int], entering: list[int], new: int) -> None:
        """The order of linking sets the trees' roots, and so which of equal cores is found."""
        self.forest.exchange(leaving, [*entering, new])
