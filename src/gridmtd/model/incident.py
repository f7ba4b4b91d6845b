"""Something that a simulation is told to make happen."""

from dataclasses import dataclass

from gridmtd.model.readings import Point

INCIDENTS = ("attack", "outage", "open", "stuck", "meter")


@dataclass(frozen=True)
class Incident:
    """A scripted event, which lasts from trial `first` to `last`, counted from 1.

    An `attack` shifts a bus by `size` rad. A branch is out in an `outage`, and `open` if its status
    does not say so. A `stuck` device stays at the ratio `size`, or where it was. A `meter` is off
    by `size` in its own unit. `row` is that of the bus or the branch, from 0.
    """

    kind: str
    where: str
    row: int
    meter: Point | None
    first: int
    last: int
    size: float | None
