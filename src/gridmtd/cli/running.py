"""One library call for each command: progress, output, errors and exit codes."""

import os
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, NoReturn

import typer

import gridmtd
from gridmtd.cli.terminal import printable, wrapped
from gridmtd.errors import GridMtdError, NoAnswerError
from gridmtd.progress import listening


def run(function: str, arguments: dict[str, Any], describe: Callable[[Any], str] | None) -> Any:
    """Call a public function, and print what it returns: as `describe` has it, or else as JSON."""
    try:
        with _progress():
            result = getattr(gridmtd, function)(**arguments)
            chunks = [describe(result), "\n"] if describe else result.json_chunks()
    except GridMtdError as error:
        fail(str(error), 3 if isinstance(error, NoAnswerError) else 2)
    except MemoryError:
        fail("out of memory; try a smaller grid, fewer meters or fewer workers", 3)
    except KeyboardInterrupt:
        fail("interrupted; no file was left half written", 130)
    except Exception as error:  # exit code 1 would read as an alarm
        fail(f"an internal fault ({error!r}); gridmtd.{function} in Python gives the traceback", 70)
    try:
        sys.stdout.writelines(chunks)
        sys.stdout.flush()
    except BrokenPipeError:  # the reader has had enough, which changes no exit code
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    return result


def fail(message: str, code: int) -> NoReturn:
    text = f"gridmtd: error: {printable(message)}"
    print(wrapped("", text) if sys.stderr.isatty() else text, file=sys.stderr)
    raise typer.Exit(code)


@contextmanager
def _progress() -> Iterator[None]:
    if not sys.stderr.isatty():
        yield
        return
    from rich.console import Console
    from rich.text import Text

    with (
        Console(stderr=True).status("Starting", refresh_per_second=4) as status,
        listening(lambda text: status.update(Text(printable(text)))),
    ):
        yield
