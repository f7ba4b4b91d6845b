"""What the false-flow bounds promise, in the sentences with which every view of a result opens."""

from dataclasses import dataclass
from decimal import ROUND_CEILING, Decimal
from functools import cached_property
from typing import Protocol, Self

from gridmtd.errors import counted
from gridmtd.model.spool import Record

_FINEST_PLACE = -2  # of a bound in MW; meters resolve no less


def rounded_up(mw: float) -> str:
    """To whole MW from 10, and to two figures below. A bound is never shown as less than it is."""
    exact = Decimal(repr(float(mw)))
    place = min(0, max(exact.adjusted() - 1, _FINEST_PLACE))
    return f"{exact.quantize(Decimal(1).scaleb(place), ROUND_CEILING).normalize():,f}"


class BoundedResult(Protocol):
    """A plan, an assessment or a schedule."""

    @property
    def false_flow(self) -> Record: ...
    @property
    def protected_meters(self) -> list[str]: ...
    @property
    def made_under(self) -> Record: ...


@dataclass(frozen=True, eq=False)
class BoundStatement:
    """For a result's key `false_flow`, and the numbers of its devices and its protected meters."""

    false_flow: Record
    devices: int
    meters: int
    zero_injection: bool
    has_errors: bool

    @classmethod
    def of(cls, result: BoundedResult, devices: int) -> Self:
        given = {name for name, value in result.made_under.items() if value}
        has_errors = bool(given & {"model_error", "meter_error"})
        meters = len(result.protected_meters)
        return cls(result.false_flow, devices, meters, "zero_injection" in given, has_errors)

    @property
    def lines(self) -> int:
        return len(self.false_flow["branches"])

    @property
    def unbounded(self) -> int:
        return int(self.false_flow["unbounded_branches"])

    @property
    def worst(self) -> str | None:
        """The largest bound that any line has, in MW; None if no line has one."""
        worst = self.false_flow["worst_bounded_mw"]
        return None if worst is None else rounded_up(worst)

    @cached_property
    def needs_secrecy(self) -> bool:
        """Whether any line's bound grows, or is lost, if the attacker knows the move."""
        branches = self.false_flow["branches"]
        return any(each["bound_mw"] != each["bound_if_move_known_mw"] for each in branches)

    @property
    def within(self) -> str:
        return counted(self.false_flow["moves"], "move" if self.devices else "snapshot")

    def headline(self) -> str:
        """In a few words."""
        if self.unbounded:
            return f"no false-flow bound on {self.unbounded:,} of {counted(self.lines, 'line')}"
        against = " against added data" * self.needs_secrecy
        return f"false-flow bound {self.worst or 0} MW{against}"

    def sentences(self) -> list[str]:
        """The promise and its condition, or else the lines with no bound and what closes them."""
        if not self.lines:
            return ["The grid has no line, so there is no flow to falsify."]
        if self.unbounded:
            return [self._gap(), self._closing()]
        caught = self._caught("any line's flow")
        return [
            f"With {self._defence()}, {caught}, however many buses it touches.",
            self.condition(),
        ]

    def paragraph(self) -> list[str]:
        """The same with its limits, for a view that has nothing else beside it."""
        if self.unbounded or not self.lines:
            return self.sentences()
        needs = "a secret schedule and monitor" if self.needs_secrecy else "monitor"
        data = "the stated errors" if self.has_errors else "exact data"
        terms = f"It needs {needs}, and assumes the DC model with {data}."
        return [each for each in (*self.sentences(), self.if_move_known(), terms) if each]

    def for_the_rest(self) -> str:
        """The promise for the lines that have a bound, where only some do; or else ''."""
        if not (self.unbounded and self.worst):
            return ""
        count = self.lines - self.unbounded
        others = "one" if count == 1 else f"{count:,}"
        return f"On the other {others}, {self._caught('a flow')}. {self.condition()}"

    def condition(self) -> str:
        if not self.needs_secrecy:
            return "That holds whatever the attacker knows, if the error lasts."
        return (
            "That holds if it is added to the readings without seeing them or the move in force, "
            "and if the error lasts."
        )

    def if_move_known(self) -> str:
        """What is left against an attacker who sees the move or the readings; '' if all of it."""
        if not self.needs_secrecy:
            return ""
        known = [each["bound_if_move_known_mw"] for each in self.false_flow["branches"]]
        bounds = [each for each in known if each is not None]
        if not bounds:
            left = "no line has a bound"
        elif len(bounds) == self.lines:
            left = f"the bound is {rounded_up(max(bounds))} MW"
        else:
            left = (
                f"{_lines_have(self.lines - len(bounds), self.lines)} no bound, and the rest are "
                f"within {rounded_up(max(bounds))} MW"
            )
        return (
            "Overwriting, replay and scaling use the readings, so they fall outside that. Against "
            f"them, or an attacker who knows the move, {left}."
        )

    def _defence(self) -> str:
        parts = [
            _these(self.devices, "device"),
            _these(self.meters, "protected meter"),
            "the zero injections" * self.zero_injection,
        ]
        *first, last = [part for part in parts if part] or ["these meters"]
        return f"{', '.join(first)} and {last}" if first else last

    def _caught(self, flow: str) -> str:
        amount = "at all" if self.worst == "0" else f"by {self.worst} MW"
        return (
            f"false data that puts {flow} out {amount} is caught within {self.within}, "
            "95 times in 100"
        )

    def _gap(self) -> str:
        who = "the grid and where the devices are" if self.devices else "the grid"
        flows = "its flow" if self.unbounded == 1 else "their flows"
        lack = f"{_lines_have(self.unbounded, self.lines)} no false-flow bound"
        if 1 < self.unbounded == self.lines:
            lack = f"None of the {self.lines:,} lines has a false-flow bound"
        return (
            f"{lack}: an attacker who knows {who} can falsify {flows} without limit, and is not "
            "caught."
        )

    def _closing(self) -> str:
        if not (meters := self.false_flow["meters_to_close"]):
            return "The devices and meters see those flows too faintly for a bound to be computed."
        more = counted(meters, "more meter" if self.meters else "meter")
        return f"Protecting {more} from tampering would give every line a bound."


def _these(count: int, noun: str) -> str:
    return "" if not count else f"this {noun}" if count == 1 else f"these {noun}s"


def _lines_have(count: int, lines: int) -> str:
    return f"{count:,} of the {counted(lines, 'line')} {'has' if count == 1 else 'have'}"
