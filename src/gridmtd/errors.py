"""The errors that gridmtd raises, and how their messages list elements."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager


class GridMtdError(Exception):
    """The root of every error that gridmtd raises on purpose.

    Attributes
    ----------
    element : str
        The kind of thing at fault, such as `bus`, `branch` or `meter`; or empty.
    ids : tuple
        The user's numbers or names for them, where the error is about particular ones.

    Examples
    --------
    >>> try:
    ...     gridmtd.assess("case14", {99: 0.9})
    ... except gridmtd.InputError as error:
    ...     print(error.element, error.ids)
    branch ('99',)
    """

    def __init__(self, message: str, element: str = "", ids: Iterable[int | str] = ()) -> None:
        super().__init__(message)
        self.element = element
        self.ids = tuple(i if isinstance(i, str) else int(i) for i in ids)


class InputError(GridMtdError, ValueError):
    """Bad input or usage. The command exits with code 2."""


class NoAnswerError(GridMtdError):
    """The input is sound, but infeasible, unobservable or not converged. Exit code 3."""


@contextmanager
def needing(extra: str, purpose: str) -> Iterator[None]:
    """Turn a failed import of an optional package into a message with the remedy."""
    try:
        yield
    except ImportError as error:
        raise InputError(
            f"{purpose} needs the extra {extra!r} ({error}); install it from gridmtd's folder "
            f'with: pip install ".[{extra}]"'
        ) from None


def counted(count: int, noun: str) -> str:
    """'1 bus', '2,000 buses'."""
    return f"{count:,} {noun}" + ("" if count == 1 else "es" if noun[-1] in "sh" else "s")


def listed(items: Iterable[object], most: int = 10) -> str:
    """Join the first few items for a message: '1, 2, 3 and 40 more'."""
    every = list(items)
    shown = ", ".join(str(item) for item in every[:most])
    return shown if len(every) <= most else f"{shown} and {len(every) - most:,} more"
