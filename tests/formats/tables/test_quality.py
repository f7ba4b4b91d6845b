"""Quality flags of each usual source, from a file and from a stream."""

import io
from pathlib import Path

import pandas as pd
import pytest
from exports import METERS, long_text, opened, read
from reference import grid_of

import gridmtd

BOTH = pytest.mark.parametrize("live", [False, True])
FIRST_OUT = [[None, 0, 0], [1, 1, 1], [2, 2, 2]]


def flagged(heading, good, bad, is_bad=lambda time, meter: (time, meter) == (0, "bus:1")):
    rows = [(t, m, t, f'"{bad if is_bad(t, m) else good}"') for t in range(3) for m in METERS]
    return long_text(rows, f"time,tag,value,{heading}")


@BOTH
@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("time_day_numbers", {"interval": 60}),
        ("time_repeated_hour", {}),
        ("time_clock_first", {}),
        ("quality_two_columns", {}),
        ("quality_bad_first_row", {}),
    ],
)
def test_clean_exports_of_a_triangle_are_clear_and_in_order(name, options, live):
    path = Path(__file__).parents[2] / "data" / "readings" / f"{name}.csv"
    source = io.StringIO(path.read_text()) if live else path
    result = gridmtd.check(grid_of([(1, 2), (2, 3), (1, 3)]), source, **options)
    rows = range(2, len(path.read_text().splitlines()), 5)
    assert [(s["row"], s["status"]) for s in result.snapshots] == [(row, "clear") for row in rows]


@BOTH
@pytest.mark.parametrize(
    ("heading", "good", "bad"),
    [
        ("Quality", 192, 0),
        ("Quality", "192.0", "24.0"),
        ("Quality", "0xC0", "0x40"),
        ("Quality", "0x000000C0", "0x00000000"),
        ("Quality", 0x400C0, 0x40000),
        ("Quality", "Good, Non-Specific, Not Limited", "Uncertain, Last Usable Value"),
        ("Quality", "OPC_QUALITY_GOOD", "OPC_QUALITY_COMM_FAILURE"),
        ("Quality", "ihOPCGood", "ihOPCBad"),
        ("Quality", "192 (Good)", "Not good"),
        ("Quality", "0x00000000", "0x80310000"),
        ("Quality", "0x00960000", "0x40900000"),
        ("Quality", 0, -2144272384),
        ("Quality", 192, -2147483136),
        ("Quality", "StatusCode(Good)", "StatusCode(BadNoCommunication)"),
        ("StatusCode", "StatusCode(value=0)", "StatusCode(value=2147483648)"),
        ("Status Code", 0, 2**30),
        ("Status", "Good [0x00000000]", "Good_NoData"),
        ("Quality", 133, 1),
        ("Quality", 0, 16),
        ("QualityDetail", 252, 24),
        ("Quality", 100, 0),
        ("Status", 0, -254),
        ("Good", "True", "False"),
        ("IsGood", 1, 0),
        ("Questionable", "False", "True"),
        ("is_bad", "0.0", 1),
        ("q", "0000000000000", "0100000000000"),
        ("q", "0x0000", "0xC000"),
        ("Validity", "VALIDITY_GOOD", "good|oldData"),
        ("q", "validity=good, overflow=false, test=false", "validity=good, test=true"),
        ("Flags", "VALID TELEMETERED NORMAL", "NOTVALID TELEMETERED NORMAL"),
        ("Flags", "Valid", "Held, Normal"),
        ("Data Quality", "valid", "NOT_VALID"),
        ("Quality", "Normal", "Out of normal range"),
        ("Quality", "OK", "No Good Data"),
        ("QDS", 0, 192),
        ("Source quality", 1, 0),
        ("Source quality", "Good", "Poor"),
        ("Source quality", "Fine", "Bad"),
        ("q", 0, 128),
        ("Quality", 0, 100),
        ("Quality", 1, 99999),
        ("Quality", "Good (not stale)", "Good (stale)"),
        ("Quality", 0, 448),
    ],
)
def test_a_bad_first_reading_is_out_and_the_good_ones_are_read(heading, good, bad, live, write):
    found = read(flagged(heading, good, bad), write, live)
    assert found.values == FIRST_OUT
    assert "a meter that is out" in found.notices
    assert "misread" not in found.notices


@BOTH
def test_each_column_has_its_own_codes(live, write):
    flags = {(0, "bus:1"): (1, 24, 0), (0, "bus:2"): (133, 150, 192)}
    rows = [(t, m, t, *flags.get((t, m), (0, 192, 192))) for t in range(3) for m in METERS]
    header = "time,tag,value,Quality,QualityDetail,OPCQuality"
    assert read(long_text(rows, header), write, live).values == FIRST_OUT
    assert read(long_text(rows[3:], header), write, live).notices == ""


@BOTH
def test_a_guess_is_always_told(live, write):
    assert "Quality 0 is taken as good" in read(flagged("Quality", 0, 0), write, live).notices
    assert "Quality 0 is taken as bad" in read(flagged("OPCQuality", 0, 24), write, live).notices
    assert "not used: 'Health'" in read(flagged("Health", "fine", "poor"), write, live).notices


@BOTH
@pytest.mark.parametrize(("heading", "dead"), [("Quality", 1), ("OPCQuality", 2)])
def test_a_feed_that_opens_dead(heading, dead, live, write):
    found = read(flagged(heading, 192, 0, lambda time, _: time < dead), write, live)
    assert found.values == [[None if time < dead else time] * 3 for time in range(3)]


def test_a_stream_says_when_later_rows_show_that_it_misread_the_first(write, monkeypatch):
    monkeypatch.setattr("gridmtd.formats.tables.reader._LOOK_AHEAD", 1)
    rows = [(t, m, t, 192 * (t == 3)) for t in range(5) for m in METERS]
    text, out = long_text(rows, "time,tag,value,Quality"), [None] * 3
    assert read(text, write).values == [out, out, out, [3] * 3, out]
    live = read(text, write, live=True)
    assert live.values[3:] == [[3] * 3, out]
    assert "took quality '0' as good (9)" in live.notices


def test_a_stream_says_when_the_commoner_code_changes(write):
    text = long_text([(5, code) for code in (1, 1, 0, 0, 0)], "bus:1,quality")
    assert read(text, write).values == [[None], [None], [5], [5], [5]]
    assert "'1' as good (2)" in read(text, write, live=True).notices


@BOTH
@pytest.mark.parametrize(
    "header",
    [
        "bus:1,Bus: 1 Quality,bus:2,bus:2.q,bus:3,bus:3 (StatusCode),status:1,status:1 quality",
        "bus:1,Quality,bus:2,Quality,bus:3,Quality,status:1,Quality",
        "bus:1,Quality,bus:2,Quality.1,bus:3,Quality.2,status:1,Quality.3",
    ],
)
def test_flags_of_single_columns_in_a_wide_table(header, live, write):
    rows = [(0, 0, 0, 192, 0, 192, 0, 0), *((t, 192, t, 192, t, 192, 0, 192) for t in (1, 2))]
    found = read(long_text(rows, header), write, live)
    assert (found.values, found.statuses) == (FIRST_OUT, [[True], [False], [False]])


@pytest.mark.parametrize(("quality", "lines"), [(192, 5), (0, 8)])
def test_a_stream_waits_for_one_more_snapshot_only_where_its_codes_are_in_doubt(
    quality, lines, write
):
    text = flagged("Quality", quality, quality)
    stream = io.StringIO(text)
    with opened(stream, meters=write("\n".join(["meter", *METERS]))) as readings:
        assert readings.first.values.tolist() == [[0, 0, 0]]
        assert text[: stream.tell()].count("\n") == lines


@BOTH
def test_nothing_but_0_is_good_as_in_opc_ua_unless_the_heading_says_da(live, write):
    found = read(flagged("OPCQuality", 0, 0), write, live)
    assert found.values == [[time] * 3 for time in range(3)]
    assert "Quality 0 is taken as good" in found.notices
    assert read(flagged("OPC DA Quality", 0, 0), write, live).values == [[None] * 3] * 3


@BOTH
@pytest.mark.parametrize(
    ("heading", "cell"),
    [("Quality Limit", "Not Limited"), ("Quality ID", 7), ("Q", 12.5), ("Status Text", "No error")],
)
def test_a_column_that_only_sounds_like_quality_takes_nothing_out(heading, cell, live, write):
    text = flagged(f"Quality,{heading}", f'Good","{cell}', f'Bad","{cell}')
    found = read(text, write, live)
    assert (found.values, f"{heading!r} shows no flag" in found.notices) == (FIRST_OUT, True)


@BOTH
def test_reactive_power_beside_a_tag_is_no_flag(live, write):
    meters = pd.DataFrame({"meter": ["bus:1"], "tag": ["Mill"]})
    found = read("Mill,Mill Q\n5,0\n6,3.5\n7,12\n", write, live, meters=meters)
    assert found.values == [[5], [6], [7]]


def test_flags_that_stand_before_their_columns(write):
    text = "time,Quality,bus:1,Quality,bus:2\n0,Good,1,Bad,2\n1,Bad,3,Good,4\n"
    assert read(text, write).values == [[1, None], [None, 4]]
