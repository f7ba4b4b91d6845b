"""`calibrate` on histories with real noise and moving taps, made with PYPOWER."""

import numpy as np
import pytest
from field import Field
from ordinary import TAP_STEP, Operation, Telemetry, run, telemetry

import gridmtd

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
