"""A PowSyBl network's loads, generators, compensators and HVDC links."""

import math
from functools import cached_property

from gridmtd.formats.grids.assembly import Assembly, Fields
from gridmtd.formats.grids.format_schema import Rows
from gridmtd.formats.grids.omissions import Affects
from gridmtd.formats.grids.powsybl_tables import DISCONNECTED, NetworkTables, finite_or
from gridmtd.model.elements import PQ, PV, REFERENCE

# PowSyBl's own rules for what may hold a voltage
_STOPPED_MW = 1e-2
_PLAUSIBLE_PU, _CHECKED_ABOVE_KV = (0.8, 1.2), 20
_MIN_SET_POINT_PU = 0.5  # a lower set-point is a placeholder


class PowsyblInjections:
    """Adds the injections to an assembly that has the network's buses and branches."""

    def __init__(self, tables: NetworkTables, grid: Assembly) -> None:
        self._tables, self._grid, self._islands = tables, grid, grid.islands()
        controls = tables.extension("voltageRegulation")
        self._units = tables["generators"] | {
            name: row | controls.get(name, {}) for name, row in tables["batteries"].items()
        }
        slacks = {row["bus_id"] for row in tables.extension("slackTerminal").values()}
        best: dict[int, tuple[bool, float, int]] = {}  # the file's slack, or the largest unit
        for unit in self._units.values():
            if bus := tables.bus(unit):
                rank = unit["bus_id"] in slacks, unit["max_p"], bus
                best[self._islands[bus]] = max(best.get(self._islands[bus], rank), rank)
        self._references = {bus: grid.buses[bus]["name"] for *_, bus in best.values()}
        self._held: dict[int, float] = {}  # the voltage at each bus that holds one

    def add(self, far_ends: dict[str, int]) -> None:
        tables, grid = self._tables, self._grid
        for load in tables["loads"].values():
            if bus := tables.bus(load):
                grid.load(bus, complex(load["p0"], load["q0"]))
        for name, shunt in tables["shunt_compensators"].items():
            siemens = complex(finite_or(shunt["g"], 0), finite_or(shunt["b"], 0))
            grid.ac_shunt(tables.bus(shunt), siemens * tables.kv(shunt) ** 2, name)
        compensators = tables["static_var_compensators"]
        automata = tables.extension("standbyAutomaton")
        regulators = {name: unit for name, unit in self._units.items() if _regulates(unit)}
        regulators |= {
            name: row
            for name, row in tables["vsc_converter_stations"].items()
            if row["voltage_regulator_on"]
        }
        regulators |= {
            name: row
            for name, row in compensators.items()
            if row["regulating"] and row["regulation_mode"] == "VOLTAGE"
        }
        on_standby = {name for name, row in automata.items() if row["standby"]}
        holding = set()
        for name, row in regulators.items():
            if self._note_set_point(name, row, name in on_standby):
                holding.add(name)
        self._add_generators(holding)
        for name, row in compensators.items():
            bus = tables.bus(row)
            grid.shunt(bus, 1j * automata.get(name, {}).get("b0", 0) * tables.kv(row) ** 2)
            if name in holding:
                grid.hold_voltage(bus, self._held[bus], name)
            elif row["regulating"] and row["regulation_mode"] == "REACTIVE_POWER":
                grid.load(bus, 1j * row["target_q"])
        for name, generation in tables["boundary_lines_generation"].items():
            if name in far_ends and generation["voltage_regulator_on"]:
                kv = grid.buses[far_ends[name]]["base_kv"]
                grid.hold_voltage(far_ends[name], generation["target_v"] / kv, name)
        self._add_hvdc_links(holding)

    @cached_property
    def _ac_flow(self) -> Rows:
        return self._tables.after_flow("buses", self._references.values(), dc=False)

    @cached_property
    def _dc_flow(self) -> Rows:
        return self._tables.after_flow("vsc_converter_stations", self._references.values(), dc=True)

    def _solved_voltage(self, bus: int, default: float) -> float:
        """A bus's voltage in PowSyBl's own flow, for a control that the model cannot express."""
        row = self._grid.buses[bus]
        return finite_or(self._ac_flow[row["name"]]["v_mag"] / row["base_kv"], default)

    def _note_set_point(self, name: str, row: Fields, on_standby: bool) -> bool:
        """Note the voltage that a regulator keeps at its own bus, and say whether it keeps one."""
        tables, bus = self._tables, self._tables.bus(row)
        regulated = tables.number.get(row.get("regulated_bus_id", row["bus_id"]), DISCONNECTED)
        if DISCONNECTED in (bus, regulated) or self._islands[bus] != self._islands[regulated]:
            return False
        kv = self._grid.buses[regulated]["base_kv"]
        vm, (low, high) = row["target_v"] / kv, _PLAUSIBLE_PU
        if not vm > _MIN_SET_POINT_PU or (kv > _CHECKED_ABOVE_KV and not low <= vm <= high):
            return False
        remote = regulated != bus
        if "regulated_bus_id" not in row:  # a battery names only an element
            remote = row.get("regulated_element_id", "") not in (name, "")
        if remote:
            self._grid.not_modelled("remote voltage control by", [name], Affects.AC)
        if remote or on_standby:
            vm = self._solved_voltage(bus, vm)
        self._held.setdefault(bus, vm)
        return True

    def _add_generators(self, holding: set[str]) -> None:
        grid = self._grid
        regulated = {self._islands[bus] for bus in self._held}
        for bus in self._references:
            grid.buses[bus]["kind"] = REFERENCE
            if bus not in self._held and self._islands[bus] in regulated:
                self._held[bus] = self._solved_voltage(bus, grid.buses[bus]["vm_pu"])
                grid.not_modelled("the free voltage of reference bus", [bus], Affects.AC)
            self._held.setdefault(bus, grid.buses[bus]["vm_pu"])
        for name, unit in self._units.items():
            bus = self._tables.bus(unit)
            mw, mvar = finite_or(unit["target_p"], 0), finite_or(unit["target_q"], 0)
            if name in holding:
                grid.buses[bus]["kind"] = max(grid.buses[bus].get("kind", PQ), PV)
                mvar = finite_or(-unit["q"], mvar)
            grid.generator(
                bus=bus,
                p_mw=finite_or(-unit["p"], mw) if bus in self._references else mw,
                q_mvar=mvar,
                vm_pu=self._held.get(bus, 1),
                pmax_mw=_limit(unit["max_p"], math.inf),
                pmin_mw=_limit(unit["min_p"], -math.inf),
                qmax_mvar=_limit(unit["max_q_at_target_p"], math.inf),
                qmin_mvar=_limit(unit["min_q_at_target_p"], -math.inf),
                in_service=bus != DISCONNECTED,
                name=name,
            )

    def _add_hvdc_links(self, holding: set[str]) -> None:
        """Add the HVDC links. Each converter loses its `loss_factor`, and the line R·(P/V)²."""
        tables, grid = self._tables, self._grid
        stations = tables["vsc_converter_stations"] | tables["lcc_converter_stations"]
        droops = tables.extension("hvdcAngleDroopActivePowerControl")
        unlinked = dict(tables["vsc_converter_stations"])
        for name, link in tables["hvdc_lines"].items():
            ids = [link[f"converter_station{side}_id"] for side in (1, 2)]
            if not link["converters_mode"].startswith("SIDE_1_RECT"):
                ids.reverse()
            ends = [stations[each] for each in ids]
            buses = [tables.bus(end) for end in ends]
            sent = link["target_p"]
            dc_mw = sent * (1 - ends[0]["loss_factor"] / 100)
            dc_mw -= link["r"] * (dc_mw / link["nominal_v"]) ** 2
            received = dc_mw * (1 - ends[1]["loss_factor"] / 100)
            embedded = all(buses) and self._islands[buses[0]] == self._islands[buses[1]]
            if embedded and droops.get(name, {}).get("enabled") and ids[0] in unlinked:
                sent, received = (
                    finite_or(sign * self._dc_flow[each]["p"], mw)
                    for sign, each, mw in zip((1, -1), ids, (sent, received), strict=True)
                )
                grid.not_modelled("how a move changes the angle droop flow of HVDC link", [name])
            held = [
                self._held[bus] if each in holding else 0
                for each, bus in zip(ids, buses, strict=True)
            ]
            grid.dc_line(
                from_bus=buses[0],
                to_bus=buses[1],
                from_mw=sent,
                to_mw=received,
                from_mvar=_injected_mvar(ends[0], sent),
                to_mvar=_injected_mvar(ends[1], received),
                from_vm_pu=held[0],
                to_vm_pu=held[1],
            )
            for each in ids if all(buses) else ():
                unlinked.pop(each, None)
        for name, station in unlinked.items():  # it still gives reactive power
            if name in holding:
                grid.hold_voltage(tables.bus(station), self._held[tables.bus(station)], name)
            else:
                grid.load(tables.bus(station), -1j * _injected_mvar(station, 0))


def _regulates(unit: Fields) -> bool:
    stopped = abs(unit["target_p"]) < _STOPPED_MW < unit["min_p"]
    forced = unit.get("condenser") or unit["fictitious"]
    return bool(unit.get("voltage_regulator_on") and (forced or not stopped))


def _injected_mvar(station: Fields, mw: float) -> float:
    """The Mvar that a converter injects. A line-commutated one always draws Q = |P|·tan φ."""
    if "power_factor" in station:
        return -abs(mw * math.tan(math.acos(station["power_factor"])))
    return finite_or(station["target_q"], 0)


def _limit(value: float, none: float) -> float:
    """A limit, or `none` where PowSyBl writes the largest float to mean that there is no limit."""
    return value if abs(value) < 1e300 else none
