"""Sums of the evidence for each line's false flow, over the latest snapshots of one test."""

from bisect import bisect_right
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from gridmtd.arrays import Floats
from gridmtd.guarantee.threshold import windows

# The rows of evidence, by the lines of the file's network. All of them add up over time.
ESTIMATE = 0  # of the false flow, in MW
TESTED = 1  # 1 if the snapshot gives that estimate
LIVE = 2  # 1 if the line is in service
NOISE = 3  # the variance that noise gives the estimate, under the move that was made
PLANNED = 4  # the variance that the bound counts on
SQUARED = 5  # the square of the estimate
FLOW = 6  # the line's estimated flow, in MW
ENERGY = 7  # of the secret test: the square of the estimate as a standard normal number
UNSEEN = 8  # in AC, the false flow that false voltages can make without showing in the estimate
LAG = 9  # the σ of what readings that lag behind the moves add; it lasts too
LASTING = 10  # from here on: what likely errors in the data add, whose squares sum to a variance

_EVERY_TOTAL = 32  # the latest totals are all kept, and of the older ones only some
_TOTALS_IN_WINDOW = 30  # in the promised one, whose length is then right to 3%


def lasting_variance(evidence: Floats) -> Floats:
    """For sums whose rows are the last axis but one."""
    samples = evidence[..., LAG:, :]
    return np.asarray(np.einsum("...kl,...kl->...l", samples, samples))


@dataclass(frozen=True, eq=False)
class FlowSums:
    """Running totals, from which the sum over a window is a difference. At most 90 are kept."""

    totals: tuple[Floats, ...] = ()  # rows by lines; the last is up to the latest snapshot
    counts: tuple[int, ...] = (0,)  # of the snapshots in each total
    firsts: tuple[int, ...] = ()  # the number of the snapshot that follows each total
    settled: int = 0  # the count up to which an event has accounted for the evidence

    @property
    def count(self) -> int:
        return self.counts[-1]

    def added(self, number: int, evidence: Floats, within: int) -> Self:
        totals, now = self.totals or (np.zeros(evidence.shape),), self.count + 1
        step, longest = -(-within // _TOTALS_IN_WINDOW), windows(within)[-1]

        def is_kept(count: int) -> bool:
            age = now - count
            is_due = count % (step if age <= within + step else 4 * step) == 0
            return age <= longest and (is_due or age <= _EVERY_TOTAL or count == self.settled)

        kept = [place for place, count in enumerate(self.counts) if is_kept(count)]
        firsts = (*self.firsts, number)
        if now % longest == 0:  # the totals start afresh, or over months they would lose precision
            totals = tuple(each - totals[kept[0]] for each in totals)
        return type(self)(
            (*(totals[place] for place in kept), totals[-1] + evidence),
            (*(self.counts[place] for place in kept), now),
            tuple(firsts[place] for place in kept),
            self.settled,
        )

    def settling(self) -> Self:
        """No window that is tested reaches back over the snapshots so far."""
        return replace(self, settled=self.count)

    def start(self, length: int, earliest: int = 0) -> int:
        """The place of the total at which a window begins, but not before the count `earliest`."""
        place = max(bisect_right(self.counts, self.count - length) - 1, 0)
        return max(place, bisect_right(self.counts, earliest - 1))

    def since(self, place: int) -> Floats:
        return self.totals[-1] - self.totals[place]

    def tested_starts(self, within: int) -> list[int]:
        places = {self.start(length, self.settled) for length in windows(within)}
        return sorted(places - {len(self.counts) - 1})

    def onset(self, line: int) -> int:
        """The place of the total after which a false flow on a line likeliest began."""
        first = self.start(self.count, self.settled)
        own = np.array([each[: TESTED + 1, line] for each in self.totals[first:]])
        estimate, tested = (own[-1] - own[:-1]).T
        return first + int((estimate**2 / np.maximum(tested, 1)).argmax())
