"""The stealthy space, exactly: the biases c for which Hc is also a valid reading under H′.

With c′ = c − d, each line's flow differs between the two models by b·((κ − λ)·Δc + λ·Δd), where κ
is the ratio that the attacker knows and λ the one in force. A bias is stealthy when some d makes
every meter blind to these differences. Where κ = λ and the line's flow is determined, Δd = 0, so
those lines are contracted, and little more than one equation for each device remains.
"""

from collections import Counter
from collections.abc import Sequence
from functools import cached_property
from itertools import pairwise

import numpy as np
from scipy import sparse

from gridmtd.algebra.elimination import Elimination, echelon, transposed
from gridmtd.algebra.fields import MODULAR, PRIME, Field, Row, Scalar, random_residues
from gridmtd.arrays import Flags, Floats, Ints, Sparse
from gridmtd.graph import components
from gridmtd.model.meters import Meters
from gridmtd.power.dc import meter_matrix
from gridmtd.power.observability import Observability, signed_sum


class StealthEquations:
    """The equations in (c, d) for one move, and what follows from them.

    Columns 0 to N − 1 are c, and d follows. The metering must be observable under both models.
    `secured` meters cannot be altered. `apart` lines are never contracted. `exact_ratios` stands
    in for `ratios` on the lines that it has.
    """

    def __init__(
        self,
        observability: Observability,
        ratios: Floats,
        known: Floats | None = None,
        *,
        secured: Meters | None = None,
        field: Field = MODULAR,
        apart: Sequence[int] = (),
        exact_ratios: dict[int, Scalar] | None = None,
    ) -> None:
        self.observability, self.field, self.secured = observability, field, secured
        self.network = network = observability.network
        self.ratios = ratios
        self.known = np.ones(network.lines) if known is None else known
        self.moved: Flags = ratios != self.known
        self.moved[list(exact_ratios or ())] = True
        contracted = observability.determined & ~self.moved
        contracted[list(apart)] = False
        tail, head = network.from_index, network.to_index
        self.d_column = network.nodes + components(
            network.nodes, tail[contracted], head[contracted]
        )
        self.columns = int(self.d_column.max()) + 1

        lines = np.flatnonzero(~contracted)
        self.flows: dict[int, Row] = {}
        ends = [e[lines].tolist() for e in (tail, head, self.d_column[tail], self.d_column[head])]
        values = [field.exact(each[lines]) for each in (self.known, ratios)]
        for line, old, new, c_from, c_to, d_from, d_to in zip(
            lines.tolist(), *values, *ends, strict=True
        ):
            ratio = exact_ratios.get(line, new) if exact_ratios else new
            row = {c_from: old - ratio, c_to: ratio - old} if old != ratio else {}
            self.flows[line] = row | {d_from: ratio, d_to: -ratio} if d_from != d_to else row
        self.single_lines: list[int] = lines[observability.determined[lines]].tolist()

    @cached_property
    def rows(self) -> list[Row]:
        """An equation for each of `single_lines`, then the balances, then the secured meters."""
        return self._equations(self.flows)

    def _equations(self, flows: dict[int, Row]) -> list[Row]:
        rows = [flows[line] for line in self.single_lines]
        rows += self.observability.balance_rows(flows, self.field)
        return rows + (self.attack_rows(self.secured) if self.secured else [])

    def attack_rows(self, meters: Meters) -> list[Row]:
        """The meters' rows of the attacker's H, each up to a factor."""
        network, matrix = self.network, meter_matrix(meters)
        starts, lines = matrix.indptr.tolist(), matrix.indices.tolist()
        signs = matrix.data.astype(int).tolist()
        tail, head = network.from_index.tolist(), network.to_index.tolist()
        summed = np.unique(matrix[np.flatnonzero(np.diff(matrix.indptr) > 1)].indices)
        susceptance = self.observability.susceptances(summed.astype(np.int64), self.field)
        known = zip(susceptance, self.field.exact(self.known[summed]), strict=True)
        flows = {line: {tail[line]: ratio, head[line]: -ratio} for line, ratio in known}
        return [
            {tail[lines[start]]: 1, head[lines[start]]: -1}
            if end == start + 1
            else signed_sum(
                dict(zip(lines[start:end], signs[start:end], strict=True)),
                flows,
                susceptance,
                self.field,
            )
            for start, end in pairwise(starts)
        ]

    @cached_property
    def _echelon(self) -> Elimination:
        return echelon(self.rows, self.field)

    @property
    def dimension(self) -> int:
        """A constant c or d over an island solves the equations, and is no attack."""
        return self.columns - self._echelon.rank - 2 * self.network.islands

    @cached_property
    def _d_equations(self) -> Elimination:
        return echelon(transposed(self.rows, self.network.nodes))

    def random_combination(self, seed: int) -> tuple[list[int], list[int]]:
        """A random combination of the equations that eliminates d: its weights, and its row in c.

        Every stealthy bias is orthogonal to the second, and almost surely no other bias is.
        """
        weights = self._d_equations.random_solution(len(self.rows), seed)
        total = [0] * self.columns
        for weight, row in zip(weights, self.rows, strict=True):
            for column, value in row.items():
                total[column] += weight * value
        return weights, [value % PRIME for value in total[: self.network.nodes]]

    @cached_property
    def left_null_row(self) -> list[int]:
        """wᵀE_c, for the equations E_c·c + E_d·d = 0 and a random left null vector of E_d.

        It has an entry for each node, and is orthogonal to the stealthy biases and to no other.
        """
        return self.random_combination(seed=1)[1]

    @cached_property
    def protected(self) -> Flags:
        """The nodes on which an attack alone leaves a residual."""
        return np.array(self.left_null_row, dtype=bool)

    @cached_property
    def signature_class(self) -> Ints:
        """Labels that are equal where attacks on two protected nodes leave the same residual."""
        slopes = directions(self.left_null_row, self.random_combination(seed=2)[1])
        return np.unique(slopes, return_inverse=True)[1]

    @cached_property
    def tied(self) -> Ints:
        """For each node, the first node that every stealthy bias shifts by the same amount."""
        sample = self._echelon.random_solution(self.columns, seed=3)[: self.network.nodes]
        _, first, group = np.unique(sample, return_index=True, return_inverse=True)
        return first[group]

    def groups(self) -> list[list[int]]:
        """Sets of two or more nodes, short of a whole island, that one common bias shifts unseen.

        They are the tied sets where each can be shifted alone. Elsewhere, tied sets are merged
        along moved lines until they can.
        """
        network, node = self.network, np.arange(self.network.nodes)
        linked = self.moved & ~network.bridges
        if self.secured:
            linked[meter_matrix(self.secured).indices] = True
        coarse = components(
            network.nodes,
            np.concatenate([network.from_index[linked], node]),
            np.concatenate([network.to_index[linked], self.tied]),
        )
        totals = np.zeros(network.nodes, dtype=object)
        np.add.at(totals, self.tied, np.array(self.left_null_row, dtype=object))
        merge = np.isin(coarse, coarse[np.flatnonzero(totals % PRIME)])
        members: dict[int, list[int]] = {}
        for index, label in enumerate(np.where(merge, -1 - coarse, self.tied).tolist()):
            members.setdefault(label, []).append(index)
        whole = np.bincount(network.island)[network.island]
        return [group for group in members.values() if 1 < len(group) < whole[group[0]]]

    def closing(self, conditions: Sequence[Row]) -> list[int]:
        """The indices of a basis of some conditions on c, restricted to the stealthy space."""
        count = len(self.rows)
        elimination = Elimination([*self.rows, *conditions], self.field)
        elimination.run(row_limit=count)
        return sorted(index - count for index in elimination.run())

    def closing_in_order(self, conditions: Sequence[Row]) -> list[int]:
        """The same, by the greedy algorithm: each condition that the earlier ones do not imply."""
        count = len(self.rows)
        elimination = Elimination([*self.rows, *conditions], self.field)
        elimination.run(row_limit=count)
        return [index - count for index in elimination.run_in_order()]

    def with_secured(self, more: Meters) -> "StealthEquations":
        """The equations once some further meters cannot be altered."""
        secured = self.secured.overlaid(more) if self.secured else more
        return StealthEquations(self.observability, self.ratios, self.known, secured=secured)

    def visible_nodes(self) -> Ints:
        """γ − n nodes whose attacks leave residuals that span all that any attack can leave."""
        nodes = np.flatnonzero(self.protected)
        return np.delete(nodes, self.closing([{node: 1} for node in nodes.tolist()]))

    def coincident(self, lines: Ints) -> Ints:
        """Some of the moved `lines`, at each of which any other ratio makes the space smaller.

        A new ratio adds a multiple of w = Δd − Δc to the line's flow. That raises the rank if the
        flow is part of a dependence among the equations, and w is not 0 in every solution. Of
        the lines that would close the same attacks, one is named.
        """
        network = self.network
        weights = echelon(transposed(self.rows)).random_solution(len(self.rows), seed=5)
        share = Counter(dict(zip(self.single_lines, weights, strict=False)))
        summed = weights[len(self.single_lines) :]
        for balance, weight in zip(self.observability.balances, summed, strict=False):
            share.update({line: sign * weight for line, sign in balance.items()})
        suspects = np.array([line for line in lines.tolist() if share[line] % PRIME], dtype=int)
        conditions = []
        for ends in zip(network.from_index[suspects], network.to_index[suspects], strict=True):
            across: Row = {}
            for node, sign in zip(ends, (1, -1), strict=True):
                self.field.add_to(across, {int(self.d_column[node]): 1, int(node): -1}, sign)
            conditions.append(across)
        return suspects[self.closing(conditions)]

    def critical_change(self, line: int) -> Scalar | None:
        """The one change t in an `apart` line's ratio at which the space grows, if there is one.

        The change adds s = t·w to the line's equation, where w = Δd − Δc. Leave s free: t is
        critical when every solution has the same s/w.
        """
        network, field, free = self.network, self.field, self.columns
        flows = self.flows | {line: self.flows[line] | {free: 1}}
        elimination = echelon(self._equations(flows), field)
        tail, head = int(network.from_index[line]), int(network.to_index[line])
        changes = set()
        for seed in (1, 2):
            x = elimination.random_solution(free + 1, seed)
            across = x[self.d_column[tail]] - x[self.d_column[head]] - x[tail] + x[head]
            if not across % field.modulus:
                return None
            changes.add(x[free] * field.inverse(across) % field.modulus)
        return changes.pop() if len(changes) == 1 else None

    def bias_basis(self) -> Sparse:
        """A basis of the stealthy biases, nodes by dimension, 0 at the references.

        The field must be the rationals. Each column is exact until it is rounded here.
        """
        network = self.network
        grounded = [*network.reference.tolist(), *self.d_column[network.reference].tolist()]
        solved = echelon([*self.rows, *({each: 1} for each in grounded)], self.field).solved()
        vectors = transposed(solved.get(node, {node: 1}) for node in range(network.nodes))
        basis = sparse.dok_array((network.nodes, len(vectors)))
        for index, vector in enumerate(vectors):
            largest = max(map(abs, vector.values()))
            for node, value in vector.items():
                basis[node, index] = float(value / largest)
        return sparse.csr_array(basis)


def directions(one: Sequence[int], other: Sequence[int]) -> Ints:
    """The slope other/one modulo the prime, which only parallel vectors share; −1 for 0."""
    pairs = zip(one, other, strict=True)
    return np.array([b * MODULAR.inverse(a) % PRIME if a else -1 for a, b in pairs], dtype=np.int64)


def generic_ratios(lines: Ints) -> dict[int, Scalar]:
    """Random ratios modulo the prime, which are almost surely in general position."""
    return dict(zip(lines.tolist(), random_residues(len(lines), seed=4), strict=True))
