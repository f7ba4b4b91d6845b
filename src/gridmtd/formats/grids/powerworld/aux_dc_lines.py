"""Two-terminal DC lines. PowerWorld's have the data of PSS/E's, and so share their equations."""

from gridmtd.formats.grids.numbered import NumberedAssembly
from gridmtd.formats.grids.omissions import Affects
from gridmtd.formats.grids.powerworld.aux_fields import located
from gridmtd.formats.grids.powerworld.aux_objects import AuxCase, AuxObject
from gridmtd.formats.grids.psse import raw_converters
from gridmtd.formats.grids.psse.raw_records import RawCase

# PSS/E's names for the fields, and its codes for the modes.
_LINE_COMMUTATED = {
    **{"DCLSetVolt": "vschd", "DCLR": "rdc", "DCRComp": "rcomp"},
    **{"NumBridges": "nbr", "DCBaseAC": "ebasr", "DCRC": "rcr", "DCXC": "xcr"},
    **{"NumBridges:1": "nbi", "DCBaseAC:1": "ebasi", "DCRC:1": "rci", "DCXC:1": "xci"},
    **{"DCLAlphaMin": "anmnr", "DCLAlphaMax": "anmxr", "DCLGammaMin": "anmni"},
    **{"DCLGammaMax": "anmxi", "DCLRTR": "trr", "DCLRTAP": "tapr", "DCLRTMN": "tmnr"},
    **{"DCLITR": "tri", "DCLITAP": "tapi", "DCLITMN": "tmni"},
}
_CONVERTER = ("DCSet", "ACSet", "ALoss", "BLoss", "MinLoss")
_POWER, _CURRENT = 1, 2
_MODES = {
    "blocked": 0,
    "": _POWER,
    "power": _POWER,
    "mw": _POWER,
    "current": _CURRENT,
    "amps": _CURRENT,
}
_DC_MODES = {"outofservice": 0, "voltage": 1, "power": 2}
_AC_MODES = {"": 1, "voltage": 1, "powerfactor": 2}


def add_dc_lines(grid: NumberedAssembly, case: AuxCase) -> None:
    raw = RawCase()
    for link in case.all("dctransmissionline"):
        _add_line_commutated(grid, raw, link)
    for link in case.all("vscdcline"):
        _add_voltage_source(raw, link)
    raw_converters.add_dc_lines(grid, raw)


def _mode(link: AuxObject, name: str, codes: dict[str, int]) -> int:
    if (word := "".join(filter(str.isalnum, link.word(name)))) not in codes:
        choices = " or ".join(filter(None, codes))
        raise link.error(
            f"{name} of a DC line cannot be {link.get(name, '')[:30]!r}; give {choices}"
        )
    return codes[word]


def _add_line_commutated(grid: NumberedAssembly, raw: RawCase, link: AuxObject) -> None:
    """Restate an LCC link as a PSS/E record. A negative set-point is for the inverter's end."""
    mode = _mode(link, "DCLMode", _MODES) if link.flag("LineStatus") else 0
    if mode and {"DCLSetPoint", "DCLSetPointMag"}.isdisjoint(link):
        raise link.error(f"DC line {link.label} has no set-point; give its DCLSetPoint")
    sign = -1 if link.word("DCLSetPointSpecifiedEnd").startswith("inv") else 1
    order = link.number("DCLSetPoint", sign * link.number("DCLSetPointMag"))
    if mode and order and not link.number("DCLSetVolt"):
        if mode == _CURRENT:
            raise link.error(
                f"DC line {link.label} has amperes and no voltage; give its DCLSetVolt"
            )
        grid.dc_line(
            from_bus=link.buses[0], to_bus=link.buses[1], from_mw=abs(order), to_mw=abs(order)
        )
        grid.not_modelled("reactive draw of DC line", [link.label], Affects.AC)
        grid.not_modelled("losses of DC line", [link.label] if link.number("DCLR") else [])
        return
    record = raw.record("twotermdc", link.line)
    record.update(name=link.label, ipr=link.buses[0], ipi=link.buses[1], mdc=mode, setvl=order)
    record.update(
        {key: link.number(name) for name, key in _LINE_COMMUTATED.items() if name in link}
    )


def _add_voltage_source(raw: RawCase, link: AuxObject) -> None:
    record = raw.record("vscdc", link.line)
    record.update(name=link.id, ibus1=link.buses[0], ibus2=link.buses[1], rdc=link.number("DCLR"))
    if not link.flag("LineStatus"):
        return
    for at, end in enumerate("12"):
        record[f"type{end}"] = _mode(link, located("DCMode", at), _DC_MODES)
        record[f"mode{end}"] = _mode(link, located("ACMode", at), _AC_MODES)
        record[f"vsreg{end}"] = int(link.number(located("GenRegNum", at)))
        if record[f"type{end}"] and located("DCSet", at) not in link:
            raise link.error(f"DC line {link.id} has no set-point; give its {located('DCSet', at)}")
        for name in _CONVERTER:
            if located(name, at) in link:
                record[name.lower() + end] = link.number(located(name, at))
