"""`monitor --state`: taking a run up from its file, and keeping that file up to date."""

import os
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import cache

from gridmtd.api.output import Target
from gridmtd.api.run_setup import RunSetup
from gridmtd.api.streams import Decisions
from gridmtd.errors import counted
from gridmtd.formats.file_locks import locked
from gridmtd.formats.plain_data import classes_in
from gridmtd.formats.state_files import StateFile, write_state
from gridmtd.model.data_errors import DataErrors
from gridmtd.model.grid import Grid
from gridmtd.model.readings import Batch, CarryOver, MeterPoints, StatedSettings
from gridmtd.monitoring.inputs.known_snapshots import KnownSnapshots, Repeats
from gridmtd.monitoring.long_run import LongRun, Monitors
from gridmtd.monitoring.options import EstimatorOptions

# The wait between saves is the longest of these, so that saving takes a twentieth of the time at
# most, and a feed of months does not wear out a disk.
_LEAST_WAIT_SECONDS, _WAIT_IN_SAVES, _BYTES_PER_SECOND = 1.0, 20, 1e6
_WAIT_IN_SAVES_FOR_EVENT = 10  # this alone holds for a new event, which a kill would repeat


@dataclass(frozen=True, eq=False)
class Opening:
    """The section of the file that is needed before the readings can be opened."""

    setup: RunSetup
    decisions: Decisions
    carried: CarryOver | None
    known: KnownSnapshots


@cache
def state_classes() -> dict[str, type]:
    """All that a state file may hold."""
    given = EstimatorOptions, Grid, MeterPoints
    in_batches = classes_in(StatedSettings)  # whose array of them has no annotation that says so
    return classes_in(Opening, given) | classes_in(LongRun, given) | in_batches


class RunInMemory:
    """A run without a state file. `KeptRun` says what each method is for."""

    decisions: Decisions | None = None
    carried: CarryOver | None = None

    def taken_up(self, monitors: Monitors, stated: DataErrors) -> LongRun:
        return LongRun.first(monitors.stated)

    def new_in(self, batch: Batch) -> Batch:
        return batch

    def note_step(self, batch: Batch) -> None:
        pass

    def save_when_due(self, has_event: bool) -> None:
        pass

    @contextmanager
    def saving_while_idle(self) -> Iterator[None]:
        yield

    def save(self) -> None:
        pass

    def notices(self) -> list[str]:
        return []


class KeptRun(RunInMemory):
    """A run with a state file, whose lock the caller holds."""

    def __init__(self, path: str | os.PathLike[str], grid: Grid) -> None:
        self._path, self._file, self._setup = path, None, None
        self._known = KnownSnapshots()
        if os.path.exists(path):  # noqa: PTH110 (takes any text)
            self._file = StateFile(path, state_classes())
            opening = self._file.section("opening", Opening, {})
            opening.setup.require_grid(path, grid)
            self._setup, self.decisions = opening.setup, opening.decisions
            self.carried, self._known = opening.carried, opening.known
        self._repeats, self._known_before = Repeats(self._known), self._known.count
        self._saved_at, self._wait, self._wait_for_event = (
            time.monotonic(),
            _LEAST_WAIT_SECONDS,
            0.0,
        )
        self._has_event = False

    def taken_up(self, monitors: Monitors, stated: DataErrors) -> LongRun:
        """The run in the file, or else a new one. `stated` are the errors that the user gave."""
        setup, self._given = RunSetup.of(monitors.stated, stated), _given(monitors)
        if self._file and self._setup:
            self._setup.require_same(self._path, setup)
            self._run, self._file = self._file.section("run", LongRun, self._given), None
        else:
            self._run = LongRun.first(monitors.stated)
        self._setup, self.decisions = setup, Decisions.of(monitors.stated.options)
        self._saved = self._progress()
        return self._run

    def new_in(self, batch: Batch) -> Batch:
        """Without the snapshots that the run has had already."""
        return self._repeats.new_in(batch)

    def note_step(self, batch: Batch) -> None:
        """After the run has taken some snapshots."""
        self._known.add(batch)
        self.carried = batch.carried[-1]

    def save_when_due(self, has_event: bool) -> None:
        self._has_event |= has_event
        if self._seconds_to_save() <= 0:
            self.save()

    @contextmanager
    def saving_while_idle(self) -> Iterator[None]:
        """A block that waits for readings, and leaves the run alone. A thread saves it when due."""
        if self._saved == self._progress():
            yield
            return
        (timer := threading.Timer(self._seconds_to_save(), self._save_in_thread)).start()
        try:
            yield
        finally:
            timer.cancel()
            timer.join()

    def save(self) -> None:
        """Unless the file is up to date."""
        if self._saved == self._progress():
            return
        assert self._setup
        assert self.decisions
        opening = Opening(self._setup, self.decisions, self.carried, self._known)
        start, sections = time.monotonic(), {"opening": opening, "run": self._run}
        size = write_state(self._path, sections, state_classes(), self._given)
        self._saved, self._saved_at, self._has_event = self._progress(), time.monotonic(), False
        seconds = self._saved_at - start
        self._wait = max(_LEAST_WAIT_SECONDS, _WAIT_IN_SAVES * seconds, size / _BYTES_PER_SECOND)
        self._wait_for_event = _WAIT_IN_SAVES_FOR_EVENT * seconds

    def notices(self) -> list[str]:
        if not (before := self._known_before):
            return []
        new = self._known.count - before
        return [
            f"The run carries on from {self._path}, which had {counted(before, 'snapshot')}; these "
            f"readings add {f'{new:,}' if new else 'none'}. The result is that of the whole run.",
            *self._repeats.notices(),
        ]

    def _progress(self) -> tuple[int, bool]:
        return self._known.count, self._run.has_part_ended

    def _seconds_to_save(self) -> float:
        wait = self._wait_for_event if self._has_event else self._wait
        return self._saved_at + wait - time.monotonic()

    def _save_in_thread(self) -> None:
        with suppress(Exception):  # the save stays due, so the run itself tries again and reports
            self.save()


@contextmanager
def kept_run(path: Target, grid: Grid) -> Iterator[RunInMemory]:
    if path is None:
        yield RunInMemory()
        return
    with locked(path):
        yield KeptRun(path, grid)


def _given(monitors: Monitors) -> dict[str, object]:
    """What the file refers to by name, and does not hold: the moves above all."""
    options = monitors.stated.options
    records = {name: getattr(options, name) for name in ("grid", "points", "corrections", "noise")}
    if worn := monitors.worn:
        records |= {"worn options": worn.options, "worn corrections": worn.options.corrections}
    moves = {f"move {number}": move for number, move in options.moves.items()}
    return {"options": options, "known move": options.known, **records, **moves}
