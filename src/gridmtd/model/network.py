"""The live DC network: the one boundary between the user's numbers and our indices.

A *node* is a live bus, or several that zero-reactance branches join. A *line* is a live branch
between two different nodes. Both are indexed from 0, in the order of the user's tables.
"""

from dataclasses import dataclass, fields
from functools import cached_property

import numpy as np

from gridmtd.arrays import Flags, Floats, Ints
from gridmtd.errors import InputError, listed
from gridmtd.graph import bridges, components
from gridmtd.model.elements import ISOLATED, PV, REFERENCE, Branches, Buses, DcLines, Generators

_NO_LIMIT_MVA = 1e10


@dataclass(frozen=True, eq=False, repr=False)
class Network:
    """Arrays over nodes, lines, islands and live generators, as the DC model needs them."""

    base_mva: float
    notices: tuple[str, ...]

    node_of_row: Ints  # for each row of the bus table; -1 where the bus is not live
    bus_row: Ints  # of the first bus in each node
    bus_id: Ints  # likewise
    island: Ints
    load_mw: Floats
    demand_mw: Floats  # load, shunt conductance and DC lines: all that generators must supply
    injection_mw: Floats  # at the case's own dispatch, before the references balance it

    branch: Ints  # each line's 1-based row in the branch table
    from_index: Ints
    to_index: Ints
    x_pu: Floats
    tap: Floats  # 1 where the file has 0
    shift_rad: Floats
    rating_mw: Floats  # infinite where there is no limit
    angmin_rad: Floats  # likewise
    angmax_rad: Floats
    movable: Flags

    reference: Ints  # one node for each island
    reference_rad: Floats

    generator: Ints  # each live generator's 1-based row
    generator_index: Ints  # and its node

    def __post_init__(self) -> None:
        for column in fields(self):
            if isinstance(value := getattr(self, column.name), np.ndarray):
                value.flags.writeable = False

    @property
    def nodes(self) -> int:
        return len(self.bus_id)

    @property
    def lines(self) -> int:
        return len(self.branch)

    @property
    def islands(self) -> int:
        return len(self.reference)

    @property
    def states(self) -> int:
        return self.nodes - self.islands

    @property
    def terminals(self) -> int:
        """The places for a meter: each node, then each line's from end, then its to end."""
        return self.nodes + 2 * self.lines

    @property
    def susceptance_pu(self) -> Floats:
        return 1 / (self.x_pu * self.tap)

    @cached_property
    def state_nodes(self) -> Ints:
        """The nodes that are not references, whose angles are the state."""
        return np.delete(np.arange(self.nodes), self.reference)

    @cached_property
    def bridges(self) -> Flags:
        """The lines that lie on no loop."""
        return bridges(self.nodes, self.from_index, self.to_index)

    @cached_property
    def degree(self) -> Ints:
        """The number of lines at each node."""
        return np.bincount(np.r_[self.from_index, self.to_index], minlength=self.nodes)

    def drops(self, state: Floats) -> Floats:
        """θfrom − θto − shift, for angles that lead the last axis."""
        return state[..., self.from_index] - state[..., self.to_index] - self.shift_rad

    def lines_at(self, nodes: Flags) -> Flags:
        """The lines with an end at one of some nodes."""
        return nodes[self.from_index] | nodes[self.to_index]

    def ends(self, lines: Flags | Ints) -> Flags:
        """The nodes at the ends of some lines."""
        touched = np.zeros(self.nodes, dtype=bool)
        touched[self.from_index[lines]] = touched[self.to_index[lines]] = True
        return touched


def build_network(
    base_mva: float, buses: Buses, branches: Branches, generators: Generators, dc_lines: DcLines
) -> Network:
    """Check that the tables fit together, and reduce them to what is live."""
    _check_buses(buses)
    live_bus = buses.kind != ISOLATED
    tail = _rows_of(buses, branches, branches.from_bus)
    head = _rows_of(buses, branches, branches.to_bus)
    live = branches.in_service & live_bus[tail] & live_bus[head]
    branches.refuse(live & (tail == head), "both ends are at one bus; correct the bus numbers")
    joining = live & (branches.x_pu == 0)
    branches.refuse(
        joining & (branches.shift_deg != 0), "a phase shifter needs a reactance other than 0"
    )

    group = components(len(buses), tail[joining], head[joining])
    _, first_row, node_of_live = np.unique(group[live_bus], return_index=True, return_inverse=True)
    node = np.full(len(buses), -1)
    node[live_bus] = node_of_live
    count = len(first_row)
    is_line = live & (node[tail] != node[head])
    from_index, to_index = node[tail[is_line]], node[head[is_line]]
    island = components(count, from_index, to_index)

    generator_row = _rows_of(buses, generators, generators.bus)
    running = generators.in_service & live_bus[generator_row]
    sender = _rows_of(buses, dc_lines, dc_lines.from_bus)
    receiver = _rows_of(buses, dc_lines, dc_lines.to_bus)
    sending = dc_lines.in_service & live_bus[sender] & live_bus[receiver]

    def total(rows: Ints, values: Floats, used: Flags) -> Floats:
        return np.bincount(node[rows[used]], values[used], count).astype(float)

    every_bus = np.arange(len(buses))
    demand = (
        total(every_bus, buses.load_mw + buses.shunt_mw, live_bus)
        + total(sender, dc_lines.from_mw, sending)
        - total(receiver, dc_lines.to_mw, sending)
    )
    powered = np.isin(every_bus, generator_row[running])
    reference_row = _reference_rows(buses, powered, island[node_of_live], every_bus[live_bus])

    notices = _joining_notices(joining, live & ~joining & ~is_line)
    others = np.setdiff1d(every_bus[live_bus & powered & (buses.kind == REFERENCE)], reference_row)
    if (others := others[~np.isin(node[others], node[reference_row])]).size:
        notices.append(
            f"Bus {listed(buses.id[others])} is a further reference in its island. Its generators "
            "keep their output here, and the first reference balances the flow; MATPOWER holds "
            "both angles, and so finds other flows."
        )
    if sending.any():
        notices.append(f"DC lines in service ({sending.sum()}) count as fixed pairs of injections.")
    unpowered = ~powered[reference_row] & (np.bincount(island, np.abs(demand)) > 0)
    if unpowered.any():
        notices.append(
            f"The island of bus {listed(buses.id[reference_row[unpowered]])} has load and no "
            "generator; that bus supplies it in the power flow."
        )

    rating = branches.rating_mva[is_line]
    branches.refuse(is_line & (branches.rating_mva < 0), "the rating is negative; 0 is no limit")
    low, high = branches.angmin_deg[is_line], branches.angmax_deg[is_line]
    unset = (low == 0) & (high == 0)
    return Network(
        base_mva=base_mva,
        notices=tuple(notices),
        node_of_row=node,
        bus_row=every_bus[live_bus][first_row],
        bus_id=buses.id[live_bus][first_row],
        island=island,
        load_mw=total(every_bus, buses.load_mw, live_bus),
        demand_mw=demand,
        injection_mw=total(generator_row, generators.p_mw, running) - demand,
        branch=np.flatnonzero(is_line) + 1,
        from_index=from_index,
        to_index=to_index,
        x_pu=branches.x_pu[is_line],
        tap=np.where(branches.tap == 0, 1.0, branches.tap)[is_line],
        shift_rad=np.radians(branches.shift_deg[is_line]),
        rating_mw=np.where((rating == 0) | (rating >= _NO_LIMIT_MVA), np.inf, rating),
        angmin_rad=np.where(unset | (low <= -360), -np.inf, np.radians(low)),
        angmax_rad=np.where(unset | (high >= 360), np.inf, np.radians(high)),
        movable=branches.movable[is_line],
        reference=node[reference_row],
        reference_rad=np.radians(buses.va_deg[reference_row]),
        generator=np.flatnonzero(running) + 1,
        generator_index=node[generator_row[running]],
    )


def _check_buses(buses: Buses) -> None:
    buses.refuse((buses.kind < 1) | (buses.kind > ISOLATED), "the bus type must be 1, 2, 3 or 4")
    buses.refuse(buses.id < 0, "a bus number cannot be negative")
    if not (buses.kind != ISOLATED).any():
        raise InputError("the grid has no bus in service")
    ids, counts = np.unique(buses.id, return_counts=True)
    if (repeated := ids[counts > 1]).size:
        rows = np.flatnonzero(buses.id == repeated[0]) + 1
        raise InputError(
            f"duplicate bus {repeated[0]}, in rows {listed(rows)} of the bus table; "
            "give each bus its own number",
            "bus",
            repeated,
        )


def _rows_of(buses: Buses, table: Branches | Generators | DcLines, ids: Ints) -> Ints:
    """The row of the bus table for each of the bus numbers that `table` refers to."""
    order = np.argsort(buses.id)
    rows = order[np.minimum(np.searchsorted(buses.id, ids, sorter=order), len(buses) - 1)]
    unknown = buses.id[rows] != ids
    table.refuse(
        unknown,
        f"unknown bus {listed(np.unique(ids[unknown]))}; add it to the bus table or correct it",
    )
    return rows


def _reference_rows(buses: Buses, powered: Flags, island: Ints, rows: Ints) -> Ints:
    """Each island's reference: the file's if it has a generator, else the first PV bus with one."""
    kind, has_unit = buses.kind[rows], powered[rows]
    rank = np.select(
        [has_unit & (kind == REFERENCE), has_unit & (kind == PV), has_unit, kind == REFERENCE],
        [0, 1, 2, 3],
        4,
    )
    order = np.lexsort((rank, island))
    return rows[order[np.unique(island[order], return_index=True)[1]]]


def _joining_notices(joining: Flags, shorted: Flags) -> list[str]:
    notices = []
    if joining.any():
        notices.append(
            f"Branch {listed(np.flatnonzero(joining) + 1)}: zero reactance or a closed switch. "
            "The buses at the two ends count as one, under the number of the first."
        )
    if shorted.any():
        notices.append(
            f"Branch {listed(np.flatnonzero(shorted) + 1)}: both ends are at joined buses, so it "
            "plays no part."
        )
    return notices
