"""The network dictionary of PowerModels.jl, as it is saved in JSON."""

import math
from collections.abc import Mapping
from typing import Any

from gridmtd.errors import InputError
from gridmtd.formats.grids.assembly import Assembly, Fields
from gridmtd.formats.grids.format_schema import Attributes, FormatSchema, Rows
from gridmtd.formats.grids.matpower import cost_of
from gridmtd.formats.grids.omissions import Affects
from gridmtd.model.grid import Grid

_SCHEMA = FormatSchema(
    {
        "bus": Attributes(
            modelled="bus_i bus_type v[ma] vm?? base_kv area zone", ignored="lam_? lon lat"
        ),
        "load": Attributes(modelled="load_bus [pq]d"),
        "shunt": Attributes(modelled="shunt_bus [gb]s"),
        "gen": Attributes(
            cost="[pq]c? qc?m??",
            modelled="gen_bus [pq]g [pq]m?? vg mbase model ncost cost",
            ignored="startup shutdown ramp_* apf fuel type gentype genfuel",
        ),
        "branch": Attributes(
            cost="c_rating_a",
            modelled="[ft]_bus br_[rx] [gb]_fr [gb]_to tap shift rate_? angm?? transformer",
            ignored="[pq][ft] c_rating_? base_kv",
        ),
        "dcline": Attributes(
            cost="cost",
            modelled="[ft]_bus [pqv][ft]",
            ignored="loss? *pmin* *pmax* qm??[ft] model ncost startup shutdown",
        ),
        "switch": Attributes(modelled="[ft]_bus state", ignored="[pq]sw *_rating"),
        "ne_branch": Affects.COST,
    },
    ignored_tables="areas area",
    ignored_attributes="index name source_id *status mu_*",
)


def from_powermodels(data: Mapping[str, Any], name: str) -> Grid:
    """Branch rows are in the order of their indices, and then come the switches."""
    try:
        return _PowerModelsReader(data, name).grid()
    except InputError:
        raise
    except (KeyError, TypeError, ValueError, AttributeError, ArithmeticError) as error:
        problem = f"{error} is missing" if isinstance(error, KeyError) else str(error)
        raise InputError(
            f"this seems to be PowerModels data, but {problem}; save a single-phase network with "
            'PowerModels.export_matpower("case.m", data)'
        ) from None


class _PowerModelsReader:
    """Converts to MW and degrees. With `per_unit`, a file has per unit powers and radians."""

    def __init__(self, data: Mapping[str, Any], name: str) -> None:
        self._grid = Assembly(name, float(data["baseMVA"]))
        self._mw = self._grid.base_mva if data["per_unit"] else 1
        self._degrees = math.degrees(1) if data["per_unit"] else 1
        self._tables: dict[str, Rows] = {
            table: dict(sorted(rows.items(), key=lambda item: (len(item[0]), item[0])))
            for table, rows in data.items()
            if isinstance(rows, dict) and all(isinstance(row, dict) for row in rows.values())
        }
        for table in _SCHEMA.tables:
            if data.get(table) and table not in self._tables:
                raise ValueError(f"its {table} table is not an object of rows by their indices")

    def _rows(self, table: str) -> list[Fields]:
        return list(self._tables.get(table, {}).values())

    def _power(self, row: Fields, key: str, default: float) -> float:
        """A power in MW or Mvar. Null gives `default`, since JSON has no infinity."""
        return default if row.get(key) is None else float(row[key]) * self._mw

    def grid(self) -> Grid:
        grid = self._grid
        for bus in self._rows("bus"):
            self._bus(bus)
        for load in filter(_is_on, self._rows("load")):
            grid.load(load["load_bus"], complex(load["pd"], load["qd"]) * self._mw)
        for shunt in filter(_is_on, self._rows("shunt")):
            grid.shunt(shunt["shunt_bus"], complex(shunt["gs"], shunt["bs"]) * self._mw)
        for unit in self._rows("gen"):
            self._generator(unit)
        for branch in self._rows("branch"):
            self._branch(branch)
        for switch in self._rows("switch"):
            closed = _is_on(switch) and bool(switch["state"])
            grid.switch(**_ends(switch), in_service=closed)
        for link in self._rows("dcline"):  # whose powers all go into the link
            grid.dc_line(
                **_ends(link),
                in_service=_is_on(link),
                from_mw=self._power(link, "pf", 0),
                to_mw=-self._power(link, "pt", 0),
                from_mvar=-self._power(link, "qf", 0),
                to_mvar=-self._power(link, "qt", 0),
                from_vm_pu=link.get("vf", 0),
                to_vm_pu=link.get("vt", 0),
            )
        for table, rows in self._tables.items():
            _SCHEMA.report(grid, table, {key: row for key, row in rows.items() if _is_on(row)})
        return grid.grid()

    def _bus(self, bus: Fields) -> None:
        self._grid.bus(
            bus.get("bus_i") or bus["index"],
            kind=bus["bus_type"],
            vm_pu=bus.get("vm", 1),
            va_deg=bus.get("va", 0) * self._degrees,
            base_kv=bus.get("base_kv", 0),
            vmax_pu=bus.get("vmax", 1.1),
            vmin_pu=bus.get("vmin", 0.9),
            area=bus.get("area", 1),
            zone=bus.get("zone", 1),
            name=str(bus.get("name", "")).strip(),
        )

    def _generator(self, unit: Fields) -> None:
        self._grid.generator(
            bus=unit["gen_bus"],
            p_mw=self._power(unit, "pg", 0),
            q_mvar=self._power(unit, "qg", 0),
            pmax_mw=self._power(unit, "pmax", math.inf),
            pmin_mw=self._power(unit, "pmin", -math.inf),
            qmax_mvar=self._power(unit, "qmax", math.inf),
            qmin_mvar=self._power(unit, "qmin", -math.inf),
            vm_pu=unit.get("vg", 1),
            base_mva=unit.get("mbase", self._grid.base_mva),
            in_service=_is_on(unit),
            cost=self._cost(unit["model"], unit["cost"]) if "model" in unit else None,
        )

    def _cost(self, model: int, values: list[float]) -> object:
        """A cost curve in MW. For per unit power on base S, P becomes P·S and cₖ becomes cₖ/Sᵏ."""
        if model == 1:
            numbers = [value * (1 if at % 2 else self._mw) for at, value in enumerate(values)]
        else:
            numbers = [value / self._mw**power for power, value in enumerate(values[::-1])][::-1]
        return cost_of(model, len(numbers) / (2 if model == 1 else 1), numbers)

    def _branch(self, branch: Fields) -> None:
        self._grid.branch(
            complex(branch.get("g_fr", 0), branch.get("b_fr", 0)),
            complex(branch.get("g_to", 0), branch.get("b_to", 0)),
            **_ends(branch),
            r_pu=branch["br_r"],
            x_pu=branch["br_x"],
            tap=branch.get("tap", 1),
            shift_deg=branch.get("shift", 0) * self._degrees,
            rating_mva=self._power(branch, "rate_a", 0),
            rating_b_mva=self._power(branch, "rate_b", 0),
            rating_c_mva=self._power(branch, "rate_c", 0),
            angmin_deg=branch.get("angmin", 0) * self._degrees,
            angmax_deg=branch.get("angmax", 0) * self._degrees,
            in_service=_is_on(branch),
            transformer=bool(branch.get("transformer")),
        )


def _ends(row: Fields) -> Fields:
    return {"from_bus": row["f_bus"], "to_bus": row["t_bus"]}


def _is_on(row: Fields) -> bool:
    return all(row.get(key, 1) for key in ("status", "gen_status", "br_status"))
