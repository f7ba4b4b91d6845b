"""Holding Ctrl-C and SIGTERM until a run is at a whole snapshot and has written its files."""

import signal
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from types import FrameType
from typing import Any

# `timeout`, and launchers such as `uv run`, send or pass on one Ctrl-C twice within this time.
_ECHO_SECONDS = 0.2


class WaitEnded(BaseException):
    """A signal came while nothing was being done but to wait for readings."""


class Interruptions:
    """The first signal is noted, and passed on to the caller's own handler after the block.

    A second Ctrl-C raises `KeyboardInterrupt` at once. Off the main thread, which alone gets
    signals, this does nothing; nor for a signal that the caller ignores.
    """

    def __init__(self) -> None:
        self.signal: int | None = None
        self.is_impatient = False  # whether the second Ctrl-C has come
        self._noted_at, self._is_waiting = 0.0, False

    @contextmanager
    def held_back(self) -> Iterator[None]:
        previous: dict[int, Any] = {}
        try:
            for number in (signal.SIGINT, signal.SIGTERM):
                handler = signal.getsignal(number)  # None if it was not set from Python
                is_main = threading.current_thread() is threading.main_thread()
                if is_main and handler not in (None, signal.SIG_IGN):
                    previous[number] = handler
                    signal.signal(number, self._note)
            yield
        finally:
            for each, handler in previous.items():
                signal.signal(each, handler)

    def pass_on(self) -> None:
        if self.signal is not None:
            signal.raise_signal(self.signal)

    @contextmanager
    def waiting(self) -> Iterator[None]:
        """A block that a signal ends at once, with `WaitEnded`."""
        try:
            self._is_waiting = True
            if self.signal is not None:
                raise WaitEnded
            yield
        finally:
            self._is_waiting = False

    def _note(self, number: int, _: FrameType | None) -> None:
        if self.signal is None:
            self.signal, self._noted_at = number, time.monotonic()
            if self._is_waiting:
                raise WaitEnded
        elif number == signal.SIGINT and time.monotonic() > self._noted_at + _ECHO_SECONDS:
            self.is_impatient = True
            raise KeyboardInterrupt
