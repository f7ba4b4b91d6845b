"""All that the sequential detector remembers, as plain data."""

from collections.abc import Collection
from dataclasses import dataclass, field, replace
from typing import Self

from gridmtd.monitoring.branches.branch_detector import (
    BranchState,
)
from gridmtd.monitoring.estimation.linearisation import PastFit
from gridmtd.monitoring.noise.measured_noise import Compression, Outliers, ScoreSpread
from gridmtd.monitoring.secret.secret_detector import (
    SecretState,
)
from gridmtd.monitoring.sequential.events import EventLog
from gridmtd.monitoring.sequential.flow_events import (
    FlowEvent,
)
from gridmtd.monitoring.sequential.found_changes import FoundChanges
from gridmtd.monitoring.sequential.running_sums import RunningSums
from gridmtd.monitoring.sequential.setting_tracks import (
    RecentResiduals,
)
from gridmtd.monitoring.sequential.tracked_events import (
    TrackedEvent,
)


@dataclass(frozen=True, eq=False)
class DetectorState:
    sums: RunningSums
    log: EventLog = field(default_factory=EventLog)
    tracks: tuple[TrackedEvent, ...] = ()  # the oldest first
    recent: tuple[tuple[int, PastFit], ...] = ()  # numbered snapshots, all in one configuration
    stuck: dict[int, float] = field(default_factory=dict)  # the last ratio found, by branch row
    branches: BranchState = field(default_factory=BranchState)
    flow: FlowEvent | None = None
    residuals: RecentResiduals = field(default_factory=RecentResiduals)
    secret: SecretState = field(default_factory=SecretState)
    spread: ScoreSpread = field(default_factory=ScoreSpread)
    outliers: Outliers = field(default_factory=Outliers)
    compression: Compression = field(default_factory=Compression)
    found: FoundChanges = field(default_factory=FoundChanges)
    crowded: int = 0  # the latest snapshot that had several false flows at once

    @property
    def tracked(self) -> set[int]:
        """The numbers of the events that are being followed."""
        followed = {each.event for each in self.tracks} | {f.event for f in self.secret.findings}
        return followed | ({self.flow.number} if self.flow else set())

    def with_events_joined(self, parts: Collection[int], number: int) -> Self:
        """Whatever followed one of the `parts` now follows the event with a `number`."""
        tracks = [replace(t, event=number) if t.event in parts else t for t in self.tracks]
        found = [replace(f, event=number) if f.event in parts else f for f in self.secret.findings]
        secret = replace(self.secret, findings=tuple(found))
        return replace(self, tracks=tuple(tracks), secret=secret)
