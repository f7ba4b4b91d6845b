"""The arguments about what an attacker cannot alter, and about the bound that rests on it."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from gridmtd.api.arguments import meters_of, whole
from gridmtd.api.conditions import Conditions
from gridmtd.arrays import Floats
from gridmtd.errors import InputError, listed
from gridmtd.formats.tables.lists import MeterList, read_meters
from gridmtd.guarantee.false_flow import FalseFlow
from gridmtd.model.data_errors import DataErrors
from gridmtd.model.grid import Grid
from gridmtd.model.meters import Meters
from gridmtd.planning.schedules.dispatched_draws import DispatchedDraws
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

    def protecting(self, more: Meters) -> Self:
        return replace(self, protected=self.protected.overlaid(more) if self.protected else more)


def noting_no_empty_bus(grid: Grid, zero_injection: bool) -> Grid:
    """The grid, with a notice if `zero_injection` is asked for and can do nothing."""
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
