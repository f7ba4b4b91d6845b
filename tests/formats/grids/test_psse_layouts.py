"""One triangle in each version and spelling of the RAW format, and in RAWX."""

import json
import math
import re

import pytest
from reference import DATA

import gridmtd
from gridmtd.formats.grids.psse import parse_psse

TRIANGLE = (DATA / "grids" / "raw_q_with_comment.raw").read_text()
UNIT = "1,'1',90,0,99,-99,1.0,0,100,0,1,0,0,1,1,100,500,0"
# Each older file has a ratio of 1.25 on branch 1-3, 10 MW of shunt, and a switched 7 Mvar.
BUSES = "1,'A',230,3,0.0,0.0,1,1,1.0,0.0,1\n2,'B',230,1,0.0,0.0,1,1,1.0,0.0,1\n"
BUSES += "3,'C',230,1,10.0,0.0,1,1,1.0,0.0,1\n0\n3,'1',1,1,1,80.0,0,0,0,0,0,1\n0"
BRANCHES_WITH_RATIOS = "".join(
    f"{ends},'1',0.0,{x},0.0,0,0,0,{ratio},0.0,0.0,0.0,0.0,0.0,1\n"
    for ends, x, ratio in (("1,2", 0.1, 0.0), ("2,3", 0.1, 0.0), ("1,-3", 0.08, 1.25))
)
BRANCHES = """1,2,'1',0.0,0.1,0.0,0,0,0,0.0,0.0,0.0,0.0,1,0.0,1,1.0
2,3,'1',0.0,0.1,0.0,0,0,0,0.0,0.0,0.0,0.0,1,0.0,1,1.0
0
1,3,0,'1',1,1,1,0,0,2,'T',1,1,1.0
0,0.08,100
1.25,0,0,0,0,0,0,0,1.1,0.9,1.1,0.9,33,0,0,0
1.0,0
"""
OLDER = {
    23: "1,3,0,0,0,0,1,1.0,0.0,'A',230,1\n2,1,0,0,0,0,1,1.0,0.0,'B',230,1\n"
    f"3,1,80,0,10,0,1,1.0,0.0,'C',230,1\n0\n{UNIT}\n0\n{BRANCHES_WITH_RATIOS}0\n0\n0\n0\n"
    "2,0,1.05,0.95,0,7.0,1,7.0\n0\n",
    26: f"{BUSES}\n{UNIT}\n0\n{BRANCHES_WITH_RATIOS}0\n0\n0\n0\n2,0,1.05,0.95,0,7.0,1,7.0\n0\n",
    28: f"{BUSES}\n{UNIT}\n0\n{BRANCHES}0\n0\n0\n2,0,1.05,0.95,0,7.0,1,7.0\n0\n",
    29: f"{BUSES}\n{UNIT}\n0\n{BRANCHES}0\n0\n0\n0\n2,0,1.05,0.95,0,' ',7.0,1,7.0\n0\n",
    30: f"{BUSES}\n{UNIT}\n0\n{BRANCHES}0\n0\n0\n0\n2,0,1.05,0.95,0,100.0,' ',7.0,1,7.0\n0\n",
    31: "1,'A',230,3,1,1,1,1.0,0.0\n2,'B',230,1,1,1,1,1.0,0.0\n3,'C',230,1,1,1,1,1.0,0.0\n0\n"
    f"3,'1',1,1,1,80.0\n0\n3,'1',1,10.0,0.0\n0\n{UNIT}\n0\n{BRANCHES}"
    + "0\n" * 11
    + "2,0,1.05,0.95,0,100.0,' ',7.0,1,7.0\n0\n",
}
RATINGS = ",".join("0" * 12)
EMPTY_SECTIONS = "0\n" * 12
# Every section and field that version 36 adds. Bus 4 has the load, behind a closed switch.
VERSION_36 = f"""0,100.0,36


SWDRATNAM, 1, "RATE1 ", 0, "MVA", "SET 1"
0
1,'A',230,3
2,'B',230,1
3,'C',230,1
4,'D',230,1
0
4,'1',1,1,1,80.0,0,0,0,0,0,1,1,0,0,0,0,'HOMES','A LOAD'
0
4,'1',1,10.0,0.0,'A SHUNT'
0
'DROOP',1,0,10.0,-50.0,100.0,0.97,1.03,0.95,1.05
0
1,'1',90,0,99,-99,1.0,0,0,100,0,1,0,0,1,1,100,500,0,0,1,1,0,1,0,1,0,1,0,1.0,'DROOP','A UNIT'
0
'AIR','BREAKERS',{RATINGS}
0
1,2,'1',0,0.1,0,'',{RATINGS},0,0,0,0,1,0,1,5.0,1,1,0,1,0,1,0,1
2,3,'1',0,0.1,0,'',{RATINGS},0,0,0,0,1,0,2,5.0
1,3,'1',0,0.1,0,'',{RATINGS},0,0,0,0,1,0,1,5.0
0
3,4,'S1',0.0001,'AIR',1,1,1,2,'CLOSED'
1,4,'S2',0.0001,'AIR',0,1,1,2,'OPEN'
{EMPTY_SECTIONS}2,'1',0,0,1,1.05,0.95,0,0,100.0,' ',7.0,'A BANK'{",1,1,7.0" * 8}
0
0
0
'HOMES','A LOAD TYPE'
0
'NORTH',1,1,{RATINGS},{RATINGS}
0
'NORTH',1,1,2,0,'1',1,0,1.0
0
1,'YARD',0.0,0.0,0.1
1,'BAR A',2,1
2,'BAR B',2,1
0
1,2,'1','COUPLER',2,1,1,0.0001,'AIR'
0
2,1,'B',1,'1'
2,2,'B',3,'1'
0
0
Q
"""
RAWX = {
    "caseid": {"fields": ["ic", "sbase", "rev"], "data": [0, 100, 35]},
    "acline": {
        "fields": ["xpu", "jbus", "ibus", "ckt", "uuid:string"],
        "data": [[0.1, 2, 1, "1 ", "a"], [0.1, 3, 2, None, "b"]],
    },
    "transformer": {"fields": ["ibus", "jbus", "x1_2", "tab1"], "data": [[1, 3, 0.05, 4]]},
    "impcor": {"fields": ["itable", "tap", "refact"], "data": [[4, 0.9, 1], [4, 1.1, 3]]},
    "bus": {"fields": ["ibus", "ide"], "data": [[1, 3], [2, 1], [3, 1]]},
    "load": {"fields": ["ibus", "pl"], "data": [[3, 90]]},
    "generator": {"fields": ["ibus", "pg"], "data": [[1, 90]]},
    "newton": {"fields": ["itmxn"], "data": [20]},
}


def flows(grid):
    return [flow["before_mw"] for flow in gridmtd.assess(grid).flows]


@pytest.mark.parametrize(
    "name",
    [
        "default_windv",
        "full_case_ic1",
        "negative_to_bus",
        "non_transformer_label",
        "one_unlabelled_end",
        "q_with_comment",
        "solver_settings_notices",
        "text_after_end",
        "version_30",
        "version_36",
    ],
)
def test_files_of_the_triangle(name):
    grid = gridmtd.load(DATA / "grids" / f"raw_{name}.raw")
    assert flows(grid) == pytest.approx([30, 30, 60])
    assert grid.notices == ()


@pytest.mark.parametrize("end_marks", [9, 10, 11, 12])
@pytest.mark.parametrize(
    "remark",
    ["Stop - it's done.", "3 buses written\n\n2026-03-02 10:00", "Done\nQ\n1,2", "\0\0", "*****"],
)
def test_words_after_the_end_are_passed_over(end_marks, remark):
    text = (DATA / "grids" / "raw_text_after_end.raw").read_text()
    text = text[: text.index("0\n" * 12)] + "0\n" * end_marks
    assert flows(parse_psse(text + remark, "a")) == pytest.approx([30, 30, 60])


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("finished.", "finished.\n0, 100.0, 33\n\n\n4,'DEAL'", "data after the last section"),
        ("Export finished.", "2,'1',1,1,1,50.0", "data after the last section"),
        ("0\n" * 12, "", "line 23"),
    ],
)
def test_records_after_the_end_and_words_before_it_are_refused(old, new, message):
    text = (DATA / "grids" / "raw_text_after_end.raw").read_text()
    with pytest.raises(gridmtd.InputError, match=message):
        parse_psse(text.replace(old, new), "a")


def test_a_few_fields_past_the_last_get_a_notice_and_many_are_refused():
    def with_more(fields):
        return parse_psse(TRIANGLE.replace("1.0,0.0\n", f"1.0,0.0,1.1,0.9,1.1,0.9,{fields}\n"), "a")

    placed = with_more("48.1,11.6")
    assert flows(placed) == pytest.approx([30, 30, 60])
    assert placed.notices[0].endswith("unknown data past the last field of bus.")
    with pytest.raises(gridmtd.InputError, match="17 fields, where version 33 has 13"):
        with_more("1,2,3,4")


def test_end_marks_with_commas_and_buses_by_name():
    one, other = (
        gridmtd.load(DATA / "grids" / f"raw_{n}.raw") for n in ("zero_comma", "bus_by_name")
    )
    assert one.branches.name == other.branches.name
    assert flows(one) == flows(other)
    assert sum(flows(one)[:2]) == pytest.approx(150)


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("0,100.0,33", ",100.0,33"),
        ("0,100.0,33,0,0,60.0", ",,,,,"),
        ("0,100.0,33,0,0,60.0", "@!IC,SBASE\n0 100.0 / no version"),
        (",", " "),
        (",", " ,\t"),
        ("'", '"'),
        ("'B2'", "'JONES' MILL, N/S'"),
        ("90.0", "0.9D2"),
        (",1,1,1,1.0,0.0\n", ",1,1,1,1.0,0.0 ! it's a remark\n"),
        (",1,1,1,1.0,0.0\n", ",1,1,1,1.0,0.0, @! a remark\n"),
        (",1,1,1,1.0,0.0\n", ",1,1,1,1.0,0.0,' '\n"),
        (",1,1,0,1,1.0\n", ",1,1,0,1,1.0" + ",0" * 20 + "\n"),
        ("LOAD DATA", "GENERATOR DATA"),
        ("0 / END", "0 END"),
        ("\n0 /", "\n\n/ a remark\n@! another\n 0 /"),
        ("BEGIN ZONE DATA", "\n0,'ZONE 0'"),
        ("0 / END OF BRANCH", "Q\nanything"),
        ("1,3,'1'", "1,'-B3      230.0','1'"),
    ],
)
def test_spellings(old, new):
    assert old in TRIANGLE
    assert flows(parse_psse(TRIANGLE.replace(old, new), "a")) == pytest.approx([30, 30, 60])


@pytest.mark.parametrize(
    "edits",
    [
        {},
        {"\n1.0, 0\n": "\n0, 0\n"},
        {"'1',1,1,1,0,0,2": "'1',2,1,1,0,0,2", "\n1.0, 0\n": "\n0.0, 0\n"},
        {"'1',1,1,1,0,0,2": "'1',3,2,1,0,0,2", "0.1, 100": "0.1, 0"},
        {"100,-100": "Inf,-Inf", "300,0": "Inf,0", "200, 200, 200": "Inf, Inf, Inf"},
    ],
)
def test_a_ratio_of_zero_is_one_as_matpower_writes_a_phase_shifter(edits):
    text = (DATA / "grids" / "raw_windv_zero.raw").read_text()
    for old, new in edits.items():
        assert old in text
        text = text.replace(old, new)
    circulating = 100 * math.radians(3) / 0.3
    expected = [30 + circulating, 30 + circulating, 60 - circulating]
    assert flows(parse_psse(text, "a")) == pytest.approx(expected)


@pytest.mark.parametrize("declared", [True, False])
@pytest.mark.parametrize("version", OLDER)
def test_older_versions(version, declared):
    grid = parse_psse(f"0, 100.0{f', {version}' * declared}\n\n\n{OLDER[version]}", "a")
    assert flows(grid) == pytest.approx([30, 30, 60])
    assert list(grid.buses.shunt_mvar) == [0, 7, 0]
    assert list(grid.branches.transformer) == [False, False, True]
    assert (grid.buses.name, grid.notices) == (("A", "B", "C"), ())


def test_a_layout_that_cannot_be_told_is_refused_unless_the_comment_names_it():
    text = "0, 100.0{}\n\n\n1,'A',230,3,5,6\n0\nQ\n"  # a shunt, or an area and a zone
    with pytest.raises(gridmtd.InputError, match=r"30, 33.* all fit it.* third number"):
        parse_psse(text.format(""), "a")
    assert parse_psse(text.format(" / PSS/E-30.1"), "a").buses.shunt_mw[0] == 5
    assert parse_psse(text.format(" / PSS(R)E-33.4"), "a").buses.area[0] == 5


@pytest.mark.parametrize("with_bypass_flag", [True, False])
def test_version_36(with_bypass_flag):
    text = VERSION_36 if with_bypass_flag else re.sub(r"1,0,([12],5\.0)", r"1,\1", VERSION_36)
    grid = parse_psse(text, "a")
    assert flows(grid)[:3] == pytest.approx([30, 30, 60])
    assert list(grid.buses.shunt_mvar) == [0, 7, 0, 0]
    assert list(grid.branches.in_service) == [True, True, True, True, False]
    assert [each.rpartition(": ")[2] for each in grid.notices[:2]] == [
        "voltage droop control DROOP.",
        "the limits of interface NORTH.",
    ]


def test_a_bypassed_branch_joins_its_buses():
    raw = VERSION_36.replace("1,0,2,5.0", "1,1,2,5.0")
    lines = {"fields": ["ibus", "jbus", "xpu", "bp"], "data": [[1, 2, 0.1, 0], [2, 3, 0.1, 1]]}
    switch = {"fields": ["ibus", "jbus", "rsetnam", "stat"], "data": [[1, 2, "AIR", 0]]}
    rawx = json.dumps({"network": RAWX | {"acline": lines, "sysswd": switch}})
    for grid in (parse_psse(raw, "a"), parse_psse(rawx, "a")):
        assert flows(grid)[0] == pytest.approx(45)
        assert "2-3-1 is marked as bypassed" in " ".join(grid.notices)
        assert "unknown" not in " ".join(grid.notices)


def test_a_writer_may_leave_out_the_switching_devices():
    text = (DATA / "harbour.raw").read_text()
    start, end = text.index("103,104,'S1'"), text.index("102,105,0")
    assert parse_psse(text[:start] + text[end:], "a").branches.transformer.sum() == 4


def without_empty_sections(text):
    """Each run of end marks as one, which names the first section and the last."""
    return re.sub(r"(END OF [^,\n]+),.*(?:\n0 /.*)+(, BEGIN.*)", r"\1\2", text)


@pytest.mark.parametrize("name", ["harbour.raw", "grids/raw_hvdc.raw"])
def test_comments_may_say_that_empty_sections_are_left_out(name):
    text = (DATA / name).read_text()
    short = without_empty_sections(text)
    assert short.count("\n") < text.count("\n") - 3
    whole, found = parse_psse(text, "a"), parse_psse(short, "a")
    assert flows(found) == flows(whole)
    assert list(found.buses.shunt_mvar) == list(whole.buses.shunt_mvar)


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("triangle\n\n", "triangle\n\n0 / BEGIN BUS DATA\n"),
        ("BEGIN GENERATOR", "BEGIN VOLTAGE DROOP CONTROL DATA\n0 / BEGIN GENERATOR"),
    ],
)
def test_an_empty_section_of_a_later_version_is_passed_over(old, new):
    assert old in TRIANGLE
    assert flows(parse_psse(TRIANGLE.replace(old, new), "a")) == pytest.approx([30, 30, 60])


def test_comments_do_not_hide_a_lost_end_mark():
    text = without_empty_sections((DATA / "harbour.raw").read_text())
    with pytest.raises(gridmtd.InputError, match="one line of 0"):
        parse_psse(text.replace("0 / END OF LOAD DATA", "/"), "a")


def test_rawx_goes_by_name_and_reports_what_it_does_not_know():
    grid = parse_psse(json.dumps({"network": RAWX}), "a")
    assert (flows(grid), grid.notices) == (pytest.approx([30, 30, 60]), ())
    later = {"load": {"fields": ["ibus", "pl", "new", "unset"], "data": [[3, 90, 1, 0]]}}
    later["battery"] = {"fields": ["ibus"], "data": [[2]]}
    notice = parse_psse(json.dumps({"network": RAWX | later}), "a").notices[0]
    assert notice.endswith("unknown data load.new, battery.")
