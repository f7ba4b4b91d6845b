"""`monitor --truth`: the truth file is checked against the readings, and the events against it."""

import os
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager
from pathlib import Path

import numpy as np

from gridmtd.formats.tables.sheets import TableSource
from gridmtd.formats.tables.truth_tables import Truth, read_truth
from gridmtd.model.grid import Grid
from gridmtd.model.readings import Batch, Readings
from gridmtd.model.result import Record
from gridmtd.progress import announce
from gridmtd.studies.attackers import ATTACKERS
from gridmtd.studies.incident_scores import score_events

Opener = Callable[[], AbstractContextManager[tuple[object, Readings, object]]]


class TruthScorer:
    """It does nothing without a `truth`. `opened` opens the `readings` afresh.

    Readings that can be read twice are counted at once, so that the truth of another run is
    refused before the long work. Those of a stream are counted as they come. A truth counts its
    snapshots from 1, so only a run that reads them all at one go is scored.
    """

    def __init__(
        self,
        grid: Grid,
        truth: "TableSource | None",
        readings: object,
        opened: Opener,
        is_resumed: bool,
    ) -> None:
        self._grid, self._followed = grid, list[_FollowedReadings]()
        self._truth = None if truth is None else read_truth(grid, truth, list(ATTACKERS))
        self._is_resumed = is_resumed
        if self._truth and not is_resumed and _can_be_read_twice(readings):
            announce("Counting the snapshots")
            with opened() as (_, stream, _):
                self._truth.require_length(sum(len(batch.rows) for batch in stream))

    def following(self, readings: Readings) -> Readings:
        """The same readings, whose moves are noted as they pass."""
        if self._truth is None or self._is_resumed:
            return readings
        self._followed.append(followed := _FollowedReadings(readings, self._truth))
        return followed

    def score(self, events: Sequence[Record]) -> Record | None:
        if self._truth is None or not self._has_followed_all:
            return None
        starts, is_simulated = self._followed[-1].starts, self._truth.trials is not None
        return score_events(self._grid, self._truth.incidents, events, starts, is_simulated)

    def notices(self) -> list[str]:
        return [
            "--truth is not used, since it is for a whole run. Score the whole readings at one go "
            "and with no --state, which gives the same events."
        ] * bool(self._truth and not self._has_followed_all)

    @property
    def _has_followed_all(self) -> bool:
        return any(each.has_ended for each in self._followed)


class _FollowedReadings:
    """`starts` are the snapshots, counted from 1, at which another move came into force."""

    def __init__(self, readings: Readings, truth: Truth) -> None:
        self._readings, self._truth, self.starts = readings, truth, list[int]()
        self.has_ended = False
        self.points, self.status_rows = readings.points, readings.status_rows

    @property
    def notices(self) -> list[str]:
        unchecked = (
            f"{self._truth.label} does not say which grid and how many snapshots it is for, so it "
            "may be of another run."
        )
        return [*self._readings.notices, *[unchecked] * (self._truth.trials is None)]

    def __iter__(self) -> Iterator[Batch]:
        count, move = 0, -1
        for batch in self._readings:
            self.starts += (count + 1 + np.flatnonzero(np.diff(batch.moves, prepend=move))).tolist()
            count, move = count + len(batch.rows), batch.moves[-1]
            self._truth.require_length(count, is_whole=False)
            yield batch
        self._truth.require_length(count)
        self.has_ended = True


def _can_be_read_twice(readings: object) -> bool:
    if isinstance(readings, str | os.PathLike):
        return readings != "-" and Path(readings).is_file()
    return not hasattr(readings, "readline")
