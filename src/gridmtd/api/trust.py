"""The arguments about what an attacker cannot alter, and about the bound that rests on it."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from gridmtd.api.arguments import meters_of, whole
from gridmtd.api.conditions import Conditions
from gridmtd.arrays import Floats
from gridmtd.errors import InputError, listed
from gridmtd.formats.tables.lists import MeterList, busbar_sums, read_meters
from gridmtd.guarantee.false_flow import FalseFlow
from gridmtd.model.data_errors import DataErrors
from gridmtd.model.grid import Grid
from gridmtd.model.meters import Meters
from gridmtd.planning.schedules.dispatched_draws import DispatchedDraws
from gridmtd.power.islands import ObservableIslands
from gridmtd.power.measurement_model import MeasurementModel
from gridmtd.power.observability import Observability
from gridmtd.power.zero_injection import empty_nodes, zero_injections

_MOST_MOVES = 10**6  # over a month of moves three seconds apart


@dataclass(frozen=True, eq=False)
class Metering:
    """The meters that are `read`, the `protected` among them, and the `exact` zero injections.

    Those are among the meters that are read, in place of any at the same buses.
    """

    read: Meters
    protected: Meters | None = None
    exact: Meters | None = None
    stand_ins: Meters | None = (
        None  # among those that are read, where the others observe too little
    )

    @classmethod
    def of(cls, grid: Grid, conditions: Conditions) -> Self:
        read, protected = meters_of(grid, conditions.meters, conditions.sigma_mw), None
        if conditions.protected_meters is not None:
            protected = read_meters(grid, conditions.protected_meters, 1.0)
            if absent := protected.subset(~np.isin(protected.slot, read.slot)).names:
                raise InputError(
                    f"protected meter {listed(absent)} is not among the meters; add it to them",
                    "meter",
                    absent,
                )
        if conditions.zero_injection and (exact := zero_injections(read, ac=False)):
            return cls(read.overlaid(exact), protected, exact)
        return cls(read, protected)

    @classmethod
    def given(
        cls,
        grid: Grid,
        meters: "MeterList | None",
        protected: "MeterList | None",
        zero_injection: bool,
    ) -> Self:
        """From the arguments alone, for a job that takes no account of noise."""
        conditions = Conditions(meters, protected, zero_injection=zero_injection)
        return cls.of(grid, conditions.without_keywords())

    @property
    def secured(self) -> Meters | None:
        """All that an attacker cannot alter."""
        if self.protected and self.exact:
            return self.protected.overlaid(self.exact)
        return self.exact or self.protected

    @property
    def model(self) -> MeasurementModel:
        slots = self.stand_ins.slot.tolist() if self.stand_ins else []
        return MeasurementModel.of(self.read, stand_ins=tuple(slots))

    def joining_islands(self) -> tuple[Self, list[str]]:
        """With critical pseudo-measurements, so that moves can be made for the observable islands.

        They leave no residual, so every figure is that of the real meters. Also a notice.
        """
        read, network = self.read, self.read.grid.network
        observability, ratios = Observability(read), np.ones(network.lines)
        if not observability.unobservable(ratios).size:
            return self, []
        islands = ObservableIslands.of(observability, ratios, np.zeros(0, dtype=np.int64))
        stand_ins = Meters(
            read.grid, islands.pseudo_flows(read).slot, np.array(np.median(read.sigma_mw))
        )
        if len(read) + len(stand_ins) <= network.states:  # nothing is tested, which is refused
            return self, []
        notice = (
            f"The meters do not tie bus {listed(network.bus_id[~islands.in_largest])} to the rest "
            "of the grid. A shift of those angles shows under no move, and the branches that tie "
            f"them have no bound. New meters at {listed(stand_ins.names)} would observe them."
        )
        return replace(self, read=read.joined(stand_ins), stand_ins=stand_ins), [notice]

    def protecting(self, more: Meters) -> Self:
        return replace(self, protected=self.protected.overlaid(more) if self.protected else more)


def noting_metering(grid: Grid, meters: "MeterList | None", zero_injection: bool) -> Grid:
    """The grid, with notices of summed injections, and of a `zero_injection` with no effect."""
    if sums := busbar_sums(grid, meters, 1.0):
        grid = grid.noting(*sums.notices)
    if not zero_injection or empty_nodes(grid, ac=False).size:
        return grid
    return grid.noting("--zero-injection has no effect, since every bus has a load or a generator.")


def within_of(within: int) -> int:
    return whole("within", within, 1, _MOST_MOVES)


def errors_of(conditions: Conditions) -> DataErrors:
    errors = DataErrors(conditions.model_error, conditions.meter_error)
    if errors and conditions.sigma_mw == 0:
        raise InputError("errors in the data need noise; give --sigma-mw above 0")
    return errors


def false_flow_of(
    draws: DispatchedDraws, metering: Metering, conditions: Conditions, loads_mw: Floats | None
) -> FalseFlow:
    return FalseFlow(
        draws.drawing.model,
        draws,
        metering.secured,
        metering.protected,
        within_of(conditions.within),
        errors_of(conditions),
        loads_mw,
        draws.drawing.alarm.noiseless,
    )
