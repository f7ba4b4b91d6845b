"""What every objective starts from, and what it hands back."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from gridmtd.arrays import Flags, Floats, Ints
from gridmtd.defaults import WITHIN
from gridmtd.detection.dc_signatures import DcSignatures
from gridmtd.detection.detector import AlarmRule
from gridmtd.detection.rates import DetectionCurve
from gridmtd.model.data_errors import DataErrors
from gridmtd.model.limits import DeviceLimits
from gridmtd.model.meters import Meters
from gridmtd.model.money import Budget
from gridmtd.planning.operability.feasibility import DispatchLimits
from gridmtd.planning.placement.allocation import Allocation
from gridmtd.planning.placement.maximum_coverage import MaximumCoverage
from gridmtd.planning.placement.sites import Sites
from gridmtd.planning.purchases.goal import BoundGoal, Guaranteed
from gridmtd.planning.ratios.general_position import GeneralPosition
from gridmtd.planning.searches.surrogate import Surrogate
from gridmtd.power.dispatch import Dispatch
from gridmtd.power.measurement_model import MeasurementModel
from gridmtd.power.observability import Observability
from gridmtd.progress import announce


@dataclass(frozen=True, eq=False)
class Placement:
    """The lines with devices, the `core` among them, and a ratio for every line."""

    lines: Ints
    core: Ints
    ratios: Floats


@dataclass(frozen=True, eq=False)
class PlacementProblem:
    """Where devices may go, what they can do, and what the dispatch allows."""

    model: MeasurementModel
    allowed: Flags  # for each line
    installed: Flags
    budget: Budget
    limits: DeviceLimits
    dispatch_limits: DispatchLimits | None  # None where the case has no dispatch to keep
    alarm: AlarmRule
    rng: np.random.Generator
    watch: int = 0  # the snapshots that the attacker reads under each secret move
    loads_mw: Floats | None = None  # periods by nodes, where the user has a load profile
    protect: Flags | None = None  # the nodes that must be protected
    secured: Meters | None = None  # those of the model's meters that an attacker cannot alter
    errors: DataErrors = field(default_factory=DataErrors)  # which the false-flow bound allows for
    within: int = WITHIN  # and its number of fresh moves
    goal: BoundGoal | None = None  # for an objective that buys meters

    @cached_property
    def sites(self) -> Sites:
        announce("Finding the least dimension")
        return Sites(self.observability, self.allowed, self.installed, self.protect, self.secured)

    @cached_property
    def allocation(self) -> Allocation:
        return Allocation(self.sites, self.budget)

    @cached_property
    def coverage(self) -> MaximumCoverage:
        return MaximumCoverage(self.allocation)

    @cached_property
    def surrogate(self) -> Surrogate:
        meters, sites = self.observability.meters, self.sites
        announce("Weighing the branches")
        curve = DetectionCurve.chi_square(len(meters) - sites.network.states, self.alarm.alpha)
        return Surrogate(self.model, sites.allowed, curve, self.secured)

    @cached_property
    def worth(self) -> Floats:
        """The detection rate that a lone device on each line would give at its buses."""
        rates = self.surrogate.lone_rate(np.arange(len(self.allowed)), self.limits.far)
        return np.asarray(rates.max(axis=1))

    @property
    def observability(self) -> Observability:
        return self.model.observability

    def detection_rate(self, ratios: Floats) -> float:
        """The exact rate of the chi-square test."""
        signatures = DcSignatures(self.model.under(ratios), secured=self.secured)
        return float(AlarmRule(alpha=self.alarm.alpha).detector_for(signatures).rates().mean())

    def general_position(self, core: Ints, ratios: Floats) -> GeneralPosition:
        return GeneralPosition(
            self.observability, self.limits, core, ratios, self.rng, self.secured
        )

    def settled(self, placement: Placement) -> Placement:
        """The placement with its ratios in general position."""
        settle = self.general_position(placement.core, placement.ratios)
        return replace(placement, ratios=settle(placement.ratios))


@dataclass(frozen=True, eq=False)
class Design:
    """The lines with devices, a ratio for every line, and the dispatch under that move."""

    lines: Ints
    ratios: Floats
    dispatch: Dispatch | None
    notices: tuple[str, ...] = ()
    cost_lower_bound: float | None = None
    hidden_dimension: int | None = None
    meters: Meters | None = None  # that are to be protected, besides those that are already
    guaranteed: Guaranteed | None = None
