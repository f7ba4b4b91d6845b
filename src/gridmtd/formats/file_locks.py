"""Keeping a file for one process at a time. The system frees the lock however that process ends."""

import errno
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from gridmtd.errors import InputError
from gridmtd.formats.atomic import hidden_beside

if sys.platform == "win32":
    import msvcrt

    _FLAGS = os.O_RDWR | os.O_CREAT

    def _lock(descriptor: int) -> None:
        msvcrt.locking(descriptor, msvcrt.LK_NBLCK, 1)

else:
    import fcntl

    _FLAGS = os.O_RDWR | os.O_CREAT | os.O_NOFOLLOW

    def _lock(descriptor: int) -> None:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)


@contextmanager
def locked(path: str | os.PathLike[str]) -> Iterator[None]:
    """The lock is on an empty file beside `path`, since that itself is replaced at each save."""
    lock = hidden_beside(path, "lock")
    try:
        while (descriptor := _opened_and_locked(path, lock)) is None:
            pass
    except OSError as error:
        raise InputError(
            f"cannot write {path}: {error.strerror}; check the folder and its permissions"
        ) from None
    try:
        yield
    finally:
        with suppress(OSError):  # Windows removes no file that is open; the next run uses it again
            lock.unlink()
        os.close(descriptor)


def _opened_and_locked(path: str | os.PathLike[str], lock: Path) -> int | None:
    """None if the last holder removed the lock's file meanwhile, so that it guards nothing."""
    descriptor = os.open(lock, _FLAGS, 0o600)
    try:
        _lock(descriptor)
        if os.path.samestat(os.fstat(descriptor), lock.stat()):
            return descriptor
    except OSError as error:
        if error.errno != errno.ENOENT:
            os.close(descriptor)
            if error.errno not in (errno.EAGAIN, errno.EACCES):
                raise
            raise InputError(
                f"another run is using {path}; wait for it to end, or give this one a file of its "
                "own"
            ) from None
    os.close(descriptor)
    return None
