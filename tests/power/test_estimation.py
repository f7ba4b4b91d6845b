from dataclasses import replace

import numpy as np
import pytest
from field import USUAL, Field
from reference import grid_of, pypower
from scipy.optimize import least_squares

import gridmtd
from gridmtd.algebra.least_squares import LeastSquares
from gridmtd.algebra.missing_rows import MissingRows
from gridmtd.model.data_errors import DataErrors
from gridmtd.power.ac import AcFlow
from gridmtd.power.configuration import Configuration
from gridmtd.power.dc import dc_flow, meter_matrix
from gridmtd.power.measurement_model import MeasurementModel


@pytest.mark.parametrize("case", ["case89pegase", "case13659pegase"])
def test_the_dc_estimate_is_accurate_with_shifters_and_at_size(case):
    grid = gridmtd.load(case)
    meters, ratios = (
        gridmtd.Meters.full(grid),
        np.random.default_rng(0).uniform(0.8, 1.2, grid.network.lines),
    )
    state = dc_flow(grid.network, ratios)
    estimate = (
        MeasurementModel.of(meters)
        .under(ratios)
        .estimate((meter_matrix(meters) @ state.flow_mw)[None])
    )
    assert abs(estimate.state[0] - state.angle_rad).max() < 1e-9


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


@pytest.mark.parametrize("errors", [DataErrors(), DataErrors(3, 0)])
def test_the_ac_estimate_is_the_least_squares_optimum(errors):
    grid, rng = gridmtd.load("case14"), np.random.default_rng(0)
    shunts = dict(
        zip(("from_g_pu", "from_b_pu", "to_g_pu", "to_b_pu"), rng.random((4, 20)) / 50, strict=True)
    )
    grid = replace(
        grid, buses=replace(grid.buses, base_kv=132), branches=replace(grid.branches, **shunts)
    )
    field, ratios = Field(grid, kinds=(*USUAL, "i_from", "i_to")), rng.uniform(0.8, 1.2, 20)
    meters, start = gridmtd.Meters.named(grid, field.names, field.sigma), AcFlow(grid).solve(ratios)
    estimator = MeasurementModel.of(meters, ac=True, errors=errors).at(Configuration(ratios), start)
    model, count = estimator.equations, 60 * bool(errors)

    def h(x):
        return model.readings(np.r_[0, x[:27]], 0.03 * x[27:] if count else None)

    x = np.r_[start[1:], rng.normal(size=count)]
    differences = np.array([h(x + step) - h(x - step) for step in 1e-6 * np.eye(len(x))]).T / 2e-6
    by_state, by_errors = (
        jacobian(start, 0.03 * x[27:] if count else None)
        for jacobian in (model.jacobian, model.parameter_jacobian)
    )
    slopes = np.c_[by_state.toarray(), 0.03 * by_errors.toarray()[:, :count]]
    assert slopes == pytest.approx(differences, abs=1e-4)

    readings = np.array([h(x + rng.normal(0, 0.02, len(x))) for _ in range(4)])
    readings += rng.normal(size=readings.shape)
    readings[1:, [3, 40]] = np.nan
    found = (estimator.estimate(readings).residual ** 2).sum(axis=1)
    for row, statistic in zip(readings, found, strict=True):
        best = least_squares(lambda x, z=row: np.r_[np.nan_to_num(h(x) - z), x[27:]], x)
        assert statistic == pytest.approx(2 * best.cost, abs=0.05 if errors else 1e-4)


def test_gaps_on_shared_factors_match_dense_least_squares():
    rng, matrix = np.random.default_rng(0), gridmtd.measurement_matrix("case14")
    wanted, missing = (
        rng.normal(size=(200, 54)),
        rng.random((200, 54)) < np.linspace(0, 0.7, 200)[:, None],
    )
    solver = LeastSquares(matrix)
    ranks = np.array([np.linalg.matrix_rank(matrix.toarray()[~out]) for out in missing])
    passed = MissingRows(solver, missing).full_rank()
    assert not passed[ranks < 13].any()
    assert passed[ranks == 13].mean() > 0.95 > (ranks == 13).mean()
    solutions = MissingRows(solver, missing[passed]).solve(wanted[passed])[0]
    for found, row, out in zip(solutions, wanted[passed], missing[passed], strict=True):
        assert found == pytest.approx(
            np.linalg.lstsq(matrix.toarray()[~out], row[~out])[0], abs=1e-4
        )


def test_the_flow_is_not_the_low_voltage_root_behind_a_large_phase_shift():
    grid = grid_of([(1, 2)], x=0.2, r_pu=0.02, shift_deg=210)
    grid = replace(grid, buses=replace(grid.buses, load_mw=[0, 20], load_mvar=[0, 5]))
    assert gridmtd.assess(grid, model="ac").ac["voltage_range_after_pu"][0] > 0.98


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
