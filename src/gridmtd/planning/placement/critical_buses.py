"""Buses that must be protected: which devices to buy for them, and what to do where none helps.

A bus is protected by a device on any useful line at it. Once such lines are fixed, the best core
beside them is a weighted matroid intersection. Branch and bound chooses which lines to fix.
"""

from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from gridmtd.arrays import Flags, Ints
from gridmtd.detection.scoring import EXPOSURES, Scoring
from gridmtd.model.meters import meter_name
from gridmtd.model.result import Record
from gridmtd.planning.placement.cheapest_cores import CheapestCores, FixedLines, PricedCore
from gridmtd.planning.placement.sites import Sites
from gridmtd.power.dc import flow_matrix, incidence, meter_matrix

_WORK, _MOST_TRIES = 60_000, 1500  # lines over all the tries of a search: about a second
_COVER_NODES = 100  # of HiGHS's own search, which on a grid mostly ends at the first

_OBSTACLES = EXPOSURES | {
    "no_candidate": "none of its branches on a loop may take a device",
    "unmetered": "these meters cannot see a device on any of its branches alone",
}


class CriticalBusSearch:
    """The best core beside fixed lines that put a useful device at each required node.

    `best` is None if none was found within the budget. `proven` says that none is better: none has
    a larger core or, where the budget has no amount, a lower price.
    """

    def __init__(self, cores: CheapestCores, order: Ints) -> None:
        self._cores, self._order = cores, order
        self._network, self._useful = cores.sites.network, cores.sites.useful
        given = self._network.ends(self._useful & (cores.budget.price == 0))
        self._required = cores.sites.required & ~given
        self.best: PricedCore | None = None

        relaxed = cores.largest_affordable(order, ())
        assert relaxed
        kept = self._needed(relaxed.core, self._required)
        self._try(kept + self._edge_cover(self._uncovered(kept))[0])
        if not self._is_dominated(relaxed):
            self._try(self.cheapest[0])
        self.proven = self._branch_and_bound(relaxed)

    @cached_property
    def cheapest(self) -> tuple[FixedLines, bool]:
        """The cheapest cover found of the required nodes, and whether none is cheaper."""
        return self._edge_cover(self._required)

    def _edge_cover(self, nodes: Flags) -> tuple[FixedLines, bool]:
        """A minimum-cost edge cover of some nodes: min Σ price·x, with Σ x ≥ 1 at each node.

        If no line joins two of them, each takes its cheapest line and no program is needed.
        """
        network, price, least = self._network, self._cores.budget.price, True
        lines = self._order[(self._useful & network.lines_at(nodes))[self._order]]
        lines = lines[np.argsort(price[lines], kind="stable")]
        if (nodes[network.from_index[lines]] & nodes[network.to_index[lines]]).any():
            from scipy.optimize import Bounds, milp

            ends: Any = abs(incidence(network))[lines][:, np.flatnonzero(nodes)].T
            found = milp(
                price[lines] / price[lines].min(),
                integrality=np.ones(len(lines), dtype=int),
                bounds=Bounds(0, 1),
                constraints=(ends, 1, np.inf),
                options={"mip_rel_gap": 0, "node_limit": _COVER_NODES},
            )
            lines, least = lines if found.x is None else lines[found.x > 0.5], found.status == 0
        return self._needed(lines.tolist(), nodes), least

    def _needed(self, lines: list[int], nodes: Flags) -> FixedLines:
        """Go through the lines in order, and keep each that covers one more of the nodes."""
        waiting = set(np.flatnonzero(nodes).tolist())
        tail, head = self._network.from_index[lines], self._network.to_index[lines]
        needed = []
        for line, *ends in zip(lines, tail.tolist(), head.tolist(), strict=True):
            if not waiting.isdisjoint(ends):
                needed.append(line)
                waiting.difference_update(ends)
        return tuple(needed)

    def _uncovered(self, lines: FixedLines) -> Flags:
        return self._required & ~self._network.ends(np.array(lines, dtype=np.int64))

    def _ranking_key(self, found: PricedCore) -> tuple[int, int]:
        return len(found.core), -found.cost * (self._cores.budget.amount is None)

    def _is_dominated(self, found: PricedCore) -> bool:
        return self.best is not None and self._ranking_key(self.best) >= self._ranking_key(found)

    def _try(self, fixed: FixedLines) -> None:
        found = self._cores.largest_affordable(self._order, fixed)
        if found and not self._is_dominated(found):
            self.best = found

    def _branch_and_bound(self, root: PricedCore) -> bool:
        """Depth first, fixing in turn each line at an uncovered node. False if it is cut short."""
        network, waiting = self._network, [root]
        tries = min(_WORK // network.lines, _MOST_TRIES)
        while waiting:
            if self._is_dominated(found := waiting.pop()):
                continue
            bought = (*found.fixed, *found.core)
            if not (missing := np.flatnonzero(self._uncovered(bought))).size:
                self.best = found._replace(fixed=self._needed(list(bought), self._required))
                continue
            node = missing[network.degree[missing].argmin()]
            lines = self._useful & ((network.from_index == node) | (network.to_index == node))
            if (tries := tries - int(lines.sum())) < 0:
                return False
            children = (
                self._cores.largest_affordable(self._order, (*found.fixed, line))
                for line in np.flatnonzero(lines).tolist()
            )
            waiting += sorted(filter(None, children), key=lambda each: (len(each.core), -each.cost))
        return True


def left_exposed(scoring: Scoring, nodes: Ints, sites: Sites) -> list[Record]:
    """For each of the nodes that is exposed: why, and a meter that protects it if tamper-proof.

    Any meter whose reading an attack on the node must alter will do. Flow meters come first.
    """
    meters, network = scoring.meters, scoring.meters.grid.network
    if not (nodes := nodes[~scoring.protected[nodes]]).size:
        return []
    flows = flow_matrix(network, np.ones(network.lines))[:, nodes]
    altered = sparse.csr_array((meter_matrix(meters) @ flows).T)
    altered.eliminate_zeros()
    offered, seen = network.ends(sites.allowed), network.ends(sites.useful)
    records = []
    for node, rows in zip(
        nodes.tolist(), np.split(altered.indices, altered.indptr[1:-1]), strict=True
    ):
        reason = scoring.exposure[node]
        if reason in ("no_device", "unseen") and not seen[node]:
            reason = "unmetered" if offered[node] else "no_candidate"
        slots = sorted(meters.slot[rows].tolist(), key=lambda slot: (slot < network.nodes, slot))
        records.append(
            {
                "bus": int(network.bus_id[node]),
                "reason": reason,
                "why": _OBSTACLES[reason],
                "meter": meter_name(meters.grid, slots[0]) if slots else None,
            }
        )
    return records
