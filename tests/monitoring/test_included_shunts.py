"""Injections that include their buses' shunts, on PYPOWER's readings."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from field import Field
from ordinary import Operation, Telemetry, run, telemetry

import gridmtd

INCLUDED = Telemetry(injections_with_shunts=True)
NOTICE = "injections include each bus's shunt"


@cache
def day(case, banks=(), wear=None):
    site = Field(case, wear)
    return site, run(site, np.random.default_rng(0), [{}], 6, Operation(banks=banks))


def table(case, effects=None, **world):
    site, truth = day(case, **world)
    return telemetry(site, np.random.default_rng(1), truth, effects).drop(columns="move")


def noticed(result):
    return sum(NOTICE in each for each in result.notices)


@pytest.mark.parametrize("dropped", [[], ["q_to"]])
def test_one_snapshot_shows_the_convention_and_those_meters_are_still_tested(dropped):
    readings = table("case118", INCLUDED)
    readings = readings[[name for name in readings if name.partition(":")[0] not in dropped]]
    readings.loc[0, "from:30"] = 9999
    readings.loc[3, "q_bus:74"] += 30
    result = gridmtd.check("case118", readings, alpha=1e-3)
    named = [[meter["meter"] for meter in each["suspect_meters"]] for each in result.snapshots]
    assert (noticed(result), named) == (1, [["from:30"], [], [], ["q_bus:74"], [], []])
    assert noticed(gridmtd.check("case118", readings[1:2])) == 1


def test_our_own_convention_gets_no_notice_even_with_half_the_banks_out():
    out = tuple((1, bus, 0) for bus in (5, 34, 44, 46, 74, 82, 105))
    assert noticed(gridmtd.check("case118", table("case118", banks=out)[:1])) == 0


def test_a_lone_bank_is_taken_to_be_out_unless_the_readings_say_that_it_is_in():
    unknown = gridmtd.monitor("case14", table("case14", INCLUDED))
    assert (noticed(unknown), [each["cause"] for each in unknown.events]) == (0, ["shunt"])
    given = table("case14", replace(INCLUDED, settings_given=True), banks=((4, 9, 0),))
    result = gridmtd.monitor("case14", given)
    assert (noticed(result), result.events) == (1, ())


def test_a_later_part_keeps_the_convention_though_its_bank_is_out(tmp_path):
    given = table("case14", replace(INCLUDED, settings_given=True), banks=((4, 9, 0), (5, 9, 19)))
    for part in (given[:3], given[3:4], given[4:]):
        result = gridmtd.monitor("case14", part, state=tmp_path / "state")
    assert (noticed(result), result.snapshots, result.events) == (1, 6, ())


@pytest.mark.parametrize("share", [0, 1])
def test_a_conductance_has_its_own_convention(share):
    grid = gridmtd.load("case14")
    grid = replace(grid, buses=replace(grid.buses, shunt_mw=15.0 * (grid.buses.id == 4)))
    site = Field(grid)
    truth = run(site, rng := np.random.default_rng(0), [{}], 4)
    readings = telemetry(site, rng, truth).drop(columns="move")
    readings["bus:4"] -= share * 15 * abs(truth.voltages[:, 3]) ** 2
    result = gridmtd.check(grid, readings, alpha=1e-3)
    assert (noticed(result), result.alarms) == (share, 0)


@pytest.mark.slow
def test_a_worn_grid_is_calibrated_and_monitored_with_one_notice_and_no_event():
    site = Field("case118", wear=1)
    truth = run(site, rng := np.random.default_rng(0), [{}], 60)
    history, later = (telemetry(site, rng, truth, INCLUDED).drop(columns="move") for _ in range(2))
    calibration = gridmtd.calibrate("case118", history)
    result = gridmtd.monitor("case118", later, calibration=calibration)
    assert (noticed(calibration), noticed(result), result.events) == (1, 1, ())
