import contextlib
import re

import pytest
from hypothesis import given, strategies
from reference import DATA

import gridmtd
from gridmtd.formats.grids.psse import parse_psse

RAW = (DATA / "harbour.raw").read_text()
SUBSTATION = """1,'QUAY',0.0,0.0,0.1
1,'BAR A',102,1,1.0,0.0
2,'BAR B',102,1,1.0,0.0
0 / END OF SUBSTATION NODE DATA, BEGIN SUBSTATION SWITCHING DEVICE DATA
1,2,'1 ','COUPLER',2,{},1,0,0,0,0
0 / END OF SUBSTATION SWITCHING DEVICE DATA, BEGIN SUBSTATION TERMINAL DATA
102,1,'B',101,'1 '
102,1,'L','1 '
102,1,'2',105,'T1'
102,2,'B',101,'B2'
102,2,'B',103,'1 '
0 / END OF SUBSTATION TERMINAL DATA
0 / END OF SUBSTATION DATA"""


@pytest.fixture
def load(write):
    return lambda text: gridmtd.load(write(text, "grid.raw"))


def flows(grid):
    return {flow["name"]: flow["before_mw"] for flow in gridmtd.assess(grid).flows}


def test_awkward_elements(load):
    grid = load(RAW)
    info, found = gridmtd.info(grid), flows(grid)
    assert (info.buses, info.branches, info.load_mw) == (6, 8, 205)
    assert "101-103-9" not in found
    assert found["103-105-106-T2 winding 3"] == pytest.approx(-15)
    # The slack covers the load, the shunt and the line-end shunt, less the other unit and the link.
    leaving = found["101-102-1"] + found["101-102-B2"] + found["101-104-1"]
    assert leaving == pytest.approx(205 + 2 - 80 - 20)
    plan = gridmtd.plan(grid, candidates="101-102-B2, 102-105-t1")
    assert [device["name"] for device in plan.devices] == ["101-102-B2", "102-105-T1"]
    with pytest.raises(gridmtd.InputError, match="not a line or transformer"):
        gridmtd.plan(grid, candidates=["103-105-106-T2 winding 1"])


def test_flows_match_another_reader(load, write):
    pypowsybl = pytest.importorskip("pypowsybl", reason="needs the extra 'powsybl'")
    # PowSyBl leaves out conductances and switching devices.
    text = re.sub(r"\n10[23],104,'S.*", "", RAW.replace("1, 2.0, 10.0", "1, 0.0, 10.0"))
    network = pypowsybl.network.load(write(text, "plain.raw"))
    pypowsybl.loadflow.run_dc(network, pypowsybl.loadflow.Parameters(distributed_slack=False))
    theirs = {name[2:].strip(): mw for name, mw in network.get_branches().p1.dropna().items()}
    ours = flows(load(text))
    assert len(theirs) == 5
    assert {name: ours[name] for name in theirs} == pytest.approx(theirs)


def test_one_winding_can_be_off(load):
    found = flows(load(RAW.replace("'T2',1,1,1,0.0,0.0,2,'',1", "'T2',1,1,1,0.0,0.0,2,'',2")))
    assert "103-105-106-T2 winding 2" not in found
    assert found["103-105-106-T2 winding 1"] == pytest.approx(15)


@pytest.mark.parametrize(("closed", "buses"), [(1, 6), (0, 7)])
def test_an_open_coupler_splits_its_bus(load, closed, buses):
    found = load(RAW.replace("0 / END OF SUBSTATION DATA", SUBSTATION.format(closed)))
    assert found.network.nodes == buses
    assert (flows(found)["101-102-B2"] == pytest.approx(flows(found)["102-103-1"])) != closed


@pytest.mark.parametrize(
    "text",
    [RAW, RAW.replace("0 / END OF SUBSTATION DATA", SUBSTATION.format(0))],
    ids=["plain", "substation"],
)
def test_sections_need_no_comments(load, text):
    assert flows(load(re.sub(r"\n0 /.*", "\n0", text))) == flows(load(text))


def test_what_is_not_modelled_is_named(load):
    device = "'F1',102,0,1,0,0,1.0,100,0,0.9,1.1,1.0,0,0.05,100,1,0,0,0,0,0,''\n0 / END OF FACTS"
    assert "shunt FACTS device F1" in load(RAW.replace("0 / END OF FACTS", device)).notices[0]


def test_branches_keep_their_rows_and_are_marked(load):
    branches = load(RAW).branches
    assert branches.circuit == ("1", "B2", "1", "1", "9", "T1", "S1", "S2", "T2", "T2", "T2")
    assert list(branches.transformer) == [0, 0, 0, 0, 0, 1, 0, 0, 1, 1, 1]
    assert (branches.from_g_pu[1], branches.from_b_pu[1]) == (0.01, 0.03)
    assert branches.x_pu[5] == pytest.approx(0.1 * 0.98**2)


def test_a_node_that_is_out_takes_its_equipment_along(load):
    substation = SUBSTATION.format(1).replace("'BAR B',102,1", "'BAR B',102,0")
    found = flows(load(RAW.replace("0 / END OF SUBSTATION DATA", substation)))
    assert "101-102-1" in found
    assert not {"101-102-B2", "102-103-1"} & found.keys()


def test_a_closed_switch_between_two_buses_joins_them(load):
    substation = SUBSTATION.format(1).replace("'BAR B',102", "'BAR B',104")
    substation = re.sub(r"102,2,'B'.*\n", "", substation)
    assert load(RAW.replace("0 / END OF SUBSTATION DATA", substation)).network.nodes == 5


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (RAW.replace("100.0, 35,", "100.0, 37,"), "version 37 .* RAWX"),
        (RAW.replace("100.0, 35,", "100.0, 33,"), "line 22 .* check the version"),
        (RAW.replace("100.0, 35,", "100.0, 34,"), "line 22 .* check the version"),
        (RAW.replace("0 / END OF LOAD DATA", "/"), "line 22 .* one line of 0"),
        (RAW.replace("0 / END OF ZONE DATA", "/"), r"\(facts\).* one line of 0"),
        ("0, 100.0 / old\n", "no version, and fits no layout"),
        ("a letter\n", "starts with IC"),
        (RAW[: RAW.index("101,104")], "cut short"),
        (RAW[: RAW.index("0.98,0.0") - 1], "cut short"),
        (RAW.replace("0.004,0.04", "0.004,abc"), "XPU cannot be 'abc'"),
        (RAW.replace("0.004,0.04", "0.004,"), "XPU is missing"),
        (RAW.replace("'QUAY'", "'QUAY"), "line 6: a quote"),
        (RAW.replace("101,104,", "101,144,"), "line 29 .* unknown bus 144"),
        (RAW.replace("101,104,", "101,144,").replace("0,", "1,", 1), "change case"),
        (RAW.replace("0.98,0.0", "-1,0.0"), "WINDV2 is -1"),
        ('{"network": {"bus": 1}}', "needs 'fields'"),
        ('{"network": ', "not valid JSON"),
    ],
    ids=lambda value: "text" if "\n" in value else value,
)
def test_faults_are_named(load, text, message):
    with pytest.raises(gridmtd.InputError, match=message):
        load(text)


@given(
    strategies.integers(0, len(RAW)),
    strategies.integers(0, 9),
    strategies.text("0Q,'/-. \n19e", max_size=6),
)
def test_damage_gives_a_grid_or_an_input_error(start, length, inserted):
    with contextlib.suppress(gridmtd.InputError):
        parse_psse(RAW[:start] + inserted + RAW[start + length :], "harbour")
