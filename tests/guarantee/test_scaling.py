from itertools import combinations, product

import numpy as np
import pytest
from dense_bounds import projections
from hypothesis import given
from reference import dense_h, random_grid, rngs

import gridmtd
from gridmtd.graph import blocks, earliest_forest
from gridmtd.guarantee.threshold import branch_threshold
from gridmtd.model.elements import Branches, Buses, Generators
from gridmtd.report.bound_wording import BoundWording


@given(rngs)
def test_two_lines_share_a_block_exactly_if_a_loop_has_both(rng):
    network = random_grid(rng, 7, 9).network
    ends = np.c_[network.from_index, network.to_index]
    cycles = [
        set(some)
        for size in range(2, len(ends) + 1)
        for some in combinations(range(len(ends)), size)
        if set(np.bincount(ends[list(some)].ravel())) <= {0, 2}
    ]
    loops = [each for each in cycles if not any(other < each for other in cycles)]
    label = blocks(network.nodes, *ends.T)
    for one, other in combinations(range(len(ends)), 2):
        assert (label[one] == label[other]) == any({one, other} <= each for each in loops)


@pytest.fixture(scope="module")
def forest():
    """Devices on a spanning tree of case14, whose one bridge is branch 14."""
    network = gridmtd.load("case14").network
    tree = network.branch[earliest_forest(network.nodes, network.from_index, network.to_index)]
    return [gridmtd.Candidate(int(k), step=0.2) for k in tree if k != 14]


def regions(devices, protected, **options):
    plan = gridmtd.plan("case14", installed=devices, candidates=devices)
    return gridmtd.assess("case14", plan, protected_meters=protected, **options).false_flow


def test_a_plan_that_bounds_every_line_can_still_be_scaled_and_one_meter_stops_it(forest):
    figures = regions(forest, ["from:14"])
    (region,) = figures["scalable_regions"]
    assert figures["unbounded_branches"] == 0
    assert region["buses"] == [bus for bus in range(1, 15) if bus != 8]
    assert (region["up_to_percent"], region["largest_flow_mw"]) == (None, pytest.approx(148, 0.02))
    assert region["meter_stops_it"]
    assert regions(forest, ["from:14", region["meter"]])["scalable_regions"] == []


def test_a_meter_that_only_narrows_the_scaling_is_not_said_to_stop_it():
    buses, branches = (
        Buses([1, 2], load_mw=[0, 40]),
        Branches([1] * 3, [2] * 3, 0.1, shift_deg=[2, 0, 0]),
    )
    grid = gridmtd.Grid("parallel", 100, buses, branches, Generators([1]))
    plan = gridmtd.plan(grid)
    (region,) = plan.false_flow["scalable_regions"]
    after = gridmtd.assess(grid, plan, protected_meters=[region["meter"]])
    assert after.false_flow["scalable_regions"][0]["up_to_percent"] > 20
    ((_, text),) = BoundWording(plan).scaling_facts()
    assert not region["meter_stops_it"]
    assert f"To narrow that most, protect {region['meter']}" in text


def test_the_change_that_passes_is_that_of_dense_algebra_over_scaling_and_adding():
    grid, protected = gridmtd.load("case14"), ["from:3", "from:16"]
    devices = [gridmtd.Candidate(branch, step=0.2) for branch in (1, 4, 7)]
    meters = gridmtd.Meters.full(grid).names
    writable, gain = ~np.isin(meters, protected), 0
    for ratios in product((0.8, 1.2), repeat=3):
        move = dict(zip((1, 4, 7), ratios, strict=True))
        h = dense_h(grid, move)
        angles = np.linalg.lstsq(h[1:14], grid.network.injection_mw[1:])[0]
        changes = np.c_[np.eye(len(meters)), h @ angles] * writable[:, None]
        gain += changes.T @ projections(grid, move, meters)[0] @ changes / 8
    evidence = gain[-1, -1] - gain[-1, :-1] @ np.linalg.pinv(gain[:-1, :-1], 1e-12) @ gain[:-1, -1]
    (region,) = regions(devices, protected)["scalable_regions"]
    dense = 100 * branch_threshold(20) / np.sqrt(30 * evidence)
    assert region["up_to_percent"] == pytest.approx(dense, rel=0.25)
    assert regions(devices, protected, sigma_mw=0)["scalable_regions"] == []


def test_without_a_device_scaling_is_only_added_data():
    assert gridmtd.assess("case14").false_flow["scalable_regions"] == []
