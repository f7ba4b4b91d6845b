"""The 95% interval of a simulation, against the closed form and the spread of the trials."""

import numpy as np
import pytest
from scipy import stats

import gridmtd
from gridmtd.studies.intervals import at_estimated_threshold

CASE14, MOVE = gridmtd.load("case14"), {4: 0.8, 7: 1.2}


def chi_square(trial):
    return np.sum((trial.residual / trial.sigma) ** 2)


@pytest.mark.parametrize(("trials", "alpha"), [(1000, 0.05), (100, 0.2), (30, 0.01)])
@pytest.mark.parametrize("shift", [0, 2])
def test_the_interval_holds_the_rate_at_the_true_threshold(trials, alpha, shift):
    rng, true = np.random.default_rng(0), stats.norm.sf(stats.norm.isf(alpha) - shift)
    samples = np.sort(rng.standard_normal((300, 2, trials)))
    low, high = np.array([at_estimated_threshold(a + shift, b, alpha) for a, b in samples]).T
    assert np.mean((low <= true) & (true <= high)) >= 0.94
    if trials == 1000:  # and it is not much wider than it must be
        rates = [np.mean(a + shift > np.quantile(b, 1 - alpha)) for a, b in samples]
        assert np.mean(high - low) < 1.25 * 2 * 1.96 * np.std(rates)


@pytest.mark.parametrize("bias_rad", [0, 0.01])
def test_only_an_estimated_threshold_widens_the_interval(bias_rad):
    given = {"buses": [4], "bias_rad": bias_rad, "fixed_bias": True, "seed": 0}
    estimated = gridmtd.simulate(CASE14, MOVE, detector=chi_square, **given)
    fixed = gridmtd.simulate(
        CASE14, MOVE, detector=chi_square, threshold=estimated.threshold, **given
    )
    exact = stats.binomtest(estimated.alarms, estimated.trials).proportion_ci()
    assert fixed.interval == pytest.approx(tuple(exact))
    low, high = estimated.interval
    assert low < exact.low < exact.high < high
    assert low < gridmtd.simulate(CASE14, MOVE, **given).expected_rate < high


def test_too_few_trials_for_alpha_get_a_notice():
    run = gridmtd.simulate(CASE14, MOVE, detector=chi_square, alpha=0.001, trials=50, seed=0)
    assert "too few to set a threshold" in run.notices[-1]
    assert run.interval[0] == 0


def test_trials_that_share_a_watched_move_count_for_less():
    """The trials come in blocks of ten under one move, and only the blocks are independent."""
    given = {"buses": [4], "fixed_bias": True, "statistics": True, "seed": 0}
    run = gridmtd.simulate(CASE14, MOVE, watch=1, trials=400, **given)
    raised = np.array(run.statistics) > stats.chi2.isf(0.05, 54 - 13)
    assert raised.sum() == run.alarms
    between_blocks = 2 * 1.96 * stats.sem(raised.reshape(-1, 10).mean(axis=1))
    assert between_blocks > 1.5 * 2 * 1.96 * stats.sem(raised)
    assert np.ptp(run.interval) == pytest.approx(between_blocks, rel=0.2)
