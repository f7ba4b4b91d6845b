"""The command to run next, made from the flags that the user typed for this one."""

import shlex
from collections.abc import Mapping
from typing import Any, TypeAlias

from gridmtd.cli.terminal import width

Typed: TypeAlias = Mapping[str, Any]  # the arguments that were given, by name

_INDENT, _CONTINUED = "  ", " \\"


def flag_of(name: str) -> str:
    return "--" + name.replace("_", "-")


def command_line(command: str, *positional: str, **arguments: Any) -> str:
    """Ready to paste. One that is too long for the terminal is continued with backslashes."""
    words = [f"gridmtd {command}", *map(shlex.quote, positional)]
    for name, value in arguments.items():
        if value is not None and value is not False:
            words.append(flag_of(name) + ("" if value is True else f" {_spelt(value)}"))
    lines = [_INDENT + words[0]]
    for word in words[1:]:
        if len(f"{lines[-1]} {word}{_CONTINUED}") <= width():
            lines[-1] += f" {word}"
        else:
            lines.append(2 * _INDENT + word)
    return f"{_CONTINUED}\n".join(lines)


def _spelt(value: object) -> str:
    return f"{value:.12g}" if isinstance(value, float) else shlex.quote(str(value))
