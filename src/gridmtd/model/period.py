"""The load in one period of a schedule."""

from dataclasses import dataclass

from gridmtd.arrays import Floats


@dataclass(frozen=True, eq=False)
class Period:
    label: str
    load_mw: Floats  # for each node
