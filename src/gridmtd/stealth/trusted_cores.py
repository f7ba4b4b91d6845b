"""Cores beside protected meters, found on the graph alone and then checked exactly.

Such a core is also independent of the meters' rows H_p, and lowers the dimension by its size
from the n − rank H_p that they leave. Split the devices into any two sets X and Y. Then no move
gains more than

    rank [H_p; angle differences across X] − rank H_p + (the size of the largest set in Y whose
    flow changes no angles can explain away).

Where every flow is determined, that holds with H_p as it is. Under partial metering a device in
Y also changes the rows of protected injections, and so can undo a coincidence among reactances
that no core could. The bound then holds with the rank for reactances in general position. By
Edmonds' theorem its least is the size of the largest core for such reactances, which therefore
bounds every move, and is the answer if one exact elimination confirms that core.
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
    core, bound, offered = packing.members, packing.size, usable.copy()
    if isinstance(basis, GenericBasis) and order is not None:
        graph = network.nodes, network.from_index, network.to_index
        core = spread_out(*graph, basis, usable.tolist(), core, lines, trusted.guarded)
        packing = trusted.packing(basis, usable, lines, core)
    turn, repairs = np.argsort(lines), 0
    while (lost := coincident_lines(trusted, np.array(core, dtype=np.int64), turn)).size:
        usable[lost] = False
        packing = trusted.packing(basis, usable, lines, [line for line in core if usable[line]])
        if (repairs := repairs + 1) <= REPAIRS:
            packing.fill(lines, bound)
            if packing.size < bound and observability.determined.all():
                stuck = np.array(packing.stuck[: network.lines], dtype=bool) & offered
                bound = min(bound, *(_exact_bound(trusted, offered, x) for x in (stuck, offered)))
        core = packing.members
    return CheckedCore(packing, bound)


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


def _exact_bound(trusted: TrustedMeters, offered: Flags, x: Flags) -> int:
    """The module's bound with exact ranks, for one set X of the lines, under full metering."""
    network, others = trusted.network, offered & ~x
    kept = components(network.nodes, network.from_index[~others], network.to_index[~others])
    removable = int(others.sum()) - (int(kept.max()) + 1 - network.islands)
    return trusted.rank_with(np.flatnonzero(x)) - trusted.rank + removable
