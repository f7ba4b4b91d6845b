from dataclasses import replace

import openpyxl
import pandas as pd
import pytest
from reference import grid_of

import gridmtd
from gridmtd.formats.atomic import atomic_file

CLEAN = "branch,ratio\n7,0.85\n12,1.1\n"


@pytest.mark.parametrize(
    "content",
    [
        CLEAN.encode("utf-8-sig"),
        CLEAN.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
        "Stellwerte für März\n\nbranch;ratio\n7;0,85\n;\n12;1,1\n".encode("cp1252"),
        "sep=;\nbranch;ratio\n7;0,85\n12;1,1\n",
        ' Ratio , BRANCH ,Note\n0.85, 7.0,"a, b"\n\n1.10 ,12,\n',
    ],
)
def test_a_table_as_people_save_it(write, content):
    assert gridmtd.load_move("case14", write(content)) == {7: 0.85, 12: 1.1}


def test_a_workbook_with_a_title_and_an_offset(tmp_path):
    book = openpyxl.Workbook()
    for row in (
        ["Settings"],
        [],
        [None, "Ratio", "Branch"],
        [None, 0.85, 7],
        [],
        [None, "1.1", "12"],
    ):
        book.active.append(row)
    book.save(tmp_path / "a.xlsx")
    assert gridmtd.load_move("case14", tmp_path / "a.xlsx") == {7: 0.85, 12: 1.1}


@pytest.mark.parametrize(
    ("argument", "content", "message"),
    [
        ("plan", "branch,ratio\n7,0\n", r"row 2, column 2 \(ratio\).*positive"),
        ("plan", "branch,ratio\n7,0,85\n", "separate the columns with semicolons"),
        ("plan", "branch,ratio\n7,0.9\n7,1.1\n", "also in row 2"),
        ("plan", "branch,ratio\n21,0.9\n", "no branch 21"),
        ("plan", "branch,from_bus,to_bus,ratio\n1,4,5,0.9\n", "other end buses"),
        ("plan", "7,0.9\n", "no header row"),
        ("plan", "branch;ratio\n7;1.100\n", "ambiguous"),
        ("meters", "meter\nbus:1\nbus:99\n", "row 3, column 1 .*no bus 99"),
        ("meters", "meter,sigma_mw\nbus:1,-1\n", "row 2, column 2 .*positive"),
        ("meters", "meter,noise\nbus:1,2\n", "unknown column"),
        ("costs", "generator,pmax_mw\n1,lots\n", "row 2, column 2 .*not a number"),
        ("costs", "bus,pmax_mw\n4,10\n", "0 generators fit"),
        ("coordinates", "bus,x,y\n1,0,\n", "row 2, column 3 .*empty"),
    ],
)
def test_a_fault_is_named_with_its_place(write, argument, content, message):
    with pytest.raises(gridmtd.InputError, match=message):
        gridmtd.assess("case14", **{argument: write(content)})


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("bus:1,from:99\n1,2\n", "row 1, column 2 .*no meter"),
        ("bus:1;bus:2\n1,5;1.100\n", "row 2, column 2 .*ambiguous"),
        ("bus:1,bus:2\n3", "row 2.*cut short"),
        ("bus:1,bus:2\n", "no rows"),
        ("time,bus:1\n9:00,1\nTotal,1\n", "row 3.*summary"),
    ],
)
def test_faults_in_readings(write, content, message):
    with pytest.raises(gridmtd.InputError, match=message):
        gridmtd.check("case14", write(content))


@pytest.mark.parametrize("content", ["1\n3\n7\n8\n9\n", "1, 3, 7-9", "Branch\n1\n3\n7\n8\n9"])
def test_branch_lists(write, content):
    assert list(
        gridmtd.plan("case14", installed=write(content), devices=5, method="paper").move
    ) == [1, 3, 7, 8, 9]


def test_names_stay_text_in_exports_and_read_back(tmp_path):
    grid = gridmtd.load("case14")
    names = tuple(f"=SUM({row})" for row in range(1, 21))
    grid = replace(grid, branches=replace(grid.branches, name=names))
    result = gridmtd.assess(grid, {"=SUM(3)": 0.9}, out=tmp_path / "a.xlsx")
    gridmtd.save(result, tmp_path / "a.csv")
    cell = openpyxl.load_workbook(tmp_path / "a.xlsx")["devices"]["D2"]
    assert (cell.value, cell.data_type) == ("=SUM(3)", "s")
    assert list(pd.read_csv(tmp_path / "a.csv").name) == ["'=SUM(3)"]
    assert (
        gridmtd.load_move(grid, tmp_path / "a.csv")
        == gridmtd.load_move(grid, tmp_path / "a.xlsx")
        == {3: 0.9}
    )


def test_names_that_look_like_rows_are_never_mixed_up(tmp_path):
    grid = grid_of([(1, 2), (1, 2), (1, 2)], name=("0", "1", "2"))
    assert gridmtd.load_move(grid, {"1": 0.9}) == gridmtd.load_move(grid, {2: 0.9}) == {2: 0.9}
    assert list(gridmtd.plan(grid, installed="0-1", devices=2).move) == [1, 2]
    gridmtd.assess(grid, {2: 0.9}, out=tmp_path / "a.csv")
    assert gridmtd.load_move(grid, tmp_path / "a.csv") == {2: 0.9}
    meters = gridmtd.Meters.full(grid)
    assert meters.names[2:5] == ["from:0", "from:1", "from:2"]
    assert list(gridmtd.Meters.named(grid, meters.names).slot) == list(meters.slot)


def test_a_failed_write_loses_nothing(write):
    def fail(path):
        with atomic_file(path) as stream:
            stream.write(b"half")
            raise OSError(28, "No space left on device")

    path = write("old")
    with pytest.raises(gridmtd.InputError, match="No space left"):
        fail(path)
    assert [each.read_text() for each in path.parent.iterdir()] == ["old"]
