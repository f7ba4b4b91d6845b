"""PyPSA networks, from their component tables, at the first snapshot."""

import cmath
import csv
import math
import re
from itertools import pairwise
from pathlib import Path
from typing import Any

from gridmtd.errors import InputError, needing
from gridmtd.formats.grids.assembly import Assembly, Fields, calling, quietly
from gridmtd.formats.grids.format_schema import cell
from gridmtd.formats.grids.omissions import Affects
from gridmtd.formats.grids.pypsa_schema import report_pypsa_omissions
from gridmtd.formats.grids.pypsa_tables import PypsaSnapshot
from gridmtd.formats.text import opened, read_text
from gridmtd.model.elements import ISOLATED, PQ, PV, REFERENCE, PiecewiseCost, PolynomialCost
from gridmtd.model.grid import Grid

_BASE_MVA = 100.0  # PyPSA's own per unit values are on 1 MVA
_ZERO_LIMIT = 1e-6  # stands for a limit of 0, since 0 means no limit in MATPOWER's columns


def read(path: Path) -> Grid:
    """Read a network that `export_to_netcdf` or `export_to_csv_folder` saved."""
    with needing("pypsa", "reading a PyPSA network"), quietly():
        import pypsa
    no_update_check = pypsa.option_context("general.allow_network_requests", False)
    folder = path.is_dir()
    with opened(path / "buses.csv" if folder else path, any_size=True), calling("pypsa"):
        with no_update_check:
            network = pypsa.Network()
            (network.import_from_csv_folder if folder else network.import_from_netcdf)(
                path.resolve()
            )
        reader = _PypsaReader(network, path.resolve().name if folder else path.stem)
        if _release(writer := _written_by(path)) > _release(pypsa.__version__):
            added = f"what was added since {pypsa.__version__} (pip install -U pypsa) to PyPSA"
            reader.assembly.not_modelled(added, [writer])
        return reader.grid()


def from_network(network: Any) -> Grid:
    """Buses keep their names where all are numbers; else they count from 1. Branches go by name."""
    with calling("pypsa"):
        return _PypsaReader(network, network.name or "network").grid()


def _written_by(path: Path) -> str:
    """The version of PyPSA that saved a network, if it says."""
    if not path.is_dir():
        import xarray  # type: ignore[import-not-found, unused-ignore]  # PyPSA brings it

        with xarray.open_dataset(path.resolve()) as saved:
            return str(saved.attrs.get("network_pypsa_version", ""))
    if not (path / "network.csv").is_file():
        return ""
    rows = csv.DictReader(read_text(path / "network.csv").splitlines())
    return next((row.get("pypsa_version") or "" for row in rows), "")


def _release(version: str) -> list[int]:
    return [int(number) for number in re.findall(r"\d+", version)[:2]]


class _PypsaReader:
    def __init__(self, network: Any, name: str) -> None:
        self._network, self.assembly = network, Assembly(name, _BASE_MVA)
        self._snapshot = PypsaSnapshot(network)
        self._tables = self._snapshot.tables
        self._number: dict[str, int] = {}
        self._priced = any(
            row["marginal_cost"] or row["marginal_cost_quadratic"] or _cost_curve(row)
            for row in self._tables["generators"].values()
        )
        if not self._tables["buses"]:
            raise InputError("it holds no PyPSA buses; give a network that PyPSA exported")

    def grid(self) -> Grid:
        grid, network = self.assembly, self._network
        if len(network.snapshots) > 1:
            grid.notices.append(f"Only the first snapshot, {_first_snapshot(network)}, is read.")
        if len(network.scenarios) > 1:
            grid.notices.append(f"Only the first scenario, {network.scenarios[0]}, is read.")
        self._buses()
        self._branches()
        self._generators()
        for table in ("loads", "storage_units", "stores"):
            for row in self._tables[table].values():
                grid.load(self._bus(row), -row["sign"] * _output(row))
        for row in self._tables["shunt_impedances"].values():
            mva = complex(-row["sign"] * row["g_pu"], row["b_pu"])
            grid.shunt(self._bus(row), mva * row["active"])
        self._links()
        live = {name for name, number in self._number.items() if grid.is_live(number)}
        report_pypsa_omissions(self._snapshot, grid, live, self._priced)
        return grid.grid()

    def _bus(self, row: Fields, key: str = "bus") -> int:
        if (name := row[key]) not in self._number:
            raise InputError(
                f"a component is at unknown bus {name!r}; add the bus or correct it", "bus", [name]
            )
        return self._number[name]

    def _buses(self) -> None:
        rows = self._tables["buses"]
        numeric = all(name.isdecimal() and str(int(name)) == name for name in rows)
        on_branches = {
            row[end]
            for table in ("lines", "transformers")
            for row in self._tables[table].values()
            for end in ("bus0", "bus1")
        }
        not_ac = {
            name: bus
            for name, bus in rows.items()
            if bus["carrier"] == "DC" or (bus["carrier"] != "AC" and name not in on_branches)
        }
        if len(not_ac) == len(rows):
            raise InputError("no bus has the carrier AC, and no line joins two; give an AC grid")
        states = {
            name: (bus.get("v_mag_pu", 1), math.degrees(bus.get("v_ang", 0)))
            for name, bus in rows.items()
            if name not in not_ac
        }
        solved = self._is_solution(states)
        for place, (name, bus) in enumerate(rows.items(), start=1):
            vm, va = states[name] if solved and name in states else (bus["v_mag_pu_set"], 0)
            self._number[name] = self.assembly.bus(
                int(name) if numeric else place,
                name=name,
                kind=ISOLATED if name in not_ac else PQ,
                base_kv=bus["v_nom"],
                vm_pu=vm,
                va_deg=va,
                vmax_pu=bus["v_mag_pu_max"],
                vmin_pu=bus["v_mag_pu_min"],
            )
        self.assembly.not_modelled("what is not AC, at bus", not_ac, Affects.COST)
        if not numeric:
            self.assembly.notices.append(
                "Buses are numbered in the order of the network; the results' bus tables name them."
            )

    def _is_solution(self, states: dict[str, tuple[float, float]]) -> bool:
        """Whether saved voltages are a flow's. Those from `optimize` pass over phase shifts."""
        if not all(0 < vm < 2 and math.isfinite(va) for vm, va in states.values()):
            return False
        linear = all(vm == 1 for vm, _ in states.values())
        for row in self._tables["transformers"].values():
            ends = [states[bus][1] for bus in (row["bus0"], row["bus1"]) if bus in states]
            if linear and row["active"] and len(ends) == 2 and (shift := self._shift(row)):
                implied = math.degrees(row.get("p0", 0) * row["x_pu_eff"]) + shift
                if abs(ends[0] - ends[1] - implied) > 1e-4:
                    return False
        return any(va for _, va in states.values())

    def _shift(self, row: Fields) -> float:
        chosen = row.get("phase_shift_min", 0) < row.get("phase_shift_max", 0)
        key = "phase_shift_opt" if chosen and self._snapshot.optimised else "phase_shift"
        return float(row.get(key, 0))

    def _capacity(self, row: Fields, nominal: str) -> float:
        """The nominal capacity. If it is extendable: the optimised, set or else largest one."""
        if not row[f"{nominal}_extendable"]:
            return float(row[nominal])
        if self._snapshot.optimised:
            return float(row[f"{nominal}_opt"])
        return float(cell(row, f"{nominal}_set", row[f"{nominal}_max"]))

    def _branches(self) -> None:
        lines = self._tables["lines"]
        # Networks that are made for power flows alone leave every line's s_nom at 0.
        rated = self._priced and any(self._capacity(row, "s_nom") for row in lines.values())
        for table in ("lines", "transformers"):
            for name, row in self._tables[table].items():
                clash = table == "transformers" and name in lines
                self._branch(f"transformer {name}" if clash else name, row, table, rated)

    def _branch(self, name: str, row: Fields, table: str, rated: bool) -> None:
        """Add a branch. A ratio t at the to end becomes 1/t at the from end, with z·t² and y/t²."""
        tap = row.get("tap_ratio", 1) or 1
        referral = tap**2 if row.get("tap_side") == 1 else 1  # our tap is at the from end
        series = complex(row["r_pu"] * _BASE_MVA * referral, row["x_pu"] * _BASE_MVA * referral)
        shunt = complex(row["g_pu"], row["b_pu"]) / 2 / _BASE_MVA / referral
        no_circuit = row["num_parallel"] == 0 or (table == "transformers" and row["s_nom"] == 0)
        if absent := no_circuit and not cmath.isfinite(series):
            series = shunt = 0j
        live = row["active"] and not absent
        rating = row["s_max_pu"] and self._capacity(row, "s_nom") * row["s_max_pu"]
        if not rating and self._priced and not rated and live:
            self.assembly.not_modelled("the rating of 0 of", [name], Affects.COST)
        max_angle_deg = min(cell(row, "v_ang_max", math.inf), 360) or _ZERO_LIMIT
        self.assembly.branch(
            shunt,
            shunt,
            from_bus=self._bus(row, "bus0"),
            to_bus=self._bus(row, "bus1"),
            r_pu=series.real,
            x_pu=series.imag,
            tap=tap / referral,
            shift_deg=self._shift(row),
            rating_mva=rating or _ZERO_LIMIT * rated,
            angmin_deg=-max_angle_deg,
            angmax_deg=max_angle_deg,
            in_service=live,
            transformer=table == "transformers",
            name=name,
        )

    def _generators(self) -> None:
        grid, rows = self.assembly, self._tables["generators"]
        islands = grid.islands()
        running: dict[int, list[str]] = {}
        for name, row in rows.items():
            if row["active"] and grid.is_live(bus := self._bus(row)):
                running.setdefault(islands[bus], []).append(name)
                if row["control"] in ("PV", "Slack"):
                    grid.buses[bus]["kind"] = PV
        slacks, held = set(), set()
        for names in running.values():
            slack = next((name for name in names if rows[name]["control"] == "Slack"), names[0])
            grid.buses[self._bus(rows[slack])]["kind"] = REFERENCE
            slacks.add(slack)
            fixed = [name for name in names if cell(rows[name], "p_set", None) is not None]
            if self._priced and len(fixed) < len(names):
                held.update(fixed)
            elif self._priced:  # that would leave nothing to dispatch
                grid.not_modelled("p_set as the only output of generator", fixed, Affects.COST)
        for name, row in rows.items():
            self._generator(name, row, name in slacks, name in held)

    def _generator(self, name: str, row: Fields, slack: bool, held: bool) -> None:
        """Add a generator. PyPSA's p is in a unit of its own, which `sign` turns into MW."""
        bus, sign, output = self._bus(row), row["sign"], _output(row)
        if slack:
            output = complex(row.get("p", output.real), output.imag)
        if slack or row["control"] in ("PV", "Slack"):
            output = complex(output.real, row.get("q") or output.imag)
        capacity = self._capacity(row, "p_nom")
        low, high = (row[key] and capacity * row[key] for key in ("p_min_pu", "p_max_pu"))
        if row["committable"]:
            low = min(low, 0)
        if curve := _cost_curve(row):
            low, high = max(low, capacity * curve[0][0]), min(high, capacity * curve[-1][0])
        if held:
            low = high = row["p_set"]
        if sign < 0:
            low, high = high, low
        self.assembly.generator(
            bus=bus,
            p_mw=sign * output.real,
            q_mvar=sign * output.imag,
            vm_pu=self._tables["buses"][row["bus"]]["v_mag_pu_set"],
            in_service=row["active"],
            pmax_mw=sign and sign * high,
            pmin_mw=sign and sign * low,
            cost=self._cost(name, row, capacity) if self._priced else None,
            name=name,
        )

    def _cost(self, name: str, row: Fields, capacity: float) -> PolynomialCost | PiecewiseCost:
        """A generator's cost in MW. A marginal cost curve is integrated to a piecewise linear one.

        If that is not convex, or there is a quadratic term too, its mean slope is used instead.
        """
        sign, curve = row["sign"] or 1, _cost_curve(row)
        square, slope = row["marginal_cost_quadratic"], row["marginal_cost"]
        if len(curve) > 1 and 0 < capacity < math.inf:
            points = [(sign * capacity * curve[0][0], 0.0)]
            for (start, _), (end, price) in pairwise(curve):
                added = capacity * (end - start) * price  # a point prices the piece before it
                points.append((sign * capacity * end, points[-1][1] + added))
            if not square and all(one[1] <= other[1] for one, other in pairwise(curve[1:])):
                return PiecewiseCost(tuple(sorted(points)))
            self.assembly.not_modelled("the bends in the cost of generator", [name], Affects.COST)
            slope = points[-1][1] / (capacity * (curve[-1][0] - curve[0][0]))
        return PolynomialCost((square / sign**2, slope / sign, 0))

    def _links(self) -> None:
        """Add links and processes. Two AC ports make a DC line, and any other port is a load."""
        grid = self.assembly
        for table in ("links", "processes"):
            for row in self._tables.get(table, {}).values():
                solved = row.get("p0" if table == "links" else "p", 0)
                sent = _output(row | {"p": solved}).real
                numbers = sorted(int(key[3:]) for key in row if re.fullmatch(r"bus\d+", key))
                ports = [
                    (self._bus(row, f"bus{n}"), sent * _port_coefficient(row, n))
                    for n in numbers
                    if cell(row, f"bus{n}", "")
                ]
                if len(ports) > 1 and all(grid.is_live(bus) for bus, _ in ports[:2]):
                    (sender, drawn), (receiver, given), *ports = ports
                    grid.dc_line(
                        from_bus=sender,
                        to_bus=receiver,
                        from_mw=-drawn,
                        to_mw=given,
                        in_service=row["active"],
                    )
                for bus, mw in ports:
                    grid.load(bus, -mw)


def _port_coefficient(row: Fields, port: int) -> float:
    """What a link or a process injects at a port, for each MW of its own."""
    if "rate0" in row:
        return float(cell(row, f"rate{port}", 1))
    return float(cell(row, f"efficiency{port}", 1) if port > 1 else (-1, row["efficiency"])[port])


def _first_snapshot(network: Any) -> str:
    first = network.snapshots[0]
    return f"{first[1]} of {first[0]}" if network.has_periods else str(first)


def _cost_curve(row: Fields) -> list[tuple[float, float]]:
    return list(row.get("piecewise_marginal_cost", ()))


def _output(row: Fields) -> complex:
    """The set-point or, where there is none, the last solution's value."""
    if not row["active"]:
        return 0j
    parts = cell(row, "p_dispatch_set", 0) - cell(row, "p_store_set", 0)
    return complex(cell(row, "p_set", cell(row, "p", parts)), cell(row, "q_set", 0))
