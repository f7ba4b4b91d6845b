"""No other objective's plan beats one at its own measure, as dense algebra finds it."""

from dataclasses import replace

import numpy as np
import pytest
from reference import dense_h, dimension, exposed, grid_of, random_meters, residual
from scipy import stats
from scipy.linalg import orth, subspace_angles

import gridmtd
from gridmtd.model.elements import Generators, PolynomialCost


def congested_grid(rng):
    """A ring with chords, where ratings keep cheap power from the load, so that moves cost."""
    buses = int(rng.integers(4, 7))
    edges = [(bus + 1, (bus + 1) % buses + 1) for bus in range(buses)]
    edges += [rng.choice(buses, 2, replace=False) + 1 for _ in range(rng.integers(1, 4))]
    x, ratings = rng.integers(30, 400, len(edges)) / 1000, rng.integers(15, 60, len(edges))
    grid = grid_of(edges, x=x, rating_mva=ratings)
    costs = tuple(PolynomialCost((10 + 5 * at, 0)) for at in range(buses))
    return replace(
        grid,
        buses=replace(grid.buses, load_mw=rng.integers(20, 60, buses)),
        generators=Generators(grid.buses.id, pmax_mw=500, cost=costs),
    )


def random_request(seed):
    rng = np.random.default_rng(seed)
    grid = congested_grid(rng)
    devices, meters = int(rng.integers(1, len(grid.branches) + 1)), random_meters(grid, rng)
    while len(meters) <= len(grid.buses):  # too few to see much
        meters = random_meters(grid, rng)
    return grid, {
        "devices": devices,
        "meters": meters,
        "max_cost_increase": 0 if seed % 2 else None,
        "seed": seed,
    }


def rate_in_noise(plan, meters):
    """By the midpoint rule over the bias, with 1 MW of noise and 5% false alarms."""
    old, new = dense_h(plan.grid, None, meters), dense_h(plan.grid, plan.move, meters)
    degrees = len(new) - np.linalg.matrix_rank(new)
    biases = 0.1 * (np.arange(1000) + 0.5) / 1000
    shifts = np.outer(biases**2, (residual(new, old) ** 2).sum(axis=0))
    return stats.ncx2.sf(stats.chi2.isf(0.05, degrees), degrees, shifts).mean()


def weakest_angle(plan, meters):
    old, new = dense_h(plan.grid, None, meters), dense_h(plan.grid, plan.move, meters)
    rank = plan.states - dimension(plan.grid, plan.move, meters)
    return subspace_angles(orth(old), orth(new))[rank - 1]


@pytest.mark.parametrize("seed", range(1, 4))
def test_detection_detects_no_less_than_the_default(seed):
    grid, options = random_request(seed)
    default = gridmtd.plan(grid, **options)
    tuned = gridmtd.plan(grid, objective="detection", **options)
    assert tuned.detection_rate >= default.detection_rate
    assert tuned.detection_rate == pytest.approx(rate_in_noise(tuned, options["meters"]), abs=1e-3)
    assert tuned.dimension_optimal


@pytest.mark.parametrize("seed", range(4, 6))
def test_without_noise_detection_exposes_no_more_buses_than_the_default(seed):
    grid, options = random_request(seed)
    default, tuned = (
        gridmtd.plan(grid, objective=objective, sigma_mw=0, **options)
        for objective in ("coverage", "detection")
    )
    left = [len(exposed(grid, plan.move, options["meters"])) for plan in (default, tuned)]
    assert left[1] <= left[0]
    assert tuned.detection_rate == pytest.approx(1 - left[1] / len(grid.buses))


def test_without_noise_detection_protects_every_bus_on_a_loop_of_case14():
    plan = gridmtd.plan("case14", objective="detection", sigma_mw=0)
    assert exposed(plan.grid, plan.move) == [8]


def test_worst_case_has_the_widest_angle_of_any_objective():
    grid, options = random_request(49)  # with a cap that makes the cheapest plan hard to beat
    widest, *others = (
        gridmtd.plan(grid, objective=objective, min_move=0.1, **options)
        for objective in ("worst-case", "coverage", "detection", "cost")
    )
    angle = weakest_angle(widest, options["meters"])
    assert angle >= max(weakest_angle(plan, options["meters"]) for plan in others) - 1e-9
    assert widest.cost_lower_bound is None
    assert gridmtd.cost(grid, widest).cost_after == pytest.approx(widest.cost_after)
    assert widest.cost_change_percent < 1e-5


def test_worst_case_does_no_worse_with_every_branch_installed():
    grid, options = random_request(2)
    grid = replace(grid, generators=replace(grid.generators, cost=()))
    every = list(range(1, len(grid.branches) + 1))
    options |= {"objective": "worst-case", "devices": len(every)}
    free, installed = gridmtd.plan(grid, **options), gridmtd.plan(grid, installed=every, **options)
    assert list(installed.move) == every
    meters = options["meters"]
    assert weakest_angle(installed, meters) >= weakest_angle(free, meters) - 1e-9
