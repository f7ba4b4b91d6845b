"""`calibrate` on histories with real noise and moving taps, made with PYPOWER."""

import json

import numpy as np
import pytest
from field import Field
from ordinary import TAP_STEP, Operation, Telemetry, run, telemetry
from reference import DATA

import gridmtd
from gridmtd.api.conditions import Conditions
from gridmtd.api.streams import opened_readings
from gridmtd.detection.detector import AlarmRule
from gridmtd.formats.calibrations import corrections_for
from gridmtd.model.data_errors import DataErrors
from gridmtd.model.meter_names import parse_meter
from gridmtd.model.readings import MeterPoints, Noise
from gridmtd.monitoring.calibration.history import History
from gridmtd.monitoring.calibration.history_fits import prepared
from gridmtd.monitoring.calibration.noise_fit import learnt_noise, variance_inflation
from gridmtd.monitoring.calibration.residual_table import ResidualTable

COUNT = 120


@pytest.fixture(scope="module")
def site(plan14):
    schedule = gridmtd.schedule("case14", plan14, moves=10, seed=0)
    field = Field("case14", wear=1)
    return field, schedule, run(field, np.random.default_rng(0), schedule.moves, 12)


def readings(site, seed=0, truth=None, bias=None, **effects):
    rng = np.random.default_rng(seed)
    return telemetry(site[0], rng, truth or site[2], Telemetry(**effects), bias)


def worst_miss(site, calibration):
    """Of the learnt reactances from the truth, in their own σ."""
    table = calibration.to_frame().sort_values("branch")
    true = 100 * (site[0].factors[:, 1] - 1)
    return ((table.x_error_percent - true) / table.x_sigma_percent).abs().max()


def test_taps_and_a_bank_that_move_unreported_are_not_learnt_as_errors(site):
    field, schedule, _ = site
    operation = Operation(
        taps=((1, 8, 2 * TAP_STEP), (14, 8, TAP_STEP), (20, 10, -2 * TAP_STEP)),
        banks=((1, 9, 57.0), (25, 9, 0.0)),
    )
    truth = run(field, np.random.default_rng(1), schedule.moves, 4, operation)
    found = gridmtd.calibrate("case14", readings(site, truth=truth), schedule)
    assert (found.looks_attacked, found.snapshots_used, found.events) == (False, 40, ())
    assert found.misfit_after == pytest.approx(1, abs=0.07)
    assert [each["setting"] for each in found.moved_settings] == ["tap:8", "tap:10", "shunt:9"]
    for each in found.moved_settings:
        true, near = truth.settings[each["setting"]], 0.005 if "tap" in each["setting"] else 2
        assert (each["least"], each["most"]) == pytest.approx((true.min(), true.max()), abs=near)
    assert worst_miss(site, found) < 3.5
    assert not gridmtd.monitor("case14", readings(site, 1), schedule, calibration=found).events


@pytest.mark.slow
def test_each_meters_spread_and_offset_are_learnt_and_reach_the_monitor(site, tmp_path):
    field, schedule, _ = site
    spread = np.exp(0.4 * np.random.default_rng(2).standard_normal(len(field.names)))
    effects = {"spread": spread, "offset": 0.5, "voltage_gain": 0.003}
    path = tmp_path / "c.json"
    found = gridmtd.calibrate("case14", readings(site, **effects), schedule, out=path)
    meters = found.to_frame("meters").set_index("meter").loc[field.names]
    assert np.log(meters.noise_sigma / (spread * field.sigma)).std() < 0.2
    true = 0.5 * np.random.default_rng(7).standard_normal(len(field.names))
    misses = ((meters.offset - true) / meters.offset_sigma)[meters.offset_sigma > 0]
    assert len(misses) == 108
    assert 0.7 < misses.std() < 1.3
    assert (meters.gain_sigma_percent > 0).all()
    assert (meters.correlation.max(), found.format_version, found.events) == (0, 2, ())
    day = readings(site, 1, **effects)
    assert not gridmtd.monitor("case14", day, schedule, calibration=path).events
    assert gridmtd.check("case14", day, schedule, calibration=path).alarms < 15


@pytest.mark.slow
@pytest.mark.parametrize("fault", ["offset", "noise"])
def test_a_fault_of_a_protected_meter_is_not_learnt(site, fault):
    table = readings(site)
    table["q_from:4"] += 1.8 if fault == "offset" else np.random.default_rng(3).normal(0, 3, COUNT)
    found = gridmtd.calibrate("case14", table, site[1], protected_meters="from:4")
    assert found.looks_attacked
    assert {(each["offset"], each["noise_sigma"]) for each in found.meters} == {(0, 1)}


@pytest.mark.slow
def test_an_offset_far_beyond_the_others_is_left_for_the_monitor_to_find(site):
    table = readings(site, offset=0.5)
    table["q_from:4"] += 4
    found = gridmtd.calibrate("case14", table, site[1])
    assert "offset of q_from:4" in found.notices[0]
    (event,) = gridmtd.monitor("case14", table, site[1], calibration=found).events
    assert (event["cause"], event["suspect_meters"][0]["meter"]) == ("meter", "q_from:4")


@pytest.mark.slow
def test_an_attack_that_changes_with_every_move_is_not_learnt_as_noise(site, plan14):
    field, schedule = site[0], gridmtd.schedule("case14", plan14, moves=80, seed=0)
    truth = run(field, np.random.default_rng(0), schedule.moves)
    table = readings(site, truth=truth, bias=field.bias(80, 4, 0.04, 21, 60))
    found = gridmtd.calibrate("case14", table, schedule)
    assert (found.looks_attacked, found.format_version) == (True, 1)
    assert found.snapshots_used == pytest.approx(40, abs=4)


@pytest.mark.slow
@pytest.mark.parametrize(("correlation", "tails"), [(0.9, 4), (0, 4), (0.6, 0)])
def test_correlation_and_tails_are_learnt_from_residuals_beside_lasting_errors(
    site, correlation, tails
):
    """The residuals are those of the file's data, with no calibration at all.

    Heavy tails that are correlated at 0.9 need a long history: 120 snapshots give a σ 13% too low.
    """
    truth = run(site[0], np.random.default_rng(0), site[1].moves, 48) if correlation > 0.8 else None
    effects = {"spread": 1.5, "correlation": correlation, "tails": tails, "offset": 0.5}
    table = readings(site, truth=truth, **effects)
    given = dict.fromkeys(("move", "meters", "interval", "model")) | {"in_order": True}
    given |= {"noise": Noise(1, 0.004, 0.05), "alarm": AlarmRule(), "errors": DataErrors()}
    with opened_readings(
        site[0].grid, table, plan=site[1], conditions=Conditions(), **given
    ) as opened:
        options, history = opened[0], History(opened[1])
    residuals = ResidualTable.of(options, prepared(options, history), np.zeros(0, dtype=int))
    noise = learnt_noise(residuals, history.numbers, options.points, options.protected)
    assert np.median(noise.sigma / options.points.sigma) == pytest.approx(1.5, rel=0.12)
    assert np.median(noise.correlation) == pytest.approx(correlation, abs=0.05)
    assert np.median(noise.tail) == pytest.approx(tails and 1 / tails, abs=0.07)


def test_correlated_snapshots_are_worth_as_few_as_their_covariance_says():
    numbers, rho = np.array([1, 2, 3, 7, 8, 20, 21, 22, 23]), np.array([0, 0.5, 0.9])
    covariance = rho[:, None, None] ** abs(numbers[:, None] - numbers)
    assert variance_inflation(rho, numbers) == pytest.approx(covariance.sum(axis=(1, 2)) / 9)


def test_a_file_with_learnt_noise_serves_other_meters_and_is_checked(tmp_path):
    grid, document = gridmtd.load("case5"), json.loads((DATA / "calibration_v2.json").read_text())
    saved = document["corrections"]
    points = MeterPoints.of([parse_meter(grid, n) for n in saved["meters"][::-1]], np.ones(39))
    saved["meters"][saved["meters"].index("q_bus:1")] = "va:1"
    (path := tmp_path / "c.json").write_text(json.dumps(document))
    corrections, noise, _, notices = corrections_for(grid, points, path)
    new = 38 - saved["meters"].index("va:1")
    assert (
        np.delete(noise.offset, new).tolist()
        == np.delete(saved["noise"]["offset"][::-1], new).tolist()
    )
    assert (noise.offset[new], noise.sigma[new]) == (0, pytest.approx(2, abs=0.1))
    assert corrections.offset_draws[new].std() == pytest.approx(1, abs=0.4)
    assert ["lacks q_bus:1" in notices[0], "no effect" in notices[-1]] == [True, True]
    for key, value in (("correlation", 1), ("sigma", 0), ("tail", 0.5), ("offset", None)):
        noise = saved["noise"] | {key: [value] * 39}
        path.write_text(json.dumps(document | {"corrections": saved | {"noise": noise}}))
        with pytest.raises(gridmtd.InputError, match="damaged"):
            corrections_for(grid, points, path)
