"""`check` on readings from PYPOWER's AC power flow."""

from dataclasses import replace

import numpy as np
import pytest
from field import USUAL, Field
from peer import peer_estimator
from reference import dense_h

import gridmtd


@pytest.fixture(scope="module")
def flows118(plan118):
    field = Field("case118")
    return field, field.voltages(np.random.default_rng(0), np.arange(200) / 200, plan118.move)


def kinds(table, *wanted):
    return table[[name for name in table if name.partition(":")[0] in wanted]]


@pytest.mark.parametrize("case", ["case118", "case89pegase"])
def test_the_estimate_is_power_grid_models(case):
    field, move = Field(case), gridmtd.Move({1: 0.8, 5: 1.2})
    table = field.snapshots(np.random.default_rng(0), 5, move)
    volts, angles = peer_estimator(field, move, table)()
    for snapshot, size, angle in zip(
        gridmtd.check(field.grid, table, move).snapshots, volts, angles, strict=True
    ):
        ours = np.array(snapshot["angles_rad"])
        assert snapshot["voltages_pu"] == pytest.approx(size, abs=5e-6)
        assert ours - ours[0] == pytest.approx(angle - angle[0], abs=5e-6)


def test_so_is_the_estimate_under_a_fresh_move_in_every_snapshot(plan118):
    field, rng = Field("case118"), np.random.default_rng(0)
    schedule = gridmtd.schedule(field.grid, plan118, moves=30, seed=0)
    table = field.read_day(rng, schedule.moves, field.day(rng, schedule.moves, 1))
    ratios = [move.line_ratios(field.grid) for move in schedule.moves]
    volts, angles = peer_estimator(field, gridmtd.Move(), table[field.names], ratios)()
    found = list(gridmtd.check(field.grid, table, schedule).snapshots)
    ours = np.array([snapshot["angles_rad"] for snapshot in found])
    assert np.array([each["voltages_pu"] for each in found]) == pytest.approx(volts, abs=2e-5)
    assert ours - ours[:, :1] == pytest.approx(angles - angles[:, :1], abs=2e-5)


@pytest.mark.slow
@pytest.mark.parametrize(("detector", "caught"), [("chi2", 0.5), ("subspace", 0.62), ("bus", 0.68)])
def test_each_detector_is_quiet_on_clean_readings_and_catches_attacks(
    flows118, plan118, detector, caught
):
    (field, voltages), rng = flows118, np.random.default_rng(1)
    clean = field.read(rng, np.tile(voltages, (8, 1)), plan118.move)
    result = gridmtd.check(
        "case118", clean.mask(rng.random(clean.shape) < 0.003), plan118, detector=detector
    )
    assert (result.model, result.unanswered, result.expected_alarms) == ("ac", 0, 80)
    assert 55 < result.alarms < 105
    bias, targets = np.zeros((100, 118)), rng.integers(118, size=100)
    bias[np.arange(100), targets] = rng.uniform(-0.1, 0.1, 100)
    attacked = field.read(rng, voltages[::2], plan118.move, bias=bias)
    found = list(gridmtd.check("case118", attacked, plan118, detector=detector).snapshots)
    placed = [
        s["cause"] == "attack" and t + 1 in s["suspect_buses"]
        for t, s in zip(targets, found, strict=True)
        if s["alarm"]
    ]
    assert len(placed) > 100 * caught - 8
    assert np.mean(placed) > 0.8


@pytest.mark.slow
def test_mw_columns_alone_show_their_losses(flows118, plan118):
    (field, voltages), rng = flows118, np.random.default_rng(2)
    table = kinds(field.read(rng, voltages, plan118.move), "bus", "from", "to")
    result = gridmtd.check("case118", table, plan118, detector="bus")
    assert (result.model, result.alarms < 15) == ("ac", True)
    assert "show losses" in " ".join(result.notices)
    assert gridmtd.check("case118", table[:20], plan118, model="dc").alarms == 20
    attacked = field.read(rng, voltages[:5], plan118.move, bias=field.bias(5, 49, 0.1))
    result = gridmtd.check("case118", kinds(attacked, "bus", "from"), plan118, detector="bus")
    assert all(49 in each["suspect_buses"] for each in result.snapshots)


@pytest.mark.parametrize(
    "mix",
    [
        ("from", "q_from", "vm"),
        ("bus", "from", "q_bus", "q_to"),
        ("vm", "va", "i_from"),
        ("from", "i_to", "vm"),
        (*USUAL, "va", "i_from", "i_to"),
    ],
)
def test_any_observable_mix_finds_the_state_from_a_cold_start(mix):
    grid, rng = gridmtd.load("case30"), np.random.default_rng(3)
    field = Field(grid, kinds=mix)
    voltages = field.voltages(rng, np.arange(150) / 150)
    voltages *= np.exp(1j * rng.uniform(-np.pi, np.pi, (150, 1)))  # PMUs read against a clock
    flat = replace(grid, buses=replace(grid.buses, vm_pu=0.3, va_deg=0))
    result = gridmtd.check(
        flat, field.read(rng, voltages, noise=0.2), sigma_mw=0.2, sigma_pu=0.0008, sigma_deg=0.01
    )
    assert (result.unanswered, result.alarms < 18) == (0, True)
    found = np.array(
        [s["voltages_pu"] * np.exp(1j * np.array(s["angles_rad"])) for s in result.snapshots]
    )
    if "va" not in mix:
        voltages *= np.exp(-1j * np.angle(voltages[:, :1]))
    assert np.median(abs(found - voltages).max(axis=1)) < 0.02


@pytest.mark.parametrize(
    ("meter", "error"), [("q_from:8", 30), ("vm:40", 0.06), ("bus:59", -25), ("to:100", 99999)]
)
def test_a_faulty_meter_is_named_and_the_estimate_goes_on_without_it(
    flows118, plan118, meter, error
):
    field, voltages = flows118
    table = field.read(np.random.default_rng(4), voltages[:1], plan118.move)
    (without,) = gridmtd.check("case118", table.drop(columns=meter), plan118).snapshots
    table[meter] += error
    (snapshot,) = gridmtd.check("case118", table, plan118, alpha=0.2).snapshots
    (suspect,) = snapshot["suspect_meters"]
    assert (snapshot["cause"], suspect["meter"]) == ("meter", meter)
    assert list(suspect.values())[-1] == pytest.approx(error, rel=0.25)
    assert snapshot["angles_rad"] == pytest.approx(without["angles_rad"], abs=1e-5)


def test_a_faulty_meter_does_not_hide_an_attack(flows118, plan118):
    field, voltages = flows118
    table = field.read(
        np.random.default_rng(5), voltages[:1], plan118.move, bias=field.bias(1, 49, 0.1)
    )
    table["from:3"] += 300
    (snapshot,) = gridmtd.check("case118", table, plan118).snapshots
    assert (snapshot["cause"], snapshot["suspect_meters"][0]["meter"]) == ("attack", "from:3")
    assert 49 in snapshot["suspect_buses"]


def test_what_cannot_be_estimated_is_never_clear(plan14):
    field, rng = Field("case14"), np.random.default_rng(6)
    table = field.snapshots(rng, 3, plan14.move)
    table.loc[0, table.columns.difference(["from:1", "q_from:1", "vm:1"])] = np.nan
    table.loc[1] = rng.normal(0, 3000, table.shape[1]) * ~table.columns.str.startswith("vm")
    first, second, third = gridmtd.check("case14", table, plan14, alpha=1e-4).snapshots
    assert (first["status"], first["alarm"], 8 in first["unobservable_buses"]) == (
        "unobservable",
        None,
        True,
    )
    assert (second["status"], second["alarm"], third["status"]) == ("failed", None, "clear")


def test_a_zero_injection_exposes_an_attack_that_no_move_does():
    field, rng = Field("case14"), np.random.default_rng(7)
    table = field.snapshots(rng, 20, bias=field.bias(20, 8, 0.05))
    assert gridmtd.check("case14", table, detector="chi2").alarms < 4
    result = gridmtd.check("case14", table, zero_injection=True, detector="bus")
    assert all(8 in snapshot["suspect_buses"] for snapshot in result.snapshots)
    assert 8 not in result.exposed_buses

    assessed, h = gridmtd.assess("case14", zero_injection=True), dense_h(field.grid)
    assert assessed.stealthy_dimension == 12
    assert sorted({*range(1, 15)} - {*assessed.exposed_buses}) == list(np.flatnonzero(h[6]) + 1)


@pytest.mark.slow
@pytest.mark.parametrize("detector", ["chi2", "bus"])
def test_stated_errors_keep_the_false_alarm_rate_over_many_worn_grids(plan14, detector):
    rng, alarms = np.random.default_rng(8), np.zeros(2)
    for wear in range(40):
        field = Field("case14", wear)
        table = field.read(
            rng, np.tile(field.voltages(rng, rng.random(2), plan14.move), (8, 1)), plan14.move
        )
        for place, errors in enumerate([{}, {"model_error": 3, "meter_error": 0.5}]):
            some = table if errors else table[:2]
            alarms[place] += gridmtd.check(
                field.grid, some, plan14, detector=detector, **errors
            ).alarms / len(some)
    assert alarms[0] / 40 > 0.15
    assert alarms[1] / 40 == pytest.approx(0.05, abs=0.03)


def test_assess_says_what_stated_errors_cost(plan14):
    result = gridmtd.assess("case14", plan14, model_error=3, meter_error=0.5)
    assert (
        result.detection_rate
        < result.detection_rate_if_exact
        == pytest.approx(plan14.detection_rate)
    )
    moved, old = dense_h(plan14.grid, plan14.move), dense_h(plan14.grid)
    flows = result.to_frame("flows").after_mw.to_numpy()
    ends = np.sign(old[14:34])
    by_line = np.vstack([ends.T, np.eye(20), -np.eye(20)]) * flows
    covariance = np.diag(1 + (0.005 * by_line.sum(axis=1)) ** 2) + 0.03**2 * by_line @ by_line.T
    whiten = np.linalg.inv(np.linalg.cholesky(covariance))
    left = np.linalg.lstsq(whiten @ moved[:, 1:], whiten @ old)[1]
    assert result.scoring.strength == pytest.approx(np.sqrt(left), abs=1e-5)
