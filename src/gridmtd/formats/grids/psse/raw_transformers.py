"""Transformers. Each winding is an ideal ratio, with the impedance between or behind them."""

import math
from collections import defaultdict
from typing import NamedTuple

import numpy as np

from gridmtd.formats.grids.assembly import Assembly, Fields
from gridmtd.formats.grids.omissions import Affects
from gridmtd.formats.grids.psse.raw_records import RawCase, RawRecord
from gridmtd.model.elements import ISOLATED, PQ

_WATTS_IN_MW = 1e6
_SHIFTING = (3, 5)  # the values of COD that control active power by the angle
_RATIOS = (0.5, 1.5)  # a correction table that passes these goes by angle
_WINDING_OFF = {2: 2, 3: 3, 4: 1}  # by STAT
_DIGITS = 14  # of a star's reactances, so that a leg that should be 0 is


class _Winding(NamedTuple):
    bus: int
    ratio: float  # in per unit of its bus's base voltage
    shift_deg: float
    factor: complex  # from its impedance correction table


class RawTransformers:
    def __init__(self, grid: Assembly, case: RawCase) -> None:
        self._grid = grid
        self._adjustments = {record.label: record for record in case.tables["adjustment"]}
        self._tables: defaultdict[int, list[tuple[float, complex]]] = defaultdict(list)
        for point in case.tables["impcor"]:
            if factor := point.complex_of("refact", "imfact"):
                self._tables[point["itable"]].append((point.get("tap", 0), factor))

    def add_two_winding(self, record: RawRecord) -> None:
        """Winding 2's ratio moves to the from end, and so scales the impedance by its square."""
        one, other = self._winding(record, 1), self._winding(record, 2)
        impedance = self._impedance(record, "1_2") * one.factor * other.ratio**2
        if record.on and not impedance.imag and one.ratio != other.ratio:
            self._grid.not_modelled("ratio of the zero-reactance", [record.label], Affects.AC)
        self._grid.branch(
            from_bus=one.bus,
            to_bus=other.bus,
            r_pu=impedance.real,
            x_pu=impedance.imag,
            tap=one.ratio / other.ratio,
            shift_deg=one.shift_deg,
            in_service=record.on,
            name=record.label,
            **self._columns(record, 1),
        )

    def add_star(self, record: RawRecord) -> None:
        grid, status = self._grid, record.get("stat", 1)
        windings = [self._winding(record, number) for number in (1, 2, 3)]
        live = [bool(status) and _WINDING_OFF.get(status) != number for number in (1, 2, 3)]
        fed = [i for i in range(3) if live[i] and grid.buses[windings[i].bus]["kind"] != ISOLATED]
        pairs = [self._impedance(record, pair) for pair in ("1_2", "2_3", "3_1")]
        legs = [(pairs[i] + pairs[i - 1] - pairs[i - 2]) / 2 for i in range(3)]
        legs = [complex(leg.real, round(leg.imag, _DIGITS)) for leg in legs]
        if not record.get("zcod"):
            legs = [leg * winding.factor for leg, winding in zip(legs, windings, strict=True)]
        elif fed and any(winding.factor != 1 for winding in windings):
            grid.not_modelled("bus-to-bus impedance correction of", [record.label])
        # A leg without reactance joins the star to its bus, so the others take over its ratio.
        ratio, shift = next((windings[i][1:3] for i in fed if not legs[i].imag), (1.0, 0.0))
        star = grid.added_bus(
            f"the star point of {record.label}",
            kind=PQ if fed else ISOLATED,
            vm_pu=record.get("vmstar", 1) * ratio,
            va_deg=record.get("anstar", 0) + shift,
        )
        for index, (winding, leg) in enumerate(zip(windings, legs, strict=True)):
            grid.branch(
                from_bus=winding.bus,
                to_bus=star,
                r_pu=leg.real * ratio**2,
                x_pu=leg.imag * ratio**2,
                tap=winding.ratio / ratio,
                shift_deg=winding.shift_deg - shift,
                in_service=live[index],
                movable=False,
                name=f"{record.label} winding {index + 1}",
                **self._columns(record, index + 1),
            )

    def adjusted(self, branch: RawRecord) -> complex:
        """The correction factor of an older file's transformer, whose control is a record apart."""
        if (record := self._adjustments.get(branch.label)) is None:
            return 1
        if branch.on and record.get("icont") and record.get("cntrl", 1):
            self._grid.not_modelled("automatic tap control of", [branch.label], Affects.AC)
        table = record.get("tab1", 0) * branch.on
        return self._factor(branch, table, branch.get("ratio", 1), branch.get("angle", 0), False)

    def _winding(self, record: RawRecord, number: int) -> _Winding:
        bus = record.ends[number - 1]
        unit, base_kv = record.get("cw", 1), self._grid.buses[bus]["base_kv"]
        nominal_kv = record.get(f"nomv{number}") or base_kv
        base_kv = base_kv or nominal_kv
        if unit == 2 and f"windv{number}" in record:
            if base_kv <= 0:
                raise record.fault(f"WINDV is in kV, and bus {bus} has no base voltage; give one")
            ratio = record.positive(f"windv{number}", 1) / base_kv
        else:
            scale = nominal_kv / base_kv if unit == 3 and min(base_kv, nominal_kv) > 0 else 1
            ratio = record.positive(f"windv{number}", 1) * scale
        shift, control = record.get(f"ang{number}", 0), record.get(f"cod{number}", 0)
        if record.on and control in _SHIFTING:
            self._grid.not_modelled("automatic flow control of", [record.label])
        elif record.on and control > 0:
            self._grid.not_modelled("automatic tap control of", [record.label], Affects.AC)
        table = record.get(f"tab{number}", 0)
        factor = self._factor(record, table, ratio, shift, abs(control) in _SHIFTING)
        return _Winding(bus, ratio, shift, factor)

    def _factor(
        self, record: RawRecord, table: int, ratio: float, shift_deg: float, shifter: bool
    ) -> complex:
        """Straight between a table's points, and level past its ends."""
        if not table:
            return 1
        if table not in self._tables:
            if record.on:
                self._grid.not_modelled("missing impedance correction table of", [record.label])
            return 1
        steps, factors = zip(*sorted(self._tables[table], key=lambda p: p[0]), strict=True)
        by_angle = shifter or steps[0] < _RATIOS[0] or steps[-1] > _RATIOS[1]
        return complex(np.interp(shift_deg if by_angle else ratio, steps, factors))

    def _impedance(self, record: RawRecord, pair: str) -> complex:
        """On the system's base. With CZ = 3, R is the load loss in watts and X the magnitude."""
        unit, r, x = record.get("cz", 1), record.get(f"r{pair}", 0), record[f"x{pair}"]
        if unit == 1:
            return complex(r, x)
        base = record.positive(f"sbase{pair}", self._grid.base_mva)
        if unit == 3:
            r = r / _WATTS_IN_MW / base
            if abs(r) > abs(x):
                raise record.fault("the load loss is more than the impedance allows; check CZ")
            x = math.copysign(math.sqrt(x**2 - r**2), x)
        return complex(r, x) * (self._grid.base_mva / base)

    def _magnetising(self, record: RawRecord) -> complex:
        """At bus I. With CM = 2, it is the no-load loss in watts and the exciting current."""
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
            "transformer": True,
            "circuit": record.circuit,
        }
