"""Transformers that are given winding by winding, as in PSS/E, PSLF and PowerWorld."""

import cmath
import math
from typing import Any, NamedTuple

from gridmtd.formats.grids.assembly import Assembly, Fields
from gridmtd.model.elements import ISOLATED, PQ

_DIGITS = 14  # a star's reactances are rounded, so that a leg that cancels out is exactly 0


class Winding(NamedTuple):
    bus: int
    ratio: float  # in per unit of its bus's base voltage
    shift_deg: float
    in_service: bool
    columns: Fields  # any others of its branch, such as ratings
    factor: complex = 1  # on the impedance of its leg, from a correction table


def add_two_winding(
    grid: Assembly, one: Winding, other: Winding, z_pu: complex, **columns: Any
) -> None:
    """Add the branch for two ideal windings with the impedance z between them.

    A branch has one ratio, at its from end. With ratios t₁, t₂ and phase shifts θ₁, θ₂, it gets
    tap = t₁/t₂, shift = θ₁ − θ₂ and impedance z·t₂². `columns` go over those of the first winding.
    """
    grid.branch(
        from_bus=one.bus,
        to_bus=other.bus,
        r_pu=z_pu.real * other.ratio**2,
        x_pu=z_pu.imag * other.ratio**2,
        tap=one.ratio / other.ratio,
        shift_deg=one.shift_deg - other.shift_deg,
        transformer=True,
        **(one.columns | columns),
    )


def add_star(
    grid: Assembly,
    name: str,
    windings: list[Winding],
    pairs: list[complex],
    star: int = 0,
    saved: tuple[float, float] | None = None,
) -> None:
    """Add a three-winding transformer as its star equivalent, of three branches.

    `pairs` are the impedances z₁₂, z₂₃ and z₃₁ on the system's base. The leg of winding 1 has
    z₁ = (z₁₂ + z₃₁ − z₂₃)/2, and the others likewise. `star` is the star point's bus, and `saved`
    its voltage and angle, if the file has them.
    """
    legs = [(pairs[i] + pairs[i - 1] - pairs[i - 2]) / 2 for i in range(3)]
    legs = [complex(leg.real, round(leg.imag, _DIGITS)) for leg in legs]
    corrected = [(each, leg * each.factor) for each, leg in zip(windings, legs, strict=True)]
    live = [(each, leg) for each, leg in corrected if each.in_service and grid.is_live(each.bus)]
    # A leg without reactance joins the star to its bus, so the others take over its ratio.
    ratio, shift = next(((w.ratio, w.shift_deg) for w, leg in live if not leg.imag), (1.0, 0.0))
    if not star:
        star = grid.added_bus(f"the star point of {name}", kind=PQ if live else ISOLATED)
        if saved:
            grid.buses[star] |= {"vm_pu": saved[0] * ratio, "va_deg": saved[1] + shift}
        elif live and all(leg.imag for _, leg in live):
            grid.buses[star] |= _star_voltage(grid, live)
    centre = Winding(star, ratio, shift, True, {})
    for number, (winding, leg) in enumerate(corrected, start=1):
        label, on = f"{name} winding {number}", winding.in_service
        add_two_winding(grid, winding, centre, leg, name=label, in_service=on, movable=False)


def _star_voltage(grid: Assembly, legs: list[tuple[Winding, complex]]) -> Fields:
    """The star point's voltage by Millman's theorem, V = Σ(Vᵢ/zᵢ) / Σ(1/zᵢ).

    Vᵢ is the saved voltage of a winding's bus, divided by the winding's complex ratio.
    """
    currents = (
        cmath.rect(bus["vm_pu"] / each.ratio, math.radians(bus["va_deg"] - each.shift_deg)) / leg
        for each, leg in legs
        for bus in [grid.buses[each.bus]]
    )
    magnitude, angle = cmath.polar(sum(currents) / (sum(1 / leg for _, leg in legs) or 1))
    return {"vm_pu": magnitude, "va_deg": math.degrees(angle)}
