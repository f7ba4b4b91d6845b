"""Where devices may go, and the most that a budget can achieve there."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import maximum_bipartite_matching

from gridmtd.algebra.packing import Packing
from gridmtd.arrays import Flags, Floats, Ints
from gridmtd.graph import components
from gridmtd.power.observability import Observability
from gridmtd.stealth.cores import empty_packing, largest_core, visible_lines


@dataclass(frozen=True, eq=False)
class Placement:
    """The lines with devices, the `core` among them, and a ratio for every line."""

    lines: Ints
    core: Ints
    ratios: Floats


class Sites:
    """Where devices may go, how many new ones there may be, and the most that they can achieve."""

    def __init__(
        self, observability: Observability, allowed: Flags, installed: Flags, devices: int | None
    ) -> None:
        self.observability, self.network = observability, observability.network
        self.installed = installed
        self.allowed = allowed & ~self.network.bridges
        self._largest = largest_core(self.network, observability, self.allowed)
        self.useful = self.allowed & visible_lines(self.network, self._largest)
        self.most_rank = self._largest.size
        present = int(installed.sum())
        self.budget = self.most_rank if devices is None else devices - present
        self.rank = min(self.budget, self.most_rank)  # the size of the best core within the budget
        if present:
            core = self.pack(np.arange(self.network.lines)).members
            self.rank = len(core)
            if devices is None:
                self.budget = int((~installed[core]).sum())

    def why_useless(self) -> str:
        """What keeps every device from lowering the dimension, with a remedy; or ''."""
        if self.most_rank:
            return ""
        if self.network.bridges.all():
            return "the grid is radial, and a device needs a loop; only tamper-proof meters can"
        if not self.allowed.any():
            return "no candidate is on a loop; allow more"
        return "these meters cannot tell a changed reactance from changed angles; add flow meters"

    def pack(self, order: Ints) -> Packing:
        """A best core with as few new devices as can be, preferring lines early in `order`."""
        lines = order[np.argsort(~(self.installed & self.allowed)[order], kind="stable")].tolist()
        packing = empty_packing(self.network, self.observability, self.allowed, lines)
        if self.installed.any():
            prices = (~self.installed).astype(int).tolist()
            packing.fill_cheaply(lines, prices, self.most_rank, self.budget)
        else:
            packing.fill(lines, self.rank)
        return packing

    def spread_order(self, worth: Floats) -> Ints:
        """The lines with a greedy matching first, and otherwise by falling `worth`."""
        network = self.network
        order = np.argsort(np.where(self.useful, -worth, np.inf), kind="stable")
        taken = network.ends(self.installed & self.useful).tolist()
        tail, head = network.from_index.tolist(), network.to_index.tolist()
        matched = np.zeros(network.lines, dtype=bool)
        for line in order[: self.useful.sum()].tolist():
            if not (taken[tail[line]] or taken[head[line]]):
                taken[tail[line]] = taken[head[line]] = matched[line] = True
        return order[np.argsort(~matched[order], kind="stable")]

    def most_protected(self) -> int:
        """An upper bound on the protected buses of any plan with the least dimension."""
        network = self.network
        only_core = not self.installed.any() and self.budget == self.rank
        lines = self.useful if only_core else self.allowed
        bounds = [self._cover_bound(lines, network.ends(self.installed & lines), self.budget)]
        if self.rank == self.most_rank and not self.installed.any():
            # Every largest core spans the lines that the search for it got stuck on.
            forced = np.array(self._largest.stuck, dtype=bool) & self.allowed
            parts = components(network.nodes, network.from_index[forced], network.to_index[forced])
            spent = network.nodes - 1 - int(parts.max())
            bounds.append(self._cover_bound(lines, network.ends(forced), self.budget - spent))
        return min(bounds)

    def _cover_bound(self, lines: Flags, covered: Flags, devices: int) -> int:
        """K more devices cover at most 2K, K + ν, or all of the other buses on their lines."""
        network = self.network
        fresh = lines & ~covered[network.from_index] & ~covered[network.to_index]
        tail, head = network.from_index[fresh], network.to_index[fresh]
        links = (np.ones(2 * len(tail)), (np.r_[tail, head], np.r_[head, tail]))
        # Half a matching of the bipartite double cover bounds ν in each component.
        graph = sparse.csr_array(links, shape=(network.nodes, network.nodes))
        matched = maximum_bipartite_matching(graph) >= 0
        matching = (np.bincount(components(network.nodes, tail, head), matched) // 2).sum()
        reachable = (network.ends(lines) & ~covered).sum()
        return int(covered.sum() + min(2 * devices, devices + matching, reachable))
