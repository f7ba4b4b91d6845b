"""Schedules of a guarantee plan, whose devices go to either limit at random."""

import numpy as np
import pytest
from reference import grid_of
from scipy import stats

import gridmtd

CASE14 = gridmtd.load("case14")
FOREST = (1, 3, 4, 7, 8, 10, 11, 12, 13, 15, 16, 17)


def plan_of(branches, protected=(), **limits):
    made_under = {"draws": "limits"} | ({"protected_meters": list(protected)} if protected else {})
    devices = [{"branch": branch, "ratio": 0.8, **limits} for branch in branches]
    return {
        "format_version": 1,
        "objective": "guarantee",
        "devices": devices,
        "made_under": made_under,
    }


def table(schedule):
    return np.array([list(move.values()) for move in schedule.moves])


def says(schedule, words):
    return any(words in notice for notice in schedule.notices)


@pytest.mark.parametrize(
    ("limits", "settings"),
    [
        ({}, {0.8, 1.2}),
        ({"min_ratio": 0.8, "max_ratio": 1.17, "step": 0.01}, {0.8, 1.17}),
        ({"min_ratio": 0.7, "max_ratio": 1, "step": 0.1}, {0.7, 0.9}),
        ({"min_ratio": 0.8, "max_ratio": 1, "step": 0.2}, {0.8, 1}),
    ],
    ids=["free", "stepped", "one-sided", "on-off"],
)
def test_each_device_tosses_a_coin_whatever_it_did_before(limits, settings):
    plan = plan_of(FOREST, ["from:14"], **limits)
    schedule = gridmtd.schedule(CASE14, plan, moves=150, memory=2, seed=0)
    assert set(table(schedule).ravel()) == settings
    high = table(schedule) == max(settings)
    for coins in (high, high[1:] == high[:-1], high[2:] == high[:-2], high[:, 1:] == high[:, :-1]):
        assert stats.binomtest(coins.sum(), coins.size).pvalue > 0.001
    assert not any(says(schedule, each) for each in ("dimension", "independent", "foreseen"))


def test_no_condition_may_look_at_the_recent_moves():
    with pytest.raises(gridmtd.InputError, match=r"independent of the earlier.*--memory 0"):
        gridmtd.schedule(CASE14, plan_of(FOREST), moves=2, min_detection=0.3)
    alone = gridmtd.schedule(CASE14, plan_of(FOREST), moves=2, min_detection=0.3, memory=0)
    assert alone.worst_pair["detection_rate"] >= 0.3
    assert not says(alone, "independent")


def test_other_draws_say_what_they_do_to_the_bound(plan14):
    assert says(gridmtd.schedule(CASE14, plan_of(FOREST), moves=1, watch=3), "no longer go to")
    assert says(gridmtd.schedule(CASE14, plan14, moves=2, min_detection=0.1), "be independent")
    assert not says(gridmtd.schedule(CASE14, plan14, moves=2), "be independent")


def test_a_device_that_the_dispatch_holds_is_named():
    capped = gridmtd.schedule("case5", plan_of([1, 6]), moves=20, max_cost_increase=0, seed=0)
    held = [b for b, column in zip((1, 6), table(capped).T, strict=True) if column.std() < 0.1]
    assert len(held) == 1
    assert says(capped, f"On branch {held[0]} the dispatch leaves the device little choice")
    assert not says(capped, "finer steps")
    assert not says(gridmtd.schedule("case5", plan_of([1, 6]), moves=20, seed=0), "little choice")


def test_a_move_that_the_meters_cannot_observe_is_drawn_again():
    """Two injections fix two angles unless b₁b₄ = b₂b₃, as when branch 3 is low and 4 is high."""
    grid = grid_of([(1, 3), (1, 4), (2, 3), (2, 4), (1, 2)], x=[0.1, 0.1, 0.1, 0.15, 0.1])
    meters = ["bus:1", "bus:2", "from:5"]
    schedule = gridmtd.schedule(grid, plan_of([3, 4]), moves=40, meters=meters, seed=0)
    assert set(map(tuple, table(schedule).tolist())) == {(0.8, 0.8), (1.2, 0.8), (1.2, 1.2)}


def test_a_plan_of_meters_alone_needs_no_schedule():
    with pytest.raises(gridmtd.InputError, match=r"meters alone.*needs no schedule"):
        gridmtd.schedule(CASE14, plan_of([], ["from:1", "from:14"]), moves=3)
