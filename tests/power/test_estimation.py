import numpy as np
import pytest
from reference import pypower
from scipy.optimize import least_squares

import gridmtd
from gridmtd.power.ac import AcModel
from gridmtd.power.ac_estimation import AcEstimator
from gridmtd.power.dc import dc_flow, meter_matrix
from gridmtd.power.dc_estimation import DcEstimator


@pytest.mark.parametrize("case", ["case89pegase", "case13659pegase"])
def test_the_dc_estimate_is_accurate_with_shifters_and_at_size(case):
    grid = gridmtd.load(case)
    meters, ratios = (
        gridmtd.Meters.full(grid),
        np.random.default_rng(0).uniform(0.8, 1.2, grid.network.lines),
    )
    state = dc_flow(grid.network, ratios)
    estimate = DcEstimator(meters, ratios).estimate((meter_matrix(meters) @ state.flow_mw)[None])
    assert abs(estimate.angle_rad[0] - state.angle_rad).max() < 1e-9


@pytest.mark.parametrize("case", ["case14", "case30", "case89pegase", "case118", "case300"])
def test_ac_and_dc_flows_match_pypower(case):
    plan = gridmtd.plan(case, method="paper", seed=0, range="0.9:1.1")
    result, moved = gridmtd.assess(case, plan, model="ac"), gridmtd.apply_move(case, plan)
    theirs, ours = pypower("runpf", moved, PF_TOL=1e-10), result.to_frame("ac_flows")
    assert ours[["after_mw", "after_mvar"]].to_numpy() == pytest.approx(
        theirs["branch"][:, 13:15], abs=1e-5
    )
    assert result.ac["losses_after_mw"] == pytest.approx(theirs["branch"][:, [13, 15]].sum())
    assert result.ac["voltage_range_after_pu"][0] == pytest.approx(theirs["bus"][:, 7].min())
    loading = np.hypot(theirs["branch"][:, [13, 15]], theirs["branch"][:, [14, 16]]).max(axis=1)
    over = (
        np.flatnonzero((loading > moved.branches.rating_mva) & (moved.branches.rating_mva > 0)) + 1
    )
    assert [each["branch"] for each in result.ac["overloads"]] == list(over)
    direct = pypower("rundcpf", moved)["branch"][:, 13]
    assert list(result.to_frame("flows").after_mw) == pytest.approx(direct, abs=1e-7)


def test_the_ac_estimate_is_the_least_squares_optimum():
    grid, rng = gridmtd.load("case14"), np.random.default_rng(0)
    model = AcModel(grid, rng.uniform(0.8, 1.2, 20))
    estimator = AcEstimator(gridmtd.Meters.full(grid), model, voltage := model.flow())

    def h(state):
        return estimator.readings(np.r_[0, state[:13]][None], state[None, 13:])[0]

    start = np.r_[np.angle(voltage)[1:], abs(voltage)]
    differences = (
        np.array([h(start + step) - h(start - step) for step in 1e-6 * np.eye(27)]).T / 2e-6
    )
    assert estimator.jacobian(voltage).toarray() == pytest.approx(differences, abs=1e-4)

    readings = np.array(
        [h(start + rng.normal(0, 0.05, 27)) + rng.normal(size=122) for _ in range(4)]
    )
    statistics = (estimator.estimate(readings).residual ** 2).sum(axis=1)
    for row, statistic in zip(readings, statistics, strict=True):
        assert statistic == pytest.approx(
            2 * least_squares(lambda x, z=row: h(x) - z, start).cost, rel=1e-6
        )


@pytest.mark.parametrize("moved", [True, False], ids=["no attack", "no move"])
def test_the_ac_alarm_rate_is_alpha(plan14, moved):
    run = gridmtd.simulate(
        "case14",
        plan14 if moved else None,
        attack_buses=int(not moved),
        model="ac",
        trials=8000,
        seed=0,
    )
    assert run.alarm_rate == pytest.approx(0.05, abs=0.008)
    assert run.failed_solves == 0


def test_ac_attacks_are_caught_and_failures_are_counted_apart(plan14):
    options = {"model": "ac", "trials": 200, "seed": 0}
    assert gridmtd.simulate("case14", plan14, buses=[4], sigma_mw=0, **options).alarm_rate > 0.98
    assert gridmtd.simulate("case14", sigma_mw=0, **options).alarms == 0
    wild = gridmtd.simulate(
        "case14", plan14, bias_rad=3.1, attack_buses=2, **options | {"trials": 20}
    )
    assert 0 < wild.failed_solves < 20
    assert wild.alarm_rate == wild.alarms / (20 - wild.failed_solves)
