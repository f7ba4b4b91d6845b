import json

import numpy as np
import pytest
from field import Field
from ordinary import Telemetry, run, telemetry
from reference import DATA

import gridmtd
from gridmtd.model.readings import Batch, MeterPoints
from gridmtd.monitoring.calibration.history import History


@pytest.fixture(scope="module")
def worn():
    plan = gridmtd.plan("case57")
    field, schedule = Field("case57", wear=1), gridmtd.schedule("case57", plan, moves=12, seed=0)
    return field, schedule, field.day(np.random.default_rng(0), schedule.moves, 12)


def history(worn, seed, bias=None):
    field, schedule, voltages = worn
    return field.read_day(np.random.default_rng(seed), schedule.moves, voltages, bias)


@pytest.fixture(scope="module")
def calibration(worn):
    return gridmtd.calibrate("case57", history(worn, 1), worn[1])


def misses(field, calibration):
    """How far each learnt reactance is from the truth, in its own σ."""
    table = calibration.to_frame().sort_values("branch")
    return (table.x_error_percent - 100 * (field.factors[:, 1] - 1)) / table.x_sigma_percent


@pytest.mark.slow
def test_the_errors_are_learnt_within_their_sigma_and_the_moves_are_not(worn, calibration):
    field = worn[0]
    assert (calibration.snapshots_used, calibration.moves_used) == (144, 12)
    assert (calibration.looks_attacked, calibration.notices) == (False, ())
    assert (calibration.format_version, calibration.moved_settings) == (1, ())
    assert calibration.misfit_before > 1.05 > calibration.misfit_after
    assert 0.6 < misses(field, calibration).std() < 1.5
    assert calibration.to_frame().x_sigma_percent.min() < 1
    gains = calibration.to_frame("meters").set_index("meter")
    true = dict(zip(field.names, 100 * (field.gains - 1), strict=True))
    assert (
        0.7
        < ((gains.gain_error_percent - gains.index.map(true)) / gains.gain_sigma_percent).std()
        < 1.4
    )


@pytest.mark.slow
@pytest.mark.parametrize("detector", ["chi2", "subspace", "bus"])
def test_false_alarms_return_to_alpha_under_a_move_that_the_history_lacks(
    worn, calibration, detector
):
    field, rng, move = worn[0], np.random.default_rng(2), gridmtd.plan("case57").move
    table = field.read(rng, np.tile(field.voltages(rng, rng.random(50), move), (24, 1)), move)
    assert gridmtd.check("case57", table[:100], move, detector="bus").alarms > 15
    result = gridmtd.check("case57", table, move, detector=detector, calibration=calibration)
    assert result.alarms / 1200 == pytest.approx(0.05, abs=0.022)


@pytest.mark.slow
def test_gross_errors_are_survived(worn):
    table, rng = history(worn, 1), np.random.default_rng(3)
    for row, column in zip(rng.choice(144, 15), rng.choice(400, 15), strict=True):
        table.iloc[row, column] += rng.choice([-60, 200, 5000])
    table["from:8"] *= -1
    table.iloc[40, :-1] = 0
    result = gridmtd.calibrate("case57", table, worn[1])
    assert misses(worn[0], result).abs().max() < 4.5
    assert result.snapshots_used > 135
    assert not result.looks_attacked
    assert any("from:8" in notice for notice in result.notices)


@pytest.mark.slow
def test_an_attacked_history_gets_a_warning_and_is_not_learnt(worn):
    result = gridmtd.calibrate(
        "case57", history(worn, 1, worn[0].bias(144, 9, 0.05, 50, 85)), worn[1]
    )
    (event,) = result.events
    assert result.looks_attacked
    assert "looks attacked" in result.notices[0]
    assert (event["first"], event["last"]) == pytest.approx((50, 85), abs=3)
    assert misses(worn[0], result).abs().max() < 4.5


def test_a_forgotten_plan_is_not_learnt_in_silence(worn):
    result = gridmtd.calibrate("case57", history(worn, 1).drop(columns="move")[:12])
    assert "--plan" in " ".join(result.notices)


@pytest.mark.slow
def test_the_file_gives_the_same_test_and_is_for_its_own_grid(worn, calibration, tmp_path):
    gridmtd.save(calibration, path := tmp_path / "c.json")
    table = history(worn, 4)[:3]
    one, other = (
        gridmtd.check("case57", table, worn[1], calibration=c) for c in (calibration, path)
    )
    assert one.to_json() == other.to_json()
    with pytest.raises(gridmtd.InputError, match=r"c\.json: branch 1 .* in the calibration"):
        gridmtd.check("case14", np.zeros(54), calibration=path)
    with pytest.raises(gridmtd.InputError, match="--calibration"):
        gridmtd.assess("case57", path)
    document = json.loads(path.read_text())
    for change, words in (({"format_version": 3}, "newer"), ({"corrections": {}}, "damaged")):
        path.write_text(json.dumps(document | change))
        with pytest.raises(gridmtd.InputError, match=words):
            gridmtd.check("case57", table, worn[1], calibration=path)


def test_a_version_1_file_still_opens():
    field, rng = Field("case5", wear=1), np.random.default_rng(5)
    table = field.snapshots(rng, 60)
    assert gridmtd.check("case5", table).alarms > 40
    assert gridmtd.check("case5", table, calibration=DATA / "calibration_v1.json").alarms < 9


def test_a_version_2_file_still_opens():
    field, rng = Field("case5", wear=1), np.random.default_rng(5)
    effects = Telemetry(spread=2, offset=1, correlation=0.5)
    table = telemetry(field, rng, run(field, rng, [{}], 60), effects).drop(columns="move")
    assert gridmtd.check("case5", table, calibration=DATA / "calibration_v1.json").alarms > 55
    assert gridmtd.check("case5", table, calibration=DATA / "calibration_v2.json").alarms < 9


def test_dc_readings_are_calibrated_in_dc(plan14, tmp_path):
    worn = {"model_error": 3, "meter_error": 0.5, "load": "daily", "seed": 0}
    gridmtd.simulate("case14", plan14, trials=200, readings=tmp_path / "r.csv", **worn)
    result = gridmtd.calibrate("case14", tmp_path / "r.csv", plan14)
    assert (result.model, result.branches[0]["r_error_percent"]) == ("dc", None)
    assert gridmtd.check("case14", tmp_path / "r.csv", plan14, calibration=result).alarms < 20


def test_a_long_history_keeps_every_phase_of_any_cycle():
    count, points = 2400, MeterPoints.of([(0, 0, 0)], np.ones(1))
    batch = Batch(
        list(range(count)), [""] * count, np.ones((count, 1)), np.ones((count, 0)), np.ones(count)
    )

    class Stream(list):
        status_rows = np.zeros(0, dtype=int)

    (stream := Stream([batch])).points = points
    numbers = History(stream).numbers
    assert (1000 < len(numbers) < 1250, np.diff(numbers).max() < 8) == (True, True)
    assert np.sum(numbers[31:] - numbers[:-31] == 31) >= 7  # unbroken runs, for the noise
    for period in range(2, 49):
        phases = np.bincount(numbers % period, minlength=period)
        assert phases.min() > 0.4 * phases.mean()


@pytest.mark.slow
def test_a_history_that_cycles_through_four_moves_is_fitted_under_all(plan14):
    schedule, rng = gridmtd.schedule("case14", plan14, moves=4, seed=0), np.random.default_rng(0)
    field = Field("case14", wear=1)
    voltages = [np.tile(each, (60, 1)) for each in field.day(rng, schedule.moves, 10)]
    table = field.read_day(rng, schedule.moves, voltages)
    cycled = table.iloc[np.arange(2400).reshape(4, 600).T.ravel()]
    assert gridmtd.calibrate("case14", cycled, schedule).moves_used == 4


@pytest.mark.parametrize(
    ("moves", "first", "last"),
    [
        (3, 9, 42),
        pytest.param(1, 1, 36, marks=pytest.mark.slow),
        pytest.param(3, 13, 48, marks=pytest.mark.slow),
    ],
)
@pytest.mark.slow
def test_an_attack_on_most_of_the_history_is_not_fitted(plan14, moves, first, last):
    field, rng = Field("case14", wear=1), np.random.default_rng(0)
    schedule = gridmtd.schedule("case14", plan14, moves=moves, seed=0) if moves > 1 else plan14
    own = schedule.moves if moves > 1 else [plan14.move]
    bias = field.bias(48, 4, 0.1, first, last)
    table = field.read_day(rng, own, field.day(rng, own, 48 // moves), bias)
    result = gridmtd.calibrate("case14", table, schedule)
    assert (result.looks_attacked, result.snapshots_used) == (True, 48 - (last - first + 1))
    assert misses(field, result).abs().max() < 4.5


@pytest.mark.slow
def test_nothing_is_learnt_from_a_history_that_is_attacked_throughout(worn):
    result = gridmtd.calibrate("case57", history(worn, 1, worn[0].bias(144, 9, 0.1)), worn[1])
    assert (result.looks_attacked, result.snapshots_used) == (True, 0)
    assert "Nothing was learnt" in result.notices[0]
    assert not result.to_frame().x_error_percent.any()


def test_an_attack_that_comes_and_goes_is_not_learnt_from_its_ends(plan14):
    field, rng = Field("case14", wear=2), np.random.default_rng(0)
    bias = field.bias(60, 4, 0.08)
    bias[::3] = 0
    result = gridmtd.calibrate("case14", field.snapshots(rng, 60, plan14.move, bias=bias), plan14)
    assert result.looks_attacked
    assert misses(field, result).abs().max() < 4.5


@pytest.mark.slow
def test_a_calibration_of_a_partly_attacked_history_is_saved_and_read_back(plan14, tmp_path):
    field, rng = Field("case14", wear=1), np.random.default_rng(0)
    history = field.snapshots(rng, 60, plan14.move, bias=field.bias(60, 4, 0.1, 41, 50))
    found = gridmtd.calibrate("case14", history, plan14, out=tmp_path / "c.json")
    assert found.looks_attacked
    saved, in_memory = (
        gridmtd.monitor("case14", history, plan14, calibration=each).events
        for each in (tmp_path / "c.json", found)
    )
    assert [(each["cause"], each["first"]) for each in saved] == [("attack", 41)]
    assert saved[0]["score"] == pytest.approx(in_memory[0]["score"], rel=1e-3)
