"""The grids and moves that the paper's experiments use."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from functools import cache

import numpy as np

import gridmtd

Pair = tuple[int, int]


def small_grid(susceptances: Mapping[Pair, float]) -> gridmtd.Grid:
    """A grid with the paper's b for each pair of buses, which is −1/x. Bus 1 is the reference."""
    buses = range(1, max(map(max, susceptances)) + 1)
    return gridmtd.load(
        {
            "baseMVA": 100,
            "bus": [[n, 3 if n == 1 else 1, 0, 0, 0, 0, 1, 1, 0, 0, 1, 1.1, 0.9] for n in buses],
            "gen": [],
            "branch": [[*ends, 0, -1 / b, 0, 0, 0, 0, 0, 0, 1] for ends, b in susceptances.items()],
        }
    )


def small_move(
    susceptances: Mapping[Pair, float], changes: Mapping[Pair, float]
) -> dict[int, float]:
    """The ratios 1 + Δb/b, rounded so that those which are equal in the paper stay equal."""
    return {
        list(susceptances).index(ends) + 1: round(1 + change / susceptances[ends], 12)
        for ends, change in changes.items()
    }


@cache
def ieee(buses: int) -> gridmtd.Grid:
    """An IEEE case without its costs, which the paper's algorithms take no account of."""
    grid = gridmtd.load(f"case{buses}")
    return replace(grid, generators=replace(grid.generators, cost=()))


def random_move(branches: Iterable[int], rng: np.random.Generator) -> dict[int, float]:
    return {int(branch): float(rng.uniform(0.8, 1.2)) for branch in branches}


def everywhere(grid: gridmtd.Grid, rng: np.random.Generator) -> dict[int, float]:
    return random_move(range(1, len(grid.branches) + 1), rng)


def next_seed(rng: np.random.Generator) -> int:
    return int(rng.integers(2**32))


def branch_set(branches: Iterable[int]) -> str:
    return " ".join(f"k{branch}" for branch in branches)
