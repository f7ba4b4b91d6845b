"""Cores under partial metering, found on the graph alone and then checked exactly.

The meters miss a change in the lines' angle differences if it is one that angles make, plus a
circulation on the unmetered lines divided by their susceptances. For susceptances in general
position, the matroid of such sums is the union of two: the grid's forests, and the sets whose
removal keeps the unmetered lines as connected as they are. A core must avoid a basis of
each, and finding one takes no arithmetic.

True susceptances can only lose cores to coincidences, never gain any. So a largest generic core
that passes one exact elimination is a largest core.
"""

from collections.abc import Sequence

import numpy as np

from gridmtd.algebra.matroids import Cotree
from gridmtd.algebra.packing import Packing
from gridmtd.algebra.spreading import spread_out
from gridmtd.algebra.union import DisjointBases, UnionPacking
from gridmtd.arrays import Flags
from gridmtd.graph import earliest_forest
from gridmtd.power.observability import Observability

_CHECKS = 8  # coincidences that outlast so many repairs are more likely a rule than bad luck


class GenericBasis(DisjointBases):
    """A spanning forest of the grid, beside a cotree of the unmetered lines.

    Both are taken from the end of `order`. An exchange keeps a core a core unless susceptances
    coincide, which `Observability.indistinct` tells.
    """

    def __init__(self, observability: Observability, order: Sequence[int]) -> None:
        network, merged = observability.network, observability.merged
        tail, head = network.from_index, network.to_index
        determined = observability.determined.tolist()
        unmetered = [line for line in order if not determined[line]]
        cotree = Cotree(network.nodes + 1, merged[tail], merged[head], unmetered)
        rest = np.array([line for line in reversed(order) if not cotree.holds[line]], dtype=int)
        given = rest[earliest_forest(network.nodes, tail[rest], head[rest])].tolist()
        every = [True] * network.lines
        tree = UnionPacking(network.nodes, tail, head, DisjointBases(cotree), every, given)
        tree.fill(order[::-1], network.states)  # where buses have no meter, the cotree can cut
        super().__init__(tree.forest, cotree)


def generic_core(
    observability: Observability,
    allowed: Flags,
    order: Sequence[int],
    most: int | None = None,
    spread: bool = False,
) -> Packing | None:
    """A largest core, or one of `most` lines; None if coincidences keep it from being proven.

    The metering must be observable. With `spread`, the core covers many buses.
    """
    network, basis = observability.network, GenericBasis(observability, order)
    graph = network.nodes, network.from_index, network.to_index
    usable = allowed & observability.visible
    union = UnionPacking(*graph, basis, usable.tolist())
    union.fill(order, most)
    core = union.members
    if spread:
        core = spread_out(*graph, basis, usable.tolist(), core, order)
    for _ in range(_CHECKS):
        lost = observability.indistinct(np.array(core, dtype=np.int64))
        if not lost.size:
            packing = Packing(*graph, basis, allowed.tolist())
            packing.fill(core, len(core))
            packing.stuck = union.stuck
            return packing
        usable[lost] = False
        repaired = UnionPacking(*graph, basis, usable.tolist(), [k for k in core if usable[k]])
        repaired.fill(order, union.size)
        if repaired.size < union.size:
            break
        core = repaired.members
    return None
