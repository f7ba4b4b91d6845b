"""Standard output that may fail, as on a full disk or a closed pipe, without a traceback."""

import errno
import logging
import os
import sys
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from typing import Any, TextIO


class GuardedOutput:
    """Stands in for `sys.stdout`. The first failure gets one line, and later text is dropped."""

    def __init__(self, stream: TextIO | None) -> None:
        self._stream = stream
        self.failure: OSError | None = None

    def write(self, text: str) -> int:
        self._attempt("write", text)
        return len(text)

    def writelines(self, lines: Iterable[str]) -> None:
        for line in lines:
            self.write(line)

    def flush(self) -> None:
        if self._stream is not None:
            self._attempt("flush")

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)

    def exit_code(self, code: str | int | None) -> str | int | None:
        """Exit code 0 or 1 becomes 2 if output was lost, but 0 stays if a pipe's reader left."""
        has_had_enough = isinstance(self.failure, BrokenPipeError) and not code
        return code if self.failure is None or has_had_enough or code not in (None, 0, 1) else 2

    def _attempt(self, action: str, *text: str) -> None:
        if self.failure is not None:
            return
        try:
            if self._stream is None:
                raise OSError(errno.EBADF, "it is closed")
            getattr(self._stream, action)(*text)
        except OSError as error:
            self.failure = error
            is_pipe = isinstance(error, BrokenPipeError)
            cause = "the program that read the pipe has closed it" if is_pipe else error.strerror
            complain(f"gridmtd: error: cannot write to standard output: {cause}")
            _discard(self._stream)


def output_is_lost() -> bool:
    return isinstance(sys.stdout, GuardedOutput) and sys.stdout.failure is not None


def complain(line: str) -> None:
    """Print to standard error. If that fails too, the exit code is all that is left."""
    try:
        if sys.stderr is not None:
            print(line, file=sys.stderr, flush=True)
    except OSError:
        _discard(sys.stderr)


class _LiveNotices(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        complain(f"gridmtd: note: {record.getMessage()}")


@contextmanager
def showing_live_notices() -> Iterator[None]:
    """Print what the library logs, such as a bad row in a live feed, to standard error."""
    logger = logging.getLogger("gridmtd")
    logger.addHandler(handler := _LiveNotices())
    try:
        yield
    finally:
        logger.removeHandler(handler)


def _discard(stream: TextIO | None) -> None:
    """Python flushes each stream once more as it exits, and would then change the exit code."""
    if stream is not None:
        with suppress(OSError):
            os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())
