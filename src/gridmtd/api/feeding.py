"""Feeding readings to a run of the monitor, until they end or something stops it."""

import signal
from collections.abc import Callable, Iterator
from contextlib import suppress

from gridmtd.api.interruptions import Interruptions, WaitEnded
from gridmtd.api.kept_state import RunInMemory
from gridmtd.errors import InputError, NoAnswerError
from gridmtd.model.readings import Batch, Readings
from gridmtd.model.result import Record
from gridmtd.monitoring.long_run import LongRun, Monitors
from gridmtd.monitoring.sequential.monitor_result import Monitoring
from gridmtd.progress import announce


class Feeding:
    """`run` reads and writes the files. Call `outcome` after it, once those are all closed."""

    def __init__(self, monitors: Monitors, run: LongRun, kept: RunInMemory) -> None:
        self._monitors, self._run, self._kept = monitors, run, kept
        self._interruptions = Interruptions()
        self._stop: BaseException | None = None  # what ended it before the readings did
        self._result: Monitoring | None = None

    def run(
        self,
        readings: Readings,
        on_event: Callable[[Record], object] | None,
        write_result: Callable[[list[str], bool], Monitoring],
    ) -> None:
        """`write_result` gets some notices, and whether the run was interrupted."""
        interruptions = self._interruptions
        with interruptions.held_back():
            try:
                self._read(readings, on_event)
            except (Exception, KeyboardInterrupt, WaitEnded) as stop:
                if interruptions.is_impatient or not self._run.is_whole:
                    raise
                self._stop = stop
                with suppress(InputError):  # the other files may still be written
                    self._kept.save()  # first, since a kill may follow a signal
            try:
                untested = self._run.tally.untested
                if not self._stop or untested.count < untested.snapshots:
                    self._result = write_result(self._notices(), bool(self._stop))
                self._run.has_part_ended |= not (self._stop or interruptions.signal)
            finally:
                if not interruptions.is_impatient:
                    self._kept.save()

    def outcome(self) -> Monitoring:
        """The result, unless the caller's handler of a signal raises, or an error ended the run."""
        try:
            self._interruptions.pass_on()
            if self._stop and not isinstance(self._stop, WaitEnded):
                raise self._stop
        except BaseException as error:
            if self._result:
                vars(error).setdefault("result", self._result)
            raise
        if self._result is None:
            raise NoAnswerError("the run was interrupted before any snapshot could be tested")
        return self._result

    def _read(self, readings: Readings, on_event: Callable[[Record], object] | None) -> None:
        run, kept = self._run, self._kept
        for batch in self._awaited(iter(readings)):
            for some in self._monitors.steps_of(kept.new_in(batch)):
                if self._interruptions.signal is not None:
                    raise WaitEnded
                announce(f"Monitoring snapshot {run.tally.snapshots + 1:,}")
                raised = run.step(self._monitors, some)
                kept.note_step(some)
                if on_event:
                    for event in raised:
                        on_event(event.record())
                kept.save_when_due(bool(raised))

    def _awaited(self, batches: Iterator[Batch]) -> Iterator[Batch]:
        """A live feed may be quiet for any time. Meanwhile the state is saved, and signals act."""
        while True:
            with self._kept.saving_while_idle(), self._interruptions.waiting():
                batch = next(batches, None)
            if batch is None:
                return
            yield batch

    def _notices(self) -> list[str]:
        cause = "an error"
        if isinstance(self._stop, WaitEnded | KeyboardInterrupt):
            cause = "SIGTERM" if self._interruptions.signal == signal.SIGTERM else "Ctrl-C"
        stopped = (
            f"The run was interrupted by {cause} after snapshot {self._run.tally.snapshots:,}, and "
            "no later readings were tested."
        )
        return [stopped] * bool(self._stop) + self._kept.notices()
