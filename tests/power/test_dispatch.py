import numpy as np
import pandas as pd
import pytest
from reference import pypower

import gridmtd
from gridmtd.power.dispatch import Dispatcher


@pytest.mark.parametrize(
    ("case", "cost"),  # from MATPOWER 8.1's rundcopf
    [
        ("case5", 17479.8958),
        ("case24_ieee_rts", 61001.2403),
        ("case30pwl", 5732.80003),
        ("case33bw", 74.3),
        ("case89pegase", 5733.37087),
        ("case145", 10555491.8),
        ("case300", 706292.324),
        ("case2383wp", 1796340),
    ],
)
def test_costs_match_matpower(case, cost):
    assert gridmtd.cost(case).cost_before == pytest.approx(cost, rel=1e-5)


def test_dispatch_and_binding_limits_match_pypower():
    grid = gridmtd.load("pglib_opf_case118_ieee")
    result, theirs = gridmtd.cost(grid), pypower("rundcopf", grid)
    assert list(result.to_frame().before_mw) == pytest.approx(theirs["gen"][:, 1], abs=1e-2)
    prices = theirs["branch"][:, 17] + theirs["branch"][:, 18]
    expected = {row + 1: prices[row] for row in np.flatnonzero(prices > 1e-3)}
    assert {b["branch"]: b["shadow_price"] for b in result.binding_before} == pytest.approx(
        expected, rel=1e-3
    )


@pytest.mark.parametrize("from_lines", [0, 10**6], ids=["reduced", "full"])
def test_the_gradient_matches_finite_differences(from_lines, monkeypatch):
    monkeypatch.setattr("gridmtd.power.dispatch._REDUCED_FROM_LINES", from_lines)
    dispatcher = Dispatcher(gridmtd.load("pglib_opf_case300_ieee"))
    ratios = np.ones(411)
    dispatch = dispatcher.optimum(ratios)
    assert dispatch.cost == pytest.approx(517585.5, rel=1e-5)
    for line in np.argsort(-abs(dispatch.gradient))[:3]:
        step = 1e-4 * (np.arange(411) == line)
        slope = (
            dispatcher.optimum(ratios + step).cost - dispatcher.optimum(ratios - step).cost
        ) / 2e-4
        assert dispatch.gradient[line] == pytest.approx(slope, rel=1e-2)


def test_an_infeasible_case_names_the_limits():
    with pytest.raises(gridmtd.NoAnswerError, match=r"branch 34 \(25-26\) rating by 2.5 MW"):
        gridmtd.cost("case30", costs=pd.DataFrame({"branch": [34], "rating_mw": [1]}))
    with pytest.raises(gridmtd.NoAnswerError, match="PMAX add up to 50 MW"):
        gridmtd.cost("case14", costs=pd.DataFrame({"generator": range(1, 6), "pmax_mw": 10}))
