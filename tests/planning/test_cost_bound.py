"""The lower bound on the dispatch cost, against brute force with a plain linear program."""

from itertools import product

import numpy as np
import pytest
from scipy.optimize import linprog

import gridmtd
from gridmtd import Candidate
from gridmtd.model.elements import Branches, Buses, Generators, PolynomialCost


def priced_grid(load_mw, branches, units):
    costs = tuple(PolynomialCost((price, 0)) for price in units.values())
    buses = Buses(np.arange(1, len(load_mw) + 1), load_mw=load_mw)
    return gridmtd.Grid("priced", 100, buses, branches, Generators(list(units), cost=costs))


def cheapest_dispatch(grid, move):
    """In $/h, or infinite where none is feasible. The variables are the angles and the outputs."""
    table, count, units = grid.branches, len(grid.buses), len(grid.generators)
    ends = np.eye(count)[table.from_bus - 1] - np.eye(count)[table.to_bus - 1]
    ratios = np.array([move.get(row + 1, 1) for row in range(len(table))])
    mw_per_deg = np.radians(100 * ratios / table.x_pu / np.where(table.tap, table.tap, 1))
    angle = np.c_[ends, np.zeros((len(table), units))]
    flow, shifted = mw_per_deg[:, None] * angle, mw_per_deg * table.shift_deg
    supply = np.c_[np.zeros((count, count)), np.eye(count)[:, grid.generators.bus - 1]]
    rating = np.where(table.rating_mva, table.rating_mva, 1e6)
    found = linprog(
        np.r_[np.zeros(count), [cost.coefficients[0] for cost in grid.generators.cost]],
        A_ub=np.r_[flow, -flow, angle, -angle],
        b_ub=np.r_[rating + shifted, rating - shifted, table.angmax_deg, -table.angmin_deg],
        A_eq=supply - ends.T @ flow,
        b_eq=grid.buses.load_mw - ends.T @ shifted,
        bounds=[(None, None)] * count + [(0, None)] * units,
    )
    return found.fun if found.status == 0 else np.inf


@pytest.mark.parametrize("rating_mva", [0, 500])
def test_a_device_on_a_bridge_can_let_the_cheap_unit_past_an_angle_limit(rating_mva):
    limit = np.array([5, 360, 360, 360])
    branches = Branches(
        [1, 2, 3, 2], [2, 3, 4, 4], 0.1, rating_mva=rating_mva, angmin_deg=-limit, angmax_deg=limit
    )
    grid = priced_grid([0, 0, 0, 200], branches, {1: 10, 4: 50})
    imported_mw = 1.2 * 1000 * np.radians(5)
    least = 10 * imported_mw + 50 * (200 - imported_mw)
    assert cheapest_dispatch(grid, {1: 1.2}) == pytest.approx(least)
    assert gridmtd.plan(grid, objective="cost").cost_lower_bound == pytest.approx(least, rel=1e-5)


def random_case(rng):
    """A grid with bridges and loops, and three devices with the settings to try for each."""
    count = int(rng.integers(3, 6))
    ends = [(int(rng.integers(bus)) + 1, bus + 1) for bus in range(1, count)]
    ends += [rng.choice(count, 2, replace=False) + 1 for _ in range(rng.integers(1, 3))]
    size = len(ends)
    x_pu = rng.uniform(0.05, 0.3, size) * rng.choice([1, 1, 1, 1, -0.3], size)
    branches = Branches(
        *np.array(ends).T,
        x_pu,
        tap=rng.choice([0, 0, 1.05], size),
        shift_deg=rng.choice([0, 0, 0, 2, -2], size),
        rating_mva=rng.choice([0, 0, 40, 70], size),
        angmin_deg=-rng.choice([3, 5, 360], size),
        angmax_deg=rng.choice([3, 5, 360], size),
    )
    prices = rng.permutation([10, 25, 40, 55, 70])[:count]
    grid = priced_grid(rng.integers(0, 120, count), branches, dict(enumerate(prices, start=1)))
    devices = {}
    for row in (rng.choice(size, 3, replace=False) + 1).tolist():
        kinds = [
            (Candidate(row), (0.8, 1, 1.2)),
            (Candidate(row, 0.7, 1, step=0.15), (0.7, 0.85, 1)),
            (Candidate(row, 1.1, 1.5), (1, 1.1, 1.5)),
            (Candidate(row, 0.75, 1.4, step_x_pu=abs(x_pu[row - 1]) / 4), (0.8, 1, 4 / 3)),
        ]
        devices.update([kinds[rng.integers(len(kinds))]])
    return grid, devices


def gap_to_brute_force(seed):
    """The cheapest move's cost less the bound, or None where the case has no plan."""
    grid, devices = random_case(rng := np.random.default_rng(seed))
    installed = int(rng.integers(3))
    offer = {"installed": [*devices][:installed] or None, "candidates": [*devices][installed:]}
    try:
        plan = gridmtd.plan(grid, objective="cost", **offer)
    except gridmtd.NoAnswerError:
        return None
    rows = [each.branch for each in devices]
    moves = [dict(zip(rows, ratios, strict=True)) for ratios in product(*devices.values())]
    return (
        min(cheapest_dispatch(grid, move) for move in [*moves, plan.move]) - plan.cost_lower_bound
    )


@pytest.mark.parametrize("seeds", [range(6), pytest.param(range(6, 40), marks=pytest.mark.slow)])
def test_no_move_costs_less_than_the_bound(seeds):
    gaps = [gap for gap in map(gap_to_brute_force, seeds) if gap is not None]
    assert len(gaps) >= len(seeds) / 2
    assert min(gaps) > -1e-4
