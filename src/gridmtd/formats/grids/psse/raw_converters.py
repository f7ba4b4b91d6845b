"""Two-terminal DC lines at their schedules, in kV, kA, ohms and MW."""

import math

from gridmtd.formats.grids.numbered import NumberedAssembly
from gridmtd.formats.grids.omissions import Affects
from gridmtd.formats.grids.psse.raw_records import RawCase, RawRecord

_NO_LOAD_RATIO = 3 * math.sqrt(2) / math.pi  # DC to AC voltage of a six-pulse bridge
_MAX_OVERLAP = math.radians(60)  # for normal commutation
_ANGLE_TOLERANCE = math.radians(3)  # rounding, or a tap step, can take an angle past its limits
_CURRENT_ORDER = 2  # a value of MDC
_HOLDS_DC_VOLTAGE, _HOLDS_POWER = 1, 2  # values of TYPE
_HOLDS_AC_VOLTAGE = 1  # a value of MODE
_MAX_VOLTAGE_RATIO = 1.8  # of no-load to scheduled voltage; past it there is no operating point
_ITERATIONS = 10  # of the fixed-point iteration; each gains a digit or two


def add_dc_lines(grid: NumberedAssembly, case: RawCase) -> None:
    for link in case.tables["twotermdc"]:
        _add_line_commutated(grid, link)
    for link in case.tables["vscdc"]:
        _add_voltage_source(grid, link)


def _add_line_commutated(grid: NumberedAssembly, link: RawRecord) -> None:
    """Add an LCC link, by fixed-point iteration between its DC current and voltage.

    The schedule holds VSCHD = V_inverter + RCOMP·I, and V_rectifier = V_inverter + RDC·I.
    """
    ends, name = {"from_bus": link["ipr"], "to_bus": link["ipi"]}, link.get("name", link.row)
    order, kv = link.get("setvl", 0), link.get("vschd", 0)
    if not link.get("mdc") or not order:
        grid.dc_line(**ends, in_service=bool(link.get("mdc")))
        return
    line, compounding = link.get("rdc", 0), link.get("rcomp", 0)
    rectifier, inverter = _ConverterStation(grid, link, "r"), _ConverterStation(grid, link, "i")
    scheduled = kv
    for _ in range(_ITERATIONS):
        if link["mdc"] == _CURRENT_ORDER:
            ka = abs(order) / 1000 if kv > 0 else None
        else:  # a positive order is the rectifier's power, and a negative one the inverter's
            ka = _dc_current(abs(order), kv, line * (order > 0) - compounding)
        if ka is None:
            mw = 0 if link["mdc"] == _CURRENT_ORDER else abs(order)
            grid.not_modelled("impossible voltage schedule of DC line", [name])
            grid.dc_line(**ends, from_mw=mw, to_mw=mw)
            return
        inverter_kv = kv - compounding * ka
        max_kv = min(rectifier.max_dc_kv(ka) - line * ka, inverter.max_dc_kv(ka))
        kv = min(scheduled, max_kv + compounding * ka)
        sent = rectifier.ac_power(inverter_kv + line * ka, ka)
        drawn = inverter.ac_power(inverter_kv, ka)
    if not (rectifier.exact and inverter.exact):
        grid.not_modelled("exact reactive draw of DC line", [name], Affects.AC)
    grid.dc_line(
        **ends, from_mw=sent.real, to_mw=-drawn.real, from_mvar=-sent.imag, to_mvar=-drawn.imag
    )


def _dc_current(mw: float, kv: float, ohms: float) -> float | None:
    """The root I of (kv + ohms·I)·I = mw, or None if the quadratic has no usable one."""
    square = kv**2 + 4 * ohms * mw
    return 2 * mw / (kv + math.sqrt(square)) if kv > 0 and square >= 0 else None


class _ConverterStation:
    """One end of a line-commutated link, at its bus's saved voltage.

    For each bridge, with E at its valves and the firing or extinction angle a,
    Vd = (3√2/π)·E·cos a − (3/π)·Xc·I ∓ 2·Rc·I. Where the saved tap would put a out of its limits,
    the tap moves. Where no tap can reach the scheduled voltage, the link runs below it.
    """

    def __init__(self, grid: NumberedAssembly, link: RawRecord, end: str) -> None:
        def field(key: str, default: float = 0) -> float:
            return float(link.get(key + end, default))

        self._sign, self._count = (1 if end == "r" else -1), max(field("nb"), 1)
        self._ohms, self._commutating_ohms = 2 * field("rc"), 3 / math.pi * field("xc")
        self._min_angle, self._max_angle = sorted(map(math.radians, (field("anmn"), field("anmx"))))
        tap = field("tap") or 1
        ac_kv = grid.buses[link["ip" + end]]["vm_pu"] * field("ebas") * field("tr", 1)
        self._no_load_kv = _NO_LOAD_RATIO * ac_kv / tap
        self._highest_kv = self._no_load_kv * max(1, tap / (field("tmn") or 0.51))
        share = self._count * self._no_load_kv / (link.get("vschd") or math.inf)
        plausible = 1 / _MAX_VOLTAGE_RATIO < share < _MAX_VOLTAGE_RATIO
        self._usable = plausible and 0 <= self._min_angle < math.pi / 2
        self.exact = self._usable and not (field("xcap") or field("ic"))

    def _drop_kv(self, ka: float) -> float:
        return (self._commutating_ohms + self._sign * self._ohms) * ka

    def max_dc_kv(self, ka: float) -> float:
        """The highest DC voltage at a current: at the lowest tap and the smallest angle."""
        max_kv = self._count * (self._highest_kv * math.cos(self._min_angle) - self._drop_kv(ka))
        return max_kv if self._usable else math.inf

    def ac_power(self, kv: float, ka: float) -> complex:
        """P + jQ drawn from the AC bus.

        With the overlap angle μ, cos(a + μ) = cos a − 2·(3/π)·Xc·I/((3√2/π)·E). Data far from the
        schedule gets PowSyBl's cautious power factor, (cos a_max + cos 60°)/2.
        """
        mw = (kv + self._sign * self._count * self._ohms * ka) * ka
        ideal_kv = kv / self._count + self._drop_kv(ka)  # which is (3√2/π)·E·cos a
        overlap_kv = self._commutating_ohms * ka
        if self._usable and 0 <= overlap_kv < ideal_kv:
            angle = math.acos(min(ideal_kv / self._no_load_kv, 1))
            low, high = self._min_angle, self._max_angle
            if not low - _ANGLE_TOLERANCE <= angle <= high + _ANGLE_TOLERANCE:
                angle = min(max(angle, low), high)
            last = math.acos(math.cos(angle) * (1 - 2 * overlap_kv / ideal_kv))
            return complex(self._sign * mw, mw * _q_over_p(angle, last))
        self.exact = False
        power_factor = (max(math.cos(self._max_angle), 0) + math.cos(_MAX_OVERLAP)) / 2
        return complex(self._sign * mw, mw * math.tan(math.acos(power_factor)))


def _q_over_p(first: float, last: float) -> float:
    """Q/P of a bridge that commutates from the angle a to b = a + μ.

    It is (2μ + sin 2a − sin 2b)/(cos 2a − cos 2b), which tends to tan a as μ goes to 0.
    """
    if math.isclose(first, last, abs_tol=1e-6):
        return math.tan(first)
    reactive = 2 * (last - first) + math.sin(2 * first) - math.sin(2 * last)
    return reactive / (math.cos(2 * first) - math.cos(2 * last))


def _add_voltage_source(grid: NumberedAssembly, link: RawRecord) -> None:
    """Add a VSC link. One end feeds DCSET MW into its bus, and the other holds DCSET kV."""
    kinds = [link.get(f"type{end}", 0) for end in (1, 2)]
    ends, name = {"from_bus": link["ibus1"], "to_bus": link["ibus2"]}, link.get("name", link.row)
    if not link.get("mdc", 1) or not all(kinds):
        grid.dc_line(**ends, in_service=False)
        return
    if sorted(kinds) != [_HOLDS_DC_VOLTAGE, _HOLDS_POWER]:
        grid.not_modelled("VSC line without one end in control of power", [name])
        return
    ordered, balancing = (1, 2) if kinds[0] == _HOLDS_POWER else (2, 1)
    injected_mw = {ordered: link.get(f"dcset{ordered}", 0)}
    kv, ka = link.get(f"dcset{balancing}", 0), 0.0
    for _ in range(_ITERATIONS):
        dc_mw = injected_mw[ordered] + _loss_mw(link, ordered, ka)
        if (found := _dc_current(dc_mw, kv, -link.get("rdc", 0))) is None:
            grid.not_modelled("impossible voltage schedule of DC line", [name])
            injected_mw[balancing] = -injected_mw[ordered]
            break
        ka = found
        injected_mw[balancing] = -kv * ka - _loss_mw(link, balancing, ka)
    columns = {"from_mw": -injected_mw[1], "to_mw": injected_mw[2]}
    for end, side in ((1, "from"), (2, "to")):
        setting = link.get(f"acset{end}", 1)
        if link.get(f"mode{end}", 1) == _HOLDS_AC_VOLTAGE:
            bus, remote = link[f"ibus{end}"], link.get(f"vsreg{end}")
            columns[f"{side}_vm_pu"] = grid.local_set_point(bus, remote, setting)
        elif 0 < abs(setting) <= 1:  # a power factor, positive where Q goes the way of P
            columns[f"{side}_mvar"] = injected_mw[end] * math.sqrt(1 - setting**2) / setting
        else:
            grid.not_modelled("power factor of VSC line", [name], Affects.AC)
    grid.dc_line(**ends, **columns)


def _loss_mw(link: RawRecord, end: int, ka: float) -> float:
    """A converter's loss, max(ALOSS + BLOSS·|I|, MINLOSS). The file has kW and amperes."""
    kilowatts = link.get(f"aloss{end}", 0) + link.get(f"bloss{end}", 0) * abs(ka) * 1000
    return float(max(kilowatts, link.get(f"minloss{end}", 0)) / 1000)
