"""Reading the number of snapshots for which each move of a schedule is held."""

import json
from pathlib import Path

import pytest

import gridmtd
from gridmtd.api.moves import saved_move, saved_moves

CASE14 = gridmtd.load("case14")
DATA = Path(__file__).parents[1] / "data"


def table(*holds):
    """Two moves of two devices, with a hold on each row."""
    rows = ("1,1,0.8", "1,7,1.2", "2,1,1.1", "2,7,0.9")
    lines = (f"{row},{hold}\n" for row, hold in zip(rows, holds, strict=True))
    return "move,branch,ratio,hold\n" + "".join(lines)


@pytest.mark.parametrize("holds", [(3, 3, 12, 12), (3, "", "", "12.0")])
def test_a_typed_table_gives_each_move_its_hold(holds, write):
    path = write(table(*holds))
    assert [(each.hold, each.notices) for each in saved_moves(CASE14, path)] == [(3, ()), (12, ())]
    assert saved_move(CASE14, path, 2).hold == 12


@pytest.mark.parametrize("second", [("", ""), (0, 0), (-1, -1), (2.5, 2.5), ("5 min", ""), (4, 5)])
def test_one_unusable_hold_sets_them_all_aside_with_a_notice(second, write):
    saved = saved_moves(CASE14, write(table(3, 3, *second)))
    assert [each.hold for each in saved] == [None, None]
    assert "no usable hold for move 2" in saved[0].notices[0]
    assert dict(saved[1].move) == {1: 1.1, 7: 0.9}


@pytest.mark.parametrize("hold", [None, 0, 1.5, "3", True, [2], float("inf")])
def test_likewise_in_json(hold):
    document = gridmtd.schedule(CASE14, {1: 0.8}, moves=2, seed=0).to_dict()
    del document["checksum"]
    document["moves"][0]["hold"], document["moves"][1]["hold"] = 4, hold
    saved = saved_moves(CASE14, document)
    assert [each.hold for each in saved] == [None, None]
    assert "no usable hold for move 2" in saved[0].notices[0]


@pytest.mark.parametrize("name", ["schedule_v1_checksum.json", "schedule_v2.json"])
def test_an_older_file_has_none_and_shows_one_that_is_added(name):
    document = json.loads((DATA / name).read_text())
    grid = gridmtd.load(document["case"])
    assert {(each.hold, each.notices) for each in saved_moves(grid, document)} == {(None, ())}
    for entry in document["moves"]:
        entry["hold"] = 2
    first = saved_moves(grid, document)[0]
    assert first.hold == 2
    assert "cut or edited" in first.notices[0]
