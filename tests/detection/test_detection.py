import numpy as np
import pytest
from hypothesis import assume, given
from reference import dense_h, random_grid, random_meters, random_move, residual, rngs
from scipy import stats

import gridmtd
from gridmtd.power.dc import flow_matrix, meter_matrix
from gridmtd.power.measurement_model import MeasurementModel


@given(rngs)
def test_the_closed_form_against_dense_projections(rng):
    grid = random_grid(rng)
    move, known = random_move(grid, rng), random_move(grid, rng)
    names = random_meters(grid, rng, move, known)
    freedom, sigma = len(names) - grid.network.states, rng.uniform(0.5, 3, len(names))
    assume(freedom)
    meters = gridmtd.Meters.named(grid, names, sigma)
    result = gridmtd.assess(grid, move, known=known, meters=meters, alpha=0.02)
    old, new = (dense_h(grid, each, names) / sigma[:, None] for each in (known, move))
    strength, threshold = np.linalg.norm(residual(new, old), axis=0), stats.chi2.isf(0.02, freedom)
    biases = (np.arange(2000) + 0.5) / 20_000
    rates = stats.ncx2.sf(threshold, freedom, np.outer(strength, biases) ** 2 + 1e-12).mean(axis=1)
    assert result.detection_rate == pytest.approx(rates.mean(), abs=1e-4)
    for bus, own in zip(result.detectability, strength, strict=True):
        if bus["protected"]:
            shift = (own * np.radians(bus["min_bias_deg"])) ** 2
            assert stats.ncx2.sf(threshold, freedom, shift) == pytest.approx(0.95, abs=1e-5)
            assert bus["min_false_flow_mw"] > 0
        else:
            assert bus["min_bias_deg"] is None


def test_sparse_strengths_against_plain_solves():
    plan = gridmtd.plan("case1354pegase", method="paper", seed=0)
    estimator = MeasurementModel.of(plan.scoring.meters).under(plan.move.line_ratios(plan.grid))
    attacks = (
        (
            meter_matrix(estimator.meters)
            @ flow_matrix(plan.grid.network, np.ones(plan.grid.network.lines))
        )
        .T[::7]
        .toarray()
    )
    plain = np.linalg.norm(estimator.solver.solve(attacks)[1], axis=1)
    assert plan.scoring.strength[::7] == pytest.approx(plain, rel=1e-6, abs=1e-5)


@pytest.mark.parametrize("detector", ["chi2", "subspace", "bus"])
@pytest.mark.parametrize("alpha", [0.05, 0.01])
def test_each_detector_holds_its_false_alarm_rate(plan118, detector, alpha):
    run = gridmtd.simulate(
        "case118", plan118, detector=detector, alpha=alpha, attack_buses=0, trials=20_000, seed=1
    )
    assert run.alarm_rate == pytest.approx(alpha, abs=3.5 * np.sqrt(alpha / 20_000))


@pytest.mark.parametrize(("detector", "gain"), [("chi2", 0), ("subspace", 0.05), ("bus", 0.09)])
def test_monte_carlo_agrees_with_the_closed_form(plan118, detector, gain):
    closed = gridmtd.assess("case118", plan118, detector=detector)
    run = gridmtd.simulate("case118", plan118, detector=detector, trials=20_000, seed=2)
    assert closed.detection_rate >= plan118.detection_rate + gain - 1e-12
    if detector == "bus":
        assert closed.detection_rate_kind == "lower bound"
        assert closed.detection_rate < run.interval[1]
    else:
        assert run.alarm_rate == pytest.approx(closed.detection_rate, abs=0.012)
        assert run.expected_rate == pytest.approx(closed.detection_rate)


def test_without_noise_exactly_the_protected_buses_are_caught(plan14):
    for bus in range(1, 15):
        run = gridmtd.simulate("case14", plan14, buses=[bus], sigma_mw=0, trials=50, seed=0)
        assert run.alarm_rate == (bus not in plan14.exposed_buses)
    assert gridmtd.simulate("case14", plan14, known=plan14, sigma_mw=0, seed=0).alarms == 0


def test_a_fixed_bias_of_the_stated_size_is_caught_95_percent_of_the_time(plan14):
    weakest = plan14.weakest_buses[0]
    bias = np.radians(weakest["min_bias_deg"])
    run = gridmtd.simulate(
        "case14",
        plan14,
        buses=[weakest["bus"]],
        bias_rad=bias,
        fixed_bias=True,
        trials=20_000,
        seed=0,
    )
    assert run.alarm_rate == pytest.approx(0.95, abs=0.006)
    exact = stats.binomtest(run.alarms, run.trials).proportion_ci()
    assert run.interval == pytest.approx((exact.low, exact.high))
