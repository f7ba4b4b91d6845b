"""The best that any move can do on a grid, with proof.

Devices lower the stealthy dimension by the size of their largest *core*: a set of them that is a
forest, and whose flow changes no angles can explain away. Under full metering the second condition
says that a spanning forest avoids the core.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from gridmtd.algebra.elimination import Elimination
from gridmtd.algebra.fields import Row
from gridmtd.algebra.matroids import Basis, DualBasis, Forest
from gridmtd.algebra.packing import Packing
from gridmtd.arrays import Flags
from gridmtd.graph import components
from gridmtd.model.grid import Grid
from gridmtd.model.network import Network
from gridmtd.model.result import Records, Result
from gridmtd.progress import announce

if TYPE_CHECKING:
    from gridmtd.power.observability import Metering


def blind_basis(network: Network, metering: "Metering | None", order: Sequence[int]) -> Basis:
    """A basis of the matroid whose complements are what the meters can tell from angle changes.

    Where all flows are determined it is a spanning forest, taken from the end of `order`.
    """
    tail, head = network.from_index, network.to_index
    if metering is None or metering.determined.all():
        return Forest.spanning(network.nodes, tail, head, reversed(order))
    # A change e in each line's angle difference is unseen when Aθ + e reads 0 for some θ.
    starts, ends = ((network.lines + end).tolist() for end in (tail, head))
    flows: dict[int, Row] = {k: {k: 1, starts[k]: 1, ends[k]: -1} for k in range(network.lines)}
    singles = [flows[line] for line in np.flatnonzero(metering.determined).tolist()]
    elimination = Elimination(singles + metering.balance_rows(flows))
    elimination.run(first_column=network.lines)
    return DualBasis(network.lines, elimination.rows)


def empty_packing(
    network: Network, metering: "Metering | None", allowed: Flags, order: Sequence[int]
) -> Packing:
    basis = blind_basis(network, metering, order)
    return Packing(network.nodes, network.from_index, network.to_index, basis, allowed.tolist())


def largest_core(
    network: Network,
    metering: "Metering | None",
    allowed: Flags,
    order: Sequence[int] | None = None,
) -> Packing:
    """A largest core among the `allowed` lines. `order` lists the lines, the most wanted first."""
    order = range(network.lines) if order is None else order
    packing = empty_packing(network, metering, allowed, order)
    packing.fill(order)
    return packing


@dataclass(frozen=True, eq=False, repr=False)
class Info(Result):
    """What a grid is, and the best that any move can do on it.

    `dense_regions` are sets of buses with branches to spare. With every other bus as a region of
    its own, they form the partition that proves the least dimension under full metering:
    2·(regions − islands) less the branches between regions.
    """

    case: str
    buses: int
    branches: int
    islands: int
    load_mw: float
    bridges: int
    least_stealthy_dimension: int
    fewest_devices: int
    protectable_buses: int
    single_branch_buses: tuple[int, ...]
    dense_regions: tuple[tuple[int, ...], ...]
    obstacles: tuple[dict[str, Any], ...]
    notices: tuple[str, ...]

    @property
    def states(self) -> int:
        return self.buses - self.islands

    @property
    def complete_possible(self) -> bool:
        return self.least_stealthy_dimension == 0

    def _figures(self) -> dict[str, Any]:
        return self._values(
            "case buses branches islands states load_mw bridges least_stealthy_dimension "
            "fewest_devices protectable_buses complete_possible"
        )

    def to_dict(self) -> dict[str, Any]:
        return self._figures() | self._values("obstacles single_branch_buses dense_regions notices")

    def tables(self) -> dict[str, Records]:
        return {"summary": [self._figures()], "obstacles": self.obstacles}

    def _headline(self) -> str:
        return (
            f"{self.case}: least dimension {self.least_stealthy_dimension} of {self.states}, "
            f"with {self.fewest_devices} devices"
        )


def survey(grid: Grid, metering: "Metering | None" = None) -> Info:
    """The limits of a grid, under full metering by default."""
    announce("Finding the least dimension")
    network = grid.network
    packing = largest_core(network, metering, network.movable)
    least = network.states - packing.size
    single = network.bus_id[network.degree == 1]

    unhindered = packing
    if not (network.movable.all() and (metering is None or metering.determined.all())):
        unhindered = largest_core(network, None, np.ones(network.lines, dtype=bool))
    spare = np.array(unhindered.stuck, dtype=bool)
    region = components(network.nodes, network.from_index[spare], network.to_index[spare])
    regions: dict[int, list[int]] = {}
    for node in np.flatnonzero(network.ends(spare)).tolist():
        regions.setdefault(region[node], []).append(int(network.bus_id[node]))

    return Info(
        case=grid.name,
        buses=network.nodes,
        branches=network.lines,
        islands=network.islands,
        load_mw=round(float(network.load_mw.sum()), 9),
        bridges=int(network.bridges.sum()),
        least_stealthy_dimension=least,
        fewest_devices=packing.size,
        protectable_buses=int(
            network.ends(visible_lines(network, packing) & network.movable).sum()
        ),
        single_branch_buses=tuple(single.tolist()),
        dense_regions=tuple(map(tuple, regions.values())),
        obstacles=_obstacles(network, len(single), network.states - unhindered.size, least),
        notices=grid.notices,
    )


def visible_lines(network: Network, packing: Packing) -> Flags:
    """The lines on which a lone device leaves a residual: those that some basis can do without."""
    if isinstance(packing.basis, DualBasis):
        return np.array(packing.basis.avoidable(), dtype=bool)
    return ~network.bridges


def _obstacles(
    network: Network, single: int, by_shape: int, least: int
) -> tuple[dict[str, Any], ...]:
    """Why no move is complete. `by_shape` is the least dimension that the graph alone allows."""
    missing, bridges = 2 * network.states - network.lines, int(network.bridges.sum())
    reasons = {
        "too_few_branches": (
            missing,
            f"A complete defence needs {2 * network.states:,} branches, twice the states, and "
            f"there are {network.lines:,}.",
        ),
        "single_branch_buses": (
            single,
            f"Buses with a single branch ({single:,}) can always be shifted unseen.",
        ),
        "bridges": (
            bridges,
            f"Each bridge ({bridges:,}) lets all that lies beyond it be shifted unseen.",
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
