"""The exact stealthy space against dense ranks in fractions."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from reference import (
    dense_h,
    dimension,
    exact_h,
    exposed,
    float_dimension,
    general_move,
    grid_of,
    random_grid,
    random_meters,
    random_move,
    rank,
    residual,
    rngs,
)

import gridmtd


def scene(rng):
    grid = random_grid(rng)
    move = random_move(grid, rng)
    known = random_move(grid, rng) if rng.random() < 0.4 else {}
    return grid, move, known, random_meters(grid, rng, move, known)


@given(rngs)
def test_dimension_and_exposed_buses(rng):
    grid, move, known, meters = scene(rng)
    result = gridmtd.assess(grid, move, known=known, meters=meters)
    assert result.stealthy_dimension == dimension(grid, move, meters, known)
    assert result.security_factor == rank(exact_h(grid, known, meters), exact_h(grid, move, meters))
    assert result.exposed_buses == exposed(grid, move, meters, known)


@given(rngs)
def test_each_group_can_be_shifted_unseen(rng):
    grid, move, known, meters = scene(rng)
    old, new = exact_h(grid, known, meters), exact_h(grid, move, meters)
    for group in gridmtd.assess(grid, move, known=known, meters=meters).shiftable_groups:
        attack = old[:, np.array(group) - 1].sum(axis=1)[:, None]
        assert attack.any()
        assert rank(new, attack) == rank(new)


def test_the_two_ends_of_a_lone_device_are_a_group():
    assert gridmtd.assess("case14", {1: 0.9}).shiftable_groups == ((1, 2),)


@given(rngs)
def test_basis_and_membership(rng):
    grid, move, known, meters = scene(rng)
    space = gridmtd.stealthy_space(grid, move, known=known, meters=meters)
    old, new = dense_h(grid, known, meters), dense_h(grid, move, meters)
    matrix = gridmtd.measurement_matrix(grid, known, meters=meters).toarray()
    assert np.allclose(matrix * 100, old[:, np.array(space.state_buses) - 1])
    basis = space.basis.toarray()
    assert basis.shape[1] == space.dimension
    if space.dimension:
        assert np.linalg.matrix_rank(basis) == space.dimension
        assert np.allclose(residual(new, basis), 0, atol=1e-8)
        assert space.contains(basis @ rng.normal(size=space.dimension))
    hidden = exposed(grid, move, meters, known)
    for bus in grid.buses.id.tolist():
        assert space.hides({bus: 0.1}) == space.contains(old[:, bus - 1]) == (bus in hidden)


@given(rngs)
def test_closing_meters_are_fewest_and_enough(rng):
    grid, move, known, meters = scene(rng)
    options = {"known": known, "meters": meters}
    result = gridmtd.assess(grid, move, closing_meters=True, **options)
    closing = list(result.closing_meters)
    assert len(closing) == result.stealthy_dimension
    for count in {len(closing), len(closing) // 2}:
        old, new = exact_h(grid, known, meters), exact_h(grid, move, meters)
        held = exact_h(grid, known, closing[:count])
        system = np.vstack([np.hstack([old, new]), np.hstack([held, 0 * held])])
        left = 2 * rank(old) - rank(system)
        secured = gridmtd.assess(grid, move, protected_meters=closing[:count], **options)
        assert secured.stealthy_dimension == left == len(closing) - count


@given(rngs)
def test_no_result_depends_on_the_reference(rng):
    grid = random_grid(rng)
    move = random_move(grid, rng)
    one, other = (
        gridmtd.assess(replace(grid, generators=replace(grid.generators, bus=[bus])), move)
        for bus in (1, 2)
    )
    assert one.exposed_buses == other.exposed_buses
    assert one.shiftable_groups == other.shiftable_groups
    assert one.detection_rate == pytest.approx(other.detection_rate)


@given(rngs)
def test_observability_is_decided_by_rank(rng):
    grid = random_grid(rng)
    names = gridmtd.Meters.full(grid).names
    meters = list(rng.choice(names, min(len(names), grid.network.states + 1), replace=False))
    if rank(exact_h(grid, {}, meters)) == grid.network.states:
        assert gridmtd.assess(grid, meters=meters).stealthy_dimension == grid.network.states
    else:
        with pytest.raises(gridmtd.NoAnswerError, match="unobservable") as caught:
            gridmtd.assess(grid, meters=meters)
        assert caught.value.ids


@pytest.mark.parametrize("case", ["case14", "case24_ieee_rts", "case30", "case57", "case118"])
def test_ieee_cases_against_dense_ranks(case):
    grid, rng = gridmtd.load(case), np.random.default_rng(0)
    for share in (0.2, 0.5, 1):
        move = general_move(np.flatnonzero(rng.random(len(grid.branches)) < share) + 1, rng)
        assert gridmtd.stealthy_space(grid, move).dimension == float_dimension(grid, move)
    assert gridmtd.info(grid).least_stealthy_dimension == float_dimension(grid, move)


def test_a_near_coincidence_is_not_one():
    triangle = grid_of([(1, 2), (2, 3), (3, 1)])
    assert gridmtd.stealthy_space(triangle, {1: 0.9, 2: 0.9, 3: 0.9}).dimension == 2
    assert gridmtd.stealthy_space(triangle, {1: 0.9, 2: 0.9, 3: 0.900000000000001}).dimension == 1
