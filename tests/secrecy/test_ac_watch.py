"""The watched rate in AC, and with meters that the attacker cannot alter."""

from dataclasses import replace

import numpy as np
import pytest
from dense_watcher import DenseWatcher
from reference import dense_h, grid_of, residual
from scipy import stats

import gridmtd

CASE14 = gridmtd.load("case14")
SERIES = {8: 0.8, 15: 0.8}  # through bus 7, which takes no power
FROM_ENDS = [name for name in gridmtd.Meters.full(CASE14).names if name.startswith("from")]


def column(result, key="detection_rate_ac"):
    return [each[key] for each in result.watched]


@pytest.mark.parametrize(
    ("index", "meters", "protected"),
    [
        (0, None, []),
        (0, FROM_ENDS, ["from:3"]),
        pytest.param(1, None, [], marks=pytest.mark.slow),
        pytest.param(1, FROM_ENDS, ["from:3"], marks=pytest.mark.slow),
        pytest.param(2, None, [], marks=pytest.mark.slow),
    ],
)
def test_it_matches_a_dense_fit_to_pypowers_readings(index, meters, protected, plan14):
    options = {"meters": meters, "protected_meters": protected or None, "memory": 0}
    moves = gridmtd.schedule(CASE14, plan14, moves=200, seed=0, **options)
    names = meters and [*meters, *(f"q_{name}" for name in meters), "vm:1"]
    dense = DenseWatcher(CASE14, plan14.move, names, [*protected, *(f"q_{n}" for n in protected)])
    row = moves.watched[index]
    tried = 40 if row["snapshots"] < 10 else 10
    wanted = dense.rate(moves.moves, tried, row["snapshots"], np.random.default_rng(0))
    assert row["by_estimator_ac"]["linear"] == pytest.approx(wanted, abs=0.025)
    assert row["detection_rate_ac"] <= min(row["by_estimator_ac"].values())


def test_reactive_power_gives_away_devices_in_series_and_brings_the_next_move_forward():
    result = gridmtd.assess(CASE14, SERIES, watch=10, sigma_mw=0.3)
    in_mw, in_ac = np.array([column(result, "detection_rate"), column(result)]) - 0.05
    assert in_mw[-1] > 0.9 * in_mw[0]
    assert in_ac[-1] < 0.5 * in_mw[0]
    assert in_ac[2] < 0.5 * in_ac[0]
    assert result.move_every == 1
    assert result.to_frame("watched").detection_rate_ac.tolist() == column(result)


@pytest.mark.parametrize("has_devices", [True, False])
def test_in_dc_the_attacker_leaves_protected_meters_as_they_are(has_devices, plan14):
    protected, names = ["from:1", "bus:9", "to:12"], gridmtd.Meters.full(CASE14).names
    plan = plan14 if has_devices else None
    moves = gridmtd.schedule(CASE14, plan, moves=100, seed=0).moves if plan else [{}]
    models = np.array([dense_h(CASE14, move) for move in moves])
    attacks = models.mean(axis=0) * ~np.isin(names, protected)[:, None]
    strengths = [np.linalg.norm(residual(each, attacks), axis=0) for each in models]
    shifts = np.outer(strengths, np.arange(0.0025, 0.1, 0.005)) ** 2 + 1e-9
    wanted = stats.ncx2.sf(stats.chi2.isf(0.05, 41), 41, shifts).mean()
    result = gridmtd.assess(CASE14, plan, protected_meters=protected)
    assert result.watched[0]["by_estimator"]["linear"] == pytest.approx(wanted, abs=0.015)
    # What the meters catch lasts, and is no reason to hold a move for longer.
    assert min(column(result)) > 0.3
    assert result.move_every == (1 if has_devices else None)


@pytest.mark.parametrize(
    ("model", "zero_injection"),
    [("ac", False), ("dc", True), pytest.param("ac", True, marks=pytest.mark.slow)],
)
def test_simulation_agrees(model, zero_injection):
    options = {"watch": 10, "zero_injection": zero_injection, "seed": 0}
    moves = gridmtd.schedule(CASE14, SERIES | {1: 0.8, 2: 0.8}, moves=24, **options)
    run = gridmtd.simulate(CASE14, moves, model=model, trials=360, **options)
    wanted = moves.watched[2]["detection_rate" + "_ac" * (model == "ac")]
    assert (run.model, run.failed_solves) == (model, 0)
    assert run.interval[0] < wanted < run.interval[1] < wanted + 0.15


def test_zero_injections_count_too(plan14):
    exact = gridmtd.assess(CASE14, plan14, zero_injection=True)
    for key in ("detection_rate", "detection_rate_ac"):
        assert column(exact, key)[-1] > column(plan14, key)[-1] + 0.15


def test_where_there_is_no_ac_rate_a_notice_says_why(write):
    ladder = grid_of([(k, k + step) for k in range(1, 210) for step in (1, 2)])
    heavy = replace(CASE14, buses=replace(CASE14.buses, load_mvar=CASE14.buses.load_mvar * 40))
    peak = write("period,scale\nnight,0.5\npeak,9\n")
    for result, why in [
        (gridmtd.assess(ladder, dict.fromkeys(range(1, 403), 0.9)), "slow past 400 devices"),
        (gridmtd.assess(heavy, SERIES), "does not converge"),
        (gridmtd.schedule(heavy, SERIES, moves=2), "does not converge"),
        (gridmtd.assess(CASE14, SERIES, load=peak), "does not converge"),
    ]:
        assert set(column(result)) == set(column(result, "by_estimator_ac")) == {None}
        assert min(column(result, "detection_rate")) >= 0.05
        assert any("reactive power" in each and why in each for each in result.notices)
        assert result.tables()["watched"][0]["linear_ac"] is None
    assert set(column(gridmtd.assess(heavy))) == {0.05}
