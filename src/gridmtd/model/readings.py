"""Snapshots of meter readings."""

from dataclasses import dataclass

from gridmtd.arrays import Floats


@dataclass(frozen=True, eq=False)
class Batch:
    """`values_mw` is snapshots by meters, with NaN where a meter is out."""

    rows: list[int]
    times: list[str]
    values_mw: Floats
