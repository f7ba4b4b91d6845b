"""A snapshot that is ready to be estimated, and the verdict on it."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Literal, TypeAlias

import numpy as np

from gridmtd.arrays import Floats
from gridmtd.model.telemetry import NO_FINDINGS, TelemetryFindings
from gridmtd.monitoring.estimation.linearisation import Fit
from gridmtd.monitoring.faults.diagnosis import Diagnosis, meter_errors
from gridmtd.monitoring.splits.sightings import SplitSighting
from gridmtd.power.configuration import Configuration

Status: TypeAlias = Literal["clear", "alarm", "unobservable", "untestable", "failed", "settling"]


@dataclass(frozen=True, eq=False)
class Snapshot:
    """`values` are in the meters' own units, less any calibrated gain. A missing one is NaN."""

    row: int  # in the file
    time: str
    configuration: Configuration
    values: Floats
    problem: str = ""  # what seems wrong with the readings as a whole
    is_plausible: bool = True  # else an alarm is put down to that problem
    is_testable: bool = True
    wild: Mapping[int, float] = field(default_factory=dict)  # readings taken out, by meter
    tail: float = 0.0  # as in `MeterNoise`, where the run has shown one on every meter
    excess: Mapping[int, float] = field(default_factory=dict)  # taken off outliers, likewise
    splits: tuple[SplitSighting, ...] = ()  # those of the configuration that show in it
    telemetry: TelemetryFindings = NO_FINDINGS  # the readings that it leaves out are NaN


@dataclass(frozen=True, eq=False)
class Verdict:
    """All of it is about the snapshot without its wild meters, just as if they had been blank.

    They are an alarm of their own, which `alarm` and `overall` take in. So is a split bus.
    """

    snapshot: Snapshot
    status: Status
    problem: str = ""
    implausible: bool = False  # whether `problem` is one of the readings as a whole
    statistic: float | None = None
    threshold: float | None = None
    fit: Fit | None = None  # without the faults that the diagnosis found
    diverged: Fit | None = None  # in its place, where the estimate did not converge
    diagnosis: Diagnosis | None = None
    with_wild: tuple[float, float] | None = None  # the statistic and threshold, if over it
    unseen: tuple[int, ...] = ()  # the buses that left the snapshot `unobservable`

    @property
    def unobservable_buses(self) -> tuple[int, ...]:
        return self.fit.linearisation.topology.unobservable_buses if self.fit else self.unseen

    @property
    def alarm(self) -> bool | None:
        """None if the snapshot could not be tested."""
        if self.statistic is None:
            return None
        return self.status == "alarm" or bool(self.snapshot.wild or self.snapshot.splits)

    @property
    def wild_errors(self) -> dict[int, float]:
        """By how much each wild meter reads more than the estimate says that it should."""
        if not (self.fit and (wild := self.snapshot.wild)):
            return {}
        values, columns = self.snapshot.values.copy(), list(wild)
        values[columns] = list(wild.values())
        return dict(zip(columns, meter_errors(self.fit, values, columns).tolist(), strict=True))

    @property
    def overall(self) -> tuple[float | None, float | None]:
        """The statistic and the threshold with the wild meters in.

        Where the estimate failed with them or the detector is blind to them, the statistic is the
        threshold plus the squares of their errors in σ. A split adds its gain likewise.
        """
        if not ((self.snapshot.wild or self.snapshot.splits) and self.fit and self.threshold):
            return self.statistic, self.threshold
        if self.with_wild:
            return self.with_wild
        errors, sigma = self.wild_errors, self.fit.linearisation.options.points.sigma
        sigmas = np.array(list(errors.values())) / sigma[list(errors)]
        gains = sum(each.gain for each in self.snapshot.splits)
        return self.threshold + float(sigmas @ sigmas) + gains, self.threshold

    @property
    def misfit(self) -> float | None:
        """The statistic as a share of its threshold."""
        if self.statistic is None or not self.threshold:
            return None
        return self.statistic / self.threshold
