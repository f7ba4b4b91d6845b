"""One move over a table of load, against PYPOWER's dispatch in each period."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from reference import pypower

import gridmtd
from gridmtd.planning.operability import load_periods
from gridmtd.planning.operability.load_periods import LoadPeriods

CASE30 = gridmtd.load("case30")


def cost(move, scale):
    """In $/h, or None where PYPOWER finds no dispatch."""
    grid = gridmtd.apply_move(CASE30, move)
    grid = replace(grid, buses=replace(grid.buses, load_mw=scale * grid.buses.load_mw))
    try:
        return pypower("rundcopf", grid)["f"]
    except AssertionError:
        return None


def period_notices(grid, ratios, loads_mw, **more):
    periods = LoadPeriods(grid, loads_mw, **more)
    return periods.notices(periods.check(ratios))


def notices(move, scales, **more):
    loads_mw = np.outer(scales, CASE30.network.load_mw)
    return period_notices(CASE30, move.line_ratios(CASE30), loads_mw, **more)


@pytest.fixture(scope="module")
def usual():
    """The plan for the case's own load."""
    return gridmtd.plan(CASE30)


def test_the_move_is_feasible_wherever_the_unmoved_grid_is(usual):
    assert cost(usual, 1.34) is None
    plan = gridmtd.plan(CASE30, load=pd.DataFrame({"scale": [0.7, 1.34, 1.5, 1.36, 3]}))
    assert None not in [cost(plan, scale) for scale in (0.7, 1.34, 1.36)]
    assert cost(None, 1.5) is None
    assert "No feasible dispatch was found in periods 3, 5, even with no move" in plan.notices[-1]
    assert plan.stealthy_dimension == usual.stealthy_dimension
    assert plan.cost_after == pytest.approx(cost(plan, 1))


def test_the_cap_on_cost_holds_in_every_period(usual):
    cap = 1.0001 * cost(None, 1.31)
    assert cost(usual, 1.31) > cap
    plan = gridmtd.plan(CASE30, load=pd.DataFrame({"scale": [1.31]}), max_cost_increase=0.01)
    assert cost(plan, 1.31) <= cap * (1 + 1e-6)
    assert "0.01% on the change in cost in period 2;" in "".join(
        notices(usual.move, [1, 1.31], max_cost_increase=0.01)
    )


def test_periods_are_kept_feasible_where_the_cases_own_load_is_not():
    heavy = replace(CASE30, buses=replace(CASE30.buses, load_mw=2 * CASE30.buses.load_mw))
    plan = gridmtd.plan(heavy, load=pd.DataFrame({"scale": [0.67]}))
    assert cost(plan.move, 1.34) is not None
    assert (plan.cost_before, plan.cost_after) == (None, None)


@pytest.mark.slow
def test_a_device_with_no_better_setting_gets_a_notice():
    fixed = gridmtd.Candidate(10, min_ratio=1.5, max_ratio=1.5)
    plan = gridmtd.plan(CASE30, candidates=[fixed], load=pd.DataFrame({"scale": [1, 1.36]}))
    assert cost(plan, 1.36) is None
    assert "makes the dispatch infeasible in period 2;" in plan.notices[-1]


def test_the_notice_names_each_period_whatever_their_order(usual):
    scales, labels = [1.35, 0.8, 1.34, 1.0, 1.35, 0.9, 1.1], "abcdefg"
    missed = [label for label, x in zip(labels, scales, strict=True) if cost(usual, x) is None]
    (notice,) = notices(usual.move, scales, labels=labels)
    assert f"infeasible in periods {', '.join(missed)};" in notice


def test_a_load_of_another_shape_is_not_taken_to_lie_between_two_that_are_served(usual):
    loads_mw = np.outer([0.7, 0.7, 1.2], CASE30.network.load_mw)
    loads_mw[1, CASE30.bus_index(8)] = 70  # its two branches are rated 32 MW each
    assert "in period 2," in period_notices(CASE30, usual.move.line_ratios(CASE30), loads_mw)[0]


def test_periods_that_are_left_unchecked_are_named(usual, monkeypatch):
    monkeypatch.setattr(load_periods, "_CHECKED_PERIODS", (3, 3))
    scales = [0.6, 0.7, 0.8, 0.9, 1]
    assert notices(usual.move, scales) == ()  # the two ends settle them all
    assert notices(usual.move, scales, max_cost_increase=5)[0].endswith("not in periods 2, 4.")
