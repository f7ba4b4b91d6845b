"""A stream gives what its file gives, or says why not."""

import io

import pandas as pd
import pytest
from exports import METERS, long_text, opened, read

import gridmtd


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("bus:1;bus:2\n30;60\n30.25;60\n30.125;60\n", [30, 30.25, 30.125]),
        ("bus:1;bus:2\n30.125;60\n30;60\n30.25;60\n", [30.125, 30, 30.25]),
        ("bus:1\tbus:2\n30,125\t60\n30,25\t60\n", [30.125, 30.25]),
        ("time;bus:1\n;MW\n1;30.125\n2;0.125\n", [30.125, 0.125]),
    ],
)
def test_the_decimal_mark_may_show_after_the_first_row(text, expected, write):
    for live in (False, True):
        assert [row[0] for row in read(text, write, live).values] == expected


@pytest.mark.parametrize("live", [False, True])
def test_a_mark_that_later_rows_contradict_is_refused(live, write):
    with pytest.raises(gridmtd.InputError, match=r"'1\.100'.*thousands"):
        read("bus:1\tbus:2\n1.100\t60\n30,25\t60\n", write, live)


def test_a_stream_names_the_meters_that_come_late_or_never(write):
    rows = [(t, m, t) for t in range(5) for m in METERS if t > 2 or m != "bus:3"]
    assert "bus:3 began late" in read(long_text(rows), write, live=True).notices
    meters = pd.DataFrame({"meter": ["Bus: 1", "bus:2", "bus:3", "bus:4"], "tag": [*"abcd"]})
    live = read(long_text(rows), write, live=True, meters=meters)
    assert [row[:3] for row in live.values] == read(long_text(rows), write, meters=meters).values
    assert "has d [bus:4], but no readings" in live.notices


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
def test_standard_input_in_any_encoding(encoding, write, monkeypatch):
    meters = pd.DataFrame({"meter": ["bus:1"], "tag": ["Süd"]})
    with write("Süd\r\n5\r\n".encode(encoding)).open(encoding="ascii") as stream:
        monkeypatch.setattr("sys.stdin", stream)
        with opened(stream, meters) as readings:
            assert readings.first.values.tolist() == [[5]]


def test_each_row_of_a_wide_stream_is_read_before_the_next_comes():
    lines = ["time,bus:1\n", *(f"2026-10-25 02:{m},1.100\n" for m in ("00", "30", "00", "30"))]
    stream = io.StringIO("".join(lines))
    with opened(stream) as readings:
        read_so_far = [stream.getvalue()[: stream.tell()].count("\n") for _ in readings]
    assert read_so_far == [2, 3, 4, 5]
