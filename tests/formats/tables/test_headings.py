"""Headings of readings in other words."""

import pytest
from exports import METERS, long_text, read

import gridmtd

BOTH = pytest.mark.parametrize("live", [False, True])
PLAIN = [[0, 0, 0], [1, 1, 1]]


@BOTH
@pytest.mark.parametrize(
    "header",
    [
        "Zeitstempel,Messstelle,Wert,Qualität",
        "Datum/Uhrzeit,Tag,Messwert,Status",
        "Horodatage,Point,Valeur,Qualité",
        "Fecha y hora,Etiqueta,Valor,Calidad",
        "SourceTimestamp,NodeId,Value,StatusCode",
    ],
)
def test_a_long_table_in_other_words(header, live, write):
    rows = [(time, meter, time, "Good") for time in range(2) for meter in METERS]
    found = read(long_text([*rows[:-1], (1, "bus:3", 7, "Bad")], header), write, live)
    assert found.values == [[0, 0, 0], [1, 1, None]]


@pytest.mark.parametrize(
    ("header", "times"),
    [
        ("Datum,Uhrzeit", ["01.03.2026,24:00", "02.03.2026,00:15"]),
        ("Time (UTC),Date (UTC)", ["10:00,2026-03-02", "10:01,2026-03-02"]),
        ("Date,Time", ["46083,0.75", "46084,0.25"]),
        ("Time zone,Date Time", ["UTC,2026-03-02 10:00", "UTC,2026-03-02 10:01"]),
    ],
)
def test_a_time_in_two_columns(header, times, write):
    rows = [(time, meter, place) for place, time in enumerate(times) for meter in METERS]
    assert read(long_text(rows[::-1], f"{header},tag,value"), write, interval=60).values == PLAIN


@BOTH
def test_unknown_headings_of_a_long_table_are_named_as_the_cause(live, write):
    text = long_text([(0, meter, 5) for meter in METERS], "Aika,Tunnus,Arvo")
    with pytest.raises(gridmtd.InputError, match="head those columns time, tag and value"):
        read(text, write, live)


@pytest.mark.parametrize(
    "header",
    ["ServerTimestamp,{},x", "Datum,{},x", "{},Event Date,Event Time", "Datum,Uhrzeit,{}"],
)
def test_the_time_of_the_reading_is_preferred_to_other_times(header, write):
    cells = ",".join("{}" if each == "{}" else "10:00" for each in header.split(","))
    rows = [(cells.format(place), meter, place) for place in range(2) for meter in METERS]
    assert read(long_text(rows, f"{header.format('Timestamp')},tag,value"), write).values == PLAIN


@BOTH
def test_a_long_table_may_give_the_move_in_a_column(live, write):
    moves = {"9:00": "222", "9:01": "   ", "9:02": " 3 ", "9:03": "311"}
    rows = [
        (time, meter, 5, move)
        for time, own in moves.items()
        for meter, move in zip(METERS, own, strict=True)
    ]
    found = read(text := long_text(rows, "time,tag,value,Move"), write, live, moves=3)
    assert (found.moves, found.values[3]) == ([2, 2, 3, 1], [None, 5, 5])
    assert "row 11, column 4 (Move): most rows of this time have move 1" in found.notices
    assert "columns are not used: 'Move'" in read(text, write, live).notices
