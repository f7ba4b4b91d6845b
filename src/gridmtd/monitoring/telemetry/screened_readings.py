"""Readings whose telemetry is screened as they are read, for work that keeps only some of them."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from gridmtd.model.readings import Batch, Readings
from gridmtd.monitoring.checking.checker import Checker
from gridmtd.monitoring.options import EstimatorOptions
from gridmtd.monitoring.telemetry.telemetry_notes import TelemetryNotes


class ScreenedReadings:
    """A frozen or late unit shows only from one scan to the next, which thinning would hide."""

    def __init__(self, options: EstimatorOptions, readings: Readings) -> None:
        self._options, self._readings, self._notes = options, readings, TelemetryNotes()
        self.points, self.status_rows = readings.points, readings.status_rows

    @property
    def notices(self) -> list[str]:
        notes, options = self._notes, self._options
        return [*notes.unit_notices(options), *notes.pace_notices(options), *self._readings.notices]

    def __iter__(self) -> Iterator[Batch]:
        checker = Checker(self._options)
        state = checker.first_state()
        for batch in self._readings:
            state, snapshots = checker.prepare(state, batch)
            for each in snapshots:
                self._notes.note(each.telemetry, each.time)
            yield replace(batch, telemetry=np.array([each.telemetry for each in snapshots]))
