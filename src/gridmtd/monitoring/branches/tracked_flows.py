"""Following a false flow that has raised an event: its line, its size, and when it ends."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from gridmtd.arrays import Floats, Ints
from gridmtd.monitoring.branches import flow_sums as rows
from gridmtd.monitoring.branches.branch_tests import BranchTests, Family

_ENDED = 10.0  # the log-likelihood against the false flow, since it was last seen, that ends it
_LEAST_QUIET = 3  # snapshots, likewise
_ALIKE = 1.0  # in chi-square. Of the lines that score within this of the best, the largest is named
_SUSPECT_SCORE, _SUSPECT_SHARE = 4.5, 0.3  # and of the best score, for another line to be named
_SHOWS = 2.0  # standard errors
_AGREED = 3.5  # which the signs of a fault's estimates pass once in 2,000 times
_MOST_SUSPECTS = 10


@dataclass(frozen=True, eq=False)
class TrackedFlow:
    family: Family
    first: int  # the snapshot at which it began
    totals: Floats  # the evidence since then, up to the last snapshot in which it was seen
    line: int  # on which it shows best
    score: float
    pending: Floats | float = 0.0  # the evidence since it was last seen
    against: float = 0.0  # the log-likelihood ratio that it has ended since then
    quiet: int = 0  # snapshots since then
    sightings: int = 0  # snapshots in which it has shown since it passed the test

    @classmethod
    def of(cls, tests: BranchTests, family: Family, first: int, totals: Floats) -> Self:
        scores = tests.scores(family, totals)
        sizes = abs(totals[rows.ESTIMATE]) / np.maximum(totals[rows.TESTED], 1)
        line = int(np.where(scores**2 >= scores.max() ** 2 - _ALIKE, sizes, -1).argmax())
        return cls(family, first, totals, line, float(scores[line]))

    @property
    def has_ended(self) -> bool:
        return self.against > _ENDED and self.quiet >= _LEAST_QUIET

    @property
    def false_mw(self) -> Floats:
        """Each line's mean false flow; 0 where that may be noise."""
        estimate, tested = self.totals[rows.ESTIMATE], np.maximum(self.totals[rows.TESTED], 1)
        return np.asarray(estimate / tested * (estimate**2 > _SHOWS**2 * self.totals[rows.NOISE]))

    @property
    def many_moves_agree(self) -> bool:
        """A fault's estimates have the signs of a coin's tosses.

        Then Σe/√(Σe²) is within a normal number, whatever their sizes (Hoeffding).
        """
        own = self.totals[:, self.line]
        return bool(own[rows.ESTIMATE] ** 2 > _AGREED**2 * own[rows.SQUARED])

    def followed(self, tests: BranchTests, evidence: Floats) -> Self:
        """After one more snapshot, by Page's cumulative sum test. `quiet` is 0 if it lasts."""
        (size, _), pending = self.means_mw(self.line), self.pending + evidence
        against = self.against + 1  # if the line cannot be tested any more
        if evidence[rows.TESTED, self.line]:
            own = evidence[:, self.line]
            estimate, clean = (
                own[rows.ESTIMATE],
                own[rows.PLANNED] + np.sum(own[rows.LAG :] ** 2),
            )
            attacked = max(self._snapshot_variance, clean)  # the variances under each hypothesis
            ratio = (
                (estimate - size) ** 2 / attacked - estimate**2 / clean + np.log(attacked / clean)
            )
            against = self.against + float(ratio) / 2
        if against > 0:
            return replace(self, pending=pending, against=against, quiet=self.quiet + 1)
        return replace(
            self.of(tests, self.family, self.first, self.totals + pending),
            sightings=self.sightings + 1,
        )

    def means_mw(self, line: int) -> tuple[float, float]:
        """A line's false flow and its estimated flow, as means over the event."""
        own = self.totals[:, line] / max(self.totals[rows.TESTED, line], 1)
        return float(own[rows.ESTIMATE]), float(own[rows.FLOW])

    def error_mw(self, estimate_variance: float) -> float:
        """The standard error of the corrected flow, given the estimated one's in a snapshot."""
        count = self.totals[rows.TESTED, self.line]
        lasting = rows.lasting_variance(self.totals)[self.line] / count**2
        return float(np.sqrt((self._snapshot_variance + estimate_variance) / count + lasting))

    def suspects(self, tests: BranchTests) -> Ints:
        """`line`, and then the others with a clear false flow, the clearest first."""
        scores = tests.scores(self.family, self.totals)
        scores[self.line] = np.inf
        clear = np.flatnonzero(scores > max(_SUSPECT_SCORE, _SUSPECT_SHARE * self.score))
        return clear[np.argsort(-scores[clear], kind="stable")[:_MOST_SUSPECTS]]

    def largest(self, tests: BranchTests) -> tuple[int, float]:
        """Of the lines on which it is clear, the one with the largest false flow, and those MW."""
        is_clear = tests.scores(self.family, self.totals) > _SUSPECT_SCORE
        if self.family == Family.SECRET:  # over a move or two, its size is the luck of the draw
            is_clear &= self.totals[rows.ESTIMATE] ** 2 > _SHOWS**2 * self.totals[rows.SQUARED]
        is_clear[self.line] = True
        sizes = abs(self.totals[rows.ESTIMATE]) / np.maximum(self.totals[rows.TESTED], 1)
        line = int(np.where(is_clear, sizes, -1).argmax())
        return line, self.means_mw(line)[0]

    @property
    def _snapshot_variance(self) -> float:
        """Of one snapshot's estimate: that of the noise, or as much as they have scattered.

        Under a secret move an estimate is the false flow times the luck of the draw, whose variance
        is up to 2. That counts as one more deviation, for as long as there are few.
        """
        own = self.totals[:, self.line]
        count, size = own[rows.TESTED], self.means_mw(self.line)[0]
        scatter = own[rows.SQUARED] - count * size**2 + 2 * size**2 * (self.family == Family.SECRET)
        return float(max(own[rows.NOISE], scatter) / count)
