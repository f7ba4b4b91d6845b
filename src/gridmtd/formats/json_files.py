"""Opening a file that may be JSON."""

import json
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from gridmtd.errors import InputError
from gridmtd.formats.text import read_text


@contextmanager
def json_file(source: object) -> Iterator[Any]:
    """What a JSON file holds, or None for any other source. Errors within get the file's name."""
    text = read_text(Path(source)) if isinstance(source, str | os.PathLike) else ""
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
    try:
        yield document
    except InputError as error:
        raise InputError(f"{source}: {error}", error.element, error.ids) from None
