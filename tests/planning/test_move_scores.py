from dataclasses import replace

import numpy as np
import pytest
from reference import (
    dense_h,
    dimension,
    exact_h,
    exposed,
    grid_of,
    random_grid,
    random_meters,
    rank,
    residual,
)

import gridmtd
from gridmtd.api.arguments import meters_of
from gridmtd.defaults import BIAS_RAD
from gridmtd.detection.detector import AlarmRule
from gridmtd.detection.rates import DetectionCurve
from gridmtd.planning.operability.feasibility import DispatchLimits
from gridmtd.planning.schedules import move_scores
from gridmtd.planning.schedules.move_scores import MoveScorer
from gridmtd.planning.schedules.persistence import persistent_dimension
from gridmtd.power.dc import dc_flow
from gridmtd.power.measurement_model import MeasurementModel


def random_case(seed, count):
    """Devices with few settings, so that ratios coincide, on a multigraph with some meters."""
    rng = np.random.default_rng(seed)
    grid = random_grid(rng)
    lines = np.sort(rng.permutation(grid.network.lines)[: rng.integers(1, 6)])
    table = np.ones((count, grid.network.lines))
    table[:, lines] = rng.choice([0.8, 1, 1.2], (count, len(lines)))
    table[:, lines[: seed % 3]] = 0.8  # devices that have one setting
    moves = [dict(enumerate(row.tolist(), start=1)) for row in table]
    names = random_meters(grid, rng, *moves)
    return MeasurementModel.of(meters_of(grid, names, 1.0)), names, lines, table, moves


@pytest.mark.parametrize("most_dense", [0, 300], ids=["sparse", "dense"])
def test_the_figures_match_ranks_in_fractions_and_dense_projections(most_dense, monkeypatch):
    monkeypatch.setattr(move_scores, "_MOST_DENSE_DEVICES", most_dense)
    certified = set()
    for seed in range(24):
        model, names, lines, (ratios, *known), (move, *olds) = random_case(seed, 3)
        grid, scorer = model.grid, MoveScorer(model, lines, AlarmRule())
        certified.add(scorer._are_independent)
        curve = DetectionCurve.chi_square(len(names) - grid.network.states, 0.05)
        noiseless = MoveScorer(model, lines, AlarmRule(noiseless=True)).scores(ratios, known)
        for old, found, (_, share) in zip(
            olds, scorer.scores(ratios, known), noiseless, strict=True
        ):
            left = residual(dense_h(grid, move, names), dense_h(grid, old, names))
            rate = curve.mean_power(BIAS_RAD * np.linalg.norm(left, axis=0)).mean()
            assert found == (dimension(grid, move, names, old), pytest.approx(rate, abs=1e-9))
            unseen = len(exposed(grid, move, names, old)) / len(grid.buses.id)
            assert share == pytest.approx(1 - unseen)
        before, after = (dc_flow(grid.network, each).flow_mw for each in (ratios**0, ratios))
        assert scorer.flows_mw(ratios, before) == pytest.approx(after, abs=1e-8)
    assert certified == {False, True}


@pytest.mark.parametrize("protected", [0, 0.15])
def test_what_persists_matches_the_rank_of_all_the_moves_at_once(protected):
    for seed in range(24):
        model, names, lines, table, moves = random_case(seed, 4)
        nominal = exact_h(model.grid, None, names)
        blocks = [
            [nominal, *(exact_h(model.grid, move, names) * (move is other) for other in moves)]
            for move in moves
        ]
        held = np.random.default_rng(seed).random(len(names)) < protected
        blocks.append([nominal[held], *[0 * nominal[held]] * len(moves)])
        stacked = np.vstack([np.hstack(row) for row in blocks])
        wanted = rank(nominal) * (1 + len(moves)) - rank(stacked)
        moved = lines[(table[:, lines] != 1).any(axis=0)]
        secured = gridmtd.Meters.named(model.grid, np.array(names)[held].tolist())
        found = persistent_dimension(model.observability, moved, np.tile(table, (5, 1)), secured)
        assert found == wanted


@pytest.mark.parametrize("most_dense", [0, 300], ids=["sparse", "dense"])
def test_with_protected_meters_too(most_dense, monkeypatch):
    monkeypatch.setattr(move_scores, "_MOST_DENSE_DEVICES", most_dense)
    for seed in range(24):
        model, names, lines, (ratios, *known), (move, *olds) = random_case(seed, 3)
        grid, held = model.grid, np.random.default_rng(seed).random(len(names)) < 0.15
        secured = gridmtd.Meters.named(grid, np.array(names)[held].tolist())
        curve = DetectionCurve.chi_square(len(names) - grid.network.states, 0.05)
        scores, noiseless = (
            MoveScorer(model, lines, AlarmRule(noiseless=each), secured).scores(ratios, known)
            for each in (False, True)
        )
        for old, found, (exact, _) in zip(olds, scores, noiseless, strict=True):
            attacks, true = exact_h(grid, old, names), exact_h(grid, move, names)
            stacked = np.block([[attacks, true], [attacks[held], 0 * true[held]]])
            wanted = rank(attacks) + rank(true) - rank(stacked)
            left = residual(dense_h(grid, move, names), dense_h(grid, old, names) * ~held[:, None])
            rate = curve.mean_power(BIAS_RAD * np.linalg.norm(left, axis=0)).mean()
            assert found == (wanted, pytest.approx(rate, abs=1e-8))
            assert exact == wanted


@pytest.mark.parametrize(("step", "every_meter"), [(1, True), (2, True), (7, True), (2, False)])
def test_a_schedule_gives_the_figures_that_assess_gives_for_its_moves(step, every_meter):
    grid = gridmtd.load("case30")
    names = gridmtd.Meters.full(grid).names
    options = {
        "meters": None if every_meter else [*names[:30], *names[30:71:3]],
        "protected_meters": ["bus:2", "bus:12", "from:1", "from:34"],
        "zero_injection": True,
    }
    devices = [{"branch": branch, "ratio": 0.8} for branch in range(1, 42, step)]
    plan = {"format_version": 1, "devices": devices, "made_under": {"draws": "limits"}}
    schedule = gridmtd.schedule(grid, plan, moves=2, seed=0, **options)
    knowns = [None, schedule.moves[0], plan]
    for pair, known in zip(schedule.details[1]["pairs"], knowns, strict=True):
        result = gridmtd.assess(grid, schedule.moves[1], known=known, **options)
        assert pair["stealthy_dimension"] == result.stealthy_dimension
        assert pair["detection_rate"] == pytest.approx(result.detection_rate, abs=1e-7)


def test_keeping_the_economic_dispatch_changes_no_move_and_no_cost(monkeypatch):
    """On this grid no limit binds before a move, but one does under some moves."""
    plan = dict.fromkeys(range(1, 31), 1.0)
    quick = gridmtd.schedule("case39", plan, moves=12, range=(0.4, 1.6), seed=0)
    monkeypatch.setattr(DispatchLimits, "is_uncongested", False)
    solved = gridmtd.schedule("case39", plan, moves=12, range=(0.4, 1.6), seed=0)
    assert quick.moves == solved.moves
    costs = [[each["cost_after"] for each in result.details] for result in (quick, solved)]
    assert costs[0] == pytest.approx(costs[1], rel=1e-7)
    assert 0 < costs[0].count(quick.details[0]["cost_before"]) < 12


def test_a_move_under_which_reactances_cancel_has_no_power_flow():
    grid = grid_of([(1, 2), (1, 2)], x=[0.1, -0.125])
    model = MeasurementModel.of(meters_of(grid, None, 1.0))
    with pytest.raises(gridmtd.NoAnswerError, match="cancel"):
        MoveScorer(model, np.array([0]), AlarmRule()).flows_mw(np.array([0.8, 1]), np.ones(2))


def test_without_a_seed_each_draw_has_fresh_entropy_and_a_feasible_dispatch(monkeypatch):
    seeds, default_rng = [], np.random.default_rng
    monkeypatch.setattr(
        np.random, "default_rng", lambda seed=None: seeds.append(seed) or default_rng(seed)
    )
    grid, plan = gridmtd.load("case39"), dict.fromkeys(range(1, 31), 1.0)
    schedule = gridmtd.schedule(grid, plan, moves=8, range=(0.4, 1.6))
    assert seeds.count(None) >= 8
    for move, detail in zip(schedule.moves, schedule.details, strict=True):
        assert gridmtd.cost(grid, move).cost_after == pytest.approx(detail["cost_after"])


def test_a_device_on_a_very_short_line_is_scored_as_assess_scores_it():
    grid = gridmtd.load("case14")
    x_pu = np.where(np.arange(20) == 6, 1e-7, grid.branches.x_pu)
    grid = replace(grid, branches=replace(grid.branches, x_pu=x_pu))
    grid = replace(grid, generators=replace(grid.generators, cost=()))
    schedule = gridmtd.schedule(grid, dict.fromkeys(range(1, 21), 1.1), moves=4, seed=1)
    rates = [gridmtd.assess(grid, move).detection_rate for move in schedule.moves]
    assert [each["detection_rate"] for each in schedule.details] == pytest.approx(rates, abs=1e-7)
