"""A feed goes on past its bad rows, and says so. The value of a snapshot is its place in time."""

import gc
import io
import itertools
import random
import tracemalloc
from datetime import datetime, timedelta

import numpy as np
import pandas as pd
import pytest
from exports import METERS, opened, read
from field import Field
from typer.testing import CliRunner

import gridmtd
from gridmtd.cli.main import app
from gridmtd.formats.tables.time_stamps import parse_stamp

BOTH = pytest.mark.parametrize("live", [False, True])
WIDE, LONG = "time,bus:1,bus:2,bus:3\n", "time,tag,value\n"
COUNT = 30


def at(place):
    return str(datetime(2026, 3, 2, 10) + timedelta(minutes=place))


def lines(header, place, time=None):
    time = time or at(place)
    if header == WIDE:
        return f"{time}{f',{place}.250' * 3}\n"
    return "".join(f"{time},{meter},{place}.250\n" for meter in METERS)


def feed(header, extra="", after=15, places=range(COUNT)):
    return header + "".join(lines(header, place) + extra * (place == after) for place in places)


def whole(places=range(COUNT)):
    return [[place + 0.25] * 3 for place in places]


@BOTH
@pytest.mark.parametrize("header", [WIDE, LONG])
@pytest.mark.parametrize("after", [0, 15, COUNT - 1])
def test_a_row_of_the_wrong_shape_is_passed_over(header, after, live, write):
    for extra, notice in [
        (f"{at(after)},bus:1\n", "cut short"),
        (f"{at(after)},bus:1,1,2,3,4\n", "too many cells"),
        (header, "Repeated header"),
        ("\x00\x1b[2J?\n", "passed over"),
    ]:
        found = read(feed(header, extra, after), write, live)
        assert found.values == whole()
        assert notice in found.notices
        assert "(1 in all)" in found.notices


@pytest.mark.parametrize("header", [WIDE, LONG])
def test_a_stream_passes_over_what_is_late_garbled_or_far_ahead(header, write):
    for extra, notice in [
        (lines(header, 99, at(3.5)), "Late rows"),
        ("".join(lines(header, 99, at(place)) for place in range(2, 12)), "Late rows"),
        (lines(header, 99, "2099-01-01 00:00:00"), "far ahead"),
        (lines(header, 99, at(25)), "far ahead"),
        (lines(header, 99, "2026-03-0#~"), "not a time"),
        (lines(header, 99).replace(",", ',"', 1).splitlines()[0] + "\n", "cut short"),
        (lines(header, 99, "Total"), "summary"),
        ("x" * 200_000 + "\n", "passed over"),
    ]:
        found = read(feed(header, extra), write, live=True)
        assert (found.values, notice in found.notices) == (whole(), True)
        assert len(found.notices) < 1000


def test_a_long_stream_passes_over_a_bad_reading_alone(write):
    for extra in ("bus:99,1", "tap:1,1", "bus:1,7", "status:3,7", 'bus:1,"1,100"'):
        found = read(feed(LONG, f"{at(15)},{extra}\n"), write, live=True)
        assert (found.values, "passed over (1 in all)" in found.notices) == (whole(), True)


@BOTH
def test_repeated_rows_are_passed_over_until_they_are_a_frozen_feed(live, write):
    found = read(feed(WIDE, lines(WIDE, 14) + lines(WIDE, 15) * 2), write, live)
    assert found.values == whole()
    assert "Repeated rows are passed over (3 in all" in found.notices
    assert len(read(feed(WIDE, lines(WIDE, 15) * 25), write, live).values) == COUNT + 15


@pytest.mark.parametrize("header", [WIDE, LONG])
def test_a_true_gap_loses_nothing(header, write):
    places = [0, 1, 2, 50, 51, 52, 5000, 9000, 9001, 20_000]
    found = read(feed(header, places=places), write, live=True)
    assert (found.values, found.notices) == (whole(places), "")


@pytest.mark.parametrize("header", [WIDE, LONG])
@pytest.mark.parametrize("wrong", [[0], [0, 1], [10, 11, 12]])
def test_a_stream_comes_back_from_a_clock_that_was_far_ahead(header, wrong, write):
    rows = (lines(header, p, at(p + 10**7 * (p in wrong))) for p in range(COUNT))
    found = read(header + "".join(rows), write, live=True)
    assert (found.values, "Time went back" in found.notices) == (whole(), True)


def test_one_meter_whose_clock_is_far_ahead_loses_only_its_own_readings(write):
    rows = [f"{at(p + 10**6 * (m == 'bus:2'))},{m},{p}.25\n" for p in range(9) for m in METERS]
    found = read(LONG + "".join(rows), write, live=True)
    assert found.values == [[place + 0.25, None, place + 0.25] for place in range(9)]


def test_a_late_row_does_not_spoil_the_next_midnight(write):
    times = ["22:00", "22:30", "23:00", "22:15", "23:30", "00:00", "23:45", "00:30", "01:00"]
    rows = (lines(WIDE, place, time) for place, time in enumerate(times))
    assert read(WIDE + "".join(rows), write, live=True).values == whole([0, 1, 2, 4, 5, 7, 8])


def test_a_late_status_counts_from_when_it_comes_unless_a_newer_one_has(write):
    text = feed(LONG, f"{at(0)},status:3,1\n", after=0, places=range(4))
    text += f"{at(2)},status:3,0\n{at(1)},status:3,1\n{lines(LONG, 4)}"
    assert read(text, write, live=True).statuses == [[True]] * 3 + [[False]] * 2


@pytest.mark.parametrize("unknown", ["7", "1.5", "2x"])
def test_nothing_is_tested_under_a_move_that_is_not_known(unknown, write):
    moves = ["1", "", unknown, "", "2", ""]
    text = "move,bus:1\n" + "".join(f"{move},{place}\n" for place, move in enumerate(moves))
    found = read(text, write, live=True, moves=2)
    assert (found.values, found.moves) == ([[0], [1], [4], [5]], [1, 1, 2, 2])
    assert "move is not known are passed over (2 in all" in found.notices


@BOTH
@pytest.mark.parametrize("header", [WIDE, LONG])
def test_a_last_line_that_is_cut_anywhere_is_never_misread(header, live, write):
    text = feed(header)
    assert read(text[:-1], write, live).values == whole()
    for cut in range(2, len(text.splitlines()[-1]) + 1):
        found = read(text[:-cut], write, live)
        if header == WIDE and text[:-cut].endswith(",29.250,29.250,"):  # as if that meter were out
            assert found.values == [*whole()[:-1], [29.25, 29.25, None]]
            continue
        assert found.values == whole()[:-1] + [[29.25, 29.25, None]] * (header == LONG)
        assert "passed over (1 in all)" in found.notices


def test_a_typed_file_keeps_a_last_line_that_only_may_be_cut(write):
    found = read("bus:1,bus:2\n1,2.25\n3,4", write)
    assert (found.values, "looks cut short" in found.notices) == ([[1, 2.25], [3, 4]], True)
    found = read("bus:1\n" + "2.25\n" * 20 + "2.3", write)
    assert (found.values[-1], "looks cut short" in found.notices) == ([2.3], True)
    text = "bus:1,move\n" + "".join(f"5,{move}\n" for move in range(1, 13))
    assert read(text[:-2], write, moves=12).moves == list(range(1, 12))


@BOTH
def test_rows_are_read_by_their_own_header(live, write):
    text = f"{WIDE}10:00,1,2,3\nbus:3,time,bus:1,bus:2\n3,10:01,1,2\ntime,bus:2,bus:1\n10:02,2,1\n"
    found = read(f"{text}{WIDE}10:03,1,2,3\n", write, live)
    assert found.values == [[1, 2, 3], [1, 2, 3], [1, 2, None], [1, 2, 3]]
    assert "row 5 adds or lacks columns" in found.notices


@BOTH
def test_a_table_whose_form_is_wrong_is_refused(live, write):
    with pytest.raises(gridmtd.InputError, match=r"row 2.*if commas mark decimals"):
        read(feed(WIDE).replace(".", ","), write, live)
    with pytest.raises(gridmtd.InputError, match=r"row 2.*the move is 5"):
        read("move,bus:1\n" + "5,1\n" * 20, write, live, moves=2)


def test_a_file_with_many_faulty_rows_is_refused(write):
    with pytest.raises(gridmtd.InputError, match=r"row 18.*cut short"):
        read(feed(WIDE, f"{at(15)},1\n" * 8), write)


def test_monitor_passes_over_a_repeated_row_of_a_frame_and_check_keeps_it():
    table = pd.read_csv(io.StringIO(feed(WIDE, lines(WIDE, 15))))
    for in_order in (True, False):
        with opened(table, in_order=in_order) as readings:
            assert len(readings.first.rows) == COUNT + (not in_order)


def test_a_live_user_hears_at_once_but_not_of_every_row(caplog):
    with opened(io.StringIO(feed(WIDE, "1,\x1b\n" * 100))) as readings:
        heard = [len(caplog.records) for _ in readings]
    assert heard == [0] * 16 + [7] * 14


def test_the_command_tells_standard_error():
    result = CliRunner().invoke(app, ["check", "case9", "-"], input=feed(WIDE, "1,2\n"))
    assert "gridmtd: note: Passed over the input, row 18" in result.stderr


@pytest.mark.parametrize("header", [WIDE, LONG])
def test_no_damage_to_a_row_ends_a_stream_or_costs_the_rows_after_it(header, write):
    rng, rows = random.Random(0), feed(header).splitlines(keepends=True)
    for _ in range(60):
        place = rng.randrange(len(rows) // 3, len(rows) // 2)
        row, start = rows[place], rng.randrange(len(rows[place]))
        junk = "".join(rng.choices('0129,,;"\r\n-:.e\x00é ', k=rng.randrange(4)))
        damaged = row[:start] + junk + row[start + rng.randrange(9) :]
        found = read("".join([*rows[:place], damaged, *rows[place + 1 :]]), write, live=True)
        assert [each[:3] for each in found.values[-10:]] == whole()[-10:]


class Endless:
    def __init__(self, header):
        def rows():
            yield header
            for place in itertools.count():
                yield from lines(header, place).splitlines(keepends=True)
                if place > 2:
                    yield f"{at(place)},junk{place},{place}x{',' * (place % 3)}{place % 2 or ''}\n"
                    yield f"{at(place - 2)},bus:1,{place}{',1' * (header == WIDE)}\n"

        self.readline = rows().__next__


@pytest.mark.slow
@pytest.mark.parametrize("header", [WIDE, LONG])
def test_the_memory_of_a_stream_full_of_faults_is_flat(header, caplog, monkeypatch):
    bounds = "row_screen._MOST_TAGS long_layout._MOST_FOREIGN_TAGS layouts._MOST_UNKNOWN_NAMES"
    for bound in (*bounds.split(), "repeated_rows._ROWS_KEPT"):
        monkeypatch.setattr(f"gridmtd.formats.tables.{bound}", 100)
    monkeypatch.setattr("gridmtd.formats.tables.times.parse_stamp", parse_stamp.__wrapped__)
    caplog.set_level("ERROR")
    parse_stamp("2026-03-02 23:00", 0)  # which loads the time zones
    sizes = []
    with opened(Endless(header)) as readings:
        batches = iter(readings)
        tracemalloc.start()
        for count in (600, 1200):
            assert sum(1 for _ in itertools.islice(batches, count)) == count
            gc.collect()  # which also empties the free lists
            sizes.append(tracemalloc.get_traced_memory()[0])
        tracemalloc.stop()
    assert sizes[1] < sizes[0] + 20_000


def test_a_feed_that_outlasts_its_schedule_is_an_event_and_counts_as_untested(plan14, tmp_path):
    schedule, rng = gridmtd.schedule("case14", plan14, moves=2, seed=0), np.random.default_rng(0)
    table = Field("case14").snapshots(rng, 14, schedule.moves[1])
    table["move"] = [2] * 4 + list(range(3, 13))
    for part in (table[:9], table[9:]):
        stream = io.StringIO(part.to_csv(index=False))
        result = gridmtd.monitor("case14", stream, schedule, state=tmp_path / "state")
    (event,) = result.events
    assert (event["cause"], "schedule lacks" in event["text"]) == ("readings", True)
    assert result.snapshots - result.unanswered == 4
    assert "could not be tested" in result.warning
