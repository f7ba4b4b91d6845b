"""Times in every form. The value of each snapshot is its place in true time, so order shows."""

import io
import random
from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import pandas as pd
import pytest
from exports import METERS, long_text, opened, read, wide_text

import gridmtd
from gridmtd.formats.tables.time_stamps import parse_stamp

START = datetime(2026, 3, 2, 10, 58, tzinfo=UTC)
BOTH = pytest.mark.parametrize("live", [False, True])


def rows_at(times):
    return [(time, meter, place) for place, time in enumerate(times) for meter in METERS]


def in_order(count):
    return [[place] * len(METERS) for place in range(count)]


@pytest.mark.parametrize(
    "text",
    [
        "2026-07-02 12:00:00 GMT+2",
        "2026-07-02 12:00 UTC+02:00",
        "2026-07-02 12:00 (UTC +2)",
        "2026-07-02 05:00 UTC−5",
        "2026-07-02 15:30 GMT+5:30",
        "2026-07-02 15:30 UTC+5.5",
        "2026-07-02 12:00:00 +0200 CEST",
        "2026-07-02T12:00:00+02:00[Europe/Berlin]",
        "Thu Jul 02 2026 12:00:00 GMT+0200 (Central European Summer Time)",
        "Thu Jul 02 12:00:00 CEST 2026",
        "02/07/2026 6:00:00 AM EDT",
        "02/07/2026 6:00:00 AM -04:00",
        "02.07.2026 12.00.00 MESZ",
        "12:00:00 02-07-2026 cest",
        "10:00 02/07/26",
        "Thu, 02/07/2026 10:00Z",
        "02-Jul-26 10:00:00",
        "2026-07-01 24:00 HST",
        "01.07.2026 24:00:00.000 -10:00",
    ],
)
def test_one_instant_in_many_spellings(text):
    assert parse_stamp(text, True).seconds == datetime(2026, 7, 2, 10, tzinfo=UTC).timestamp()


@BOTH
@pytest.mark.parametrize(
    "times",
    [
        ["23:59:00 11/02/2026", "00:00:00 12/02/2026", "00:00 13/02/2026", "00:00 01/03/2026"],
        ["11/02/2026 23:59", "12/02/2026 00:00", "13/02/2026 00:00", "01/03/2026 00:00"],
        ["02/11/2026 23:59", "02/12/2026 00:00", "02/13/2026 00:00", "03/01/2026 00:00"],
        ["2026-10-25 02:45 GMT+2", "2026-10-25 02:00 GMT+1", "2026-10-25 02:45 GMT+1"],
        ["2026-03-01 23:00", "2026-03-01 24:00", "2026-03-02 01:00"],
        ["26-02-27 10:00", "26-02-28 10:00", "26-03-01 10:00"],
        ["27.02.26 10:00", "28.02.26 10:00", "01.03.26 10:00"],
        ["28. 2. 2026 10:00", "1. 3. 2026 10:00", "2. 3. 2026 10:00"],
        ["23:59:00-31-01-2026", "00:00:00-01-02-2026", "00:01:00-01-02-2026"],
        ["23:00", "24:00", "01:00"],
        ["23:59", "00:00", "00:01"],
        ["06:00", "20:00", "21:00"],
    ],
)
def test_the_order_of_the_clock(times, live, write):
    for text in (long_text, wide_text):
        assert read(text(rows_at(times)), write, live).values == in_order(len(times))
        if not live:
            assert read(text(rows_at(times)[::-1]), write).values == in_order(len(times))


@pytest.mark.parametrize("first", [0, 20])
def test_a_day_of_clock_times_that_is_sorted_by_tag(first, write):
    rows = rows_at([f"{(first + hour) % 24}:00" for hour in range(24)])
    assert read(long_text(sorted(rows, key=lambda row: row[1])), write).values == in_order(24)


@BOTH
@pytest.mark.parametrize(
    ("spell", "unit"),
    [
        (lambda t: f"{t.timestamp() / 86400 + 25569:.6f}", "spreadsheet's day numbers"),
        (lambda t: f"{t.timestamp() / 86400 + 719529:.7f}", "MATLAB"),
        (lambda t: f"{t.timestamp():.0f}", "Unix seconds"),
        (lambda t: f"{t.timestamp():.0f}000", "milliseconds"),
        (lambda t: f"{t.timestamp():.0f}000000", "microseconds"),
        (lambda t: f"{t.timestamp() * 1e9:.12e}", "nanoseconds"),
        (lambda t: f"{t.timestamp() + 11644473600:.0f}0000000", "Windows"),
        (lambda t: f"{t:%Y%m%d%H%M%S}", "yyyymmddhhmmss"),
        (lambda t: f"{t:%Y%m%d%H%M%S}000", "yyyymmddhhmmssfff"),
        (lambda t: f"{t.timestamp() % 86400:.1f}", "as seconds"),
    ],
)
def test_an_interval_is_in_seconds_whatever_the_unit_of_the_times(spell, unit, live, write):
    rows = [
        (spell(START + timedelta(minutes=place, seconds=late)), meter, place)
        for place in range(4)
        for meter, late in zip(METERS, (-2, 0, 3), strict=True)
    ]
    found = read(long_text(rows), write, live, interval=60)
    assert found.values == in_order(4)
    assert unit in found.notices
    assert "overwritten" not in found.notices


@BOTH
@pytest.mark.parametrize(
    ("times", "interval"),
    [
        ([0, 1, 2], 60),
        ([46083, 46084, 46085], 86400),
        ([20260227, 20260228, 20260301], 86400),
        ([2026030222, 2026030223, 2026030300], 3600),
        ([202603021059, 202603021100, 202603021101], 60),
        ([1772445600000, 1772445660000, 1772445720000], 60000),
        ([46083.02, 46083.04, 46083.06], 0.02),
        ([0, 10**9, 2 * 10**9], 0),
    ],
)
def test_no_snapshot_is_lost_to_the_unit_of_its_time(times, interval, live, write):
    assert read(long_text(rows_at(times)), write, live, interval=interval).values == in_order(3)


@BOTH
def test_readings_that_are_overwritten_or_merged_get_a_notice(live, write):
    rows = rows_at(["10:00:00", "10:00:10", "10:01:00"])
    found = read(long_text(rows), write, live, interval=60)
    assert found.values == in_order(3)[1:]
    assert "overwritten and not tested (3 in all)" in found.notices
    assert "bus:1 in rows 2 and 5" in found.notices
    found = read(long_text(rows[:1] + rows), write, live)
    assert (found.values, "merged (1 in all)" in found.notices) == (in_order(3), True)
    assert "--interval is not used" in read(wide_text(rows), write, live, interval=60).notices


def autumn(zone, minutes, spelling="%Y-%m-%d %H:%M"):
    """The local times of six hours round the change, by the time zone database."""
    change = {"Europe/Berlin": (10, 25, 1), "America/Chicago": (11, 1, 7)}.get(zone, (4, 4, 16))
    first = datetime(2026, *change, tzinfo=UTC) - timedelta(hours=3)
    times = [first + timedelta(minutes=step) for step in range(0, 360, minutes)]
    local = [time.astimezone(ZoneInfo(zone)) for time in times]
    if spelling == "days":
        return [f"{t.replace(tzinfo=UTC).timestamp() / 86400 + 25569:.6f}" for t in local]
    return [f"{time:{spelling}}" for time in local]


ARRANGEMENTS = {
    "as it came": lambda rows: rows,
    "newest first": lambda rows: rows[::-1],
    "by text": lambda rows: sorted(rows, key=lambda row: row[0]),
    "by text, newest first": lambda rows: sorted(rows, key=lambda row: row[0])[::-1],
    "by text and tag": lambda rows: sorted(rows, key=lambda row: row[:2]),
    "by tag": lambda rows: sorted(rows, key=lambda row: row[1]),
    "by tag, newest first": lambda rows: sorted(rows, key=lambda row: row[1])[::-1],
}


@pytest.mark.parametrize("arrangement", ARRANGEMENTS)
@pytest.mark.parametrize(
    "times",
    [
        autumn("Europe/Berlin", 60),
        autumn("Europe/Berlin", 15, "%d.%m.%Y %H:%M"),
        autumn("Europe/Berlin", 20, "days"),
        autumn("Europe/Berlin", 30, "%Y%m%d%H%M%S"),
        autumn("Europe/Berlin", 30, "%Y-%m-%d %H:%M %Z"),
        autumn("America/Chicago", 30, "%m/%d/%Y %H:%M"),
        autumn("Australia/Sydney", 30, "%d/%m/%Y %H:%M"),
    ],
)
def test_the_autumn_change_keeps_every_snapshot_in_order(times, arrangement, write):
    rows, zoned = ARRANGEMENTS[arrangement](rows_at(times)), times[0].endswith("T")
    streams = not ("newest" in arrangement or "by tag" in arrangement or zoned)
    for live in (False, True) if streams else (False,):
        for found in (
            read(long_text(rows), write, live),
            read(long_text(rows), write, live, interval=300),
            read(wide_text(rows), write, live),
        ):
            assert found.values == in_order(len(times))
            assert ("comes twice" in found.notices) != zoned


@pytest.mark.parametrize("step", [1, -1])
def test_a_tag_that_misses_the_first_pass_stays_in_the_second(step, write):
    rows = rows_at(autumn("Europe/Berlin", 30))
    rows = [row for row in rows if not (row[1] == "bus:2" and row[2] in (4, 5))]
    values = read(long_text(rows[::step]), write).values
    assert [each[1] for each in values] == [0, 1, 2, 3, None, None, *range(6, 12)]


def test_a_night_in_utc_has_no_repeated_hour_in_any_order(write):
    rows = rows_at([f"2026-10-25 {hour:02}:{m}0" for hour in range(5) for m in (0, 3)])
    shuffled = random.Random(0).sample(rows, len(rows))
    for each in (shuffled, *(arrange(rows) for arrange in ARRANGEMENTS.values())):
        found = read(long_text(each), write)
        assert (found.values, found.notices) == (in_order(10), "")


def test_two_values_at_one_time_are_refused_without_advice_to_delete_one(write):
    with pytest.raises(gridmtd.InputError, match="UTC offset") as error:
        read(long_text(rows_at(["2026-06-01 02:00"] * 2)), write)
    assert "keep one" not in str(error.value)


@BOTH
@pytest.mark.parametrize(
    ("spelling", "unset"),
    [("2026-03-02 10:0{}", "1970-01-01 00:00"), ("177244560{}", "0"), ("46083.{}", "25569")],
)
def test_a_meter_that_is_stamped_1970(spelling, unset, live, write):
    rows = rows_at([spelling.format(place) for place in range(3)])
    rows = [(unset if meter == "bus:1" else time, meter, value) for time, meter, value in rows]
    found = read(long_text(rows), write, live)
    assert found.values == [[None, place, place] for place in range(3)]
    assert "Readings of bus:1 are not used" in found.notices


def test_a_long_run_of_1970_at_the_head_of_a_file(write, monkeypatch):
    monkeypatch.setattr("gridmtd.formats.tables.reader._LOOK_AHEAD", 3)
    rows = [(f"1970-01-01 00:0{place}", "bus:1", place) for place in range(4)]
    found = read(long_text(rows + rows_at(["2026-03-02 10:00"])), write)
    assert (found.values, "(4 in all)" in found.notices) == (in_order(1), True)


@BOTH
def test_1970_is_kept_in_a_wide_table_and_where_all_times_are_so(live, write):
    rows = rows_at(["2026-03-02 10:00", "1970-01-01 00:00", "2026-03-02 10:02"])
    found = read(wide_text(rows), write, live)
    assert (found.values, "never set" in found.notices) == (in_order(3), True)
    found = read(long_text(rows_at(["1970-01-01 00:00", "1970-01-01 00:01"])), write, live)
    assert (found.values, found.notices) == (in_order(2), "")


def test_a_meter_whose_clock_is_off_is_named(write):
    rows = rows_at(["2026-03-02 10:00", "2026-03-02 10:01"])
    rows = [(t.replace("2026", "2000") if m == "bus:2" else t, m, v) for t, m, v in rows]
    assert "Readings of bus:2 never share a time" in read(long_text(rows), write).notices


def test_a_guess_at_the_order_of_a_date_is_told(write):
    rows = rows_at(["02/02/2026", "01/03/2026"])
    assert "day first" in read(long_text(rows[::-1]), write).notices
    rows = rows_at(["01/03/2026", "02/02/2026"])
    assert "day first" in read(long_text(rows), write).notices
    assert "month first" in read(long_text(rows), write, live=True).notices


def test_dates_that_are_sorted_by_their_text(write):
    rows = sorted(rows_at(["27.02.26", "28.02.26", "01.03.26"]))
    assert read(long_text(rows), write).values == in_order(3)
    with pytest.raises(gridmtd.InputError, match="runs backwards"):
        read(long_text(rows_at(["27.02.26", "26.02.26"])), write, live=True)
    rows = sorted(rows_at(["11/02/2026", "12/02/2026", "01/03/2026"]))
    assert "month first" in read(long_text(rows), write).notices


def test_a_stream_joins_times_round_midnight_before_it_knows_the_order_of_dates(write):
    times = ["01/02/2026 23:59:59", "02/02/2026 00:00:00", "02/02/2026 00:00:01"]
    rows = [(time, meter, 0) for time, meter in zip(times, METERS, strict=True)]
    assert read(long_text(rows), write, live=True, interval=60).values == in_order(1)


@BOTH
@pytest.mark.parametrize("interval", [1e-300, 1e300])
def test_an_extreme_interval_is_refused(interval, live, write):
    with pytest.raises(gridmtd.InputError, match="seconds between snapshots"):
        read(long_text(rows_at(["10:00"])), write, live, interval=interval)


@pytest.mark.parametrize("time", ["9" * 400, "1e999", "-1e308", "2026-13-45", "25:00", "1:" * 60])
def test_an_extreme_time_is_refused_in_a_file_and_passed_over_in_a_stream(time, write):
    with pytest.raises(gridmtd.InputError, match=r"row 5.*not a time"):
        read(long_text(rows_at([1, time])), write, interval=1e-9)
    found = read(long_text(rows_at([1, time])), write, live=True, interval=1e-9)
    assert (found.values, "is not a time" in found.notices) == (in_order(1), True)


@BOTH
def test_the_ends_of_the_calendar(live, write):
    times = ["9999-12-31 23:00", "9999-12-31 24:00", "9999-12-31 23:59 GMT-12"]
    assert read(long_text(rows_at(times)), write, live, interval=1e-9).values == in_order(3)


def test_seconds_of_the_day_are_not_taken_for_1970(write):
    rows = [(40000, "bus:1", 1), (40001, "bus:1", 2), (100, "bus:2", 0)]
    assert read(long_text(rows), write).values == [[None, 0], [1, None], [2, None]]


@BOTH
@pytest.mark.parametrize(("first", "each"), [("2026-10-25 02:00", 3), ("2026-10-24 20:00", 2)])
def test_times_without_their_seconds_are_no_second_pass(first, each, live, write):
    times = [datetime.fromisoformat(first) + timedelta(minutes=10 * step) for step in range(50)]
    rows = rows_at([time for time in times for _ in range(each)])
    found = read(wide_text(rows), write, live)
    assert (found.values, found.notices) == (in_order(50 * each), "")


@pytest.mark.parametrize(
    "times",
    [
        ["2026-10-25 02:45 GMT+2", "2026-10-25 02:00 GMT+1", "2026-10-25 02:45 GMT+1"],
        ["23:59:00 11/02/2026", "00:00:00 12/02/2026", "00:01:00 12/02/2026"],
    ],
)
def test_check_takes_a_wide_file_by_the_clock_and_a_frame_by_its_rows(times, write):
    path = write(wide_text(sorted(rows_at(times))))
    assert [each["time"] for each in gridmtd.check("case9", path).snapshots] == times
    by_rows = gridmtd.check("case9", pd.read_csv(path)).snapshots
    assert [each["time"] for each in by_rows] == sorted(times)


@BOTH
def test_a_row_that_is_sent_twice_on_an_autumn_night_is_no_second_pass(live, write):
    rows = rows_at([f"2026-10-25 02:{minute}0" for minute in range(6)])
    text = long_text(rows[:4] + rows[3:])
    found = read(text, write, live)
    assert (found.values, "comes twice" in found.notices) == (in_order(6), False)
    with opened(stream := io.StringIO(text)) as readings:
        batches = iter(readings)
        assert [next(batches).values.tolist()[0] for _ in range(2)] == in_order(2)
        assert "02:50" in stream.read()


def test_a_shuffled_hour_of_an_autumn_night_is_no_second_pass(write):
    rows = rows_at([f"2026-10-25 02:{minute:02}" for minute in range(30)])
    found = read(long_text(random.Random(0).sample(rows, len(rows))), write)
    assert (found.values, found.notices) == (in_order(30), "")


def test_the_times_of_a_wide_file_that_is_in_order_are_parsed_once(write, monkeypatch):
    parsed = []

    def counted(text, order):
        parsed.append(text)
        return parse_stamp(text, order)

    monkeypatch.setattr("gridmtd.formats.tables.times.parse_stamp", counted)
    times = [str(START + timedelta(seconds=4 * step)) for step in range(50)]
    assert read(wide_text(rows_at(times)), write).values == in_order(50)
    assert parsed.count(times[-1]) == 1
