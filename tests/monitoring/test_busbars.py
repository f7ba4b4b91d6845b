"""Meters on busbars that a closed switch joins: case14, with half of bus 9's load on a bus 15."""

import numpy as np
import pytest
from field import Field

import gridmtd
from gridmtd.formats.grids.matpower_export import to_case

STRICT = {"alpha": 1e-4}


@pytest.fixture(scope="module")
def split():
    case = to_case(gridmtd.load("case14"))
    case["bus"][8, 2:4] /= 2
    case["bus"] = np.vstack([case["bus"], case["bus"][8]])
    case["bus"][14, [0, 5]] = 15, 0
    case["branch"] = np.vstack([case["branch"], case["branch"][-1]])
    case["branch"][-1, :5] = 9, 15, 0, 0, 0
    return gridmtd.load(case)


@pytest.fixture
def table():
    rng = np.random.default_rng(0)
    table = Field("case14").snapshots(rng, 3)
    for kind in ("bus", "q_bus"):
        table[f"{kind}:15"] = table[f"{kind}:9"] / 2
        table[f"{kind}:9"] /= 2
    return table.assign(**{"vm:15": table["vm:9"] + rng.normal(0, 0.004, 3)})


@pytest.mark.parametrize(("meter", "error"), [("vm:9", 0.06), ("vm:15", 0.06), ("vm:15", 9999)])
def test_the_voltage_meter_of_each_busbar_is_tested(split, table, meter, error):
    table.loc[1, meter] += error
    first, second, _ = gridmtd.check(split, table, **STRICT).snapshots
    assert (first["status"], first["meters_used"]) == ("clear", 123)
    assert [each["meter"] for each in second["suspect_meters"]] == [meter]


def test_injections_are_summed(split, table):
    table.loc[1, "bus:15"] += 40
    table.loc[2, "bus:15"] = np.nan
    result = gridmtd.check(split, table, **STRICT)
    first, second, third = result.snapshots
    assert (first["status"], third["status"], third["meters_used"]) == ("clear", "clear", 122)
    assert second["suspect_meters"] == [{"meter": "bus:9", "error_mw": pytest.approx(40, abs=5)}]
    assert "bus:9 + bus:15" in result.notices[0]


def test_an_injection_without_its_partner_gets_a_notice(split, table):
    result = gridmtd.check(split, table.drop(columns="bus:9"), **STRICT)
    assert (result.alarms, "bus:15 are not used" in " ".join(result.notices)) == (0, True)
    whole = table.assign(**{"bus:9": 2 * table["bus:9"]}).drop(columns="bus:15")
    result = gridmtd.check(split, whole, **STRICT)
    assert (result.alarms, "bus:9 is taken as the sum" in " ".join(result.notices)) == (0, True)


def test_a_calibration_keeps_both_voltage_meters(split, table, tmp_path):
    gridmtd.calibrate(split, table, out=tmp_path / "c.json")
    table.loc[1, "vm:15"] += 0.06
    (event,) = gridmtd.monitor(split, table, calibration=tmp_path / "c.json").events
    assert event["suspect_meters"][0]["meter"] == "vm:15"
