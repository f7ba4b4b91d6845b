"""Cores beside protected meters, found on the graph alone and then checked exactly.

Such a core is also independent of the meters' rows H_p, and lowers the dimension by its size
from the n − rank H_p that they leave. Split the devices into any two sets X and Y. Then no move
gains more than r₁(X) + r₂(Y), where

    r₁(X) = rank [H_p; the angle differences across X] − rank H_p,
    r₂(Y) = the size of the largest set in Y whose flow changes no angles can explain away.

The devices in one set change the reactances that the other's rank is taken at. So either rank may
be exact, but the other must be that for reactances in general position, as r₂ always is under full
metering. By Edmonds' theorem the least of those sums is the size of a largest core. One found for
general reactances therefore bounds every move, and is the answer if exact elimination confirms it.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gridmtd.algebra.contraction import ContractedPacking
from gridmtd.algebra.spreading import spread_out
from gridmtd.arrays import Flags, Ints
from gridmtd.graph import components
from gridmtd.stealth.cores import outgrows_tableau, unseen_basis
from gridmtd.stealth.generic_cores import GenericBasis
from gridmtd.stealth.trusted_meters import TrustedMeters

REPAIRS = 8  # each bars a line from every coincidence, and so leaves few for the next
_ATTEMPTS = 4  # at those repairs; nearly every coincidence is of two lines, which takes two


class CheckedCore(NamedTuple):
    """A `packing` that is exactly a core, and the `most` that any move on the same lines gains."""

    packing: ContractedPacking
    most: int


def trusted_core(
    trusted: TrustedMeters,
    allowed: Flags,
    order: Sequence[int] | None = None,
    most: int | None = None,
) -> CheckedCore:
    """As `largest_core`, though equal reactances can leave it short of the largest."""
    observability, network = trusted.observability, trusted.network
    lines = range(network.lines) if order is None else order
    is_generic = outgrows_tableau(observability)
    basis = (
        GenericBasis(observability, lines)
        if is_generic
        else unseen_basis(network, observability, lines)
    )
    usable = trusted.may_gain(allowed)
    packing = trusted.packing(basis, usable, lines)
    packing.fill(lines, most)
    bound = packing.size
    if isinstance(basis, GenericBasis) and order is not None:
        graph = network.nodes, network.from_index, network.to_index
        core = spread_out(*graph, basis, usable.tolist(), packing.members, lines, trusted.guarded)
        packing = trusted.packing(basis, usable, lines, core)
    turn, rng = np.argsort(lines), np.random.default_rng(0)
    for attempt in range(_ATTEMPTS):
        if attempt:  # let the barred lines back, and bar others from the same coincidences
            turn = turn.max() - turn if attempt % 2 else rng.permutation(turn)
            packing = trusted.packing(basis, usable, lines, packing.members)
            packing.fill(lines, bound)
        packing = _repaired(trusted, packing, usable, lines, turn)
        if packing.size < bound:
            stuck = np.array(packing.stuck[: network.lines], dtype=bool) & allowed
            bound = min(bound, *(_exact_bound(trusted, allowed, x) for x in (stuck, allowed)))
        if packing.size == bound:
            break
    if packing.size < bound and not observability.determined.all():
        # With r₂ in general position, the lines that the meters close exactly count for nothing.
        other = trusted.packing(
            GenericBasis(observability, lines), allowed & ~trusted.closed, lines
        )
        other.fill(lines, bound)
        bound = other.size
    return CheckedCore(packing, bound)


def _repaired(
    trusted: TrustedMeters,
    packing: ContractedPacking,
    usable: Flags,
    order: Sequence[int],
    turn: Ints,
) -> ContractedPacking:
    """An exact core, by barring the lines that a packing cannot keep and growing it again."""
    usable, size, repairs = usable.copy(), packing.size, 0
    while (lost := coincident_lines(trusted, np.array(packing.members, dtype=np.int64), turn)).size:
        usable[lost] = False
        kept = [line for line in packing.members if usable[line]]
        packing = trusted.packing(packing.basis.of_edges, usable, order, kept)
        if (repairs := repairs + 1) <= REPAIRS:
            packing.fill(order, size)
    return packing


def shortfall_notice(most: int, found: int) -> str:
    """What to tell the user if the largest core that was found is short of its bound; or ''."""
    return (
        f"The least dimension is a lower bound, and the best placement found has {most - found:,} "
        "more. Equal reactances beside the protected meters keep it from being settled."
    ) * (found < most)


def coincident_lines(trusted: TrustedMeters, core: Ints, turn: Ints) -> Ints:
    """Lines that a core for general reactances cannot keep: those with the latest `turn`.

    There are none exactly when it is a core for the true reactances.
    """
    lost = trusted.redundant(core[np.argsort(turn[core], kind="stable")])
    if not lost.size and outgrows_tableau(trusted.observability):
        return trusted.observability.indistinct(core)
    return lost


def _exact_bound(trusted: TrustedMeters, allowed: Flags, x: Flags) -> int:
    """r₁(X) + r₂(Y), with r₁ exact and r₂ as under full metering, which is no less."""
    network, x = trusted.network, x | (allowed & trusted.closed)
    others = allowed & ~x
    kept = components(network.nodes, network.from_index[~others], network.to_index[~others])
    removable = int(others.sum()) - (int(kept.max()) + 1 - network.islands)
    return trusted.rank_with(np.flatnonzero(x)) - trusted.rank + removable
