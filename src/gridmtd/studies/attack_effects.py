"""What each scripted attack did to the estimated flows, summed over the blocks of trials."""

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

from gridmtd.arrays import Floats
from gridmtd.model.incident import TrueIncident
from gridmtd.studies.day_script import Day

_FALSIFIED_SHARE = 0.25  # of the largest false flow, from which a branch counts as falsified too
_MOST_FALSIFIED = 200  # branches that are listed, so that the list fits in a spreadsheet's cell
_DIGITS = 3  # of a false flow in MW


@dataclass(frozen=True, eq=False)
class Effect:
    """Of the incident with some `index`, in the trials from `first` to `last`, counted from 1."""

    index: int
    first: int
    last: int
    size: float | None
    flow_sums: Floats  # of the false flow on each branch
    estimated: int  # the snapshots in those sums

    def joined(self, later: "Effect") -> "Effect":
        sums, estimated = self.flow_sums + later.flow_sums, self.estimated + later.estimated
        return replace(self, last=later.last, flow_sums=sums, estimated=estimated)


class IncidentLedger:
    """It takes effects in the order of time, and keeps the sums only of attacks that still last."""

    def __init__(self, day: Day) -> None:
        self._lasting: dict[int, Effect] = {}
        self._played = [
            TrueIncident(
                replace(each, size=day.stuck_ratio(each)) if each.kind == "stuck" else each
            )
            for each in day.incidents
        ]
        self._day, self._acted = day, set[int]()

    def add(self, effects: Iterable[Effect]) -> None:
        for effect in effects:
            if earlier := self._lasting.pop(effect.index, None):
                effect = earlier.joined(effect)
            incident = self._day.incidents[effect.index]
            if effect.last < incident.last:
                self._lasting[effect.index] = effect
            incident = replace(incident, first=effect.first, last=effect.last, size=effect.size)
            self._played[effect.index] = TrueIncident(incident, *_false_flows(effect))
            self._acted.add(effect.index)

    @property
    def played(self) -> list[TrueIncident]:
        """An attack lasts from the first reading that it altered to the last, if there was any."""
        return [
            each
            for index, each in enumerate(self._played)
            if index in self._acted or not each.incident.is_attack
        ]

    def notices(self) -> list[str]:
        idle = len(self._played) - len(self.played)
        notice = (
            f"Your attack altered no reading in {idle:,} of its stretches, so they are left out."
        )
        return [notice] * bool(idle) + self._shortfalls()

    def _shortfalls(self) -> list[str]:
        """A notice of the attacks that fell far short of the false flow that they aimed at.

        The mean over a ramp, or over an attack that pauses, is about half of that by design.
        """
        short = [
            each
            for each in self.played
            if (each.false_flow_mw or 0) < abs(each.incident.mw or 0) / 3
        ]
        if not short:
            return []
        first, others = short[0], f", and {len(short) - 1:,} more fell as short" * bool(short[1:])
        return [
            f"The {first.incident.kind} from trial {first.incident.first:,} caused a false flow of "
            f"{first.false_flow_mw or 0:.3g} MW, under a third of the "
            f"{abs(first.incident.mw or 0):g} MW that it aimed at{others}."
        ]


def _false_flows(effect: Effect) -> tuple[float | None, tuple[int, ...]]:
    if not effect.estimated:
        return None, ()
    sizes = abs(effect.flow_sums / effect.estimated).round(_DIGITS)
    order = np.argsort(-sizes, kind="stable")[:_MOST_FALSIFIED]
    largest = float(sizes.max(initial=0))
    return largest, tuple((order[sizes[order] > _FALSIFIED_SHARE * largest] + 1).tolist())
