"""One set of readings as historians export it. Each form must give the plain table's result."""

import io
import tracemalloc
from datetime import datetime, timedelta

import numpy as np
import pandas as pd
import pytest
from reference import dense_h

import gridmtd
from gridmtd.formats.tables.times import TimeOrder, TimeParser

GRID = gridmtd.load("case14")
NAMES = gridmtd.Meters.full(GRID).names
TAGS = pd.DataFrame(
    {"meter": NAMES, "tag": [f"SUB{i}.MW" for i in range(54)], "scale": [-1] * 14 + [0.001] * 40}
)
TIMES = [datetime(2026, 1, 31, 22) + timedelta(hours=hour) for hour in range(0, 60, 10)]


def plain(count=6):
    rng = np.random.default_rng(0)
    values = rng.uniform(-0.1, 0.1, (count, 14)) @ dense_h(GRID).T + rng.normal(size=(count, 54))
    return pd.DataFrame(values.round(4), columns=NAMES)


def long(spelling="%Y-%m-%d %H:%M:%S"):
    wide = (plain() / TAGS.scale.to_numpy()).round(4).set_axis(TAGS.tag.to_list(), axis=1)
    wide["Timestamp"] = [time.strftime(spelling) for time in TIMES]
    return wide.melt("Timestamp", var_name="TagName", value_name="Value")


def statistics(readings, **options):
    return [s["statistic"] for s in gridmtd.check(GRID, readings, **options).snapshots]


EXPECTED = pytest.approx(statistics(plain()))


@pytest.mark.parametrize(
    "spelling",
    [
        "%Y-%m-%dT%H:%M:%S.%fZ",
        "%Y-%m-%d %H:%M+01:00",
        "%d/%m/%Y %H:%M",
        "%m/%d/%Y %I:%M:%S %p",
        "%d.%m.%y %H:%M:%S",
        "%d-%b-%y %H:%M:%S",
        "%Y/%m/%d %H:%M:%S UTC",
        "%Y%m%d%H%M%S",
    ],
)
def test_a_long_table_in_any_spelling_and_order_of_time(spelling, write):
    shuffled = long(spelling).sample(frac=1, random_state=0)
    assert statistics(write(shuffled.to_csv(index=False)), meters=TAGS) == EXPECTED


@pytest.mark.parametrize(("good", "bad"), [("Good", "Bad"), (192, 0), (0, 1), ("", "Uncertain")])
def test_a_quality_flag_takes_a_meter_out(good, bad, write):
    table, wide = long().assign(Quality=good), plain()
    table.loc[8, ["Value", "Quality"]], wide.iloc[2, 1] = (5000, bad), np.nan
    path = write(table.to_csv(index=False, sep=";", decimal=","))
    assert statistics(path, meters=TAGS) == pytest.approx(statistics(wide))


def test_a_wide_table_with_tags_flags_and_foreign_columns(write):
    wide = long().pivot(index="Timestamp", columns="TagName", values="Value")
    wide = wide.assign(Frequency=50.0, Operator="day shift", **{"SUB3.MW Quality": "Good"})
    result = gridmtd.check(GRID, write(wide.to_csv()), meters=TAGS)
    assert [s["statistic"] for s in result.snapshots] == EXPECTED
    assert result.notices == ("Passed over, as not ours: 'Frequency', 'Operator'.",)


@pytest.mark.parametrize(
    "cell", ["NaN", "Bad", "#N/A", "1e308", "-inf", "1e999", "I/O Timeout", "###"]
)
def test_what_is_no_reading_is_a_meter_that_is_out(cell, write):
    table, wide = plain().astype(object), plain()
    table.iloc[1, 20], wide.iloc[1, 20] = cell, np.nan
    assert statistics(write(table.to_csv(index=False))) == pytest.approx(statistics(wide))


def test_arrays_dictionaries_and_streams():
    table = plain()
    assert statistics(table.to_numpy()) == EXPECTED
    assert statistics(table.to_numpy()[:, ::-1], meters=NAMES[::-1]) == EXPECTED
    assert statistics(table.to_dict("list")) == EXPECTED
    assert (
        statistics(io.StringIO("An export\n\n" + table.to_csv(index=False, sep="\t"))) == EXPECTED
    )
    by_time = long().sort_values("Timestamp", kind="stable").to_csv(index=False)
    assert statistics(io.StringIO(by_time), meters=TAGS) == EXPECTED
    dated = gridmtd.check(GRID, table.set_index(pd.DatetimeIndex(TIMES)))
    assert dated.snapshots[0]["time"] == "2026-01-31T22:00:00"
    with pytest.raises(gridmtd.InputError, match="each of 54 meters"):
        gridmtd.check(GRID, np.zeros((3, 53)))


def test_times_that_differ_a_little_are_joined_by_an_interval():
    table = long()
    table["Timestamp"] = pd.to_datetime(table.Timestamp) + pd.to_timedelta(table.index % 5 - 2, "s")
    assert "--interval" in " ".join(gridmtd.check(GRID, table, meters=TAGS).notices)
    assert statistics(table, meters=TAGS, interval=60) == EXPECTED


def test_monitor_puts_a_wide_table_in_time_order():
    table = plain().assign(
        Date=[f"{t:%d/%m/%Y}" for t in TIMES], Time=[f"{t:%H:%M}" for t in TIMES]
    )
    table.loc[1, "bus:3"] += 100
    (event,) = gridmtd.monitor(GRID, table[::-1]).events
    assert (event["first"], event["first_time"]) == (2, "01/02/2026 08:00")


@pytest.mark.parametrize(
    "times",
    [
        ["2026-10-25 02:30", "2026-10-25 02:45", "2026-10-25 02:00", "2026-10-25 02:15"],
        ["2026-10-25 02:45 CEST", "2026-10-25 02:00 CET"],
        ["23:58", "23:59", "00:00", "00:01"],
        ["01/02/2026 23:00", "02/02/2026 00:00", "01/03/2026 00:00"],
        ["01/02/2026 23:00", "01/03/2026 00:00", "02/02/2026 00:00"],
    ],
)
def test_times_that_rise(times):
    order = TimeOrder(enumerate(times))
    assert order.ascending
    assert (np.diff(list(map(TimeParser(order.date_order), times))) > 0).all()


@pytest.mark.parametrize(
    ("readings", "options", "message"),
    [
        (
            "bus:1\n1\n",
            {"meters": pd.DataFrame({"meter": ["bus:1", "q_to:99"], "tag": ["a", "b"]})},
            "row 3.*no branch 99",
        ),
        (
            "a\n1\n",
            {"meters": pd.DataFrame({"meter": ["bus:1", "bus:2"], "tag": ["a", "A"]})},
            "row 3.*also in row 2",
        ),
        (
            "move,bus:1\n1,5\n2,6\n",
            {"plan": {1: 0.9}},
            "row 3: the move is 2, but the plan has one",
        ),
        ("move,bus:1\n1,5\n", {}, "row 2.*no --plan"),
        ("status:3,bus:1\n7,5\n", {}, r"row 2, column 1 .*1 for in"),
        ("i_from:3\n5\n", {}, "base kV"),
        ("time,tag,value\nsoon,bus:1,5\n", {}, "row 2, column 1 .*not a time"),
        ("time,tag,value\n1,bus:1,5\n1,bus:1,6\n", {}, "row 3.*another value.*row 2"),
        ("time,tag,value\n1,T1,5\n", {}, "no readings of the meters"),
    ],
)
def test_a_fault_is_named_with_its_row(readings, options, message, write):
    with pytest.raises(gridmtd.InputError, match=message):
        gridmtd.check(GRID, write(readings), **options)


@pytest.mark.slow
def test_memory_is_flat_in_the_length_of_a_long_table(write, monkeypatch):
    monkeypatch.setattr("gridmtd.formats.tables.snapshot_batches._BATCH_CELLS", 1000)
    monkeypatch.setattr("gridmtd.formats.tables.reader._LOOK_AHEAD", 100)
    peaks = []
    for count in (50, 50, 400):
        rows = plain(count).rename_axis(index="time", columns="tag").stack().rename("value")
        path = write(rows.to_csv())
        tracemalloc.start()
        assert gridmtd.monitor(GRID, path).snapshots == count
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] < 1.3 * peaks[1] + 2**20


def test_a_row_of_units_is_no_snapshot(write):
    header, rows = plain().set_axis(TIMES).rename_axis("time").to_csv().split("\n", 1)
    assert statistics(write(f"{header}\n{',MW' * 54}\n{rows}")) == EXPECTED


def test_a_tag_matches_however_its_accents_are_encoded():
    table = plain().set_axis([f"Su\u0308d {name}" for name in range(54)], axis=1)
    tags = pd.DataFrame({"meter": NAMES, "tag": [f"S\u00fcd {name}" for name in range(54)]})
    assert statistics(table, meters=tags) == EXPECTED


def test_a_repeated_row_keeps_an_alarm_or_an_exact_fit_and_is_otherwise_not_clear():
    exact, noisy = dense_h(GRID) @ np.linspace(0, -0.1, 14), plain().to_numpy()[0]
    result = gridmtd.check(GRID, np.repeat([exact, noisy + 50 * np.eye(54)[20], noisy], 2, axis=0))
    statuses = [each["status"] for each in result.snapshots]
    assert statuses == ["clear", "clear", "alarm", "alarm", "clear", "untestable"]
    assert "In 3 of 6 snapshots" in result.notices[0]
