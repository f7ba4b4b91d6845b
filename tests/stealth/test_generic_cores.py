"""Cores found on the graph alone, against dense ranks and against the exact tableau."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from reference import dense_h, grid_of, random_grid, residual, rngs

import gridmtd
from gridmtd.algebra.matroids import Cotree
from gridmtd.graph import components
from gridmtd.power.observability import Observability
from gridmtd.stealth.cores import empty_packing, largest_core
from gridmtd.stealth.generic_cores import GenericBasis, generic_core

# With equal reactances this is a balanced bridge: branch 5 carries none of what branch 6 drives.
BRIDGE = [(1, 2), (1, 3), (2, 4), (3, 4), (2, 3), (1, 4)]


def seen(grid, meters, lines):
    """By how much devices on some lines lower the dimension."""
    move = {int(line) + 1: 0.8 + line / 97 for line in lines}
    left = residual(dense_h(grid, move, meters), dense_h(grid, {}, meters))
    return np.linalg.matrix_rank(left, tol=1e-8)


def observed(grid, meters):
    return Observability(gridmtd.Meters.named(grid, meters))


def scene(rng):
    """Half of the grids have equal reactances, which makes for coincidences."""
    grid = random_grid(rng, 7, 12)
    if rng.random() < 0.5:
        grid = replace(grid, branches=replace(grid.branches, x_pu=0.1, tap=0))
    names = rng.permutation(gridmtd.Meters.full(grid).names).tolist()
    model, states = dense_h(grid, {}, names), grid.network.states
    counts = range(states + int(rng.integers(4)), len(names))
    count = next((k for k in counts if np.linalg.matrix_rank(model[:k]) == states), len(names))
    return grid, names[:count], observed(grid, names[:count])


def partly_metered(grid, share, rng):
    """Every injection, and a share of the from-end flows."""
    network = grid.network
    flows = network.nodes + np.flatnonzero(rng.random(network.lines) < share)
    return Observability(gridmtd.Meters(grid, np.r_[: network.nodes, flows], np.ones(1)))


def tableau_core(observability, allowed):
    network = observability.network
    packing = empty_packing(network, observability, allowed, range(network.lines))
    packing.fill(range(network.lines))
    return packing


@given(rngs)
def test_a_cotree_s_circuit_has_the_edges_that_cross_the_cut(rng):
    tail, head = rng.integers(6, size=(2, 12))
    edges = rng.permutation(12)[:10].tolist()
    cotree = Cotree(6, tail, head, edges)

    def parts(kept):
        return components(6, tail[kept], head[kept]).max()

    forest = [edge for edge in edges if not cotree.holds[edge]]
    assert parts(forest) == parts(edges) == 5 - len(forest)
    for edge in forest:
        rest = [other for other in forest if other != edge]
        reconnecting = [k for k in sorted(edges) if k != edge and parts([*rest, k]) == parts(edges)]
        assert cotree.circuit(edge) == reconnecting


@given(rngs)
def test_visible_lines_are_those_that_lower_the_dimension_alone(rng):
    grid, meters, observability = scene(rng)
    alone = [bool(seen(grid, meters, [line])) for line in range(grid.network.lines)]
    assert observability.visible.tolist() == alone


@given(rngs)
def test_indistinct_lines_are_all_that_a_forest_can_do_without(rng):
    grid, meters, observability = scene(rng)
    network = grid.network
    order = rng.permutation(network.lines).tolist()
    closing = Cotree(network.nodes, network.from_index, network.to_index, order).holds
    forest = np.array([line for line in order if not closing[line]], dtype=np.int64)
    kept = np.setdiff1d(forest, observability.indistinct(forest))
    assert len(kept) == seen(grid, meters, kept) == seen(grid, meters, forest)


@given(rngs)
def test_a_generic_core_is_a_largest_core(rng):
    grid, meters, observability = scene(rng)
    lines = grid.network.lines
    allowed, order = rng.random(lines) < 0.8, rng.permutation(lines).tolist()
    packing = generic_core(observability, allowed, order, spread=rng.random() < 0.5)
    assert allowed[packing.members].all()
    assert packing.size == seen(grid, meters, packing.members)
    assert packing.size == seen(grid, meters, np.flatnonzero(allowed))


@pytest.mark.parametrize("x", [0.1, [0.1, 0.2, 0.1, 0.1, 0.1, 0.1]])
def test_a_balanced_bridge_hides_its_middle(x):
    grid = grid_of(BRIDGE, x=x)
    observability = observed(grid, ["bus:1", "bus:2", "bus:3", "bus:4", "from:6"])
    packing = generic_core(observability, np.arange(6) == 4, range(6))
    assert packing.members == ([] if x == 0.1 else [4])


def test_a_coincidence_is_repaired_or_else_left_to_the_tableau(monkeypatch):
    """With equal reactances alone, these meters cannot tell line 2 from line 3."""
    grid = grid_of([(2, 4), (2, 3), (3, 4), (1, 2), (2, 3), (3, 4), (1, 4), (1, 3)])
    meters = ["bus:1", "bus:2", "bus:3", "bus:4", "from:2", "from:7"]
    observability, pair = observed(grid, meters), np.isin(np.arange(8), [2, 3])
    assert seen(grid, meters, [2, 3]) == 1
    repaired = generic_core(observability, pair | (np.arange(8) == 4), range(8))
    assert seen(grid, meters, repaired.members) == repaired.size == 2
    assert generic_core(observability, pair, range(8)) is None
    monkeypatch.setattr("gridmtd.stealth.cores._TABLEAU_LINES", 0)
    assert largest_core(grid.network, observability, pair).size == 1


@pytest.mark.parametrize("share", [0.1, 0.4, 0.8])
def test_a_large_grid_gets_the_size_and_the_proof_that_the_tableau_gives(share):
    grid, rng = gridmtd.load("case_ACTIVSg500"), np.random.default_rng(0)
    network, observability = grid.network, partly_metered(grid, share, rng)
    allowed, order = rng.random(network.lines) < 0.7, rng.permutation(network.lines).tolist()
    exact = tableau_core(observability, allowed)
    tableau = exact.basis
    avoidable = [not held or bool(tableau.replacements(k)) for k, held in enumerate(tableau.holds)]
    assert observability.visible.tolist() == avoidable
    plain, spread = (largest_core(network, observability, allowed, each) for each in (None, order))
    for packing in (plain, spread):
        assert isinstance(packing.basis, GenericBasis)
        move = dict.fromkeys(network.branch[packing.members].tolist(), 0.9)
        space = gridmtd.stealthy_space(grid, move, meters=observability.meters)
        assert network.states - space.dimension == packing.size == exact.size
        forced = np.array(packing.stuck) & allowed
        assert network.ends(np.array(exact.forest.holds))[network.ends(forced)].all()
    covered = [network.ends(np.array(each.forest.holds)).sum() for each in (plain, spread)]
    assert covered[0] < covered[1]
    assert largest_core(network, observability, allowed, order, most=5).size == 5


def test_a_plan_on_a_large_grid_has_the_least_dimension():
    grid, rng = gridmtd.load("case_ACTIVSg500"), np.random.default_rng(0)
    observability = partly_metered(grid, 0.3, rng)
    plan = gridmtd.plan(grid, meters=observability.meters, devices=12)
    lines = np.flatnonzero(plan.move.line_ratios(grid) != 1)
    assert grid.network.states - plan.stealthy_dimension == len(lines) == 12
    old, new = (
        gridmtd.measurement_matrix(grid, move, meters=observability.meters).toarray()
        for move in ({}, plan.move)
    )
    assert np.linalg.matrix_rank(residual(new, old), tol=1e-7) == 12
