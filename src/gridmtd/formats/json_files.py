"""Opening a file that may be JSON."""

import json
import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from gridmtd.errors import InputError
from gridmtd.formats.text import naming, opened, read_text

# How gridmtd begins a JSON file, and a schedule's plain table. Such a file opens at any size.
_SAVED_START = re.compile(rb'\{\s*"format_version"|(\xef\xbb\xbf)?move[,\t]branch[,\t]')


@contextmanager
def json_file(source: object) -> Iterator[Any]:
    """What a JSON file holds, or None for any other source. Errors within get the file's name."""
    text = _text(Path(source)) if isinstance(source, str | os.PathLike) else ""
    if not text.lstrip().startswith("{"):
        yield None
        return
    try:
        document = json.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(
            f"{source} is damaged or cut short: {str(error).partition(';')[0]}"
        ) from None
    del text  # a long schedule's is tens of MB
    with naming(source):
        yield document


def _text(path: Path) -> str:
    with opened(path, any_size=True) as stream:
        was_saved = _SAVED_START.match(stream.read(64)) is not None
    return read_text(path, any_size=was_saved)
