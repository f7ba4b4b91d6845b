"""Something that a simulation is told to make happen, and what came of it."""

from dataclasses import dataclass

from gridmtd.model.readings import Point
from gridmtd.model.spool import Record

FAULTS = ("outage", "open", "stuck", "meter")  # every other kind of incident is an attack
DATA_ERRORS = ("x_error", "r_error", "charging_error", "gain_error")  # of a worn grid
OWN_ATTACK = "own"  # the kind that a researcher's own function plays
WHOLE_GRID = "all"


@dataclass(frozen=True)
class AttackRule:
    """What a row of events may say for a kind of attack. At the size `neutral` it does nothing."""

    meaning: str  # of its size
    least: float
    most: float
    neutral: float = 0.0
    is_lag: bool = False  # a count of snapshots, which cannot reach back before the first
    takes_whole_grid: bool = False


@dataclass(frozen=True)
class Incident:
    """A scripted event, which lasts from trial `first` to `last`, counted from 1.

    A branch is out in an `outage`, and `open` if its status does not say so. A `stuck` device stays
    at the ratio `size`, or where it was. A `meter` is off by `size` in its own unit. `row` is that
    of the bus or the branch, from 0.

    An attack is on `buses`, which go by their rows too. It has a `size` in the unit of its kind, or
    else aims at a false flow of `mw`.
    """

    kind: str
    where: str
    row: int
    meter: Point | None
    first: int
    last: int
    size: float | None
    buses: tuple[int, ...] = ()
    mw: float | None = None

    @property
    def is_attack(self) -> bool:
        return self.kind not in FAULTS


@dataclass(frozen=True)
class TrueIncident:
    """An incident as it was played. Branches go by their rows, from 1.

    A false flow is the error in a branch's estimated MW, on average over the attack.
    `falsified_branches` are those where it was of the order of the largest, the worst first.
    """

    incident: Incident
    false_flow_mw: float | None = None
    falsified_branches: tuple[int, ...] = ()

    def record(self) -> Record:
        """In the order of a truth file's columns."""
        keys = "kind", "where", "first", "last", "size"
        return {key: getattr(self.incident, key) for key in keys} | {
            "false_flow_mw": self.false_flow_mw,
            "false_flow_branch": next(iter(self.falsified_branches), None),
        }
