"""Statuses as single and double points."""

import pandas as pd
import pytest
from exports import long_text, opened, read

import gridmtd

BOTH = pytest.mark.parametrize("live", [False, True])
LAYOUTS = pytest.mark.parametrize("long", [False, True])


def table(long, *columns):
    names = ["bus:1", *(f"status:{n}" for n in range(1, len(columns) + 1))]
    rows = [(time, 5, *row) for time, row in enumerate(zip(*columns, strict=True))]
    if not long:
        return long_text(rows, ",".join(["time", *names]))
    return long_text((row[0], *each) for row in rows for each in zip(names, row[1:], strict=True))


def by_branch(found):
    return [list(map(int, each)) for each in zip(*found.statuses, strict=True)]


@BOTH
@LAYOUTS
@pytest.mark.parametrize(
    ("columns", "expected", "notice"),
    [
        ([[2, 0, 1, 3, 2]], [[1, 1, 0, 0, 1]], "in transit, faulty or unreadable (2 in all)"),
        ([["10", "00", "01", "11"]], [[1, 1, 0, 0]], "double points"),
        ([["on", "intermediate", "off"]], [[1, 1, 0]], "in transit"),
        ([[1, 1], [2, 2]], [[0, 0], [1, 1]], "status:1 is always 1, which could be open or closed"),
        ([[0, 1], [2, 1]], [[0, 1], [1, 0]], "2 is closed and 1 is open: status:2."),
        ([[1], [1], [2]], [[1], [1], [1]], "taken as closed"),
    ],
)
def test_what_the_values_show(columns, expected, notice, long, live, write):
    found = read(table(long, *columns), write, live)
    assert by_branch(found) == expected
    assert notice in found.notices


@BOTH
@LAYOUTS
def test_the_meters_table_gives_the_codes(long, live, write):
    meters = write(
        "meter,closed,open\nbus:1,,\nstatus:1,2,\nstatus:2,1,2\nstatus:3,0,\nstatus:4,Ein,Aus\n",
        "meters.csv",
    )
    found = read(table(long, [1, 1], [1, 2], [1, 0], ["AUS", "EIN"]), write, live, meters=meters)
    assert (by_branch(found), found.notices) == ([[0, 0], [1, 0], [0, 1], [0, 1]], "")


def test_a_data_frame_of_ones_follows_the_meters_table_too():
    meters = pd.DataFrame({"meter": ["bus:1", "status:1"], "closed": [None, 2]})
    with opened(pd.DataFrame({"bus:1": [5.0], "status:1": [1]}), meters) as readings:
        assert readings.first.in_service.tolist() == [[False]]


@LAYOUTS
@pytest.mark.parametrize(("code", "status"), [(1, 0), (0, 1)])
def test_a_stream_says_when_a_late_2_changes_what_a_code_meant(
    code, status, long, write, monkeypatch
):
    monkeypatch.setattr("gridmtd.formats.tables.reader._LOOK_AHEAD", 1)
    text = table(long, [code] * 4 + [2])
    assert by_branch(read(text, write)) == [[status] * 4 + [1]]
    assert "misread at first in status:1" in read(text, write, live=True).notices


def test_a_2_of_bad_quality_shows_nothing(write):
    rows = [(0, 5, 1, "Good"), (1, 5, 2, "Bad"), (2, 5, 1, "Good")]
    found = read(long_text(rows, "time,bus:1,status:1,status:1 quality"), write)
    assert by_branch(found) == [[1, 1, 1]]


def test_a_status_is_carried_forward_in_time_and_not_down_the_file(write):
    text = long_text([(3, 3, ""), (2, 2, 0), (1, 1, "")], "time,bus:1,status:1")
    found = read(text, write, in_order=False)
    assert (found.values, by_branch(found)) == ([[1], [2], [3]], [[1, 0, 0]])


@pytest.mark.parametrize(
    ("row", "message"), [("bus:1,2,1", "for a status"), ("status:1,2,2", "another under open")]
)
def test_codes_that_make_no_sense(row, message, write):
    with pytest.raises(gridmtd.InputError, match=f"row 2.*{message}"):
        read("bus:1\n5\n", write, meters=write(f"meter,closed,open\n{row}\n", "meters.csv"))


@BOTH
@pytest.mark.parametrize("mark", ".,")
@pytest.mark.parametrize(("closed", "opened"), [(1, 0), (2, 1)])
def test_a_status_with_three_decimals(closed, opened, mark, live, write):
    rows = [f"5{mark}250;{code}{mark}000" for code in (closed, opened, closed)]
    found = read("\n".join(["bus:1;status:1", f"0{mark}500;{closed}{mark}000", *rows]), write, live)
    assert by_branch(found) == [[1, 1, 0, 1]]
