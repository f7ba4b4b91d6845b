"""A command for each public function, with a flag for each of its parameters."""

import inspect
import re
from collections.abc import Callable
from contextlib import nullcontext
from functools import partial
from typing import Annotated, Any

import typer

from gridmtd.api.documentation import Command, Parameter
from gridmtd.cli.next_commands import flag_of
from gridmtd.cli.running import ending_on_sigterm, run, while_read
from gridmtd.cli.typed_numbers import parser_for

_JSON = Parameter("json", bool, "", "Print one JSON object and nothing else.", False)


def add_command(
    app: typer.Typer,
    command: Command,
    describe: Callable[..., str],
    exit_code: Callable[[Any], int] = lambda _: 0,
    **printers: Callable[..., None],
) -> None:
    """Add a command. From its result, `describe` gives the text and `exit_code` the exit code.

    If `describe` takes `typed`, it gets the arguments that were given, to suggest the next command.
    `printers` are further arguments, which print as the work goes on, and so not with `--json`.
    Such work may have no end, so SIGTERM stops it as Ctrl-C does.
    """

    wants_typed = "typed" in inspect.signature(describe).parameters

    def call(context: typer.Context, json: bool, **flags: Any) -> None:
        arguments = {name: value for name, value in flags.items() if _was_typed(context, name)}
        text = partial(describe, typed=dict(arguments)) if wants_typed else describe
        saves = arguments.keys() & {"out", "report", "state"}
        if not json:
            arguments |= {k: each if saves else while_read(each) for k, each in printers.items()}
        with ending_on_sigterm() if printers else nullcontext():
            raise typer.Exit(exit_code(run(command.name, arguments, None if json else text)))

    flags = [_flag(each) for each in (*command, _JSON) if each.kind]
    context = inspect.Parameter("context", inspect.Parameter.KEYWORD_ONLY, annotation=typer.Context)
    call.__signature__ = inspect.Signature([context, *flags])  # type: ignore[attr-defined]
    app.command(command.name, help=command.summary)(call)


def _was_typed(context: typer.Context, name: str) -> bool:
    """Whether the user gave a flag. Others are not passed on, so a saved plan may fill them."""
    source = context.get_parameter_source(name)
    return source is not None and source.name != "DEFAULT"


def _flag(parameter: Parameter) -> inspect.Parameter:
    text = re.sub(r"`(\w+)`", lambda name: flag_of(name[1]), parameter.help)
    metavar, default = parameter.metavar or None, parameter.default
    if parameter.positional:
        about = typer.Argument(help=text, metavar=metavar)
    else:
        parser = parser_for(parameter)
        about = typer.Option(flag_of(parameter.name), help=text, metavar=metavar, parser=parser)
    return inspect.Parameter(
        parameter.name,
        inspect.Parameter.KEYWORD_ONLY,
        default=":".join(map(str, default)) if isinstance(default, tuple) else default,
        annotation=Annotated[parameter.kind, about],
    )
