import json
import os

import numpy as np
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


def omitted(case, affects=""):
    return "".join(each for each in gridmtd.load(case).notices if f"affects {affects}" in each)


def triangle(sn_mva=1):
    """Equal lines that carry 90 MW from bus 1 to bus 3."""
    net = pandapower.create_empty_network(sn_mva=sn_mva)
    pandapower.create_buses(net, 3, 110, index=[1, 2, 3])
    pandapower.create_lines_from_parameters(net, [1, 2, 1], [2, 3, 3], 1, 0, 10, 0, 1)
    pandapower.create_ext_grid(net, 1)
    pandapower.create_load(net, 3, 90)
    return net


def random_net(seed):
    rng = np.random.default_rng(seed)
    between, limited = rng.uniform, {"max_loading_percent": 90}
    net = pandapower.create_empty_network(sn_mva=rng.choice([1, 100]))
    high = pandapower.create_buses(net, 7, 110, index=list(rng.permutation(40)[:7]))
    middle, low = pandapower.create_bus(net, 20), pandapower.create_bus(net, 10)
    for one, other in [(0, 1), (1, 2), (2, 3), (3, 4), (4, 0), (0, 2), (1, 4), (1, 3)]:
        pandapower.create_line_from_parameters(
            net,
            *(high[one], high[other], between(10, 40), 0.1, 0.4, 10, between(0.25, 0.4)),
            g_us_per_km=between(0, 0.2) * (other != 3),
            parallel=int(rng.integers(1, 3)),
            **limited,
        )
    pandapower.create_switch(net, high[rng.choice([1, 3])], 7, "l", closed=False)
    pandapower.create_switch(net, high[4], high[5], "b", z_ohm=rng.choice([0, 0.5]))
    ends = high[2], high[6]
    pandapower.create_impedance(net, *ends, 0.01, 0.05, 60, gf_pu=0.01, bf_pu=0.02, bt_pu=0.05)
    pandapower.create_transformer(net, high[3], middle, "40 MVA 110/20 kV", **limited)
    pandapower.create_transformer3w(
        net, high[1], middle, low, "63/25/38 MVA 110/20/10 kV", **limited
    )
    net.trafo["shift_degree"] = between(-1, 1)
    net.trafo["tap_pos"], net.trafo3w["tap_pos"] = rng.integers(-2, 3, 2)
    pandapower.create_ext_grid(net, high[0], 1.02, between(-9, 9), min_p_mw=0, max_p_mw=300)
    limits = {"min_p_mw": 0, "max_p_mw": 70, "min_q_mvar": -1, "max_q_mvar": 1}
    pandapower.create_gen(net, high[5], 20, 1.01, scaling=0.9, controllable=seed % 2, **limits)
    pandapower.create_sgen(net, high[6], 9, 4, controllable=True, **limits)
    pandapower.create_sgen(net, low, 2, 3, controllable=False, **limits)
    for bus in [*high[1:], middle, low]:
        pandapower.create_load(net, bus, between(5, 20), between(0, 5), scaling=between(0.8, 1))
    pandapower.create_shunt(net, high[2], between(-5, 5), between(0, 1), step=2, max_step=3)
    pandapower.create_ward(net, high[3], *between(0, 2, 4))
    pandapower.create_xward(net, high[1], *between(0, 2, 4), 0, 90, 1.0)
    pandapower.create_storage(net, middle, between(-3, 3), 10)
    pandapower.create_motor(net, low, 1, 0.9)
    for table in ("ext_grid", "gen", "sgen"):
        pandapower.create_poly_cost(net, 0, table, between(10, 50), cp2_eur_per_mw2=between(0, 0.1))
    return net


def assert_ac_flows_match(net):
    grid = gridmtd.load(net)
    ours = gridmtd.assess(grid, model="ac").ac["flows"]
    pandapower.runpp(net, numba=False, tolerance_mva=1e-7)
    for flow in ours:
        table, index, *leg = grid.branches.name[flow["branch"] - 1].split()
        if table in ("line", "trafo", "impedance") or leg == ["hv"]:
            end = "hv" if table.startswith("trafo") else "from"
            theirs = net[f"res_{table}"].loc[int(index), [f"p_{end}_mw", f"q_{end}_mvar"]]
            assert [flow["before_mw"], flow["before_mvar"]] == pytest.approx(list(theirs), abs=5e-3)


@pytest.mark.parametrize("seed", range(int(os.environ.get("GRIDMTD_NETWORKS", "2"))))
def test_random_nets_match_pandapower_in_dc_ac_and_cost(seed):
    net = random_net(seed)
    grid = gridmtd.load(net)
    assert not omitted(grid)
    assert list(grid.transformers) == [name.startswith("trafo") for name in grid.branches.name]
    net.xward["in_service"] = False  # its dispatch takes one for a free source
    ours = gridmtd.cost(net).cost_before
    pandapower.rundcopp(net)
    assert ours == pytest.approx(net.res_cost, rel=1e-5)
    assert np.count_nonzero(gridmtd.load(net).buses.va_deg) == 1  # not a flow at the set-points

    net.xward["in_service"] = True
    pandapower.create_dcline(net, *net.bus.index[[2, 3]], 9 * (-1) ** seed, 2, 0.1, 1.01, 1.005)
    ours, theirs = {f["name"]: f["before_mw"] for f in gridmtd.assess(net).flows}, their_flows(net)
    assert {name: ours[name] for name in theirs} == pytest.approx(theirs, abs=1e-6)
    pandapower.create_asymmetric_load(net, net.bus.index[-1], 0.1, 0.2, 0.3, 0.1)
    assert_ac_flows_match(net)
    solved = gridmtd.load(net).buses
    inner = [*net.res_trafo3w.vm_internal_pu, *net.res_xward.vm_internal_pu]
    assert solved.vm_pu == pytest.approx([*net.res_bus.vm_pu, *inner])
    assert solved.va_deg[: len(net.bus)] == pytest.approx(net.res_bus.va_degree.values)


@pytest.mark.parametrize(("sn_mva", "control"), [(1, ("q_mvar", 9)), (100, ("vm_pu", 1.01))])
def test_converters_are_fixed_injections(sn_mva, control):
    net = triangle(sn_mva)
    near, far = (pandapower.create_bus_dc(net, 150) for _ in range(2))
    pandapower.create_line_dc_from_parameters(net, near, far, 1, 0.001, 1)
    common = {"r_ohm": 0, "x_ohm": 5, "r_dc_ohm": 0.001}
    for bus, bus_dc, ac, dc in (
        (1, near, ("q_mvar", 0), ("vm_pu", 1)),
        (3, far, control, ("p_mw", 30)),
    ):
        modes = {"control_mode_ac": ac[0], "control_mode_dc": dc[0]}
        values = {"control_value_ac": ac[1], "control_value_dc": dc[1]}
        pandapower.create_vsc(net, bus, bus_dc, **common, **modes, **values)
    assert [flow["before_mw"] for flow in gridmtd.assess(net).flows] == pytest.approx([20, 20, 40])
    assert omitted(net) == omitted(net, "AC results")
    assert_ac_flows_match(net)


def test_an_impedance_is_rated_at_its_sn_mva():
    net = triangle()
    net.line.loc[2, "in_service"] = False
    pandapower.create_impedance(net, 1, 3, 0, 10 / 110**2 * 50, sn_mva=50)
    pandapower.create_gen(net, 2, 0, min_p_mw=0, max_p_mw=90)
    pandapower.create_poly_costs(net, [0, 0], ["ext_grid", "gen"], [10, 30])
    assert gridmtd.cost(net).cost_before == pytest.approx(1500)
    assert "no max_loading_percent" in gridmtd.load(net).notices[0]


def test_what_only_runpp_heeds_is_named():
    net = triangle()
    pandapower.set_user_pf_options(net, max_iteration=50, trafo_model="t", enforce_q_lims=False)
    assert not gridmtd.load(net).notices
    net.load["const_z_p_percent"] = 30.0
    pandapower.set_user_pf_options(net, trafo_model="pi", distributed_slack=True)
    assert omitted(net, "AC results").endswith(
        ": the const_z_p_percent setting of load 0; "
        "the power flow option trafo_model, distributed_slack."
    )


def test_what_pandapower_adds_is_named_and_a_users_own_data_is_not(monkeypatch):
    net = triangle()
    net.load["customers"], net.load["droop"], net["profiles"] = 5, 0.5, net.load[["p_mw"]]
    assert not gridmtd.load(net).notices
    net["fuel_cell"] = net.load[["bus", "p_mw", "in_service"]]
    monkeypatch.setattr(pandapower, "create_load", lambda net, droop=1.0: None)
    assert omitted(net, "DC flows").endswith(": the droop setting of load 0; fuel_cell 0.")


def test_a_slack_in_each_island_needs_no_notice():
    net = triangle()
    pandapower.create_ext_grid(net, pandapower.create_bus(net, 110))
    assert not gridmtd.load(net).notices


def test_a_net_without_a_slack_is_refused():
    net = triangle()
    net.ext_grid["in_service"] = False
    with pytest.raises(gridmtd.InputError, match="add an ext_grid"):
        gridmtd.load(net)


def test_a_net_from_a_later_pandapower_asks_for_it(write):
    net = triangle()
    net.version = net.format_version = "99.0.0"
    with pytest.raises(gridmtd.InputError, match="pip install -U pandapower"):
        gridmtd.load(write(pandapower.to_json(net), "net.json"))


def test_the_bare_tables_of_version_1_are_read(write):
    def table(rows, **columns):
        common = {"name": None, "in_service": True} | columns
        each = {key: np.broadcast_to(value, len(rows)).tolist() for key, value in common.items()}
        return {key: dict(zip(rows, values, strict=True)) for key, values in each.items()}

    wire = {"length_km": 1.0, "r_ohm_per_km": 0.0, "x_ohm_per_km": 10.0, "c_nf_per_km": 0.0}
    old = {
        "bus": table([1, 2, 3], vn_kv=110.0, type="b", zone=None),
        "line": table(
            [0, 1, 2], from_bus=[1, 2, 1], to_bus=[2, 3, 3], imax_ka=1.0, df=1.0, parallel=1, **wire
        ),
        "load": table([0], bus=3, p_kw=9e4, q_kvar=0.0, sn_kva=1e5, scaling=1.0, type=""),
        "ext_grid": table([0], bus=1, vm_pu=1.0, va_degree=0.0),
        "sgen": table([], bus=0, p_kw=0.0, q_kvar=0.0, sn_kva=0.0, scaling=1.0, type=""),
        "gen": table([], bus=0, p_kw=0.0, vm_pu=1.0, sn_kva=0.0, scaling=1.0),
        "version": 1.2,
    }
    flows = gridmtd.assess(write(json.dumps(old), "old.json")).flows
    assert [flow["before_mw"] for flow in flows] == pytest.approx([30, 30, 60])
