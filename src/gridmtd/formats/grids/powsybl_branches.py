"""A PowSyBl network's lines, transformers and boundary lines."""

import cmath
import math
from dataclasses import dataclass

from gridmtd.formats.grids.assembly import Assembly, Fields
from gridmtd.formats.grids.omissions import Affects
from gridmtd.formats.grids.powsybl_tables import NOWHERE, NetworkTables, finite

_ORDER_CODE = slice(18, 19)  # in a UCTE branch's ID, after its two nodes
_UNEVEN = 1e-3  # between a line's two shunts, as a share of its series admittance


@dataclass(frozen=True)
class _Pi:
    """PowSyBl's ratio ρ and angle α stand at the from end, and the π beyond them."""

    kv: tuple[float, float]
    ohms: complex
    near: complex = 0j  # in siemens
    far: complex = 0j
    rho: float = 1.0
    alpha: float = 0.0

    @property
    def tap(self) -> float:
        return self.kv[1] / (self.rho * self.kv[0])


class Wiring:
    """Adds them to an assembly that has the network's buses."""

    def __init__(self, tables: NetworkTables, grid: Assembly) -> None:
        self._tables, self._grid = tables, grid
        self.far_ends: dict[str, int] = {}  # of the boundary lines that have no other half
        self._limits: dict[tuple[str, str], list[tuple[str, float]]] = {}
        for limit in tables.network.get_operational_limits().reset_index().to_dict("records"):
            if limit["acceptable_duration"] == -1 and math.isfinite(limit["value"]):
                key = limit["element_id"], limit["side"]
                self._limits.setdefault(key, []).append((limit["type"], limit["value"]))
        self._has_magnitudes = any(bus["v_mag"] > 0 for bus in tables["buses"].values())
        self._is_ucte = tables.network.source_format == "UCTE"

    def add(self) -> None:
        self._two_ended()
        self._stars()
        self._boundaries()

    def _rating(self, name: str, side: str, kv: float) -> float:
        scale = {"CURRENT": math.sqrt(3) * kv / 1000}
        limits = self._limits.get((name, side), ())
        return min((value * scale.get(kind, 1) for kind, value in limits), default=math.inf)

    def _circuit(self, name: str) -> Fields:
        """The circuit column, which only UCTE gives."""
        return {"circuit": name[_ORDER_CODE]} if self._is_ucte else {}

    def _branch(self, name: str, ends: tuple[int, int], pi: _Pi, **columns: object) -> None:
        grid, base = self._grid, pi.kv[1] ** 2 / self._grid.base_mva
        series = complex(pi.ohms.real / base, pi.ohms.imag / base)
        near, far, turned = pi.near * base, pi.far * base, pi.tap**2
        if ends[0] == ends[1] != NOWHERE and (near or far):
            grid.not_modelled("the charging, with both ends at one bus, of", [name], Affects.AC)
        elif ends[0] != ends[1] == NOWHERE:
            grid.open_ended(ends[0], series * turned, near / turned, far / turned, name)
        elif ends[1] != ends[0] == NOWHERE:
            grid.open_ended(ends[1], series, far, near, name)
        grid.branch(
            near,
            far,
            from_bus=ends[0],
            to_bus=ends[1],
            r_pu=series.real,
            x_pu=series.imag,
            tap=pi.tap,
            shift_deg=-pi.alpha,
            in_service=NOWHERE not in ends and ends[0] != ends[1],
            name=name,
            **columns,
        )

    def _two_ended(self) -> None:
        tables = self._tables
        for name, row in (tables["lines"] | tables["2_windings_transformers"]).items():
            kv = tables.kv(row, 1), tables.kv(row, 2)
            ends = tables.bus(row, 1), tables.bus(row, 2)
            rating = min(self._rating(name, "ONE", kv[0]), self._rating(name, "TWO", kv[1]))
            pi = _winding(row, kv) if "rho" in row else _line(row, kv)
            columns = {"rating_mva": rating, "transformer": "rho" in row} | self._circuit(name)
            self._branch(name, ends, pi, **columns)
            uneven = abs((pi.near - pi.far) * pi.ohms) > _UNEVEN
            if "rho" not in row and kv[0] != kv[1] and uneven and NOWHERE not in ends:
                kind = "how a move changes the step in nominal voltage along line"
                self._grid.not_modelled(kind, [name], Affects.AC)

    def _stars(self) -> None:
        tables, grid = self._tables, self._grid
        for name, row in tables["3_windings_transformers"].items():
            star, legs = NOWHERE, []
            if any(tables.bus(row, leg) for leg in (1, 2, 3)):
                star = grid.added_bus(f"the star point of {name}", base_kv=row["rated_u0"])
            for leg, side in enumerate(("ONE", "TWO", "THREE"), start=1):
                bus, kv = tables.bus(row, leg), tables.kv(row, leg)
                pi = _winding(row, (kv, row["rated_u0"]), leg)
                legs += [(bus, pi)] if bus else []
                rating = self._rating(name, side, kv)
                columns = {"rating_mva": rating, "movable": False, "transformer": True}
                self._branch(f"{name} winding {leg}", (bus, star), pi, **columns)
            self._settle(star, legs)

    def _settle(self, inner: int, legs: list[tuple[int, _Pi]]) -> None:
        """Give a bus that we added the voltage that its neighbours' solved ones imply."""
        if not legs or legs[0][0] not in self._tables.solved:
            return
        buses, kv = self._grid.buses, legs[0][1].kv[1]
        drawn = complex(buses[inner].get("load_mw", 0), buses[inner].get("load_mvar", 0)) / kv**2
        angles = [math.radians(buses[bus]["va_deg"] + pi.alpha) for bus, pi in legs]
        sizes = [buses[bus]["vm_pu"] / pi.tap for bus, pi in legs]
        solid = 1e-9j  # for a leg with no impedance
        if self._has_magnitudes:
            weights = [1 / (pi.ohms or solid) for _, pi in legs]
            pulls = zip(weights, map(cmath.rect, sizes, angles), strict=True)
            open_circuit = voltage = sum(y * v for y, v in pulls) / sum(weights)
            for _ in range(30 if drawn else 0):
                voltage = open_circuit - (drawn / voltage).conjugate() / sum(weights)
            size, angle = cmath.polar(voltage)
        else:
            stiffness = [1 / (pi.tap * (pi.ohms.imag or solid.imag)) for _, pi in legs]
            pull = sum(b * angle for b, angle in zip(stiffness, angles, strict=True))
            size, angle = 1.0, (pull - drawn.real) / sum(stiffness)
        buses[inner] |= {"vm_pu": size, "va_deg": math.degrees(angle)}

    def _boundaries(self) -> None:
        """Two halves make a tie line. A lone half ends at a bus that draws its exchange."""
        tables, grid = self._tables, self._grid
        halves = dict(tables["boundary_lines"])
        for name, tie in tables["tie_lines"].items():
            ids = tie["boundary_line1_id"], tie["boundary_line2_id"]
            one, other = (halves.pop(each) for each in ids)
            kv = tables.kv(one), tables.kv(other)
            ohms = complex(one["r"] + other["r"], one["x"] + other["x"])
            self._branch(
                name,
                (tables.bus(one), tables.bus(other)),
                _Pi(kv, ohms, complex(one["g"], one["b"]), complex(other["g"], other["b"])),
                rating_mva=min(map(self._rating, ids, ("NONE", "NONE"), kv)),
                **self._circuit(ids[0]),
            )
        for name, half in halves.items():
            volts, near = tables.kv(half), tables.bus(half)
            far = grid.added_bus(f"the far end of {name}", base_kv=volts) if near else NOWHERE
            pi = _Pi((volts, volts), complex(half["r"], half["x"]), complex(half["g"], half["b"]))
            rating = self._rating(name, "NONE", volts)
            self._branch(name, (near, far), pi, rating_mva=rating, **self._circuit(name))
            if not near:
                continue
            self.far_ends[name] = far
            made = tables["boundary_lines_generation"].get(name, {})
            holds = made.get("voltage_regulator_on")
            mw, mvar = (finite(made.get(key, 0), 0) for key in ("target_p", "target_q"))
            grid.load(far, complex(half["p0"] - mw, half["q0"] - (0 if holds else mvar)))
            self._settle(far, [(near, pi)])
            if holds and near in tables.solved and half["boundary_v_mag"] > 0:
                vm, va = half["boundary_v_mag"] / volts, half["boundary_v_angle"]
                grid.buses[far] |= {"vm_pu": vm, "va_deg": finite(va, 0)}


def _winding(row: Fields, kv: tuple[float, float], leg: object = "") -> _Pi:
    r, x, g, b = (row[f"{key}{leg}_at_current_tap"] for key in "rxgb")
    return _Pi(kv, complex(r, x), complex(g, b), 0j, row[f"rho{leg}"], row[f"alpha{leg}"])


def _line(row: Fields, kv: tuple[float, float]) -> _Pi:
    """Between two nominal voltages, the same π in per unit has other shunts."""
    ohms, step = complex(row["r"], row["x"]), kv[1] / kv[0]
    series = 1 / ohms if ohms else 0
    near = (complex(row["g1"], row["b1"]) + series * (1 - step)) / step**2
    far = complex(row["g2"], row["b2"]) + series * (1 - 1 / step)
    return _Pi(kv, ohms * step, near, far, step)
