"""pandapower nets, through its own conversion, with the user's indices put back."""

import copy
import io
import math
from functools import partial
from typing import Any

import numpy as np

from gridmtd.errors import InputError, listed, needing
from gridmtd.formats.grids.assembly import Assembly, Fields, calling, quietly
from gridmtd.formats.grids.format_schema import Rows, cell
from gridmtd.formats.grids.omissions import Affects
from gridmtd.formats.grids.pandapower_schema import report_pandapower_omissions
from gridmtd.formats.grids.pandapower_units import PandapowerUnits, table_rows
from gridmtd.model.elements import ISOLATED, PQ
from gridmtd.model.grid import Grid
from gridmtd.model.move import Move

_ENDS = {
    "line": ("from_bus", "to_bus"),
    "trafo": ("hv_bus", "lv_bus"),
    "impedance": ("from_bus", "to_bus"),
}
_BUS_COLUMNS = "kind load_mw load_mvar shunt_mw shunt_mvar area vm_pu va_deg base_kv"
# MATPOWER's columns, which pandapower's internal case shares.
_BUS_TYPE, _VM = 1, 7
_F_BUS, _T_BUS, _BR_R, _BR_X, _BR_B, _TAP, _SHIFT, _BR_STATUS = 0, 1, 2, 3, 4, 8, 9, 10
_MAX_ANGLE_DROP_DEG = 25  # across a transformer; a vector group shifts by multiples of 30


def parse_pandapower(text: str, name: str) -> Grid:
    """Read the text that `pandapower.to_json` saved."""
    with needing("pandapower", "reading a pandapower net"), quietly():
        import pandapower
    with calling("pandapower"):
        try:
            net = pandapower.from_json(io.StringIO(text), ignore_unknown_objects=True)
        except UserWarning as error:
            if "newer" not in str(error):
                raise
            raise InputError(
                f"a later pandapower than {pandapower.__version__} saved this net; "
                "run: pip install -U pandapower"
            ) from None
    return from_network(net, name)


def from_network(net: Any, name: str | None = None) -> Grid:
    """Buses keep their indices, and branches are named by table and index: 'line 3', 'trafo 0'."""
    with calling("pandapower"):
        return _PandapowerReader(copy.deepcopy(net), name or net.name or "net").grid()


def moved_network(net: Any, grid: Grid, move: Move) -> Any:
    """A copy of a net with each device's reactance divided by its ratio.

    A transformer has x = √(vk² − vkr²), so its new short-circuit voltage is √(vkr² + (x/ratio)²).
    """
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


def _internal_case(net: Any) -> Any:
    """The case that `rundcpp` builds, with the rows that are out of service."""
    from pandapower.auxiliary import _init_rundcpp_options
    from pandapower.pd2ppc import _pd2ppc

    if not (net.ext_grid.in_service.any() or (net.gen.slack & net.gen.in_service).any()):
        raise InputError("the net has no slack in service; add an ext_grid, or set a gen's slack")
    _init_rundcpp_options(
        net,
        trafo_model="t",
        trafo_loading="current",
        recycle=None,
        check_connectivity=True,
        switch_rx_ratio=2,
        trafo3w_losses="hv",
    )
    return _pd2ppc(net)[0]


class _PandapowerReader:
    def __init__(self, net: Any, name: str) -> None:
        self._net, self._grid = net, Assembly(name, float(net.sn_mva))
        self._rows = partial(table_rows, net)
        case = _internal_case(net)
        self._bus_rows, self._branch_rows = case["bus"].real, case["branch"].real
        self._row_of = net._pd2ppc_lookups["bus"]
        self._number: dict[int, int] = {}  # the first of the user's buses in each row
        self._solution = self._solved_buses()
        self._units = PandapowerUnits(net, self._grid, bool(self._solution))

    def _solved_buses(self) -> Rows:
        """`res_bus`, if it is a power flow at these set-points that counts the phase shifts."""
        net, results = self._net, self._rows("res_bus")
        angle = {bus: cell(results.get(bus, {}), "va_degree", None) for bus in net.bus.index}
        live = {bus for bus in angle if self._bus_rows[self._row_of[bus], _BUS_TYPE] != ISOLATED}
        if net.get("OPF_converged") or any(angle[bus] is None for bus in live):
            return {}
        by_row = {int(self._row_of[bus]): angle[bus] for bus in live}
        for row in self._rows("ext_grid").values():
            held = row["in_service"] and row["bus"] in live
            if held and not math.isclose(angle[row["bus"]], row["va_degree"], abs_tol=1e-6):
                return {}
        branches = self._branch_rows[:, [_F_BUS, _T_BUS, _SHIFT, _BR_STATUS]]
        for tail, head, shift, on in branches.tolist():
            if on and shift and tail in by_row and head in by_row:
                drop = (by_row[tail] - by_row[head] - shift + 180) % 360 - 180
                if abs(drop) > _MAX_ANGLE_DROP_DEG:
                    return {}
        return results

    def grid(self) -> Grid:
        grid = self._grid
        fused = self._buses()
        for table, (start, _) in self._net._pd2ppc_lookups["branch"].items():
            self._branches(table, start)
        for first, other in fused:
            grid.switch(from_bus=first, to_bus=other, name=f"switch {first}-{other}")
        for table, sign in (("asymmetric_load", 1), ("asymmetric_sgen", -1)):
            for row in self._rows(table).values():
                mva = sum(complex(row[f"p_{phase}_mw"], row[f"q_{phase}_mvar"]) for phase in "abc")
                grid.load(row["bus"], sign * mva * row["scaling"] * row["in_service"])
        buses = self._net.bus.index
        self._units.add_generators({bus: self._bus_rows[self._row_of[bus], _VM] for bus in buses})
        self._units.add_dc_lines()
        self._units.add_converters()
        report_pandapower_omissions(self._net, grid)
        unlimited = [
            table
            for table in ("line", "trafo", "trafo3w")
            if len(self._net[table]) and "max_loading_percent" not in self._net[table]
        ]
        if unlimited and self._units.priced:
            grid.notices.append(
                f"There is no max_loading_percent for {listed(unlimited)}, so those ratings bind "
                "at 100%. pandapower's own dispatch would ignore them."
            )
        return grid.grid()

    def _columns(self, row: int, result: Fields, vm: str, va: str) -> Fields:
        """A bus's columns, with its solved voltage from `result` under the keys `vm` and `va`."""
        columns = dict(zip(_BUS_COLUMNS.split(), self._bus_rows[row, 1:10].tolist(), strict=True))
        if self._solution and columns["kind"] != ISOLATED:
            columns |= {"vm_pu": cell(result, vm, 1), "va_deg": cell(result, va, 0)}
        return columns

    def _buses(self) -> list[tuple[int, int]]:
        """Add the user's buses, and return the pairs that closed switches join."""
        fused, unsupplied = [], []
        for index, bus in self._rows("bus").items():
            row = int(self._row_of[index])
            columns = self._columns(row, self._solution.get(index, {}), "vm_pu", "va_degree")
            if columns["kind"] != ISOLATED:
                columns["kind"] = PQ  # until a unit at this very bus says otherwise
            elif bus["in_service"]:
                unsupplied.append(index)
            if (first := self._number.setdefault(row, index)) != index:
                fused.append((first, index))
                columns |= dict.fromkeys(("load_mw", "load_mvar", "shunt_mw", "shunt_mvar"), 0)
            self._grid.bus(
                index,
                name=str(cell(bus, "name", "")),
                vmax_pu=cell(bus, "max_vm_pu", 1.1),
                vmin_pu=cell(bus, "min_vm_pu", 0.9),
                **columns,
            )
        if unsupplied:
            self._grid.notices.append(f"No slack supplies bus {listed(unsupplied)}, so it is off.")
        return fused

    def _inner_bus(self, at: int, name: str, result: Fields) -> int:
        """The number of pandapower's internal bus at the to end of a branch, added on first use."""
        row = int(self._branch_rows[at, _T_BUS])
        if row not in self._number:
            columns = self._columns(row, result, "vm_internal_pu", "va_internal_degree")
            self._number[row] = self._grid.added_bus(name, **columns)
        return self._number[row]

    def _branches(self, table: str, start: int) -> None:
        """Add a table's branches, which start at row `start`. A line's rating is √3·kV·kA."""
        rows = list(self._rows(table).items())
        results = self._rows(f"res_{table}") if table in ("trafo3w", "xward") else {}
        if table == "switch":
            rows = [rows[at] for at in np.flatnonzero(self._net._impedance_bb_switches)]
        for place, (index, row) in enumerate(rows):
            name, at, result = f"{table} {index}", start + place, results.get(index, {})
            share = cell(row, "max_loading_percent", 100) / 100
            share *= cell(row, "df", 1) * cell(row, "parallel", 1)
            if table == "trafo3w":
                legs = [at + leg * len(rows) for leg in range(3)]
                star = self._inner_bus(at, f"the star point of {name}", result)
                for side, leg in zip(("hv", "mv", "lv"), legs, strict=True):
                    ends = (row[f"{side}_bus"], star)[:: 1 if side == "hv" else -1]
                    self._branch(leg, f"{name} {side}", ends, row[f"sn_{side}_mva"] * share, False)
            elif table == "xward":
                inner = self._inner_bus(at, f"the source of {name}", result)
                self._branch(at, name, (row["bus"], inner), 0, False)
                self._grid.generator(
                    bus=inner,
                    vm_pu=row["vm_pu"],
                    in_service=row["in_service"],
                    pmax_mw=0,
                    name=name,
                    cost=self._units.cost(table, index),
                )
            elif table == "switch":
                self._branch(at, name, (row["bus"], row["element"]), 0, False)
            else:
                ends = tuple(row[end] for end in _ENDS[table])
                kv = self._grid.buses[ends[0]]["base_kv"]
                mva = cell(row, "max_i_ka", 0) * kv * 3**0.5 if table == "line" else row["sn_mva"]
                movable = not cell(row, "tap_dependency_table", False)
                self._branch(at, name, ends, mva * share, movable)

    def _branch(self, at: int, name: str, ends: tuple[int, ...], mva: float, movable: bool) -> None:
        """Add row `at` of the case. An end is open if pandapower has moved it to an added bus."""
        from pandapower.pypower import idx_brch

        grid, row = self._grid, self._branch_rows[at]
        closed = [
            grid.is_live(end)
            and self._number.get(int(now))
            == (self._number[int(self._row_of[end])] if end in self._net.bus.index else end)
            for end, now in zip(ends, row[:2], strict=True)
        ]
        series, tap = complex(row[_BR_R], row[_BR_X]), row[_TAP] or 1
        y_from = complex(row[idx_brch.BR_G], row[_BR_B]) / 2
        y_to = y_from + complex(row[idx_brch.BR_G_ASYM], row[idx_brch.BR_B_ASYM]) / 2
        energised = (
            row[_BR_STATUS] and ISOLATED not in self._bus_rows[row[:2].astype(int), _BUS_TYPE]
        )
        if energised and closed == [True, False]:
            grid.open_ended(ends[0], series, y_from, y_to, name, tap)
        elif energised and closed == [False, True]:
            grid.open_ended(ends[1], series, y_to, y_from, name)
        if energised and (row[idx_brch.BR_R_ASYM] or row[idx_brch.BR_X_ASYM]):
            grid.not_modelled("the asymmetry of", [name], Affects.AC)
        grid.branch(
            y_from,
            y_to,
            from_bus=ends[0],
            to_bus=ends[1],
            r_pu=series.real,
            x_pu=series.imag,
            tap=row[_TAP],
            shift_deg=row[_SHIFT],
            rating_mva=mva,
            in_service=bool(row[_BR_STATUS]) and all(closed) and ends[0] != ends[1],
            movable=movable,
            transformer=name.startswith("trafo"),
            name=name,
        )
