"""Transformers. Each winding is an ideal ratio, with the impedance between or behind them."""

import math
from collections import defaultdict

import numpy as np

from gridmtd.formats.grids.assembly import Fields
from gridmtd.formats.grids.numbered import NumberedAssembly
from gridmtd.formats.grids.omissions import Affects
from gridmtd.formats.grids.psse.raw_records import RawCase, RawRecord
from gridmtd.formats.grids.windings import Winding, add_star, add_two_winding

_WATTS_IN_MW = 1e6
_SHIFTING = (3, 5)  # the values of COD that control active power by the angle
_RATIO_RANGE = (0.5, 1.5)  # a correction table with points outside it is by angle, not ratio
_WINDING_OFF = {2: 2, 3: 3, 4: 1}  # by STAT


class RawTransformers:
    def __init__(self, grid: NumberedAssembly, case: RawCase) -> None:
        self._grid = grid
        self._adjustments = {record.label: record for record in case.tables["adjustment"]}
        self._tables: defaultdict[int, list[tuple[float, complex]]] = defaultdict(list)
        for point in case.tables["impcor"]:
            if factor := point.complex_of("refact", "imfact"):
                self._tables[point["itable"]].append((point.get("tap", 0), factor))

    def add_two_winding(self, record: RawRecord) -> None:
        """PSS/E takes the phase shift of a two-winding transformer from winding 1 alone."""
        one, other = self._winding(record, 1), self._winding(record, 2)._replace(shift_deg=0)
        impedance = self._impedance(record, "1_2") * one.factor
        if record.on and not impedance.imag and one.ratio != other.ratio:
            self._grid.not_modelled("ratio of the zero-reactance", [record.label], Affects.AC)
        add_two_winding(self._grid, one, other, impedance, name=record.label, in_service=record.on)

    def add_star(self, record: RawRecord) -> None:
        windings = [self._winding(record, number) for number in (1, 2, 3)]
        pairs = [self._impedance(record, pair) for pair in ("1_2", "2_3", "3_1")]
        if record.get("zcod"):
            fed = any(each.in_service and self._grid.is_live(each.bus) for each in windings)
            if fed and any(each.factor != 1 for each in windings):
                self._grid.not_modelled("bus-to-bus impedance correction of", [record.label])
            windings = [each._replace(factor=1) for each in windings]
        saved = record.get("vmstar", 1), record.get("anstar", 0)
        add_star(self._grid, record.label, windings, pairs, saved=saved)

    def adjustment_factor(self, branch: RawRecord) -> complex:
        """The impedance correction of a transformer up to version 26, by its adjustment record."""
        if (record := self._adjustments.get(branch.label)) is None:
            return 1
        if branch.on and record.get("icont") and record.get("cntrl", 1):
            self._grid.report_control(branch.label, flow=False)
        table = record.get("tab1", 0) * branch.on
        ratio, angle = branch.get("ratio", 1), branch.get("angle", 0)
        return self._correction_factor(branch, table, ratio, angle, shifter=False)

    def _winding(self, record: RawRecord, number: int) -> Winding:
        """A winding. By CW, WINDV is in pu of the bus's voltage (1), kV (2) or pu of NOMV (3)."""
        bus = record.ends[number - 1]
        unit_code, base_kv = record.get("cw", 1), self._grid.buses[bus]["base_kv"]
        nominal_kv = record.get(f"nomv{number}") or base_kv
        base_kv = base_kv or nominal_kv
        if unit_code == 2 and f"windv{number}" in record:
            if base_kv <= 0:
                raise record.error(f"WINDV is in kV, and bus {bus} has no base voltage; give one")
            ratio = record.positive(f"windv{number}", 1) / base_kv
        else:
            scale = nominal_kv / base_kv if unit_code == 3 and min(base_kv, nominal_kv) > 0 else 1
            ratio = record.positive(f"windv{number}", 1) * scale
        shift, control = record.get(f"ang{number}", 0), record.get(f"cod{number}", 0)
        if record.on and control > 0:
            self._grid.report_control(record.label, flow=control in _SHIFTING)
        table = record.get(f"tab{number}", 0)
        factor = self._correction_factor(record, table, ratio, shift, abs(control) in _SHIFTING)
        live = record.on and _WINDING_OFF.get(record.get("stat", 1)) != number
        return Winding(bus, ratio, shift, live, self._columns(record, number), factor)

    def _correction_factor(
        self, record: RawRecord, table: int, ratio: float, shift_deg: float, shifter: bool
    ) -> complex:
        """Interpolate an impedance correction table linearly. Past its ends it is constant."""
        if not table:
            return 1
        if table not in self._tables:
            if record.on:
                self._grid.not_modelled("missing impedance correction table of", [record.label])
            return 1
        steps, factors = zip(*sorted(self._tables[table], key=lambda p: p[0]), strict=True)
        by_angle = shifter or steps[0] < _RATIO_RANGE[0] or steps[-1] > _RATIO_RANGE[1]
        return complex(np.interp(shift_deg if by_angle else ratio, steps, factors))

    def _impedance(self, record: RawRecord, pair: str) -> complex:
        """The impedance between two windings, on the system's base.

        With CZ = 2 or 3 the file has the windings' own base S, and z = z_own·S_base/S. With CZ = 3
        it gives the load loss in watts and |z|, so r = loss/(10⁶·S) and x = √(|z|² − r²).
        """
        unit_code, r, x = record.get("cz", 1), record.get(f"r{pair}", 0), record[f"x{pair}"]
        if unit_code == 1:
            return complex(r, x)
        base = record.positive(f"sbase{pair}", self._grid.base_mva)
        if unit_code == 3:
            r = r / _WATTS_IN_MW / base
            if abs(r) > abs(x):
                raise record.error("the load loss is more than the impedance allows; check CZ")
            x = math.copysign(math.sqrt(x**2 - r**2), x)
        return complex(r, x) * (self._grid.base_mva / base)

    def _magnetising(self, record: RawRecord) -> complex:
        """The magnetising admittance at bus I, on the system's base.

        With CM = 2 the file gives the no-load loss in watts and the exciting current I₀. Then
        g = loss/(10⁶·S_base), |y| = I₀·SBASE1-2/S_base and b = −√(|y|² − g²), all scaled by
        (kV_bus/NOMV1)².
        """
        given, system = record.complex_of("mag1", "mag2"), self._grid.base_mva
        if record.get("cm", 1) == 1 or not given:
            return given
        conductance = given.real / _WATTS_IN_MW / system
        magnitude = given.imag * record.positive("sbase1_2", system) / system
        susceptance = -math.sqrt(max(magnitude**2 - conductance**2, 0))
        base_kv, nominal_kv = self._grid.buses[record["ibus"]]["base_kv"], record.get("nomv1")
        scale: float = (base_kv / nominal_kv) ** 2 if base_kv and nominal_kv else 1
        return complex(conductance, susceptance) * scale

    def _columns(self, record: RawRecord, winding: int) -> Fields:
        magnetising = self._magnetising(record) if winding == 1 else 0j
        return {
            "from_g_pu": magnetising.real,
            "from_b_pu": magnetising.imag,
            "rating_mva": record.get(f"wdg{winding}rate1", 0),
            "rating_b_mva": record.get(f"wdg{winding}rate2", 0),
            "rating_c_mva": record.get(f"wdg{winding}rate3", 0),
            "circuit": record.circuit,
        }
