"""The maximum coverage problem: the most buses at devices that have the least dimension."""

from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import maximum_bipartite_matching

from gridmtd.arrays import Flags, Floats, Ints
from gridmtd.graph import components
from gridmtd.planning.placement.allocation import Allocation
from gridmtd.planning.placement.cover_relaxation import CoverRelaxation


class MaximumCoverage:
    """A near-optimal solution and an upper bound, which share one Lagrangian relaxation."""

    def __init__(self, allocation: Allocation) -> None:
        self._allocation, self._network = allocation, allocation.sites.network
        # Beside a core, even a line that no meter sees alone can protect a bus.
        only_core = not allocation.free.any() and allocation.paid_devices == allocation.rank
        self._protecting = allocation.sites.useful if only_core else allocation.sites.allowed

    def suggestion(self, worth: Floats, rng: np.random.Generator) -> Ints:
        """Lines that cover nearly the most buses, where the meters determine every flow."""
        allocation, sites = self._allocation, self._allocation.sites
        if allocation.is_count:
            return self._relaxation.suggestion(worth, rng)
        # The relaxation picks devices beyond the core by count, which unequal prices do not fix.
        count = allocation.limit - len(allocation.fixed) if allocation.has_one_price else 0
        tiers, none = allocation.cores.tiers(allocation.fixed), np.zeros_like(sites.required)
        priced = CoverRelaxation(sites, sites.useful, tiers, allocation.rank, count, none)
        return priced.suggestion(worth, rng)

    def upper_bound(self, reached: int = -1) -> int:
        """On the protected buses of any plan within the allocation's limit that has its rank.

        The slower bounds are left out if a quicker one is no more than what a plan has `reached`.
        """
        allocation, sites, network = self._allocation, self._allocation.sites, self._network
        budget, devices = allocation.budget, allocation.paid_devices
        bound = self._matching_bound(network.ends(allocation.free) | sites.guarded, devices)
        # A largest core needs a spanning forest of the dense lines, unless secured meters stand in.
        if allocation.rank == sites.most_rank and not (allocation.free.any() or sites.trusted):
            forced = sites.dense & sites.useful
            parts = components(network.nodes, network.from_index[forced], network.to_index[forced])
            spent = network.nodes - 1 - int(parts.max())
            bound = min(bound, self._matching_bound(network.ends(forced), devices - spent))
        if bound > max(reached, int(sites.guarded.sum())):
            bound = min(bound, self._relaxation.bound)
        if bound > max(reached, int(sites.guarded.sum())) and max(budget.cost) > 1:
            bound = min(bound, self._relaxation.priced_bound(budget.price, allocation.amount))
        return bound

    @cached_property
    def _relaxation(self) -> CoverRelaxation:
        allocation, required = self._allocation, self._allocation.sites.required
        tiers, count = (allocation.budget.price > 0).astype(np.int64), allocation.paid_devices
        return CoverRelaxation(
            allocation.sites, self._protecting, tiers, allocation.rank, count, required
        )

    def _matching_bound(self, covered: Flags, devices: int) -> int:
        """K more devices cover at most 2K more buses, or K + ν, where ν is a maximum matching."""
        network, lines = self._network, self._protecting
        fresh = lines & ~covered[network.from_index] & ~covered[network.to_index]
        tail, head = network.from_index[fresh], network.to_index[fresh]
        links = (np.ones(2 * len(tail)), (np.r_[tail, head], np.r_[head, tail]))
        # Half a matching of the bipartite double cover bounds ν in each component.
        graph = sparse.csr_array(links, shape=(network.nodes, network.nodes))
        matched = maximum_bipartite_matching(graph) >= 0
        matching = int((np.bincount(components(network.nodes, tail, head), matched) // 2).sum())
        reachable = int((network.ends(lines) & ~covered).sum())
        return int(covered.sum()) + min(2 * devices, devices + matching, reachable)
