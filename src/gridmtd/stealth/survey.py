"""What a grid is, and the best that any move can do on it, with proof."""

from dataclasses import dataclass, replace

import numpy as np

from gridmtd.arrays import Flags
from gridmtd.graph import components
from gridmtd.model.grid import Grid
from gridmtd.model.meters import Meters
from gridmtd.model.network import Network
from gridmtd.model.result import Record, Records, Result, derived, finite, unlisted
from gridmtd.power.observability import Observability
from gridmtd.power.solved_state import solved_state
from gridmtd.progress import announce
from gridmtd.stealth.cores import largest_core


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Info(Result):
    """What a grid is, and the best that any move can do on it.

    Attributes
    ----------
    case : str
        The grid's name.
    buses, branches, islands : int
        Of the grid in service.
    states : int
        Buses less islands: the angles that an estimator finds.
    load_mw : float
        The total load.
    bridges : int
        Branches on no loop, where a device does nothing.
    least_stealthy_dimension : int
        The best of any move, beside any protected meters. It is exact unless a notice says not.
    fewest_devices : int
        How many reach it.
    protectable_buses : int
        How many buses some move or a protected meter protects.
    complete_possible : bool
        Whether the least dimension is 0.
    obstacles : tuple of dict
        If it is not, each `kind`, `count` and `reason`.
    single_branch_buses : tuple of int
        Those that no protected meter covers, which are always exposed.
    dense_regions : tuple of tuple of int
        Sets of buses with branches to spare. With every other bus as a region of its own, they
        prove the least dimension under full metering with none protected: 2·(regions − islands)
        less the branches between regions.
    solved_state : dict or None
        If the file holds a solution: its `model`, whether ours has `reproduced` it, the summed
        `mismatch_percent` of the load, `largest_mismatch_mw` and `_mvar`, and the `worst_buses`.
    notices : tuple of str
        What was not modelled.
    grid : Grid
        The grid. Its branches are in the table `branches`.
    """

    case: str
    buses: int
    branches: int
    islands: int
    states: int = derived(lambda info: info.buses - info.islands)
    load_mw: float
    bridges: int
    least_stealthy_dimension: int
    fewest_devices: int
    protectable_buses: int
    complete_possible: bool = derived(lambda info: info.least_stealthy_dimension == 0)
    obstacles: tuple[Record, ...]
    single_branch_buses: tuple[int, ...]
    dense_regions: tuple[tuple[int, ...], ...]
    solved_state: Record | None
    notices: tuple[str, ...]
    grid: Grid = unlisted()

    def tables(self) -> dict[str, Records]:
        return {
            "summary": [self._figures()],
            "obstacles": self.obstacles,
            "branches": _branch_list(self.grid),
            "worst_buses": self.solved_state["worst_buses"] if self.solved_state else [],
        }

    def flat_table(self) -> Records:
        """The branches, each with the summary beside it, since a text file holds one table."""
        summary = self._figures()
        return [branch | summary for branch in _branch_list(self.grid)] or [summary]

    def _headline(self) -> str:
        return (
            f"{self.case}: least dimension {self.least_stealthy_dimension} of {self.states}, "
            f"with {self.fewest_devices} devices"
        )


def _branch_list(grid: Grid) -> list[Record]:
    """Every row of the branch table, by each of the names that it goes by."""
    table, network = grid.branches, grid.network
    on_loop = np.isin(np.arange(1, len(table) + 1), network.branch[~network.bridges])
    columns = {
        "circuit": grid.circuits,
        "transformer": grid.transformers.tolist(),
        "in_service": table.in_service.tolist(),
        "on_loop": on_loop.tolist(),
        "x_pu": table.x_pu.tolist(),
        "rating_mva": [finite(rating) for rating in table.rating_mva.tolist()],
    }
    return [
        grid.branch_record(row) | dict(zip(columns, values, strict=True))
        for row, values in enumerate(zip(*columns.values(), strict=True), start=1)
    ]


def survey(
    grid: Grid, observability: Observability | None = None, secured: Meters | None = None
) -> Info:
    """The limits of a grid, under full metering by default. `secured` meters cannot be altered."""
    announce("Finding the least dimension")
    network = grid.network
    packing = largest_core(network, observability, network.movable)
    least = network.states - packing.size
    single = network.bus_id[network.degree == 1]
    visible = ~network.bridges if observability is None else observability.visible

    unhindered = packing
    if not (network.movable.all() and (observability is None or observability.determined.all())):
        unhindered = largest_core(network, None, np.ones(network.lines, dtype=bool))
    spare = np.array(unhindered.stuck, dtype=bool)
    region = components(network.nodes, network.from_index[spare], network.to_index[spare])
    regions: dict[int, list[int]] = {}
    for node in np.flatnonzero(network.ends(spare)).tolist():
        regions.setdefault(region[node], []).append(int(network.bus_id[node]))

    info = Info(
        case=grid.name,
        buses=network.nodes,
        branches=network.lines,
        islands=network.islands,
        load_mw=round(float(network.load_mw.sum()), 9),
        bridges=int(network.bridges.sum()),
        least_stealthy_dimension=least,
        fewest_devices=packing.size,
        protectable_buses=int(network.ends(visible & network.movable).sum()),
        single_branch_buses=tuple(single.tolist()),
        dense_regions=tuple(map(tuple, regions.values())),
        obstacles=_obstacles(
            network, len(single), network.states - unhindered.size, least, network.bridges
        ),
        solved_state=solved_state(grid),
        notices=grid.notices,
        grid=grid,
    )
    return _with_secured(info, observability, secured) if observability and secured else info


def _with_secured(info: Info, observability: Observability, secured: Meters) -> Info:
    """The same figures for the attacks that alter none of the `secured` meters."""
    # These load SciPy, which the plain survey does without.
    from gridmtd.stealth.trusted_cores import shortfall_notice, trusted_core
    from gridmtd.stealth.trusted_meters import TrustedMeters

    network, trusted = observability.network, TrustedMeters(observability, secured)
    packing, most = trusted_core(trusted, network.movable)
    unhindered, unmoved = most, network.states - trusted.rank
    if not (network.movable.all() and observability.determined.all()):
        fully_read = TrustedMeters(Observability(Meters.full(info.grid)), secured)
        unhindered = max(most, trusted_core(fully_read, np.ones(network.lines, dtype=bool)).most)
    single = network.bus_id[(network.degree == 1) & ~trusted.guarded]
    is_read = np.isin(np.arange(network.lines), [k for each in trusted.summed_lines for k in each])
    protectable = network.ends(observability.visible & network.movable) | trusted.guarded
    notices = (
        f"What is protected takes the dimension from {network.states:,} to {unmoved:,} before any "
        "device moves. The dense regions take no account of it.",
        shortfall_notice(most, packing.size),
    )
    dimensions = unmoved - unhindered, unmoved - most
    return replace(
        info,
        least_stealthy_dimension=unmoved - most,
        fewest_devices=packing.size,
        protectable_buses=int(protectable.sum()),
        single_branch_buses=tuple(single.tolist()),
        obstacles=_obstacles(
            network, len(single), *dimensions, network.bridges & ~is_read, trusted.rank
        ),
        notices=(*info.notices, *filter(None, notices)),
    )


def _obstacles(
    network: Network, single: int, by_shape: int, least: int, open_bridges: Flags, secured: int = 0
) -> tuple[Record, ...]:
    """Why no move is complete. `by_shape` is the least dimension that the graph alone allows.

    No secured meter reads the flow on `open_bridges`, and `secured` is the rank of those meters.
    """
    needed, bridges = 2 * network.states - secured, int(open_bridges.sum())
    missing = needed - network.lines
    rule = "twice the states" + f" less {secured:,} for what is protected" * bool(secured)
    reasons = {
        "too_few_branches": (
            missing,
            f"A complete defence needs {needed:,} branches, {rule}, and "
            f"there are {network.lines:,}.",
        ),
        "single_branch_buses": (
            single,
            f"Buses with a single branch ({single:,}) can always be shifted unseen.",
        ),
        "bridges": (
            bridges,
            f"Each bridge{' that no protected meter reads' * bool(secured)} ({bridges:,}) lets all "
            "that lies beyond it be shifted unseen.",
        ),
        "sparse_regions": (
            by_shape - bridges,
            f"Sparse regions with too few loops leave {by_shape - bridges:,} of the dimension.",
        ),
        "meters_or_fixed_branches": (
            least - by_shape,
            f"Missing meters, or branches that cannot take a device, add {least - by_shape:,}.",
        ),
    }
    return tuple(
        {"kind": kind, "count": count, "reason": reason}
        for kind, (count, reason) in reasons.items()
        if count > 0
    )
