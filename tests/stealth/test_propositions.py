"""Each proposition and theorem of the paper, as a property."""

import numpy as np
from hypothesis import assume, given
from reference import (
    dense_h,
    dimension,
    exact_h,
    general_move,
    random_grid,
    random_meters,
    random_move,
    rank,
    rngs,
)

import gridmtd


def everywhere(grid, rng):
    return general_move(range(1, len(grid.branches) + 1), rng)


def one_more(rng, partial=False):
    grid = random_grid(rng)
    move, branch = random_move(grid, rng), int(rng.integers(len(grid.branches))) + 1
    move.pop(branch, None)
    meters = random_meters(grid, rng, move) if partial else None
    return grid, move, branch, meters


@given(rngs)
def test_proposition_1_attacks_on_representable_columns_go_unseen(rng):
    grid = random_grid(rng)
    move = random_move(grid, rng)
    bias = np.isin(grid.buses.id, gridmtd.assess(grid, move).exposed_buses) * rng.random(
        len(grid.buses)
    )
    assert gridmtd.stealthy_space(grid, move).contains(dense_h(grid) @ bias)


@given(rngs)
def test_proposition_2_complete_when_gamma_is_2n(rng):
    grid = random_grid(rng, 4, 9)
    move = everywhere(grid, rng)
    full_rank = rank(exact_h(grid), exact_h(grid, move)) == 2 * grid.network.states
    assert gridmtd.assess(grid, move).complete == full_rank


@given(rngs)
def test_theorem_1_complete_needs_2n_branches_and_every_bus_covered(rng):
    grid = random_grid(rng, 4, 9)
    result, network = gridmtd.assess(grid, random_move(grid, rng)), grid.network
    assert result.stealthy_dimension >= 2 * network.states - network.lines
    if result.complete:
        assert result.covered_buses == (network.degree > 0).sum()


@given(rngs)
def test_theorem_2_a_single_branch_bus_is_always_exposed(rng):
    grid = random_grid(rng, 6, 7)
    single = gridmtd.info(grid).single_branch_buses
    assume(single)
    result = gridmtd.assess(grid, everywhere(grid, rng))
    assert not result.complete
    assert set(single) <= set(result.exposed_buses)


@given(rngs)
def test_proposition_3_h_changes_only_in_the_covered_columns(rng):
    grid = random_grid(rng)
    move = random_move(grid, rng)
    change = gridmtd.measurement_matrix(grid, move) - gridmtd.measurement_matrix(grid)
    states = gridmtd.stealthy_space(grid).state_buses
    ends = {
        device[end] for device in gridmtd.Move(move).records(grid) for end in ("from_bus", "to_bus")
    }
    assert {states[column] for column in change.nonzero()[1]} == ends & set(states)


@given(rngs)
def test_proposition_4_one_more_branch_changes_gamma_by_at_most_one(rng):
    grid, move, branch, _ = one_more(rng)
    ratio = float(rng.choice([0.8, 0.9, 1.2]))
    change = gridmtd.stealthy_space(grid, move).with_branch(branch, ratio).change
    assert change == dimension(grid, move) - dimension(grid, move | {branch: ratio})
    assert change in (-1, 0, 1)


@given(rngs)
def test_propositions_5_and_6_and_theorem_3_only_the_critical_ratio_matters(rng):
    grid, move, branch, _ = one_more(rng)
    effect, before = gridmtd.stealthy_space(grid, move).with_branch(branch), dimension(grid, move)
    assert effect.change in (0, 1)
    if effect.case == 1 or effect.change == 1:
        assert effect.critical_ratio is None
    for ratio in (0.8, 0.9, 1.2, 1.0731):
        expected = -1 if ratio == effect.critical_ratio else effect.change
        assert before - dimension(grid, move | {branch: ratio}) == expected


@given(rngs)
def test_the_security_set_extends_h_to_a_basis(rng):
    grid, move, branch, meters = one_more(rng, partial=True)
    chosen = gridmtd.stealthy_space(grid, move, meters=meters).with_branch(branch).security_set
    old, new = exact_h(grid, {}, meters), exact_h(grid, move, meters)
    assert (
        rank(old, new[:, [bus - 1 for bus in chosen]]) == rank(old) + len(chosen) == rank(old, new)
    )


def test_k6_at_the_ratio_of_k3_gives_a_dimension_back():
    space = gridmtd.stealthy_space("case14", {1: 1.13, 2: 0.93, 3: 0.88, 4: 1.07})
    effect = space.with_branch(6)
    assert (effect.case, effect.change, effect.critical_ratio) == (3, 0, 0.88)
    assert space.with_branch(6, 0.88).change == -1
