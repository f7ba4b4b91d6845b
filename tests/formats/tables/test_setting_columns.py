"""Tap, shift and shunt columns, against readings from PYPOWER."""

import io
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from exports import opened
from field import Field
from ordinary import Operation, Telemetry, run, telemetry

import gridmtd

OPERATION = Operation(taps=((5, 8, 0.05),), shifts=((9, 10, 3.0),), banks=((13, 9, 0.0),))


@pytest.fixture(scope="module")
def day():
    site, rng = Field("case14"), np.random.default_rng(1)
    truth = run(site, rng, [{}], 24, OPERATION)
    return telemetry(site, rng, truth, Telemetry(settings_given=True)).drop(columns="move")


def statistics(readings, **options):
    return [each["statistic"] for each in gridmtd.check("case14", readings, **options).snapshots]


def as_stream(table):
    return io.StringIO(table.to_csv(index=False))


def test_a_day_with_its_settings_given_is_quiet(day):
    assert not gridmtd.monitor("case14", day).events
    assert gridmtd.calibrate("case14", day).snapshots_used == len(day)
    for name in ("tap:8", "shift:10", "shunt:9"):
        assert sum(statistics(day.drop(columns=name))) > 1.5 * sum(statistics(day))


def test_every_form_carries_a_blank_setting_forward(day, tmp_path):
    sparse, settings = day.copy(), day.filter(regex="tap|shift|shunt")
    sparse[settings.columns] = settings.where(settings.diff() != 0)
    long = sparse.melt("time", var_name="tag").dropna().sort_values("time", kind="stable")
    sparse[::-1].to_csv(tmp_path / "wide.csv", index=False)
    forms = [sparse, sparse.to_dict("list"), tmp_path / "wide.csv", long]
    for form in [*forms, as_stream(sparse), as_stream(long)]:
        assert statistics(form) == pytest.approx(statistics(day), rel=1e-3)


def test_a_scale_and_an_offset_turn_a_position_into_a_ratio(day):
    names = list(day.columns[1:])
    meters = pd.DataFrame({"meter": names, "tag": "", "scale": 1.0, "offset": 0.0}, index=names)
    meters.loc["tap:8", ["tag", "scale", "offset"]] = "T8 POS", 0.0125, 0.978 - 17 * 0.0125
    meters.loc["vm:3", "offset"] = 1.0
    table = day.rename(columns={"tap:8": "T8 POS", "shift:10": "shift:10 (rad)"})
    table["T8 POS"] = [17] * 4 + [21] * 20
    table["shift:10 (rad)"] *= np.pi / 180
    table["vm:3"] -= 1
    assert statistics(table, meters=meters) == pytest.approx(statistics(day), rel=1e-3)


@pytest.mark.parametrize("words", [("Closed", "OPEN"), (True, False)])
def test_a_bank_may_be_given_by_its_breaker(day, words):
    day, meters = day[10:14], pd.DataFrame({"meter": day.columns[1:]})
    table = day.assign(**{"shunt:9": np.where(day["shunt:9"], *words)})
    meters["scale"] = np.where(meters.meter == "shunt:9", 19, 1)
    for listed in (None, meters):
        assert statistics(table, meters=listed) == pytest.approx(statistics(day))


@pytest.mark.parametrize(
    ("name", "value", "problem"),
    [
        ("tap:1", 1.0, "is no transformer"),
        ("shift:1", 0.0, "is no transformer"),
        ("shunt:4", 5.0, "bus 4 has no shunt"),
        ("tap:8", 17, "give it a scale and an offset"),
    ],
)
def test_a_wrong_column_is_refused_and_nothing_is_written(day, tmp_path, name, value, problem):
    for command in (gridmtd.check, gridmtd.calibrate, gridmtd.monitor):
        with pytest.raises(gridmtd.InputError, match=problem):
            command("case14", day.assign(**{name: value}), out=tmp_path / "out.json")
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("value", [17, 0, -1.028, "NaN", "inf"])
def test_an_implausible_value_on_a_stream_changes_nothing(day, value):
    table = day.astype({"tap:8": object})
    table.loc[7, "tap:8"] = value
    result = gridmtd.check("case14", as_stream(table))
    found = [each["statistic"] for each in result.snapshots]
    assert found == pytest.approx(statistics(day), rel=1e-3)
    assert any("row 9" in each and "tap:8" in each for each in result.notices)


def ratios_in_force(values, live=False):
    table = pd.DataFrame({"bus:1": 1.0, "tap:8": values})
    with opened(as_stream(table) if live else table, grid=gridmtd.load("case14")) as readings:
        stated = [dict(each.taps).get(7, 0.978) for b in readings for each in b.settings]
        return np.array(stated), " ".join(readings.notices)


@pytest.mark.parametrize("sigma", [1e-5, 3e-4])
def test_a_tap_that_jitters_is_averaged_and_its_steps_are_taken_at_once(sigma):
    true = np.repeat([0.978, 0.98425, 0.978], 300)
    found, notices = ratios_in_force(true + np.random.default_rng(0).normal(0, sigma, 900))
    assert len(set(found)) < 30
    assert abs(found - true).max() < 4 * sigma
    assert np.sqrt(np.mean((found - true) ** 2)) < sigma / 2
    assert "jitter" in notices


def test_an_exact_tap_is_taken_as_it_is_however_small_its_steps():
    true = np.r_[np.linspace(0.978, 0.98, 21), [0.9801] * 5, [1.0, 0.9875] * 9].round(6)
    found, notices = ratios_in_force(true)
    assert (found.tolist(), notices) == (true.tolist(), "")


def test_a_position_of_1_is_no_ratio():
    found, notices = ratios_in_force([3, 2, 1, 1, 0, -1], live=True)
    assert (set(found), "(6 in all" in notices) == ({0.978}, True)
    assert "tap:8 = 1 as a ratio" in ratios_in_force([1, 1, 1])[1]


def test_dc_takes_taps_and_shifts_but_no_shunt():
    grid = gridmtd.load("case14")
    tap, shift = grid.branches.tap.copy(), grid.branches.shift_deg.copy()
    tap[7], shift[9] = 1.1, 4.0
    changed = replace(grid, branches=replace(grid.branches, tap=tap, shift_deg=shift))
    table = pd.DataFrame([np.linspace(-30, 30, 54)], columns=gridmtd.Meters.full(grid).names)
    given = table.assign(**{"tap:8": 1.1, "shift:10": 4.0, "shunt:9": 0.0})
    result, expected = (
        gridmtd.check(*each, model="dc") for each in ((grid, given), (changed, table))
    )
    assert result.snapshots[0]["statistic"] == pytest.approx(expected.snapshots[0]["statistic"])
    assert any("shunts are not used" in each for each in result.notices)
