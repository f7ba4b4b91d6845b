"""Counting the snapshots that went untested, so that a quiet run is not taken for a clean one."""

from collections import Counter

from gridmtd.monitoring.checking.verdict import Verdict

_MUCH = 0.1  # of the snapshots. A feed that now and then drops one is usual, and is only counted


class Untested:
    """Takes note of each verdict."""

    def __init__(self) -> None:
        self.snapshots, self.last_problem, self._failed = 0, "", False
        self._problems = Counter[str]()  # of the untested snapshots
        self._anywhere = Counter[str]()  # a frozen snapshot, for one, may be tested all the same

    def note(self, verdict: Verdict) -> None:
        self.snapshots, self.last_problem = self.snapshots + 1, verdict.problem
        self._anywhere[verdict.problem] += 1
        if verdict.alarm is None:
            self._problems[verdict.problem] += 1
            self._failed |= verdict.status == "failed"

    @property
    def count(self) -> int:
        return self._problems.total()

    @property
    def warning(self) -> str | None:
        """If much went untested, or any estimate failed: false readings can bring that about."""
        if not (self._failed or self.count >= max(_MUCH * self.snapshots, 1)):
            return None
        ((problem, _),) = self._problems.most_common(1)
        return (
            f"{self.count:,} of {self.snapshots:,} snapshots could not be tested, so an attack "
            f"at those times would not show. In {self._anywhere[problem]:,} of "
            f"{self.snapshots:,} snapshots {problem}."
        )
