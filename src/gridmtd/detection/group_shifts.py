"""The attack that adds one angle to a whole group of buses: c = 1 on the group, and 0 elsewhere.

No moved line on a loop leaves the group, so Hc is a valid reading under the move too, and is never
caught. The attacker needs only the old model and to know where the devices are.
"""

import heapq
from collections.abc import Iterator, Sequence
from functools import cached_property
from itertools import chain, pairwise

import numpy as np
from scipy import sparse

from gridmtd.arrays import Flags, Ints, Sparse
from gridmtd.model.meters import Meters, meter_slot
from gridmtd.model.result import Record
from gridmtd.power.dc import incidence, meter_matrix, mw_per_rad


class GroupShifts:
    """The stealthy shifts: one for each of the `groups`, and one for each exposed node alone."""

    def __init__(self, meters: Meters, groups: list[list[int]], protected: Flags) -> None:
        self._meters, self._network, self.groups = meters, meters.grid.network, groups
        self._alone = np.flatnonzero(~protected & (self._network.degree > 0))

    @cached_property
    def _members(self) -> list[list[int]]:
        return [*self.groups, *self._alone[:, None].tolist()]

    @cached_property
    def _sizes(self) -> Ints:
        return np.array([len(each) for each in self._members], dtype=np.int64)

    @cached_property
    def _shift_of(self) -> Ints:
        """For each node, the smallest of the shifts that move it; −1 if none does."""
        shift = np.full(self._network.nodes, -1)
        for index, group in enumerate(self.groups):
            shift[group] = index
        shift[self._alone] = len(self.groups) + np.arange(len(self._alone))
        return shift

    @cached_property
    def _falsified(self) -> Sparse:
        """Shifts by meters, with the pattern of Hc: the readings that each shift must falsify."""
        network, sizes = self._network, self._sizes
        nodes = np.fromiter(chain(*self._members), np.int64)
        entries = np.ones(len(nodes)), nodes, np.r_[0, np.cumsum(sizes)]
        crossing = sparse.csr_array(entries, (len(sizes), network.nodes)) @ incidence(network).T
        slopes = sparse.diags_array(abs(mw_per_rad(network, np.ones(network.lines))))
        falsified = sparse.csr_array(crossing @ slopes @ meter_matrix(self._meters).T)
        falsified.eliminate_zeros()
        falsified.sort_indices()
        return falsified

    @cached_property
    def at_nodes(self) -> tuple[Ints, Ints]:
        """The buses and the meters that it takes to shift each node; 0 where nothing does."""
        counts = (self._sizes, np.diff(self._falsified.indptr))
        size, meters = (np.r_[each, 0][self._shift_of] for each in counts)
        return size, meters

    def figures(self) -> Record:
        size, meters = (each[self._shift_of >= 0] for each in self.at_nodes)
        return {
            "buses": len(size),
            "alone_or_in_pairs": int((size <= 2).sum()),
            "median_size": int(np.sort(size)[len(size) // 2]) if len(size) else None,
            "median_meters": int(np.sort(meters)[len(size) // 2]) if len(size) else None,
        }

    @property
    def table(self) -> "_ShiftTable":
        return _ShiftTable(self)

    def records(self) -> Iterator[Record]:
        """Each shift's buses, and the meters that it takes."""
        names, falsified = self._meters.names, self._falsified
        for nodes, (start, end) in zip(self._members, pairwise(falsified.indptr), strict=True):
            meters = falsified.indices[start:end].tolist()
            yield {
                "buses": sorted(self._network.bus_id[nodes].tolist()),
                "meters": [names[meter] for meter in meters],
            }

    def __len__(self) -> int:
        return len(self._members)

    def ranked(self, closing: Sequence[str]) -> list[Record]:
        """The closing meters in order of use, by the lazy greedy algorithm for maximum coverage.

        Each lowers the stealthy dimension by one, so the next is the one that blocks the shifts of
        the most further buses.
        """
        slots, order = self._meters.slot, np.argsort(self._meters.slot)
        wanted = [meter_slot(self._meters.grid, name) for name in closing]
        needing = sparse.csc_array(self._falsified[:, order[np.searchsorted(slots[order], wanted)]])
        rows = needing.indices.tolist()
        shifts = [rows[start:end] for start, end in pairwise(needing.indptr.tolist())]
        open_buses = np.bincount(self._shift_of + 1, minlength=len(self) + 1)[1:].tolist()

        def blocked(meter: int) -> int:
            return sum(open_buses[shift] for shift in shifts[meter])

        queue = [(-n, -n, meter) for meter, n in enumerate(map(blocked, range(len(closing))))]
        heapq.heapify(queue)
        ranking: list[Record] = []
        so_far = 0
        while queue:
            earlier, alone, meter = heapq.heappop(queue)
            if (now := blocked(meter)) < -earlier:
                heapq.heappush(queue, (-now, alone, meter))
                continue
            for shift in shifts[meter]:
                open_buses[shift] = 0
            so_far += now
            ranking.append(
                {
                    "meter": closing[meter],
                    "buses": now,
                    "buses_so_far": so_far,
                    "dimension_left": len(queue),
                }
            )
        return ranking


class _ShiftTable:
    """The records, which are long on a large grid, made only as they are read."""

    def __init__(self, shifts: GroupShifts) -> None:
        self._shifts = shifts

    def __iter__(self) -> Iterator[Record]:
        return self._shifts.records()

    def __len__(self) -> int:
        return len(self._shifts)

    def __contains__(self, record: object) -> bool:
        return any(record == each for each in self)
