from dataclasses import replace

import numpy as np
import pytest
from hypothesis import assume, given, settings
from reference import (
    dense_h,
    dimension,
    float_dimension,
    general_move,
    grid_of,
    random_grid,
    residual,
    rngs,
)
from scipy.linalg import orth, subspace_angles

import gridmtd
from gridmtd import Candidate
from gridmtd.api.arguments import meters_of
from gridmtd.model.limits import DeviceLimits
from gridmtd.planning.ratios.angle_ratios import widest_angle
from gridmtd.power.measurement_model import MeasurementModel
from gridmtd.stealth.principal_angles import PrincipalAngles


@pytest.mark.slow
@pytest.mark.parametrize(
    ("case", "devices", "to_beat"),
    [
        ("case14", 7, 0.5715),
        ("case30", 12, 0.4385),
        ("case57", 24, 0.4005),
        ("case118", 30, 0.4235),
        ("case118", 68, 0.6265),
    ],
)
def test_detection_beats_greedy_placement_with_sign_flips(case, devices, to_beat):
    plan = gridmtd.plan(case, devices=devices, objective="detection")
    assert plan.detection_rate > to_beat
    assert float_dimension(plan.grid, plan.move) == plan.states - devices


@pytest.mark.slow
@pytest.mark.parametrize(
    ("case", "options", "best_known"),
    [
        ("case6ww", {"devices": 11}, 0.0608),
        ("case14", {"candidates": "2,3,4,12,15,18,20"}, 0.0302),
        ("case14", {"devices": 20}, 0.0742),
        ("case118", {}, 0.003),  # the default plan has half of this
    ],
)
def test_worst_case_reaches_the_best_known_angle(case, options, best_known):
    plan = gridmtd.plan(case, objective="worst-case", **options)
    angles = subspace_angles(orth(dense_h(plan.grid)), orth(dense_h(plan.grid, plan.move)))
    assert plan.weakest_angle_rad == pytest.approx(angles[angles > 1e-6].min(), rel=1e-6)
    assert plan.weakest_angle_rad >= 0.99 * best_known
    assert plan.dimension_optimal


@pytest.mark.slow
def test_ratios_beat_the_published_angle_on_case57():
    grid = gridmtd.load("case57")
    grid = replace(grid, branches=replace(grid.branches, tap=0))
    names = [f"from:{branch}" for branch in range(1, 81)]
    lines = np.flatnonzero(~grid.network.bridges)
    geometry = PrincipalAngles(MeasurementModel.of(meters_of(grid, names, 1)), lines)
    limits, rng = DeviceLimits(grid, (1 / 1.2, 1 / 0.8)), np.random.default_rng(0)
    start = np.where(grid.network.bridges, 1, limits.far[:, 0])
    ratios = widest_angle(geometry, limits, start, 24, rng)[lines]
    move = dict(zip((lines + 1).tolist(), ratios.tolist(), strict=True))
    angles = subspace_angles(orth(dense_h(grid, None, names)), orth(dense_h(grid, move, names)))
    assert angles[23] > 0.0701  # Xu, Jaimoukha and Teng's


@settings(max_examples=settings().max_examples // 2)
@given(rngs)
def test_small_matrices_give_the_angles_and_residuals_of_the_whole_model(rng):
    grid = random_grid(rng)
    lines = np.flatnonzero(~grid.network.bridges)
    assume(lines.size)
    devices = rng.permutation(lines)[: rng.integers(1, len(lines) + 1)]
    move = general_move(devices + 1, rng)
    geometry = PrincipalAngles(MeasurementModel.of(gridmtd.Meters.full(grid)), lines)
    old, new, ratios = dense_h(grid), dense_h(grid, move), gridmtd.Move(move).line_ratios(grid)
    rank = grid.network.states - dimension(grid, move)
    tangents = np.tan(subspace_angles(orth(old), orth(new))[:rank][::-1])
    assert geometry.tangents(ratios, devices, rank) == pytest.approx(tangents, abs=1e-7)
    values, slopes = geometry.tangent_slopes(ratios, devices, rank)
    step = 1e-7 * rng.normal(size=len(ratios))
    assert values == pytest.approx(tangents, abs=1e-7)
    after = geometry.tangent_slopes(ratios + step, devices, rank)[0]
    assert after - values == pytest.approx(slopes @ step[devices], abs=1e-10)
    strengths = np.linalg.norm(residual(new, old), axis=0)[grid.network.ends(lines)]
    assert geometry.strengths(ratios, devices) == pytest.approx(strengths, abs=1e-4)


@settings(max_examples=settings().max_examples // 3)
@given(rngs)
@pytest.mark.parametrize("objective", ["coverage", "detection", "worst-case"])
def test_limits_and_steps_hold_and_no_dimension_is_lost(objective, rng):
    grid = random_grid(rng, 5, 8)
    kinds = [
        {"min_ratio": 0.8, "max_ratio": 1, "step": 0.2},  # a single setting
        {"min_ratio": 0.7, "max_ratio": 1, "step_x_pu": 0.01},
        {"min_ratio": 1, "max_ratio": 1.1},
        {"min_ratio": 0.9, "max_ratio": 1.15, "step": 0.05},
    ]
    own = [Candidate(k + 1, **kinds[rng.integers(4)]) for k in range(len(grid.branches))]
    plan = gridmtd.plan(grid, candidates=own, objective=objective, devices=int(rng.integers(1, 9)))
    assert dimension(grid, plan.move) == plan.dimension_lower_bound
    for branch, ratio in plan.move.items():
        limit, x = own[branch - 1], grid.branches.x_pu[branch - 1]
        assert limit.min_ratio <= ratio <= limit.max_ratio
        steps = (
            (ratio - 1) / limit.step
            if limit.step
            else (x / ratio - x) / (limit.step_x_pu or np.inf)
        )
        assert steps == pytest.approx(round(steps), abs=1e-8)


@pytest.mark.parametrize(("case", "least"), [("case14", 6), ("case57", 34), ("case118", 56)])
def test_a_hidden_move_keeps_every_flow(case, least):
    plan = gridmtd.plan(case, objective="hidden")
    assert plan.hidden_dimension == least
    assert max(abs(flow["after_mw"] - flow["before_mw"]) for flow in plan.flows) < 1e-8
    assert all(0.8 <= ratio <= 1.2 for ratio in plan.move.values())
    assert plan.detection_rate > 0.15


def test_a_hidden_move_keeps_to_its_budget_or_says_why_not():
    plan = gridmtd.plan("case14", objective="hidden", devices=6)
    assert len(plan.move) <= 6
    assert plan.stealthy_dimension < 13
    assert gridmtd.plan("case14", objective="hidden", devices=20).detection_rate > 0.5
    with pytest.raises(gridmtd.NoAnswerError, match="the smallest cut takes 2"):
        gridmtd.plan("case14", objective="hidden", devices=1)
    with pytest.raises(gridmtd.NoAnswerError, match="a device needs a loop"):
        gridmtd.plan(grid_of([(1, 2), (2, 3)]), objective="hidden")
