import json

import numpy as np
import pytest
from dense_bounds import dense_bounds, stated
from reference import grid_of

import gridmtd


def dense_for(schedule, protected=(), meters=None):
    meters = meters or gridmtd.Meters.full(schedule.grid).names
    return dense_bounds(schedule.grid, list(map(dict, schedule.moves)), meters, protected)


def assert_covers(ours, dense, least=0.95, most=1.45):
    assert list(np.isinf(ours)) == list(np.isinf(dense))
    ratios = ours[np.isfinite(dense)] / dense[np.isfinite(dense)]
    assert least < ratios.min() <= ratios.max() < most


def test_the_default_plan_leaves_most_lines_with_no_bound(plan14, plan118):
    for plan, unbounded, closing in ((plan14, 13, 6), (plan118, 99, 49)):
        figures = plan.false_flow
        assert (figures["unbounded_branches"], figures["meters_to_close"]) == (unbounded, closing)
        assert (figures["worst_mw"], figures["median_mw"], figures["moves"]) == (None, None, 30)
        assert [each["branch"] for each in figures["branches"]] == list(plan.grid.network.branch)
        assert np.isinf(stated(plan, "bound_if_move_known_mw")).all()
        assert plan.protected_meters == []


def test_plan_assess_and_schedule_agree_with_the_moves_that_are_really_drawn(tmp_path):
    protected = ["from:14", "bus:3", "to:20", "from:9"]
    plan = gridmtd.plan("case14", protected_meters=protected, within=60, out=tmp_path / "p.json")
    schedule = gridmtd.schedule("case14", tmp_path / "p.json", moves=300, seed=1)
    assert_covers(stated(plan), dense_for(schedule, protected) / np.sqrt(2), 0.92)
    for other in (
        schedule,
        gridmtd.assess("case14", plan),
        gridmtd.assess("case14", schedule, move=2),
    ):
        assert other.protected_meters == protected
        assert other.false_flow["moves"] == 60
        assert stated(other) == pytest.approx(stated(plan))


def test_a_plan_passes_on_its_zero_injections_and_errors_unless_told_otherwise():
    plan = gridmtd.plan("case14", zero_injection=True, model_error=1, meter_error=0.3)
    again = gridmtd.assess("case14", plan)
    assert stated(again) == pytest.approx(stated(plan))
    assert any("--zero-injection" in each and "uses" in each for each in again.notices)
    assert "known to 1%" in " ".join(again.false_flow["assumes"])
    exact = gridmtd.assess("case14", dict(plan.move), zero_injection=True)
    assert (stated(plan) >= stated(exact)).all()
    assert plan.false_flow["worst_bounded_mw"] > 1.02 * exact.false_flow["worst_bounded_mw"]
    undone = gridmtd.assess("case14", plan, model_error=0, meter_error=0)
    assert (stated(undone), undone.made_under) == (
        pytest.approx(stated(exact)),
        {"zero_injection": True},
    )
    assert not gridmtd.assess("case14", plan, protected_meters="none").zero_injection


def test_draws_that_share_secrets_are_taken_as_they_are():
    plan = gridmtd.plan("case14", objective="secrecy")
    schedule = gridmtd.schedule("case14", plan, moves=400, seed=0)
    assert_covers(stated(plan), dense_for(schedule), 0.95, 1.55)


def test_a_cap_on_cost_widens_the_bound_as_it_narrows_the_draws():
    devices, cap = {1: 0.9, 2: 1.1, 4: 0.9}, {"max_cost_increase": 0.0}
    free = gridmtd.schedule("case5", devices, moves=2, seed=0)
    capped = gridmtd.schedule("case5", devices, moves=150, seed=0, **cap)
    assert stated(capped)[1] > 1.5 * stated(free)[1]
    assert_covers(stated(capped), dense_for(capped), 0.95, 1.8)
    short = gridmtd.schedule("case5", devices, moves=2, seed=0, **cap)
    assert stated(short) == pytest.approx(stated(capped), rel=0.5)  # a rare setting is sampled


def test_a_mix_is_bounded_with_the_meters_that_it_buys():
    plan = gridmtd.plan("case14", device_price=1, meter_price=5)
    assert plan.protected_meters == list(plan.new_meters) == list(plan.closing_meters)
    assert plan.false_flow["worst_mw"] == stated(plan).max() < np.inf


def test_the_bound_scales_with_the_noise_and_is_in_json_and_tables(plan14):
    move = dict(plan14.move)
    noisy, clean = (gridmtd.assess("case14", move, sigma_mw=sigma) for sigma in (3, 0))
    assert stated(noisy) == pytest.approx(3 * stated(plan14))
    assert set(stated(clean)) == {0, np.inf}
    assert json.loads(noisy.to_json())["false_flow"] == noisy.false_flow
    assert len(noisy.to_frame("false_flow")) == 20


def test_a_grid_with_no_loop_is_bounded_by_its_meters_alone():
    result = gridmtd.assess(grid_of([(1, 2), (2, 3)]), {1: 0.8}, protected_meters=["to:2"])
    assert list(np.isfinite(stated(result))) == [False, True]
    assert result.false_flow["worst_bounded_branch"] == 2


@pytest.mark.parametrize("within", [0, -1, 2.5, "soon", 10**7])
def test_a_bad_number_of_moves_is_refused(within, plan14):
    for call in (
        lambda: gridmtd.plan("case14", within=within),
        lambda: gridmtd.assess("case14", plan14, within=within),
        lambda: gridmtd.schedule("case14", plan14, moves=1, within=within),
    ):
        with pytest.raises(gridmtd.InputError, match="within is"):
            call()


def test_a_plan_for_secrecy_that_has_no_device_still_states_its_bounds():
    radial = grid_of([(1, 2), (2, 3)])
    plan = gridmtd.plan(radial, objective="secrecy")
    assert (len(plan.move), plan.to_dict()["false_flow"]["unbounded_branches"]) == (0, 2)
