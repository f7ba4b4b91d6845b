"""One library call for each command: progress, output, errors and exit codes."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, NoReturn

import typer

import gridmtd
from gridmtd.cli.standard_output import complain, output_is_lost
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


def run(function: str, arguments: dict[str, Any], describe: Callable[[Any], str] | None) -> Any:
    """Call a public function, and print what it returns: as `describe` has it, or else as JSON."""
    try:
        with _progress():
            result = getattr(gridmtd, function)(**arguments)
            chunks = [f"{describe(result)}\n"] if describe else result.json_chunks()
    except _UnreadError:
        raise typer.Exit(2) from None
    except GridMtdError as error:
        fail(str(error), 3 if isinstance(error, NoAnswerError) else 2)
    except MemoryError:
        fail("out of memory; try a smaller grid, fewer meters or fewer workers", 3)
    except KeyboardInterrupt:
        fail("interrupted; no file was left half written", 130)
    except Exception as error:  # exit code 1 would read as an alarm
        fail(f"an internal fault ({error!r}); gridmtd.{function} in Python gives the traceback", 70)
    sys.stdout.writelines(chunks)
    return result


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
