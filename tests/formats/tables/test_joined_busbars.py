"""Meters on two busbars that a closed switch joins."""

import pandas as pd
import pytest
from reference import grid_of

import gridmtd
from gridmtd.formats.tables.reading_rules import ReadingRules
from gridmtd.formats.tables.snapshot_tables import open_readings
from gridmtd.formats.tables.tags import Tags, read_listings
from gridmtd.model.readings import Noise

GRID = grid_of([(1, 2), (2, 3), (1, 3), (3, 4)], x=[0.1, 0.1, 0.1, 0])
NAMES = ["bus:3", "bus:4", "q_bus:3", "q_bus:4", "vm:3", "vm:4"]


@pytest.mark.parametrize("with_table", [False, True])
def test_readings_keep_each_busbar_as_its_own_point(with_table):
    listings = read_listings(GRID, pd.DataFrame({"meter": NAMES})) if with_table else None
    noise = Noise(1.0, 0.01, 0.1)
    rules = ReadingRules(Tags(GRID, listings), noise, moves=0, move=1, in_order=False)
    with open_readings(GRID, pd.DataFrame([range(6)], columns=NAMES), rules) as readings:
        assert [readings.points.name(GRID, each) for each in range(6)] == NAMES
        assert readings.first.values.tolist() == [[0, 1, 2, 3, 4, 5]]


def test_a_plan_takes_one_injection_for_both():
    with pytest.raises(gridmtd.InputError, match="sum of their injections as bus:3"):
        gridmtd.assess(GRID, meters=["bus:4"])


def test_a_plan_and_its_schedule_sum_the_injections_of_both():
    flows = ["from:1", "from:2", "from:3"]
    both = gridmtd.plan(GRID, meters=[*flows, "bus:3", "bus:4"])
    summed = pd.DataFrame({"meter": [*flows, "bus:3"], "sigma": [1, 1, 1, 2**0.5]})
    one = gridmtd.plan(GRID, meters=summed)
    assert any("bus:3 + bus:4" in each for each in both.notices)
    ours, theirs = (gridmtd.schedule(GRID, each, moves=4, seed=0) for each in (both, one))
    assert ours.false_flow["branches"] == theirs.false_flow["branches"]
    assert both.detection_rate == pytest.approx(one.detection_rate)
