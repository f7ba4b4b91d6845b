from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from reference import float_dimension, pypower

import gridmtd


@pytest.mark.slow
@pytest.mark.parametrize(
    ("case", "saving"), [("case30_ieee", 4.5), ("case118_ieee", 0.1), ("case300_ieee", 0.8)]
)
def test_free_ratios_save_more_than_coordinate_search(case, saving):
    plan = gridmtd.plan(f"pglib_opf_{case}", objective="cost")
    assert plan.cost_change_percent < -saving
    assert plan.cost_lower_bound <= plan.cost_after
    assert min(abs(ratio - 1) for ratio in plan.move.values()) >= 0.1 - 1e-12
    assert float_dimension(plan.grid, plan.move) == plan.least_stealthy_dimension
    moved = gridmtd.apply_move(plan.grid, plan)
    assert pypower("rundcopf", moved)["f"] == pytest.approx(plan.cost_after, rel=1e-5)


def test_plans_stay_feasible_where_random_moves_do_not():
    grid, infeasible = gridmtd.load("pglib_opf_case300_ieee"), 0
    unpriced = replace(grid, generators=replace(grid.generators, cost=()))
    for seed in range(10, 22):
        blind = gridmtd.plan(unpriced, method="paper", min_move=0.2, seed=seed)
        infeasible += gridmtd.assess(grid, blind).cost_after is None
        plan = gridmtd.plan(grid, method="paper", min_move=0.2, seed=seed)
        assert gridmtd.cost(grid, plan).cost_after == pytest.approx(plan.cost_after)
        assert plan.stealthy_dimension == blind.stealthy_dimension
    assert infeasible


@pytest.mark.slow
@pytest.mark.parametrize("objective", ["coverage", "detection", "worst-case"])
def test_the_cost_cap_holds_under_any_objective(objective):
    plan = gridmtd.plan("pglib_opf_case30_ieee", objective=objective, max_cost_increase=-4)
    assert gridmtd.cost(plan.grid, plan).cost_change_percent <= -4 + 1e-5
    assert plan.dimension_optimal


def test_an_impossible_cap_has_no_answer():
    with pytest.raises(gridmtd.NoAnswerError, match="Raise --max-cost-increase"):
        gridmtd.plan("case14", max_cost_increase=-1)


@pytest.mark.slow
def test_detection_rises_along_the_cost_curve():
    frame = gridmtd.cost_curve("pglib_opf_case30_ieee", points=4).to_frame()
    assert len(frame) >= 2
    assert (frame[["cost_after", "detection_rate"]].diff().dropna() > 0).all(axis=None)
    assert set(frame.stealthy_dimension) == {17}


def test_a_case_without_costs_or_a_dispatch_still_gets_its_plan():
    assert "no costs" in gridmtd.plan("case4gs").notices[0]
    tight = pd.DataFrame({"branch": range(1, 21), "rating_mw": 1})
    plan = gridmtd.plan("case14", costs=tight)
    assert (plan.stealthy_dimension, plan.cost_before) == (6, None)
    assert "infeasible" in plan.notices[0]
    with pytest.raises(gridmtd.InputError, match="no costs"):
        gridmtd.plan("case4gs", objective="cost")


def test_exposed_buses_are_ranked_by_the_cost_of_a_false_load(plan118):
    ranking = gridmtd.cost("case118", plan118, rank_exposed=True, load_factor=1.5).to_frame()
    grid = gridmtd.apply_move("case118", plan118)
    assert set(ranking.bus) == set(plan118.exposed_buses) & set(
        grid.buses.id[grid.buses.load_mw != 0]
    )
    assert ranking.cost.is_monotonic_decreasing
    load = grid.buses.load_mw * np.where(grid.buses.id == ranking.bus[0], 1.5, 1)
    false = replace(grid, buses=replace(grid.buses, load_mw=load))
    assert ranking.cost[0] == pytest.approx(pypower("rundcopf", false)["f"], rel=1e-6)
    assert gridmtd.cost("case14", buses="3", load_factor=50).false_loads[0]["kind"] == "infeasible"
