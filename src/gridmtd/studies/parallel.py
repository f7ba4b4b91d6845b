"""Running the tasks of a study here, in processes or on a cluster, with the same results."""

import logging
import multiprocessing
import os
import pickle
import signal
import sys
import threading
from collections import deque
from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent.futures import (
    BrokenExecutor,
    CancelledError,
    Executor,
    Future,
    ProcessPoolExecutor,
    wait,
)
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import partial
from itertools import islice
from multiprocessing.process import BaseProcess
from typing import Any, TypeVar

from gridmtd.errors import InputError, needing
from gridmtd.progress import track

Task = TypeVar("Task")
Outcome = TypeVar("Outcome")

_IN_FLIGHT = 128  # tasks submitted ahead, which bounds the outcomes that wait in memory
_CONNECT_SECONDS = 10
_POLL_SECONDS = 2
_MOST_WORKERS = 256
_LOG = logging.getLogger("gridmtd")
_Wait = Callable[[Future[Any]], Any]  # for a task's outcome
_worker = threading.local()


@dataclass(frozen=True)
class Workers:
    """Who does the work: local processes, any executor, or a Dask scheduler's workers."""

    workers: int = 1
    executor: Executor | None = None
    scheduler: str | None = None

    def __post_init__(self) -> None:
        if self.workers > _MOST_WORKERS:
            raise InputError(f"workers is too large; the limit is {_MOST_WORKERS}")
        if (self.workers > 1) + (self.executor is not None) + (self.scheduler is not None) > 1:
            raise InputError("give only one of workers, executor and scheduler")

    def run(
        self,
        build: Callable[[], Callable[[Task], Outcome]],
        tasks: Sequence[Task],
        text: str,
        local: Callable[[Task], Outcome] | None = None,
    ) -> Generator[Outcome, None, None]:
        """Each task's outcome, in order. If the workers are lost, the rest runs in this process.

        Each worker calls `build` once, for the function that does a task. `local` is that function,
        if this process has built it already. `text` is the progress message.
        """
        done = 0
        try:
            with self._executor() as (executor, result):
                if executor is not None:
                    for outcome in track(_mapped(executor, result, build, tasks), text, len(tasks)):
                        yield outcome
                        done += 1
        except (BrokenExecutor, CancelledError) as error:
            reason = str(error) or "the tasks were cancelled"
            _LOG.warning("gridmtd: the workers are lost (%s); the rest runs here.", reason)
        if done < len(tasks):  # there is no executor, or it is lost
            yield from map(
                local or build(), track(islice(tasks, done, None), text, len(tasks) - done)
            )

    @contextmanager
    def _executor(self) -> Iterator[tuple[Executor | None, _Wait]]:
        if self.scheduler is not None:
            with needing("dask", "--scheduler"):
                from distributed import Client, KilledWorker
            try:
                client = Client(self.scheduler, timeout=_CONNECT_SECONDS, set_as_default=False)
            except (OSError, ValueError) as error:
                raise InputError(
                    f"no Dask scheduler answers at {self.scheduler} ({error}); check the address"
                ) from None
            with client:
                _require_workers(client)
                try:
                    yield client.get_executor(pure=False), partial(_dask_result, client)
                except (KilledWorker, OSError, RuntimeError) as error:  # as a cluster goes down
                    raise BrokenExecutor(f"Dask: {error}") from None
        elif self.workers > 1:
            others = set(multiprocessing.active_children())
            with _Pool(self.workers, multiprocessing.get_context("spawn")) as pool:
                try:
                    yield pool, Future.result
                except BaseException:
                    for process in set(multiprocessing.active_children()) - others:
                        _interrupt(process)
                    raise
        else:
            yield self.executor, Future.result


class _Pool(ProcessPoolExecutor):
    """A process pool whose workers block SIGINT except while they compute, and then exit silently.

    One that died while it sent an outcome would leave the pool waiting for the rest for ever.
    """

    def submit(self, fn: Callable[..., Outcome], /, *args: Any, **kwargs: Any) -> Future[Outcome]:
        with _heeding_ctrl_c(False):  # a worker that starts here inherits this
            return super().submit(_interruptibly, partial(fn, *args, **kwargs))


def _interruptibly(call: Callable[[], Outcome]) -> Outcome:
    signal.signal(signal.SIGINT, signal.SIG_DFL)
    with _heeding_ctrl_c(True):
        return call()


@contextmanager
def _heeding_ctrl_c(heed: bool) -> Iterator[None]:
    if sys.platform == "win32":  # which has no signal masks
        yield
        return
    how = signal.SIG_UNBLOCK if heed else signal.SIG_BLOCK
    before = signal.pthread_sigmask(how, {signal.SIGINT})
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)


def _interrupt(process: BaseProcess) -> None:
    with suppress(OSError):  # it may have gone already
        if process.pid:
            os.kill(process.pid, signal.SIGINT)


def _require_workers(client: Any) -> None:
    try:
        client.wait_for_workers(1, timeout=_CONNECT_SECONDS)
    # A timeout is an OSError. A client that closes meanwhile drops its scheduler.
    except (OSError, RuntimeError, AttributeError):
        raise BrokenExecutor("the Dask cluster has none, or is closed") from None


def _dask_result(client: Any, future: Future[Any]) -> Any:
    """Dask waits for ever for a worker, so look now and then whether it has one."""
    while not wait([future], timeout=_POLL_SECONDS).done and not future.cancelled():
        _require_workers(client)
    return future.result()


def _mapped(
    executor: Executor, result: _Wait, build: object, tasks: Sequence[object]
) -> Iterator[Any]:
    pickled = pickle.dumps(build)
    submitted = (executor.submit(_work, pickled, task) for task in tasks)
    pending = deque(islice(submitted, _IN_FLIGHT))
    try:
        while pending:
            yield result(pending[0])
            pending.popleft()
            pending.extend(islice(submitted, 1))
    finally:
        if not isinstance(executor, _Pool):  # whose workers are about to be interrupted
            for future in pending:
                future.cancel()


def _work(pickled: bytes, task: object) -> object:
    """Do a task in a worker, which keeps what it has built for as long as `build` is the same."""
    if getattr(_worker, "pickled", None) != pickled:
        _worker.engine, _worker.pickled = pickle.loads(pickled)(), pickled
    return _worker.engine(task)
