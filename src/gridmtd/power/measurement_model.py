"""The measurement model z = h(x) + e of a grid and its meters, in any network configuration.

Work is done in three tiers, and a change redoes only its own tier and those below:

    statuses, and which meters are read    `Topology` and its `MeterPattern`
    taps, shifts, shunts and corrections   `MeterEquations`
    the move, and the state                `Linearised`
"""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from gridmtd.arrays import Floats
from gridmtd.model.data_errors import DataErrors
from gridmtd.model.grid import Grid
from gridmtd.model.meters import Meters
from gridmtd.model.readings import MeterPoints
from gridmtd.power.cache import Cache
from gridmtd.power.configuration import AS_IN_FILE, Configuration
from gridmtd.power.linearised import Linearised
from gridmtd.power.meter_equations import MeterEquations
from gridmtd.power.observability import Observability
from gridmtd.power.topology import Topology

# An entry's size goes with the number of meters, so the cache has room for this many in all. The
# least holds a topology, its equations, and the linearisations of a day under one move.
_CACHED_METERS, _LEAST_ENTRIES, _MOST_ENTRIES = 80_000, 8, 48


@dataclass(frozen=True, eq=False)
class MeasurementModel:
    """A grid as its file has it, and its meters."""

    grid: Grid
    points: MeterPoints
    ac: bool = False
    errors: DataErrors = field(default_factory=DataErrors)  # which the estimate allows for
    noiseless: bool = False  # whether any residual at all counts, so that it must be found exactly
    zero_injection: bool = False  # whether buses with no load or generation count as exact meters
    assumes_voltages: bool = False  # whether pseudo-measurements fix those that no meter does
    joins_islands: bool = False  # whether they also stand in for an area that no meter observes
    included_shunts: tuple[int, ...] = ()  # the quantities whose injection meters include the shunt
    stand_ins: tuple[int, ...] = ()  # the slots of any `points` that are only pseudo-measurements
    usual: Configuration = AS_IN_FILE  # in which observability and initial guesses are found

    @classmethod
    def of(cls, meters: Meters, **options: Any) -> Self:
        return cls(meters.grid, MeterPoints.of_meters(meters), **options)

    @property
    def observability(self) -> Observability:
        """With the file's statuses and every meter."""
        return self.topology().observability

    @cached_property
    def cache(self) -> Cache:
        entries = _CACHED_METERS // (len(self.points) + 1)
        return Cache(int(np.clip(entries, _LEAST_ENTRIES, _MOST_ENTRIES)))

    def topology(self, configuration: Configuration = AS_IN_FILE) -> Topology:
        (switched, splits), missing = configuration.wiring, configuration.missing
        return self.cache.get(
            (Topology, switched, missing, splits),
            lambda: Topology(
                self, replace(self.usual, switched=switched, missing=missing, splits=splits)
            ),
        )

    def equations(self, configuration: Configuration) -> MeterEquations:
        pattern, unmoved = self.topology(configuration).pattern, configuration.without_move
        equations = self.cache.get(
            (MeterEquations, unmoved), lambda: MeterEquations(pattern, unmoved)
        )
        return equations.under(configuration.line_ratios(equations.network))

    def at(self, configuration: Configuration, state: Floats | None = None) -> Linearised:
        """Linearised in a state, by default the first initial guess. Nothing is factored yet."""
        return Linearised(self, configuration, state)

    def under(self, ratios: Floats) -> Linearised:
        """The same, where a move is all that differs from the file."""
        return self.at(Configuration(ratios))
