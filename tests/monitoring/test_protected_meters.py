import numpy as np
import pytest
from field import Field
from reference import dense_h

import gridmtd

PROTECTED = ["from:7", "bus:9"]


@pytest.fixture(scope="module")
def readings(plan14):
    field = Field("case14")
    return field, field.snapshots(np.random.default_rng(0), 12, plan14.move)


@pytest.mark.parametrize("model", ["dc", "ac"])
@pytest.mark.parametrize("error", [12, 300, 99999])
def test_a_disagreement_with_a_protected_meter_is_an_attack(plan14, readings, model, error):
    table = readings[1].copy()
    if model == "dc":
        names = gridmtd.Meters.full(plan14.grid).names
        table = table[names] * 0 + np.random.default_rng(0).normal(size=(12, 54)) * 0.9
    table.loc[6:, "from:7"] += error
    for protected, cause in ((None, "meter"), (PROTECTED, "attack")):
        given = {"protected_meters": protected, "model": model, "alpha": 1e-4}
        checked = gridmtd.check("case14", table, plan14, **given)
        assert checked.causes == {cause: 6}
        last = checked.snapshots[-1]
        assert last["suspect_meters"][0]["meter"] == "from:7"
        del given["alpha"]
        (event,) = gridmtd.monitor("case14", table, plan14, **given).events
        assert (event["cause"], event["first"], event["last"]) == (cause, 7, 12)
    assert "unless that meter has failed" in last["problem"]
    assert "unless that meter has failed" in event["text"]
    if error < 1000:  # or else the estimate may need to do without it
        assert last["meters_used"] == table.shape[1]
    assert checked.protected_meters == tuple(PROTECTED)


def test_a_protected_mw_meter_covers_the_mvar_meter_beside_it_and_no_other(plan14, readings):
    for name, cause in (("q_from:7", "attack"), ("q_to:7", "meter"), ("to:7", "meter")):
        table = readings[1].assign(**{name: readings[1][name] + 40})
        events = gridmtd.monitor("case14", table, plan14, protected_meters=PROTECTED).events
        assert [event["cause"] for event in events] == [cause]


@pytest.mark.parametrize("error", [15, 500])
@pytest.mark.parametrize("protected", ["from:14", "to:14"])
def test_the_only_check_on_a_protected_meter_is_not_dropped_to_settle_it(protected, error):
    """Branch 14 is a bridge, so without the injections its two meters check only each other."""
    names = [f"{end}:{branch}" for end in ("from", "to") for branch in range(1, 21)]
    values = np.random.default_rng(1).normal(size=(4, 40)) * 0.9
    values[:, names.index("to:14" if protected == "from:14" else "from:14")] += error
    given = {"meters": names, "protected_meters": [protected]}
    assert gridmtd.check("case14", values, **given).causes == {"attack": 4}
    assert [e["cause"] for e in gridmtd.monitor("case14", values, **given).events] == ["attack"]


def test_protected_meters_that_are_blank_or_absent_get_a_notice(plan14, readings):
    table = readings[1].drop(columns="bus:9")
    table.loc[3:5, "from:7"] = np.nan
    for run in (gridmtd.check, gridmtd.monitor):
        notices = " ".join(run("case14", table, plan14, protected_meters=PROTECTED).notices)
        assert "lack the protected meter bus:9" in notices
        assert "blank in 3 of 12 snapshots" in notices
    with pytest.raises(gridmtd.InputError, match="status:3 is no meter"):
        gridmtd.check("case14", table, plan14, protected_meters="status:3")


def test_a_plans_protected_meters_and_zero_injections_are_recalled_and_can_be_undone():
    plan = gridmtd.plan("case14", protected_meters=PROTECTED, zero_injection=True)
    values = np.random.default_rng(2).normal(size=(3, 54))
    for run in (gridmtd.check, gridmtd.monitor):
        recalled = run("case14", values, plan)
        assert recalled.protected_meters == tuple(PROTECTED)
        assert "--protected-meters (a list of 2), --zero-injection" in " ".join(recalled.notices)
        undone = run("case14", values, plan, protected_meters="none")
        assert undone.protected_meters == ()
        assert undone.stealthy_dimension > recalled.stealthy_dimension


@pytest.mark.parametrize("gain", [1.1, 3.0])
@pytest.mark.slow
def test_calibration_does_not_learn_away_a_disagreement_with_a_protected_meter(plan14, gain):
    table = Field("case14", wear=1).snapshots(np.random.default_rng(3), 40, plan14.move)
    clean = gridmtd.calibrate("case14", table, plan14, protected_meters="from:1")
    assert (clean.looks_attacked, clean.snapshots_used) == (False, 40)
    table["from:1"] *= gain
    learnt = gridmtd.calibrate("case14", table, plan14, protected_meters="from:1")
    assert learnt.looks_attacked
    given = {"protected_meters": "from:1", "calibration": learnt}
    events = gridmtd.monitor("case14", table, plan14, **given).events
    assert "attack" in [event["cause"] for event in events]


def test_a_bus_that_only_protected_meters_read_raises_no_attack_on_clean_readings():
    """Nothing can be written for bus 8 or bus 10, so their signatures are rounding alone."""
    protected = ["bus:9", "bus:10", "bus:13", "from:7", "to:1", "to:14"]
    others = [f"from:{row}" for row in range(1, 21, 2)] + ["bus:2", "bus:4", "bus:6", "bus:14"]
    names, rng = sorted({*protected, *others}), np.random.default_rng(0)
    move, grid = dict.fromkeys([4, 8, 10, 11, 12, 17], 1.2) | {6: 0.8}, gridmtd.load("case14")
    true = dense_h(grid, move, names) @ rng.normal(0, 0.05, 14)
    values = true + rng.normal(size=(60, len(names)))
    given = {"meters": names, "protected_meters": protected}
    assert gridmtd.monitor(grid, values, move, **given).events == ()
    stale = dense_h(grid, {}, names)[:, 3] * ~np.isin(names, protected)  # 1 rad at bus 4
    for detector in ("chi2", "bus", "subspace"):
        assert gridmtd.check(grid, values, move, detector=detector, **given).alarms < 9
        attacked = gridmtd.check(grid, values[:5] + 0.1 * stale, move, detector=detector, **given)
        assert attacked.causes == {"attack": 5}
        assert 4 in attacked.snapshots[0]["suspect_buses"]
