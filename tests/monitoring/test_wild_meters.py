"""No reading can switch the test off: a wild meter is named, and counts as if it were blank."""

import json

import numpy as np
import pandas as pd
import pytest
from field import USUAL, Field
from reference import dense_h

import gridmtd

SENTINELS = (9999, 32767, -999, -9999, 1e8, -1e8)
MW = ("bus", "from", "to")
STATED = {"model_error": 3, "meter_error": 0.5}


def attacked(plan, count, kinds=USUAL, ac=True, wear=None, bus=4):
    """Readings with a bus shifted by 0.1 rad. In DC they follow the power flow's angles."""
    field, rng = Field(plan.grid, wear, kinds), np.random.default_rng(0)
    voltages, bias = field.voltages(rng, rng.random(count), plan.move), field.bias(count, bus, 0.1)
    table = field.read(rng, voltages, plan.move, bias=bias)
    if not ac:
        exact = np.angle(voltages) @ dense_h(plan.grid, plan.move).T + bias @ dense_h(plan.grid).T
        table[:] = rng.normal(exact)
    return table, dict(zip(field.names, field.sigma, strict=True))


def spoiled(table, sigma, rng):
    """The table with one or two wild meters in each row, and with those blank."""
    wild, blank = table.copy(), table.copy()
    for row in table.index:
        for name in rng.choice(table.columns, rng.integers(1, 3), replace=False):
            mild = table.loc[row, name] + rng.choice([-1, 1]) * sigma[name] * rng.uniform(20, 200)
            wild.loc[row, name] = rng.choice([*SENTINELS, mild, mild, mild])
            blank.loc[row, name] = np.nan
    return wild, blank


def named(finding):
    return {each["meter"] for each in finding["suspect_meters"]}


@pytest.mark.parametrize("count", [5, pytest.param(25, marks=pytest.mark.slow)])
@pytest.mark.parametrize(
    ("case", "kinds", "share", "options"),
    [
        ("case14", USUAL, 1, {"detector": "chi2"}),
        ("case14", USUAL, 0.6, {"detector": "subspace"}),
        ("case14", USUAL, 1, {"detector": "bus", **STATED}),
        ("case14", MW, 1, {"model": "ac", "zero_injection": True}),
        ("case14", MW, 1, {"model": "dc", "detector": "bus"}),
        ("case14", MW, 1, {"model": "dc", "detector": "subspace", **STATED}),
        ("case30", (*USUAL, "va", "i_from"), 1, {"detector": "bus"}),
    ],
)
def test_an_attack_found_with_meters_blank_is_found_with_them_wild(
    case, kinds, share, options, count
):
    plan, rng = gridmtd.plan(case), np.random.default_rng(count)
    table, sigma = attacked(plan, count, kinds, options.get("model") != "dc")
    table = table[[name for name in table if "from" in name or rng.random() < share]]
    wild, blank = spoiled(table, sigma, rng)
    with_wild, with_blank = (
        gridmtd.check(case, each, plan, **options).snapshots for each in (wild, blank)
    )
    assert sum(4 in each["suspect_buses"] for each in with_blank) > count / 2
    for row, (found, expected) in enumerate(zip(with_wild, with_blank, strict=True)):
        if 4 in expected["suspect_buses"]:
            assert (found["cause"], 4 in found["suspect_buses"]) == (expected["cause"], True)
        sentinels = {*wild.columns[wild.loc[row].isin(SENTINELS)]}
        assert sentinels - {"bus:7"} <= named(found)  # a zero injection takes that meter's place


@pytest.mark.parametrize(
    ("ac", "readings"),
    [
        (True, {"from:3": 9999}),
        (True, {"bus:1": 9999}),
        (True, {"bus:1": -999}),
        (True, {"vm:4": 0, "q_bus:1": 32767}),
        (True, {"from:1": 9999, "to:1": -9999}),  # which agree with each other
        (False, {"bus:1": 32767}),
        (False, {"bus:1": -999}),
        (False, {"bus:1": 9999, "from:1": 9999}),  # which do too
    ],
)
def test_the_meter_and_the_attack_are_both_named(plan14, ac, readings):
    table = attacked(plan14, 1, USUAL if ac else MW, ac)[0]
    blank = table.assign(**dict.fromkeys(readings, np.nan))
    (expected,) = gridmtd.check("case14", blank, plan14).snapshots
    result = gridmtd.check("case14", table.assign(**readings), plan14)
    (found,) = result.snapshots
    assert (result.model, result.notices) == ("ac" if ac else "dc", ())
    assert (found["cause"], named(found)) == ("attack", set(readings))
    assert (4 in found["suspect_buses"], found["statistic"] > found["threshold"]) == (True, True)
    assert found["angles_rad"] == pytest.approx(expected["angles_rad"], abs=1e-5)


def test_the_command_exits_1(command, plan14):
    gridmtd.save(plan14, "p.json")
    attacked(plan14, 2)[0].assign(**{"from:3": 9999}).to_csv("r.csv", index=False)
    run = command("check case14 r.csv --plan p.json --json")
    assert (run.exit_code, json.loads(run.stdout)["causes"]) == (1, {"attack": 2})


@pytest.mark.parametrize("value", [0, 9999])
def test_the_only_voltage_meter_may_be_wild(plan14, value):
    table = attacked(plan14, 1, USUAL[:-1])[0].assign(**{"vm:2": value})
    (found,) = gridmtd.check("case14", table, plan14).snapshots
    assert (found["cause"], named(found)) == ("attack", {"vm:2"})


def test_of_two_meters_that_only_check_each_other_the_implausible_one_is_wild(plan14):
    table = attacked(plan14, 2, MW, ac=False)[0].drop(columns=["bus:7", "bus:8"])
    table.loc[0, "from:14"] = table.loc[1, "to:14"] = 9999
    found = gridmtd.check("case14", table, plan14).snapshots
    assert [(s["cause"], named(s)) for s in found] == [
        ("attack", {"from:14"}),
        ("attack", {"to:14"}),
    ]


def test_a_wild_critical_meter_leaves_the_rest_of_the_grid_tested(plan14):
    table = attacked(plan14, 1, MW, ac=False)[0].drop(columns=["bus:7", "bus:8", "to:14"])
    (found,) = gridmtd.check("case14", table.assign(**{"from:14": 9999}), plan14).snapshots
    assert (found["cause"], named(found), found["meters_used"]) == ("attack", {"from:14"}, 50)
    assert "from:14, so the estimate there is a guess" in found["problem"]


def test_a_leverage_point_cannot_draw_the_fit_to_itself(plan14):
    """Branch 7 is the stiffest, so least absolute value would fit its only meter exactly."""
    table = attacked(plan14, 1, MW, ac=False, bus=9)[0].drop(columns=["to:7", "bus:4", "bus:5"])
    (found,) = gridmtd.check("case14", table.assign(**{"from:7": 9999}), plan14).snapshots
    assert (found["cause"], named(found)) == ("attack", {"from:7"})


def test_a_tenth_of_the_meters_may_fail_together(plan118):
    table, rng = attacked(plan118, 1)[0], np.random.default_rng(1)
    failed = dict.fromkeys(rng.choice(table.columns, 110, replace=False).tolist(), 9999)
    (found,) = gridmtd.check("case118", table.assign(**failed), plan118).snapshots
    assert (found["cause"], named(found)) == ("attack", set(failed))


@pytest.mark.parametrize(("ac", "error"), [(False, 1e8), (False, 12), (True, 1e8), (True, -12)])
def test_a_faulty_meter_does_not_choose_the_model(plan14, ac, error):
    table = attacked(plan14, 8, MW, ac, bus=8)[0]
    table["bus:1"] += error
    assert gridmtd.check("case14", table, plan14).model == ("ac" if ac else "dc")


@pytest.mark.parametrize(
    ("names", "value"), [(r"vm:", 0), (r"(?:bus|vm):[78]$|(?:from|to):14", 9999)]
)
def test_every_voltage_or_a_whole_substation_may_fail(plan14, names, value):
    table = attacked(plan14, 2)[0]
    table.loc[:, failed := table.columns.str.contains(names)] = value
    for found in gridmtd.check("case14", table, plan14).snapshots:
        assert (found["cause"], {*table.columns[failed]} <= named(found)) == ("attack", True)


@pytest.mark.parametrize(("factor", "words"), [(1000, "other units"), (-1, "sign reversed")])
def test_a_wild_meter_does_not_hide_wrong_units_or_signs(plan14, factor, words):
    table = Field("case14").snapshots(np.random.default_rng(0), 1, plan14.move)
    table[[name for name in table if name.startswith("bus")]] *= factor
    assert words in gridmtd.check("case14", table.assign(**{"bus:2": 1e8}), plan14).notices[0]


def test_an_open_line_is_still_named_beside_a_wild_meter(plan14):
    table = Field("case14").snapshots(np.random.default_rng(0), 1, plan14.move, [4])
    (found,) = gridmtd.check("case14", table.assign(**{"to:10": 9999}), plan14).snapshots
    assert (found["suspect_branches"], named(found)) == ([4], {"to:10"})


@pytest.mark.slow
def test_calibrate_and_monitor_go_on_without_wild_meters(plan14):
    field, rng = Field("case14", wear=1), np.random.default_rng(2)
    history = field.snapshots(rng, 24, plan14.move)
    wild, blank = history.copy(), history.copy()
    for row in history.index:
        name = rng.choice(history.columns)
        wild.loc[row, name], blank.loc[row, name] = rng.choice(SENTINELS), np.nan
    calibration, expected = (gridmtd.calibrate("case14", each, plan14) for each in (wild, blank))
    assert (calibration.snapshots_used, calibration.looks_attacked) == (24, False)
    pd.testing.assert_series_equal(
        *(
            c.to_frame().set_index("branch").x_error_percent.sort_index()
            for c in (calibration, expected)
        ),
        atol=0.05,
    )

    table = field.snapshots(rng, 16, plan14.move, bias=field.bias(16, 4, 0.03, 5))
    result = gridmtd.monitor(
        "case14", table.assign(**{"bus:1": 9999}), plan14, calibration=calibration
    )
    meter, attack = result.events
    assert (result.unanswered, named(meter), meter["last"]) == (0, {"bus:1"}, 16)
    assert (attack["cause"], 4 in attack["suspect_buses"]) == ("attack", True)


def test_wild_meters_never_leave_sparse_metering_untested(plan14):
    table = attacked(plan14, 4, ("from", "q_from", "vm"))[0]
    for row, name in enumerate(("from:14", "q_from:14", "vm:8", "q_from:14")):
        table.loc[row, [name, f"from:{row + 2}"]] = 9999, -1e8
    result = gridmtd.check("case14", table, plan14)
    assert (result.unanswered, result.alarms) == (0, 4)
    assert all(each["suspect_buses"] for each in result.snapshots)


def test_a_gap_does_not_hide_a_look_alike(plan14):
    """Only branch 7 has a device at buses 4 and 5, so an attack on either looks the same."""
    table, names = attacked(plan14, 8)[0], ["from:5", "to:5", "from:7", "to:7", "q_to:7", "bus:4"]
    for row, name in enumerate(names):
        table.loc[row, name] = 9999 if row % 2 else np.nan
    for found in gridmtd.check("case14", table, plan14).snapshots:
        assert sorted(found["suspect_buses"]) == [4, 5]


def test_calibrate_goes_on_with_a_wild_critical_meter(plan14):
    table = Field("case14", 1).snapshots(np.random.default_rng(0), 6, plan14.move)
    others = [name for name in table if name.endswith(("bus:7", "bus:8", "to:14"))]
    table = table.drop(columns=others).assign(**{"from:14": 9999})
    result = gridmtd.calibrate("case14", table, plan14)
    assert (result.snapshots_used, [named(each) for each in result.events]) == (6, [{"from:14"}])


def test_two_voltage_meters_in_kv_get_a_notice_and_stop_no_test(plan14):
    table = attacked(plan14, 1, USUAL[:-1])[0].assign(**{"vm:1": 146.3, "vm:2": 144.2})
    result = gridmtd.check("case14", table, plan14)
    assert (result.causes, "other units, such as kV" in result.notices[0]) == ({"attack": 1}, True)


def test_a_lines_only_meter_at_0_is_no_open_line_if_an_injection_shows_the_flow(plan14):
    table, dead = attacked(plan14, 4, ("from", "bus"))[0], ["from:1", "from:2", "from:3", "from:10"]
    for row, name in enumerate(dead):
        table.loc[row, name] = 0
    found = gridmtd.check("case14", table, plan14, model="ac").snapshots
    assert [(s["cause"], named(s), s["suspect_branches"]) for s in found] == [
        ("attack", {name}, []) for name in dead
    ]


def test_a_meter_a_little_off_does_not_hide_an_attack_that_few_meters_see(plan14):
    """Without to:7 and bus:4, an attack on bus 4 shows on just two meters."""
    table = attacked(plan14, 1, MW, ac=False)[0].drop(columns=["to:7", "bus:4"])
    table["from:17"] -= 7
    (found,) = gridmtd.check("case14", table, plan14).snapshots
    assert (found["cause"], named(found)) == ("attack", {"from:17"})
    assert 4 in found["suspect_buses"]
