import os

import numpy as np
import pandas as pd
import pytest
from reference import dense_h, dimension, residual

import gridmtd
from gridmtd import Candidate


def test_each_move_holds_against_nominal_and_the_recent_moves(plan14):
    schedule = gridmtd.schedule(
        "case14", plan14, moves=5, memory=2, min_detection=0.2, min_move=0.02, seed=0
    )
    history, rates = [plan14.move], []
    for move in schedule.moves:
        assert set(move) == set(plan14.move)
        assert all(0.02 - 1e-12 <= abs(ratio - 1) <= 0.2 + 1e-12 for ratio in move.values())
        for known in ({}, *history[-2:]):
            assert dimension(plan14.grid, move, known=known) == 6
            rates.append(gridmtd.assess("case14", move, known=known).detection_rate)
        history.append(move)
    assert schedule.worst_pair["detection_rate"] == pytest.approx(min(rates))
    assert min(rates) >= 0.2


@pytest.mark.parametrize(
    ("case", "falling"), [("case14", [6, 1]), ("case30", [17, 5, 3]), ("case118", [49, 11, 9])]
)
def test_an_attack_that_persists_is_left_with_the_bridges(case, falling):
    grid = gridmtd.load(case)
    everywhere = dict.fromkeys(range(1, len(grid.branches) + 1), 1.0)
    for count, left in enumerate(falling, start=1):
        schedule = gridmtd.schedule(grid, everywhere, moves=count, seed=1)
        stacked = np.vstack(
            [residual(dense_h(grid, move), dense_h(grid)) for move in schedule.moves]
        )
        assert schedule.persistent_dimension == left
        assert grid.network.states - np.linalg.matrix_rank(stacked, tol=1e-7) == left


@pytest.mark.parametrize("name", ["moves.json", "moves.csv", "moves.xlsx"])
def test_the_file_is_private_and_serves_as_a_plan(plan14, tmp_path, name):
    (path := tmp_path / name).write_text("an older file that anyone could read")
    schedule = gridmtd.schedule("case14", plan14, moves=3, out=path)
    assert os.name != "posix" or path.stat().st_mode & 0o777 == 0o600
    assert gridmtd.load_move("case14", path, 2) == schedule.moves[1]
    pair = gridmtd.assess("case14", path, move=3, known=path, known_move=2)
    assert pair.detection_rate == pytest.approx(schedule.details[2]["pairs"][1]["detection_rate"])
    with pytest.raises(gridmtd.InputError, match="moves 1 to 3"):
        gridmtd.assess("case14", path)


def test_each_move_is_feasible_at_its_own_load():
    grid = gridmtd.load("pglib_opf_case300_ieee")
    plan = gridmtd.plan(grid, method="paper", seed=0)
    load = pd.DataFrame({"period": ["night", *"abcde"], "scale": [0.9, *[1] * 5]})
    schedule = gridmtd.schedule(grid, plan, load=load, seed=0)
    night, *day = schedule.details
    assert night["period"] == "night"
    assert night["cost_before"] < day[0]["cost_before"]
    for move, detail in zip(schedule.moves[1:], day, strict=True):
        assert gridmtd.cost(grid, move).cost_after == pytest.approx(detail["cost_after"])


def test_steps_carry_over_from_the_plan():
    plan = gridmtd.plan("case14", candidates=[Candidate(k, 0.9, 1, 0.05) for k in range(1, 21)])
    schedule = gridmtd.schedule("case14", plan, moves=4, seed=0)
    assert {ratio for move in schedule.moves for ratio in move.values()} == {0.9, 0.95}
    for pair in schedule.pairs:
        if pair["against"] == "move 1":
            one, other = schedule.moves[pair["move"] - 1], schedule.moves[0]
            assert pair["stealthy_dimension"] == dimension(plan.grid, one, known=other)
    with pytest.raises(gridmtd.NoAnswerError, match="Lower --min-detection"):
        gridmtd.schedule("case14", plan, moves=1, memory=0, min_detection=0.9)


def test_with_a_memory_devices_with_many_steps_keep_off_their_recent_settings():
    plan = gridmtd.plan("case14", candidates=[Candidate(k, step=0.02) for k in range(1, 21)])
    remembering, usual = (
        np.array([list(move.values()) for move in schedule.moves])
        for schedule in (
            gridmtd.schedule("case14", plan, moves=12, memory=2, seed=0),
            gridmtd.schedule("case14", plan, moves=12, seed=0),
        )
    )
    assert all((remembering[lag:] != remembering[:-lag]).all() for lag in (1, 2))
    assert (usual[1:] == usual[:-1]).any()
