"""No simulated attacker alters a protected reading, and each works round them where it can."""

import numpy as np
import pandas as pd
import pytest
from days import event, played, secret_moves
from reference import dense_h, random_grid, residual

import gridmtd
from gridmtd.studies.attackers import ATTACKERS

CASE14, MOVE = gridmtd.load("case14"), {4: 0.8, 7: 1.2}
PROTECTED = ["from:6", "bus:9"]  # on the line 3-4, and at a neighbour of bus 4
HELD = [*PROTECTED, "bus:7"]  # which has no load or generation
TRUST = {"protected_meters": PROTECTED, "zero_injection": True}


@pytest.mark.parametrize("kind", list(ATTACKERS))
def test_an_attacker_works_round_protected_meters(kind, tmp_path):
    where = "4 5 9" if kind in ("replay", "overwrite", "scale") else 4
    row = event(kind, where, last=14, mw=20)
    day = played(tmp_path, CASE14, None, row, trials=14, sigma_mw=1e-3, **TRUST)
    assert not day.added[HELD].to_numpy().any()
    assert abs(residual(dense_h(CASE14), day.added.to_numpy().T)).max() < 0.01
    assert day.run.incidents[0]["false_flow_mw"] > 2


@pytest.mark.parametrize("kind", ["attack", "redistribution", "group", "scale", "replay"])
def test_in_ac_it_holds_reactive_power_too(kind, tmp_path):
    row = event(kind, "4 5 9", last=14, mw=30)
    day = played(tmp_path, CASE14, None, row, trials=14, model="ac", **TRUST)
    assert not day.added[[*HELD, *(f"q_{name}" for name in HELD)]].to_numpy().any()
    noisy, clean = (
        [each["statistic"] for each in gridmtd.check(CASE14, table, zero_injection=True).snapshots]
        for table in (day.readings, day.honest)
    )
    assert np.mean(noisy[10:]) == pytest.approx(
        np.mean(clean[10:]), abs=15 if kind == "replay" else 3
    )
    assert day.run.incidents[0]["false_flow_mw"] > 5


def test_meters_on_a_spanning_tree_leave_no_way_round(tmp_path):
    tree = [f"from:{branch}" for branch in (1, 3, 4, 5, 8, 9, 10, 11, 12, 13, 14, 16, 17)]
    day = played(tmp_path, CASE14, None, event("rewrite", 4, mw=20), protected_meters=tree)
    assert not day.added[tree].to_numpy().any()
    assert np.linalg.norm(residual(dense_h(CASE14), day.added.iloc[20].to_numpy())) > 5
    assert day.run.incidents[0]["false_flow_mw"] == pytest.approx(20, abs=0.01)


def test_a_tied_down_ac_grid_gets_plausible_voltages(tmp_path):
    """With little load, to lower all the voltages together disturbs almost no power meter."""
    rng = np.random.default_rng(25)
    grid, held = random_grid(rng, 7, 10), ["bus:3", "from:2", "from:3", "from:4", "to:1", "to:3"]
    row, given = event("attack", 3, 1, 2, mw=10), {"trials": 2, "model": "ac"}
    day = played(tmp_path, grid, None, row, protected_meters=held, **given)
    assert abs(day.added.filter(like="vm:").to_numpy()).max() < 0.05
    assert day.run.incidents[0]["false_flow_mw"] == pytest.approx(10, rel=0.1)


def test_plain_trials_agree_with_the_assessment_of_the_same_meters():
    run = gridmtd.simulate(CASE14, MOVE, trials=20_000, seed=0, **TRUST)
    assert run.expected_rate == pytest.approx(gridmtd.assess(CASE14, MOVE, **TRUST).detection_rate)
    assert run.alarm_rate == pytest.approx(run.expected_rate, abs=0.015)
    assert run.expected_rate > gridmtd.assess(CASE14, MOVE).detection_rate + 0.1


@pytest.mark.parametrize("day", [{}, {"load": "daily"}])
def test_a_drawn_attack_leaves_them_alone_in_ac(day, tmp_path):
    tables = []
    for rad in (0, 0.1):
        given = {"buses": [4], "bias_rad": rad, "fixed_bias": True, "trials": 3, "seed": 0}
        gridmtd.simulate(CASE14, model="ac", readings=tmp_path / "r.csv", **given, **day, **TRUST)
        tables.append(pd.read_csv(tmp_path / "r.csv").filter(like=":"))
    added = tables[1] - tables[0]
    assert not added[[*HELD, *(f"q_{name}" for name in HELD)]].to_numpy().any()
    assert added[["to:6", "q_to:6"]].to_numpy().all()


def test_your_own_attack_cannot_alter_them():
    names, seen = gridmtd.Meters.full(CASE14).names, []

    def keep(trial):
        seen.append(dict(zip(trial.meters.names, trial.readings, strict=True)))
        return 0

    given = {"trials": 1, "sigma_mw": 0, "detector": keep, "threshold": 1}
    gridmtd.simulate(CASE14, attack=lambda _: np.ones(len(names)), **given, **TRUST)
    assert {name for name in names if seen[0][name] == seen[1][name]} == set(HELD)


def test_a_schedule_recalls_them(tmp_path):
    moves = gridmtd.schedule(CASE14, gridmtd.plan(CASE14, devices=3, **TRUST), moves=4, seed=0)
    row = event("attack", 4, size=0.05)
    day = played(tmp_path, CASE14, moves, row)
    assert not day.added[HELD].to_numpy().any()
    assert "this uses --protected-meters (a list of 2), --zero-injection" in day.run.notices[0]
    assert played(tmp_path, CASE14, moves, row, protected_meters="none").added[HELD].any().all()


def test_a_day_follows_the_secret_holds_and_a_late_attacker_cannot_pause(tmp_path):
    holds = [3, 1, 9, 2, 5, 1, 4, 10]
    table, moves = secret_moves(CASE14, range(1, 21), len(holds), holds)
    day = played(
        tmp_path, CASE14, table, event("late", 4, 2, 40, mw=20), protected_meters=["from:14"]
    )
    assert day.moves.tolist() == np.repeat(range(1, 9), [*holds[:-1], 15]).tolist()
    assert "outlast the schedule's holds" in " ".join(day.run.notices)
    shows = [
        np.linalg.norm(residual(dense_h(CASE14, moves[number - 1]), added)) > 0.1
        for number, added in zip(day.moves, day.added.to_numpy(), strict=True)
    ]
    assert shows[1:] == (day.moves.diff() != 0).tolist()[1:]
