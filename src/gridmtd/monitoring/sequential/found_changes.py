"""What the monitor has found the grid to be, where the readings do not say so."""

import sys
from dataclasses import dataclass

from gridmtd.power.configuration import Configuration

_LEAST_TOGETHER = 4  # snapshots that are estimated together just after a change


@dataclass(frozen=True, eq=False)
class FoundChanges:
    """Later snapshots are estimated with these. `since` is the snapshot of the latest, or 0."""

    since: int = 0

    def applied(self, stated: Configuration) -> Configuration:
        return stated

    def likely_to_last(self, now: int) -> int:
        """How many snapshots to estimate together. A change wastes those that come after it."""
        return max(now - self.since, _LEAST_TOGETHER) if self.since else sys.maxsize
