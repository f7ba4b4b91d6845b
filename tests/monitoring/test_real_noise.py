"""Noise that is not normal and independent, and a calibration that has gone stale."""

import numpy as np
import pytest
from field import Field
from ordinary import Operation, Telemetry, run, telemetry

import gridmtd
from gridmtd.monitoring.noise.measured_noise import Compression
from gridmtd.monitoring.noise.serial_correlation import sum_factor


@pytest.mark.parametrize("count", [1, 2, 7, 40])
def test_the_variance_of_a_sum_is_that_of_the_dense_covariance(count):
    lags = abs(np.subtract.outer(*[np.arange(count)] * 2))
    assert sum_factor(count, 0.9) == pytest.approx(np.sum(0.9**lags) / count)


@pytest.mark.parametrize("without", [0, 40])
def test_a_deadband_is_measured_although_some_meters_have_none(without):
    rng, found, sent = np.random.default_rng(0), Compression(), np.zeros(200)
    deadband = np.where(np.arange(200) < without, 0, 2)
    for values in rng.standard_normal((50, 200)):
        sent = np.where(abs(values - sent) < deadband, sent, values)
        found = found.after(sent)
    assert found.least_change == pytest.approx(2, abs=0.2)


@pytest.fixture(scope="module")
def steady(plan14):
    site = Field("case14")
    return site, run(site, np.random.default_rng(0), [plan14.move], 300)


def test_with_no_calibration_correlated_noise_widens_the_tests_and_says_so(steady, plan14):
    site, truth = steady
    table = telemetry(site, np.random.default_rng(0), truth, Telemetry(correlation=0.9))
    result = gridmtd.monitor("case14", table, plan14)
    assert result.events == ()
    assert "times as far as independent noise" in " ".join(result.notices)


@pytest.mark.slow
def test_outliers_are_no_events_but_a_faulty_meter_and_an_open_line_still_are(steady, plan14):
    (site, truth), rng, heavy = steady, np.random.default_rng(1), Telemetry(tails=4)
    calibration = gridmtd.calibrate("case14", telemetry(site, rng, truth, heavy), plan14)
    table = telemetry(site, rng, truth, heavy)
    table.loc[99:139, "from:3"] += 40
    opened = site.snapshots(rng, 20, plan14.move, [4], noise=0) + rng.standard_t(4, (20, 122)) * (
        site.sigma / np.sqrt(2)
    )
    table.loc[199:218, site.names] = opened.to_numpy()
    meter, line = gridmtd.monitor("case14", table, plan14, calibration=calibration).events
    assert (meter["cause"], meter["first"], meter["last"]) == ("meter", 100, 140)
    assert meter["suspect_meters"][0] == {"meter": "from:3", "error_mw": pytest.approx(40, abs=4)}
    assert (line["cause"], line["suspect_branches"][0], line["first"]) == ("topology", 4, 200)
    quiet = gridmtd.check("case14", table[:99], plan14, calibration=calibration)
    assert quiet.alarms <= 10


@pytest.mark.slow
def test_a_stale_calibration_is_one_event_that_says_so(plan118):
    site, rng = Field("case118", wear=1), np.random.default_rng(0)
    truth = run(site, rng, [plan118.move], 150)
    calibration = gridmtd.calibrate("case118", telemetry(site, rng, truth), plan118)
    table = telemetry(site, rng, truth, Telemetry(offset=0.5))
    (event,) = gridmtd.monitor("case118", table, plan118, calibration=calibration).events
    assert (event["cause"], event["last"]) == ("unexplained", 150)
    assert "the calibration is stale" in event["text"]


@pytest.mark.slow
@pytest.mark.parametrize("moves", [1, 600])
def test_a_slow_ramp_is_not_learnt_away(plan14, moves):
    site, rng = Field("case14"), np.random.default_rng(0)
    schedule = gridmtd.schedule("case14", plan14, moves=moves, seed=0) if moves > 1 else plan14
    drawn = schedule.moves if moves > 1 else [plan14.move]
    truth = run(site, rng, drawn, 600 // moves, Operation(resistance=np.linspace(1, 1.1, 600)))
    bias = site.bias(600, 4, 0.03) * np.linspace(0, 1, 600)[:, None]
    table = telemetry(site, rng, truth, Telemetry(deadband=2 * (moves > 1)), bias)
    attacks = [
        e for e in gridmtd.monitor("case14", table, schedule).events if e["cause"] == "attack"
    ]
    assert 4 in attacks[-1]["suspect_buses"]
    assert attacks[-1]["last"] > 590


def test_noise_that_is_wider_than_stated_is_no_string_of_faulty_meters(steady, plan14):
    site, truth = steady
    table = telemetry(site, np.random.default_rng(0), truth, Telemetry(spread=1.8))[:40]
    table.loc[30, "from:3"] += 40
    events = gridmtd.monitor("case14", table, plan14).events
    assert [(e["cause"], e["first"]) for e in events] == [("meter", 31)]
