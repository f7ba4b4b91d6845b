import pytest

import gridmtd

pypowsybl = pytest.importorskip("pypowsybl", reason="needs the extra 'powsybl'")


def their_flows(network, grid):
    names = dict(zip(grid.buses.id, grid.buses.name, strict=True))
    slacks = ",".join(names[bus] for bus in grid.network.bus_id[grid.network.reference])
    parameters = pypowsybl.loadflow.Parameters(
        distributed_slack=False,
        read_slack_bus=False,
        component_mode=pypowsybl.loadflow.ComponentMode.ALL_CONNECTED,
        provider_parameters={"slackBusSelectionMode": "NAME", "slackBusesIds": slacks},
    )
    pypowsybl.loadflow.run_dc(network, parameters)
    stars = network.get_3_windings_transformers()
    legs = {
        f"{name} winding {n}": row[f"p{n}"] for name, row in stars.iterrows() for n in (1, 2, 3)
    }
    return network.get_branches().p1.to_dict() | network.get_boundary_lines().p.to_dict() | legs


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
    with pytest.raises(gridmtd.InputError, match="out of service"):
        gridmtd.assess(network, {"L1-2-1": 0.9})


def test_a_file_of_another_kind_is_refused(write):
    with pytest.raises(gridmtd.InputError, match="cannot read this grid"):
        gridmtd.load(write("<html/>", "page.xml"))
