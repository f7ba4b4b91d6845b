"""The watched rate, against attackers that are written here in dense algebra."""

import json
import pickle
from concurrent.futures import ThreadPoolExecutor
from itertools import product

import numpy as np
import pytest
from reference import dense_h, grid_of, residual
from scipy import stats

import gridmtd
from gridmtd.model.limits import DeviceLimits
from gridmtd.power.measurement_model import MeasurementModel
from gridmtd.secrecy.distributions import Uniform
from gridmtd.secrecy.watched_rate import Sample, WatchedSamples

CASE14 = gridmtd.load("case14")


@pytest.fixture(scope="module")
def secret14():
    return gridmtd.plan(CASE14, objective="secrecy")


def rates(result):
    return {each["snapshots"]: each["detection_rate"] for each in result.watched}


def dense_rate(true, believed):
    """The chi-square test's rate over all buses, and biases up to 0.1 rad."""
    degrees = len(true) - np.linalg.matrix_rank(true)
    strengths = np.linalg.norm(residual(true, believed), axis=0)
    shifts = np.outer(strengths, np.arange(0.0025, 0.1, 0.005)) ** 2 + 1e-9
    return stats.ncx2.sf(stats.chi2.isf(0.05, degrees), degrees, shifts).mean()


def dense_snapshots(model, count, rng):
    """Readings of case14, whose generators follow a load with 5% of jitter."""
    load = CASE14.buses.load_mw * (1 + 0.05 * rng.standard_normal((count, 14)))
    supply = np.bincount(CASE14.generators.bus - 1, CASE14.generators.p_mw, 14)
    wanted = np.outer(load.sum(axis=1) / CASE14.buses.load_mw.sum(), supply) - load
    angles = np.linalg.solve(model[1:14, 1:], wanted[:, 1:].T)
    return model[:, 1:] @ angles + rng.standard_normal((len(model), count))


@pytest.mark.parametrize("watch", [0, 1, 10])
def test_it_matches_an_attacker_who_tries_every_combination_of_steps(watch):
    """Branches 3 and 6 are in series, and so are 16 and 18: the loops see only two sums."""
    branches, settings, rng = (3, 6, 16, 18), (0.8, 0.9, 1.1, 1.2), np.random.default_rng(watch)
    moves = np.array(list(product(settings, repeat=4)))
    models = [dense_h(CASE14, dict(zip(branches, move, strict=True))) for move in moves]
    spans = np.array([np.linalg.qr(model[:, 1:])[0] for model in models])
    truths, likeliest, averaged = rng.integers(len(moves), size=150), [], []
    for truth in truths:
        fit = ((spans.mT @ dense_snapshots(models[truth], watch, rng)) ** 2).sum(axis=(1, 2)) / 2
        chance = np.exp(fit - fit.max()) + 1e-9 * rng.random(len(moves))
        likeliest.append(dense_rate(models[truth], models[chance.argmax()]))
        mean = np.tensordot(chance / chance.sum(), models, 1)
        averaged.append(dense_rate(models[truth], mean))

    limits = DeviceLimits(CASE14, own=[gridmtd.Candidate(each, step=0.1) for each in branches])
    distribution = Uniform(np.array(branches) - 1, limits)
    sample = Sample(distribution, CASE14.network.load_mw, moves[truths].T)
    model = MeasurementModel.of(gridmtd.Meters.full(CASE14))
    found = WatchedSamples(model, 0.05, [sample], [watch]).dc()
    assert found.named()[0]["mean"] == pytest.approx(np.mean(averaged), abs=0.012)
    assert found.least[0] <= min(np.mean(likeliest), np.mean(averaged)) + 0.012


@pytest.mark.parametrize("objective", ["coverage", "secrecy"])
def test_a_plan_and_its_schedule_can_be_pickled_with_their_model(objective):
    plan = gridmtd.plan("case5", objective=objective)
    for result in (plan, gridmtd.schedule("case5", plan, moves=2, seed=0)):
        before, wanted = pickle.dumps(result), result.to_json()
        assert pickle.loads(before).to_json() == wanted
        assert pickle.loads(pickle.dumps(result)).to_json() == wanted


def test_watched_trials_are_the_same_on_an_executor():
    schedule = gridmtd.schedule("case5", {1: 0.9, 4: 1.1}, moves=3, watch=2, seed=0)
    options = {"watch": 2, "trials": 40, "seed": 0}
    with ThreadPoolExecutor(2) as executor:
        shared = gridmtd.simulate("case5", schedule, executor=executor, **options)
    assert shared.to_dict() == gridmtd.simulate("case5", schedule, **options).to_dict()


def test_a_plan_has_the_rate_of_the_moves_that_schedule_draws_for_it(plan14):
    models = [dense_h(CASE14, m) for m in gridmtd.schedule(CASE14, plan14, moves=60, seed=0).moves]
    believed = np.mean(models, axis=0)
    dense = np.mean([dense_rate(model, believed) for model in models])
    assert list(rates(plan14)) == [0, 1, 10, 100]
    assert plan14.watched[0]["by_estimator"]["mean"] == pytest.approx(dense, abs=0.025)
    assert plan14.move_every == 1


def test_one_who_bets_on_a_limit_beats_one_who_takes_the_mean(plan14):
    moves = gridmtd.schedule(CASE14, plan14, moves=40, watch=0, memory=0, seed=0)
    models = [dense_h(CASE14, move) for move in moves.moves]
    guesses = [dense_h(CASE14, dict.fromkeys(plan14.move, limit)) for limit in (0.8, 1.2)]
    betting = np.mean([dense_rate(model, guess) for model in models for guess in guesses])
    unwatched = moves.watched[0]
    assert unwatched["by_estimator"]["mean"] > 0.48
    assert unwatched["detection_rate"] <= betting + 0.02


@pytest.mark.parametrize("objective", ["coverage", "secrecy"])
def test_simulation_agrees(objective, plan14, secret14):
    plan = secret14 if objective == "secrecy" else plan14
    moves = gridmtd.schedule(CASE14, plan, moves=48, seed=2)
    run = gridmtd.simulate(CASE14, moves, watch=10, trials=1200, seed=0)
    assert run.alarm_rate == min(run.by_estimator.values())
    assert run.alarm_rate == pytest.approx(rates(moves)[10], abs=0.03)
    assert run.interval[0] < rates(moves)[10] < run.interval[1]


def test_secrecy_keeps_more_and_says_what_it_gives_up(secret14, plan14, command):
    assert rates(secret14)[10] > 0.19 > 2 * rates(plan14)[10]
    assert (len(secret14.move), secret14.watch, secret14.dimension_lower_bound) == (7, 10, 6)
    assert not secret14.dimension_optimal
    text = " ".join(command("plan case14 --objective secrecy --devices 6").stdout.split())
    assert "given up for secrecy" in text
    assert "Anyone can recompute" in text


def test_secrecy_keeps_to_its_limits():
    steps = [gridmtd.Candidate(row, 0.9, 1.1, step=0.05) for row in (1, 2, 3, 4, 5, 6, 11, 16)]
    meters = [name for name in gridmtd.Meters.full(CASE14).names if not name.startswith("to")]
    plan = gridmtd.plan(
        CASE14, objective="secrecy", devices=5, candidates=steps, installed=[20], meters=meters
    )
    assert 20 in plan.move
    assert len(plan.move) == 5
    assert set(plan.move) <= {20, *(each.branch for each in steps)}
    for move in (plan.move, *gridmtd.schedule(CASE14, plan, moves=4, meters=meters).moves):
        assert {move[row] for row in move if row != 20} <= {0.9, 0.95, 1.05, 1.1}


def test_secrecy_keeps_the_dispatch():
    plan = gridmtd.plan("case5", objective="secrecy", devices=3, max_cost_increase=0.5)
    assert plan.cost_change_percent <= 0.5 + 1e-6


def test_devices_in_series_move_against_each_other():
    """Bus 7 takes no power, so the loops see only the sum of the reactances through it."""
    moves = gridmtd.schedule(CASE14, {8: 0.8, 15: 0.8}, moves=30, watch=10, memory=0, seed=0)
    one, other = np.array([[move[8], move[15]] for move in moves.moves]).T
    assert np.corrcoef(one, other)[0, 1] < -0.7
    assert rates(moves)[100] == pytest.approx(rates(moves)[0], abs=0.02)


def test_a_light_load_keeps_a_move_secret_for_longer(plan14, write):
    light = gridmtd.assess(CASE14, plan14, load=write("period,scale\nnight,0.1\n"))
    assert rates(light)[10] > rates(plan14)[10] + 0.1


def test_a_saved_plan_and_schedule_keep_their_watch(tmp_path, write):
    plan = gridmtd.plan(CASE14, objective="secrecy", devices=3, watch=3, out=tmp_path / "p.json")
    assert list(rates(plan)) == [0, 1, 3, 10, 100]
    assert gridmtd.assess(CASE14, tmp_path / "p.json").watched == plan.watched
    load = write("period,scale\na,0.5\nb,1\n")
    gridmtd.schedule(CASE14, tmp_path / "p.json", load=load, out=tmp_path / "s.json")
    assert json.loads((tmp_path / "s.json").read_text())["watch"] == 3
    with pytest.raises(gridmtd.InputError, match="give it with --load"):
        gridmtd.simulate(CASE14, tmp_path / "s.json", watch=3)
    assert gridmtd.simulate(CASE14, tmp_path / "s.json", watch=3, load=load, trials=20).watch == 3


def test_a_schedule_says_that_it_is_not_hidden():
    moves = gridmtd.schedule(CASE14, gridmtd.plan(CASE14, objective="hidden"), moves=2)
    assert any("these moves are not" in notice for notice in moves.notices)
    flows = gridmtd.assess(CASE14, moves, move=1).flows
    largest = max(abs(each["after_mw"] - each["before_mw"]) for each in flows)
    assert moves.details[0]["largest_flow_change_mw"] == pytest.approx(largest, abs=1e-5)


def test_where_it_is_not_measured_a_notice_says_why():
    ladder = grid_of([(k, k + step) for k in range(1, 900) for step in (1, 2)])
    large = gridmtd.assess(ladder, dict.fromkeys(range(1, 1600), 0.9))
    for result in (large, gridmtd.assess(CASE14, {1: 0.8}, sigma_mw=0)):
        assert (result.watched, result.move_every) == (None, None)
        assert any("watched rate is not measured" in notice for notice in result.notices)
    assert set(rates(gridmtd.assess(CASE14)).values()) == {0.05}


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("plan case14 --watch -1", "watch is -1; give a whole number"),
        ("assess case14 --watch -1", "watch is -1"),
        ("schedule case14 --plan p.csv --moves 1 --watch -2", "watch is -2"),
        ("simulate case14 --plan p.csv --watch -1", "watch is -1"),
        ("simulate case14 --plan p.csv --watch 999999", "the limit with these meters"),
        ("simulate case14 --watch 1", "no device to watch"),
        ("plan case14 --objective secrecy --sigma-mw 0", "only noise keeps a move"),
    ],
)
def test_refusals(line, cause, command, write):
    write("branch,ratio\n1,0.8\n", "p.csv")
    result = command(line)
    assert result.exit_code == 2
    assert cause in result.stderr
