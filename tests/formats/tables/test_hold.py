"""Exports that list only changes."""

import io
import re

import numpy as np
import pandas as pd
import pytest
from exports import long_text, read
from field import Field
from ordinary import Telemetry, run, telemetry

import gridmtd

BOTH = pytest.mark.parametrize("live", [False, True])


@pytest.fixture(scope="module")
def day():
    """A table with a deadband; and its changes alone, stamped up to 3 seconds late."""
    site, rng = Field("case14"), np.random.default_rng(2)
    table = telemetry(site, rng, run(site, rng, [{}], 12), Telemetry(deadband=2))
    values = table.drop(columns="move").set_index("time").rename_axis(columns="tag")
    changes = values.where(values.diff() != 0).stack().dropna().rename("value").reset_index()
    late = pd.to_timedelta(rng.integers(0, 30, len(changes)) * 100, "ms")
    changes["time"] = pd.to_datetime(changes.time) + late
    return values, changes.sort_values("time")


def statistics(readings, **options):
    return [each["statistic"] for each in gridmtd.check("case14", readings, **options).snapshots]


@pytest.mark.slow
def test_the_flags_that_the_notice_suggests_restore_the_whole_table(day):
    values, changes = day
    notices = " ".join(gridmtd.check("case14", changes).notices)
    interval, hold = map(float, re.search(r"--interval (\d+) --hold (\d+)", notices).groups())
    assert (interval, hold) == (60, 660)
    assert "give --hold 660" in " ".join(gridmtd.check("case14", changes, interval=60).notices)
    assert "--interval 60 too" in " ".join(gridmtd.check("case14", changes[:300], hold=660).notices)
    wide, expected = values.where(values.diff() != 0), pytest.approx(statistics(values), rel=1e-3)
    for form in (changes, io.StringIO(changes.to_csv(index=False))):
        assert statistics(form, interval=interval, hold=hold) == expected
    for form in (wide[::-1], io.StringIO(wide.to_csv())):
        assert statistics(form, hold=hold) == expected
    assert gridmtd.calibrate("case14", wide, hold=hold).snapshots_used == 12


@BOTH
def test_a_hold_runs_out_and_a_bad_reading_ends_it(live, write):
    wide = "time,bus:1,bus:2,bus:3,bus:3 quality\n10:00,1,1,1,Good\n10:01,2,Bad,,\n10:02,,,,Bad\n"
    wide += "10:03,,4,,\n10:04,,,5,Good\n"
    rows = [("10:00", f"bus:{bus}", 1, "") for bus in (1, 2, 3)]
    rows += [("10:01", "bus:1", 2, ""), ("10:01", "bus:2", "Bad", ""), ("10:02", "bus:3", 1, "Bad")]
    rows += [("10:03", "bus:2", 4, ""), ("10:04", "bus:3", 5, "")]
    for text in (wide, long_text(rows, "time,tag,value,quality")):
        found = read(text, write, live, hold=120)
        assert found.values == [
            [1, 1, 1],
            [2, None, 1],
            [2, None, None],
            [2, 4, None],
            [None, 4, 5],
        ]
        assert np.argwhere(found.held).tolist() == [[1, 2], [2, 0], [3, 0], [4, 1]]
        assert "for 4 readings. For 1 more" in found.notices


def test_a_value_that_is_held_across_a_move_gets_a_notice(write):
    found = read(
        "time,move,bus:1,bus:2\n9:00,1,1,1\n9:01,,2,\n9:02,2,3,\n", write, hold=999, moves=2
    )
    assert (found.values[2], "across a move (1 in all)" in found.notices) == ([3, 1], True)


def test_the_notice_works_out_the_hold_of_a_wide_table_with_iso_times(write):
    rows = (
        f"2026-03-02T10:{at:02}:00,{'' if at % 4 else at},{'' if at % 3 else at}\n"
        for at in range(13)
    )
    notices = read("time,bus:1,bus:2\n" + "".join(rows), write).notices
    assert 240 <= int(re.search(r"give --hold (\d+)", notices)[1]) < 480


def test_a_hold_needs_times_and_a_length(write):
    found = read("bus:1,bus:2\n1,1\n2,\n", write, hold=60)
    assert (found.values[1], "--hold is not used" in found.notices) == ([2, None], True)
    for hold in (-1, np.nan):
        with pytest.raises(gridmtd.InputError, match="the hold is"):
            read("bus:1\n1\n", write, hold=hold)
