"""Checks on a RAW file's text for the faults that `powerio` would pass over in silence."""

import re
from itertools import chain, cycle

from gridmtd.errors import InputError

_SECTIONS = (
    "BUS,LOAD,FIXED SHUNT,GENERATOR,BRANCH,SYSTEM SWITCHING DEVICE,TRANSFORMER,AREA,"
    "TWO-TERMINAL DC,VOLTAGE SOURCE CONVERTER,IMPEDANCE CORRECTION,MULTI-TERMINAL DC,"
    "MULTI-SECTION LINE,ZONE,INTER-AREA TRANSFER,OWNER,FACTS CONTROL DEVICE,SWITCHED SHUNT,"
    "GNE DEVICE,INDUCTION MACHINE,SUBSTATION"
)
_SECTION_END = re.compile(r"\s*0\s*(/.*)?")
_REMEDY = "open it in PSS/E and save it as RAW version 33 or 35"


def checked_raw(text: str) -> str:
    """The text of a whole file in a version that we read, with every section labelled.

    `powerio` finds sections by the comments on their end marks, which the format does not require.
    """
    lines = [line for line in text.split("\n") if not line.lstrip().startswith("@!")]
    header = re.split(r"[,\s]+", lines[0].partition("/")[0].strip()) if lines else []
    if len(header) < 3 or not header[2].isdecimal():
        raise InputError(
            f"line 1 has no RAW version, as in files of version 30 or older; {_REMEDY}"
        )
    if not 32 <= (version := int(header[2][:9])) <= 35:
        raise InputError(f"RAW version {version} cannot be read, only 32 to 35; {_REMEDY}")
    if header[0] != "0":
        raise InputError(f"this is a change case, which adds to another; {_REMEDY}")
    sections = [name for name in _SECTIONS.split(",") if version >= 34 or "SYSTEM" not in name]
    ends = [at for at, line in enumerate(lines) if at >= 3 and _SECTION_END.fullmatch(line)]
    if not any(line.strip().upper() == "Q" for line in lines[3:]):
        last = max(at for at, line in enumerate(lines) if line.strip())
        if len(ends) <= sections.index("SWITCHED SHUNT") or ends[-1] != last:
            raise InputError("the file is cut short: it ends without its closing Q; save it again")
    if ends and not any("BEGIN" in lines[at].upper() for at in ends):
        if any(line.strip()[:1].isdecimal() for line in lines[3 : ends[0]]):
            del sections[0]  # there is no system-wide data before the buses
        parts = cycle(("NODE", "SWITCHING DEVICE", "TERMINAL"))
        labels = chain(
            (f"BEGIN {name}" for name in sections), (f"END OF SUBSTATION {p}" for p in parts)
        )
        for at, label in zip(ends, labels, strict=False):
            lines[at] = f"0 / {label} DATA"
        if len(ends) > len(sections):
            lines[ends[-1]] = "0 / END OF SUBSTATION DATA"
    return "\n".join(lines)
