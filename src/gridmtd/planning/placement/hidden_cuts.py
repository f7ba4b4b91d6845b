"""Where the devices of a hidden move go.

A move that keeps every flow changes the angles by some d that is constant wherever no device
intervenes. So the buses fall into clusters, and every line between two clusters needs a device.
A placement is given by `cut`, the mask of those lines. A *corridor* is a set of parallel lines.
"""

import heapq
from collections import defaultdict
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.csgraph import breadth_first_order, connected_components, maximum_flow

from gridmtd.algebra.elimination import echelon
from gridmtd.algebra.fields import MODULAR, PRIME, Row, random_residues
from gridmtd.algebra.matroids import Forest
from gridmtd.algebra.packing import Packing
from gridmtd.arrays import Flags, Floats, Ints
from gridmtd.errors import NoAnswerError
from gridmtd.graph import DisjointSets, bridges, components
from gridmtd.planning.placement.sites import Sites
from gridmtd.power.dc import meter_matrix
from gridmtd.stealth.equations import StealthEquations

_CHECKED_LINES = 600_000  # in all the exact checks together, which bounds the time on a large grid
_TINY = 1e-9  # in place of no devices, as a divisor

Links = dict[int, dict[int, list[int]]]  # for two clusters: [corridors, new devices] between them


class HiddenCuts:
    """`direction` is +1 or −1 where a device lets d differ one way only across its line."""

    def __init__(self, sites: Sites, usable: Flags, direction: Ints, worth: Floats) -> None:
        self._sites, self._direction, self._worth = sites, direction, worth
        self.network = network = sites.network
        self._tail, self._head = network.from_index, network.to_index
        pairs = np.sort(np.c_[self._tail, self._head], axis=1) @ [network.nodes, 1]
        _, first, corridor = np.unique(pairs, return_index=True, return_inverse=True)
        self._leading = np.isin(np.arange(network.lines), first)  # one line of each parallel set
        # Parallel lines must move alike, so a corridor that lies on no loop achieves nothing.
        self._looped = ~bridges(network.nodes, self._tail[first], self._head[first])[corridor]
        self.finest = self._closed(usable & self._looped)
        self._checks = _CHECKED_LINES // max(network.lines, 1)

    def clusters(self, cut: Flags) -> Ints:
        whole = self._looped & ~cut
        return components(self.network.nodes, self._tail[whole], self._head[whole])

    def _closed(self, cut: Flags) -> Flags:
        """The lines of `cut` across which d can differ: not those on a cycle of one-way lines."""
        cluster = self.clusters(cut)
        one_way = cut & (self._direction != 0)
        ends = cluster[self._tail[one_way]], cluster[self._head[one_way]]
        arcs = np.where(self._direction[one_way] > 0, ends, ends[::-1])
        graph = sparse.csr_array((np.ones(arcs.shape[1]), tuple(arcs)), (len(cluster),) * 2)
        merged = connected_components(graph, connection="strong")[1][cluster]
        return cut & np.not_equal(merged[self._tail], merged[self._head])

    @cached_property
    def _drops(self) -> NDArray[np.object_]:
        """Each line's angle drop in a random state, modulo the prime.

        Adding the state itself is stealthy under a hidden move, and alters no meter that reads 0.
        So the state keeps any secured injections at 0 that are 0 in the case.
        """
        network, secured = self.network, self._sites.secured
        ends = zip(
            self._tail.tolist(), self._head.tolist(), MODULAR.exact(network.shift_rad), strict=True
        )
        one = (
            network.nodes
        )  # the column of the constant 1, by which the phase shifts are multiplied
        drops = [
            {tail: 1, head: -1} | ({one: -shift} if shift else {}) for tail, head, shift in ends
        ]
        state = [*random_residues(network.nodes, seed=5), 1]
        if secured:
            empty = np.setdiff1d(np.flatnonzero(network.injection_mw == 0), network.reference)
            signs = meter_matrix(secured.subset(np.isin(secured.slot, empty))).tocoo()
            susceptance = self._sites.observability.susceptances(
                np.unique(signs.col).astype(np.int64)
            )
            rows: list[Row] = [{} for _ in range(signs.shape[0])]
            for row, line, sign in zip(
                *(e.astype(int).tolist() for e in (signs.row, signs.col, signs.data)), strict=True
            ):
                MODULAR.add_to(rows[row], drops[line], sign * susceptance[line])
            state = echelon(rows).random_solution(one + 1, seed=5)
        values = [sum(state[column] * value for column, value in row.items()) for row in drops]
        return np.array(values, dtype=object) % PRIME

    def dimension(self, cut: Flags) -> int:
        """The stealthy dimension of a hidden move on `cut`, otherwise in general position."""
        self._checks -= 1
        network, lines = self.network, np.flatnonzero(cut)
        offset = np.array(random_residues(network.nodes, seed=6), dtype=object)
        change, tail, head = offset[self.clusters(cut)], self._tail[lines], self._head[lines]
        drop = self._drops[lines]
        moved = zip(lines.tolist(), drop, drop + change[tail] - change[head], strict=True)
        ratios = {line: old * MODULAR.inverse(new) % PRIME for line, old, new in moved}
        sites, nominal = self._sites, np.ones(network.lines)
        return StealthEquations(
            sites.observability, nominal, secured=sites.secured, exact_ratios=ratios
        ).dimension

    def best(self, budget: int | None) -> Flags:
        """The cut with the least dimension that is found within a budget of new devices."""
        if self.dimension(self.finest) == self._sites.unmoved_dimension:
            raise NoAnswerError(
                "no hidden move lowers the dimension: it needs devices on every branch of a cut "
                "through a loop, each carrying flow and free of steps; allow more candidates"
            )
        cut = self._trimmed(self.finest, budget or 0)
        if budget is None or self._new_devices(cut) <= budget:
            return cut
        options = [self._closed(self._merged(cut, budget)), self._closed(self._grown(budget))]
        if self._sites.trusted:  # the clusters that are cheapest to cut out may be closed already
            options.append(self._closed(self._grown(budget, among=cut)))
            options = [self._trimmed(each, 0) for each in options]
        cut = min(options, key=lambda each: (self.dimension(each), -self._worth[each].sum()))
        if self.dimension(cut) < self._sites.unmoved_dimension:
            return cut
        smallest = self._smallest_cut()
        cut = self._closed(smallest)
        is_affordable = self._new_devices(smallest) <= budget
        if is_affordable and self.dimension(cut) < self._sites.unmoved_dimension:
            return cut
        needed = self._new_devices(smallest) + int(self._sites.installed.sum())
        raise NoAnswerError(
            "no hidden move was found within the budget: flows stay the same only if devices sit "
            f"on every branch of a cut through a loop, and the smallest cut takes {needed}"
            + (", but achieves nothing" if is_affordable else "; raise --devices")
        )

    def _new_devices(self, cut: Flags) -> int:
        return int((cut & ~self._sites.installed).sum())

    def _trimmed(self, cut: Flags, budget: int) -> Flags:
        """Drop devices that the dimension can spare, down to the budget: the likely ones first."""
        target = self.dimension(cut)

        def drop(cut: Flags, lines: Ints) -> Flags:
            lines = lines[cut[lines]]
            if not len(lines) or self._checks <= 0 or self._new_devices(cut) <= budget:
                return cut
            trial = self._closed(cut & ~np.isin(np.arange(len(cut)), lines))
            may_drop = len(lines) == 1 or self._new_devices(trial) >= budget
            if may_drop and self.dimension(trial) <= target:
                return trial
            for half in np.array_split(lines, 2) if len(lines) > 1 else ():
                cut = drop(cut, half)
            return cut

        order = np.argsort(self._worth, kind="stable")
        order = order[(cut & self._leading & ~self._sites.installed)[order]]
        return drop(drop(cut, self._outside_core(cut, order)), order)

    def _outside_core(self, cut: Flags, order: Ints) -> Ints:
        """Lines of `order` whose clusters can merge and leave a largest core between clusters."""
        nodes, tail, head = self.network.nodes, self._tail, self._head
        ranked = np.argsort(np.where(cut, self._worth, -1), kind="stable")
        corridors = ranked[self._leading[ranked]].tolist()
        basis, trusted = Forest.spanning(nodes, tail, head, corridors), self._sites.trusted
        packing = (
            trusted.packing(basis, cut, corridors[::-1])
            if trusted
            else Packing(nodes, tail, head, basis, cut.tolist())
        )
        packing.fill(corridors[::-1])
        cluster, sets = self.clusters(cut), DisjointSets(nodes)
        one, other = cluster[tail].tolist(), cluster[head].tolist()
        core_at: defaultdict[int, set[int]] = defaultdict(set)
        for line in packing.members:
            core_at[one[line]].add(line)
            core_at[other[line]].add(line)
        mergers = []
        for line in order.tolist():
            low, high = sorted((sets.find(one[line]), sets.find(other[line])))
            if low != high and core_at[low].isdisjoint(core_at[high]):
                sets.join(low, high)
                core_at[low] |= core_at.pop(high)
                mergers.append(line)
        return np.array(mergers, dtype=np.int64)

    def _links(self, cut: Flags) -> tuple[Ints, Links]:
        cluster = self.clusters(cut)
        links: Links = defaultdict(dict)
        for line in np.flatnonzero(cut).tolist():
            one, other = int(cluster[self._tail[line]]), int(cluster[self._head[line]])
            link = links[other][one] = links[one].setdefault(other, [0, 0])
            link[0] += bool(self._leading[line])
            link[1] += not self._sites.installed[line]
        return cluster, links

    def _merged(self, cut: Flags, budget: int) -> Flags:
        """Merge the clusters that give up least rank for each device saved, down to the budget."""
        cluster, links = self._links(cut)
        sets, count = DisjointSets(len(cluster)), self._new_devices(cut)

        def entry(one: int, other: int) -> tuple[float, int, int, int]:
            corridors, devices = links[one][other]
            return (corridors - 1) / (devices + _TINY), devices, one, other

        heap = sorted(entry(one, other) for one in links for other in links[one] if one < other)
        while count > budget:
            popped = heapq.heappop(heap)
            one, other = popped[2:]
            if other not in links[one] or entry(one, other) != popped:
                continue
            count -= links[one].pop(other)[1]
            sets.join(one, other)
            for third, link in links.pop(other).items():
                if third != one:
                    del links[third][other]
                    total = links[third][one] = links[one].setdefault(third, [0, 0])
                    total[:] = total[0] + link[0], total[1] + link[1]
                    heapq.heappush(heap, entry(min(one, third), max(one, third)))
        final = np.array([sets.find(each) for each in cluster.tolist()])
        return np.asarray(cut & np.not_equal(final[self._tail], final[self._head]))

    def _grown(self, budget: int, among: Flags | None = None) -> Flags:
        """Greedily cut out single clusters, by the rank that they gain for each device."""
        among = self.finest if among is None else among
        cluster, links = self._links(among)
        apart: set[int] = set()

        def entry(one: int) -> tuple[float, int, int]:
            rest = [link for other, link in links[one].items() if other not in apart]
            devices = sum(link[1] for link in rest)
            return (1 - sum(link[0] for link in rest)) / (devices + _TINY), devices, one

        heap = sorted(map(entry, links))
        while heap:
            gain, devices, one = popped = heapq.heappop(heap)
            if one not in apart and entry(one) == popped and gain < 0 and devices <= budget:
                apart.add(one)
                budget -= devices
                for other in links[one]:
                    heapq.heappush(heap, entry(other))
        return among & self.network.lines_at(np.isin(cluster, list(apart)))

    def _smallest_cut(self) -> Flags:
        """The minimum cut in new devices, by maximum flow from one cluster of each block."""
        cluster, lines = self.clusters(self.finest), np.flatnonzero(self.finest)
        one, other = cluster[self._tail[lines]], cluster[self._head[lines]]
        capacities = np.tile(~self._sites.installed[lines], 2).astype(np.int32)
        capacity = sparse.csr_array(
            (capacities, (np.r_[one, other], np.r_[other, one])), (len(cluster),) * 2
        )
        block = components(len(cluster), one, other)
        source = np.unique(block, return_index=True)[1][block]
        floor = max(0, 2 - int(self._sites.installed.sum()))
        best = self.finest
        for sink in np.argsort(capacity.sum(axis=1), kind="stable").tolist():
            if source[sink] == sink or self._new_devices(best) <= floor:
                continue
            flow = maximum_flow(capacity, int(source[sink]), sink)
            if flow.flow_value < self._new_devices(best):
                spare = sparse.csr_array(capacity - flow.flow > 0)
                near = np.isin(cluster, breadth_first_order(spare, int(source[sink]))[0])
                best = self.finest & (near[self._tail] != near[self._head])
        return best
