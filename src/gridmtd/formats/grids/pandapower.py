"""pandapower nets, through its `to_ppc`, with the user's own indices put back."""

import copy
import io
import math
from pathlib import Path
from typing import Any

import numpy as np

from gridmtd.errors import InputError, listed, needing
from gridmtd.formats.grids.assembly import Assembly, through
from gridmtd.formats.grids.matpower import BUS_COLUMNS
from gridmtd.formats.text import read_text
from gridmtd.model.elements import ISOLATED, PiecewiseCost, PolynomialCost
from gridmtd.model.grid import Grid
from gridmtd.model.move import Move

_ENDS = {
    "line": ("from_bus", "to_bus"),
    "trafo": ("hv_bus", "lv_bus"),
    "impedance": ("from_bus", "to_bus"),
}
_NOT_MODELLED = "tcsc svc ssc vsc vsc_stacked vsc_bipolar line_dc"


def read(path: Path) -> Grid:
    """Read a net that `pandapower.to_json` saved."""
    text = read_text(path)
    if "pandapowerNet" not in text[:1000]:
        raise InputError("this JSON is not a pandapower net; a plan file goes after --plan")
    with needing("pandapower", "reading a pandapower net"):
        import pandapower
    with through("pandapower"):
        net = pandapower.from_json(io.StringIO(text))
    return from_network(net, path.stem)


def from_network(net: Any, name: str | None = None) -> Grid:
    """Buses keep their indices, and branches are named by table and index: 'line 3', 'trafo 0'."""
    with through("pandapower"):
        return _PandapowerReader(copy.deepcopy(net), name or net.name or "net").grid()


def moved_network(net: Any, grid: Grid, move: Move) -> Any:
    """A copy of a net with each device's reactance divided by its ratio."""
    moved = copy.deepcopy(net)
    for branch, ratio in move.items():
        table, index = grid.branches.name[branch - 1].split()
        frame, row = moved[table], int(index)
        if table == "trafo":
            total, real = frame.at[row, "vk_percent"], frame.at[row, "vkr_percent"]
            reactive = math.sqrt(total**2 - real**2) / ratio
            frame.at[row, "vk_percent"] = math.copysign(math.hypot(real, reactive), total)
        else:
            for column in ("x_ohm_per_km",) if table == "line" else ("xft_pu", "xtf_pu"):
                frame.at[row, column] /= ratio
    return moved


def _value(row: dict[str, Any], key: str, default: Any) -> Any:
    """A cell of an optional column, which may be absent, None, NaN or pandas' NA."""
    value = row.get(key)
    return value if isinstance(value, bool | int | float | str) and value == value else default


class _PandapowerReader:
    def __init__(self, net: Any, name: str) -> None:
        from pandapower import rundcpp
        from pandapower.converter.pypower import to_ppc
        from pandapower.pd2ppc import _pd2ppc

        self._net, self._grid = net, Assembly(name, float(net.sn_mva))
        self._solved = None
        if net.ext_grid.in_service.sum() + (net.gen.slack & net.gen.in_service).sum() > 1:
            rundcpp(solved := copy.deepcopy(net))  # which shares the balance among the slacks
            self._solved = solved
            self._grid.notices.append(
                "Of several slacks in an island, the first takes up any change; the others keep "
                "their output from pandapower's DC flow."
            )
        case = to_ppc(net, init="flat", mode="pf")
        if any(key.endswith("_asym") or key == "branch_g" for key in case):
            self._grid.notices.append(
                "Iron losses and asymmetric impedances are left out, as in pandapower's DC flow."
            )
        whole = _pd2ppc(net)[0]  # the same conversion, with the rows that are out of service
        self._bus_rows, self._branch_rows = whole["bus"].real, whole["branch"].real
        self._row_of = net._pd2ppc_lookups["bus"]
        self._number: dict[int, int] = {}  # the first of the user's buses in each row

    def _rows(self, table: str) -> list[tuple[int, dict[str, Any]]]:
        frame = self._net.get(table)
        return (
            [] if frame is None else list(zip(frame.index, frame.to_dict("records"), strict=True))
        )

    def grid(self) -> Grid:
        grid = self._grid
        fused = self._buses()
        for table, (start, _) in self._net._pd2ppc_lookups["branch"].items():
            self._branches(table, start)
        for first, other in fused:
            name = f"switch {first}-{other}"
            grid.branch(from_bus=first, to_bus=other, x_pu=0, movable=False, name=name)
        self._generators()
        for _, link in self._rows("dcline"):
            sender, receiver = (link["from_bus"], link["to_bus"])[:: 1 if link["p_mw"] >= 0 else -1]
            sent = abs(link["p_mw"])
            grid.dc_line(
                from_bus=sender,
                to_bus=receiver,
                from_mw=sent,
                to_mw=sent * (1 - link["loss_percent"] / 100) - link["loss_mw"],
                in_service=link["in_service"],
            )
        for table in _NOT_MODELLED.split():
            grid.not_modelled(
                table, (index for index, row in self._rows(table) if row["in_service"])
            )
        return grid.grid()

    def _columns(self, row: int) -> dict[str, Any]:
        names = BUS_COLUMNS.split()[1:10]  # from the kind to the base voltage
        return dict(zip(names, self._bus_rows[row, 1:10].tolist(), strict=True))

    def _buses(self) -> list[tuple[int, int]]:
        """Add the user's buses, and return the pairs that closed switches join."""
        fused, unsupplied = [], []
        for index, bus in self._rows("bus"):
            row = int(self._row_of[index])
            columns = self._columns(row)
            if columns["kind"] == ISOLATED and bus["in_service"]:
                unsupplied.append(index)
            if (first := self._number.setdefault(row, index)) != index:
                fused.append((first, index))
                columns |= dict.fromkeys(("load_mw", "load_mvar", "shunt_mw", "shunt_mvar"), 0)
            self._grid.bus(
                index,
                name=str(_value(bus, "name", "")),
                vmax_pu=_value(bus, "max_vm_pu", 1.1),
                vmin_pu=_value(bus, "min_vm_pu", 0.9),
                **columns,
            )
        if unsupplied:
            self._grid.notices.append(f"No slack supplies bus {listed(unsupplied)}, so it is off.")
        return fused

    def _inner_bus(self, row: int, name: str) -> int:
        if row not in self._number:
            self._number[row] = self._grid.added_bus(name, **self._columns(row))
        return self._number[row]

    def _branches(self, table: str, start: int) -> None:
        rows = self._rows(table)
        if table == "switch":
            rows = [rows[at] for at in np.flatnonzero(self._net._impedance_bb_switches)]
        for place, (index, row) in enumerate(rows):
            name, at = f"{table} {index}", start + place
            share = _value(row, "max_loading_percent", 100) / 100
            share *= _value(row, "df", 1) * _value(row, "parallel", 1)
            if table == "trafo3w":
                legs = [at + leg * len(rows) for leg in range(3)]
                star = self._inner_bus(int(self._branch_rows[at, 1]), f"the star point of {name}")
                for side, leg in zip(("hv", "mv", "lv"), legs, strict=True):
                    ends = (row[f"{side}_bus"], star)[:: 1 if side == "hv" else -1]
                    self._branch(leg, f"{name} {side}", ends, row[f"sn_{side}_mva"] * share, False)
            elif table == "xward":
                inner = self._inner_bus(int(self._branch_rows[at, 1]), f"the source of {name}")
                self._branch(at, name, (row["bus"], inner), 0, False)
                vm, live = row["vm_pu"], row["in_service"]
                self._grid.generator(
                    bus=inner,
                    vm_pu=vm,
                    in_service=live,
                    pmax_mw=0,
                    name=name,
                    cost=self._cost(table, index),
                )
            elif table == "switch":
                self._branch(at, name, (row["bus"], row["element"]), 0, False)
            else:
                ends = tuple(row[end] for end in _ENDS[table])
                kv = self._grid.buses[ends[0]]["base_kv"]
                mva = (
                    row["sn_mva"] if table == "trafo" else _value(row, "max_i_ka", 0) * kv * 3**0.5
                )
                self._branch(
                    at, name, ends, mva * share, not _value(row, "tap_dependency_table", False)
                )

    def _branch(self, at: int, name: str, ends: tuple[int, ...], mva: float, movable: bool) -> None:
        """An open switch shows as an end that has moved to a bus of pandapower's own."""
        row = self._branch_rows[at]
        homes = [
            self._number.get(int(self._row_of[end]), end) if end in self._net.bus.index else end
            for end in ends
        ]
        closed = [self._number.get(int(end)) for end in row[:2]] == homes
        self._grid.branch(
            0.5j * row[4],
            0.5j * row[4],
            from_bus=ends[0],
            to_bus=ends[1],
            r_pu=row[2],
            x_pu=row[3],
            tap=row[8],
            shift_deg=row[9],
            rating_mva=mva,
            in_service=bool(row[10]) and closed,
            movable=movable,
            name=name,
        )

    def _generators(self) -> None:
        for table in ("ext_grid", "gen", "sgen"):
            for index, unit in self._rows(table):
                free = _value(unit, "controllable", table != "sgen") or table == "ext_grid"
                if table == "sgen" and not free:
                    continue  # it stays a negative load
                scale, live = _value(unit, "scaling", 1), unit["in_service"]
                output = complex(_value(unit, "p_mw", 0), _value(unit, "q_mvar", 0)) * scale
                if table == "sgen":
                    self._grid.load(unit["bus"], output * live)
                elif self._solved is not None and live:
                    output = complex(np.nan_to_num(self._solved[f"res_{table}"].p_mw[index]))
                self._grid.generator(
                    bus=unit["bus"],
                    p_mw=output.real,
                    q_mvar=output.imag,
                    vm_pu=_value(unit, "vm_pu", self._grid.buses[unit["bus"]]["vm_pu"]),
                    in_service=live,
                    pmax_mw=_value(unit, "max_p_mw", math.inf) if free else output.real,
                    pmin_mw=_value(unit, "min_p_mw", -1e6 * (table == "ext_grid"))
                    if free
                    else output.real,
                    cost=self._cost(table, index),
                    name=f"{table} {index}",
                )
        for table in ("load", "storage"):
            flexible = (i for i, row in self._rows(table) if _value(row, "controllable", False))
            self._grid.not_modelled(f"the controllability of {table}", flexible)

    def _cost(self, table: str, index: int) -> PolynomialCost | PiecewiseCost | None:
        """Where a net has costs, pandapower takes a unit without one to be free."""
        poly, pieces = self._net.poly_cost, self._net.pwl_cost
        for row in poly[(poly.et == table) & (poly.element == index)].itertuples():
            return PolynomialCost((row.cp2_eur_per_mw2, row.cp1_eur_per_mw, row.cp0_eur))
        mine = (pieces.et == table) & (pieces.element == index) & (pieces.power_type == "p")
        for segments in pieces.points[mine]:
            points = [(segments[0][0], segments[0][0] * segments[0][2])]
            for low, high, slope in segments:
                points.append((high, points[-1][1] + (high - low) * slope))
            return PiecewiseCost(tuple(points))
        return PolynomialCost(()) if len(poly) + len(pieces) else None
