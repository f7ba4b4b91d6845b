import numpy as np
import pytest
from reference import dense_h, residual

import gridmtd

CASE14, MOVE = gridmtd.load("case14"), {4: 0.8, 7: 1.2}


def chi_square(trial):
    return np.sum((trial.residual / trial.sigma) ** 2)


def bus_four(trial):
    return trial.shift({4: 0.02})


@pytest.mark.parametrize("model", ["dc", "ac"])
def test_own_copies_of_our_attack_and_detector_give_our_statistics(model):
    given = {"model": model, "trials": 60, "seed": 3}
    ours = gridmtd.simulate(
        CASE14, MOVE, buses=[4], bias_rad=0.02, fixed_bias=True, statistics=True, **given
    )
    own = gridmtd.simulate(CASE14, MOVE, attack=bus_four, detector=chi_square, **given)
    assert own.statistics == pytest.approx(ours.statistics, rel=1e-4)
    assert own.clean_statistics == pytest.approx(ours.clean_statistics, rel=1e-4)
    assert own.detector == "chi_square"
    assert own.alarms == sum(value > own.threshold for value in own.statistics)
    assert sum(value > own.threshold for value in own.clean_statistics) <= 3


def test_a_trial_is_in_the_meters_own_units():
    seen, old, new = [], dense_h(CASE14), dense_h(CASE14, MOVE)

    def keep(trial):
        seen.append(trial)
        return 1

    run = gridmtd.simulate(
        CASE14, MOVE, attack=lambda _: old[:, 3], detector=keep, threshold=0, sigma_mw=3, trials=5
    )
    assert ([trial.number for trial in seen], run.alarms) == ([1, 2, 3, 4, 5] * 2, 5)
    assert seen[0].shift({4: 1}) == pytest.approx(old[:, 3])
    assert seen[0].shift({4: 1}, MOVE) == pytest.approx(new[:, 3])
    assert seen[0].residual == pytest.approx(residual(new, seen[0].readings))
    assert new @ seen[0].state == pytest.approx(seen[0].readings - seen[0].residual)
    assert seen[0].readings - seen[5].readings == pytest.approx(old[:, 3], abs=20)


def test_the_roc_curve_passes_through_the_closed_form(plan14):
    run = gridmtd.simulate(CASE14, plan14, statistics=True, trials=20_000, seed=0)
    at_alpha = min(run.roc, key=lambda point: abs(point["false_alarm_rate"] - 0.05))
    assert at_alpha["detection_rate"] == pytest.approx(run.expected_rate, abs=0.015)
    assert run.alarms == gridmtd.simulate(CASE14, plan14, trials=20_000, seed=0).alarms
    assert len(run.to_frame("trials")) == 20_000


@pytest.mark.parametrize(
    ("given", "cause"),
    [
        ({"attack": lambda _: np.zeros(3)}, r"shape \(3,\) in trial 1; .* each of the 54 meters"),
        ({"attack": lambda _: np.zeros((54, 1))}, r"shape \(54, 1\)"),
        ({"attack": lambda _: 1.0}, "returned one number"),
        ({"attack": lambda _: {4: 0.1}}, "returned a dict"),
        ({"attack": lambda _: [[1], []]}, "returned a list"),
        ({"attack": np.zeros(54)}, "give a function"),
        ({"detector": lambda trial: trial.residual}, "must return one number"),
        ({"detector": lambda _: None}, "returned None"),
        ({"detector": lambda _: np.nan}, "NaN"),
        ({"threshold": 3}, "for your own detector"),
        ({"attack": lambda _: 0, "workers": 2}, "top level of a module"),
        ({"attack": bus_four, "load": "daily", "workers": 2}, "in order; run without workers"),
        ({"attack": bus_four, "truth": "t.csv"}, "only in a stretch of time"),
        ({"attack": lambda _: None, "load": "daily"}, "returned None in trial 1"),
        ({"attack": lambda trial: trial.shift({4: 1}, {99: 0.8})}, "branch 99"),
    ],
)
def test_refusals(given, cause):
    with pytest.raises(gridmtd.InputError, match=cause):
        gridmtd.simulate(CASE14, MOVE, trials=3, **given)
