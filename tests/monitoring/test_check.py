import numpy as np
import pandas as pd
import pytest
from reference import dense_h

import gridmtd


def snapshots(plan, rows):
    return pd.DataFrame(np.atleast_2d(rows), columns=gridmtd.Meters.full(plan.grid).names)


def readings(plan, rng, bias=0.0, noise=0.0):
    """True angles with bus 1 at 0, and the readings under a stale-model attack."""
    count = len(plan.grid.buses)
    angles = np.r_[0, rng.uniform(-0.2, 0.2, count - 1)]
    values = dense_h(plan.grid, plan.move) @ angles + dense_h(plan.grid) @ (bias + np.zeros(count))
    return angles, values + noise * rng.normal(size=len(values))


def test_a_complete_move_recovers_the_attack_and_the_true_state():
    plan, rng = gridmtd.plan("case6ww"), np.random.default_rng(0)
    bias = np.r_[0, rng.uniform(-0.1, 0.1, 5)]
    angles, values = readings(plan, rng, bias)
    result = gridmtd.check("case6ww", snapshots(plan, values), plan, sigma_mw=0)
    found = pd.DataFrame(result.snapshots[0]["recovered"])
    assert result.stealthy_dimension == 0
    assert list(found.relative_to) == [1] * 6
    assert list(found.bias_rad) == pytest.approx(bias, abs=1e-10)
    assert list(found.true_angle_rad) == pytest.approx(angles, abs=1e-10)


def test_an_incomplete_move_recovers_only_what_is_unique():
    rng = np.random.default_rng(1)
    plan = gridmtd.plan("case145", method="paper", seed=0)
    ids, bias = plan.grid.buses.id.tolist(), rng.uniform(-0.1, 0.1, 145)
    values = dense_h(plan.grid) @ bias
    result = gridmtd.check(plan.grid, snapshots(plan, values), plan, sigma_mw=0)
    recovered = result.snapshots[0]["recovered"]
    assert 0 < len(recovered) < 145
    for each in recovered:
        expected = bias[ids.index(each["bus"])] - bias[ids.index(each["relative_to"])]
        assert each["bias_rad"] == pytest.approx(expected, abs=1e-7)
    assert result.exposed_buses == tuple(plan.exposed_buses)


def test_the_estimate_and_statistic_match_dense_least_squares(plan14):
    _, values = readings(plan14, np.random.default_rng(2), noise=1)
    snapshot = gridmtd.check("case14", snapshots(plan14, values), plan14).snapshots[0]
    angles, squares = np.linalg.lstsq(dense_h(plan14.grid, plan14.move)[:, 1:], values)[:2]
    assert snapshot["angles_rad"][1:] == pytest.approx(angles)
    assert snapshot["statistic"] == pytest.approx(squares[0])
    assert snapshot["threshold"] == pytest.approx(56.942, abs=1e-3)  # χ² with 41 degrees


def test_attacked_buses_are_named_with_their_biases(plan118):
    rng = np.random.default_rng(3)
    for targets in ([49], [5, 89], [12, 59, 100]):
        bias = np.isin(plan118.grid.buses.id, targets) * 0.3
        table = snapshots(plan118, readings(plan118, rng, bias, noise=1)[1])
        snapshot = gridmtd.check("case118", table, plan118).snapshots[0]
        found = {each["bus"]: each for each in snapshot["suspects"]}
        assert snapshot["cause"] == "attack"
        assert set(found) == {bus for t in targets for bus in (t, *found[t]["looks_like"])}
        assert [found[t]["bias_rad"] for t in targets] == pytest.approx(
            [0.3] * len(targets), abs=0.04
        )


def test_a_faulty_meter_is_not_an_attack(plan14):
    rng = np.random.default_rng(4)
    table = snapshots(plan14, [readings(plan14, rng, noise=1)[1] for _ in range(54)])
    table += 40 * np.eye(54)
    for name, snapshot in zip(table, gridmtd.check("case14", table, plan14).snapshots, strict=True):
        assert (snapshot["cause"], snapshot["suspect_buses"]) == ("meter", [])
        assert snapshot["suspect_meters"][0] == {
            "meter": name,
            "error_mw": pytest.approx(40, abs=8),
        }


def test_meters_that_are_out_and_unobservable_snapshots(plan14):
    rng = np.random.default_rng(5)
    table = snapshots(plan14, [readings(plan14, rng)[1] for _ in range(4)]).drop(columns="to:3")
    table.loc[1, ["bus:7", "bus:8", "from:14", "to:14"]] = np.nan
    table.loc[2, "from:1"] = np.nan
    table.loc[3] = np.nan
    table["time"] = range(4)
    result = gridmtd.check("case14", table[table.columns[::-1]], plan14)
    assert [s["alarm"] for s in result.snapshots] == [False, False, False, None]
    assert [s["meters_used"] for s in result.snapshots] == [53, 49, 52, 0]
    assert [s["unobservable_buses"] for s in result.snapshots[:3]] == [[], [8], []]
    assert (result.snapshots[3]["status"], result.unanswered) == ("unobservable", 1)


@pytest.mark.parametrize("name", ["readings.csv", "readings.xlsx"])
@pytest.mark.parametrize("detector", ["chi2", "bus"])
def test_check_raises_the_alarms_that_simulate_counted(tmp_path, name, detector):
    plan = gridmtd.plan("case89pegase", method="paper", seed=0)  # which has phase shifters
    options = {"plan": plan, "detector": detector}
    run = gridmtd.simulate(plan.grid, trials=40, seed=0, readings=tmp_path / name, **options)
    assert 0 < gridmtd.check(plan.grid, tmp_path / name, **options).alarms == run.alarms < 40


def test_a_very_wide_file(tmp_path):
    gridmtd.simulate("case6470rte", trials=2, sigma_mw=0, readings=tmp_path / "r.csv")
    assert [s["alarm"] for s in gridmtd.check("case6470rte", tmp_path / "r.csv").snapshots] == [
        False
    ] * 2


def test_a_long_file_streams_in_order(plan14, tmp_path, monkeypatch):
    monkeypatch.setattr("gridmtd.model.spool._IN_MEMORY_BYTES", 1000)
    monkeypatch.setattr("gridmtd.formats.tables.snapshot_batches._BATCH_CELLS", 1000)
    run = gridmtd.simulate("case14", plan14, trials=300, seed=0, readings=tmp_path / "r.csv")
    frame = gridmtd.check("case14", tmp_path / "r.csv", plan14).to_frame()
    assert list(frame.time) == [str(n) for n in range(1, 301)]
    assert frame.alarm.sum() == run.alarms
