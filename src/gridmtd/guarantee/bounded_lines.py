"""Which lines have a false-flow bound at all. That is a question of rank, and is settled exactly.

Added data is invisible under every move if it shifts the angles by some c that puts no false flow
on a moving device, and changes no protected reading. A line has a bound if each such c leaves its
two ends level.
"""

import numpy as np

from gridmtd.algebra.elimination import echelon
from gridmtd.algebra.fields import MODULAR, Row
from gridmtd.arrays import Flags, Floats, Ints
from gridmtd.graph import components
from gridmtd.model.meters import Meters
from gridmtd.power.dc import meter_matrix
from gridmtd.power.observability import Observability


class BoundedLines:
    """For devices on the lines `moving`, and the MW meters `secured`, under `ratios`.

    A device ties its two ends together if the meters can see it, and so does a protected flow
    meter. Those lines are contracted, and the protected injections are eliminated modulo a prime.

    Attributes
    ----------
    bounded : Flags
        For each line.
    solved_nodes : Ints
        With every other node's false angle held at 0, the evidence fixes these uniquely. That
        choice changes the false flow of no line that has a bound.
    dimension : int
        The independent invisible shifts, and so the fewest further meters that bound every line.
    """

    def __init__(
        self, observability: Observability, moving: Flags, secured: Meters | None, ratios: Floats
    ) -> None:
        network = observability.network
        slots = secured.active_power().slot if secured else np.zeros(0, dtype=np.int64)
        tied = moving & observability.visible if moving.any() else moving.copy()
        tied[(slots[slots >= network.nodes] - network.nodes) % max(network.lines, 1)] = True
        part = components(network.nodes, network.from_index[tied], network.to_index[tied])
        first_node = np.unique(part, return_index=True)[1]

        injections = slots[slots < network.nodes]
        elimination = echelon(_injection_rows(observability, injections, part, ratios))
        shift = np.array(elimination.random_solution(len(first_node), seed=6))[part]
        grounded = np.delete(first_node, [column for column, _ in elimination.pivots])

        self.bounded: Flags = shift[network.from_index] == shift[network.to_index]
        self.solved_nodes: Ints = np.delete(np.arange(network.nodes), grounded)
        self.dimension: int = len(grounded) - network.islands


def _injection_rows(
    observability: Observability, nodes: Ints, part: Ints, ratios: Floats
) -> list[Row]:
    """Σ ±b·λ·(c_from − c_to) over the lines at each of `nodes`, with a column for each part."""
    network = observability.network
    if not nodes.size:
        return []
    signs = meter_matrix(Meters(observability.meters.grid, nodes, np.ones(1))).tocoo()
    tail, head = part[network.from_index[signs.col]], part[network.to_index[signs.col]]
    crossing = np.unique(signs.col[tail != head]).astype(np.int64)
    susceptance = observability.susceptances(crossing)
    ratio = dict(zip(susceptance, MODULAR.exact(ratios[crossing]), strict=True))
    rows: list[Row] = [{} for _ in nodes]
    entries = (each.astype(int).tolist() for each in (signs.row, signs.col, signs.data, tail, head))
    for row, line, sign, one, other in zip(*entries, strict=True):
        if one != other:
            MODULAR.add_to(rows[row], {one: 1, other: -1}, sign * susceptance[line] * ratio[line])
    return rows
