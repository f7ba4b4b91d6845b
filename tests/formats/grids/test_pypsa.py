import os
import socket
from dataclasses import replace

import numpy as np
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


@pytest.fixture
def triangle():
    """Equal lines that carry 90 MW from bus 1 to bus 3."""
    network = pytest.importorskip("pypsa", reason="needs the extra 'pypsa'").Network()
    network.add("Bus", ["1", "2", "3"], v_nom=100)
    network.add("Line", list("abc"), bus0=list("121"), bus1=list("233"), x=10, s_nom=200)
    network.add("Generator", ["g1", "g2"], bus=["1", "2"], p_nom=200, marginal_cost=[10, 30])
    network.add("Load", "d", bus="3", p_set=90)
    return network


def flows(case):
    return {flow["name"]: flow["before_mw"] for flow in gridmtd.assess(case).flows}


def omitted(case, affects):
    return "".join(each for each in gridmtd.load(case).notices if f"affects {affects}" in each)


def random_network(seed):
    """Two meshed islands, one with no unit marked as its slack, and a link between them."""
    pypsa = pytest.importorskip("pypsa", reason="needs the extra 'pypsa'")
    rng, network = np.random.default_rng(seed), pypsa.Network()
    between = rng.uniform
    for island in "AB":
        buses = [f"{island}{n}" for n in range(5)]
        network.add("Bus", buses, v_nom=[220] * 4 + [110], v_mag_pu_set=between(1, 1.03, 5))
        network.add(
            "Line",
            [f"line {bus}" for bus in buses],
            bus0=[*buses[:4], buses[0]],
            bus1=[*buses[1:4], buses[0], buses[2]],
            x=between(10, 40, 5),
            r=between(1, 4, 5),
            g=between(0, 1e-5, 5),
            b=between(0, 1e-4, 5),
            s_nom=between(90, 200, 5),
            s_max_pu=0.9,
            v_ang_max=between(2.5, 6, 5),
            active=[True] * 4 + [rng.random() < 0.7],
        )
        network.add(
            "Transformer",
            [f"T{island}1", f"T{island}2"],
            bus0=buses[1:3],
            bus1=buses[4],
            x=between(0.08, 0.15, 2),
            r=0.004,
            g=0.002,
            b=-0.01,
            s_nom=150,
            model="t" if seed % 2 else "pi",
            tap_ratio=between(0.96, 1.04, 2),
            tap_side=rng.integers(2, size=2),
            phase_shift=between(-1, 1, 2),
        )
        sign = np.array([1, 1, 1e-3, -1])
        network.add(
            "Generator",
            [f"G{island}{n}" for n in range(4)],
            bus=list(rng.permutation(buses)[:4]),
            control=["PQ", "Slack" if island == "A" else "PV", "PV", "PQ"],
            sign=sign,
            p_set=between(5, 20, 4) / abs(sign),
            q_set=between(-5, 5, 4),
            p_nom=[300, 300, 1e5, 20],
            marginal_cost=between(10, 50, 4) * sign,
        )
        network.add(
            "Load",
            buses,
            bus=buses,
            p_set=between(10, 40, 5),
            q_set=between(0, 9, 5),
            sign=rng.choice([-1, -1, -0.5, 0.5], 5),
        )
        network.add("ShuntImpedance", island, bus=buses[3], b=between(0, 2e-4))
        network.add("StorageUnit", island, bus=buses[2], p_set=-between(0, 9), p_nom=9, max_hours=9)
    network.add("Link", "tie", bus0="A1", bus1="B3", p_set=between(0, 30), p_nom=30, efficiency=0.9)
    return network


def their_flows(network, column="p0"):
    found = network.lines_t[column].iloc[0].to_dict()
    found |= network.transformers_t[column].iloc[0].to_dict()
    return {name: mw for name, mw in found.items() if network.lines.active.get(name, True)}


@pytest.mark.parametrize("seed", range(int(os.environ.get("GRIDMTD_NETWORKS", "2"))))
def test_random_networks_match_pypsa_in_dc_ac_and_cost(seed):
    network = random_network(seed)
    grid = gridmtd.load(network)
    assert not grid.buses.va_deg.any()
    assert list(grid.transformers) == [name.startswith("T") for name in grid.branches.name]
    network.lpf()
    slight = 0.05 if seed % 2 else 1e-6  # a T's magnetising branch changes our x, and not lpf's
    assert flows(grid) == pytest.approx(their_flows(network), abs=slight)

    network.pf(x_tol=1e-9)
    ours = gridmtd.assess(grid, model="ac").ac["flows"]
    for key, column in (("before_mw", "p0"), ("before_mvar", "q0")):
        found = {grid.branches.name[flow["branch"] - 1]: flow[key] for flow in ours}
        assert found == pytest.approx(their_flows(network, column), abs=1e-5)
    solved = gridmtd.load(network).buses
    assert solved.vm_pu == pytest.approx(network.buses_t.v_mag_pu.iloc[0][list(solved.name)].values)
    assert solved.va_deg.any()

    network = random_network(seed)
    network.generators.loc[~network.generators.index.str.endswith("2"), "p_set"] = np.nan
    grid = gridmtd.load(network)
    assert not omitted(grid, "")
    if network.optimize()[0] == "ok":
        assert gridmtd.cost(grid).cost_before == pytest.approx(network.objective, abs=100 * slight)
    else:
        with pytest.raises(gridmtd.NoAnswerError, match="infeasible"):
            gridmtd.cost(grid)


def test_what_is_not_built_yet_or_is_retired_plays_no_part(triangle):
    triangle.investment_periods = [2020, 2030]
    triangle.lines.loc["c", "build_year"] = 2030
    triangle.add("Generator", "old", bus="3", p_nom=90, p_set=50, build_year=1980, lifetime=40)
    assert flows(triangle) == pytest.approx({"a": 90, "b": 90})
    assert gridmtd.cost(triangle).cost_before == pytest.approx(900)


def test_a_line_type_with_no_circuits_is_no_line(triangle):
    columns = ["type", "length", "num_parallel"]
    triangle.lines.loc["c", columns] = "Al/St 240/40 4-bundle 380.0", 50, 0
    assert flows(triangle) == pytest.approx({"a": 90, "b": 90})


@pytest.mark.parametrize(
    ("table", "name", "changes", "cost", "notice"),
    [
        ("generators", "g2", {"sign": 1e-3, "p_nom": 1e5, "marginal_cost": 1}, 900, ""),
        ("generators", "g2", {"p_set": 40}, 1700, ""),
        ("generators", "g2", {"committable": True, "p_min_pu": 0.3}, 900, "commitment"),
        ("generators", "g1", {"p_nom_extendable": True, "p_nom_max": 50}, 1700, "expansion"),
        ("generators", "g1", {"e_sum_max": 50}, 900, "e_sum_max setting of generator g1"),
        ("lines", "a", {"s_nom": 0}, 1800, ""),
        ("lines", "c", {"s_nom_extendable": True, "s_nom_max": 50}, 1500, "expansion of line c"),
        ("lines", "c", {"v_ang_max": np.degrees(0.05)}, 1500, ""),
    ],
)
def test_limits_and_prices(triangle, table, name, changes, cost, notice):
    for column, value in changes.items():
        getattr(triangle, table).loc[name, column] = value
    assert gridmtd.cost(triangle).cost_before == pytest.approx(cost)
    found = omitted(triangle, "dispatch and cost")
    assert notice in found if notice else not gridmtd.load(triangle).notices


def test_an_optimum_keeps_its_capacities_and_phase_shifts(triangle):
    triangle.add(
        "Generator", "unbuilt", bus="3", p_nom_extendable=True, capital_cost=1e3, marginal_cost=1
    )
    shifter = {"phase_shift_min": -20, "phase_shift_max": 20}
    triangle.add("Transformer", "T", bus0="1", bus1="3", x=0.01, s_nom=10, **shifter)
    triangle.optimize()
    assert flows(triangle) == pytest.approx(their_flows(triangle))
    assert gridmtd.cost(triangle).cost_before == pytest.approx(900)
    assert not gridmtd.load(triangle).buses.va_deg.any()  # PyPSA's angles ignore the shift
    assert "the phase shift of transformer T" in omitted(triangle, "dispatch and cost")


@pytest.mark.parametrize(("prices", "cost"), [([0, 5, 50], 650), ([0, 9, 1], 450)])
def test_piecewise_costs(triangle, prices, cost):
    curve = dict(zip([0, 0.5, 1], prices, strict=True))
    triangle.add("Generator", "g3", bus="3", p_nom=100, marginal_cost=curve)
    assert gridmtd.cost(triangle).cost_before == pytest.approx(cost)
    assert bool(omitted(triangle, "dispatch and cost")) == (prices != sorted(prices))


def test_a_process_is_a_fixed_set_of_injections(triangle):
    triangle.add("Process", "works", bus0="2", bus1="3", rate0=-2, rate1=0.5, p_set=12, p_nom=12)
    ours = flows(triangle)
    triangle.lpf()
    assert ours == pytest.approx(triangle.lines_t.p0.iloc[0].to_dict())


def test_the_first_scenario_is_read(triangle, tmp_path):
    triangle.set_scenarios({"low": 0.5, "high": 0.5})
    triangle.loads.loc[("high", "d"), "p_set"] = 150
    triangle.export_to_netcdf(tmp_path / "grid.nc")
    grid = gridmtd.load(tmp_path / "grid.nc")
    assert flows(grid) == pytest.approx({"a": 30, "b": 30, "c": 60})
    assert grid.notices == ("Only the first scenario, low, is read.",)


def test_a_csv_folder_is_read_offline_and_in_silence(triangle, tmp_path, monkeypatch, caplog):
    triangle.export_to_csv_folder(tmp_path / "grid.v2")
    attempts = []
    monkeypatch.setattr(socket, "getaddrinfo", lambda *given: attempts.append(given) or [])
    caplog.clear()
    grid = gridmtd.load(tmp_path / "grid.v2")
    assert flows(grid) == pytest.approx({"a": 30, "b": 30, "c": 60})
    assert (grid.name, grid.notices, attempts, caplog.records) == ("grid.v2", (), [], [])
    with pytest.raises(gridmtd.InputError, match="give their folder"):
        gridmtd.load(tmp_path / "grid.v2" / "lines.csv")
    (tmp_path / "grid.v2" / "network.csv").write_text("name,pypsa_version\ngrid,99.1.0\n")
    assert "99.1.0" in omitted(tmp_path / "grid.v2", "DC flows")


def test_an_attribute_that_pypsa_adds_is_named_and_a_users_own_is_not(triangle, monkeypatch):
    triangle.lines["owner"], triangle.lines["sag"] = "us", [1, 1, 2]
    lines = triangle.components.lines
    later = lines.defaults.copy()
    later.loc["sag"] = later.loc["s_max_pu"]
    monkeypatch.setattr(lines, "ctype", replace(lines.ctype, defaults=later))
    assert omitted(triangle, "DC flows").endswith(": the sag setting of line c.")
