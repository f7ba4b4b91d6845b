"""One library call for each command: progress, output, errors and exit codes."""

import signal
import sys
import threading
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import Any, NoReturn

import typer

import gridmtd
from gridmtd.cli.standard_output import complain, output_is_lost, showing_live_notices
from gridmtd.cli.terminal import printable, wrapped
from gridmtd.errors import GridMtdError, NoAnswerError
from gridmtd.progress import listening


class _UnreadError(Exception):
    """The work has no file to write, and nothing reads what it prints."""


def while_read(printer: Callable[..., None]) -> Callable[..., None]:
    """A printer that ends the work once its output is lost, since a live feed would never end."""

    def checked(*arguments: object) -> None:
        printer(*arguments)
        if output_is_lost():
            raise _UnreadError

    return checked


class _Terminated(KeyboardInterrupt):
    """SIGTERM, for a command that ends on it as it does on Ctrl-C."""


@contextmanager
def ending_on_sigterm() -> Iterator[None]:
    def terminate(*_: object) -> NoReturn:
        raise _Terminated

    is_main = threading.current_thread() is threading.main_thread()
    if not is_main or signal.getsignal(signal.SIGTERM) != signal.SIG_DFL:
        yield
        return
    signal.signal(signal.SIGTERM, terminate)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, signal.SIG_DFL)


def run(function: str, arguments: dict[str, Any], describe: Callable[[Any], str] | None) -> Any:
    """Call a public function, and print what it returns: as `describe` has it, or else as JSON.

    If it stops part-way with a result so far, that is printed before the error.
    """

    def text(result: Any) -> Iterable[str]:
        return [f"{describe(result)}\n"] if describe else result.json_chunks()

    try:
        with _progress(), showing_live_notices():
            result = getattr(gridmtd, function)(**arguments)
            chunks = text(result)
    except _UnreadError:
        raise typer.Exit(2) from None
    except (Exception, KeyboardInterrupt) as error:
        if so_far := getattr(error, "result", None):
            sys.stdout.writelines(text(so_far))
            sys.stdout.flush()
        fail(*_failure(function, error, has_result=bool(so_far)))
    sys.stdout.writelines(chunks)
    return result


def _failure(function: str, error: BaseException, has_result: bool) -> tuple[str, int]:
    """The message and the exit code. That is never 1, which would read as an alarm."""
    if isinstance(error, GridMtdError):
        return str(error), 3 if isinstance(error, NoAnswerError) else 2
    if isinstance(error, MemoryError):
        return "out of memory; try a smaller grid, fewer meters or fewer workers", 3
    if isinstance(error, KeyboardInterrupt):
        files = "the results so far were written" if has_result else "no file was left half written"
        number = signal.SIGTERM if isinstance(error, _Terminated) else signal.SIGINT
        return f"interrupted; {files}", 128 + number  # as a shell gives for a signal
    return f"an internal fault ({error!r}); gridmtd.{function} in Python gives the traceback", 70


def fail(message: str, code: int) -> NoReturn:
    text = f"gridmtd: error: {printable(message)}"
    complain(wrapped("", text) if _is_terminal() else text)
    raise typer.Exit(code)


def _is_terminal() -> bool:
    return sys.stderr is not None and sys.stderr.isatty()


@contextmanager
def _progress() -> Iterator[None]:
    if not _is_terminal():
        yield
        return
    from rich.console import Console
    from rich.text import Text

    with (
        Console(stderr=True).status("Starting", refresh_per_second=4) as status,
        listening(lambda text: status.update(Text(printable(text)))),
    ):
        yield
