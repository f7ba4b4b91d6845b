"""An argument of `simulate` either changes the run or gets a notice, and never both."""

import numpy as np
import pandas as pd
import pytest

import gridmtd

CASE14, MOVE = gridmtd.load("case14"), {4: 0.8, 7: 1.2}
LOAD = pd.DataFrame({"scale": [0.8, 1.0]})
FLOWS = [f"from:{branch}" for branch in range(1, 21)]
VOLTAGES = [f"vm:{bus}" for bus in range(1, 15)]


def largest(trial):
    return abs(trial.residual).max()


def outcome(tmp_path, **given):
    """The notices, and all that the run drew and decided."""
    kept = {"statistics": True} if "watch" in given else {"readings": tmp_path / "readings.csv"}
    run = gridmtd.simulate(CASE14, MOVE, trials=10, seed=0, **kept, **given)
    drawn = run.statistics if "watch" in given else kept["readings"].read_text()
    return " ".join(run.notices), (run.alarms, drawn)


@pytest.mark.parametrize(
    ("name", "value", "idle_beside", "used_beside"),
    [
        ("jitter", 20, {}, {"load": LOAD}),
        ("jitter", 20, {"watch": 0}, {"watch": 1, "buses": [4]}),
        ("wear_seed", 3, {"load": LOAD}, {"model_error": 2}),
        ("buses", [4], {"attack_buses": 0}, {}),
        ("bias_rad", 0.2, {"load": LOAD}, {"load": LOAD, "attack_buses": 1}),
        ("fixed_bias", True, {"attack_buses": 0}, {}),
        ("known", {4: 0.9}, {"attack_buses": 0}, {"buses": [4]}),
        ("alpha", 0.9, {"sigma_mw": 0}, {}),
        ("alpha", 0.9, {"detector": largest, "threshold": 3}, {"detector": largest}),
        ("sigma_mw", 2, {"meters": gridmtd.Meters.full(CASE14, 3)}, {}),
        ("sigma_pu", 0.01, {}, {"model": "ac"}),
        ("sigma_deg", 0.2, {"model": "ac"}, {"model": "ac", "meters": [*FLOWS, *VOLTAGES, "va:4"]}),
    ],
)
def test_an_argument_is_obeyed_or_named(name, value, idle_beside, used_beside, tmp_path):
    for others, is_idle in ((idle_beside, True), (used_beside, False)):
        silence, without = outcome(tmp_path, **others)
        notices, given = outcome(tmp_path, **others, **{name: value})
        assert "is not used" not in silence
        assert (given == without) == is_idle
        assert (f"--{name.replace('_', '-')} is not used" in notices) == is_idle


@pytest.mark.parametrize(
    ("given", "notice"),
    [
        ({"detector": "bus", "sigma_mw": 0}, "--detector is not used"),
        ({"meters": [*FLOWS, "vm:4"]}, "reads only MW meters, so not vm:4"),
        ({"load": pd.DataFrame({"scale": np.ones(12)})}, "raise --trials to 12"),
    ],
)
def test_what_is_left_out_is_named(given, notice, tmp_path):
    assert notice in outcome(tmp_path, **given)[0]


def test_jitter_that_is_given_at_its_default_is_named_too():
    notices = gridmtd.simulate("case5", trials=1, jitter=5.0).notices
    assert any("--jitter is not used" in each for each in notices)
