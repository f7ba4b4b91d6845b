"""Independent sets that change by exchange: forests of a graph, and bases of a linear matroid."""

from collections.abc import Iterable, Sequence
from itertools import cycle, pairwise
from typing import Protocol

import numpy as np

from gridmtd.algebra.elimination import SparseRows, echelon
from gridmtd.algebra.fields import Row
from gridmtd.arrays import Ints
from gridmtd.graph import adjacency, earliest_forest, search_forest


class Basis(Protocol):
    """A basis of a matroid. `holds` says of each element whether it is in."""

    holds: list[bool]

    def circuit(self, element: int) -> Sequence[int]:
        """The members that an outside element could replace."""

    def exchange(self, leaving: Sequence[int], entering: Sequence[int]) -> None:
        """Swap members for outsiders, where the outcome is known to be independent."""


class Forest:
    """A forest as parent pointers. Each operation costs about the length of the cycle involved."""

    def __init__(self, nodes: int, tail: Ints, head: Ints, edges: Sequence[int] = ()) -> None:
        self._tail: list[int] = tail.tolist()
        self._head: list[int] = head.tolist()
        chosen = np.array(edges, dtype=np.int64)
        _, self._parent, above = search_forest(nodes, tail[chosen], head[chosen])
        self._edge = [edges[index] if index >= 0 else -1 for index in above]
        self.holds: list[bool] = np.isin(np.arange(len(tail)), chosen).tolist()
        self._mark = [0] * nodes
        self._stamp = 0

    @classmethod
    def spanning(cls, nodes: int, tail: Ints, head: Ints, order: Iterable[int]) -> "Forest":
        """Kruskal's forest, which takes edges as early in `order` as it can."""
        edges = np.fromiter(order, dtype=np.int64)
        chosen = edges[earliest_forest(nodes, tail[edges], head[edges])]
        return cls(nodes, tail, head, chosen.tolist())

    def circuit(self, element: int) -> list[int]:
        """The path between an edge's ends; empty if they are in different trees."""
        parent, mark = self._parent, self._mark
        self._stamp = stamp = self._stamp + 1
        one, other = ends = self._tail[element], self._head[element]
        while True:  # climb from both ends in turn, until one meets the other's trail
            if one >= 0:
                if mark[one] == stamp:
                    break
                mark[one] = stamp
                one = parent[one]
            elif other < 0:
                return []
            one, other = other, one
        path, edge = [], self._edge
        for node in ends:
            while node != one:
                path.append(edge[node])
                node = parent[node]
        return path

    def exchange(self, leaving: Sequence[int], entering: Sequence[int]) -> None:
        parent, edge = self._parent, self._edge
        for element in leaving:
            tail = self._tail[element]
            child = tail if edge[tail] == element else self._head[element]
            parent[child] = edge[child] = -1
            self.holds[element] = False
        for element in entering:
            self.holds[element] = True
            one, other = node, above = self._tail[element], self._head[element]
            while parent[one] >= 0:  # hang the end that is nearer its root from the other
                one, other, node, above = other, parent[one], above, node
            link = element
            while node >= 0:
                following, following_link = parent[node], edge[node]
                parent[node], edge[node] = above, link
                node, above, link = following, node, following_link


class Cotree:
    """The edges that a spanning forest of a subgraph leaves out: a basis of its bond matroid.

    The subgraph has the edges in `order`, and its forest takes them as early as it can.
    """

    def __init__(self, nodes: int, tail: Ints, head: Ints, order: Sequence[int]) -> None:
        edges = np.array(order, dtype=np.int64)
        start, slots, neighbour = adjacency(nodes, tail[edges], head[edges])
        links = list(zip(edges[slots].tolist(), neighbour, strict=True))
        self._links = [links[first:last] for first, last in pairwise(start)]
        ends = zip(tail[edges].tolist(), head[edges].tolist(), strict=True)
        self._ends = dict(zip(order, ends, strict=True))
        left_out = edges[~earliest_forest(nodes, tail[edges], head[edges])]
        self.holds: list[bool] = np.isin(np.arange(len(tail)), left_out).tolist()

    def circuit(self, element: int) -> list[int]:
        """The members across the cut that a forest edge makes, at the cost of its smaller side."""
        if element not in self._ends:
            return []
        holds, links = self.holds, self._links
        sides: list[tuple[list[tuple[int, int]], set[int]]]
        sides = [([(element, end)], set()) for end in self._ends[element]]
        for pending, crossing in cycle(sides):
            if not pending:
                break
            above, node = pending.pop()
            for link in links[node]:
                if holds[edge := link[0]]:  # one that is met twice has both ends on this side
                    (crossing.remove if edge in crossing else crossing.add)(edge)
                elif edge != above:
                    pending.append(link)
        return sorted(crossing)

    def exchange(self, leaving: Sequence[int], entering: Sequence[int]) -> None:
        for element in leaving:
            self.holds[element] = False
        for element in entering:
            self.holds[element] = True


class DualBasis:
    """A basis of the dual of a matrix's column matroid, as a reduced tableau modulo the prime.

    The columns outside it are independent in the matrix, and each has a row of the tableau.
    """

    def __init__(self, columns: int, rows: Iterable[Row]) -> None:
        solved = echelon(rows).solved()
        self.holds = [column not in solved for column in range(columns)]
        self._tableau = SparseRows(solved.get(column, {}) for column in range(columns))

    def circuit(self, element: int) -> list[int]:
        return list(self._tableau.rows[element])

    def replacements(self, member: int) -> list[int]:
        """The outside elements that could replace a member."""
        return sorted(self._tableau.users[member])

    def exchange(self, leaving: Sequence[int], entering: Sequence[int]) -> None:
        """Gauss-Jordan pivots: the row x_e = Σ a·x is solved for a leaving member's x instead."""
        tableau = self._tableau
        for element in entering:
            member = next(each for each in leaving if each in tableau.rows[element])
            tableau.rows[element][element] = -1
            tableau.users[element].add(element)
            tableau.rows[member] = tableau.substitute(element, member)
            for each in tableau.rows[member]:
                tableau.users[each].add(member)
            self.holds[member], self.holds[element] = False, True
