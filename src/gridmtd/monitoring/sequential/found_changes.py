"""What the monitor has found the grid to be, where the readings do not say so."""

import sys
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Self

from gridmtd.arrays import Floats
from gridmtd.monitoring.checking.verdict import Snapshot
from gridmtd.power.settings import Settings

_LEAST_TOGETHER = 4  # snapshots that are estimated together just after a change
_DOUBT = 4.0  # standard errors of the last step, within which a new one only corrects it
_MISJUDGED = 0.08  # of a step, which changes beside it can add to its standard error


@dataclass(frozen=True)
class FoundSetting:
    """How far a setting is from the stated one, and how far it was at its last event."""

    offset: float = 0.0
    reported: float = 0.0
    error: float = 0.0  # the standard error of the latest step

    def is_news(self, step: float, least: float) -> bool:
        """Whether one more step is worth an event. Small ones are, once they add up."""
        return abs(self.offset + step - self.reported) >= least + _DOUBT * self.error


@dataclass(frozen=True, eq=False)
class FoundChanges:
    """Later snapshots are estimated with these. `since` is the snapshot of the latest, or 0."""

    since: int = 0
    settings: Mapping[int, FoundSetting] = field(default_factory=dict)  # by place in `Settings`
    tail: float = 0.0  # of every meter's noise, as in `MeterNoise`

    def applied(self, snapshot: Snapshot, settings: Settings) -> Snapshot:
        offsets = {place: each.offset for place, each in self.settings.items()}
        moved = settings.moved(snapshot.configuration, offsets)
        return replace(snapshot, configuration=moved, tail=self.tail)

    def setting(self, place: int) -> FoundSetting:
        return self.settings.get(place, FoundSetting())

    def stepped(self, now: int, place: int, step: float, error: float, least: float) -> Self:
        """With one more step of a setting. `least` is the least that is an event."""
        known = self.setting(place)
        offset, error = known.offset + step, max(error, _MISJUDGED * abs(step))
        is_told = known.is_news(step, least) or abs(step) < _DOUBT * known.error
        found = FoundSetting(offset, offset if is_told else known.reported, error)
        return replace(self, since=now, settings={**self.settings, place: found})

    def restated(self, steps: Floats, least: Floats) -> Self:
        """After the readings have moved each setting by a step, which counts from `least`.

        A position often arrives late, as after its unit was lost. A step in the direction of what
        was found is that same operation, and must not be taken on twice.
        """
        settings = dict(self.settings)
        for place, known in self.settings.items():
            if abs(step := float(steps[place])) < least[place] or step * known.offset <= 0:
                continue
            if abs(known.offset) - abs(step) < max(least[place], _DOUBT * known.error):
                del settings[place]
            else:
                settings[place] = FoundSetting(
                    known.offset - step, known.offset - step, known.error
                )
        return replace(self, settings=settings)

    def likely_to_last(self, now: int) -> int:
        """How many snapshots to estimate together. A change wastes those that come after it."""
        return max(now - self.since, _LEAST_TOGETHER) if self.since else sys.maxsize
