import pytest

import gridmtd

pytestmark = pytest.mark.filterwarnings("ignore")  # PyPSA's own


@pytest.fixture
def network():
    pypsa = pytest.importorskip("pypsa", reason="needs the extra 'pypsa', apart from pandapower")
    network = pypsa.Network()
    network.set_snapshots([0, 1])
    network.add("Bus", ["north", "east", "south"], v_nom=380)
    network.add("Bus", ["town", "works"], v_nom=110)
    network.add("Bus", "boiler", carrier="heat")
    network.add("Line", "NE", bus0="north", bus1="east", x=20, r=2, s_nom=150)
    network.add(
        "Line",
        "ES",
        bus0="east",
        bus1="south",
        type="Al/St 240/40 4-bundle 380.0",
        length=90,
        s_nom=500,
    )
    network.add("Line", "NS", bus0="north", bus1="south", x=35, r=3, s_nom=500)
    network.add("Line", "old", bus0="north", bus1="south", x=35, s_nom=500, active=False)
    network.add("Line", "TW", bus0="town", bus1="works", x=5, s_nom=500)
    network.add("Transformer", "T1", bus0="east", bus1="town", x=0.1, s_nom=300, tap_ratio=1.05)
    network.add(
        "Transformer",
        "T2",
        bus0="south",
        bus1="works",
        x=0.12,
        s_nom=300,
        phase_shift=2,
        tap_ratio=0.97,
        tap_side=1,
    )
    network.add("Generator", "coal", bus="north", control="Slack", p_nom=900, marginal_cost=20)
    network.add("Generator", "gas", bus="south", p_set=60, p_nom=400, marginal_cost=50)
    network.add("Load", "homes", bus="town", p_set=[220, 10])
    network.add("Load", "mill", bus="works", p_set=110)
    network.add("Link", "cable", bus0="north", bus1="works", p_set=30, p_nom=30, efficiency=0.95)
    network.add("Link", "heater", bus0="town", bus1="boiler", p_set=8, p_nom=8)
    network.add("Load", "warmth", bus="boiler", p_set=8)
    return network


@pytest.mark.parametrize("saved", [False, True])
def test_flows_match_pypsa(network, saved, tmp_path):
    if saved:
        network.export_to_netcdf(tmp_path / "grid.nc")
    plan = gridmtd.plan(tmp_path / "grid.nc" if saved else network)
    network.lpf(0)
    theirs = network.lines_t.p0.loc[0].drop("old", errors="ignore").to_dict()
    theirs |= network.transformers_t.p0.loc[0].to_dict()
    assert {flow["name"]: flow["before_mw"] for flow in plan.flows} == pytest.approx(theirs)
    assert "boiler" in plan.notices[0]
    assert any("first snapshot" in notice for notice in plan.notices)


def test_cost_matches_pypsa(network):
    network.generators["p_set"] = float("nan")
    network.transformers["phase_shift"] = 0.0
    network.set_snapshots([0])
    ours = gridmtd.cost(network)
    network.optimize()
    assert ours.binding_before
    assert ours.cost_before == pytest.approx(network.objective)
