"""Counting the snapshots that went untested, so that a quiet run is not taken for a clean one."""

from collections import Counter
from dataclasses import dataclass, field

from gridmtd.monitoring.checking.problem_counts import count_problem
from gridmtd.monitoring.checking.verdict import Verdict

_MUCH = 0.1  # of the snapshots. A feed that now and then drops one is usual, and is only counted


@dataclass(eq=False)
class Untested:
    """Takes note of each verdict."""

    snapshots: int = 0
    count: int = 0  # of those that went untested
    settling: int = 0  # of those that were skipped as stated, which is no fault
    last_problem: str = ""
    failed: bool = False
    problems: Counter[str] = field(default_factory=Counter)  # of the untested snapshots
    anywhere: Counter[str] = field(default_factory=Counter)  # since a frozen one may be tested

    def note(self, verdict: Verdict) -> None:
        self.snapshots, self.last_problem = self.snapshots + 1, verdict.problem
        count_problem(self.anywhere, verdict.problem)
        if verdict.status == "settling":
            self.settling += 1
        elif verdict.alarm is None:
            count_problem(self.problems, verdict.problem)
            self.count, self.failed = self.count + 1, self.failed or verdict.status == "failed"

    @property
    def warning(self) -> str | None:
        """If much went untested, or any estimate failed: false readings can bring that about."""
        if not (self.failed or self.count >= max(_MUCH * self.snapshots, 1)):
            return None
        ((problem, _),) = self.problems.most_common(1)
        return (
            f"{self.count:,} of {self.snapshots:,} snapshots could not be tested, so an attack "
            f"at those times would not show. In {self.anywhere[problem]:,} of "
            f"{self.snapshots:,} snapshots {problem}."
        )
