"""The options for reading a table of readings."""

from dataclasses import dataclass

from gridmtd.errors import InputError
from gridmtd.formats.tables.tags import Tags
from gridmtd.model.readings import CarryOver, Noise

_INTERVALS = (1e-9, 1e9)  # seconds: no clock is finer, and no table is longer


@dataclass(frozen=True)
class ReadingRules:
    tags: Tags
    noise: Noise
    moves: int  # how many the plan has; 0 without one
    move: int | None  # the move in force until the readings name one; None if they must name it
    in_order: bool  # whether even a wide data frame or stream must be in time order
    interval: float = 0.0  # in seconds, to which a long table's times are rounded
    hold: float = 0.0  # the seconds for which a meter that is not listed keeps its last value
    carried: CarryOver | None = None  # from an earlier part of the same readings

    def __post_init__(self) -> None:
        if self.carried and not self.carried.meters:  # as from readings that were never a table
            object.__setattr__(self, "carried", None)
        if not self.hold >= 0:
            raise InputError(
                f"the hold is {self.hold:g}; give the seconds for which a value stays good"
            )
        if self.interval and not _INTERVALS[0] <= self.interval <= _INTERVALS[1]:
            raise InputError(
                f"the interval is {self.interval:g} seconds, and no readings are that far apart; "
                "give the seconds between snapshots, such as 60 or 0.02"
            )
