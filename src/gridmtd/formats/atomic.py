"""Writing a file so that it is either whole or as it was."""

import hashlib
import os
import secrets
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from gridmtd.errors import InputError

_LONGEST_NAME = 200  # bytes; most file systems allow 255


@contextmanager
def atomic_file(
    path: str | os.PathLike[str], *, private: bool = False, is_locked: bool = False
) -> Iterator[BinaryIO]:
    """Open a draft beside `path` that replaces it only if the block ends without an error.

    A `private` file is readable by its owner alone from its first byte. Any other keeps the
    permissions of the file that it replaces. One that `is_locked` has no other writer, so its draft
    always has the same name, and the drafts of runs that were killed do not pile up.
    """
    target = Path(os.path.realpath(path))
    if target.exists() and not target.is_file():
        raise InputError(f"cannot write {path}: it is not a regular file; give a file name")
    draft = hidden_beside(path, "part" if is_locked else f"{secrets.token_hex(4)}.part")
    mode = 0o600 if private else target.stat().st_mode & 0o777 if target.exists() else 0o666
    try:
        if is_locked:
            draft.unlink(missing_ok=True)
        with open(draft, "xb", opener=lambda name, flags: os.open(name, flags, mode)) as stream:
            yield stream
            stream.flush()
            os.fsync(stream.fileno())
        draft.replace(target)
        _sync_folder(target.parent)
    except OSError as error:
        raise InputError(
            f"cannot write {path}: {error.strerror or error}; check the folder and its permissions"
        ) from None
    finally:
        if draft.exists():
            draft.unlink()


def hidden_beside(path: str | os.PathLike[str], ending: str) -> Path:
    """A name in the same folder, which differs for each file and is not too long."""
    target = Path(os.path.realpath(path))
    name = os.fsencode(target.name)
    stem = target.name if len(name) <= _LONGEST_NAME else hashlib.sha256(name).hexdigest()
    return target.parent / f".{stem}.{ending}"


def _sync_folder(folder: Path) -> None:
    """So that the new name outlasts a power cut too. Windows and some file systems cannot."""
    with suppress(OSError):
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


def write_text(path: str | os.PathLike[str], text: str, *, private: bool = False) -> None:
    """Write UTF-8 text atomically."""
    with atomic_file(path, private=private) as stream:
        stream.write(text.encode())
