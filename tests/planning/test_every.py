"""Secret moments of moving."""

import json
import random

import numpy as np
import pytest
from scipy import stats

import gridmtd
from gridmtd.api.moves import saved_moves
from gridmtd.formats import schedule_sizes
from gridmtd.planning.schedules.holds import draw_holds

CASE5, PLAN = gridmtd.load("case5"), {1: 0.9, 4: 1.1}


def holds_of(result):
    return [each["hold"] for each in result.details]


@pytest.fixture(scope="module")
def held():
    return gridmtd.schedule(CASE5, PLAN, moves=6, every=2000, seed=3)


@pytest.mark.parametrize("every", [1.5, 5, 40])
def test_a_move_ends_with_the_same_chance_at_every_age(every):
    holds = np.array(draw_holds(40_000, every, 0))
    assert holds.mean() == pytest.approx(every, rel=0.02)
    for age in (1, 2, int(every), int(3 * every)):
        ended, lived = (holds == age).sum(), (holds >= age).sum()
        assert stats.binomtest(ended, lived, 1 / every).pvalue > 0.001
    assert abs(np.corrcoef(holds[:-1], holds[1:])[0, 1]) < 0.02
    assert draw_holds(3, 1, None) == [1, 1, 1]


def test_without_a_seed_every_hold_comes_from_the_operating_system(monkeypatch):
    uniform = iter([0.0, 0.6, 0.8])
    monkeypatch.setattr(random.SystemRandom, "random", lambda _: next(uniform))
    assert holds_of(gridmtd.schedule(CASE5, PLAN, moves=3, every=2)) == [1, 2, 3]


def test_a_seed_repeats_the_holds_and_keeps_its_ratios(held):
    plain, again = (gridmtd.schedule(CASE5, PLAN, moves=6, every=n, seed=3) for n in (None, 2000))
    assert (held.moves, holds_of(held)) == (plain.moves, holds_of(again))
    assert (plain.every, set(holds_of(plain))) == (None, {None})
    assert "hold" not in plain.to_frame()
    assert plain.checksum != held.checksum


@pytest.mark.parametrize("name", ["s.json", "long.json", "s.csv", "s.xlsx"])
def test_holds_are_saved_and_read_back(name, held, tmp_path, monkeypatch):
    monkeypatch.setattr(schedule_sizes, "MOST_LISTED_MOVES", 2 if name == "long.json" else 10)
    gridmtd.save(held, path := tmp_path / name)
    for source in (path, held, held.to_dict(), held.to_frame()):
        read = saved_moves(CASE5, source)
        assert [(each.hold, each.notices) for each in read] == [(n, ()) for n in holds_of(held)]
    if name.endswith("json"):
        assert json.loads(path.read_text())["format_version"] == 1 + (name == "long.json")
    if not name.endswith("xlsx"):
        text, hold = path.read_text(), holds_of(held)[2]
        path.write_text(text.replace(f": {hold},", ": 7,").replace(f",{hold},", ",7,"))
        edited = saved_moves(CASE5, path)[2]
        assert edited.hold == 7
        assert "cut or edited" in edited.notices[0]


def test_no_summary_shows_a_hold(held, command, write):
    write("branch,ratio\n1,0.9\n4,1.1\n", "p.csv")
    shown = command("schedule case5 --plan p.csv --moves 6 --every 2000 --seed 3").stdout
    words = {*shown.replace(",", "").split(), *held._repr_html_().split(), *repr(held).split()}
    assert "Schedule" in words
    assert not words & {str(each) for each in holds_of(held) if each > 100}


@pytest.mark.parametrize("every", [0, 0.5, -3, float("nan"), float("inf"), 1e7, True, "5"])
def test_a_bad_mean_is_refused(every):
    with pytest.raises(gridmtd.InputError, match=r"every is .*from 1 to 1,000,000"):
        gridmtd.schedule(CASE5, PLAN, moves=2, every=every)
