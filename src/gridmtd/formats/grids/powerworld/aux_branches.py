"""Lines, switching devices and transformers, with their shunts."""

import math
from collections import defaultdict

from gridmtd.errors import InputError, listed
from gridmtd.formats.grids.assembly import Fields
from gridmtd.formats.grids.numbered import RATINGS, NumberedAssembly
from gridmtd.formats.grids.omissions import Affects
from gridmtd.formats.grids.powerworld.aux_fields import SIDES, located
from gridmtd.formats.grids.powerworld.aux_objects import AuxCase, AuxObject
from gridmtd.formats.grids.windings import Winding, add_star

# Device types, without their spaces.
_SWITCHES = ("breaker", "disconnect", "loadbreak", "grounddisconnect", "fuse", "zbr", "switch")
_LINES = ("", "line", "seriescap")
_WINDING = "transformerwinding"
_MAX_SWITCH_PU = 1e-3  # a switch's reactance is a token, 1e-4 or less, that keeps a solver going
_REACTANCE_TOLERANCE = 0.01  # the share by which one reactance, written on two bases, may differ


def add_branches(grid: NumberedAssembly, case: AuxCase) -> None:
    branches, units = case.all("branch"), case.all("3wxformer")
    if not branches and not units:
        raise InputError(
            "there are no Branch objects; check that the file is not cut short, and that it holds "
            "the complete case"
        )
    unexpanded = _units_without_windings(case)
    _place_line_shunts(grid, case)
    high_impedance: list[str] = []
    for branch in branches:
        _add_branch(grid, branch, high_impedance)
    if high_impedance:
        grid.notices.append(
            f"Closed switch {listed(high_impedance, 5)} has more than {_MAX_SWITCH_PU:g} pu of "
            "impedance, and keeps it. Set that to 0 if its buses should count as one."
        )
    for unit in unexpanded:
        _add_three_winding(grid, case, unit)
    _report_ambiguities(grid, case)


def _report_ambiguities(grid: NumberedAssembly, case: AuxCase) -> None:
    """Report multi-section lines that are open while no section is, and reversed repeats.

    A multi-section line only groups branches, whose own statuses count.
    """
    branches = case.all("branch")
    opened = {bus for branch in branches if not branch.flag("LineStatus") for bus in branch.buses}
    grid.not_modelled(
        "open status, which its sections lack, of multi-section line",
        (
            line.label
            for line in case.all("multisectionline")
            if line.word("MSLineStatus") == "open" and opened.isdisjoint(line.buses)
        ),
    )
    both_ways = [
        branch.label
        for branch in branches
        if branch.buses < branch.buses[::-1]
        and (branch.buses[::-1], branch.id.upper()) in case.objects["branch"]
    ]
    if both_ways:
        grid.notices.append(
            f"Branch {listed(both_ways, 5)} is given again with its buses in the other order, and "
            "counts as two in parallel. Delete one row if they are the same branch."
        )


def _device_type(branch: AuxObject) -> str:
    return branch.word("BranchDeviceType").replace(" ", "")


def _add_branch(grid: NumberedAssembly, branch: AuxObject, high_impedance: list[str]) -> None:
    """Add a branch. A closed switch that keeps its impedance is listed in `high_impedance`."""
    device, closed = _device_type(branch), branch.flag("LineStatus")
    is_switch, bypassed = device.startswith(_SWITCHES), branch.flag("SeriesCapStatus", False)
    if not (branch.has_reactance or is_switch or bypassed):
        if closed:
            raise branch.error(
                f"branch {branch.label} has no reactance; give its LineX, or X, or correct its "
                "buses and circuit if another row has that"
            )
        grid.not_modelled("missing reactance of the open branch", [branch.label])
    impedance, shunt, magnetising, tap, shift = _on_system_base(grid, branch)
    if bypassed or (closed and is_switch and abs(impedance) <= _MAX_SWITCH_PU):
        impedance = 0j
    elif closed and is_switch:
        high_impedance.append(branch.label)
    is_transformer = device.startswith("transformer") or branch.flag("LineXfmr", False)
    if not is_transformer and (device or "LineXfmr" in branch):
        if closed and tap not in (0, 1):
            grid.not_modelled("tap of what the file calls no transformer:", [branch.label])
        tap = 0
    elif not is_transformer:  # the file does not say
        is_transformer = tap not in (0, 1) or bool(shift) or "LineX:1" in branch
    y_from, y_to = (
        branch.complex_of(located("LineShuntMW", end), located("LineShuntMVR", end)) / grid.base_mva
        for end in (0, 1)
    )
    grid.branch(
        shunt / 2,
        shunt / 2,
        from_bus=branch.buses[0],
        to_bus=branch.buses[1],
        r_pu=impedance.real,
        x_pu=impedance.imag,
        tap=(tap or 1) if is_transformer else 0,
        shift_deg=shift,
        from_g_pu=(y_from + magnetising).real,
        from_b_pu=(y_from + magnetising).imag,
        to_g_pu=y_to.real,
        to_b_pu=y_to.imag,
        in_service=closed,
        movable=not is_switch and device != _WINDING,
        transformer=is_transformer,
        circuit=branch.id,
        name=branch.label,
        **_ratings(grid, branch, "LineAMVA"),
    )
    if closed:
        _report_controls(grid, branch, 0)
        if not (is_switch or device in _LINES or device.startswith("transformer")):
            grid.not_modelled(f"device type {branch['BranchDeviceType'][:30]!r} of", [branch.label])


def _on_system_base(
    grid: NumberedAssembly, branch: AuxObject
) -> tuple[complex, complex, complex, float, float]:
    """The impedance, the whole shunt of the π, the magnetising admittance, the tap and the shift.

    A file may give each on the system's base, or at location 1 on the transformer's own. Let n₁ and
    n₂ be the windings' nominal voltages in per unit, with the to end's fixed tap in n₂, and s the
    transformer's MVA base over the system's. Then z = z_own·n₂²/s, y = y_own·s/n₂²,
    y_mag = y_mag_own·s/n₁², and tap = (moving tap + fixed tap − 1)·n₁/n₂.
    """
    from_ratio, to_ratio = (_nominal_pu(grid, branch, "XFNominalKV", end) for end in (0, 1))
    to_ratio *= branch.number("XFFixedTap:1") or 1
    base_ratio = (branch.number("XFMVABase") or grid.base_mva) / grid.base_mva
    scale = to_ratio**2 / base_ratio

    def system_value(real: str, imaginary: str, own_to_system: float) -> complex:
        parts = (
            branch.number(name, branch.number(f"{name}:1") * own_to_system)
            for name in (real, imaginary)
        )
        return complex(*parts)

    impedance, own_x = system_value("LineR", "LineX", scale), branch.number("LineX:1") * scale
    if (
        own_x
        and ("XFMVABase" in branch or branch.is_later("LineX:1", "LineX"))
        and not math.isclose(own_x, impedance.imag, rel_tol=_REACTANCE_TOLERANCE)
    ):
        grid.not_modelled("second, different reactance of", [branch.label])
    tap, shift = branch.number("LineTap"), branch.number("LinePhase")
    if branch.word("LineXFType") == "phase":
        shift = branch.number("LinePhase", branch.number("LineTapPhase"))
    elif not tap and "LineTap:1" not in branch:
        tap = branch.number("LineTapPhase")
    if not tap:
        moving, fixed = (branch.number(name) or 1 for name in ("LineTap:1", "XFFixedTap"))
        tap = (moving + fixed - 1) * from_ratio / to_ratio
    magnetising = system_value(
        "XfrmerMagnetizingG", "XfrmerMagnetizingB", base_ratio / from_ratio**2
    )
    return impedance, system_value("LineG", "LineC", 1 / scale), magnetising, tap, shift


def _nominal_pu(grid: NumberedAssembly, unit: AuxObject, nominal: str, end: int) -> float:
    """A winding's nominal voltage, in per unit of its bus's."""
    base_kv = grid.buses[unit.buses[end]]["base_kv"]
    return float((unit.number(located(nominal, end)) or base_kv) / base_kv) if base_kv else 1.0


def _ratings(grid: NumberedAssembly, branch: AuxObject, name: str) -> Fields:
    """A branch's three ratings. Where there is none in MVA, one in amperes gives √3·kV·kA."""
    mva_per_ampere = math.sqrt(3) * grid.buses[branch.buses[0]]["base_kv"] / 1000
    return {
        key: branch.number(
            located(name, at), branch.number(located("LineLimAmp", at)) * mva_per_ampere
        )
        for at, key in enumerate(RATINGS)
    }


def _report_controls(grid: NumberedAssembly, unit: AuxObject, winding: int) -> None:
    if unit.number(located("XFTableNum", winding)):
        grid.not_modelled("impedance correction table of", [unit.label])
    control = unit.word(located("LineXFType", winding))
    if unit.word(located("XFAuto", winding)) in ("yes", "opf") and control != "fixed":
        grid.report_control(unit.label, flow=control == "phase")


def _place_line_shunts(grid: NumberedAssembly, case: AuxCase) -> None:
    """Sum the LineShunt objects at each end of a branch, in place of the branch's own total."""
    totals = defaultdict[tuple[tuple[int, ...], str, int], complex](complex)
    for shunt in case.all("lineshunt"):
        *ends, bus = shunt.buses
        branch = case.branch(ends[0], ends[1], shunt.get("LineCircuit", "1"))
        if branch is None or bus not in ends:
            grid.not_modelled("shunt on an unknown line at bus", [bus], Affects.AC)
            continue
        parts = (
            shunt.number(f"{name}:3", shunt.number(f"{name}:2") * grid.base_mva)
            for name in ("LineShuntMW", "LineShuntMVR")
        )
        end = branch.buses.index(bus)
        place = branch.buses, branch.id, end
        totals[place] += complex(*parts) * shunt.flag("LineShuntStatus")
        branch[located("LineShuntMW", end)] = repr(totals[place].real)
        branch[located("LineShuntMVR", end)] = repr(totals[place].imag)


def _units_without_windings(case: AuxCase) -> list[AuxObject]:
    """The three-winding transformers whose legs the file does not also give as branches.

    Where it does give them, those branches are marked as windings.
    """
    stars = defaultdict(list)  # the buses that a winding joins to each bus
    for branch in case.all("branch"):
        if _device_type(branch) == _WINDING:
            for near, far in (branch.buses, branch.buses[::-1]):
                stars[near].append(far)
    unexpanded = []
    for unit in case.all("3wxformer"):
        named = case.bus_of(unit.get("BusNum3W:3", "0"))
        legs: list[AuxObject] = []
        for star in [named] if named else stars[unit.buses[0]]:
            found = (case.branch(bus, star, unit.id) for bus in unit.buses)
            legs = max(legs, [leg for leg in found if leg is not None], key=len)
        if named and 0 < len(legs) < len(SIDES):
            raise unit.error(
                f"only some windings of {unit.label} are given as branches; give all three, or none"
            )
        if len(legs) < len(SIDES):
            unexpanded.append(unit)
            continue
        for at, leg in enumerate(legs):
            leg["BranchDeviceType"] = _WINDING
            if (status := unit.get(located("LineStatus", at))) and unit.line > leg.line:
                leg["LineStatus"] = status
    return unexpanded


def _add_three_winding(grid: NumberedAssembly, case: AuxCase, unit: AuxObject) -> None:
    """Add a star. Impedances are on the system's base at locations 0-2, and their own at 3-5."""
    base_ratios = [(unit.number(located("XFMVABase", at)) / grid.base_mva) or 1 for at in range(3)]
    pairs, windings = [], []
    for at, side in enumerate(SIDES):
        if located("X3W", at) not in unit and f"X3W:{at + 3}" not in unit:
            raise unit.error(
                f"transformer {unit.label} has no reactance; give its {located('X3W', at)}, or "
                f"Xbase{side}{SIDES[at - 2]}"
            )
        parts = (
            unit.number(located(name, at), unit.number(f"{name}:{at + 3}") / base_ratios[at])
            for name in ("R3W", "X3W")
        )
        pairs.append(complex(*parts))
        moving, fixed = (unit.number(located("Tap3W", i)) or 1 for i in (at and at + 3, at + 1))
        windings.append(
            Winding(
                unit.buses[at],
                moving * fixed * _nominal_pu(grid, unit, "NomVolt3W", at),
                unit.number(located("LinePhase", at)),
                unit.flag(located("LineStatus", at)),
                _ratings(grid, unit, f"LineMVA{side}") | {"circuit": unit.id},
            )
        )
        if windings[-1].in_service:
            _report_controls(grid, unit, at)
    for part in "GB":
        name = f"3WXFMagnetizing{part}"
        admittance = unit.number(name, unit.number(f"{name}:1") * base_ratios[0])
        windings[0].columns[f"from_{part.lower()}_pu"] = admittance
    star = case.bus_of(unit.get("BusNum3W:3", "0")) or 0
    add_star(
        grid, unit.label, windings, pairs, star if ((star,), "1") in case.objects["bus"] else 0
    )
