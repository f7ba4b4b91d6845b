import pytest

import gridmtd

pandapower = pytest.importorskip("pandapower", reason="needs the extra 'pandapower'")
networks = pytest.importorskip("pandapower.networks")
pytestmark = pytest.mark.filterwarnings("ignore")  # pandapower's own


def their_flows(net):
    pandapower.rundcpp(net)
    columns = {"line": "p_from_mw", "trafo": "p_hv_mw", "impedance": "p_from_mw"}
    return {
        f"{table} {index}": mw
        for table, column in columns.items()
        for index, mw in net[f"res_{table}"][column].items()
        if abs(mw) > 1e-7
    }


def awkward():
    net = networks.case14()
    pandapower.toolbox.reindex_buses(net, {bus: 100 - 3 * bus for bus in net.bus.index})
    net.bus.loc[67, "in_service"] = False
    net.line.loc[3, "in_service"] = False
    pandapower.create_switch(net, net.line.from_bus[8], 8, "l", closed=False)
    pandapower.create_dcline(net, 100, 64, 10, 2, 0.5, 1, 1)
    return net


@pytest.mark.parametrize(
    "make",
    [networks.case24_ieee_rts, networks.case89pegase, networks.example_multivoltage, awkward],
)
def test_flows_match_pandapower_before_and_after_a_move(make):
    net = make()
    untouched = pandapower.to_json(net)
    plan = gridmtd.plan(net, method="paper", seed=0)
    moved = gridmtd.apply_move(net, plan)
    assert pandapower.to_json(net) == untouched
    for each, key in ((net, "before_mw"), (moved, "after_mw")):
        ours, theirs = {flow["name"]: flow[key] for flow in plan.flows}, their_flows(each)
        assert {name: ours[name] for name in theirs} == pytest.approx(theirs, abs=1e-6)


def test_two_slacks_share_the_load_as_in_pandapower():
    net = awkward()
    pandapower.create_ext_grid(net, 61, va_degree=-9)
    ours, theirs = {f["name"]: f["before_mw"] for f in gridmtd.assess(net).flows}, their_flows(net)
    assert {name: ours[name] for name in theirs} == pytest.approx(theirs, abs=1e-6)


def test_a_json_file_with_costs(tmp_path):
    pandapower.to_json(networks.case24_ieee_rts(), tmp_path / "net.json")
    assert gridmtd.cost(tmp_path / "net.json").cost_before == pytest.approx(61001.2403)
    assert gridmtd.plan(tmp_path / "net.json", candidates="line 0").devices[0]["from_bus"] == 0


def test_what_is_not_modelled_is_named():
    net = networks.case9()
    pandapower.create_svc(net, 4, 1, -10, 1.0, 145)
    assert gridmtd.load(net).notices[0].endswith(": svc 0.")
