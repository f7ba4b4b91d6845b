"""The file of `monitor --state`. The layout is in docs/formats.md.

gridmtd monitor state, format version 1     a line of text
{"opening": ..., "run": ...}                a line of JSON, with a tree for each section
the block of arrays, and then the 32 bytes of the SHA-256 of everything before them
"""

import hashlib
import json
import os
import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TypeVar

from gridmtd.errors import InputError
from gridmtd.formats.atomic import atomic_file
from gridmtd.formats.plain_data import PlainReader, PlainWriter
from gridmtd.formats.text import opened

Section = TypeVar("Section")

STATE_VERSION = 1
_TITLE = b"gridmtd monitor state, format version "
_FIRST_LINE = re.compile(re.escape(_TITLE) + rb"(\d{1,9})\n")
_DIGEST_BYTES = 32


def write_state(
    path: str | os.PathLike[str],
    sections: Mapping[str, object],
    classes: Mapping[str, type],
    given: Mapping[str, object],
) -> int:
    """Write the file for its owner alone, and give its size. The caller must hold its lock."""
    trees, block = {}, list[memoryview]()
    for name, section in sections.items():
        writer = PlainWriter(classes, given)
        trees[name] = {"start": sum(map(len, block)), "tree": writer.tree(section)}
        block += writer.block
    text = json.dumps(trees, separators=(",", ":"), check_circular=False).encode()
    digest = hashlib.sha256()
    with atomic_file(path, private=True, is_locked=True) as stream:
        for chunk in (memoryview(b"%s%d\n%s\n" % (_TITLE, STATE_VERSION, text)), *block):
            digest.update(chunk)
            stream.write(chunk)
        stream.write(digest.digest())
        return stream.tell()


class StateFile:
    """A file that has passed its checksum. Each section is made when it is asked for."""

    def __init__(self, path: str | os.PathLike[str], classes: Mapping[str, type]) -> None:
        self._path, self._classes = path, classes
        with opened(Path(path), any_size=True) as stream:
            first_line = stream.readline(2 * len(_TITLE))
            self._check_version(first_line)
            text, rest = stream.readline(), memoryview(stream.read())
        self._block, digest = rest[:-_DIGEST_BYTES], hashlib.sha256(first_line + text)
        digest.update(self._block)
        if digest.digest() != rest[-_DIGEST_BYTES:]:
            raise self._damaged("its checksum does not match")
        with self._making_sense():
            self._trees: Any = json.loads(text)

    def section(self, name: str, kind: type[Section], given: Mapping[str, object]) -> Section:
        with self._making_sense():
            saved = self._trees.pop(name)
            reader = PlainReader(self._classes, given, self._block[saved["start"] :])
            if not isinstance(section := reader.value(saved["tree"]), kind):
                raise TypeError(f"its {name} is something else")
            return section

    def _check_version(self, first_line: bytes) -> None:
        if match := _FIRST_LINE.fullmatch(first_line):
            if (version := int(match[1])) > STATE_VERSION:
                raise InputError(
                    f"{self._path} has format version {version}, which is newer than this "
                    "gridmtd; upgrade gridmtd"
                )
        elif _TITLE.startswith(first_line) or first_line.startswith(_TITLE):
            raise self._damaged("its first line is not whole" if first_line else "it is empty")
        else:
            raise InputError(
                f"{self._path} is not a state file of gridmtd monitor, and is left as it is; give "
                "--state a file that monitor wrote, or a name that is not in use"
            )

    @contextmanager
    def _making_sense(self) -> Iterator[None]:
        try:
            yield
        except (ArithmeticError, LookupError, RecursionError, TypeError, ValueError) as error:
            raise InputError(
                f"{self._path} holds something that this gridmtd does not know ({error!r}); if a "
                "later release wrote it, upgrade gridmtd, and else start a new state file"
            ) from None

    def _damaged(self, how: str) -> InputError:
        return InputError(
            f"{self._path} is damaged or cut short: {how}. Put back a copy of it, or remove it to "
            "start a new run"
        )
