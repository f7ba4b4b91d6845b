"""Observability analysis on the DC model, by graph search and exact elimination modulo a prime."""

from collections.abc import Mapping
from functools import cached_property

import numpy as np

from gridmtd.algebra.elimination import Elimination, echelon, transposed
from gridmtd.algebra.fields import MODULAR, PRIME, Field, Row, Scalar
from gridmtd.arrays import Flags, Floats, Ints
from gridmtd.errors import NoAnswerError, listed
from gridmtd.graph import bridges, components, search_forest
from gridmtd.model.meters import Meters

_MOST_NAMED = 32  # lines that `indistinct` names at once; the time grows as the square of this


class Observability:
    """The conditions under which a pattern of flows reads 0 on every meter.

    A line is `determined` if it has a meter, or injection meters fix its flow; it must carry
    nothing. The other lines obey Kirchhoff's current law, Σ sign·flow = 0, at each node with an
    injection meter, and `balances` has those signs. So their flows are a circulation in the graph
    where all nodes without an injection meter are `merged` into one. Its bridges are determined.
    """

    def __init__(self, meters: Meters) -> None:
        self.meters = meters
        self.network = network = meters.grid.network
        filled = np.zeros(network.nodes + 2 * network.lines, dtype=bool)
        filled[meters.slot] = True
        at_node = filled[: network.nodes]
        self.metered: Flags = np.logical_or.reduce(filled[network.nodes :].reshape(2, -1))
        self.determined: Flags = self.metered.copy()
        self.balances: list[dict[int, int]] = []
        self.merged: Ints = np.where(at_node, np.arange(network.nodes), network.nodes)
        self._susceptances: dict[Field, dict[int, Scalar]] = {}
        if self.metered.all():
            return
        unmetered = np.flatnonzero(~self.metered)
        ends = tuple(self.merged[end[unmetered]] for end in (network.from_index, network.to_index))
        self.determined[unmetered] = bridges(network.nodes + 1, ends[0], ends[1])
        balances: dict[int, dict[int, int]] = {}
        for end, sign in zip(ends, (1, -1), strict=True):
            for line, node in zip(unmetered.tolist(), end.tolist(), strict=True):
                if node < network.nodes and not self.determined[line]:
                    balances.setdefault(node, {})[line] = sign
        self.balances = list(balances.values())

    def susceptances(self, lines: Ints, field: Field = MODULAR) -> dict[int, Scalar]:
        """The exact 1/(x·tap) of some lines."""
        x, tap = (field.exact(values[lines]) for values in (self.network.x_pu, self.network.tap))
        reactances = [one * other for one, other in zip(x, tap, strict=True)]
        return dict(zip(lines.tolist(), field.inverses(reactances), strict=True))

    @cached_property
    def summed_lines(self) -> Ints:
        """The lines that appear in `balances`."""
        return np.array(sorted({k for balance in self.balances for k in balance}), dtype=np.int64)

    def _summed_susceptances(self, field: Field = MODULAR) -> dict[int, Scalar]:
        if field not in self._susceptances:
            self._susceptances[field] = self.susceptances(self.summed_lines, field)
        return self._susceptances[field]

    def balance_rows(self, flows: Mapping[int, Row], field: Field = MODULAR) -> list[Row]:
        """The balances, given each line's flow over its susceptance as a row."""
        susceptance = self._summed_susceptances(field)
        return [signed_sum(balance, flows, susceptance, field) for balance in self.balances]

    def _angle_flows(self, rigid: Flags, ratios: Floats) -> tuple[Ints, dict[int, Row]]:
        """Contract the `rigid` lines, whose ends have equal angles, into flow islands.

        Returns each node's part, and each summed line's λ·(θfrom − θto) as a row over the parts.
        """
        network, lines = self.network, self.summed_lines
        part = components(network.nodes, network.from_index[rigid], network.to_index[rigid])
        ends = part[network.from_index[lines]].tolist(), part[network.to_index[lines]].tolist()
        return part, {
            line: {one: ratio, other: -ratio} if one != other else {}
            for line, ratio, one, other in zip(
                lines.tolist(), MODULAR.exact(ratios[lines]), *ends, strict=True
            )
        }

    @cached_property
    def visible(self) -> Flags:
        """The lines on which a false flow alone leaves a residual: no change of angles explains it.

        Take a random w with wᵀH = 0, a combination of the readings in which the angles cancel. Its
        weights on the lines' angle differences form a circulation, which is almost surely non-zero
        on exactly these lines.
        """
        network, known = self.network, np.flatnonzero(self.determined)
        _, flows = self._angle_flows(self.determined, np.ones(network.lines))
        angle_columns = echelon(transposed(self.balance_rows(flows)))
        combination = angle_columns.random_solution(len(self.balances), 0)
        weights = dict.fromkeys(flows, 0)
        for balance, share in zip(self.balances, combination, strict=True):
            for line, sign in balance.items():
                weights[line] += sign * share
        tail, head = network.from_index.tolist(), network.to_index.tolist()
        visible, surplus = np.zeros(network.lines, dtype=bool), [0] * network.nodes
        for line, susceptance in self._summed_susceptances().items():
            visible[line] = bool(weight := weights[line] * susceptance % PRIME)
            surplus[tail[line]] += weight
            surplus[head[line]] -= weight

        # Determined lines close the circulation: freely on their own loops, and else as they must.
        ends = network.from_index[known], network.to_index[known]
        order, parent, above = search_forest(network.nodes, *ends)
        carrying = []
        for node in reversed(order):
            if surplus[node] % PRIME and parent[node] >= 0:
                surplus[parent[node]] += surplus[node]
                carrying.append(above[node])
        visible[known[carrying]] = visible[known[~bridges(network.nodes, *ends)]] = True
        return visible

    def indistinct(self, lines: Ints) -> Ints:
        """Some of `lines` whose false flows the meters cannot tell from those on the others.

        With U the readings of a false flow on each of `lines`, these are columns of U that depend
        on the rest of [H, U], so that its rank is the same without them. There are none exactly
        when [H, U] has full column rank. The metering must be observable.
        """
        network = self.network
        changed = np.isin(np.arange(network.lines), lines)
        part, flows = self._angle_flows(self.determined & ~changed, np.ones(network.lines))
        parts, summed = int(part.max()) + 1, np.flatnonzero(changed & ~self.determined).tolist()
        own_column = dict(zip(summed, range(parts, parts + len(summed)), strict=True))
        for line, column in own_column.items():
            flows[line] = flows.get(line, {}) | {column: 1}
        elimination, columns = echelon(self.balance_rows(flows)), parts + len(summed)

        def null_vector(seed: int) -> Row:
            """Random false flows that no meter sees. On a determined line, it is θto − θfrom."""
            x = elimination.random_solution(columns, seed)
            ends = part[network.from_index[lines]].tolist(), part[network.to_index[lines]].tolist()
            changes = {
                line: x[own_column[line]] if line in own_column else (x[other] - x[one]) % PRIME
                for line, one, other in zip(lines.tolist(), *ends, strict=True)
            }
            return {line: change for line, change in changes.items() if change}

        count = min(columns - elimination.rank - network.islands, _MOST_NAMED)
        pivots = echelon(map(null_vector, range(count))).pivots
        return np.array(sorted(line for line, _ in pivots), dtype=np.int64)

    def islands(self, ratios: Floats) -> Ints:
        """Each node's observable island: the nodes to which a random solution of Hθ = 0 gives the
        same angle."""
        part, flows = self._angle_flows(self.determined, ratios)
        unseen = echelon(self.balance_rows(flows)).random_solution(int(part.max()) + 1, seed=0)
        return np.unique(np.array(unseen)[part], return_inverse=True)[1]

    def independent(self, ratios: Floats, nodes: Ints) -> Ints:
        """The rows of `nodes` that tell something which the meters and the earlier rows do not.

        A row of one node stands for its angle, and a row of two for the angle between them.
        """
        part, flows = self._angle_flows(self.determined, ratios)
        rows = self.balance_rows(flows)
        given = len(rows)
        for parts in part[nodes].tolist():
            is_known = len(set(parts)) < len(parts)
            rows.append({} if is_known else dict(zip(parts, (1, PRIME - 1), strict=False)))
        used = np.array(Elimination(rows).run_in_order(), dtype=np.int64)
        return used[used >= given] - given

    def unobservable(self, ratios: Floats) -> Ints:
        """The nodes outside the largest observable island of their part of the grid."""
        if self.determined.all():
            return np.zeros(0, dtype=np.int64)
        network, group = self.network, self.islands(ratios)
        _, first, size = np.unique(group, return_index=True, return_counts=True)
        by_size = np.lexsort((first, -size))
        largest = by_size[np.unique(network.island[first][by_size], return_index=True)[1]]
        return np.flatnonzero(~np.isin(group, largest))

    def require_observable(self, ratios: Floats) -> None:
        if (nodes := self.unobservable(ratios)).size:
            raise unobservable(self.network.bus_id[nodes])


def unobservable(buses: Ints, what: str = "angle") -> NoAnswerError:
    return NoAnswerError(
        f"the metering is unobservable: it cannot fix the {what} of bus {listed(buses)}; "
        "add meters at or beside them",
        "bus",
        buses,
    )


def signed_sum(
    signs: Mapping[int, int], flows: Mapping[int, Row], weights: Mapping[int, Scalar], field: Field
) -> Row:
    """Σ sign·weight·flow over some lines."""
    total: Row = {}
    for line, sign in signs.items():
        field.add_to(total, flows[line], sign * weights[line])
    return total
