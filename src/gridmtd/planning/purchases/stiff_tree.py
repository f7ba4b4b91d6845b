"""The lines whose flows are best measured, if no more are to be than it takes to bound them all.

They form the spanning tree of least reactance. Any other line's flow is then a sum of flows on the
tree, each times a ratio of reactances that is at most 1, so no small error can hide a large one.
Each injection that is given spares one line of the tree.
"""

from collections import defaultdict

import numpy as np

from gridmtd.arrays import Flags
from gridmtd.graph import earliest_forest, search_forest
from gridmtd.model.network import Network
from gridmtd.planning.purchases.greedy_basis import GreedyBasis
from gridmtd.planning.purchases.offers import Offers

_UNMEASURED = 1e3  # the preference for sparing a line on which nothing can be bought


def stiff_tree(network: Network, offers: Offers) -> Flags:
    """For each quantity."""
    susceptance, is_given = network.susceptance_pu, offers.given[: network.lines] > 0
    is_offered = np.isin(np.arange(network.lines), offers.quantity)
    order = np.lexsort((-abs(susceptance), ~is_offered, ~is_given))
    ends = network.from_index[order], network.to_index[order]
    tree = order[earliest_forest(network.nodes, *ends)]
    chosen = np.zeros(len(offers.given), dtype=bool)
    chosen[tree] = True
    if (injected := offers.given[network.lines :] > 0).any():
        scale = ~is_given * np.where(is_offered, 1, _UNMEASURED) / abs(susceptance)
        spared = GreedyBasis(network.lines, least_pivot=0.5)
        spared.take(_in_tree_flows(network, tree.tolist(), injected, scale.tolist()))
        chosen[spared.pivots] = False
    return chosen


def _in_tree_flows(
    network: Network, tree: list[int], nodes: Flags, scale: list[float]
) -> list[dict[int, float]]:
    """The injections at some nodes, in terms of each tree line's angle difference over `scale`."""
    order, parent, above = search_forest(
        network.nodes, network.from_index[tree], network.to_index[tree]
    )
    depth = [0] * network.nodes
    for node in order:
        depth[node] = depth[parent[node]] + 1 if parent[node] >= 0 else 0
    rows = {node: defaultdict[int, float](float) for node in np.flatnonzero(nodes).tolist()}
    touching = network.lines_at(nodes)
    columns = (network.from_index, network.to_index, network.susceptance_pu)
    for tail, head, susceptance in zip(*(each[touching].tolist() for each in columns), strict=True):
        one, other, sign, path = tail, head, 1, []
        while one != other:  # the deeper end climbs, until the two meet
            if depth[one] < depth[other]:
                one, other, sign = other, one, -sign
            path.append((tree[above[one]], sign * susceptance))
            one = parent[one]
        for node, direction in ((tail, 1), (head, -1)):
            for line, entry in path if node in rows else ():
                rows[node][line] += direction * entry * scale[line]
    return list(map(dict, rows.values()))
