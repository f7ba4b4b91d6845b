"""CGMES, UCTE and XIIDM, through the element tables of `pypowsybl`, on every island."""

import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from gridmtd.errors import needing
from gridmtd.formats.grids.assembly import Assembly, through
from gridmtd.formats.text import opened
from gridmtd.model.elements import ISOLATED, PV, REFERENCE
from gridmtd.model.grid import Grid

_BASE_MVA = 100.0
_NOWHERE = 0  # the dead bus that stands at a disconnected terminal


def read(path: Path) -> Grid:
    with needing("powsybl", "reading CGMES, UCTE or XIIDM"):
        import pypowsybl
    with opened(path, any_size=True), through("powsybl"):
        network = pypowsybl.network.load(str(path))
    return from_network(network, path.stem)


def from_network(network: Any, name: str | None = None) -> Grid:
    """Buses are those of the bus view, numbered from 1. Branches go by their IDs."""
    per_unit, network.per_unit = network.per_unit, False
    try:
        with through("powsybl"):
            return _PowsyblReader(network, name or network.id).grid()
    finally:
        network.per_unit = per_unit


def _or(value: float, default: float) -> float:
    return value if math.isfinite(value) else default


class _PowsyblReader:
    def __init__(self, network: Any, name: str) -> None:
        self._network, self._grid = network, Assembly(name, _BASE_MVA)
        self._levels = dict(self._rows("voltage_levels"))
        self._number: dict[str, int] = {}
        self._conductance_mw = 0.0
        self._limits: dict[tuple[str, str], list[tuple[str, float]]] = {}
        for limit in network.get_operational_limits().reset_index().to_dict("records"):
            if limit["acceptable_duration"] == -1:
                key = limit["element_id"], limit["side"]
                self._limits.setdefault(key, []).append((limit["type"], limit["value"]))

    def _rows(self, table: str) -> Iterator[tuple[str, dict[str, Any]]]:
        frame = getattr(self._network, f"get_{table}")(all_attributes=True)
        return zip(frame.index, frame.to_dict("records"), strict=True)

    def _kv(self, row: dict[str, Any], side: object = "") -> float:
        return float(self._levels[row[f"voltage_level{side}_id"]]["nominal_v"])

    def _bus(self, row: dict[str, Any], side: object = "") -> int:
        return self._number.get(row[f"bus{side}_id"], _NOWHERE)

    def grid(self) -> Grid:
        grid = self._grid
        self._buses()
        self._injections()
        self._two_ended()
        self._stars()
        self._boundaries()
        self._links()
        grid.notices.append(
            "Buses are numbered in the order of the bus view; a result's bus table has the IDs."
        )
        if self._conductance_mw > 0.0005:
            grid.notices.append(
                f"Shunt conductances ({self._conductance_mw:,.3f} MW) are left out, as in "
                "PowSyBl's own DC flow."
            )
        for table in ("static_var_compensators", "dc_lines", "voltage_source_converters"):
            grid.not_modelled(table.replace("_", " "), (name for name, _ in self._rows(table)))
        return grid.grid()

    def _buses(self) -> None:
        for number, (name, bus) in enumerate(self._rows("buses"), start=1):
            level, kv = self._levels[bus["voltage_level_id"]], self._kv(bus)
            self._number[name] = self._grid.bus(
                number,
                name=name,
                base_kv=kv,
                vm_pu=_or(bus["v_mag"] / kv, 1),
                va_deg=_or(bus["v_angle"], 0),
                vmax_pu=_or(level["high_voltage_limit"] / kv, 1.1),
                vmin_pu=_or(level["low_voltage_limit"] / kv, 0.9),
            )
            self._grid.load(number, complex(bus["fictitious_p0"], bus["fictitious_q0"]))
        self._grid.bus(_NOWHERE, name="disconnected", kind=ISOLATED)

    def _injections(self) -> None:
        grid, islands = self._grid, self._network.get_buses()["synchronous_component"]
        for _, load in self._rows("loads"):
            grid.load(self._bus(load), complex(load["p0"], load["q0"]))
        for _, shunt in self._rows("shunt_compensators"):
            grid.shunt(self._bus(shunt), 1j * shunt["b"] * self._kv(shunt) ** 2)
            self._conductance_mw += _or(shunt["g"], 0) * self._kv(shunt) ** 2
        slacks = set(self._network.get_extensions("slackTerminal")["bus_id"])
        best: dict[int, tuple[bool, float, int]] = {}  # the file's slack, or the largest unit
        for name, unit in (*self._rows("generators"), *self._rows("batteries")):
            bus, vm = self._bus(unit), 1.0
            if bus and unit.get("voltage_regulator_on"):
                grid.buses[bus]["kind"] = PV
                held = self._number.get(unit["regulated_bus_id"], bus)
                vm = unit["target_v"] / grid.buses[held]["base_kv"]
                grid.buses[bus]["vm_pu"] = vm
            if bus:
                island, rank = (
                    islands[unit["bus_id"]],
                    (unit["bus_id"] in slacks, unit["max_p"], bus),
                )
                best[island] = max(best.get(island, rank), rank)
            grid.generator(
                bus=bus,
                p_mw=unit["target_p"],
                q_mvar=_or(unit["target_q"], 0),
                vm_pu=grid.buses[bus].get("vm_pu", vm),
                pmax_mw=unit["max_p"],
                pmin_mw=unit["min_p"],
                in_service=bus != _NOWHERE,
                name=name,
            )
        for *_, bus in best.values():
            grid.buses[bus]["kind"] = REFERENCE

    def _rating(self, name: str, side: str, kv: float) -> float:
        scale = {"CURRENT": math.sqrt(3) * kv / 1000}
        limits = self._limits.get((name, side), ())
        return min((value * scale.get(kind, 1) for kind, value in limits), default=math.inf)

    def _branch(
        self,
        name: str,
        ends: tuple[int, int],
        kv: tuple[float, float],
        ohms: complex,
        siemens: tuple[complex, complex],
        rating: float,
        rho: float = 1.0,
        alpha: float = 0.0,
        movable: bool = True,
    ) -> None:
        """PowSyBl's ratio ρ and angle α stand at the from end, and the impedance beyond them."""
        base = kv[1] ** 2 / _BASE_MVA
        live = _NOWHERE not in ends and ends[0] != ends[1]
        self._conductance_mw += sum(siemens).real * kv[1] ** 2 * live
        if ends[0] == ends[1] != _NOWHERE:
            self._grid.not_modelled("a branch whose ends are at one bus,", [name])
        self._grid.branch(
            1j * siemens[0].imag * base,
            1j * siemens[1].imag * base,
            from_bus=ends[0],
            to_bus=ends[1],
            r_pu=ohms.real / base,
            x_pu=ohms.imag / base,
            tap=kv[1] / (rho * kv[0]),
            shift_deg=-alpha,
            rating_mva=rating,
            in_service=live,
            movable=movable,
            name=name,
        )

    def _two_ended(self) -> None:
        for name, row in (*self._rows("lines"), *self._rows("2_windings_transformers")):
            kv = self._kv(row, 1), self._kv(row, 2)
            rating = min(self._rating(name, "ONE", kv[0]), self._rating(name, "TWO", kv[1]))
            ends = self._bus(row, 1), self._bus(row, 2)
            if "rho" in row:
                r, x, g, b = (row[f"{key}_at_current_tap"] for key in "rxgb")
                shunts = complex(g, b), 0j
                self._branch(
                    name, ends, kv, complex(r, x), shunts, rating, row["rho"], row["alpha"]
                )
            else:
                ohms, step = complex(row["r"], row["x"]), kv[1] / kv[0]
                # Between two nominal voltages, the same π in per unit has other shunts.
                series = 1 / ohms if ohms else 0
                shunts = (
                    (complex(row["g1"], row["b1"]) + series * (1 - step)) / step**2,
                    complex(row["g2"], row["b2"]) + series * (1 - 1 / step),
                )
                self._branch(name, ends, kv, ohms * step, shunts, rating, rho=step)

    def _stars(self) -> None:
        for name, row in self._rows("3_windings_transformers"):
            live = any(self._bus(row, leg) for leg in (1, 2, 3))
            star = self._grid.added_bus(f"the star point of {name}") if live else _NOWHERE
            for leg, side in enumerate(("ONE", "TWO", "THREE"), start=1):
                r, x, g, b = (row[f"{key}{leg}_at_current_tap"] for key in "rxgb")
                kv = self._kv(row, leg)
                self._branch(
                    f"{name} winding {leg}",
                    (self._bus(row, leg), star),
                    (kv, row["rated_u0"]),
                    complex(r, x),
                    (complex(g, b), 0j),
                    self._rating(name, side, kv),
                    row[f"rho{leg}"],
                    row[f"alpha{leg}"],
                    movable=False,
                )

    def _boundaries(self) -> None:
        """Two halves make a tie line. A lone half ends at a bus that draws its exchange."""
        halves = dict(self._rows("boundary_lines"))
        made = dict(self._rows("boundary_lines_generation"))
        for name, tie in self._rows("tie_lines"):
            ids = tie["boundary_line1_id"], tie["boundary_line2_id"]
            one, other = (halves.pop(each) for each in ids)
            kv = self._kv(one), self._kv(other)
            self._branch(
                name,
                (self._bus(one), self._bus(other)),
                kv,
                complex(one["r"] + other["r"], one["x"] + other["x"]),
                (complex(one["g"], one["b"]), complex(other["g"], other["b"])),
                min(self._rating(ids[0], "NONE", kv[0]), self._rating(ids[1], "NONE", kv[1])),
            )
        for name, half in halves.items():
            kv, near = (self._kv(half),) * 2, self._bus(half)
            far = self._grid.added_bus(f"the far end of {name}") if near else _NOWHERE
            output = _or(made[name]["target_p"], 0) if name in made else 0
            self._grid.load(far, complex(half["p0"] - output, half["q0"]))
            shunts = complex(half["g"], half["b"]), 0j
            rating = self._rating(name, "NONE", kv[0])
            self._branch(name, (near, far), kv, complex(half["r"], half["x"]), shunts, rating)

    def _links(self) -> None:
        stations = dict(
            [*self._rows("vsc_converter_stations"), *self._rows("lcc_converter_stations")]
        )
        for _, link in self._rows("hvdc_lines"):
            ends = [stations[link[f"converter_station{side}_id"]] for side in (1, 2)]
            sender, receiver = (
                ends if link["converters_mode"].startswith("SIDE_1_RECT") else ends[::-1]
            )
            direct = link["target_p"] * (1 - sender["loss_factor"] / 100)
            direct -= link["r"] * (direct / link["nominal_v"]) ** 2
            self._grid.dc_line(
                from_bus=self._bus(sender),
                to_bus=self._bus(receiver),
                from_mw=link["target_p"],
                to_mw=direct * (1 - receiver["loss_factor"] / 100),
            )
