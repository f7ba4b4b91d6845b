"""What is wrong with the delivery of one snapshot, as far as it shows before any estimate."""

from dataclasses import dataclass

# Moves in a row that end before the telemetry has settled, from which that is a fault. A schedule
# with secret holds has a few short ones together now and then.
OFTEN_OUTPACED = 8


@dataclass(frozen=True)
class UnitFault:
    """Terminal units, or else single meters, whose readings are missing for one cause."""

    kind: str  # lost, frozen or late
    buses: tuple[int, ...]  # of the units
    meters: tuple[int, ...]  # all that it takes away, by index in the readings
    age: int = 0  # snapshots since it began
    lag: int = 0  # snapshots that late units need to catch up with a move
    unobservable_buses: tuple[int, ...] = ()  # which would be observable but for it
    has_placeholders: bool = False  # whether lost units' readings are filled in, and not blank


@dataclass(frozen=True)
class TimeGap:
    after: str  # the time of the last snapshot before it
    scans: int  # about how many are missing


@dataclass(frozen=True)
class TelemetryFindings:
    """Meters go by their index in the readings.

    Readings are left out on suspicion, since that costs little. A fault is named only when it is
    sure.
    """

    faults: tuple[UnitFault, ...] = ()
    frozen: frozenset[int] = frozenset()  # meters that are left out as such
    late: frozenset[int] = frozenset()  # likewise
    placeholders: frozenset[int] = frozenset()  # likewise, as filled in for a lost unit
    absent: frozenset[int] = frozenset()  # meters that are blank, and likely to stay so
    is_settling: bool = False  # whether the last move is too recent for the snapshot to be tested
    outpaced: int = 0  # moves in a row, up to now, that were over before the telemetry had settled
    follows_switching: bool = False  # whether a status or a setting has only just changed
    gap: TimeGap | None = None  # between the snapshot before and this one

    @property
    def left_out(self) -> frozenset[int]:
        return self.frozen | self.late | self.placeholders


NO_FINDINGS = TelemetryFindings()
