"""The bound on covered buses, on graphs too large to try every placement by algebra."""

from itertools import combinations

import networkx as nx
import numpy as np
import pytest
from hypothesis import given
from reference import random_grid, rngs

import gridmtd
from gridmtd.algebra.cotrees import Cotrees
from gridmtd.model.money import Budget
from gridmtd.planning.placement.allocation import Allocation
from gridmtd.planning.placement.cheapest_cores import moved_to_front
from gridmtd.planning.placement.maximum_coverage import MaximumCoverage
from gridmtd.planning.placement.sites import Sites
from gridmtd.power.observability import Observability


def graph_of(network, lines, weight=None):
    graph = nx.MultiGraph()
    graph.add_nodes_from(range(network.nodes))
    for k in lines:
        ends = int(network.from_index[k]), int(network.to_index[k])
        graph.add_edge(*ends, weight=1 if weight is None else weight[k])
    return graph


def allocation_of(grid, allowed=True, installed=False, new=None):
    every = np.ones(grid.network.lines, dtype=bool)
    observability = Observability(gridmtd.Meters.full(grid))
    sites = Sites(observability, every & allowed, every & installed)
    return Allocation(sites, Budget.of_devices(len(every), new))


@given(rngs)
def test_a_cotree_is_what_a_lightest_forest_leaves(rng):
    network = random_grid(rng, 12, 16).network
    every, weight = range(network.lines), rng.integers(5, size=network.lines)
    outside = Cotrees(network.nodes, network.from_index, network.to_index).heaviest(weight)
    left = graph_of(network, set(every) - set(outside.tolist()), weight)
    lightest = nx.minimum_spanning_tree(graph_of(network, every, weight))
    assert nx.is_forest(left)
    assert (left.size(), left.size("weight")) == (lightest.size(), lightest.size("weight"))


@given(rngs)
def test_no_placement_with_the_least_dimension_covers_more(rng):
    grid = random_grid(rng, 9, 11)
    network = grid.network
    installed = rng.random(network.lines) < rng.choice([0, 0.2])
    allowed = installed | (rng.random(network.lines) < rng.choice([0.7, 1]))
    new = int(rng.integers(1, 5))
    allocation = allocation_of(grid, allowed, installed, new)

    def parts(lines):
        sets = nx.utils.UnionFind(range(network.nodes))
        for k in lines:
            sets.union(network.from_index[k], network.to_index[k])
        return len(list(sets.to_sets()))

    every = set(range(network.lines))
    looped = {k for k in np.flatnonzero(allowed) if parts(every - {k}) == network.islands}
    present = looped & set(np.flatnonzero(installed))
    rank = allocation.rank
    cores = [
        set(core)
        for core in combinations(looped, rank)
        if parts(core) == network.nodes - rank and parts(every - {*core}) == network.islands
    ]
    most = max(
        network.ends(np.array([*present, *bought], dtype=int)).sum()
        for bought in combinations(looped - present, min(new, len(looped - present)))
        if any(core <= {*present, *bought} for core in cores)
    )
    assert most <= MaximumCoverage(allocation).upper_bound()


@pytest.mark.parametrize(("case", "most"), [("case1354pegase", 746), ("case_ACTIVSg2000", 1341)])
def test_the_suggested_lines_meet_the_bound(case, most):
    allocation = allocation_of(gridmtd.load(case))
    network, coverage = allocation.sites.network, MaximumCoverage(allocation)
    first = coverage.suggestion(np.zeros(network.lines), np.random.default_rng(0))
    core = allocation.core(moved_to_front(first, np.arange(network.lines))).members
    assert len(core) == allocation.sites.most_rank
    assert nx.is_forest(graph_of(network, core))
    assert nx.is_connected(graph_of(network, set(range(network.lines)) - set(core)))
    assert network.ends(np.array(core)).sum() == most == coverage.upper_bound()
