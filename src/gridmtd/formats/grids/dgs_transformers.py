"""A DGS file's transformers, restated so that PowSyBl's import gives PowerFactory's model."""

import cmath
import math
from typing import NamedTuple

from gridmtd.formats.grids.assembly import Fields
from gridmtd.formats.grids.dgs_tables import DgsTables, multiply


class _TapChanger(NamedTuple):
    """A tap changer's attribute names. `position` is the transformer's, the rest its type's."""

    position: str
    neutral: str
    lowest: str
    highest: str
    percent: str
    degrees: str


# For each kind of transformer: its type, its count of parallel units, and what adds up over them.
TYPES = {"ElmTr2": "TypTr2", "ElmTr3": "TypTr3"}
_PARALLEL = {
    "ElmTr2": ("ntnum", "strn pcutr pfe"),
    "ElmTr3": ("nt3nm", "strn3_h strn3_m strn3_l pcut3_h pcut3_m pcut3_l pfe"),
}
_WINDING_TAP = ("n3tap", "n3tp0", "n3tmn", "n3tmx", "du3tp", "ph3tr")
_TAP_CHANGERS = {
    "ElmTr2": [_TapChanger("nntap", "nntap0", "ntpmn", "ntpmx", "dutap", "phitr")],
    "ElmTr3": [_TapChanger(*(f"{name}_{side}" for name in _WINDING_TAP)) for side in "hml"],
}
_IDEAL_SHIFTER = 1  # a value of `tapchtype`


def restate_transformers(tables: DgsTables) -> None:
    """Give each transformer a type of its own, which holds its parallel units and present taps."""
    for table, types in TYPES.items():
        shared = dict(tables[types])
        for key, row in tables[table].items():
            if row.get("typ_id") not in shared:
                continue
            tables[types].pop(row["typ_id"], None)
            own = tables[types][f"type of {key}"] = dict(shared[row["typ_id"]])
            own.pop("for_name", None)
            row["typ_id"] = f"type of {key}"
            count, summed = _PARALLEL[table]
            multiply(own, summed, max(row.pop(count, 1), 1))
            if not any(name.startswith("mTaps") for name in row):
                for changer in _TAP_CHANGERS[table]:
                    _as_one_step(tables, table, row, changer)


def _as_one_step(tables: DgsTables, table: str, row: Fields, tap: _TapChanger) -> None:
    """Replace a tap changer by one with a single step, which gives the present ratio and shift.

    In PowerFactory, n steps of Δu at the angle φ give the complex ratio 1 + n·Δu·e^(jφ), or the
    shift n·φ if Δu is 0. PowSyBl would take φ as the shift of every step.
    """
    types = TYPES[table]
    own = tables[types][row["typ_id"]]
    percent, degrees = own.get(tap.percent, 0), own.get(tap.degrees, 0)
    if own.get("tapchtype") == _IDEAL_SHIFTER and "dphitap" in own:
        percent, degrees = 0, own["dphitap"]
        del own["tapchtype"]
    if own.get("itapch") == 0:  # there is no tap changer
        percent = degrees = 0
    steps = 0
    if percent or degrees:
        if tap.position not in row or tap.neutral not in own:
            return  # the import names the attribute that is missing
        position = row[tap.position]
        position = min(max(position, own.get(tap.lowest, position)), own.get(tap.highest, position))
        steps = position - own[tap.neutral]
    elif table == "ElmTr2" and "tap_side" not in own:
        tables.put(types, own, "tap_side", 0)
    if steps and percent:
        ratio, shift = cmath.polar(1 + cmath.rect(steps * percent / 100, math.radians(degrees)))
        percent, degrees = 100 * (ratio - 1), math.degrees(shift)
    elif steps:
        degrees *= steps
    step = {tap.percent: float(percent), tap.degrees: float(degrees)}
    for name, value in (step | {tap.neutral: 0, tap.lowest: 0, tap.highest: 1}).items():
        tables.put(types, own, name, value)
    tables.put(table, row, tap.position, int(bool(steps)))
