import gzip
import json
import os
from dataclasses import replace

import pytest
from reference import DATA

import gridmtd
from gridmtd.api.moves import saved_moves
from gridmtd.planning.schedules.scheduler import Scheduler

COMPACT = DATA / "schedule_v2.json"
CAP = "gridmtd.formats.text.MAX_FILE_BYTES"


@pytest.fixture(scope="module")
def repeated():
    """A schedule of any length, without the time that it takes to draw one."""
    four = gridmtd.schedule("case14", {1: 0.9, 3: 1.1}, moves=4, seed=0)
    return lambda count: replace(
        four,
        moves=tuple(four.moves[each % 4] for each in range(count)),
        details=tuple(four.details[each % 4] | {"move": each + 1} for each in range(count)),
    )


def test_a_version_2_schedule_opens_whole():
    saved = json.loads(COMPACT.read_text())
    for move in saved["moves"]:
        result = gridmtd.assess("case5", COMPACT, move=move["move"])
        devices = zip(saved["devices"], move["ratios"], strict=True)
        assert result.devices == [device | {"ratio": ratio} for device, ratio in devices]
        assert result.detection_rate == pytest.approx(move["detection_rate"])
        assert result.is_secret
        assert not any("edited" in notice for notice in result.notices)


@pytest.mark.parametrize(("count", "version"), [(10_000, 1), (10_001, 2)])
def test_only_a_long_schedule_is_saved_in_the_compact_layout(repeated, tmp_path, count, version):
    gridmtd.save(schedule := repeated(count), path := tmp_path / "day.json")
    assert os.name != "posix" or path.stat().st_mode & 0o777 == 0o600
    with path.open() as stream:
        assert f'"format_version": {version},' in stream.read(40)
    opened = saved_moves(schedule.grid, path)
    assert [hash(each.whole) for each in opened] == list(map(hash, schedule.moves))
    assert opened[-1].notices == ()


def test_a_schedule_is_compact_once_version_1_would_pass_the_cap(repeated, monkeypatch, tmp_path):
    gridmtd.save(schedule := repeated(300), path := tmp_path / "day.json")
    listed = path.stat().st_size
    for cap, version in ((int(1.01 * listed), 1), (listed - 1, 2)):
        monkeypatch.setattr(CAP, cap)
        gridmtd.save(schedule, path)
        assert path.stat().st_size <= cap
        assert json.loads(path.read_text())["format_version"] == version
        assert tuple(each.whole for each in saved_moves(schedule.grid, path)) == schedule.moves


@pytest.mark.parametrize("name", ["day.json", "day.csv", "day.tsv"])
def test_a_saved_schedule_opens_past_the_cap(repeated, monkeypatch, tmp_path, name):
    gridmtd.save(schedule := repeated(12), path := tmp_path / name)
    grid = gridmtd.load("case5")
    monkeypatch.setattr(CAP, 100)
    assert tuple(each.whole for each in saved_moves(schedule.grid, path)) == schedule.moves
    assert saved_moves(grid, COMPACT)[0].move


def test_any_other_plan_file_keeps_to_the_cap(monkeypatch, tmp_path):
    grid, path = gridmtd.load("case5"), tmp_path / "day.json"
    monkeypatch.setattr(CAP, 100)
    for content in (gzip.compress(COMPACT.read_bytes()), b'{"other": 1}' + b" " * 100):
        path.write_bytes(content)
        with pytest.raises(gridmtd.InputError, match="too large"):
            saved_moves(grid, path)
    if hasattr(os, "mkfifo"):
        os.mkfifo(endless := tmp_path / "pipe.json")
        with pytest.raises(gridmtd.InputError, match="not a regular file"):
            saved_moves(grid, endless)


def test_the_longest_schedule_that_is_drawn_for_a_file_is_within_the_cap(monkeypatch, tmp_path):
    grid, plan, path = gridmtd.load("case14"), dict.fromkeys(range(1, 13), 1.1), tmp_path / "s.json"
    monkeypatch.setattr(CAP, 40_000)
    with pytest.raises(gridmtd.InputError, match="the limit is 37 for 12 devices"):
        gridmtd.schedule(grid, plan, moves=38, out=path)
    gridmtd.schedule(grid, plan, moves=37, seed=0, out=path)
    assert 20_000 < path.stat().st_size <= 40_000
    assert len(gridmtd.schedule(grid, plan, moves=38, seed=0).moves) == 38


def test_the_json_of_a_long_schedule_keeps_every_key(repeated, monkeypatch, tmp_path):
    wanted = repeated(12).to_dict()
    monkeypatch.setattr("gridmtd.formats.schedule_sizes.MOST_LISTED_MOVES", 11)
    gridmtd.save(schedule := repeated(12), path := tmp_path / "day.json")
    assert schedule.to_dict() == json.loads(schedule.to_json()) == wanted
    assert gridmtd.load_move("case14", wanted, 11) == schedule.moves[10]
    saved = json.loads(path.read_text())
    assert saved.keys() == wanted.keys() | {"devices", "grid"}
    assert saved["moves"][0].keys() ^ wanted["moves"][0].keys() == {"devices", "ratios"}


@pytest.mark.parametrize(
    "edit",
    [
        lambda file: file["moves"].pop(),
        lambda file: file["moves"][2].update(move=4),
        lambda file: file["moves"][2]["ratios"].reverse(),
        lambda file: file["devices"].reverse(),
        lambda file: file["devices"][0].update(max_ratio=1.5),
        lambda file: file.update(memory=2),
    ],
)
def test_an_edited_compact_schedule_is_used_with_a_notice(edit):
    edit(document := json.loads(COMPACT.read_text()))
    notices = gridmtd.assess("case5", document, move=1).notices
    assert any("checksum no longer fits" in each for each in notices)


@pytest.mark.parametrize(
    ("edit", "message"),
    [
        (lambda file: file["moves"][2]["ratios"].pop(0), "move 3 has 3 ratios for 4 devices"),
        (lambda file: file["moves"][0].update(ratios=[1, 1, 0, 1]), "has ratio 0"),
        (lambda file: file["moves"][0].update(ratios="1111"), "damaged"),
        (lambda file: file["moves"].pop(1), "move 2 is missing"),
        (lambda file: file["devices"][0].update(file["devices"][1]), "listed twice"),
        (lambda file: file["devices"][0].update(to_bus=3), "joins buses"),
        (lambda file: file.pop("devices"), "damaged"),
        (lambda file: file.pop("moves"), "damaged"),
        (lambda file: file.update(format_version=1), "damaged"),
        (lambda file: file.update(format_version=3), "upgrade"),
    ],
)
def test_a_damaged_compact_schedule_is_refused(write, edit, message):
    edit(document := json.loads(COMPACT.read_text()))
    with pytest.raises(gridmtd.InputError, match=message):
        saved_moves(gridmtd.load("case5"), write(json.dumps(document), "day.json"))


def test_another_order_of_the_moves_is_no_edit_and_a_dead_branch_is_left_out():
    document, grid = json.loads(COMPACT.read_text()), gridmtd.load("case5")
    document["moves"].reverse()
    status = grid.branches.in_service.copy()
    status[(dead := document["devices"][1]["branch"]) - 1] = False
    switched = replace(grid, branches=replace(grid.branches, in_service=status))
    for each, usual in zip(
        saved_moves(switched, document), saved_moves(grid, COMPACT), strict=True
    ):
        assert each.whole == usual.move
        assert each.move == {branch: r for branch, r in usual.move.items() if branch != dead}
        assert [notice[:14] for notice in each.notices] == ["Out of service"]


@pytest.mark.parametrize(
    ("devices", "options", "message"),
    [
        (68, {"moves": 10**6}, r"the limit is 1\d\d,000 for 68 devices"),
        (186, {"moves": 100_000}, r"the limit is \d\d,000 for 186 devices"),
        (68, {"moves": 21_600, "memory": 10**30}, "the limit is 10,000"),
        (68, {"moves": 21_600, "out": "day.csv"}, "1,468,800 rows.*as .json"),
        (186, {"moves": 6000, "out": "day.xlsx"}, "1,116,000 rows"),
        (1, {"moves": 6000, "memory": 200, "out": "day.xlsx"}, "rows"),
    ],
)
def test_too_many_moves_are_refused_before_any_is_drawn(
    devices, options, message, monkeypatch, tmp_path
):
    monkeypatch.chdir(tmp_path)
    monkeypatch.delattr(Scheduler, "schedule")
    with pytest.raises(gridmtd.InputError, match=message):
        gridmtd.schedule("case118", dict.fromkeys(range(1, devices + 1), 1.0), **options)
