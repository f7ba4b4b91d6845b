"""Cores, which decide the least stealthy dimension.

Devices lower the stealthy dimension by the size of their largest *core*: a set of them that is a
forest, and whose flow changes no angles can explain away. Under full metering the second condition
says that a spanning forest avoids the core.
"""

from collections.abc import Sequence

import numpy as np

from gridmtd.algebra.elimination import Elimination
from gridmtd.algebra.fields import Row
from gridmtd.algebra.matroids import Basis, DualBasis, Forest
from gridmtd.algebra.packing import Packing
from gridmtd.arrays import Flags
from gridmtd.model.network import Network
from gridmtd.power.observability import Observability
from gridmtd.stealth.generic_cores import generic_core

_TABLEAU_LINES = 500  # up to which even a full tableau is quick, and it offers a search every swap


def unseen_basis(
    network: Network, observability: Observability | None, order: Sequence[int]
) -> Basis:
    """A basis of the matroid of unseen flow changes: the meters see any change off the basis.

    Where all flows are determined it is a spanning forest, taken from the end of `order`.
    """
    tail, head = network.from_index, network.to_index
    if observability is None or observability.determined.all():
        return Forest.spanning(network.nodes, tail, head, reversed(order))
    # A change e in each line's angle difference is unseen when Aθ + e reads 0 for some θ.
    starts, ends = ((network.lines + end).tolist() for end in (tail, head))
    flows: dict[int, Row] = {k: {k: 1, starts[k]: 1, ends[k]: -1} for k in range(network.lines)}
    singles = [flows[line] for line in np.flatnonzero(observability.determined).tolist()]
    elimination = Elimination(singles + observability.balance_rows(flows))
    elimination.run(first_column=network.lines)
    return DualBasis(network.lines, elimination.rows)


def empty_packing(
    network: Network, observability: Observability | None, allowed: Flags, order: Sequence[int]
) -> Packing:
    basis = unseen_basis(network, observability, order)
    return Packing(network.nodes, network.from_index, network.to_index, basis, allowed.tolist())


def largest_core(
    network: Network,
    observability: Observability | None,
    allowed: Flags,
    order: Sequence[int] | None = None,
    most: int | None = None,
) -> Packing:
    """A largest core among the `allowed` lines, or one of `most` lines if that is smaller.

    `order` lists the lines, the most wanted first. Where `outgrows_tableau`, a core for an order
    is spread over many buses too, and the basis is a `GenericBasis`.
    """
    lines = range(network.lines) if order is None else order
    if observability is not None and outgrows_tableau(observability):
        packing = generic_core(observability, allowed, lines, most, spread=order is not None)
        if packing is not None:
            return packing
    packing = empty_packing(network, observability, allowed, lines)
    packing.fill(lines, most)
    return packing


def outgrows_tableau(observability: Observability) -> bool:
    """Whether the metering is partial, on a grid where exchanges would fill an exact tableau."""
    return observability.network.lines > _TABLEAU_LINES and not observability.determined.all()
