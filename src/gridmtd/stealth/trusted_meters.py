"""What protected meters rule out before any device moves.

The attacker cannot alter their readings, so an attack Hc must have H_p·c = 0, where H_p is their
rows of the attacker's own model. A device then lowers the dimension only if its line's angle
difference is independent of H_p too: the matroid of forests is contracted by those rows.
"""

from collections.abc import Sequence
from functools import cached_property
from itertools import pairwise

import numpy as np
from scipy import sparse

from gridmtd.algebra.contraction import ContractedPacking
from gridmtd.algebra.elimination import Elimination, echelon, transposed
from gridmtd.algebra.fields import MODULAR, PRIME, Row
from gridmtd.algebra.matroids import Basis, Forest
from gridmtd.arrays import Flags, Floats, Ints, Sparse
from gridmtd.graph import components, earliest_forest, search_forest
from gridmtd.model.meters import Meters
from gridmtd.power.dc import meter_matrix
from gridmtd.power.linearised import Linearised
from gridmtd.power.observability import Observability
from gridmtd.stealth.equations import StealthEquations


class TrustedMeters:
    """The exact rows of the `secured` meters, for an attacker who knows the move `known`.

    Attributes
    ----------
    independent : Meters
        As few of them as rule out the same attacks. Each lowers the dimension by one.
    guarded : Flags
        The nodes on which an attack alone would have to alter one of them.
    closed : Flags
        The lines whose flow they fix, so that no attack is left for a device there to catch.
    """

    def __init__(
        self, observability: Observability, secured: Meters, known: Floats | None = None
    ) -> None:
        self.observability, self.secured = observability, secured
        self.network = network = observability.network
        known = np.ones(network.lines) if known is None else known
        rows = StealthEquations(observability, known, known).attack_rows(secured)
        self.guarded: Flags = np.isin(np.arange(network.nodes), [n for row in rows for n in row])

        matrix = meter_matrix(secured)
        counts = np.diff(matrix.indptr)
        singles, sums = np.flatnonzero(counts == 1), np.flatnonzero(counts > 1)
        lines = matrix.indices[matrix.indptr[singles]].astype(np.int64)
        first = earliest_forest(network.nodes, network.from_index[lines], network.to_index[lines])
        self._flow_lines = lines[first]
        part = self._parts(self._flow_lines)
        elimination = Elimination(_contracted(rows[each], part) for each in sums.tolist())
        sums = sums[sorted(elimination.run())]
        self._sum_rows = [rows[each] for each in sums.tolist()]
        self.independent = secured.subset(np.r_[singles[first], sums])
        sample = np.array(elimination.random_solution(network.nodes, seed=7))[part]
        self.closed: Flags = sample[network.from_index] == sample[network.to_index]

    @property
    def rank(self) -> int:
        return len(self.independent)

    @property
    def has_injections(self) -> bool:
        """Whether any row sums several lines. If none does, the reactances do not matter."""
        return bool(self._sum_rows)

    @cached_property
    def summed_lines(self) -> list[list[int]]:
        """The lines in each of the `independent` meters' readings."""
        matrix = meter_matrix(self.independent)
        lines = matrix.indices.tolist()
        return [lines[start:end] for start, end in pairwise(matrix.indptr.tolist())]

    def may_gain(self, allowed: Flags) -> Flags:
        """The `allowed` lines that a bound on any move must reckon with.

        Under partial metering that takes in the closed ones: the bound has the meters' view exact,
        and so needs their rows H_p in general position.
        """
        observability = self.observability
        return allowed & observability.visible & ~(self.closed & observability.determined.all())

    def packing(
        self, basis: Basis, allowed: Flags, order: Sequence[int], given: Sequence[int] = ()
    ) -> ContractedPacking:
        """A packing for reactances in general position, which leaves room early in `order`."""
        network, turn = self.network, np.zeros(self.network.lines, dtype=np.int64)
        turn[list(order)] = np.arange(-len(order), 0)
        latest_first = (-turn).tolist().__getitem__
        options = [sorted(lines, key=latest_first) for lines in self.summed_lines]
        graph = network.nodes, network.from_index, network.to_index
        return ContractedPacking(*graph, basis, allowed.tolist(), options, given)

    def growing_forest(self) -> ContractedPacking:
        """A packing with no basis to keep clear of, to `add` lines to."""
        network = self.network
        empty = Forest(network.nodes, network.from_index, network.to_index)
        return self.packing(empty, np.ones(network.lines, dtype=bool), range(network.lines))

    def rank_with(self, lines: Ints) -> int:
        """The exact rank of the meters' rows and the angle differences across some lines."""
        part = self._parts(np.r_[self._flow_lines, lines])
        summed = echelon(_contracted(row, part) for row in self._sum_rows).rank
        return self.network.nodes - max(part) - 1 + summed

    def redundant(self, lines: Ints) -> Ints:
        """The last of `lines` in each dependence among them and the meters, exactly.

        The lines must be a forest beside the flow meters, so only equal reactances make any. A
        random combination of the injections that vanishes with the lines contracted shows which
        rows take part, and those few are then eliminated in order.
        """
        network, forest = self.network, np.r_[self._flow_lines, lines]
        part = self._parts(forest)
        columns = echelon(transposed(_contracted(row, part) for row in self._sum_rows))
        if columns.rank == len(self._sum_rows):
            return lines[:0]
        weights = columns.random_solution(len(self._sum_rows), seed=8)
        surplus = [0] * network.nodes
        for weight, row in zip(weights, self._sum_rows, strict=True):
            for node, value in row.items():
                surplus[node] += weight * value
        tail, head = network.from_index[forest], network.to_index[forest]
        order, parent, above = search_forest(network.nodes, tail, head)
        carrying = []
        for node in reversed(order):
            if parent[node] >= 0 and surplus[node] % PRIME:
                surplus[parent[node]] += surplus[node]
                carrying.append(above[node])
        carrying.sort()
        sums = [row for weight, row in zip(weights, self._sum_rows, strict=True) if weight]
        elimination = Elimination([*sums, *({int(tail[k]): 1, int(head[k]): -1} for k in carrying)])
        elimination.run(row_limit=len(sums) + int(np.searchsorted(carrying, len(self._flow_lines))))
        kept = {index - len(sums) for index in elimination.run_in_order()}
        lost = [k for at, k in enumerate(carrying) if at not in kept and k >= len(self._flow_lines)]
        return np.asarray(forest[lost])

    def _parts(self, lines: Ints) -> list[int]:
        network = self.network
        part = components(network.nodes, network.from_index[lines], network.to_index[lines])
        return list(part.tolist())


def trusted_meters(
    observability: Observability, secured: Meters | None, known: Floats | None = None
) -> TrustedMeters | None:
    """None where no meter is protected."""
    return TrustedMeters(observability, secured, known) if secured else None


def independent_injections(stealth: StealthEquations, part: Ints) -> Meters | None:
    """A basis of the secured meters' rows, where the nodes with one label `part` have one angle."""
    if not stealth.secured:
        return None
    labels = part.tolist()
    rows = (_contracted(row, labels) for row in stealth.attack_rows(stealth.secured))
    return stealth.secured.subset(np.array(sorted(Elimination(rows).run()), dtype=np.int64))


def omitted_readings(estimator: Linearised, secured: Meters) -> Sparse:
    """Nodes by meters, in σ: what 1 rad of attack on each would have to add to secured meters."""
    held = sparse.diags_array(np.isin(estimator.meters.slot, secured.slot).astype(float))
    rows = sparse.csr_array(estimator.equations.angle_rows(estimator.point) @ held)
    rows.eliminate_zeros()
    return rows


def _contracted(row: Row, part: list[int]) -> Row:
    """A row over the nodes as one over parts, in each of which all nodes have one angle."""
    total: Row = {}
    for node, value in row.items():
        MODULAR.add_to(total, {part[node]: value}, 1)
    return total
