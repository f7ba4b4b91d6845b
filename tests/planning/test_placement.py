"""Optimality against brute force and certificates."""

from itertools import combinations

import numpy as np
import pytest
from hypothesis import given, settings
from reference import (
    dense_h,
    dimension,
    exposed,
    float_dimension,
    general_move,
    grid_of,
    random_grid,
    random_meters,
    residual,
    rngs,
)

import gridmtd
from gridmtd.planning.placement.paper_algorithms import algorithm_1
from gridmtd.power.observability import Observability


def every_placement(grid, rng, meters, candidates, installed):
    """(devices, dimension, protected buses) of each set, at ratios in general position."""
    ratios, old = general_move(range(1, len(grid.branches) + 1), rng), dense_h(grid, {}, meters)
    free = sorted(set(candidates) - set(installed))
    for count in range(len(free) + 1):
        for chosen in combinations(free, count):
            new = dense_h(grid, {k: ratios[k] for k in (*chosen, *installed)}, meters)
            left = residual(new, old)
            seen = np.linalg.matrix_rank(left, tol=1e-8)
            protected = (np.linalg.norm(left, axis=0) > 1e-8).sum()
            yield count + len(installed), grid.network.states - seen, protected


@given(rngs)
def test_plan_matches_brute_force(rng):
    grid = random_grid(rng, 6, 8)
    branches, meters = np.arange(1, len(grid.branches) + 1), random_meters(grid, rng)
    candidates = branches[rng.random(len(branches)) < rng.choice([0.7, 1])].tolist()
    installed = branches[rng.random(len(branches)) < rng.choice([0, 0.3])].tolist()
    devices = None if rng.random() < 0.4 else len(installed) + int(rng.integers(5))
    options = list(every_placement(grid, rng, meters, candidates, installed))
    least = min(value for _, value, _ in options)
    budget = min(k for k, value, _ in options if value == least) if devices is None else devices
    best = min((value, -protected) for k, value, protected in options if k <= budget)

    plan = gridmtd.plan(
        grid, devices=devices, candidates=candidates, installed=installed, meters=meters
    )
    assert set(installed) <= set(plan.move) <= {*candidates, *installed}
    assert len(plan.move) == budget if devices is None else len(plan.move) <= budget
    assert (plan.stealthy_dimension, -plan.protected_buses) == best
    assert (
        plan.stealthy_dimension == dimension(grid, plan.move, meters) == plan.dimension_lower_bound
    )
    assert plan.exposed_buses == exposed(grid, plan.move, meters)
    assert plan.least_stealthy_dimension == least
    assert plan.protected_upper_bound >= plan.protected_buses


@given(rngs)
def test_info_matches_brute_force(rng):
    grid = random_grid(rng, 6, 8)
    meters = random_meters(grid, rng)
    options = list(every_placement(grid, rng, meters, range(1, len(grid.branches) + 1), []))
    info = gridmtd.info(grid, meters=meters)
    assert (info.least_stealthy_dimension, info.fewest_devices) == min(
        (d, k) for k, d, _ in options
    )
    assert info.protectable_buses == max(protected for _, _, protected in options)
    assert info.complete_possible == (not info.obstacles)


@pytest.mark.parametrize("case", ["case14", "case118", "case145", "case300", "case2383wp"])
def test_the_partition_proves_the_least_dimension(case):
    grid, info = gridmtd.load(case), gridmtd.info(case)
    region = {bus: bus for bus in grid.buses.id.tolist()}
    region |= {bus: buses[0] for buses in info.dense_regions for bus in buses}
    ends = zip(grid.branches.from_bus.tolist(), grid.branches.to_bus.tolist(), strict=True)
    between = sum(region[one] != region[other] for one, other in ends)
    assert 2 * (len(set(region.values())) - info.islands) - between == info.least_stealthy_dimension


@pytest.mark.parametrize(
    ("case", "devices", "least", "protected"),
    [
        ("case14", 7, 6, 13),
        ("case24_ieee_rts", 15, 8, 23),
        ("case30", 12, 17, 24),
        ("case57", 24, 32, 44),
        ("pglib_opf_case73_ieee_rts", 36, 36, 71),
        ("case118", 30, 87, 60),
        ("case118", 68, 49, 105),
        ("case300", 112, 187, 195),
    ],
)
def test_the_best_known_coverage(case, devices, least, protected):
    plan = gridmtd.plan(case, devices=devices)
    assert plan.stealthy_dimension == least == float_dimension(plan.grid, plan.move)
    assert protected == plan.protected_buses == plan.protected_upper_bound
    assert plan.coverage_optimal


def test_the_same_plan_every_time(plan14):
    assert gridmtd.plan("case14").to_json() == plan14.to_json()
    one, same, other = (gridmtd.plan("case30", method="paper", seed=s).move for s in (1, 1, 2))
    assert one == same != other


@given(rngs)
def test_algorithm_1_takes_the_branches_that_raise_the_dense_rank(rng):
    grid = random_grid(rng)
    meters, order = random_meters(grid, rng), rng.permutation(len(grid.branches)).tolist()
    move = {}
    for line in order:
        trial = move | general_move([line + 1], rng)
        if dimension(grid, trial, meters) < dimension(grid, move, meters):
            move = trial
    chosen = algorithm_1(Observability(gridmtd.Meters.named(grid, meters)), order)
    assert [line + 1 for line in chosen] == list(move)


def test_algorithm_2_spends_the_rest_on_uncovered_buses():
    for seed in range(5):
        core, more = (
            gridmtd.plan("case30", method="paper", devices=k, seed=seed) for k in (12, 16)
        )
        assert len(more.move) == 16
        assert set(core.move) < set(more.move)
        assert more.covered_buses >= core.covered_buses + 3


@settings(max_examples=settings().max_examples // 4)
@given(rngs)
def test_marking_every_branch_installed_loses_nothing(rng):
    grid = random_grid(rng, 6, 8)
    every, meters = range(1, len(grid.branches) + 1), random_meters(grid, rng)
    fewest, free, installed = (
        gridmtd.plan(grid, meters=meters, **options)
        for options in ({}, {"devices": len(every)}, {"installed": every})
    )
    assert list(installed.move) == list(every)
    assert installed.stealthy_dimension == free.stealthy_dimension == fewest.stealthy_dimension
    assert installed.protected_buses >= max(free.protected_buses, fewest.protected_buses)
    assert installed.detection_rate >= free.detection_rate - 1e-12


@pytest.mark.parametrize("installed", [None, [1]])
def test_a_search_on_the_graph_alone_survives_equal_reactances(installed, monkeypatch):
    """Branches 1 and 9 mirror each other about the metered row: the best pair, but no core."""
    bus = np.arange(1, 16).reshape(3, 5)
    across, down = np.c_[bus[:, :-1].flat, bus[:, 1:].flat], np.c_[bus[:-1].flat, bus[1:].flat]
    grid = grid_of(np.r_[across, down])
    meters = [*(f"bus:{k}" for k in bus.flat), "from:5", "from:6"]
    assert dimension(grid, {1: 0.8, 9: 0.9}, meters) == 13
    monkeypatch.setattr("gridmtd.stealth.cores._TABLEAU_LINES", 0)
    plan = gridmtd.plan(grid, meters=meters, candidates=[1, 4, 9], installed=installed)
    assert dimension(grid, plan.move, meters) == 12
