"""What the model takes from a pandapower net, and what it leaves out."""

import inspect
from functools import cache
from typing import Any

from gridmtd.formats.grids.assembly import Assembly
from gridmtd.formats.grids.format_schema import (
    Attributes,
    FormatSchema,
    Rows,
    cell,
    is_set,
    rows_of,
)
from gridmtd.formats.grids.omissions import Affects

_POWER = "bus p_mw q_mvar scaling m??_p_mw"
_PHASES = Attributes(modelled="bus p_?_mw q_?_mvar scaling", ignored="sn_*")
_WINDINGS = Attributes(
    modelled="??_bus sn_* vn_* vk_* vkr_* pfe_kw i0_percent shift_* tap* leakage_* parallel df "
    "id_characteristic_table max_loading_percent",
    ignored="vector_group oltc pt_percent ?n_ohm power_station_unit",
)
_CONVERTER = Attributes(
    modelled="bus* control_mode* control_value* ref_bus controllable",
    ignored="*_ohm pl_dc_mw",  # their losses have an omission of their own
)

# The limits of reactive power, slack weights and temperatures count only under options of the
# power flow, and those are reported below.
_SCHEMA = FormatSchema(
    {
        "bus": Attributes(modelled="vn_kv m??_vm_pu", ignored="zone"),
        "load": Attributes(ac="const_*", cost="controllable", modelled=_POWER),
        "storage": Attributes(cost="controllable", modelled=_POWER, ignored="soc_* m??_e_mwh"),
        "sgen": Attributes(
            modelled=f"{_POWER} controllable", ignored="k generator_type max_ik_ka kappa"
        ),
        "gen": Attributes(
            modelled=f"{_POWER} controllable vm_pu slack",
            ignored="m??_vm_pu vn_kv ?dss_* cos_phi pg_percent power_station_trafo",
        ),
        "ext_grid": Attributes(
            modelled="bus vm_pu va_degree m??_p_mw controllable", ignored="s_sc*"
        ),
        "motor": Attributes(
            modelled="bus pn_mech_mw loading_percent cos_phi efficiency_percent scaling",
            ignored="cos_phi_n efficiency_n_percent vn_kv",
        ),
        "asymmetric_load": _PHASES,
        "asymmetric_sgen": _PHASES,
        "shunt": Attributes(modelled="bus p_mw q_mvar vn_kv *step* id_characteristic_table"),
        "ward": Attributes(modelled="bus p?_mw q?_mvar"),
        "xward": Attributes(modelled="bus p?_mw q?_mvar ?_ohm vm_pu"),
        "switch": Attributes(modelled="bus element et closed z_ohm", ignored="in_ka"),
        "line": Attributes(
            modelled="*_bus length_km ?_*_per_km max_i_ka df parallel max_loading_percent",
            ignored="alpha *temperature* endtemp_degree tdpf",
        ),
        "trafo": _WINDINGS,
        "trafo3w": _WINDINGS,
        "impedance": Attributes(modelled="*_bus [rx]??_pu [gb]?_pu sn_mva"),
        "dcline": Attributes(modelled="*_bus p_mw loss_* vm_*_pu", ignored="max_p_mw"),
        "vsc": _CONVERTER,
        "vsc_stacked": _CONVERTER,
        "poly_cost": Attributes(modelled="element et cp?_*", ignored="cq?_* redispatch_*"),
        "pwl_cost": Attributes(modelled="element et points power_type"),
        "svc": Affects.AC,
        "ssc": Affects.AC,
    },
    # The DC side counts through what its converters draw. Characteristics are applied already.
    ignored_tables="_* res_* *_dc measurement group controller *characteristic* *geodata "
    "q_capability_curve_table output_writer protection",
    ignored_attributes="name type std_type in_service geo* coords sn_mva slack_weight "
    "m??_q_*mvar *_capability_* curve_style current_source rx rx_m?? lrc_pu "
    "?0_*_per_km r0x0_max x0x_max vk0_* vkr0_* mag0_* si0_* *0_pu",
)

# The options of `runpp` that change its answer, with their defaults. `rundcpp` takes none.
_OPTIONS = {
    "trafo_model": "t",
    "trafo3w_losses": "hv",
    "switch_rx_ratio": 2,
    "neglect_open_switch_branches": False,
    "enforce_p_lims": False,
    "enforce_q_lims": False,
    "distributed_slack": False,
    "consider_line_temperature": False,
    "tdpf": False,
}
_SOLVER_OPTIONS = Attributes(
    ignored="algorithm init* max_iteration tolerance_mva numba lightsim2grid recycle v_debug "
    "delta* check_connectivity trafo_loading use_umfpack permc_spec only_v_results tdpf_* ac mode "
    "copy_constraints_to_ppc voltage_depend_loads run_control calculate_voltage_angles"
)
_VOLTAGE_CONTROLLERS = ("TapControl", "ShuntControl", "BinarySearchControl", "DroopControl")


def report_pandapower_omissions(net: Any, grid: Assembly) -> None:
    import pandapower
    import pandas

    empty, options = _empty_net(), net.get("user_pf_options") or {}
    for table, frame in net.items():
        if not isinstance(frame, pandas.DataFrame) or frame.empty or _SCHEMA.ignores(table):
            continue
        if table not in empty and not {"bus", "from_bus", "in_service"} & set(frame.columns):
            continue  # the user's own data, such as profiles
        defaults = _column_defaults(pandapower, empty, table)
        if table == "load" and not options.get("voltage_depend_loads", True):
            defaults = {key: value for key, value in defaults.items() if "const_" not in key}
        used = frame[[column for column in frame if column in defaults or table not in empty]]
        live = [_in_use(row, grid) for row in rows_of(frame.reset_index(drop=True)).values()]
        _SCHEMA.report(grid, table, rows_of(used[live]) if used.shape[1] else {}, defaults)
    _report_options(net, options, grid)
    _report_controllers(rows_of(net.controller), grid)


@cache
def _empty_net() -> Any:
    from pandapower import create_empty_network

    return create_empty_network()


def _in_use(row: dict[str, Any], grid: Assembly) -> bool:
    bus = row.get("bus")
    return bool(cell(row, "in_service", True)) and (bus not in grid.buses or grid.is_live(bus))


def _column_defaults(pandapower: Any, empty: Any, table: str) -> dict[str, object]:
    """The columns that the installed pandapower knows, with defaults. It ignores any others."""
    found: dict[str, object] = dict.fromkeys(empty.get(table, ()))
    element = table.replace("trafo", "transformer")
    for name in (f"create_{element}", f"create_{element}_from_parameters"):
        if create := getattr(pandapower, name, None):
            for key, parameter in inspect.signature(create).parameters.items():
                if key not in ("net", "index", "check", "kwargs"):
                    given = parameter.default is not parameter.empty and is_set(parameter.default)
                    found[key] = parameter.default if given else None
    return found


def _report_options(net: Any, options: dict[str, Any], grid: Assembly) -> None:
    changed = [
        name
        for name, value in options.items()
        if _SOLVER_OPTIONS.affects(name) and is_set(value, _OPTIONS.get(name))
    ]
    shifts = net.trafo.shift_degree.any() or net.trafo.tap_step_degree.any()
    if options.get("calculate_voltage_angles") is False and shifts:
        changed.append("calculate_voltage_angles")
    grid.not_modelled("the power flow option", changed, Affects.AC)


def _report_controllers(rows: Rows, grid: Assembly) -> None:
    for index, row in rows.items():
        kinds = [each.__name__ for each in type(row["object"]).__mro__]
        if row["in_service"] and "ConstControl" not in kinds:  # which only feeds a time series
            of_voltage = any(kind.endswith(_VOLTAGE_CONTROLLERS) for kind in kinds)
            grid.not_modelled("controller", [index], Affects.AC if of_voltage else Affects.DC)
