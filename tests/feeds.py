"""A short day of case14 as a table, and the comparison of two runs of `monitor` on it."""

import numpy as np
import pandas as pd
import pytest
from field import Field

import gridmtd

PROTECTED = ["from:13", "bus:12"]
PART_KEYS = ("earlier_snapshots", "interrupted", "notices")


def eventful_day(plan):
    """A schedule of 10 moves, and 40 snapshots with an attack, a wild meter and an open line."""
    field, rng = Field("case14"), np.random.default_rng(0)
    schedule = gridmtd.schedule("case14", plan, moves=10, seed=0)
    voltages = field.day(rng, schedule.moves, 4)
    table = field.read_day(rng, schedule.moves, voltages, field.bias(40, 4, 0.04, 7, 20))
    table.loc[14:21, "from:7"] += 300
    table.loc[28:31, field.names] = field.snapshots(rng, 4, schedule.moves[7], out=[3]).to_numpy()
    table["time"] = pd.date_range("2026-01-05", periods=40, freq="min").astype(str)
    return schedule, table.round(4)


def nearly(value):
    """Numbers within the solver's tolerance, at any depth."""
    if isinstance(value, dict):
        return {key: nearly(each) for key, each in value.items()}
    if isinstance(value, list):
        return [nearly(each) for each in value]
    return pytest.approx(value, rel=2e-3, abs=2e-3) if isinstance(value, float) else value


def findings(document):
    """All of a result's JSON that does not hang on how the run was cut."""
    return {key: value for key, value in document.items() if key not in PART_KEYS}
