"""The attacks on the nominal model that stay stealthy under every move of a schedule."""

from collections.abc import Iterable
from operator import mul

import numpy as np

from gridmtd.algebra.elimination import echelon
from gridmtd.algebra.fields import MODULAR, PRIME, Row, random_residues
from gridmtd.arrays import Floats, Ints
from gridmtd.graph import components
from gridmtd.model.meters import Meters
from gridmtd.power.dc import meter_matrix
from gridmtd.power.observability import Observability
from gridmtd.stealth.equations import StealthEquations


def persistent_dimension(
    observability: Observability,
    moved: Ints,
    moves: Iterable[Floats],
    secured: Meters | None = None,
) -> int:
    """The dimension of the intersection of the moves' stealthy spaces, by exact elimination.

    `moved` has each line that any move changes. A move is passed over if a random attack from the
    intersection so far is stealthy under it, since then almost surely all of them are. So the
    equations grow only with the moves that lower the dimension.
    """
    network = observability.network
    looped = moved[~network.bridges[moved]]
    if secured:  # a shift across a protected meter's lines may be ruled out too
        looped = np.union1d(looped, meter_matrix(secured).indices)
    blocks = components(network.nodes, network.from_index[looped], network.to_index[looped])
    floor = int(blocks.max()) + 1 - network.islands  # shifting a block as one always works
    dimension, attack = network.states, random_residues(network.nodes, seed=0)
    systems: list[StealthEquations] = []
    for ratios in moves:
        if dimension == floor:
            break
        system = StealthEquations(observability, ratios, secured=secured)
        if sum(map(mul, system.left_null_row, attack)) % PRIME:
            systems.append(system)
            dimension, attack = _intersection(systems, attack)
    return dimension


def _intersection(systems: list[StealthEquations], attack: list[int]) -> tuple[int, list[int]]:
    """Its dimension and a random attack in it, given one for all the systems but the last."""
    network = systems[0].network
    tied, merged = np.unique(attack, return_inverse=True)  # nodes that shift alike share a column
    rows: list[Row] = []
    columns = len(tied)
    for system in systems:
        own = system.columns - network.nodes  # its columns of d
        target = [*merged.tolist(), *range(columns, columns + own)]
        columns += own
        for row in system.rows:
            rows.append({})
            for column, value in row.items():
                MODULAR.add_to(rows[-1], {target[column]: value}, 1)
    elimination = echelon(rows)
    constants = (len(systems) + 1) * network.islands  # a constant c, or d, is no attack
    solution = elimination.random_solution(columns, seed=10 + len(systems))
    return columns - elimination.rank - constants, [solution[each] for each in merged.tolist()]
