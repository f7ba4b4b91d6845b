"""Faults that are no attack, under a plan whose protected meters read the devices' own flows."""

import numpy as np
import pytest
from promise_trials import World

import gridmtd
from gridmtd.monitoring.branches import branch_detector, flow_sums
from gridmtd.monitoring.branches.branch_tests import Family
from gridmtd.monitoring.branches.tracked_flows import TrackedFlow

OPEN = 1e-12  # the ratio of a line that carries nothing


@pytest.fixture(scope="module")
def schedule():
    plan = gridmtd.plan("case14", objective="guarantee")
    return gridmtd.schedule("case14", plan, moves=200, seed=1)


def events(schedule, seed, count, first, ratios, hold=1):
    """Of a run whose branches have some `ratios` after the `first` snapshots."""
    world = World("case14", schedule, schedule.protected_meters)
    world.rng = rng = np.random.default_rng(seed)
    places = world.places(count).repeat(hold)
    moves = [{**world.moves[p], **(ratios if i >= first else {})} for i, p in enumerate(places)]
    values = np.array([world._dc_readings(move) for move in moves])
    table = dict(zip(world.names, (values + rng.normal(size=values.shape)).T, strict=True))
    found = world.monitor(table | {"move": places + 1}).events
    return [(e["cause"], e["suspect_branches"][:1]) for e in found if e["cause"] != "unexplained"]


@pytest.mark.parametrize("hold", [1, 3])
def test_a_stuck_device_on_a_heavy_line_is_not_taken_for_its_four_meters(schedule, hold):
    flows = {each["branch"]: abs(each["before_mw"]) for each in gridmtd.assess("case14").flows}
    branch = max(schedule.moves[0], key=flows.get)
    assert events(schedule, 0, 30 // hold, 6, {branch: 1.2}, hold) == [("device", [branch])]


@pytest.mark.parametrize(("branch", "seed"), [(20, 11), (18, 6)])
def test_a_light_line_that_opens_is_no_attack_on_the_device_in_its_loop(schedule, branch, seed):
    """One snapshot shows it only now and then, and its false flow may seem to begin earlier."""
    assert events(schedule, seed, 40, 5, {branch: OPEN}) == [("topology", [branch])]


def test_a_stuck_device_keeps_the_score_that_the_other_tests_gave_it(schedule):
    world = World("case14", schedule)
    branch, places = min(schedule.moves[0]), np.arange(12).repeat(4)
    for place in range(12):
        world.clean[place] = world._dc_readings({**world.moves[place], branch: 1.0})
    (event,) = world.monitor(world.table(places)).events
    assert (event["cause"], event["suspect_branches"]) == ("device", [branch])
    assert event["score"] > 6


def test_a_new_fault_reopens_the_false_flow_that_lasts_and_not_an_attack_before_it():
    sums, evidence = flow_sums.FlowSums(), np.ones((flow_sums.LASTING, 2))
    for number in range(1, 41):
        sums = sums.added(number, evidence, 30)
    track = TrackedFlow(Family.SECRET, first=26, totals=15 * evidence, line=0, score=9.0)
    own = branch_detector._reopened(branch_detector.FamilyState(sums.settling(), track=track))
    assert own.track is None
    assert min(own.sums.firsts[start] for start in own.sums.tested_starts(30)) == 26
