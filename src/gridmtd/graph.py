"""Connectivity of multigraphs, given as a node count and the two ends of each edge."""

import numpy as np

from gridmtd.arrays import Flags, Ints


def components(nodes: int, tail: Ints, head: Ints) -> Ints:
    """Label each node with its component, numbered in the order of their first nodes.

    Hooking and pointer jumping in NumPy, so that reading a grid does not wait for SciPy to load.
    """
    label = np.arange(nodes)
    while (differ := label[tail] != label[head]).any():
        tail, head = tail[differ], head[differ]
        one, other = label[tail], label[head]
        np.minimum.at(label, np.maximum(one, other), np.minimum(one, other))
        while not np.array_equal(jumped := label[label], label):
            label = jumped
    return np.unique(label, return_inverse=True)[1]


def earliest_forest(nodes: int, tail: Ints, head: Ints) -> Flags:
    """Mark the spanning forest that takes edges as early as it can, as Kruskal's does.

    In each of Borůvka's rounds, every tree takes the first edge that leaves it.
    """
    chosen, edges = np.zeros(len(tail), dtype=bool), np.arange(len(tail))
    while (between := tail != head).any():
        edges, tail, head = edges[between], tail[between], head[between]
        first = np.full(nodes, len(edges))
        for end in (tail, head):
            np.minimum.at(first, end, np.arange(len(edges)))
        first = first[first < len(edges)]
        chosen[edges[first]] = True
        tree = components(nodes, tail[first], head[first])
        nodes, tail, head = int(tree.max()) + 1, tree[tail], tree[head]
    return chosen


def adjacency(nodes: int, tail: Ints, head: Ints) -> tuple[list[int], list[int], list[int]]:
    """Lists (start, edge, neighbour): node v's entries are at start[v] to start[v + 1]."""
    ends = np.concatenate([tail, head])
    order = np.argsort(ends, kind="stable")
    start = np.searchsorted(ends[order], np.arange(nodes + 1))
    edge = order % max(len(tail), 1)
    return start.tolist(), edge.tolist(), np.concatenate([head, tail])[order].tolist()


def search_forest(nodes: int, tail: Ints, head: Ints) -> tuple[list[int], list[int], list[int]]:
    """A breadth-first spanning forest: the visiting order, each node's parent, and the edge to it.

    Roots have parent and edge -1.
    """
    parent, parent_edge = [-1] * nodes, [-1] * nodes
    if not len(tail):
        return list(range(nodes)), parent, parent_edge
    start, edge, neighbour = adjacency(nodes, tail, head)
    seen = [False] * nodes
    order: list[int] = []
    for root in range(nodes):
        if seen[root]:
            continue
        seen[root] = True
        queue = [root]
        for node in queue:
            for slot in range(start[node], start[node + 1]):
                other = neighbour[slot]
                if not seen[other]:
                    seen[other] = True
                    parent[other], parent_edge[other] = node, edge[slot]
                    queue.append(other)
        order += queue
    return order, parent, parent_edge


def bridges(nodes: int, tail: Ints, head: Ints) -> Flags:
    """Mark the edges that lie on no cycle. Parallel edges form one. Linear time.

    With the nodes numbered so that each subtree of a spanning forest is an interval, a tree edge
    is a bridge when no other edge leaves the interval below it (Tarjan, 1974).
    """
    order, parent, parent_edge = search_forest(nodes, tail, head)
    size = [1] * nodes
    for node in reversed(order):
        if parent[node] >= 0:
            size[parent[node]] += size[node]
    number, unused = [0] * nodes, [0] * (nodes + 1)  # the last entry serves the roots
    for node in order:
        number[node] = unused[parent[node]]
        unused[parent[node]] += size[node]
        unused[node] = number[node] + 1

    position, above = np.array(number), np.array(parent_edge)
    chord = ~np.isin(np.arange(len(tail)), above)
    lowest, highest = position.copy(), position.copy()
    for near, far in ((tail[chord], head[chord]), (head[chord], tail[chord])):
        np.minimum.at(lowest, near, position[far])
        np.maximum.at(highest, near, position[far])
    low, high = lowest.tolist(), highest.tolist()
    for node in reversed(order):
        if (up := parent[node]) >= 0:
            low[up], high[up] = min(low[up], low[node]), max(high[up], high[node])
    closed = (above >= 0) & (np.array(low) >= position) & (np.array(high) < position + size)
    return np.isin(np.arange(len(tail)), above[closed])


def blocks(nodes: int, tail: Ints, head: Ints) -> Ints:
    """Label each edge with its biconnected component: two edges share one if a cycle has both.

    Each node stands for the forest's edge above it. An edge outside the forest joins all those on
    its cycle, and a walk up the forest passes over a whole block at a time.
    """
    order, parent, _ = search_forest(nodes, tail, head)
    position = np.argsort(order)  # in which a parent comes first, and so leads its set
    above = position[np.array(parent)[order]].tolist()
    sets, ends = DisjointSets(nodes), (position[tail], position[head])
    lower = np.maximum(*ends).tolist()
    for start, one, other in zip(lower, lower, np.minimum(*ends).tolist(), strict=True):
        while one != other:
            one, other = max(one, other), min(one, other)
            top = sets.find(one)
            sets.join(start, top)
            one = above[top]
    return np.array([sets.find(each) for each in lower], dtype=np.int64)


class DisjointSets:
    """Union-find with path halving."""

    def __init__(self, count: int) -> None:
        self._parent = list(range(count))

    def find(self, item: int) -> int:
        parent = self._parent
        while parent[item] != item:
            parent[item] = parent[parent[item]]
            item = parent[item]
        return item

    def join(self, one: int, other: int) -> bool:
        """Merge two sets, and say whether they were apart."""
        one, other = self.find(one), self.find(other)
        if one < other:
            self._parent[other] = one
        else:
            self._parent[one] = other
        return one != other
