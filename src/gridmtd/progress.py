"""How long computations say what they are doing. Silent unless someone listens."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TypeVar

T = TypeVar("T")

_listener: ContextVar[Callable[[str], None] | None] = ContextVar("listener", default=None)


@contextmanager
def listening(listener: Callable[[str], None]) -> Iterator[None]:
    """Send every announcement made inside the block to `listener`."""
    token = _listener.set(listener)
    try:
        yield
    finally:
        _listener.reset(token)


def announce(text: str) -> None:
    """Say which step is starting."""
    if (listener := _listener.get()) is not None:
        listener(text)


def track(items: Iterable[T], text: str, total: int) -> Iterator[T]:
    """Yield `items`, announcing the share that is done."""
    for done, item in enumerate(items):
        announce(f"{text} ({min(done / max(total, 1), 1):.0%})")
        yield item
