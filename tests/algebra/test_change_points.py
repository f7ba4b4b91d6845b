import numpy as np
import pytest

from gridmtd.algebra.change_points import staircase


def test_a_staircase_has_the_true_steps_and_no_others():
    truth = np.repeat([0.0, 8, 0, -8, -16, -8], [60, 1, 50, 7, 30, 52])
    series = truth + np.random.default_rng(0).standard_normal(200)
    found = staircase(series, np.ones(200), penalty=16, least_step=1)
    assert np.flatnonzero(np.diff(found)).tolist() == np.flatnonzero(np.diff(truth)).tolist()
    assert found[:60] == pytest.approx(series[:60].mean())


def test_a_step_that_is_too_small_or_too_uncertain_is_none():
    series = np.repeat([0.0, 1.0], 50)
    assert len(set(staircase(series, np.ones(100), 16, least_step=0.5))) == 2
    assert set(staircase(series, np.ones(100), 16, least_step=2)) == {0.5}
    assert staircase(series, np.full(100, 0.1), 16, least_step=0.5) == pytest.approx(0.5)
