import re
import sys

import pytest
from reference import DATA

import gridmtd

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
    pytest.importorskip("powerio", reason="needs the extra 'psse'")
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
    assert "FACTS" in load(RAW.replace("0 / END OF FACTS", device)).notices[0]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (RAW.replace("100.0, 35,", "100.0, 29,"), "version 29 .* save it as RAW version 33"),
        ("0, 100.0 / old\n", "version 30 or older"),
        (RAW[: RAW.index("101,104")], "cut short"),
        (RAW.replace("0.004,0.04", "0.004,abc"), "abc"),
    ],
)
def test_faults_are_named(load, text, message):
    with pytest.raises(gridmtd.InputError, match=message):
        load(text)


def test_a_missing_extra_gets_the_remedy(monkeypatch):
    monkeypatch.setitem(sys.modules, "powerio", None)
    with pytest.raises(gridmtd.InputError, match=r'pip install ".\[psse\]"'):
        gridmtd.load(DATA / "harbour.raw")
