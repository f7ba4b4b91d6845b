"""What the model takes from a PowSyBl network, and what it leaves out."""

from gridmtd.formats.grids.assembly import Assembly
from gridmtd.formats.grids.format_schema import Attributes, FormatSchema, rows_of
from gridmtd.formats.grids.omissions import Affects
from gridmtd.formats.grids.powsybl_tables import NetworkTables

_CONTROL = "target_[pqv] voltage_regulator_on regulated_* m??_[pq]"
_WINDINGS = Attributes(
    modelled="[rxgb] [rxgb]? *_at_current_tap rho* alpha* rated_u? *_tap_position?"
)
_TAPS = "side tap low_tap high_tap step_count oltc solved_tap_position regulat*_* target_*"

_SCHEMA = FormatSchema(
    {
        "voltage_levels": Attributes(
            modelled="nominal_v *_voltage_limit", ignored="substation_id topology_kind"
        ),
        "buses": Attributes(modelled="v_mag v_angle fictitious_?0", ignored="*_component"),
        "loads": Attributes(modelled="p0 q0", ignored="type"),
        "generators": Attributes(
            modelled=f"{_CONTROL} condenser equivalent_local_target_v", ignored="energy_source"
        ),
        "batteries": Attributes(modelled=_CONTROL),
        "shunt_compensators": Attributes(
            ac="voltage_regulation_on",
            modelled="g b",
            ignored="model_type *section_count target_* regulating_bus_id",
        ),
        "static_var_compensators": Attributes(
            modelled=f"{_CONTROL} regulating regulation_mode", ignored="b_m??"
        ),
        "lines": Attributes(modelled="r x [gb][12]"),
        "2_windings_transformers": _WINDINGS,
        "3_windings_transformers": _WINDINGS,
        "ratio_tap_changers": Attributes(ac="regulating", ignored=_TAPS),
        "phase_tap_changers": Attributes(ignored=_TAPS),
        "boundary_lines": Attributes(
            modelled="[rxgb] p0 q0 boundary_* paired tie_line_id", ignored="pairing_key ucte_*"
        ),
        "boundary_lines_generation": Attributes(modelled=_CONTROL),
        "tie_lines": Attributes(modelled="*_line?_id", ignored="pairing_key ucte_*"),
        "hvdc_lines": Attributes(modelled="converter* target_p nominal_v r", ignored="max_p"),
        "vsc_converter_stations": Attributes(modelled=f"{_CONTROL} loss_factor hvdc_line_id"),
        "lcc_converter_stations": Attributes(modelled="power_factor loss_factor hvdc_line_id"),
        "voltage_angle_limits": Affects.COST,
    },
    ignored_attributes="name fictitious [pqi] [pqi][123] voltage_level*_id bus*_id node* "
    "connected* selected_limits_group* rated_s* m??_q_at_* reactive_limits_kind",
)
_KINDS = {
    "2_windings_transformers": "transformer",
    "3_windings_transformers": "transformer",
    "buses": "bus",
    "batteries": "battery",
    "boundary_lines_generation": "boundary line",
}

# The bus view takes in switches and busbars. A DC grid acts only through its converters.
_ELEMENTS = FormatSchema(
    {},
    ignored_tables="NETWORK SUBSTATION VOLTAGE_LEVEL AREA BUS BUSBAR_SECTION SWITCH GROUND LOAD "
    "GENERATOR BATTERY SHUNT_COMPENSATOR STATIC_VAR_COMPENSATOR LINE TIE_LINE BOUNDARY_LINE "
    "T*_WINDINGS_TRANSFORMER HVDC_LINE HVDC_CONVERTER_STATION DC_* OVERLOAD_MANAGEMENT_SYSTEM",
)
_EXTENSIONS = FormatSchema(
    {
        "standbyAutomaton": Attributes(ac="standby", modelled="b0", ignored="*_voltage_*"),
        "voltagePerReactivePowerControl": Attributes(ac="slope"),
        "secondaryVoltageControl": Affects.AC,
    },
    # The first four are modelled, and the shares in a balance give way to one reference.
    ignored_tables="slackTerminal voltageRegulation hvdcAngleDroopActivePowerControl "
    "hvdcOperatorActivePowerRange activePowerControl coordinatedReactiveControl "
    "referencePriorities detail *Observability *[mM]easurements *[pP]osition *ShortCircuit "
    "*PhaseAngleClock *GeneratorProperties generatorConnectionLevel cgmes* entsoe*",
)


def report_powsybl_omissions(tables: NetworkTables, grid: Assembly) -> None:
    import pypowsybl

    free_text = set(tables.network.get_elements_properties()["key"])  # which shows as columns
    buses = tables["buses"].values()  # whose own free text is listed nowhere
    free_text |= {key for bus in buses for key, value in bus.items() if isinstance(value, str)}
    for table in _SCHEMA.tables:
        if hasattr(tables.network, f"get_{table}"):
            rows = {
                name: {key: value for key, value in row.items() if key not in free_text}
                for name, row in tables[table].items()
                if row.get("connected", True)
            }
            kind = _KINDS.get(table, table.removesuffix("s").replace("_", " "))
            _SCHEMA.report(grid, table, rows, kind=kind)
    for name, row in tables["identifiables"].items():
        if not _ELEMENTS.ignores(row["type"]):
            grid.not_modelled(row["type"].lower().replace("_", " "), [name])
    for extension in pypowsybl.network.get_extensions_names():
        if not _EXTENSIONS.ignores(extension):
            parts = ["units"] if extension == "secondaryVoltageControl" else []
            try:
                frame = tables.network.get_extensions(extension, *parts)
            except pypowsybl.PyPowsyblError:  # how some say that a network has none
                continue
            _EXTENSIONS.report(grid, extension, rows_of(frame))
