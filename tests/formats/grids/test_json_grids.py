"""Each tool's JSON is read, or named for what it is."""

import json
import math

import pytest

import gridmtd

ENDS = [(1, 2), (2, 3), (1, 3)]
MATPOWER = {
    "baseMVA": 50,
    "bus": [
        [bus, kind, mw, 0, gs, 0, 1, 1, 0, 230, 1, 1.1, 0.9]
        for bus, kind, mw, gs in ((1, 3, 0, 0), (2, 2, 0, 0), (3, 1, 80, 10))
    ],
    "gen": [[bus, 0, 0, 99, -99, 1, 50, 1, 200, 0] for bus in (1, 2)],
    "branch": [
        [*ends, 0, 0.1, 0, 40 * (ends == (1, 3)), 0, 0, 0, 2 * (ends == (1, 2)), 1] for ends in ENDS
    ],
    "gencost": [[2, 0, 0, 3, 0.01, 10, 5, 0], [1, 0, 0, 2, 0, 0, 200, 6000]],
    "dcline": [[1, 3, 1, 10, 9, 0, 0, 1, 1]],
}
UNIT = {"pg": 0, "pmax": 4, "pmin": 0, "qmax": None, "gen_status": 1}
POWERMODELS = {
    "baseMVA": 50,
    "per_unit": True,
    "bus": {str(bus): {"bus_i": bus, "bus_type": 4 - bus} for bus in (3, 1, 2)},
    "load": {
        "1": {"load_bus": 3, "pd": 1.6, "qd": 0, "status": 1},
        "2": {"load_bus": 2, "pd": 9, "qd": 0, "status": 0},
    },
    "shunt": {"1": {"shunt_bus": 3, "gs": 0.2, "bs": 0}},
    "gen": {
        "1": UNIT | {"gen_bus": 1, "model": 2, "cost": [25, 500, 5]},
        "2": UNIT | {"gen_bus": 2, "model": 1, "cost": [0, 0, 4, 6000]},
    },
    "branch": {
        "10": {"f_bus": 1, "t_bus": 3, "br_r": 0, "br_x": 0.1, "rate_a": 0.8},
        "2": {"f_bus": 2, "t_bus": 3, "br_r": 0, "br_x": 0.1},
        "1": {"f_bus": 1, "t_bus": 2, "br_r": 0, "br_x": 0.1, "shift": math.radians(2)},
    },
    "dcline": {"1": {"f_bus": 1, "t_bus": 3, "pf": 0.2, "pt": -0.18, "br_status": 1}},
    "storage": {},
}


@pytest.fixture
def load(write):
    return lambda document: gridmtd.load(write(json.dumps(document), "grid.json"))


def flows(grid):
    return [flow["before_mw"] for flow in gridmtd.assess(grid).flows]


def test_powermodels_and_matpower_give_the_same_flows_and_cost(load):
    ours, twin = load(POWERMODELS), load({"mpc": MATPOWER})
    held_back = 50 * math.radians(2) / 0.3
    assert flows(ours) == pytest.approx([27 - held_back, 27 - held_back, 54 + held_back])
    assert flows(ours) == pytest.approx(flows(twin))
    assert ours.generators.cost == twin.generators.cost
    assert list(ours.branches.rating_mva) == list(twin.branches.rating_mva)
    assert ours.notices == twin.notices


def test_powermodels_switches_and_what_is_not_modelled(load):
    more = {
        "switch": {
            "1": {"f_bus": 1, "t_bus": 2, "state": 0},
            "2": {"f_bus": 2, "t_bus": 3, "state": 1},
        },
        "storage": {"7": {"storage_bus": 3, "ps": 0.1}},
    }
    grid = load(POWERMODELS | more)
    assert grid.network.nodes == 2
    assert grid.notices[0].endswith("storage 7.")


def test_rawx_may_end_in_json(load):
    tables = {
        "caseid": {"fields": ["sbase"], "data": [100]},
        "bus": {"fields": ["ibus", "ide"], "data": [[1, 3], [2, 1]]},
        "load": {"fields": ["ibus", "pl"], "data": [[2, 90]]},
        "generator": {"fields": ["ibus"], "data": [[1]]},
        "acline": {"fields": ["ibus", "jbus", "xpu"], "data": [[1, 2, 0.1]]},
    }
    assert flows(load({"network": tables})) == pytest.approx([90])


def test_powsybl_json_gives_the_flows_of_its_network(tmp_path):
    pypowsybl = pytest.importorskip("pypowsybl", reason="needs the extra 'powsybl'")
    network = pypowsybl.network.create_ieee9()
    (tmp_path / "grid.json").write_text(network.save_to_string("JIIDM"))
    assert flows(tmp_path / "grid.json") == pytest.approx(flows(network))


@pytest.mark.parametrize(
    ("document", "message"),
    [
        ({"version": "1.0", "type": "input", "data": {"node": []}}, "power-grid-model .* MATPOWER"),
        ({"node": [], "line": []}, r"its keys are node, line\).* export the grid"),
        ({"multinetwork": True, "nw": {}}, "several PowerModels networks"),
        (POWERMODELS | {"load": {"1": {"pd": [1, 2, 3]}}}, "PowerModels data, but 'load_bus'"),
        (POWERMODELS | {"load": [{"load_bus": 3}]}, "its load table is not an object of rows"),
        ([1, 2], "not of pandapower"),
        ({"format_version": 3, "nodes": []}, "not of pandapower"),
    ],
)
def test_other_json_is_no_plan_file(document, message, load):
    with pytest.raises(gridmtd.InputError, match=message) as error:
        load(document)
    assert "plan" not in str(error.value).partition("grid.json")[2]


def test_a_plan_file_and_broken_json_are_named(plan14, tmp_path, write):
    gridmtd.save(plan14, tmp_path / "mine.json")
    with pytest.raises(gridmtd.InputError, match="a plan file; it goes after --plan"):
        gridmtd.load(tmp_path / "mine.json")
    with pytest.raises(gridmtd.InputError, match="a schedule file; it goes after --plan"):
        gridmtd.load(write('{"format_version": 2, "devices": [], "moves": []}', "long.json"))
    with pytest.raises(gridmtd.InputError, match="not valid JSON"):
        gridmtd.load(write('{"bus": ', "cut.json"))
