"""Maximum-weight cotrees: the heaviest edges that a graph can lose and stay connected."""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import minimum_spanning_tree

from gridmtd.arrays import Ints
from gridmtd.graph import components


class Cotrees:
    """The complements of a multigraph's minimum spanning forests, for many weights in turn.

    A *chain* of edges through nodes of degree 2 can lose only its heaviest edge, and a forest can
    use only the lightest of parallel chains. So Kruskal's algorithm runs on a much smaller graph.
    """

    def __init__(self, nodes: int, tail: Ints, head: Ints) -> None:
        self._edges = edges = len(tail)
        ends = np.r_[tail, head]
        inner = np.bincount(ends, minlength=nodes)[ends] == 2
        joints = np.flatnonzero(inner)[np.argsort(ends[inner], kind="stable")] % edges
        self._chain = components(edges, joints[0::2], joints[1::2])
        self._by_chain = np.argsort(self._chain, kind="stable")
        self._chain_starts = np.unique(self._chain[self._by_chain], return_index=True)[1]

        chain = np.tile(self._chain, 2)[~inner]  # twice each, but for rings, which have no hub
        hubs, hub = np.unique(ends[~inner], return_inverse=True)
        order = np.lexsort((hub, chain))
        chain, low, high = chain[order[0::2]], hub[order[0::2]], hub[order[1::2]]
        pair = (low * len(hubs) + high)[low != high]
        order = np.argsort(pair, kind="stable")
        self._by_pair = chain[low != high][order]
        pairs, self._pair_starts = np.unique(pair[order], return_index=True)
        links = (np.ones(len(pairs)), np.divmod(pairs, len(hubs)))
        self._graph = sparse.csr_array(links, shape=(len(hubs), len(hubs)))

    def heaviest(self, weight: Ints) -> Ints:
        """The edges of a heaviest cotree. Weights are from 0 to 2⁵³ over the number of edges."""
        # Each key carries its edge, since SciPy hands back the tree's weights and not its edges.
        key = (weight + 1) * self._edges + np.arange(self._edges)
        key = np.maximum.reduceat(key[self._by_chain], self._chain_starts)
        outside = np.ones(len(key), dtype=bool)
        if self._by_pair.size:
            lightest = np.minimum.reduceat(key[self._by_pair], self._pair_starts)
            self._graph.data = lightest.astype(float)
            tree = minimum_spanning_tree(self._graph).data.astype(np.int64) % self._edges
            outside[self._chain[tree]] = False
        return np.asarray(key[outside] % self._edges)
