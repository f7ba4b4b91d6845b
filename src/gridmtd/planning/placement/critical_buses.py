"""Buses that must be protected: which devices to buy for them, and what to do where none helps.

A bus is protected by a device on any useful line at it. Once such lines are chosen, as *pins*, the
best core beside them is a weighted matroid intersection. The choice itself is searched for.
"""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from gridmtd.arrays import Flags, Ints
from gridmtd.detection.scoring import EXPOSURES, Scoring
from gridmtd.model.meters import meter_name
from gridmtd.model.result import Record
from gridmtd.planning.placement.cheapest_cores import Market, Pins, Purchase
from gridmtd.power.dc import flow_matrix, incidence, meter_matrix

_WORK, _MOST_TRIES = 60_000, 1500  # lines over all the tries of a search: about a second
_COVER_NODES = 100  # of HiGHS's own search, which on a grid mostly ends at the first

_OBSTACLES = EXPOSURES | {
    "no_candidate": "none of its branches on a loop may take a device",
    "unmetered": "these meters cannot see a device on any of its branches alone",
}


class PinSearch:
    """The best purchase with a `useful` line at each `required` node.

    `best` is None if none was found within the purse. `proven` says that none is better: none has
    a larger core or, where the purse has no limit, a lower price.
    """

    def __init__(self, market: Market, useful: Flags, required: Flags, order: Ints) -> None:
        self._market, self._network, self._useful = market, market.network, useful
        self._required = required & ~self._network.ends(useful & (market.purse.price == 0))
        self._order = order
        self.best: Purchase | None = None

        ideal = market.purchase(order, ())
        assert ideal
        kept = self._needed(ideal.core, self._required)
        self._try(kept + self._cover(self._missing(kept))[0])
        if not self._matches(ideal):
            self._try(self.cheapest[0])
        self.proven = self._branch(ideal)

    @cached_property
    def cheapest(self) -> tuple[Pins, bool]:
        """The cheapest pins found, whatever the core, and whether none are cheaper."""
        return self._cover(self._required)

    def _cover(self, nodes: Flags) -> tuple[Pins, bool]:
        """Each node takes its cheapest line, unless a line can serve two: an integer program."""
        network, price, least = self._network, self._market.purse.price, True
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

    def _needed(self, lines: list[int], nodes: Flags) -> Pins:
        """Each line that is the first at one of some nodes."""
        waiting = set(np.flatnonzero(nodes).tolist())
        tail, head = self._network.from_index[lines], self._network.to_index[lines]
        needed = []
        for line, *ends in zip(lines, tail.tolist(), head.tolist(), strict=True):
            if not waiting.isdisjoint(ends):
                needed.append(line)
                waiting.difference_update(ends)
        return tuple(needed)

    def _missing(self, lines: Pins) -> Flags:
        return self._required & ~self._network.ends(np.array(lines, dtype=np.int64))

    def _standing(self, purchase: Purchase) -> tuple[int, int]:
        return len(purchase.core), -purchase.spent * (self._market.purse.limit is None)

    def _matches(self, purchase: Purchase) -> bool:
        return self.best is not None and self._standing(self.best) >= self._standing(purchase)

    def _try(self, pins: Pins) -> None:
        if (purchase := self._market.purchase(self._order, pins)) and not self._matches(purchase):
            self.best = purchase

    def _branch(self, ideal: Purchase) -> bool:
        """Branch and bound: pin each line in turn at a node that a purchase leaves out."""
        network, waiting = self._network, [ideal]
        tries = min(_WORK // network.lines, _MOST_TRIES)
        while waiting:
            if self._matches(purchase := waiting.pop()):
                continue
            bought = (*purchase.pins, *purchase.core)
            if not (missing := np.flatnonzero(self._missing(bought))).size:
                self.best = replace(purchase, pins=self._needed(list(bought), self._required))
                continue
            node = missing[network.degree[missing].argmin()]
            lines = self._useful & ((network.from_index == node) | (network.to_index == node))
            if (tries := tries - int(lines.sum())) < 0:
                return False
            children = (
                self._market.purchase(self._order, (*purchase.pins, line))
                for line in np.flatnonzero(lines).tolist()
            )
            waiting += sorted(filter(None, children), key=lambda p: (len(p.core), -p.spent))
        return True


def left_exposed(scoring: Scoring, nodes: Ints, allowed: Flags, useful: Flags) -> list[Record]:
    """Those of some nodes that are not protected: why, and a meter that would do if tamper-proof.

    Any meter whose reading an attack on the node must alter will do. Flow meters come first.
    """
    meters, network = scoring.meters, scoring.meters.grid.network
    if not (nodes := nodes[~scoring.protected[nodes]]).size:
        return []
    flows = flow_matrix(network, np.ones(network.lines))[:, nodes]
    altered = sparse.csr_array((meter_matrix(meters) @ flows).T)
    altered.eliminate_zeros()
    offered, seen = network.ends(allowed), network.ends(useful)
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
