"""The bound on covered buses, on graphs too large to try every placement by algebra."""

from itertools import combinations

import networkx as nx
import numpy as np
import pytest
from hypothesis import given
from reference import random_grid, rngs

import gridmtd
from gridmtd.algebra.cotrees import Cotrees
from gridmtd.planning.placement.sites import Sites
from gridmtd.power.observability import Observability


def graph_of(network, lines, weight=None):
    graph = nx.MultiGraph()
    graph.add_nodes_from(range(network.nodes))
    for k in lines:
        ends = int(network.from_index[k]), int(network.to_index[k])
        graph.add_edge(*ends, weight=1 if weight is None else weight[k])
    return graph


def sites_of(grid, allowed=True, installed=False, devices=None):
    every = np.ones(grid.network.lines, dtype=bool)
    observability = Observability(gridmtd.Meters.full(grid))
    return Sites(observability, every & allowed, every & installed, devices)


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
    sites = sites_of(grid, allowed, installed, new + int(installed.sum()))

    def parts(lines):
        sets = nx.utils.UnionFind(range(network.nodes))
        for k in lines:
            sets.union(network.from_index[k], network.to_index[k])
        return len(list(sets.to_sets()))

    every = set(range(network.lines))
    looped = {k for k in np.flatnonzero(allowed) if parts(every - {k}) == network.islands}
    present = looped & set(np.flatnonzero(installed))
    cores = [
        set(core)
        for core in combinations(looped, sites.rank)
        if parts(core) == network.nodes - sites.rank and parts(every - {*core}) == network.islands
    ]
    most = max(
        network.ends(np.array([*present, *bought], dtype=int)).sum()
        for bought in combinations(looped - present, min(new, len(looped - present)))
        if any(core <= {*present, *bought} for core in cores)
    )
    assert most <= sites.most_protected()


@pytest.mark.parametrize(("case", "most"), [("case1354pegase", 746), ("case_ACTIVSg2000", 1341)])
def test_the_suggested_lines_meet_the_bound(case, most):
    sites = sites_of(gridmtd.load(case))
    network = sites.network
    first = sites.covering(np.zeros(network.lines), np.random.default_rng(0))
    core = sites.pack(sites.led_by(first)).members
    assert len(core) == sites.most_rank
    assert nx.is_forest(graph_of(network, core))
    assert nx.is_connected(graph_of(network, set(range(network.lines)) - set(core)))
    assert network.ends(np.array(core)).sum() == most == sites.most_protected()
