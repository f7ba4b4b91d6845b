"""Tap, shift and shunt columns, against readings from PYPOWER."""

import io

import numpy as np
import pandas as pd
import pytest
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
