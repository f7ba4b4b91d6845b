"""Secret moves, against forecasters who know every earlier move."""

import json
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

import gridmtd

CASE14 = gridmtd.load("case14")
BRANCHES = [1, 3, 7, 8, 12, 17, 18]
FREE = {"min_ratio": 0.8, "max_ratio": 1.2}
STEPPED = {"min_ratio": 0.8, "max_ratio": 1.0, "step": 0.05}
TWO_SETTINGS = {"min_ratio": 0.8, "max_ratio": 1.2, "step": 0.2}
ON_OFF = {"min_ratio": 0.8, "max_ratio": 1.0, "step": 0.2}
LAGS = 4


def devices(limits, count=7):
    return pd.DataFrame({"branch": BRANCHES[:count], "ratio": 0.8} | limits)


def drawn(plan, moves, **options):
    schedule = gridmtd.schedule(CASE14, plan, moves=moves, **options)
    return np.array([list(move.values()) for move in schedule.moves])


def forecast_error(ratios):
    """The best forecaster's squared error on the later half, over that of the plain mean."""
    past = np.dstack([ratios[LAGS - lag : -lag] for lag in range(1, LAGS + 1)])
    future, half = ratios[LAGS:], (len(ratios) - LAGS) // 2
    # A repeat of an earlier move; and the setting that is furthest from the recent ones.
    forecasts = [past[half:, :, lag] for lag in range(LAGS)]
    settings = np.unique(ratios.round(2))
    for memory in range(1, LAGS):
        gaps = abs(past[half:, :, :memory, None] - settings).min(axis=2)
        forecasts.append(settings[np.minimum(gaps, abs(settings - 1)).argmax(axis=2)])
    # A regression on each device's own past; and what followed the most similar pasts.
    terms = np.dstack([past, np.ones(past.shape[:2])])
    fit = np.linalg.lstsq(terms[:half].reshape(-1, LAGS + 1), future[:half].ravel())[0]
    forecasts.append(terms[half:] @ fit)
    apart = ((past[half:, :, None, :3] - past[:half, :, :3].reshape(-1, 3)) ** 2).sum(axis=3)
    forecasts.append(future[:half].ravel()[apart.argsort(axis=2)[..., :15]].mean(axis=2))
    errors = [((each - future[half:]) ** 2).mean() for each in forecasts]
    return min(errors) / ((future[:half].mean() - future[half:]) ** 2).mean()


@pytest.mark.parametrize(
    ("limits", "options"),
    [
        (STEPPED, {}),
        (FREE, {}),
        pytest.param(STEPPED, {"memory": 3}, marks=pytest.mark.slow),
        pytest.param(STEPPED | {"step": 0.02}, {"memory": 1}, marks=pytest.mark.slow),
        pytest.param(TWO_SETTINGS, {"memory": 1}, marks=pytest.mark.slow),
        pytest.param(ON_OFF, {}, marks=pytest.mark.slow),
        pytest.param(ON_OFF, {"watch": 1}, marks=pytest.mark.slow),
        pytest.param(FREE, {"min_move": 0.2}, marks=pytest.mark.slow),
        pytest.param(STEPPED, {"watch": 10}, marks=pytest.mark.slow),
        pytest.param(STEPPED, {"min_detection": 0.12}, marks=pytest.mark.slow),
        pytest.param(FREE, {"min_detection": 0.27}, marks=pytest.mark.slow),
    ],
)
def test_no_forecaster_does_better_than_the_mean(limits, options):
    ratios = drawn(devices(limits), 100, seed=0, **options)
    assert forecast_error(ratios) > 0.88
    assert not (ratios == 0.8).all(axis=1).any()  # which is the public plan


def test_the_forecasters_find_a_draw_that_avoids_the_recent_moves():
    rng, ratios = np.random.default_rng(0), np.ones((100, 7))
    for move in range(3, 100):
        options = rng.uniform(0.8, 1.2, (7, 6))
        gaps = abs(options - np.r_[ratios[move - 3 : move], [np.ones(7)]][..., None]).min(axis=0)
        ratios[move] = options[range(7), gaps.argmax(axis=1)]
    assert forecast_error(ratios[3:]) < 0.8


@pytest.mark.slow
def test_a_rate_that_only_alternating_moves_reach_is_refused():
    """The one device must change to detect anything against the last move, and has two settings."""
    plan = devices(TWO_SETTINGS, 1)
    with pytest.raises(gridmtd.NoAnswerError, match="foretell the next one"):
        drawn(plan, 2, memory=1, min_detection=0.06, seed=0)
    schedule = gridmtd.schedule(CASE14, plan, moves=2, memory=0, min_detection=0.06, seed=0)
    assert any("only 2 combinations" in notice for notice in schedule.notices)


@pytest.mark.slow
def test_a_rate_that_few_free_moves_reach_is_refused(plan14):
    with pytest.raises(gridmtd.NoAnswerError, match="foretell the next one"):
        drawn(plan14, 2, memory=1, min_detection=0.42, seed=0)


def test_devices_with_one_setting_idle_at_random_or_have_no_secret():
    schedule = gridmtd.schedule(CASE14, devices(ON_OFF), moves=12, seed=0)
    ratios = np.array([list(move.values()) for move in schedule.moves])
    assert set(ratios.ravel()) == {0.8, 1}
    assert 0.35 < (ratios == 1).mean() < 0.65
    assert any("switched in and out" in notice for notice in schedule.notices)
    assert schedule.watched[0]["detection_rate"] > 0.15
    with pytest.raises(gridmtd.NoAnswerError, match="every move would be the same"):
        drawn(devices({"min_ratio": 0.8, "max_ratio": 1.0}), 2, min_move=0.2)


def test_without_a_memory_on_off_devices_still_idle():
    assert set(drawn(devices(ON_OFF, 3), 8, memory=0, seed=0).ravel()) == {0.8, 1}


def test_a_least_move_that_freezes_a_device_is_named_and_never_inherited():
    one_sided = [gridmtd.Candidate(1), *(gridmtd.Candidate(row, 0.9, 1) for row in (3, 7))]
    plan = gridmtd.plan(CASE14, candidates=one_sided, objective="cost")
    usual, asked = (
        gridmtd.schedule(CASE14, plan, moves=3, seed=0, **options)
        for options in ({}, {"min_move": 0.1})
    )
    assert len({move[3] for move in usual.moves}) == 3
    assert any("made with --min-move 0.1, which this does not use" in n for n in usual.notices)
    assert any("On branch 3, 7 the least move leaves" in notice for notice in asked.notices)


def test_a_cap_on_cost_that_makes_the_moves_alike_gets_a_notice():
    best = gridmtd.plan("case5", objective="cost", devices=1)
    cap = 0.9 * best.cost_change_percent
    schedule = gridmtd.schedule("case5", best, moves=6, max_cost_increase=cap, seed=0)
    assert np.ptp([list(move.values()) for move in schedule.moves]) < 0.05
    assert any("partly foreseeable" in notice for notice in schedule.notices)


def test_unseeded_moves_come_from_no_seed_and_never_come_again():
    plan = dict.fromkeys(BRANCHES, 0.8)
    seeded = [drawn(plan, 2, seed=seed) for seed in (0, 1, 2, 3, 3)]
    assert (seeded.pop() == seeded[-1]).all()
    script = f"import gridmtd; print(gridmtd.schedule('case14', {plan}, moves=1).to_json())"
    runs = [subprocess.check_output([sys.executable, "-c", script]) for _ in range(2)]
    fresh = [[each["ratio"] for each in json.loads(run)["moves"][0]["devices"]] for run in runs]
    moves = np.vstack([*seeded, *fresh, *(drawn(plan, 2) for _ in range(5))])
    assert len(np.unique(moves, axis=0)) == len(moves) == 20
