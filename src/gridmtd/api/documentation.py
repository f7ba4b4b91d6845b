"""How an argument is described, and how that reaches a docstring."""

import inspect
import textwrap
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, TypeVar

Function = TypeVar("Function", bound=Callable[..., Any])

REQUIRED: Any = inspect.Parameter.empty
_SLOT = "{parameters}"


@dataclass(frozen=True)
class Parameter:
    """An argument of a public function, and the flag of the same name."""

    name: str
    kind: type | None  # what the flag's text becomes; None where only Python has the argument
    metavar: str
    help: str  # other arguments go in backticks, which the command shows as their flags
    default: Any = None
    types: str = ""  # what Python takes, where that is more than `kind`
    positional: bool = False  # on the command line
    also: str = ""  # what Python takes besides the choices in `metavar`

    def entry(self, default: object) -> str:
        """The parameter in a NumPy-style docstring."""
        types = self.types or (self.kind or object).__name__
        if "|" in self.metavar:
            types = "one of " + ", ".join(map(repr, self.metavar.split("|")))
            types += f", or {self.also}" * bool(self.also)
        if default is not REQUIRED:
            types += ", optional" if default is None else f", default {default!r}"
        text = textwrap.fill(self.help, 92, initial_indent="    ", subsequent_indent="    ")
        return f"{self.name} : {types}\n{text}"


class Command:
    """A public function that is also a command. Iterating gives its parameters."""

    def __init__(self, name: str, summary: str, *parameters: Parameter) -> None:
        self.name, self.summary, self._parameters = name, summary, parameters

    def __iter__(self) -> Iterator[Parameter]:
        return iter(self._parameters)


def documented(*parameters: Parameter) -> Callable[[Function], Function]:
    """Put an entry for each argument where a docstring says `{parameters}`.

    Of two parameters with one name, the later counts.
    """
    by_name = {each.name: each for each in parameters}

    def fill(function: Function) -> Function:
        arguments = inspect.signature(function).parameters.values()
        entries = "\n".join(by_name[each.name].entry(each.default) for each in arguments)
        function.__doc__ = inspect.cleandoc(function.__doc__ or "").replace(_SLOT, entries)
        return function

    return fill
