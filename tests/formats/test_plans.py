import json
from dataclasses import replace

import pandas as pd
import pytest
from reference import DATA

import gridmtd


def test_a_version_1_plan_opens_whole():
    saved = json.loads((DATA / "plan_v1.json").read_text())
    result = gridmtd.assess("case14", DATA / "plan_v1.json")
    assert result.devices == saved["devices"]
    assert result.stealthy_dimension == saved["stealthy_dimension"]


def test_a_version_1_schedule_opens_whole():
    saved = json.loads((DATA / "schedule_v1.json").read_text())
    for number, move in enumerate(saved["moves"], start=1):
        assert (
            gridmtd.assess("case14", DATA / "schedule_v1.json", move=number).devices
            == move["devices"]
        )


@pytest.mark.parametrize("ending", ["json", "csv"])
def test_a_version_1_schedule_with_a_checksum_opens_whole(ending):
    saved = json.loads((DATA / "schedule_v1_checksum.json").read_text())
    path = DATA / f"schedule_v1_checksum.{ending}"
    meters = [each["meter"] for each in saved["made_under"]["meters"]] if ending == "csv" else None
    for move in saved["moves"]:
        result = gridmtd.assess("case5", path, move=move["move"], meters=meters)
        assert result.devices == move["devices"]
        assert result.detection_rate == pytest.approx(move["detection_rate"])
        assert not any("edited" in notice for notice in result.notices)


def test_a_plan_is_refused_on_another_grid(plan14, tmp_path):
    gridmtd.save(plan14, path := tmp_path / "plan.json")
    with pytest.raises(gridmtd.InputError, match=r"branch \d+ joins buses .* in the plan"):
        gridmtd.assess("case30", path)
    grid, x_pu = plan14.grid, plan14.grid.branches.x_pu.copy()
    x_pu[13] *= 2
    with pytest.raises(gridmtd.InputError, match=r"branch 14 \(7-8\) has reactance"):
        gridmtd.assess(replace(grid, branches=replace(grid.branches, x_pu=x_pu)), path)


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda text: text[:500], "cut short"),
        (lambda text: text.replace('"format_version": 1', '"format_version": 99'), "upgrade"),
        (lambda text: text.replace('"ratio"', '"rate"'), "damaged"),
    ],
)
def test_a_damaged_plan_is_refused(plan14, write, damage, message):
    with pytest.raises(gridmtd.InputError, match=message):
        gridmtd.assess("case14", write(damage(plan14.to_json()), "plan.json"))


@pytest.fixture(scope="module")
def moves14(plan14):
    return gridmtd.schedule("case14", plan14, moves=3, seed=0)


def doubts(source, **options):
    notices = gridmtd.assess("case14", source, **options).notices
    return [each for each in notices if "edited" in each or "outside the limits" in each]


@pytest.mark.parametrize("ending", ["json", "csv", "tsv", "xlsx"])
def test_a_file_as_it_was_saved_raises_no_doubt(plan14, moves14, tmp_path, ending):
    gridmtd.save(plan14, path := tmp_path / f"plan.{ending}")
    assert gridmtd.load_move("case14", path) == plan14.move
    assert gridmtd.assess("case14", path).notices == plan14.notices
    gridmtd.save(moves14, path)
    assert gridmtd.load_move("case14", path, 3) == moves14.moves[2]
    assert doubts(path, move=3) == []


def test_another_layout_of_the_same_figures_is_no_edit(moves14, tmp_path):
    document = json.loads(moves14.to_json(), parse_int=float)
    document["moves"].reverse()
    for move in document["moves"]:
        move["devices"] = [each | {"branch": int(each["branch"])} for each in move["devices"]]
    document["memory"] = 3
    assert gridmtd.load_move("case14", document, 1) == moves14.moves[0]
    gridmtd.save(moves14, path := tmp_path / "moves.csv")
    pd.read_csv(path).sort_values("branch").to_csv(path, index=False, sep=";", decimal=",")
    assert gridmtd.load_move("case14", path, 1) == moves14.moves[0]


@pytest.mark.parametrize("is_schedule", [False, True])
def test_a_table_that_is_cut_at_any_byte_is_never_read_in_silence(tmp_path, is_schedule):
    grid, path = gridmtd.load("case5"), tmp_path / "cut.csv"
    saved = gridmtd.plan(grid)
    saved = gridmtd.schedule(grid, saved, moves=2, seed=0) if is_schedule else saved
    gridmtd.save(saved, path)
    whole = path.read_bytes().rstrip()
    for length in {*range(len(whole))} - {whole.rindex(b"sha256")}:  # which loses no figure
        path.write_bytes(whole[:length])
        with pytest.raises((gridmtd.InputError, UserWarning)):
            gridmtd.load_move(grid, path, 2 if is_schedule else None)


def test_a_cut_schedule_without_a_checksum_is_refused_where_it_is_cut(write):
    whole = "move,branch,from_bus,to_bus,ratio,min_ratio,max_ratio,step\n"
    whole += "1,1,1,2,0.92,0.8,1.0,0.02\n1,3,2,3,0.9,0.8,1.0,0.02\n"
    whole += "2,1,1,2,0.84,0.8,1.0,0.02\n2,3,2,3,0.84,0.8,1.0,0.02\n"
    for end, cause in (("2,3,2,3,0.8", "middle of this row"), ("", "no ratio for branch 3")):
        path = write(whole[: whole.rindex("2,3,2,3")] + end)
        assert gridmtd.load_move("case14", path, 1) == {1: 0.92, 3: 0.9}
        with pytest.raises(gridmtd.InputError, match=cause):
            gridmtd.load_move("case14", path, 2)
        with pytest.raises(gridmtd.InputError, match=cause):
            gridmtd.simulate("case14", path, trials=2)


def test_a_plan_without_a_checksum_that_stops_within_its_limits_gets_a_notice(write):
    path = write("branch,from_bus,to_bus,ratio,min_ratio,max_ratio\n1,1,2,0.8,0.8,1.2\n3,2,3,0.8")
    assert any("seems cut short" in each for each in gridmtd.assess("case14", path).notices)


@pytest.mark.parametrize("ending", ["csv", "xlsx"])
def test_a_table_opens_with_no_device_and_as_installed_devices(plan14, tmp_path, ending):
    gridmtd.plan("case14", devices=0, out=(path := tmp_path / f"plan.{ending}"))
    assert gridmtd.load_move("case14", path) == {}
    gridmtd.save(plan14, path)
    assert set(gridmtd.plan("case14", installed=path, devices=7).move) == set(plan14.move)


def test_a_saved_row_that_has_lost_its_ratio_is_refused(write):
    with pytest.raises(gridmtd.InputError, match="the cell is empty"):
        gridmtd.assess("case14", write("branch,ratio,checksum\n1,,sha256:0\n"))


def test_a_typed_schedule_may_leave_idle_devices_out(write):
    path = write("move,branch,ratio,step\n1,1,0.9,0.1\n1,3,0.8,0.1\n2,1,0.8\n")
    result = gridmtd.assess("case14", path, move=2)
    assert result.move == {1: 0.8}
    assert any("move 2 has no ratio for branch 3" in each for each in result.notices)


@pytest.mark.parametrize("has_checksum", [False, True])
def test_a_move_goes_by_its_number(moves14, write, has_checksum):
    document = moves14.to_dict()
    del document["moves"][0]
    if not has_checksum:
        del document["checksum"]
    path = write(json.dumps(document), "moves.json")
    assert gridmtd.assess("case14", path, move=2).move == moves14.moves[1]
    assert len(doubts(path, move=2)) == has_checksum
    with pytest.raises(gridmtd.InputError, match="has moves 2 to 3"):
        gridmtd.assess("case14", path, move=1)
    with pytest.raises(gridmtd.InputError, match="move 1 is missing"):
        gridmtd.simulate("case14", path, trials=2)
    document["moves"].append(document["moves"][0])
    with pytest.raises(gridmtd.InputError, match="move 2 is there twice"):
        gridmtd.assess("case14", document, move=2)


@pytest.mark.parametrize(
    "edit",
    [
        lambda plan: plan["devices"].pop(),
        lambda plan: plan["devices"][0].update(ratio=0.95),
        lambda plan: plan["devices"][0].update(max_ratio=1.5),
        lambda plan: plan.update(watch=3),
    ],
)
def test_an_edited_plan_is_used_with_a_notice(plan14, edit):
    edit(document := plan14.to_dict())
    assert ["checksum no longer fits" in each for each in doubts(document)] == [True]
    assert ["checksum no longer fits" in each for each in doubts(None, known=document)] == [True]
    with pytest.warns(UserWarning, match="cut or edited"):
        move = gridmtd.load_move("case14", document)
    assert move == {each["branch"]: each["ratio"] for each in document["devices"]}


@pytest.mark.parametrize(
    ("row", "is_setting"),
    [
        ("1,1.3,0.8,1.2,,", False),
        ("1,0.7,0.8,,,", False),
        ("1,0.93,0.8,1.2,0.05,", False),
        ("1,0.9,0.8,1.2,,0.01", False),
        ("1,1,0.8,0.9,0.03,", True),
        ("1,0.85,0.8,1.2,0.05,", True),
        (f"1,{0.05917 / 0.06917:.6f},0.8,1.2,,0.01", True),
    ],
)
def test_a_ratio_that_its_device_cannot_take_gets_a_notice(write, row, is_setting):
    path = write(f"branch,ratio,min_ratio,max_ratio,step,step_x_pu\n{row}\n")
    assert (doubts(path) == []) == is_setting


def test_a_plan_can_be_extended(plan14):
    assert set(plan14.move) < set(gridmtd.plan("case14", installed=plan14, devices=9).move)
