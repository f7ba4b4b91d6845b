"""The options of the state estimator, which stay the same for a whole file of readings."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from gridmtd.arrays import Flags, Floats, Ints
from gridmtd.detection.detector import AlarmRule
from gridmtd.guarantee.draw_moments import DrawMoments
from gridmtd.model.corrections import Corrections
from gridmtd.model.data_errors import DataErrors
from gridmtd.model.grid import Grid
from gridmtd.model.meter_noise import MeterNoise
from gridmtd.model.move import Move
from gridmtd.model.readings import FILE_SETTINGS, MeterPoints, StatedSettings
from gridmtd.monitoring.inputs.protection import Protection
from gridmtd.monitoring.secret.schedule_draws import schedule_draws
from gridmtd.power.configuration import Configuration
from gridmtd.power.measurement_model import MeasurementModel
from gridmtd.power.settings import Settings


@dataclass(frozen=True, eq=False)
class EstimatorOptions:
    """`moves` are by number, from 1. `grid` is as the file has it, and so as an attacker does."""

    grid: Grid
    points: MeterPoints
    status_rows: Ints  # 0-based, of the branches whose statuses the readings give
    moves: Mapping[int, Move]
    known: Move
    alarm: AlarmRule
    ac: bool
    errors: DataErrors
    zero_injection: bool = False
    corrections: Corrections | None = None
    protection: Protection = field(default_factory=Protection)
    noise: MeterNoise | None = None  # as a calibration learnt it; `points` has its σ already
    included_shunts: tuple[int, ...] = ()  # the quantities whose injections include the shunt
    # The user's tags for settings, by their kinds (tap, shift or shunt) and their 0-based rows.
    setting_tags: Mapping[tuple[str, int], str] = field(default_factory=dict)
    settle: int = 0  # snapshots that the telemetry needs to catch up with a move
    # What `corrections` allow for, if they stand in for a calibration that there is not.
    assumed_errors: DataErrors = field(default_factory=DataErrors)
    keeps_one_move: bool = False  # of its schedule, since the readings name none

    @cached_property
    def draws(self) -> DrawMoments:
        return schedule_draws(self.moves, self.grid.network)

    @cached_property
    def mean_move(self) -> Move:
        branches = self.grid.network.branch[self.draws.lines].tolist()
        moving = dict(zip(branches, self.draws.mean.tolist(), strict=True))
        return Move({**self.moves[min(self.moves)], **moving}, is_secret=True)

    @property
    def is_calibrated(self) -> bool:
        return self.corrections is not None and not self.assumed_errors

    @property
    def is_scheduled(self) -> bool:
        """Whether the moves change, so that an attack can be seen to follow them."""
        return not self.keeps_one_move and bool(self.draws.lines.size)

    @cached_property
    def protected(self) -> Flags:
        """For each meter of the readings, whether an attacker cannot alter it."""
        return np.isin(np.arange(len(self.points)), self.protection.columns)

    @cached_property
    def gains(self) -> Floats:
        return np.exp(self.corrections.gains if self.corrections else np.zeros(len(self.points)))

    @cached_property
    def adjustable(self) -> Settings:
        """What may have moved without a word in the readings."""
        return Settings.of(self.grid, self.ac)

    @property
    def is_linear(self) -> bool:
        return not (self.ac or self.errors or self.corrections)

    def configuration(
        self,
        number: int,
        switched: frozenset[int] = frozenset(),
        settings: StatedSettings = FILE_SETTINGS,
    ) -> Configuration:
        """Under the move with a number, and the calibration. A shunt plays no part in DC."""
        return Configuration(
            self.moves[number],
            number,
            taps=settings.taps,
            shifts_deg=settings.shifts_deg,
            shunts_mvar=settings.shunts_mvar if self.ac else (),
            corrections=self.corrections,
            switched=switched | settings.switched,
        )

    def measurement_model(self) -> MeasurementModel:
        return MeasurementModel(
            self.grid,
            self.points,
            self.ac,
            self.errors,
            noiseless=self.alarm.noiseless,
            zero_injection=self.zero_injection,
            assumes_voltages=True,
            joins_islands=True,
            included_shunts=self.included_shunts,
            usual=self.configuration(min(self.moves)),
        )
