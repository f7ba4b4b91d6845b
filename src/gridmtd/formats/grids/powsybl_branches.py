"""A PowSyBl network's lines, transformers and boundary lines."""

import cmath
import math
from dataclasses import dataclass

from gridmtd.formats.grids.assembly import Assembly, Fields
from gridmtd.formats.grids.omissions import Affects
from gridmtd.formats.grids.powsybl_tables import DISCONNECTED, NetworkTables, finite_or

_ORDER_CODE = slice(18, 19)  # in a UCTE branch's ID, after its two nodes
_MAX_SHUNT_ASYMMETRY = 1e-3  # between a line's two shunts, as a share of its series admittance
_ITERATIONS = 30  # for one bus's voltage; each cuts the error by about its per unit voltage drop


@dataclass(frozen=True)
class _PiModel:
    """A branch in PowSyBl's form: an ideal ratio ρ and shift α at the from end, and then a π."""

    kv: tuple[float, float]
    ohms: complex
    y_from: complex = 0j  # in siemens
    y_to: complex = 0j
    rho: float = 1.0
    alpha: float = 0.0

    @property
    def tap(self) -> float:
        """The off-nominal ratio in MATPOWER's sense, kV₂/(ρ·kV₁)."""
        return self.kv[1] / (self.rho * self.kv[0])


class PowsyblBranches:
    """Adds the branches to an assembly that has the network's buses."""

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
        self._add_two_terminal()
        self._add_three_winding()
        self._add_boundary_lines()

    def _rating(self, name: str, side: str, kv: float) -> float:
        """The lowest permanent limit at one side, in MVA. A current limit gives √3·kV·kA."""
        scale = {"CURRENT": math.sqrt(3) * kv / 1000}
        limits = self._limits.get((name, side), ())
        return min((value * scale.get(kind, 1) for kind, value in limits), default=math.inf)

    def _circuit(self, name: str) -> Fields:
        """The circuit column, which only UCTE gives."""
        return {"circuit": name[_ORDER_CODE]} if self._is_ucte else {}

    def _branch(self, name: str, ends: tuple[int, int], pi: _PiModel, **columns: object) -> None:
        """Add a branch in per unit, on the base impedance of its to end, kV₂²/S_base."""
        grid, base = self._grid, pi.kv[1] ** 2 / self._grid.base_mva
        series = complex(pi.ohms.real / base, pi.ohms.imag / base)
        y_from, y_to = pi.y_from * base, pi.y_to * base
        if ends[0] == ends[1] != DISCONNECTED and (y_from or y_to):
            grid.not_modelled("the charging, with both ends at one bus, of", [name], Affects.AC)
        elif ends[0] != ends[1] == DISCONNECTED:
            grid.open_ended(ends[0], series, y_from, y_to, name, pi.tap)
        elif ends[1] != ends[0] == DISCONNECTED:
            grid.open_ended(ends[1], series, y_to, y_from, name)
        grid.branch(
            y_from,
            y_to,
            from_bus=ends[0],
            to_bus=ends[1],
            r_pu=series.real,
            x_pu=series.imag,
            tap=pi.tap,
            shift_deg=-pi.alpha,
            in_service=DISCONNECTED not in ends and ends[0] != ends[1],
            name=name,
            **columns,
        )

    def _add_two_terminal(self) -> None:
        tables = self._tables
        for name, row in (tables["lines"] | tables["2_windings_transformers"]).items():
            kv = tables.kv(row, 1), tables.kv(row, 2)
            ends = tables.bus(row, 1), tables.bus(row, 2)
            rating = min(self._rating(name, "ONE", kv[0]), self._rating(name, "TWO", kv[1]))
            pi = _winding(row, kv) if "rho" in row else _line(row, kv)
            columns = {"rating_mva": rating, "transformer": "rho" in row} | self._circuit(name)
            self._branch(name, ends, pi, **columns)
            asymmetric = abs((pi.y_from - pi.y_to) * pi.ohms) > _MAX_SHUNT_ASYMMETRY
            if "rho" not in row and kv[0] != kv[1] and asymmetric and DISCONNECTED not in ends:
                kind = "how a move changes the step in nominal voltage along line"
                self._grid.not_modelled(kind, [name], Affects.AC)

    def _add_three_winding(self) -> None:
        tables, grid = self._tables, self._grid
        for name, row in tables["3_windings_transformers"].items():
            star, legs = DISCONNECTED, []
            if any(tables.bus(row, leg) for leg in (1, 2, 3)):
                star = grid.added_bus(f"the star point of {name}", base_kv=row["rated_u0"])
            for leg, side in enumerate(("ONE", "TWO", "THREE"), start=1):
                bus, kv = tables.bus(row, leg), tables.kv(row, leg)
                pi = _winding(row, (kv, row["rated_u0"]), leg)
                legs += [(bus, pi)] if bus else []
                rating = self._rating(name, side, kv)
                columns = {"rating_mva": rating, "movable": False, "transformer": True}
                self._branch(f"{name} winding {leg}", (bus, star), pi, **columns)
            self._set_inner_voltage(star, legs)

    def _set_inner_voltage(self, inner: int, legs: list[tuple[int, _PiModel]]) -> None:
        """Solve for the voltage of an added bus, from its load S and its neighbours' voltages Vᵢ.

        In AC, Kirchhoff's current law gives V = (Σ yᵢ·Vᵢ − conj(S/V)) / Σ yᵢ, which is solved by
        Gauss-Seidel iteration. After a DC flow, θ = (Σ bᵢ·θᵢ − P) / Σ bᵢ.
        """
        if not legs or legs[0][0] not in self._tables.solved:
            return
        buses, kv = self._grid.buses, legs[0][1].kv[1]
        drawn = complex(buses[inner].get("load_mw", 0), buses[inner].get("load_mvar", 0)) / kv**2
        angles = [math.radians(buses[bus]["va_deg"] + pi.alpha) for bus, pi in legs]
        magnitudes = [buses[bus]["vm_pu"] / pi.tap for bus, pi in legs]
        least_ohms = 1e-9j  # for a leg with no impedance
        if self._has_magnitudes:
            admittances = [1 / (pi.ohms or least_ohms) for _, pi in legs]
            sources = zip(admittances, map(cmath.rect, magnitudes, angles), strict=True)
            open_circuit = voltage = sum(y * v for y, v in sources) / sum(admittances)
            for _ in range(_ITERATIONS if drawn else 0):
                voltage = open_circuit - (drawn / voltage).conjugate() / sum(admittances)
            magnitude, angle = cmath.polar(voltage)
        else:
            susceptances = [1 / (pi.tap * (pi.ohms.imag or least_ohms.imag)) for _, pi in legs]
            weighted_angles = sum(b * angle for b, angle in zip(susceptances, angles, strict=True))
            magnitude, angle = 1.0, (weighted_angles - drawn.real) / sum(susceptances)
        buses[inner] |= {"vm_pu": magnitude, "va_deg": math.degrees(angle)}

    def _add_boundary_lines(self) -> None:
        """Add each pair of boundary lines as one tie line, and then those that are unpaired."""
        tables = self._tables
        halves = dict(tables["boundary_lines"])
        for name, tie in tables["tie_lines"].items():
            ids = tie["boundary_line1_id"], tie["boundary_line2_id"]
            one, other = (halves.pop(each) for each in ids)
            kv = tables.kv(one), tables.kv(other)
            ohms = complex(one["r"] + other["r"], one["x"] + other["x"])
            self._branch(
                name,
                (tables.bus(one), tables.bus(other)),
                _PiModel(kv, ohms, complex(one["g"], one["b"]), complex(other["g"], other["b"])),
                rating_mva=min(map(self._rating, ids, ("NONE", "NONE"), kv)),
                **self._circuit(ids[0]),
            )
        for name, half in halves.items():
            self._add_unpaired(name, half)

    def _add_unpaired(self, name: str, half: Fields) -> None:
        """Add a boundary line with no other half, and its exchange as a load at its far end."""
        tables, grid = self._tables, self._grid
        kv, near = tables.kv(half), tables.bus(half)
        far = grid.added_bus(f"the far end of {name}", base_kv=kv) if near else DISCONNECTED
        pi = _PiModel((kv, kv), complex(half["r"], half["x"]), complex(half["g"], half["b"]))
        rating = self._rating(name, "NONE", kv)
        self._branch(name, (near, far), pi, rating_mva=rating, **self._circuit(name))
        if not near:
            return
        self.far_ends[name] = far
        generation = tables["boundary_lines_generation"].get(name, {})
        regulates = generation.get("voltage_regulator_on")
        mw, mvar = (finite_or(generation.get(key, 0), 0) for key in ("target_p", "target_q"))
        grid.load(far, complex(half["p0"] - mw, half["q0"] - (0 if regulates else mvar)))
        self._set_inner_voltage(far, [(near, pi)])
        if regulates and near in tables.solved and half["boundary_v_mag"] > 0:
            vm, va = half["boundary_v_mag"] / kv, half["boundary_v_angle"]
            grid.buses[far] |= {"vm_pu": vm, "va_deg": finite_or(va, 0)}


def _winding(row: Fields, kv: tuple[float, float], leg: object = "") -> _PiModel:
    r, x, g, b = (row[f"{key}{leg}_at_current_tap"] for key in "rxgb")
    return _PiModel(kv, complex(r, x), complex(g, b), 0j, row[f"rho{leg}"], row[f"alpha{leg}"])


def _line(row: Fields, kv: tuple[float, float]) -> _PiModel:
    """A line as a π in which the step in nominal voltage, k = kV₂/kV₁, stands as the ratio ρ.

    The same two-port then has the series impedance k·z, and the shunts (y₁ + (1 − k)/z)/k² and
    y₂ + (1 − 1/k)/z.
    """
    ohms, step = complex(row["r"], row["x"]), kv[1] / kv[0]
    series = 1 / ohms if ohms else 0
    y_from = (complex(row["g1"], row["b1"]) + series * (1 - step)) / step**2
    y_to = complex(row["g2"], row["b2"]) + series * (1 - 1 / step)
    return _PiModel(kv, ohms * step, y_from, y_to, step)
