import networkx as nx
import numpy as np
from hypothesis import given
from reference import dense_h, exact_h, random_grid, random_meters, random_move, rank, rngs

import gridmtd


@given(rngs)
def test_each_shift_is_stealthy_and_takes_just_its_meters(rng):
    grid = random_grid(rng)
    move = random_move(grid, rng)
    names = random_meters(grid, rng, move)
    result = gridmtd.assess(grid, move, meters=names)
    old, new = exact_h(grid, None, names), exact_h(grid, move, names)
    smallest = {}
    for group in result.scoring.shifts.table:
        attack = old[:, np.array(group["buses"]) - 1].sum(axis=1)
        assert rank(new, attack[:, None]) == rank(new)
        assert set(group["meters"]) == set(np.array(names)[attack != 0])
        for bus in group["buses"]:
            found = (len(group["buses"]), len(group["meters"]))
            smallest[bus] = min(smallest.get(bus, found), found)
    for bus in result.detectability:
        assert (bus["group_size"], bus["group_meters"]) == smallest.get(bus["bus"], (None, None))


def test_under_a_plan_the_groups_are_the_trees_of_devices(plan118):
    graph = nx.empty_graph(range(1, 119))
    graph.add_edges_from((each["from_bus"], each["to_bus"]) for each in plan118.devices)
    size = {bus: len(tree) for tree in nx.connected_components(graph) for bus in tree}
    assert {each["bus"]: each["group_size"] for each in plan118.detectability} == size
    assert plan118.group_attack["alone_or_in_pairs"] == sum(each <= 2 for each in size.values())


def test_each_closing_meter_blocks_the_most_that_is_left():
    plan = gridmtd.plan("case30", closing_meters=True)
    groups = [each["buses"] for each in plan.tables()["groups"]]

    def blocked(meter):
        row = dense_h(plan.grid, None, [meter])[0]
        return [group for group in groups if abs(row[np.array(group) - 1].sum()) > 1e-9]

    left = set(plan.closing_meters)
    for entry in plan.closing_ranking:
        counts = {meter: sum(map(len, blocked(meter))) for meter in left}
        assert entry["buses"] == counts[entry["meter"]] == max(counts.values())
        groups = [group for group in groups if group not in blocked(entry["meter"])]
        left.remove(entry["meter"])
        assert entry["dimension_left"] == len(left)
    assert (left, groups, entry["buses_so_far"]) == (set(), [], 30)
