"""The pace of a run's fresh moves. Devices give no evidence while there are none."""

from dataclasses import dataclass, replace
from typing import Self

# Times the mean wait for a fresh move. A secret hold lasts so long once in 1e13 moves.
_LEAST_LAPSE = 30


@dataclass(frozen=True)
class FreshMoves:
    """Counts are of the snapshots that were tested. A wait runs from one fresh move to the next."""

    count: int = 0
    snapshots: int = 0
    wait: int = 0  # so far
    wait_first: int = 0  # the number of its first snapshot
    longest: tuple[int, int, int] = (0, 0, 0)  # a wait, and its first and last snapshots

    def after(self, number: int, is_fresh: bool) -> Self:
        if is_fresh:
            return replace(self, count=self.count + 1, snapshots=self.snapshots + 1, wait=0)
        first = self.wait_first if self.wait else number
        return replace(
            self,
            snapshots=self.snapshots + 1,
            wait=self.wait + 1,
            wait_first=first,
            longest=max(self.longest, (self.wait + 1, first, number)),
        )

    def lapse(self, within: int) -> tuple[int, int] | None:
        """The first and last snapshots of a wait in which `within` fresh moves were due."""
        wait, first, last = self.longest
        if self.count < 2:
            return None
        usual = (self.snapshots - wait) / self.count
        return (first, last) if wait >= max(within, _LEAST_LAPSE) * usual else None
