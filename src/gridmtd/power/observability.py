"""What a set of meters can see, decided exactly."""

from collections.abc import Mapping
from functools import cached_property

import numpy as np

from gridmtd.algebra.elimination import echelon
from gridmtd.algebra.fields import MODULAR, Field, Row, Scalar
from gridmtd.arrays import Flags, Floats, Ints
from gridmtd.errors import NoAnswerError, listed
from gridmtd.graph import bridges, components
from gridmtd.model.meters import Meters


class Observability:
    """The conditions under which a pattern of flows reads 0 on every meter.

    Each `determined` line must carry nothing: it has a meter, or injection meters fix its flow.
    The other lines must sum to 0 at each metered node; `balances` has their signs.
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
        if self.metered.all():
            return
        # Unseen flows circulate, where the nodes without a meter act as one.
        merged = np.where(at_node, np.arange(network.nodes), network.nodes)
        unmetered = np.flatnonzero(~self.metered)
        ends = merged[network.from_index[unmetered]], merged[network.to_index[unmetered]]
        self.determined[unmetered] = bridges(network.nodes + 1, *ends)
        balances: dict[int, dict[int, int]] = {}
        for end, sign in zip(ends, (1, -1), strict=True):
            for line, node in zip(unmetered.tolist(), end.tolist(), strict=True):
                if node < network.nodes and not self.determined[line]:
                    balances.setdefault(node, {})[line] = sign
        self.balances = list(balances.values())

    def susceptances(self, lines: Ints, field: Field = MODULAR) -> dict[int, Scalar]:
        """The exact 1/(x·tap) of some lines."""
        x, tap = (field.exact(values[lines]) for values in (self.network.x_pu, self.network.tap))
        return {
            line: field.inverse(one * other)
            for line, one, other in zip(lines.tolist(), x, tap, strict=True)
        }

    @cached_property
    def summed_lines(self) -> Ints:
        """The lines that appear in `balances`."""
        return np.array(sorted({k for balance in self.balances for k in balance}), dtype=np.int64)

    def balance_rows(self, flows: Mapping[int, Row], field: Field = MODULAR) -> list[Row]:
        """The balances, given each line's flow over its susceptance as a row."""
        susceptance = self.susceptances(self.summed_lines, field)
        return [signed_sum(balance, flows, susceptance, field) for balance in self.balances]

    def unobservable(self, ratios: Floats) -> Ints:
        """The nodes whose angles cannot be tied to the largest observable part of their island."""
        if self.determined.all():
            return np.zeros(0, dtype=np.int64)
        network, lines = self.network, self.summed_lines
        part = components(
            network.nodes, network.from_index[self.determined], network.to_index[self.determined]
        )
        ends = part[network.from_index[lines]].tolist(), part[network.to_index[lines]].tolist()
        flows = {
            line: {one: ratio, other: -ratio} if one != other else {}
            for line, ratio, one, other in zip(
                lines.tolist(), MODULAR.exact(ratios[lines]), *ends, strict=True
            )
        }
        unseen = echelon(self.balance_rows(flows)).random_solution(int(part.max()) + 1, seed=0)
        _, first, group, size = np.unique(
            np.array(unseen)[part], return_index=True, return_inverse=True, return_counts=True
        )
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
