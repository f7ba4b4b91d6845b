import math
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import gridmtd

pypowsybl = pytest.importorskip("pypowsybl", reason="needs the extra 'powsybl'")


DATA = Path(__file__).parents[2] / "data" / "grids"


def their_flows(network, grid, power="p", model="dc"):
    names = dict(zip(grid.buses.id, grid.buses.name, strict=True))
    slacks = ",".join(names[bus] for bus in grid.network.bus_id[grid.network.reference])
    parameters = pypowsybl.loadflow.Parameters(
        distributed_slack=False,
        use_reactive_limits=False,
        read_slack_bus=False,
        write_slack_bus=False,
        component_mode=pypowsybl.loadflow.ComponentMode.ALL_CONNECTED,
        provider_parameters={
            "slackBusSelectionMode": "NAME",
            "slackBusesIds": slacks,
            "newtonRaphsonConvEpsPerEq": "1e-10",
        },
    )
    getattr(pypowsybl.loadflow, f"run_{model}")(network, parameters)
    stars = network.get_3_windings_transformers()
    legs = {
        f"{name} winding {n}": row[f"{power}{n}"]
        for name, row in stars.iterrows()
        for n in (1, 2, 3)
    }
    halves = network.get_boundary_lines()[power].to_dict()
    return network.get_branches()[f"{power}1"].to_dict() | halves | legs


@pytest.mark.parametrize(
    ("example", "form"),
    [
        ("ieee118", None),
        ("ieee118", "CGMES"),
        ("micro_grid_be_network", "XIIDM"),  # phase shifters, a star, boundary lines
        ("four_substations_node_breaker_network", None),  # two islands, HVDC
        ("four_substations_node_breaker_network", "CGMES"),
        ("eurostag_tutorial_example1_with_tie_lines_and_areas", "XIIDM"),
    ],
)
def test_flows_match_powsybl(example, form, tmp_path):
    case = network = getattr(pypowsybl.network, f"create_{example}")()
    if form:
        case = tmp_path / ("grid.zip" if form == "CGMES" else "grid.xiidm")
        network.save(case, form)
        network = pypowsybl.network.load(case)
    plan = gridmtd.plan(case, method="paper", seed=0)
    ours, theirs = {f["name"]: f["before_mw"] for f in plan.flows}, their_flows(network, plan.grid)
    assert ours == pytest.approx({name: theirs[name] for name in ours}, abs=1e-6)
    assert not any("winding" in device["name"] for device in plan.devices)


def test_a_disconnected_line_is_out_of_service():
    network = pypowsybl.network.create_ieee14()
    network.update_lines(id="L1-2-1", connected2=False)
    assert gridmtd.info(network).branches == 19
    notices = gridmtd.assess(network, {"L1-2-1": 0.9}).notices
    assert any("Out of service" in notice and "L1-2-1" in notice for notice in notices)


def test_a_file_of_another_kind_is_refused(write):
    with pytest.raises(gridmtd.InputError, match="cannot read this grid"):
        gridmtd.load(write("<html/>", "page.xml"))


def omitted(case, affects=""):
    return "".join(each for each in gridmtd.load(case).notices if f"affects {affects}" in each)


def random_network(seed):
    rng, network = np.random.default_rng(seed), pypowsybl.network.create_empty()
    between, kv = rng.uniform, [400, 400, 400, rng.choice([380, 400]), 400, 225, 63, 400]

    def at(bus, side=""):
        return {f"voltage_level{side}_id": f"V{bus}", f"bus{side}_id": f"B{bus}"}

    def pi(*keys):
        scale = {"r": 3, "x": 30, "g": 2e-6, "b": 1e-4}
        return {key: scale[key[0]] * between(0.5, 1.5) for key in keys}

    def control(on):
        return {
            "voltage_regulator_on": on,
            "target_v": between(400, 408),
            "target_q": between(0, 9),
        }

    network.create_substations(id="S")
    for bus, volts in enumerate(kv):
        level = {"substation_id": "S", "topology_kind": "BUS_BREAKER", "nominal_v": volts}
        network.create_voltage_levels(id=f"V{bus}", **level)
        network.create_buses(id=f"B{bus}", voltage_level_id=f"V{bus}")
        network.create_loads(id=f"D{bus}", p0=between(20, 90), q0=between(0, 20), **at(bus))
    for one, other in ["01", "12", "23", "34", "40", "02", "13", "47"]:
        values = pi("r", "x", "b1", "b2", *(["g1", "g2"] if one + other != "13" else []))
        network.create_lines(id=f"L{one}{other}", **at(one, 1), **at(other, 2), **values)
    network.update_lines(id="L13", **{f"connected{rng.integers(1, 3)}": False})
    network.create_2_windings_transformers(
        id="T", rated_u1=between(390, 410), rated_u2=225, **at(1, 1), **at(5, 2), **pi(*"rxgb")
    )
    legs = {}
    for leg, bus in enumerate((2, 5, 6), start=1):
        legs |= at(bus, leg) | pi(*(f"{key}{leg}" for key in "rxgb"))
        legs[f"rated_u{leg}"] = kv[bus] * between(0.98, 1.02)
    network.create_3_windings_transformers(id="star", rated_u0=400, **legs)
    network.create_generators(
        id="G0", target_p=200, min_p=0, max_p=900, **at(0), **control(seed % 3 != 1)
    )
    network.create_generators(id="G7", target_p=90, min_p=0, max_p=99, **at(7), **control(True))
    if seed % 2:
        network.update_generators(id="G7", regulated_element_id="D4")
    network.create_generators(id="off", target_p=0, min_p=9, max_p=99, **at(3), **control(True))
    network.create_batteries(id="cell", target_p=5, target_q=2, min_p=-9, max_p=9, **at(6))
    network.create_static_var_compensators(
        id="SVC",
        regulation_mode=rng.choice(["VOLTAGE", "REACTIVE_POWER"]),
        regulating=True,
        **{"b_min": -1, "b_max": 1, "target_v": 224, "target_q": 9} | at(5),
    )
    network.create_vsc_converter_stations(id="C1", loss_factor=1, **at(1), **control(seed % 2 == 0))
    network.create_vsc_converter_stations(id="C2", loss_factor=2, **at(3), **control(False))
    for name, bus in (("C3", 2), ("C4", 4)):
        network.create_lcc_converter_stations(id=name, loss_factor=1, power_factor=0.9, **at(bus))
    for one, other in (("C1", "C2"), ("C3", "C4")):
        network.create_hvdc_lines(
            id=one + other,
            converter_station1_id=one,
            converter_station2_id=other,
            converters_mode=rng.choice(
                ["SIDE_1_RECTIFIER_SIDE_2_INVERTER", "SIDE_1_INVERTER_SIDE_2_RECTIFIER"]
            ),
            **{"r": 1, "nominal_v": 400, "max_p": 200, "target_p": between(20, 90)},
        )
    if seed % 4 == 2:
        network.update_vsc_converter_stations(id="C2", connected=False)
    half = {"id": "border", "p0": between(-30, 30), "q0": 5} | at(2) | pi(*"rxgb")
    made = {"id": "border", "min_p": 0, "max_p": 50, "target_p": 20} | control(rng.random() < 0.5)
    network.create_boundary_lines(*(pd.DataFrame([each]).set_index("id") for each in (half, made)))
    return network


@pytest.mark.parametrize("seed", range(int(os.environ.get("GRIDMTD_NETWORKS", "3"))))
def test_random_networks_match_powsybl_in_dc_and_ac(seed):
    network = random_network(seed)
    untouched = network.save_to_string()
    grid = gridmtd.load(network)
    assert network.save_to_string() == untouched
    assert not omitted(grid, "DC flows")
    assert not grid.buses.va_deg.any()
    assert list(grid.transformers) == [name[0] in "Ts" for name in grid.branches.name]
    result = gridmtd.assess(grid, model="ac")
    ours, theirs = {f["name"]: f["before_mw"] for f in result.flows}, their_flows(network, grid)
    assert ours == pytest.approx({name: theirs[name] for name in ours}, abs=1e-6)
    for key, power in (("before_mw", "p"), ("before_mvar", "q")):
        ours = {grid.branches.name[f["branch"] - 1]: f[key] for f in result.ac["flows"]}
        theirs = their_flows(network, grid, power, "ac")
        assert ours == pytest.approx({name: theirs[name] for name in ours}, abs=0.02)

    solved = gridmtd.load(network).buses
    voltages = dict(zip(solved.name, solved.vm_pu * solved.base_kv, strict=True))
    theirs = network.get_buses().v_mag.to_dict()
    theirs["the far end of border"] = network.get_boundary_lines(True).boundary_v_mag["border"]
    kept = network.get_elements_properties().query("key == 'v'").value
    theirs["the star point of star"] = float(kept["star"])
    assert {name: voltages[name] for name in theirs} == pytest.approx(theirs)


def test_a_link_with_an_angle_droop_carries_what_the_angles_ask():
    result = gridmtd.assess(DATA / "powsybl_droop.xiidm")
    assert {f["name"]: f["before_mw"] for f in result.flows}["L02"] == pytest.approx(
        127.1, abs=0.05
    )
    assert "angle droop flow of HVDC link HV" in result.notices[0]


def test_a_line_between_two_nominal_voltages_has_its_own_losses():
    result = gridmtd.assess(DATA / "powsybl_380_400.xiidm", model="ac").ac
    assert result["losses_before_mw"] == pytest.approx(2.60, abs=0.005)
    assert not result["overloads"]


@pytest.mark.parametrize(("name", "end", "vm"), [("lcc", 0, 1.006), ("stopped_unit", 1, 1.025)])
def test_voltages(name, end, vm):
    result = gridmtd.assess(DATA / f"powsybl_{name}.xiidm", model="ac").ac
    assert result["voltage_range_before_pu"][end] == pytest.approx(vm, abs=5e-4)


def test_a_placeholder_is_no_voltage_set_point():
    network = pypowsybl.network.create_ieee14()
    network.update_generators(id="B6-G", target_v=0.001)
    assert gridmtd.assess(network, model="ac").ac["voltage_range_before_pu"][0] > 0.9


def test_ucte_has_circuits_and_keeps_its_tie_lines_in_order(write):
    nodes = [
        f"{name:<22}0 0 400.00 {0:7.1f} {0:7.1f} {0:7.1f} {0:7.1f}"
        for name in ("FONE  11", "BTWO  11")
    ]
    borders = [f"XNODE{n}11" for n in range(4)]
    lines = [
        f"{node[:8]} {border} {n} 0 1.0000 10.000 0.000000   1000"
        for n, border in enumerate(borders, start=1)
        for node in nodes
    ]
    text = ["##C 2007.05.01", "##N", "##ZFR", nodes[0], "##ZBE", nodes[1], "##ZXX"]
    text += [*(border + nodes[0][8:] for border in borders), "##L", *lines]
    assert gridmtd.load(write("\n".join(text), "grid.uct")).branches.circuit == tuple("1234")


def test_what_powsybl_adds_is_named(monkeypatch):
    network = pypowsybl.network.create_ieee14()
    assert not omitted(network)
    loads = network.get_loads(all_attributes=True).assign(droop=math.nan)
    loads.loc["B3-L", "droop"] = 2
    monkeypatch.setattr(network, "get_loads", lambda **_: loads)
    assert omitted(network, "DC flows").endswith(": the droop setting of load B3-L.")
    assert "voltage source converter" in omitted(pypowsybl.network.create_ac_dc_monopolar_network())


def test_nothing_of_the_library_reaches_standard_error():
    code = "import sys, gridmtd; gridmtd.load(sys.argv[1])"
    command = [sys.executable, "-c", code, DATA / "powsybl_droop.xiidm"]
    assert subprocess.run(command, capture_output=True, check=True).stderr == b""
