"""A saved plan remembers what it was made under."""

import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from reference import DATA

import gridmtd

CASE14 = gridmtd.load("case14")
METERS = [*(f"bus:{bus}" for bus in range(1, 15)), "from:1", "from:7"]


@pytest.fixture(scope="module")
def sparse14():
    return gridmtd.plan(CASE14, meters=iter(METERS), min_move=0.1, devices=2)


def says(result, words):
    return any(words in notice for notice in result.notices)


@pytest.mark.parametrize("form", ["file", "dict", "object"])
def test_every_command_takes_the_plans_meters(sparse14, tmp_path, form):
    gridmtd.save(sparse14, path := tmp_path / "plan.json")
    plan = {"file": path, "dict": sparse14.to_dict(), "object": sparse14}[form]
    assessed = gridmtd.assess(CASE14, plan)
    assert assessed.detection_rate == pytest.approx(sparse14.detection_rate)
    assert says(assessed, "uses --meters (a list of 16), --min-move 0.1")
    simulated = gridmtd.simulate(CASE14, plan, trials=1)
    assert simulated.expected_rate == pytest.approx(sparse14.detection_rate)
    moves = gridmtd.schedule(CASE14, plan, moves=1, seed=0)
    told = gridmtd.assess(CASE14, dict(moves.moves[0]), meters=METERS)
    assert moves.details[0]["detection_rate"] == pytest.approx(told.detection_rate)
    assert gridmtd.assess(CASE14, moves).detection_rate == pytest.approx(told.detection_rate)


def test_what_cannot_take_the_plans_meters_says_so(sparse14):
    for function in (gridmtd.stealthy_space, gridmtd.measurement_matrix):
        with pytest.warns(UserWarning, match="made for some meters"):
            function(CASE14, sparse14)
    assert gridmtd.measurement_matrix(CASE14, sparse14, meters="all").shape == (54, 13)
    assert says(gridmtd.plan(CASE14, installed=sparse14, devices=2), "made with --meters (a list")
    assert not says(gridmtd.plan(CASE14, installed=sparse14, devices=2, meters="all"), "made with")
    mix = gridmtd.plan("case5", device_price=9, meter_price=2)
    ranked = gridmtd.cost("case5", mix, rank_exposed=True)
    assert says(ranked, "this uses --protected-meters")
    assert ranked.false_loads == ()


def test_what_is_given_comes_first(sparse14, command):
    full = gridmtd.assess(CASE14, dict(sparse14.move)).detection_rate
    assert full > 1.05 * sparse14.detection_rate
    assert gridmtd.assess(CASE14, sparse14, meters="all").detection_rate == pytest.approx(full)
    gridmtd.save(sparse14, "plan.json")
    for flags, least, memory in (("", 0.1, 3), ("--min-move 0 --memory 1", 0, 1)):
        line = f"schedule case14 --plan plan.json --moves 9 --seed 0 --out s.json --json {flags}"
        moves = json.loads(command(line).stdout)
        ratios = np.array([[each["ratio"] for each in m["devices"]] for m in moves["moves"]])
        assert (abs(ratios - 1).min() >= 0.1 - 1e-9) == bool(least)
        assert (moves["min_move"], moves["memory"]) == (least, memory)
    for flags, memory in (("", 1), ("--memory 3", 3)):
        line = f"schedule case14 --plan s.json --move 9 --moves 1 --json {flags}"
        assert json.loads(command(line).stdout)["memory"] == memory


def test_each_meters_own_noise_is_kept_and_one_on_a_lost_branch_is_dropped(tmp_path):
    meters = pd.DataFrame({"meter": [*METERS, "vm:1"], "sigma": [0.2] * 8 + [None] * 9})
    gridmtd.assess(CASE14, {3: 0.8}, meters=meters, out=(path := tmp_path / "a.json"))
    off = replace(CASE14, branches=replace(CASE14.branches, in_service=np.arange(20) != 6))
    for grid, table in ((CASE14, meters), (off, meters[meters.meter != "from:7"])):
        told = gridmtd.assess(grid, {3: 0.8}, meters=table, sigma_mw=2)
        assert gridmtd.assess(grid, path, sigma_mw=2).detection_rate == told.detection_rate


def test_protected_meters_are_kept_where_they_can_be_used(plan14, tmp_path):
    closing = gridmtd.assess(CASE14, plan14, closing_meters=True).closing_meters
    gridmtd.assess(CASE14, plan14, protected_meters=closing, out=(path := tmp_path / "a.json"))
    assert gridmtd.assess(CASE14, path).stealthy_dimension == 0
    assert gridmtd.assess(CASE14, path, protected_meters="none").stealthy_dimension == 6
    unused = "made with --protected-meters (a list of 6), which this does not use"
    assert gridmtd.schedule(CASE14, path, moves=1).protected_meters == list(closing)
    assert says(gridmtd.assess(CASE14, path, meters=METERS), unused)
    mix = gridmtd.plan(CASE14, device_price=9, meter_price=2)
    assert gridmtd.assess(CASE14, mix).complete


def test_what_is_not_carried_over_gets_a_notice_until_it_is_given_again():
    costs = pd.DataFrame({"branch": [1], "rating_mw": [500]})
    again = {"sigma_mw": np.float64(0.5), "max_cost_increase": 2, "costs": costs, "watch": 1}
    plan = json.loads(gridmtd.plan("case5", **again).to_json())
    [notice] = gridmtd.schedule("case5", plan, moves=1).notices[:1]
    assert "--watch 1, --sigma-mw 0.5, --max-cost-increase 2, --costs, which this" in notice
    assert not says(gridmtd.schedule("case5", plan, moves=1, **again), "was made")
    assert says(gridmtd.cost("case5", plan), "made with --costs, which")


@pytest.mark.parametrize("ending", ["csv", "xlsx"])
def test_a_table_names_what_it_cannot_hold(sparse14, tmp_path, ending):
    gridmtd.save(sparse14, path := tmp_path / f"plan.{ending}")
    assert says(gridmtd.assess(CASE14, path), "made with --meters, --min-move, which this does not")
    assert not says(gridmtd.schedule(CASE14, path, moves=1, meters=METERS, min_move=0.1), "made")


def test_a_file_that_does_not_say_gets_a_notice_if_its_rate_shows_more(sparse14):
    old = {k: v for k, v in sparse14.to_dict().items() if k not in ("made_under", "checksum")}
    words = f"file gives {sparse14.detection_rate:.1%} detection"
    assert says(gridmtd.assess(CASE14, old), words)
    assert says(gridmtd.schedule(CASE14, old, moves=1), words)
    assert not says(gridmtd.assess(CASE14, old, meters=METERS), words)
    assert gridmtd.assess(CASE14, DATA / "plan_v1.json").notices == ()
    moves = gridmtd.schedule(CASE14, DATA / "schedule_v1.json", move=2, moves=1)
    assert (moves.memory, says(moves, "file gives")) == (1, False)


@pytest.mark.parametrize(
    "damage",
    [{"meters": 5}, {"meters": [{"meter": 5}]}, {"protected_meters": "bus:1"}, {"min_move": "x"}],
)
def test_damaged_conditions_are_refused(plan14, damage):
    with pytest.raises(gridmtd.InputError, match="damaged"):
        gridmtd.assess(CASE14, plan14.to_dict() | {"made_under": damage})


def test_a_condition_of_null_is_at_its_default(plan14):
    document = plan14.to_dict() | {"made_under": {"min_move": None, "meters": None}}
    assert gridmtd.schedule(CASE14, document, moves=1).min_move == 0


def test_assess_names_the_period_in_which_a_move_is_infeasible():
    plan = gridmtd.plan("case30")
    load = pd.DataFrame({"period": ["night", "peak"], "scale": [0.8, 1.34]})
    assert says(gridmtd.assess("case30", plan, load=load), "infeasible in period peak")
