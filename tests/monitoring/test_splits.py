"""A bus that splits at a coupler which the file lacks, on PYPOWER's readings."""

from functools import cache

import numpy as np
import pytest
from field import Field
from ordinary import Operation, run, telemetry

import gridmtd
from gridmtd.api.moves import saved_moves

FIRST, LAST, SNAPSHOTS = 3, 8, 10
AT_4 = (4, (4, 8))  # of case14: the bus, and the branches that go to its second busbar


@cache
def schedule(case):
    return gridmtd.schedule(case, gridmtd.plan(case), moves=SNAPSHOTS, seed=1)


@cache
def day(split, case="case14", wear=None):
    site = Field(case, wear)
    moves = [dict(each.whole) for each in saved_moves(site.grid, schedule(case))]
    operation = Operation(split=split and (FIRST, LAST, *split))
    return site, run(site, np.random.default_rng(0), moves, 1, operation)


def table(split, effects=None, bias=None, **world):
    site, truth = day(split, **world)
    return telemetry(site, np.random.default_rng(1), truth, effects, bias)


def told(events):
    keys = "cause", "first", "last", "suspect_buses", "suspect_branches"
    return [tuple(each[key] for key in keys) for each in events]


def test_a_split_is_one_event_from_its_start_to_the_rejoin():
    result = gridmtd.monitor("case14", table(AT_4), schedule("case14"))
    assert told(result.events) == [("topology", FIRST, LAST, [4], [4, 8])]
    assert "has split, with branch 4 (2-4), branch 8 (4-7) on a second" in result.events[0]["text"]


def test_check_names_the_bus_in_each_snapshot_and_estimates_the_split_grid():
    result = gridmtd.check("case14", table(AT_4), schedule("case14"), alpha=1e-4)
    for number, (each, true) in enumerate(
        zip(result.snapshots, day(AT_4)[1].voltages, strict=True), 1
    ):
        is_split = FIRST <= number <= LAST
        assert (each["cause"], each["suspect_buses"]) == (
            ("topology", [4]) if is_split else (None, [])
        )
        assert (each["statistic"] > each["threshold"]) == is_split
        assert each["angles_rad"] == pytest.approx(np.angle(true), abs=0.01)


@pytest.mark.parametrize("wild", ["bus:9", "from:7"])
def test_a_wild_meter_is_no_split_and_hides_none(wild):
    readings = table(AT_4).assign(**{wild: 9999.0})
    events = gridmtd.monitor("case14", readings, schedule("case14")).events
    assert told(events) == [("meter", 1, SNAPSHOTS, [], []), ("topology", FIRST, LAST, [4], [4, 8])]
