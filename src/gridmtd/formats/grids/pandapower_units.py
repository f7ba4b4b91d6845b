"""A pandapower net's generators with their costs, and its DC lines and converters."""

import copy
import math
from collections import Counter
from contextlib import suppress
from functools import cached_property, partial
from typing import Any

from gridmtd.formats.grids.assembly import Assembly, Fields
from gridmtd.formats.grids.format_schema import Rows, cell, rows_of
from gridmtd.formats.grids.omissions import Affects
from gridmtd.model.elements import PV, REFERENCE, PiecewiseCost, PolynomialCost

_UNBOUNDED_MW = 1e6
_CONVERTERS = ("vsc", "vsc_stacked")


def table_rows(net: Any, table: str) -> Rows:
    """The rows of a table, or none if the net lacks that table."""
    return rows_of(net[table]) if table in net else {}


class PandapowerUnits:
    """Adds generators, DC lines and converters to an assembly that has the net's buses."""

    def __init__(self, net: Any, grid: Assembly, solved: bool) -> None:
        self._net, self._grid, self._solved = net, grid, solved
        self._costs, self._rows = _costs(net), partial(table_rows, net)
        self.priced = bool(len(net.poly_cost) + len(net.pwl_cost))

    def _running(self, unit: Fields) -> bool:
        return bool(unit["in_service"]) and self._grid.is_live(unit["bus"])

    @cached_property
    def _solved_net(self) -> Any:
        """The net after pandapower's DC flow or, where that cannot share out a DC grid, its AC."""
        from pandapower import LoadflowNotConverged, rundcpp, runpp

        net = copy.deepcopy(self._net)
        net.sn_mva = 1.0  # its DC flow reports some converters' power in per unit
        rundcpp(net)
        live = net.vsc[net.vsc.in_service]
        if net.res_vsc.p_mw[live.index].isna().any() or (live.control_mode_ac == "slack").any():
            with suppress(LoadflowNotConverged):
                runpp(in_ac := copy.deepcopy(self._net), numba=False)
                return in_ac
        return net

    def _solved_mw(self, table: str, index: int) -> float:
        return float(self._solved_net[f"res_{table}"].p_mw.get(index, math.nan))

    def cost(self, table: str, index: int) -> PolynomialCost | PiecewiseCost | None:
        """An element's cost. Where a net has costs, pandapower takes one without any to be free."""
        return self._costs.get((table, index), PolynomialCost(()) if self.priced else None)

    def add_generators(self, set_points: dict[int, float]) -> None:
        """Add the generators. `set_points` has the voltage that each bus holds, if it holds one."""
        grid, islands = self._grid, self._grid.islands()
        units = [
            (table, index, unit, table == "ext_grid" or bool(cell(unit, "slack", False)))
            for table in ("ext_grid", "gen", "sgen")
            for index, unit in self._rows(table).items()
            if table != "sgen" or cell(unit, "controllable", False)  # else it is a negative load
        ]
        slacks = Counter(
            islands[unit["bus"]] for *_, unit, slack in units if slack and self._running(unit)
        )
        results = {table: self._rows(f"res_{table}") for table in ("ext_grid", "gen")}
        for table, index, unit, slack in units:
            bus, given = unit["bus"], cell(unit, "p_mw", 0)
            output = complex(given, cell(unit, "q_mvar", 0)) * cell(unit, "scaling", 1)
            if table == "sgen":
                grid.load(bus, output * self._running(unit))
            elif self._running(unit):
                grid.buses[bus]["kind"] = max(grid.buses[bus]["kind"], REFERENCE if slack else PV)
                result = results[table].get(index, {}) if self._solved else {}
                mw = cell(result, "p_mw", output.real) if slack else output.real
                if slack and slacks[islands[bus]] > 1:
                    mw = self._solved_mw(table, index)
                output = complex(mw, cell(result, "q_mvar", 0))
            dispatchable = table == "ext_grid" or cell(unit, "controllable", True)
            may_absorb = table == "ext_grid" or (self.priced and "min_p_mw" in unit)
            pmin_mw = cell(unit, "min_p_mw", -_UNBOUNDED_MW * may_absorb)
            grid.generator(
                bus=bus,
                p_mw=output.real,
                q_mvar=output.imag,
                vm_pu=cell(unit, "vm_pu", set_points[bus]),
                in_service=unit["in_service"],
                pmax_mw=cell(unit, "max_p_mw", math.inf) if dispatchable else given,
                pmin_mw=pmin_mw if dispatchable else given,
                qmax_mvar=cell(unit, "max_q_mvar", math.inf),
                qmin_mvar=cell(unit, "min_q_mvar", -math.inf),
                cost=self.cost(table, index),
                name=f"{table} {index}",
            )

    def add_dc_lines(self) -> None:
        """Add the DC lines. Each delivers P·(1 − loss_percent/100) − loss_mw of the P it draws."""
        grid = self._grid
        for index, link in self._rows("dcline").items():
            sides = ("from", "to")[:: 1 if link["p_mw"] > 0 else -1]
            buses = [link[f"{side}_bus"] for side in sides]
            held = [link[f"vm_{side}_pu"] for side in sides]
            sent = abs(link["p_mw"])
            received = sent * (1 - link["loss_percent"] / 100) - link["loss_mw"]
            grid.dc_line(
                from_bus=buses[0],
                to_bus=buses[1],
                from_mw=sent,
                to_mw=received,
                from_vm_pu=held[0],
                to_vm_pu=held[1],
                in_service=link["in_service"],
            )
            if link["in_service"] and self.priced:
                grid.not_modelled("the dispatch of dcline", [index], Affects.COST)
            if link["in_service"] and not all(map(grid.is_live, buses)):
                for bus, mw, vm in zip(buses, (sent, -received), held, strict=True):
                    if grid.is_live(bus):  # pandapower keeps each end going without the other
                        grid.load(bus, mw)
                        grid.hold_voltage(bus, vm, f"dcline {index}")

    def add_converters(self) -> None:
        """Add each AC/DC converter as a load, of the power that it draws in pandapower's flow."""
        grid = self._grid
        for table in _CONVERTERS:
            for index, row in self._rows(table).items():
                if not self._running(row):
                    continue
                if not math.isfinite(mw := self._solved_mw(table, index)):
                    grid.not_modelled(table, [index])
                    continue
                bus, mode, value = row["bus"], row["control_mode_ac"], row["control_value_ac"]
                grid.load(bus, complex(mw, value if mode == "q_mvar" else 0))
                if mode != "q_mvar":
                    grid.hold_voltage(bus, value, f"{table} {index}")
                if mode == "slack":
                    grid.buses[bus]["kind"] = REFERENCE
                grid.not_modelled(f"the losses of {table}", [index], Affects.AC)


def _costs(net: Any) -> dict[tuple[str, int], PolynomialCost | PiecewiseCost]:
    """The costs by table and index. A piecewise one integrates its (from, to, slope) segments."""
    found: dict[tuple[str, int], PolynomialCost | PiecewiseCost] = {}
    for row in net.poly_cost.to_dict("records"):
        terms = (cell(row, key, 0) for key in ("cp2_eur_per_mw2", "cp1_eur_per_mw", "cp0_eur"))
        found.setdefault((row["et"], row["element"]), PolynomialCost(tuple(terms)))
    for row in net.pwl_cost.to_dict("records"):
        if row["power_type"] == "p" and row["et"] in ("ext_grid", "gen", "sgen"):
            segments = row["points"]
            points = [(segments[0][0], segments[0][0] * segments[0][2])]
            for low, high, slope in segments:
                points.append((high, points[-1][1] + (high - low) * slope))
            found.setdefault((row["et"], row["element"]), PiecewiseCost(tuple(points)))
    return found
