"""`plan --objective guarantee`: its modes, what it keeps to, and what it says."""

import json
import pickle
from itertools import pairwise

import numpy as np
import pytest
from dense_bounds import stated
from reference import grid_of

import gridmtd
from gridmtd import Candidate, InputError, NoAnswerError
from gridmtd.report.bound_wording import BoundWording


def guarantee(case="case14", **options):
    return gridmtd.plan(case, objective="guarantee", **options)


def said(plan, words):
    return any(words in notice for notice in plan.notices)


@pytest.fixture(scope="module")
def usual():
    return guarantee()


def test_with_no_flags_the_usual_devices_get_the_fewest_meters_that_bound_all(usual, plan14):
    assert (len(usual.move), len(usual.new_meters)) == (len(plan14.move), 6)
    assert usual.false_flow["worst_mw"] < 12.8
    assert usual.protected_meters == list(usual.new_meters)
    assert set(usual.move.values()) == {0.8, 1.2}
    assert usual.dimension_lower_bound <= usual.stealthy_dimension
    assert usual.purchase_limits["unbounded_optimal"]
    assert usual.purchase_limits["outlay_optimal"]


@pytest.mark.slow
def test_a_saved_plan_is_assessed_to_the_same_bounds(usual, tmp_path):
    gridmtd.save(usual, tmp_path / "plan.json")
    again = gridmtd.assess("case14", tmp_path / "plan.json")
    assert stated(again) == pytest.approx(stated(usual))
    assert pickle.loads(pickle.dumps(usual)).false_flow_curve == usual.false_flow_curve


def test_the_curve_rises_through_the_plan(usual, plan14):
    curve = usual.false_flow_curve
    (own,) = (each for each in curve if (each["devices"], each["meters"]) == (7, 6))
    assert own["worst_mw"] == usual.false_flow["worst_mw"]
    assert (curve[0]["unbounded_branches"], curve[0]["price"]) == (20, None)
    assert curve[-1]["worst_mw"] < own["worst_mw"]
    for less, more in pairwise(curve):
        assert less["devices"] + less["meters"] < more["devices"] + more["meters"]
        assert less["unbounded_branches"] >= more["unbounded_branches"]
    assert plan14.false_flow_curve is None


def test_devices_alone_leave_the_bridge_and_say_what_would_close_it():
    plan = guarantee(devices=12)
    assert np.flatnonzero(np.isinf(stated(plan))).tolist() == [13]
    assert not plan.new_meters
    assert plan.purchase_limits["unbounded_optimal"]
    assert said(plan, "--new-meters 1 would bound every branch")


@pytest.mark.slow
def test_meters_given_alone_come_with_the_fewest_devices():
    plan = gridmtd.plan("case14", new_meters=3)
    assert (plan.objective, len(plan.move), len(plan.new_meters)) == ("guarantee", 10, 3)
    assert plan.false_flow["unbounded_branches"] == 0


def test_prices_alone_buy_the_cheapest_plan_that_bounds_all():
    plan = guarantee(device_price=0.1, meter_price=0.7)
    assert (len(plan.move), len(plan.new_meters), plan.price) == (12, 1, 1.9)
    assert plan.purchase_limits["least_price"] == 1.9
    assert (plan.closing_mix, plan.is_mix, plan.price_curve) == (None, False, None)
    assert plan.price in [each["price"] for each in plan.false_flow_curve]


def test_cheap_meters_are_bought_alone(command):
    plan = json.loads(
        command(
            "plan case14 --objective guarantee --budget 14 --device-price 5 --meter-price 1 --json"
        ).stdout
    )
    assert (plan["devices"], len(plan["new_meters"]), plan["price"]) == ([], 14, 14)
    assert plan["false_flow"]["worst_if_move_known_mw"] == plan["false_flow"]["worst_mw"] < 1.5
    assert any("better buy" in notice for notice in plan["notices"])


def test_it_keeps_to_candidates_installed_devices_and_their_steps():
    candidates = [Candidate(branch, 0.85, 1.1, step=0.04) for branch in range(1, 12)]
    plan = guarantee(
        devices=6, new_meters=7, candidates=candidates, installed=[20], lines_only=True
    )
    assert len(plan.move) == 6
    assert 20 in plan.move
    assert set(plan.move) <= {*range(1, 8), 11, 20}
    assert {plan.move[branch] for branch in plan.move if branch != 20} <= {0.88, 1.08}
    assert plan.false_flow["unbounded_branches"] == 0


def test_only_meters_that_exist_are_protected():
    names = [f"bus:{bus}" for bus in range(1, 15)] + [f"to:{branch}" for branch in range(1, 8)]
    plan = guarantee(meters=names, protected_meters=["to:1"], zero_injection=True)
    assert set(plan.new_meters) <= set(names) - {"to:1", "bus:7"}
    assert len(plan.move) + len(plan.new_meters) == 11
    assert plan.false_flow["unbounded_branches"] == 0


@pytest.mark.slow
def test_critical_buses_come_before_the_most_branches():
    assert 12 in guarantee(devices=2, new_meters=1).exposed_buses
    plan = guarantee(devices=2, new_meters=1, protect=[1, 8, 12])
    assert plan.critical_exposed == ()
    with pytest.raises(InputError, match="protect bus 1, 8, 12"):
        guarantee(devices=1, new_meters=1, protect=[1, 8, 12])


@pytest.mark.slow
def test_devices_go_round_those_that_the_dispatch_pins():
    """Of the 15 pairs of branches in case5, only this one leaves both devices a secret."""
    plan = guarantee("case5", devices=2, new_meters=2, max_cost_increase=0)
    assert list(plan.move) == [4, 5]
    assert plan.false_flow["unbounded_branches"] == 0
    assert plan.cost_after <= plan.cost_before * (1 + 1e-6)
    pinned = guarantee("case5", candidates=[1, 6], max_cost_increase=0)
    assert pinned.false_flow["unbounded_branches"] == 0
    assert len(pinned.new_meters) > 2


@pytest.mark.slow
@pytest.mark.parametrize("stating", [{"model_error": 1, "meter_error": 0.5}, {"within": 15}])
def test_a_target_is_met_in_the_reported_bound(stating):
    plan = gridmtd.plan("case14", max_false_flow="15 MW", device_price=1, meter_price=4, **stating)
    assert plan.false_flow["worst_mw"] <= 15
    assert plan.price == len(plan.move) + 4 * len(plan.new_meters) < 4 * 13


def test_a_percentage_is_of_each_rating_and_notes_the_branches_with_none():
    edges = [(1, 2), (2, 3), (3, 1), (3, 4), (4, 1)]
    grid = grid_of(edges, rating_mva=[200, 30, 200, 0, 200])
    plan = gridmtd.plan(grid, max_false_flow="10%", device_price=1, meter_price=10)
    assert (stated(plan) <= [20, 3, 20, np.inf, 20]).all()
    assert plan.price == 12
    assert said(plan, "Branch 4 has no rating")


@pytest.mark.slow
def test_a_target_out_of_reach_names_the_least_and_the_branches_to_blame():
    with pytest.raises(NoAnswerError, match=r"reaches 12\.\d MW.*Raise --devices") as error:
        guarantee(max_false_flow=5, devices=7, new_meters=6)
    assert len(error.value.ids) >= 7
    with pytest.raises(NoAnswerError, match=r"leaves 1 with no bound.*--meter-price") as error:
        guarantee(max_false_flow=50, device_price=1)
    assert list(error.value.ids) == [14]


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"objective": "coverage", "new_meters": 2}, "--new-meters is for --objective guarantee"),
        ({"method": "paper", "max_false_flow": 9}, "--max-false-flow is for"),
        ({"new_meters": -1}, "whole number"),
        *(({"max_false_flow": x}, "MW above 0") for x in (0, "-3%", "ten", "nan", True, "%")),
    ],
)
def test_refusals(options, words):
    with pytest.raises(InputError, match=words):
        gridmtd.plan("case14", **options)


def test_in_too_few_moves_no_other_objective_beats_what_is_proven():
    plan = guarantee("case9", devices=1, within=4)
    other = gridmtd.plan("case9", devices=1, within=4)
    least = plan.purchase_limits["least_unbounded_branches"]
    assert other.false_flow["unbounded_branches"] == least == 9
    assert said(plan, "raise --within")
    with pytest.raises(NoAnswerError, match="raise --within"):
        guarantee("case9", max_false_flow=50, new_meters=3, within=4)


def test_an_installed_guarantee_plan_brings_its_meters(tmp_path):
    first = guarantee("case9", devices=1, new_meters=2, zero_injection=True)
    gridmtd.save(first, path := tmp_path / "first.json")
    more = guarantee("case9", installed=path, devices=1, new_meters=2)
    assert set(more.protected_meters) == {*first.new_meters, *more.new_meters}
    assert (len(more.protected_meters), more.zero_injection) == (4, True)
    assert more.false_flow["unbounded_branches"] == 0
    assert said(more, "this uses --protected-meters (a list of 2), --zero-injection")
    bare = gridmtd.plan("case9", installed=path, protected_meters="none")
    assert (bare.protected_meters, bare.zero_injection) == ([], False)
    assert gridmtd.plan("case9", candidates=path).protected_meters == []


def test_another_installed_plan_says_that_its_meters_are_not_used():
    first = gridmtd.plan("case9", protected_meters=["from:1"])
    again = gridmtd.plan("case9", installed=first)
    assert again.protected_meters == []
    assert said(again, "made with --protected-meters (a list of 1), which this does not use")


def test_no_proof_is_offered_where_nothing_needs_buying():
    given = [f"from:{branch}" for branch in range(1, 10)]
    ((_, text),) = BoundWording(guarantee("case9", protected_meters=given)).search_facts()
    assert "proven" not in text
    ((_, text),) = BoundWording(guarantee("case9", protected_meters=given[1:])).search_facts()
    assert "at least 1 new device or meter in all (proven)" in text


def test_limits_at_which_a_loop_has_no_reactance_give_no_traceback():
    loop = [(1, 2), (2, 3), (3, 1)]
    with pytest.raises(NoAnswerError, match="narrow --range"):
        guarantee(grid_of(loop, x=[0.1, 0.1, -0.25]), devices=3).to_dict()
    plan = guarantee(grid_of(loop, x=[0.1, 0.1, -0.24]), installed=[3])
    assert plan.watched[0]["detection_rate_ac"] is None
