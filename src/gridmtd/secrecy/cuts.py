"""Small edge cuts: sets of lines whose reactance changes the meters can hardly tell apart.

Changes Δx/x that only shift the angles on one side of a cut change no flow. So the sets are the
cuts round a few buses, with or without the lines inside. Any two lines that meet are tried too,
since missing meters confuse more than cuts do.
"""

from itertools import combinations

import numpy as np

from gridmtd.arrays import Flags, Ints
from gridmtd.model.network import Network

LARGEST_GROUP = 5  # lines; in a larger cut, the one with the least angle holds the rest back
_MOST_BUSES = 4  # on one side of a cut; the clusters to try grow exponentially with it
_SLACK = 1  # lines past the largest group, from which a growing cluster may yet come back


def small_cuts(network: Network, usable: Flags) -> list[Ints]:
    """Sets of `usable` lines, as an array for each size from 2."""
    tail, head = network.from_index.tolist(), network.to_index.tolist()
    at: list[set[int]] = [set() for _ in range(network.nodes)]
    for line in np.flatnonzero(~network.bridges).tolist():
        at[tail[line]].add(line)
        at[head[line]].add(line)
    free = set(np.flatnonzero(usable).tolist())
    found: set[frozenset[int]] = set()
    clusters: dict[frozenset[int], set[int]] = {}  # and the cut round each
    for node, lines in enumerate(at):
        if len(lines & free) > 0 and len(lines) <= LARGEST_GROUP + _SLACK:
            clusters[frozenset([node])] = lines
            found.update(map(frozenset, combinations(lines & free, 2)))
    for size in range(1, _MOST_BUSES + 1):
        grown = {}
        for cluster, cut in clusters.items():
            for lines in (cut, set().union(*(at[node] for node in cluster))):
                if 1 < len(lines) <= LARGEST_GROUP and lines <= free:
                    found.add(frozenset(lines))
            for line in cut if size < _MOST_BUSES else ():
                node = head[line] if tail[line] in cluster else tail[line]
                if len(wider := cut ^ at[node]) <= LARGEST_GROUP + _SLACK:
                    grown[cluster | {node}] = wider
        clusters = grown
    ordered = sorted(map(sorted, found))
    return [
        np.array([each for each in ordered if len(each) == size], np.int64).reshape(-1, size)
        for size in range(2, LARGEST_GROUP + 1)
    ]
