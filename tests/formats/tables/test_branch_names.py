"""Branches as planners name them, and tables that could be misread."""

import json
import zipfile
from dataclasses import replace

import numpy as np
import openpyxl
import pandas as pd
import pytest

import gridmtd
from gridmtd.formats.tables.sheets import open_sheets

PLANNER = """Line name,From Bus,To Bus,Ckt,kV,Length (mi),Cost ($k)
Alpha-Beta,1,2,1,138,12,500
Beta-Gamma,2,3,1,138,20,800
Delta-Eps,5,4,1,138,4,200
"""


def installed(case, source):
    plan = gridmtd.plan(case, installed=source, candidates=source, method="paper", seed=0)
    return list(plan.move), " ".join(plan.notices)


def test_a_planners_table_goes_by_buses_and_circuit(write):
    branches, notices = installed("case14", write(PLANNER))
    assert branches == [1, 3, 7]
    assert "'kV', 'Length (mi)', 'Cost ($k)'" in notices


def test_parallel_circuits_need_their_mark(write):
    assert installed("case118", "42-49-2, buses:8-5")[0] == [8, 67]
    assert gridmtd.load_move("case118", write("From,To,Circuit,Ratio\n49,42,2,0.9\n")) == {67: 0.9}
    for source in ("buses:42-49", write("from_bus,to_bus\n42,49\n")):
        with pytest.raises(gridmtd.InputError, match="circuits 1, 2; name one"):
            installed("case118", source)
    with pytest.raises(gridmtd.InputError, match="buses 1 and 9 of case118 have no branch"):
        installed("case118", "1-9-1")


def test_a_table_goes_by_the_sources_names(write):
    grid = gridmtd.load("case14")
    grid = replace(grid, branches=replace(grid.branches, name=[f"L{k}" for k in range(20, 0, -1)]))
    assert installed(grid, write("Owner,Line Name\nus,L20\nthem,l 14\n"))[0] == [1, 7]


def test_ratings_and_meters_go_by_buses_too(write):
    by_row, by_buses = (
        gridmtd.cost("case14", costs=write(text)).cost_after
        for text in ("branch,rating_mw\n1,90\n", "From Bus,To Bus,rating_mw,kV\n2,1,90,138\n")
    )
    assert by_row == by_buses > 7700
    meters = gridmtd.Meters.named(gridmtd.load("case14"), ["from:4-5", "from:5-4-1"])
    assert meters.names == ["from:7", "to:7"]


def test_ranges_stay_ranges_with_a_notice_where_they_could_be_buses(write):
    for source in ("1-2,2-3,4-5,6-12", write("1-2\n2-3\n4-5\n6-12\n")):
        branches, notices = installed("case14", source)
        assert (branches, "buses:1-2" in notices) == (list(range(1, 13)), True)
    assert installed("case14", "1-3,7-9")[1] == ""


def test_a_misspelt_limit_is_not_passed_over(write):
    with pytest.raises(gridmtd.InputError, match="did you mean min_ratio"):
        installed("case14", write("branch,min_ration\n1,0.9\n"))


def test_a_mask_picks_its_branches():
    assert installed("case14", np.arange(20) % 6 == 2)[0] == [3, 9, 15]
    with pytest.raises(gridmtd.InputError, match="each of the 20 branches"):
        installed("case14", np.ones(5, dtype=bool))


def test_info_lists_the_branches_in_a_form_that_is_read_back(tmp_path):
    for ending in ("csv", "xlsx", "json"):
        gridmtd.info("case118", out=tmp_path / f"a.{ending}")
    table = pd.read_csv(tmp_path / "a.csv")
    assert (len(table), table.transformer.sum(), table.fewest_devices[0]) == (186, 11, 68)
    assert list(table.circuit[65:67]) == [1, 2]
    assert len(pd.read_excel(tmp_path / "a.xlsx", "branches")) == 186
    assert len(json.loads((tmp_path / "a.json").read_text())["branch_list"]) == 186
    assert installed("case118", table[table.from_bus == 42].drop(columns="branch"))[0] == [66, 67]


def test_lines_only_keeps_devices_off_transformers(plan118):
    plan = gridmtd.plan("case118", lines_only=True)
    assert plan118.devices_on_transformers
    assert not any(plan.grid.branches.tap[np.array(list(plan.move)) - 1])
    assert plan.dimension_optimal


def test_a_device_on_a_branch_that_is_now_out_plays_no_part(plan14, tmp_path):
    branch, grid = next(iter(plan14.move)), plan14.grid
    grid = replace(grid, branches=replace(grid.branches, in_service=np.arange(1, 21) != branch))
    rest = gridmtd.assess(grid, {k: ratio for k, ratio in plan14.move.items() if k != branch})
    for name in ("p.json", "p.csv"):
        gridmtd.save(plan14, tmp_path / name)
        result = gridmtd.assess(grid, tmp_path / name)
        assert (result.move, result.detection_rate) == (rest.move, rest.detection_rate)
        assert grid.branch_label(branch) in result.notices[0]
    assert "Out of service" in gridmtd.schedule(grid, plan14, moves=1).notices[0]
    assert "Out of service" in gridmtd.plan(grid, installed=plan14).notices[0]


def test_an_empty_cost_gets_a_notice(write):
    costs = write("generator,cost_per_mwh,cost_per_h,pmax_mw\n1,,100,\n2,,,200\n3,20,,\n")
    free, kept = sorted(gridmtd.cost("case9", costs=costs).notices)
    assert (free.startswith("Generator 1 has an empty"), kept.startswith("Generator 2")) == (
        True,
        True,
    )


def test_formulas_that_were_never_calculated_are_refused(tmp_path):
    book = openpyxl.Workbook()
    for row in (["generator", "cost_per_mwh"], [1, 20], [2, "=B2*1.5"]):
        book.active.append(row)
    book.save(tmp_path / "raw.xlsx")
    for cached, name in ((b"0", "placeholder.xlsx"), (b"30", "calculated.xlsx")):
        with (
            zipfile.ZipFile(tmp_path / "raw.xlsx") as old,
            zipfile.ZipFile(tmp_path / name, "w") as new,
        ):
            for part in old.namelist():
                text = old.read(part).replace(b"<v />", b"<v></v>").replace(b"<v/>", b"<v></v>")
                new.writestr(part, text.replace(b"<v></v>", b"<v>" + cached + b"</v>"))
    assert gridmtd.cost("case9", costs=tmp_path / "calculated.xlsx").cost_after > 0
    with pytest.raises(gridmtd.InputError, match="cell B3: the formula has no saved value"):
        gridmtd.cost("case9", costs=tmp_path / "placeholder.xlsx")


def test_formatting_far_to_the_right_is_not_read(tmp_path):
    book = openpyxl.Workbook()
    for row in (["branch", "ratio"], [7, 0.9]):
        book.active.append(row)
    book.active["XFD2"].number_format = "0.00"
    book.save(tmp_path / "a.xlsx")
    with open_sheets(tmp_path / "a.xlsx") as (sheet,):
        assert [cells for _, cells in sheet.rows()] == [["branch", "ratio"], [7, 0.9]]


@pytest.mark.parametrize("digits", [400, 5000])
def test_a_huge_branch_number_is_refused(digits, write):
    text = f'{{"format_version": 1, "devices": [{{"branch": {"9" * digits}, "ratio": 0.9}}]}}'
    for path in (write(text, "p.json"), write(f"branch,ratio\n{'9' * digits},0.9\n")):
        with pytest.raises(gridmtd.InputError):
            gridmtd.load_move("case14", path)


def test_a_format_version_written_as_a_float_is_taken():
    assert gridmtd.load_move(
        "case14", {"format_version": 1.0, "devices": [{"branch": 1, "ratio": 0.9}]}
    ) == {1: 0.9}
