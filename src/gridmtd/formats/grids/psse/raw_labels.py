"""The sections that the comment on an end mark names: `0 / END OF BUS DATA, BEGIN LOAD DATA`."""

import re

# How each table's name starts. A longer name comes before the one that it starts with.
_NAMES = {
    "bus": "BUS",
    "loadtype": "LOAD TYPE",
    "load": "LOAD",
    "fixshunt": "FIXED",
    "voltagedroop": "VOLTAGE DROOP",
    "generator": "GEN",
    "swdratset": "SWITCHING DEVICE RATING",
    "acline": "BRANCH|NON TRANSFORMER",
    "sysswd": "SYSTEM SWITCHING|SWITCHING DEVICE",
    "impcor": "(TRANSFORMER )?IMPEDANCE CORRECTION",
    "transformer": "TRANSFORMER(?! ADJUST)",
    "area": "AREA",
    "twotermdc": "TWO TERMINAL",
    "vscdc": "VSC|VOLTAGE SOURCE",
    "ntermdc": "MULTI TERMINAL",
    "msline": "MULTI SECTION",
    "zone": "ZONE",
    "iatrans": "INTER ?AREA",
    "owner": "OWNER",
    "facts": "FACTS",
    "swshunt": "SWITCHED SHUNT",
    "gne": "GNE",
    "indmach": "INDUCTION",
    "itfelmt": "INTERFACE ELEMENT",
    "interface": "INTERFACE",
    "sub": "SUBSTATION",
}


def named_after(words: str, line: str) -> str | None:
    """The table that follows `END OF` or `BEGIN` in a line, if it is a known one."""
    rest = re.sub(r"[\s-]+", " ", line.upper()).partition(f"{words} ")[2]
    return next((table for table, name in _NAMES.items() if re.match(name, rest)), None)
