"""Packing in a graphic matroid that is contracted by some vectors in general position.

Each vector is a combination of a few edges, its *options*. By Rado's theorem, some edges are
independent beside the vectors when each vector can be assigned one of its options so that all of
these and the edges make a forest. So each option becomes a parallel copy of its edge, and a
partition matroid lets the forest hold one copy for each vector. Augmenting paths never take a
vector's last copy away, so the search of `Packing` serves as it is, with prices too.
"""

from collections.abc import Sequence

import numpy as np

from gridmtd.algebra.matroids import Basis
from gridmtd.algebra.packing import Packing, augmenting_path
from gridmtd.algebra.union import DisjointBases
from gridmtd.arrays import Ints

_REACH = 12  # cycles that a swap looks at; most swaps that can be made need under three


class _BasisWithCopies:
    """The direct sum of a basis `of_edges` and one that has all but one copy of each vector."""

    def __init__(self, of_edges: Basis, options: Sequence[Sequence[int]]) -> None:
        self.of_edges, self.edges = of_edges, len(of_edges.holds)
        self.holds = list(of_edges.holds)
        self._siblings: list[range] = []
        for each in options:
            self._siblings += [range(len(self.holds), len(self.holds) + len(each))] * len(each)
            self.holds += [False] + [True] * (len(each) - 1)
        self._has_parts = isinstance(of_edges, DisjointBases)  # whose members can change parts

    def circuit(self, element: int) -> Sequence[int]:
        if element >= self.edges:
            siblings = () if self.holds[element] else self._siblings[element - self.edges]
            return [copy for copy in siblings if copy != element]
        return self.of_edges.circuit(element) if self._has_parts or not self.holds[element] else ()

    def exchange(self, leaving: Sequence[int], entering: Sequence[int]) -> None:
        self.of_edges.exchange(
            *([e for e in each if e < self.edges] for each in (leaving, entering))
        )
        for element in leaving:
            self.holds[element] = False
        for element in entering:
            self.holds[element] = True


class ContractedPacking(Packing):
    """A packing whose forest also has an option of each vector. `size` does not count those.

    The vectors must be independent, beside the `given` edges too. Each takes an early option if it
    can. In `forest` and `basis`, the copies are numbered after the edges.
    """

    basis: _BasisWithCopies

    def __init__(
        self,
        nodes: int,
        tail: Ints,
        head: Ints,
        basis: Basis,
        allowed: Sequence[bool],
        options: Sequence[Sequence[int]],
        given: Sequence[int] = (),
    ) -> None:
        self._edges, self._keeps_members = len(tail), False
        copied = np.array([edge for each in options for edge in each], dtype=np.int64)
        self._copied = copied
        ends = np.r_[tail, tail[copied]], np.r_[head, head[copied]]
        may_join = [*allowed, *[True] * len(copied)]
        super().__init__(nodes, *ends, _BasisWithCopies(basis, options), may_join, given)
        for copy in [e for e in range(self._edges, len(may_join)) if not self.basis.holds[e]]:
            self.add(copy)
        self.size = len(given)

    @property
    def members(self) -> list[int]:
        return [edge for edge in super().members if edge < self._edges]

    @property
    def assigned(self) -> Ints:
        """The edge that each vector has."""
        return np.asarray(self._copied[np.array(self.forest.holds[self._edges :], dtype=bool)])

    @property
    def spare(self) -> list[int]:
        return [edge for edge in super().spare if edge < self._edges]

    def add(self, edge: int) -> bool:
        """Add an edge to the forest if the vectors can make room, whatever the basis holds."""
        before, self._keeps_members = self.size, True
        if self._fits(edge):
            self._augment(edge, {edge: edge})
        else:
            self._search(edge)
        self._keeps_members = False
        return self.size > before

    def fill(self, order: Sequence[int], most: int | None = None) -> None:
        """The vectors give way first, so that an edge is not passed over for a later one."""
        self.stuck = [False] * len(self.stuck)
        for edge in order:
            is_spare = not (self.basis.holds[edge] or self.forest.holds[edge])
            if is_spare and self._allowed[edge] and self.size != most:
                self.add(edge)
        super().fill(order, most)

    def fill_cheaply(
        self, order: Sequence[int], price: Sequence[int], most: int, limit: int | None
    ) -> list[int]:
        self.stuck = [False] * len(self.stuck)
        free_copies = [0] * (len(self.stuck) - self._edges)
        return super().fill_cheaply(order, [*price, *free_copies], most, limit)

    def swap_path(self, old: int, new: int) -> tuple[list[int], int]:
        """A breadth-first search of nearby reassignments, for one that makes room for `new`."""
        displaced_by, queue, work = {new: new}, [new], 0
        for done, edge in enumerate(queue):
            loop = self.forest.circuit(edge)
            if not loop or old in loop:
                return [*reversed(augmenting_path(edge, displaced_by)), old], work
            work += len(loop)
            if done == _REACH:
                break
            for copy in loop:
                if len(queue) <= _REACH and copy >= self._edges and copy not in displaced_by:
                    displaced_by[copy] = edge
                    queue += (siblings := self.basis.circuit(copy))
                    displaced_by.update(dict.fromkeys(siblings, copy))
        return [], work

    def swap(self, path: list[int]) -> None:
        super().swap(path)
        self.basis.exchange(path[2::2], path[1:-1:2])

    def _displaceable(self, edge: int) -> tuple[Sequence[int], Sequence[int]]:
        joins = self._allowed[edge] and not self.forest.holds[edge]
        stays = self._keeps_members and edge < self._edges
        return self.forest.circuit(edge) if joins else (), () if stays else self.basis.circuit(edge)
