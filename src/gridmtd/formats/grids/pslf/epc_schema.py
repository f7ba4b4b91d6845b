"""The fields of each section in their order, and which of them are modelled.

A record has keys, a colon and values. Writers end records early, and later versions of PSLF add
fields at the end. Those of a load get a notice, since its distributed generation is among them.
"""

from gridmtd.formats.grids.format_schema import Attributes, FormatSchema

_BUS, _TO_BUS = "bus name kv", "to_bus to_name to_kv"
_REGULATED = "reg_bus reg_name reg_kv"
_DATES = "date_in date_out project normal_status"
_OWNERS = " ".join(f"owner{at} share{at}" for at in range(1, 9))

LAYOUTS = {
    "bus": f"{_BUS} : type vsched volt angle area zone vmax vmin",
    "branch": (
        f"{_BUS} {_TO_BUS} circuit section : status r x b rate1 rate2 rate3 rate4 aloss length "
        f"area zone conductance from_tap to_tap {_DATES} type rate5 rate6 rate7 rate8 "
        f"{_OWNERS} ohms"
    ),
    "transformer": (
        f"{_BUS} {_TO_BUS} circuit : status type {_REGULATED} table star_bus star_name star_kv "
        "tertiary_bus tertiary_name tertiary_kv area zone ps_base ps_r ps_x pt_r pt_x ts_r ts_x "
        "p_kv s_kv t_kv p_angle g b p_rate1 p_rate2 p_rate3 p_rate4 aloss tap_max tap_min vmax "
        f"vmin tap_step p_tap p_fixed s_fixed t_fixed {_DATES} rate5 rate6 rate7 rate8 {_OWNERS} "
        "ohms pt_base ts_base s_angle t_angle s_rate1 s_rate2 s_rate3 t_rate1 t_rate2 t_rate3"
    ),
    "generator": (
        f"{_BUS} id : status {_REGULATED} p_share q_share area zone pgen pmax pmin qgen qmax qmin "
        "mbase"
    ),
    "load": (
        f"{_BUS} id : status mw mvar mw_i mvar_i mw_z mvar_z area zone {_DATES} owner metered "
        "nonconforming thermal_bus thermal_name thermal_kv thermal_flag"
    ),
    "shunt": f"{_BUS} id {_TO_BUS} circuit section : status area zone g b",
    "svd": f"{_BUS} id : status type {_REGULATED} area zone g b",
    "breaker": f"{_BUS} {_TO_BUS} circuit : status",
    "dc line": f"{_BUS} {_TO_BUS} circuit : status",
    "dc converter": (
        f"{_BUS} dc_bus dc_name dc_kv id : status type mode bridges tap_flag {_REGULATED} "
        "area zone date_in date_out amperes volts mw mvar scheduled_mw scheduled_amperes"
    ),
}
LATER_FIELDS = "distributed generation or other"

SCHEMA = FormatSchema(
    {
        "bus": Attributes(modelled="type vsched volt angle vmax vmin"),
        "branch": Attributes(
            modelled="section r x b rate[123] ohms", ac="conductance", ignored="type"
        ),
        "transformer": Attributes(
            modelled="type table ohms tertiary_bus ps_* pt_* ts_* [pst]_* g b",
            ignored="reg_bus star_bus tap_* vmax vmin",
        ),
        "generator": Attributes(modelled="reg_bus pgen qgen [pq]max [pq]min mbase"),
        "load": Attributes(modelled="mw* mvar*", ignored="metered nonconforming thermal_*"),
        "shunt": Attributes(modelled="section g b"),
        "svd": Attributes(modelled="type g b", ignored="reg_bus"),
        "breaker": Attributes(),
        "dc line": Attributes(),
        "dc converter": Attributes(
            modelled="dc_bus mw mvar scheduled_*",
            ignored="type mode bridges tap_flag reg_bus amperes volts",
        ),
    },
    # Groupings, monitoring, reactive limits, and tables that count only where they are named.
    ignored_tables=(
        "area zone owner ba substation interface interface?branch transaction qtable z?table "
        "injgroup injgrpelem line dc?bus"
    ),
    ignored_attributes=(
        "bus to_bus circuit id status name *_name kv *_kv area zone owner* share* *_share "
        "date_* project normal_status rate? aloss length"
    ),
)
DEFAULTS = {"from_tap": 1, "to_tap": 1}
