"""A table that is read in parts gives the snapshots of the whole."""

import io
from datetime import datetime, timedelta

import numpy as np
import pandas as pd
import pytest
from exports import opened

import gridmtd

GRID = gridmtd.load("case14")
MINUTES = [datetime(2026, 4, 30, 23, 54) + timedelta(minutes=step) for step in range(12)]
AUTUMN = [f"2026-10-25 0{hour}:{m}0" for hour in (0, 1, 2, 2, 3, 4) for m in (0, 3)]
ISO = list(map(str, MINUTES))


def export(times):
    """Statuses, moves and the tap are given only when they change. The status is a double point."""
    rng = np.random.default_rng(0)
    table = pd.DataFrame(
        rng.normal(size=(len(times), 3)).round(3), columns=["bus:1", "bus:2", "bus:3"]
    )
    table.insert(0, "time", times)
    changes = {"move": {0: 2, 3: 3, 8: 1}, "status:3": {0: 2, 2: 1, 9: 2}, "status:4": {7: "open"}}
    for name, values in (changes | {"tap:8": {1: 1.0125, 10: 0.978}}).items():
        table[name] = pd.Series(values, dtype=object)
    return table


def snapshots(table, write, form, carried=None, **options):
    """What the estimator would be given, and the carry-over after each snapshot."""
    if "long" in form:
        table = table.melt("time", var_name="tag", ignore_index=False).dropna()
        table = table.sort_index(kind="stable")
    text = table.to_csv(index=False)
    source = io.StringIO(text) if "live" in form else write(text)
    found, carry_overs = [], []
    with opened(source, grid=GRID, moves=3, carried=carried, **options) as readings:
        for batch in readings:
            carry_overs += list(batch.carried)
            for at, stated in enumerate(batch.settings):
                out = {*readings.status_rows[~batch.in_service[at]].tolist(), *stated.switched}
                values = np.nan_to_num(batch.values[at], nan=99).tolist()
                found.append((batch.times[at], values, batch.moves[at], out, stated.taps))
        return found, carry_overs, " ".join(readings.notices)


FORMS = pytest.mark.parametrize("form", ["wide", "long", "live wide", "live long"])


@FORMS
@pytest.mark.parametrize(
    "times",
    [ISO, [f"{t:%d/%m/%Y %H:%M}" for t in MINUTES], AUTUMN],
    ids=["iso", "day first", "autumn"],
)
def test_any_cut_with_any_overlap(times, form, write):
    table = export(times)
    whole, carried, _ = snapshots(table, write, form)
    assert whole[8][2:] == (1, {2, 3}, ((7, 1.0125),))
    other_order = table[["time", *table.columns[:0:-1]]]
    for cut in (1, 5, 6, 7, 12):
        for start in {0, cut - 1, min(cut, 11)}:
            rest, _, notices = snapshots(other_order[start:], write, form, carried[cut - 1])
            assert rest == whole[cut:]
            assert (f"passed over ({cut - start} in all" in notices) == (start < cut)


def test_rows_that_share_a_time_are_told_apart_by_their_readings(write):
    table = export([time for time in ISO[:4] for _ in range(3)])
    whole, carried, _ = snapshots(table, write, "wide")
    for start in (0, 4, 5):
        assert snapshots(table[start:], write, "wide", carried[4])[0] == whole[5:]


@pytest.mark.parametrize("wrong", ["2099-01-01 00:00:00", "2026-05-01 00:59:00"])
def test_a_future_time_at_the_end_of_a_part_does_not_hide_the_next(write, wrong):
    table = export(ISO)
    first = table[:6].assign(time=[*ISO[:5], wrong])
    carried = snapshots(first, write, "wide")[1][-1]
    rest = snapshots(table[3:], write, "wide", carried)[0]
    assert [each[0] for each in rest] == ISO[5:]


@FORMS
def test_earlier_readings_are_not_said_to_have_been_tested(form, write, caplog):
    table = export(ISO)
    carried = snapshots(table[6:], write, form)[1][-1]
    rest, _, notices = snapshots(table[:6], write, form, carried)
    assert (rest, "may never have been tested" in notices) == ([], True)
    assert caplog.text.count("where the state file ends") == ("live" in form)
    assert "has had already" in snapshots(table[6:], write, form, carried)[2]


def test_a_status_after_the_last_readings_of_a_file_is_carried(write):
    table = export(ISO)
    table.loc[7, ["bus:1", "bus:2", "bus:3"]] = np.nan
    carried = snapshots(table[:8], write, "long")[1][-1]
    assert snapshots(table[8:], write, "long", carried)[0] == snapshots(table, write, "long")[0][7:]


def test_a_count_may_start_again(write):
    table = export(range(12))
    carried = snapshots(table, write, "wide")[1][-1]
    assert len(snapshots(table, write, "wide", carried)[0]) == 12


@FORMS
def test_held_values_are_carried_with_their_ages(form, write):
    table = export(ISO)
    table.loc[2:8, "bus:2"] = table.loc[5:, "bus:3"] = np.nan
    whole, carried, _ = snapshots(table, write, form, hold=240)
    assert [each[1][1] != 99 for each in whole] == [True] * 6 + [False] * 3 + [True] * 3
    for start, cut in ((3, 3), (1, 4), (7, 7)):
        assert snapshots(table[start:], write, form, carried[cut - 1], hold=240)[0] == whole[cut:]
