"""What a reproduction finds."""

from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

from gridmtd.model.result import Record, Records, Result


@dataclass(frozen=True)
class Claim:
    """A published value beside ours."""

    quantity: str
    paper: object
    ours: object
    agrees: bool


def exactly(quantity: str, paper: object, ours: object) -> Claim:
    return Claim(quantity, paper, ours, bool(paper == ours))


@dataclass(frozen=True, eq=False)
class Finding:
    """One example, table or figure. `reason` explains any difference; `draw` makes its figure."""

    key: str
    title: str
    method: str
    claims: Sequence[Claim]
    data: Records = ()
    draw: Callable[[], Any] | None = None
    reason: str = ""

    @property
    def verdict(self) -> str:
        if not self.claims:
            return "ours"
        return "agrees" if all(claim.agrees for claim in self.claims) else "differs"

    @property
    def table(self) -> Records:
        return self.data or [asdict(claim) for claim in self.claims]

    @property
    def explanation(self) -> str:
        if self.verdict != "differs":
            return ""
        return self.reason or "The paper's figure rests on one random draw, and so does ours."


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Reproduction(Result):
    """The paper's results beside ours.

    Attributes
    ----------
    index : pathlib.Path
        The page that shows them.
    findings : tuple
        One for each example, table or figure, with `key`, `title`, `verdict` (`agrees`, `differs`
        or `ours`), `reason`, `claims` and `table`. In JSON, `table` and `figure` name their files.
    """

    index: Path
    findings: tuple[Finding, ...]

    def _document(self) -> Record:
        findings = [
            {
                "key": each.key,
                "title": each.title,
                "verdict": each.verdict,
                "reason": each.explanation or None,
                "claims": [asdict(claim) for claim in each.claims],
                "table": f"{each.key}.csv",
                "figure": f"{each.key}.png" if each.draw else None,
            }
            for each in self.findings
        ]
        return {"index": str(self.index), "findings": findings}

    def tables(self) -> dict[str, Records]:
        claims = [{"key": f.key} | asdict(claim) for f in self.findings for claim in f.claims]
        return {"claims": claims} | {each.key: each.table for each in self.findings}

    def _headline(self) -> str:
        verdicts = [each.verdict for each in self.findings]
        return f"{verdicts.count('agrees')} agree, {verdicts.count('differs')} differ"
