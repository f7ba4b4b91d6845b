"""The stored sample of a state file, with its inputs and its layout.

Usage: python tests/saved_states.py [RELEASE]. It writes tests/data/states/vN for the present format
version, or vN-RELEASE for a later release that adds fields. A released folder never changes.
"""

import json
import shutil
import sys
from dataclasses import MISSING, fields, is_dataclass
from pathlib import Path
from types import UnionType
from typing import Union, get_args, get_origin

import numpy as np
import pandas as pd
from feeds import PROTECTED, eventful_day
from field import Field

import gridmtd
from gridmtd.api.kept_state import state_classes
from gridmtd.formats.plain_data import field_types
from gridmtd.formats.state_files import STATE_VERSION

SAMPLES = Path(__file__).parent / "data" / "states"
SAVED_AFTER, SNAPSHOTS = 17, 19  # an attack and a wild meter go on through both


def layout_of(classes):
    """For each class: its members, or else each field's types and whether it has a default."""
    return {
        name: _fields_of(kind) if is_dataclass(kind) else {each.name: {} for each in kind}
        for name, kind in sorted(classes.items())
    }


def _fields_of(kind):
    return {
        each.name: {
            "types": _alternatives(field_types(kind)[each.name]),
            "default": each.default is not MISSING or each.default_factory is not MISSING,
        }
        for each in fields(kind)
        if each.init
    }


def _alternatives(kind):
    """In words that hang on no version of Python or NumPy."""
    origin, parts = get_origin(kind), get_args(kind)
    if origin in (Union, UnionType):
        return sorted(name for part in parts for name in _alternatives(part))
    name = getattr(origin or kind, "__name__", str(kind))
    if name in ("ndarray", "NDArray"):
        return ["array"]
    inner = ", ".join(" | ".join(_alternatives(part)) for part in parts)
    return [f"{name}[{inner}]" if parts else name]


def breaks(stored, now):
    """The changes of a layout after which a file with the `stored` one may not open."""
    for name, parts in stored.items():
        if name not in now:
            yield f"{name} is gone"
            continue
        for key, part in parts.items():
            if key not in now[name]:
                yield f"{name}.{key} is gone"
            elif not {*part.get("types", ())} <= {*now[name][key].get("types", ())}:
                yield f"{name}.{key} has another type"
        for key, part in now[name].items():
            if key not in parts and not part.get("default", True):
                yield f"{name}.{key} is new, and has no default"


def monitored(folder, state, snapshots):
    return gridmtd.monitor(
        "case14",
        pd.read_csv(folder / "readings.csv")[:snapshots],
        folder / "schedule.json",
        protected_meters=PROTECTED,
        calibration=folder / "calibration.json",
        state=state,
    )


def write_sample(folder):
    shutil.rmtree(folder, ignore_errors=True)
    folder.mkdir(parents=True)
    schedule, table = eventful_day(gridmtd.plan("case14"))
    field, rng = Field("case14"), np.random.default_rng(1)
    history = field.read_day(rng, schedule.moves, field.day(rng, schedule.moves, 2))
    gridmtd.save(schedule, folder / "schedule.json")
    gridmtd.calibrate("case14", history, schedule, out=folder / "calibration.json")
    table[:SNAPSHOTS].to_csv(folder / "readings.csv", index=False)
    monitored(folder, folder / "run.state", SAVED_AFTER)
    (folder / "layout.json").write_text(json.dumps(layout_of(state_classes()), indent=1) + "\n")


if __name__ == "__main__":
    write_sample(SAMPLES / "-".join([f"v{STATE_VERSION}", *sys.argv[1:]]))
