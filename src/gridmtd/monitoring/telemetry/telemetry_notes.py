"""The tally of a run's findings about its telemetry, and the notices that come of it."""

from dataclasses import dataclass, field

from gridmtd.errors import counted, listed
from gridmtd.model.telemetry import NO_FINDINGS, TelemetryFindings, UnitFault
from gridmtd.monitoring.options import EstimatorOptions
from gridmtd.monitoring.telemetry.unit_wording import fault_text, outpaced_text

_MOST_NAMED = 5  # faults of each kind, and gaps


@dataclass(eq=False)
class _Spell:
    fault: UnitFault  # at its widest
    first: int
    last: int


@dataclass(eq=False)
class TelemetryNotes:
    """Takes note of each snapshot. Those are counted from 1."""

    snapshots: int = 0
    settling: int = 0
    outpaced: int = 0  # moves that were over before the telemetry had settled
    outpaced_in_a_row: int = 0
    losses_between: tuple[int, int] | None = None  # the first and last that lacked readings
    cut_off: set[int] = field(default_factory=set)  # buses that a lasting fault left unobservable
    spells: list[_Spell] = field(default_factory=list)
    unnamed: set[str] = field(default_factory=set)  # the kinds of which there were more
    gaps: int = 0
    first_gaps: list[str] = field(default_factory=list)

    def note(self, found: TelemetryFindings, time: str) -> None:
        self.snapshots += 1
        self.outpaced += found.outpaced > self.outpaced_in_a_row
        self.outpaced_in_a_row = found.outpaced
        if found is NO_FINDINGS:
            return
        self.settling += found.is_settling
        if found.faults or found.absent:
            first = self.snapshots - max((each.age for each in found.faults), default=0)
            self.losses_between = (self.losses_between or (first,))[0], self.snapshots
        for fault in found.faults:
            self._note_fault(fault)
            self.cut_off.update(fault.unobservable_buses)
        if gap := found.gap:
            self.gaps += 1
            text = f"about {gap.scans:,} scans between {gap.after} and {time}"
            self.first_gaps += [f"{text}, before snapshot {self.snapshots:,}"] * (
                self.gaps <= _MOST_NAMED
            )

    def _note_fault(self, fault: UnitFault) -> None:
        spells = [each for each in self.spells if each.fault.kind == fault.kind]
        for spell in spells:
            if fault.kind == "late" or not set(fault.meters).isdisjoint(spell.fault.meters):
                spell.fault = max(spell.fault, fault, key=lambda each: len(each.meters))
                spell.last = self.snapshots
                return
        if len(spells) < _MOST_NAMED:
            self.spells.append(_Spell(fault, self.snapshots - fault.age, self.snapshots))
        else:
            self.unnamed.add(fault.kind)

    def unit_notices(self, options: EstimatorOptions) -> list[str]:
        """For a result that has no events to name the units in."""
        notices = [
            f"Between snapshots {each.first:,} and {each.last:,} {fault_text(options, each.fault)}."
            for each in self.spells
        ]
        kinds = listed(sorted(self.unnamed))
        return notices + [f"More terminal units were {kinds} at other times."] * bool(kinds)

    def pace_notices(self, options: EstimatorOptions) -> list[str]:
        notices, settle = [], options.settle
        if self.settling:
            notices.append(
                f"{self.settling:,} of {self.snapshots:,} snapshots came too soon after a move to "
                f"be tested, as --settle {settle} asks."
            )
        elif settle:
            notices.append("The move never changes in these readings, so --settle skips no move.")
        if self.outpaced:
            notices.append(f"For {counted(self.outpaced, 'move')}, {outpaced_text(settle)}.")
        notices += [
            f"There is a gap in time of {text}. Nothing is known of what happened in it."
            for text in self.first_gaps
        ]
        if more := self.gaps - len(self.first_gaps):
            notices.append(f"The readings have {counted(more, 'more gap')} in time.")
        return notices
