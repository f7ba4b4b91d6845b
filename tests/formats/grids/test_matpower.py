from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, strategies
from reference import DATA
from scipy.io import savemat

import gridmtd
from gridmtd.formats.grids.matpower import parse_m
from gridmtd.formats.grids.matpower_export import to_case

CASE = """function mpc = tiny
mpc.version = '2';
mpc.baseMVA = 100;
mpc.bus = [
    1 3 0 0 0 0 1 1 0 0 1 1.1 0.9;
    2 1 50 0 0 0 1 1 0 0 1 1.1 0.9;
    7 1 25 0 0 0 1 1 0 0 1 1.1 0.9;
];
mpc.gen = [1 75 0 99 -99 1 100 1 200 0];
mpc.branch = [
    1 2 0 0.1 0 0 0 0 0 0 1 -360 360;
    2 7 0 0.2 0 0 0 0 0 0 1 -360 360;
    1 7 0 0.3 0 0 0 0 0 0 1 -360 360;
];
"""


def same(one, other):
    one, other = to_case(one), to_case(other)
    return one.keys() == other.keys() and all(np.array_equal(one[k], other[k]) for k in one)


@pytest.mark.parametrize(
    ("case", "figures", "flow_mw"),  # from MATPOWER 8.1
    [
        ("case14", (14, 20, 1, 259, 1, 6, 7, 13), 644.125982),
        ("case16ci", (16, 13, 3, 28.7, 13, 13, 0, 0), 59.1),
        ("case33bw", (33, 32, 1, 3.715, 32, 32, 0, 0), 27.02),
        ("case89pegase", (89, 210, 1, 5727.89, 16, 24, 64, 73), 36618.4298),
        ("case141", (141, 140, 1, 11.944625, 140, 140, 0, 0), 187.163625),
        ("case145", (145, 453, 1, 283051.15, 7, 17, 127, 138), 73666.1369),
        ("case300", (300, 411, 1, 23525.85, 89, 187, 112, 214), 55152.9038),
        ("case533mt_hi", (533, 532, 1, 14.8735423, 532, 532, 0, 0), 81.6254136),
        ("case1354pegase", (1354, 1991, 1, 73059.67, 561, 774, 579, 795), 382009.529),
        ("case8387pegase", (8387, 14561, 1, 357940.178, 1592, 4097, 4289, 6802), 1774055.6),
    ],
)
def test_named_cases_match_matpower(case, figures, flow_mw):
    grid = gridmtd.load(case)
    keys = (
        "buses branches islands load_mw bridges least_stealthy_dimension fewest_devices "
        "protectable_buses"
    )
    info = gridmtd.info(grid).to_dict()
    assert tuple(info[key] for key in keys.split()) == pytest.approx(figures, rel=1e-7)
    assert gridmtd.assess(grid).to_frame("flows").before_mw.abs().sum() == pytest.approx(
        flow_mw, rel=1e-6
    )


@pytest.mark.parametrize(
    "text",
    [
        CASE.replace("mpc", "grid"),
        CASE.replace("2 1 50 0", "2, 1, ... the load: 50 ];\n 100/2, 0,"),
        CASE.replace("360;\n", "360; "),
        CASE.replace("0.9;\n", "0.9 % ]; mpc.baseMVA = 1;\n"),
        CASE + "%{\nmpc.baseMVA = 1;\n%}\n",
        CASE.replace("mpc.baseMVA = 100;", "mpc.baseMVA = 1; mpc.baseMVA = 10^2;"),
        CASE.replace(" 50 ", " 50000 ").replace(" 25 ", " 25e3 ")
        + "define_constants;\nmpc.bus(:, [PD, QD]) = mpc.bus(:, [PD QD]) / 1e3;",
        CASE + "fixed = 0;\nif fixed\n mpc.bus(2, 3) = 0;\nend\n",
    ],
)
def test_spellings_of_one_case(text):
    assert same(parse_m(text, "tiny"), parse_m(CASE, "tiny"))


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize("line_end", ["\r\n", "\r"])
def test_encodings_and_line_ends(write, encoding, line_end):
    text = (CASE + "mpc.bus_name = {'Süd'; 'it''s 5%'; 'c'};\n").replace("\n", line_end)
    assert gridmtd.load(write(text.encode(encoding), "a.m")).buses.name == ("Süd", "it's 5%", "c")


def test_later_edits_count_and_rows_keep_their_numbers():
    grid = parse_m(CASE + "define_constants;\nmpc.branch(2, BR_STATUS) = 0;", "tiny")
    assert [(f["branch"], round(f["before_mw"], 9)) for f in gridmtd.assess(grid).flows] == [
        (1, 50),
        (3, 25),
    ]
    result = gridmtd.assess(grid, {2: 0.9})
    assert not result.move
    assert any("Out of service" in notice for notice in result.notices)


def test_zero_reactance_joins_two_buses():
    info = gridmtd.info(parse_m(CASE.replace("0.2", "0"), "tiny"))
    assert (info.buses, info.branches, info.load_mw) == (2, 2, 75)
    assert "Branch 2: zero reactance" in info.notices[0]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (CASE[:-30], "cut short"),
        (CASE[: CASE.index("mpc.branch")], "no branch"),
        (CASE + "system('ls');", "line 15"),
        (CASE + "for i = 1:3\nend", "line 15"),
        (CASE.replace("7 1 25", "2 1 25"), "duplicate bus 2"),
        (CASE.replace("2 7 0", "2 8 0"), "row 2: unknown bus 8"),
        (CASE.replace("0.2", "NaN"), "row 2: x_pu is NaN"),
        (CASE.replace("0.2 0", "0.2"), "line 1[02]"),
        (CASE + "x = " + "(" * 5000 + "1" + ")" * 5000, "limit"),
        (CASE + "x = 1:1e12;", "limit"),
    ],
)
def test_faults_are_named(write, text, message):
    with pytest.raises(gridmtd.InputError, match=message) as caught:
        gridmtd.load(write(text, "bad.m"))
    assert "bad.m" in str(caught.value)


def test_a_huge_file_is_refused_unread(write, monkeypatch):
    monkeypatch.setattr("gridmtd.formats.text.MAX_FILE_BYTES", 100)
    with pytest.raises(gridmtd.InputError, match="too large"):
        gridmtd.load(write(CASE, "a.m"))


@given(
    strategies.integers(0, len(CASE)),
    strategies.integers(0, 9),
    strategies.text("[](){};,:'%.=-^ \n1ex", max_size=6),
)
def test_damage_gives_a_grid_or_an_input_error(start, length, inserted):
    try:
        outcome = parse_m(CASE[:start] + inserted + CASE[start + length :], "tiny")
    except gridmtd.InputError as error:
        outcome = error
    assert isinstance(outcome, gridmtd.Grid | gridmtd.InputError)


@pytest.mark.parametrize("case", ["case30pwl", "case118", "case_RTS_GMLC"])
def test_round_trips(case, tmp_path):
    grid = gridmtd.load(case)
    gridmtd.save(grid, tmp_path / "2nd copy.m")
    fields = {
        k: np.array(v, dtype=object) if isinstance(v, tuple) else v
        for k, v in to_case(grid).items()
    }
    savemat(tmp_path / "copy.mat", {"mpc": fields})
    for source in (tmp_path / "2nd copy.m", tmp_path / "copy.mat", to_case(grid)):
        assert same(gridmtd.load(source), grid)


def test_the_moved_grid_has_the_moved_flows(plan14, tmp_path):
    gridmtd.save(plan14, tmp_path / "moved.m")
    flows = gridmtd.assess(tmp_path / "moved.m").to_frame("flows").before_mw
    assert list(flows) == pytest.approx(list(plan14.to_frame("flows").after_mw))


def test_an_export_has_no_bus_0_and_no_zero_reactance(tmp_path):
    text = CASE.replace("0.2", "0").replace("7 1 25", "0 1 25").replace(" 7 0 ", " 0 0 ")
    gridmtd.save(parse_m(text, "tiny"), tmp_path / "a.m")
    assert "\t2\t3\t0\t1e-07\t" in (tmp_path / "a.m").read_text()
    assert gridmtd.info(tmp_path / "a.m").buses == 2


def test_a_new_style_mat_file_gets_the_remedy(write):
    with pytest.raises(gridmtd.InputError, match="-v7"):
        gridmtd.load(write(b"MATLAB 7.3 MAT-file" + bytes(200), "a.mat"))


def test_a_grid_cannot_be_changed():
    with pytest.raises(ValueError, match="read-only"):
        parse_m(CASE, "tiny").branches.x_pu[0] = 1


@pytest.mark.parametrize(
    "edit",
    [
        "mpc.bus(:, 3) = [1 2 3]';",
        "mpc.bus(:, 3) = [1, 2, 3].'; % it's a column",
        "loads = [1; 2; 3]''; mpc.bus(:, 3) = loads;",
        "mpc.bus(:, 3) = sqrt([1 2 3]'.^2);",
        "both = [[1 2 3]' [4 5 6]']; mpc.bus(:, 3:4) = both;",
        "mpc.bus(:, 3) = (1:3)'; mpc.bus_name = {\n'a'\n'b'\n'c'\n}';",
    ],
)
def test_transposes(edit):
    assert list(parse_m(CASE + edit, "tiny").buses.load_mw) == [1, 2, 3]


def test_a_cost_of_one_point_is_constant():
    grid = gridmtd.load(DATA / "grids" / "matpower_one_point_cost.m")
    assert gridmtd.assess(grid).cost_before == pytest.approx(900)
    repeated = parse_m(CASE + "mpc.gencost = [1 0 0 2 75 40 75 40];", "tiny")
    assert repeated.generators.cost[0].coefficients == (40,)


@pytest.mark.parametrize(
    ("version", "results", "units", "limit"),
    [
        ("", "5 7 -5 -7", 10, 360),
        ("", "5 7 -5 -7 0 0", 14, 360),
        ("mpc.version = 1;", "5 7", 10, 360),
        ("", "-5 7", 10, 7),
        ("", "-5 7 1 1 -1 -1", 21, 7),
    ],
)
def test_a_solved_case_of_version_1_has_no_angle_limits(version, results, units, limit):
    text = CASE.replace("mpc.version = '2';", version).replace("-360 360", results)
    assert parse_m(text + f"mpc.gen(1, {units}) = 0;", "tiny").branches.angmax_deg[0] == limit


@pytest.mark.parametrize(
    ("fields", "notice"),
    [
        ("mpc.storage = [2 10 5];", "all that follows: the case's storage."),
        ("mpc.never_seen.table = [2 10];", "all that follows: the case's never_seen."),
        ("mpc.if.map = [1 2]; mpc.if.lims = [1 -5 5];", "cost only: the case's if."),
        ("mpc.storage = []; mpc.hertz = 50; mpc.genfuel = {'coal'}; mpc.areas = [1 1];", None),
    ],
)
def test_fields_that_are_not_modelled(fields, notice):
    notices = parse_m(CASE + fields, "tiny").notices
    assert [each.endswith(notice) for each in notices] == ([True] if notice else [])


def voltage_range(grid):
    return gridmtd.assess(grid, model="ac").to_dict()["ac"]["voltage_range_before_pu"]


def test_a_dc_line_holds_its_voltages():
    grid = parse_m(
        CASE + "mpc.dcline = [2 7 1 10 10 0 0 0.97 1.04 0 50 -99 99 -99 99 0 0];", "tiny"
    )
    assert voltage_range(grid) == pytest.approx([0.97, 1.04])
    assert list(to_case(grid)["dcline"][0, 7:9]) == [0.97, 1.04]


def test_an_export_keeps_terminal_shunts_circuits_and_converters(tmp_path):
    grid = gridmtd.load(DATA / "harbour.raw")
    gridmtd.save(grid, tmp_path / "a.m")
    again = gridmtd.load(tmp_path / "a.m")
    for table in ("buses", "branches", "dc_lines"):
        for key, column in vars(getattr(grid, table)).items():
            assert getattr(getattr(again, table), key) == pytest.approx(column), key


def test_pypower_finds_our_voltages_with_terminal_shunts():
    api = pytest.importorskip("pypower.api", reason="needs PYPOWER")
    grid = gridmtd.load("case9")
    shunts = {"from_g_pu": 0.01, "from_b_pu": -0.2, "to_g_pu": 0.02, "to_b_pu": 0.05}
    branches = replace(grid.branches, tap=1.02, in_service=np.arange(9) != 4, **shunts)
    grid = replace(grid, branches=branches)
    solved, _ = api.runpf(to_case(grid), api.ppoption(VERBOSE=0, OUT_ALL=0))
    assert voltage_range(grid) == pytest.approx(
        [solved["bus"][:, 7].min(), solved["bus"][:, 7].max()]
    )
