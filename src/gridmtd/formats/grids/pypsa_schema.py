"""What the model takes from a PyPSA network, and what it leaves out."""

from gridmtd.formats.grids.assembly import Assembly, Fields
from gridmtd.formats.grids.format_schema import Attributes, FormatSchema, Rows, is_set
from gridmtd.formats.grids.omissions import Affects
from gridmtd.formats.grids.pypsa_tables import PypsaSnapshot

# These count only for what can be expanded or committed, which gets an omission of its own.
_INVESTMENT = "?_nom_min ?_nom_mod *capital_cost overnight_cost discount_rate fom_cost"
_COMMITMENT = (
    "committable start_up_cost shut_down_cost stand_by_cost min_up_time min_down_time "
    "up_time_before down_time_before ramp_limit_start_up ramp_limit_shut_down"
)
_SIZE = "?_nom ?_nom_extendable ?_nom_max ?_nom_set"
_BRANCH = f"bus0 bus1 x r g b s_max_pu num_parallel v_ang_max {_SIZE}"
_OPERATION = "maintainable ramp_limit_up ramp_limit_down"

# Links, processes and storage are fixed injections, so what bounds or prices their dispatch
# matters only where that is free. That too has an omission of its own.
_DISPATCH = f"{_SIZE} {_COMMITMENT} {_OPERATION} ?_m??_pu *marginal_cost* p_init"
_CONVERSION = Attributes(
    modelled="bus* p_set efficiency* rate*", ignored=f"{_DISPATCH} cyclic_delay*"
)
_STORAGE = Attributes(
    modelled="bus sign p_set q_set p_dispatch_set p_store_set",
    ignored=f"{_DISPATCH} control e_* *state_of_charge* max_hours efficiency_* standing_loss "
    "inflow spill_cost",
)

_SCHEMA = FormatSchema(
    {
        "buses": Attributes(modelled="v_nom v_mag_pu_*", ignored="x y unit location"),
        "lines": Attributes(modelled=_BRANCH, ignored="v_ang_min"),
        "transformers": Attributes(
            modelled=f"{_BRANCH} model tap_* phase_shift phase_shift_m??", ignored="v_ang_min"
        ),
        "shunt_impedances": Attributes(ac="sign", modelled="bus g b"),
        "loads": Attributes(modelled="bus sign p_set q_set"),
        "generators": Attributes(
            cost=f"{_OPERATION} e_sum_m??",
            modelled=f"bus control sign p_set q_set p_m??_pu *marginal_cost* {_SIZE}",
            ignored=f"{_COMMITMENT} *efficiency weight p_init",
        ),
        "links": _CONVERSION,
        "processes": _CONVERSION,
        "storage_units": _STORAGE,
        "stores": _STORAGE,
        "global_constraints": Affects.COST,
    },
    ignored_tables="carriers shapes sub_networks line_types transformer_types",
    ignored_attributes=f"name type carrier active build_year lifetime length terrain_factor "
    f"maintenance_* {_INVESTMENT}",
)


def report_pypsa_omissions(
    snapshot: PypsaSnapshot, grid: Assembly, live: set[str], priced: bool
) -> None:
    """Record the omissions. `live` has the names of the buses that are in the model."""
    for table, every in snapshot.tables.items():
        if _SCHEMA.ignores(table):
            continue
        rows = {name: row for name, row in every.items() if row["active"] and _touches(row, live)}
        inputs, kind = snapshot.inputs(table), snapshot.kind(table)
        given = {
            name: {key: row[key] for key in row if key.removeprefix("piecewise_") in inputs}
            for name, row in rows.items()
        }
        _SCHEMA.report(grid, table, given, inputs, kind)
        if priced:
            _report_decisions(grid, table, kind, rows, snapshot.optimised)


def _touches(row: Fields, live: set[str]) -> bool:
    buses = [bus for key, bus in row.items() if key.rstrip("0123456789") == "bus" and bus]
    return not buses or not live.isdisjoint(buses)


def _report_decisions(grid: Assembly, table: str, kind: str, rows: Rows, optimised: bool) -> None:
    """Report what PyPSA's `optimize` would choose, and our dispatch holds fixed."""
    for name, row in rows.items():
        chosen = {
            "the phase shift": row.get("phase_shift_min", 0) < row.get("phase_shift_max", 0),
            "the commitment": table == "generators" and row["committable"],
        }
        if _SCHEMA.tables.get(table) in (_CONVERSION, _STORAGE):
            free = not is_set(row.get("p_set"), float("nan"))
            costly = any(is_set(row[key]) for key in row if key.startswith("marginal_cost"))
            chosen |= {"the dispatch": free, "the cost": costly and not free}
        elif not optimised:
            chosen["the expansion"] = row.get("p_nom_extendable") or row.get("s_nom_extendable")
        for decision, is_chosen in chosen.items():
            if is_chosen:
                grid.not_modelled(f"{decision} of {kind}", [name], Affects.COST)
