"""Whatever is made from a secret move is as private as its schedule."""

import os
from pathlib import Path

import pytest

import gridmtd

pytestmark = pytest.mark.skipif(os.name != "posix", reason="needs POSIX permissions")


@pytest.fixture
def moves(command, plan14):
    earlier = os.umask(0o022)
    gridmtd.save(plan14, "plan.json")
    gridmtd.save(drawn := gridmtd.schedule("case14", plan14, moves=2, seed=0), "s.csv")
    gridmtd.save(drawn, "s.json")
    yield drawn
    os.umask(earlier)


def is_private(name):
    return Path(name).stat().st_mode & 0o077 == 0


@pytest.mark.parametrize(
    "line",
    [
        "assess case14 --plan s.json --move 2 --out x.json --report x.html",
        "assess case14 --plan s.csv --move 2 --out x.xlsx",
        "assess case14 --plan s.json --move 2 --out x.m",
        "assess case14 --plan plan.json --known s.json --known-move 1 --out x.csv",
        "cost case14 --plan s.json --move 1 --out x.json",
        "simulate case14 --plan s.json --trials 4 --readings x.csv --truth x.tsv --out x.json",
        "check case14 readings.csv --plan s.json --out x.json",
        "monitor case14 readings.csv --plan s.json --out x.csv --report x.html",
        "calibrate case14 readings.csv --plan s.json --out x.json",
    ],
)
def test_every_output_is_private_and_the_terminal_shows_no_ratio(moves, command, line):
    if "readings.csv" in line:
        gridmtd.simulate("case14", moves, load="daily", trials=24, seed=0, readings="readings.csv")
    outputs = [word for word in line.split() if word.startswith("x.")]
    for name in outputs:
        Path(name).write_text("an older file that anyone could read")
    run = command(line)
    assert run.exit_code in (0, 1), run.output
    assert [name for name in outputs if not is_private(name)] == []
    ratios = [f"{ratio:.4f}" for move in moves.moves for ratio in move.values()]
    assert [ratio for ratio in ratios if ratio in run.stdout] == []


@pytest.mark.parametrize("ending", ["json", "csv", "xlsx"])
def test_a_file_that_holds_a_secret_move_passes_that_on(moves, ending):
    gridmtd.assess("case14", "s.json", move=2, out=f"one.{ending}")
    gridmtd.assess("case14", f"one.{ending}", out="two.json")
    assert is_private("two.json")


def test_so_does_a_move_or_a_moved_grid_in_python(moves):
    for move in (moves.moves[0], gridmtd.load_move("case14", "s.csv", 1)):
        gridmtd.save(result := gridmtd.assess("case14", move), "a.json")
        gridmtd.save(grid := gridmtd.apply_move("case14", move), "grid.m")
        gridmtd.info(grid, out="info.json")
        assert all(map(is_private, ("a.json", "grid.m", "info.json")))
        assert str(move[1])[:5] not in result._repr_html_() + moves._repr_html_() + repr(move)
    assert gridmtd.assess("case14", result.to_frame()).is_secret


def test_what_is_made_from_a_public_plan_stays_readable(moves):
    gridmtd.assess("case14", "plan.json", out="a.m")
    gridmtd.simulate("case14", "plan.json", trials=2, readings="r.csv")
    gridmtd.check("case14", "r.csv", "plan.json", out="c.json")
    assert not any(map(is_private, ("plan.json", "a.m", "r.csv", "c.json")))
