"""Local search for a forest that covers many nodes and stays disjoint from some bases."""

from collections.abc import Sequence

import numpy as np

from gridmtd.algebra.union import DisjointBases
from gridmtd.arrays import Flags, Ints

_REACH = 40  # edges within which a search stops; a better place is nearly always that close
_ROUNDS = 40  # after so many, further ones find next to nothing
_WORK_PER_EDGE = 10  # places looked at in all, which keeps the time linear in a crowded forest


def spread_out(
    nodes: int,
    tail: Ints,
    head: Ints,
    bases: DisjointBases,
    allowed: Sequence[bool],
    forest: Sequence[int],
    order: Sequence[int],
    touched: Flags | None = None,
) -> list[int]:
    """A forest of the same size that touches at least as many nodes. The bases make room.

    Each edge that shares a node moves to a nearby place with the most untouched ends. A move
    that gains nothing is made too, since it passes the crowding on to an edge that may have room.
    Of places with room at both ends, it takes the first in `order`, which lists every edge. An
    edge with an untouched end closes no cycle, so the forest stays one. Nodes that are `touched`
    count as such wherever the edges go.
    """
    ends = list(zip(tail.tolist(), head.tolist(), strict=True))
    edges, rng = list(forest), np.random.default_rng(0)
    turn = np.argsort(order).tolist()
    given = np.flatnonzero([] if touched is None else touched)
    count = np.bincount(np.r_[tail[edges], head[edges], given], minlength=nodes).tolist()

    def untouched(edge: int) -> int:
        one, other = ends[edge]
        return (not count[one]) + (not count[other]) if allowed[edge] and one != other else 0

    def touch(edge: int, change: int) -> None:
        for node in ends[edge]:
            count[node] += change

    work = _WORK_PER_EDGE * len(ends)
    for _ in range(_ROUNDS):
        for place, old in enumerate(edges):
            if work < 0:
                return edges
            if count[ends[old][0]] == count[ends[old][1]] == 1:
                continue
            touch(old, -1)
            displaced_by = bases.nearby(old, _REACH)
            work -= len(displaced_by)
            gains = list(map(untouched, displaced_by))
            if most := max(gains):
                options = [e for e, gain in zip(displaced_by, gains, strict=True) if gain == most]
                drawn = options[rng.integers(len(options))]
                edges[place] = min(options, key=turn.__getitem__) if most == 2 else drawn
                bases.release(edges[place], displaced_by)
            touch(edges[place], 1)
    return edges
