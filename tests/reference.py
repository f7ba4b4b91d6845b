"""Small random grids, and plain dense algebra that shares no code with the package."""

import warnings
from fractions import Fraction
from pathlib import Path

import numpy as np
from hypothesis import strategies

import gridmtd
from gridmtd.formats.grids.matpower_export import to_case
from gridmtd.model.elements import Branches, Buses, Generators

DATA = Path(__file__).parent / "data"

rngs = strategies.integers(0, 2**32).map(np.random.default_rng)


def grid_of(edges, buses=None, x=0.1, **columns):
    tail, head = np.array(edges).reshape(-1, 2).T
    ids = np.arange(1, (buses or max(tail.max(), head.max())) + 1)
    return gridmtd.Grid("made", 100, Buses(ids), Branches(tail, head, x, **columns))


def random_grid(rng, most_buses=6, most_branches=9):
    """A multigraph that often has parallel circuits, bridges and islands."""
    buses = int(rng.integers(2, most_buses + 1))
    count = int(rng.integers(buses - 1, most_branches + 1))
    ends = np.array([rng.choice(buses, 2, replace=False) + 1 for _ in range(count)])
    return gridmtd.Grid(
        "random",
        100,
        Buses(np.arange(1, buses + 1), load_mw=rng.integers(0, 50, buses)),
        Branches(
            *ends.T,
            x_pu=rng.integers(30, 400, count) / 1000,
            tap=rng.choice([0, 0.97, 1.05], count),
            shift_deg=rng.choice([0, 0, 0, 2], count),
            rating_mva=rng.integers(20, 80, count),
        ),
        Generators([int(rng.integers(1, buses + 1))]),
    )


def random_move(grid, rng, values=(1, 1, 0.8, 0.9, 1.2)):
    """Few distinct values, so that ratios coincide."""
    ratios = rng.choice(values, len(grid.branches))
    return {k + 1: float(ratio) for k, ratio in enumerate(ratios) if ratio != 1}


def general_move(branches, rng):
    return {int(k): float(rng.integers(800_001, 999_000) / 1e6) for k in branches}


def random_meters(grid, rng, *moves):
    """All the meters, or a random set that is observable under nominal and each move."""
    names = gridmtd.Meters.full(grid).names
    if rng.random() < 0.35:
        return names
    order = [names[at] for at in rng.permutation(len(names))]
    states = rank(exact_h(grid))
    for count in range(states + int(rng.integers(4)), len(names)):
        if all(rank(exact_h(grid, move, order[:count])) == states for move in ({}, *moves)):
            return order[:count]
    return names


def _h(grid, move, meters, number):
    table, ids = grid.branches, grid.buses.id.tolist()
    rows = {f"bus:{bus}": np.zeros(len(ids), dtype=object) for bus in ids}
    flows = {}
    for row in np.flatnonzero(table.in_service):
        tail, head = ids.index(table.from_bus[row]), ids.index(table.to_bus[row])
        b = (
            number((move or {}).get(row + 1, 1))
            / number(table.x_pu[row])
            / number(table.tap[row] or 1)
        )
        flows[row + 1] = flow = np.zeros(len(ids), dtype=object)
        flow[tail], flow[head] = b, -b
        rows[f"bus:{ids[tail]}"] += flow
        rows[f"bus:{ids[head]}"] -= flow
    rows |= {f"from:{k}": flow for k, flow in flows.items()}
    rows |= {f"to:{k}": -flow for k, flow in flows.items()}
    return np.array([rows[name] for name in (rows if meters is None else meters)]).reshape(
        -1, len(ids)
    )


def exact_h(grid, move=None, meters=None):
    """H in per unit with a column for every bus, in fractions."""
    return _h(grid, move, meters, lambda value: Fraction(repr(float(value))))


def dense_h(grid, move=None, meters=None):
    """The same in floats, and in MW per rad."""
    return _h(grid, move, meters, float).astype(float) * grid.base_mva


def rank(*blocks):
    rows, found = [list(row) for row in np.hstack(blocks)], 0
    while rows:
        row = rows.pop()
        if (at := next((i for i, value in enumerate(row) if value), None)) is not None:
            found += 1
            rows = [
                [a - Fraction(other[at]) / row[at] * b for a, b in zip(other, row, strict=True)]
                if other[at]
                else other
                for other in rows
            ]
    return found


def dimension(grid, move, meters=None, known=None):
    old, new = exact_h(grid, known, meters), exact_h(grid, move, meters)
    return rank(old) + rank(new) - rank(old, new)


def exposed(grid, move, meters=None, known=None):
    old, new = exact_h(grid, known, meters), exact_h(grid, move, meters)
    states = rank(new)
    return [int(bus) for at, bus in enumerate(grid.buses.id) if rank(new, old[:, [at]]) == states]


def float_dimension(grid, move):
    old, new = dense_h(grid), dense_h(grid, move)
    return 2 * np.linalg.matrix_rank(old) - np.linalg.matrix_rank(np.hstack([old, new]))


def residual(model, vectors):
    return vectors - model @ np.linalg.lstsq(model, vectors, rcond=1e-12)[0]


def pypower(function, grid, **options):
    """Run one of PYPOWER's solvers on a grid."""
    with warnings.catch_warnings(action="ignore"):
        from pypower import api

        solved = getattr(api, function)(
            to_case(grid), api.ppoption(VERBOSE=0, OUT_ALL=0, **options)
        )
    result = solved[0] if isinstance(solved, tuple) else solved
    assert result["success"]
    return result
