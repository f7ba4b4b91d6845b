import os
import pickle
import subprocess
import sys

import numpy as np
import pytest

import gridmtd
from gridmtd import Move


def test_moves_that_share_an_array_are_like_those_made_one_by_one():
    grid, branches = gridmtd.load("case14"), [9, 2, 20]
    rows = np.random.default_rng(0).uniform(0.8, 1.2, (50, 3))
    wanted = [dict(zip(branches, row, strict=True)) for row in rows.tolist()]
    moves = Move.of_table(branches, rows, is_secret=True)
    rows[:] = 1
    for move, ratios in zip(moves, wanted, strict=True):
        assert move == ratios
        assert list(move) == [2, 9, 20]
        assert type(move[2]) is float
        assert hash(move) == hash(Move(ratios))
        on_lines = [ratios.get(branch, 1) for branch in range(1, 21)]
        assert move.line_ratios(grid).tolist() == move.ratios_on(grid.network).tolist() == on_lines
    alone = pickle.dumps(moves[0])
    assert pickle.loads(alone) == wanted[0]
    assert pickle.loads(alone).is_secret
    assert moves[1]._ratios.tobytes() not in alone


def test_moves_are_equal_as_their_dictionaries_are():
    given = [{}, {3: 1.1}, {4: 1.1}, {3: 1.2}, {3: 1.1, 7: 0.9}, {7: 0.9, 3: 1.1}]
    for one in given:
        for other in given:
            assert (Move(one) == Move(other)) == (Move(one) == other) == (one == other)


@pytest.mark.parametrize("ratio", [0, -1, float("nan"), float("inf"), None, "high", [1]])
def test_a_bad_ratio_among_many_is_named(ratio):
    with pytest.raises(gridmtd.InputError, match="branch 3 has ratio"):
        Move.of_table([7, 3], [[0.9, 1.1], [0.9, ratio]])
    with pytest.raises(gridmtd.InputError, match="branch 3 has ratio"):
        Move.of_table([3], [[ratio]])


@pytest.mark.parametrize("branch", [21, 10**30])
def test_a_branch_that_the_grid_lacks_is_named(branch):
    with pytest.raises(gridmtd.InputError, match="branch"):
        Move({1: 0.9, branch: 0.9}).line_ratios(gridmtd.load("case14"))


def test_a_move_has_the_same_hash_in_another_process():
    code = "from gridmtd import Move; print(hash(Move({7: 0.8, 2: 1.2})))"
    environment = os.environ | {"PYTHONHASHSEED": "random"}
    printed = subprocess.check_output([sys.executable, "-c", code], env=environment)
    assert int(printed) == hash(Move({2: 1.2, 7: 0.8}))
