"""power-grid-model's Newton-Raphson estimator, on the same grid and readings as ours."""

import numpy as np
import power_grid_model as pgm

_VOLTS = 1e5  # every node's rating; the rest is in per unit on it


def peer_estimator(field, move, readings, ratios=None, method="newton_raphson"):
    """A call that estimates each row of `readings`, which has the usual kinds of meter.

    With `ratios`, each row has a further move of its own. An update of the peer's model cannot
    change a reactance, so the model is then built anew for each, from arrays that are ready.
    """
    grid = move.applied_to(field.grid)
    table, nodes, lines = grid.branches, len(grid.buses), len(grid.branches)
    watts, ids = (
        1e6 * grid.base_mva,
        iter(
            np.split(
                np.arange(6 * nodes + 3 * lines),
                np.cumsum([nodes, lines, nodes, nodes, 1, nodes + 2 * lines, nodes]),
            )
        ),
    )
    ohms, data = _VOLTS**2 / watts, {}

    def add(kind, **columns):
        own = next(ids)
        data[kind] = pgm.initialize_array("input", kind, len(own))
        for name, values in {"id": own, **columns}.items():
            data[kind][name] = values
        return own

    node = add("node", u_rated=_VOLTS)
    branch = add(
        "generic_branch",
        from_node=field.ends[0],
        to_node=field.ends[1],
        from_status=1,
        to_status=1,
        r1=table.r_pu * ohms,
        x1=table.x_pu * ohms,
        g1=0,
        b1=table.charging_pu / ohms,
        k=np.where(table.tap == 0, 1, table.tap),
        theta=np.radians(table.shift_deg),
    )
    siemens = 1e6 / _VOLTS**2
    add(
        "shunt",
        node=node,
        status=1,
        g1=grid.buses.shunt_mw * siemens,
        b1=grid.buses.shunt_mvar * siemens,
    )
    unit = add("sym_gen", node=node, status=1, type=0)
    add("source", node=grid.network.reference, status=1, u_ref=1)
    # A source's own power is unknown, so the reference's meter has to be on its whole node.
    at_bus = np.where(node == grid.network.reference, node, unit)
    kinds = pgm.MeasuredTerminalType
    terminals = np.r_[
        np.where(node == grid.network.reference, kinds.node, kinds.generator),
        np.repeat([kinds.branch_from, kinds.branch_to], lines),
    ]
    power = add(
        "sym_power_sensor",
        measured_object=np.r_[at_bus, branch, branch],
        measured_terminal_type=terminals,
        p_sigma=1e6,
        q_sigma=1e6,
        p_measured=0,
        q_measured=0,
    )
    volts = add(
        "sym_voltage_sensor", measured_object=node, u_sigma=0.004 * _VOLTS, u_measured=_VOLTS
    )
    model = pgm.PowerGridModel(data)
    p, q, vm = np.split(readings.to_numpy(), [len(power), 2 * len(power)], axis=1)
    update = {
        "sym_power_sensor": {
            "p_measured": 1e6 * np.ascontiguousarray(p),
            "q_measured": 1e6 * np.ascontiguousarray(q),
        },
        "sym_voltage_sensor": {"u_measured": _VOLTS * np.ascontiguousarray(vm)},
    }
    assert len(volts) == vm.shape[1]

    def solve(model, **batch):
        found = model.calculate_state_estimation(
            calculation_method=method,
            error_tolerance=1e-6,
            max_iterations=100,
            threading=-1,
            output_component_types={"node": ["u_pu", "u_angle"]},
            **batch,
        )["node"]
        return found["u_pu"], found["u_angle"]

    def solve_alone(row):
        data["generic_branch"]["x1"] = table.x_pu * ohms / ratios[row]
        for kind, columns in update.items():
            for name, values in columns.items():
                data[kind][name] = values[row]
        return solve(pgm.PowerGridModel(data))

    if ratios is None:
        return lambda: solve(model, update_data=update)
    return lambda: tuple(map(np.array, zip(*map(solve_alone, range(len(ratios))), strict=True)))
