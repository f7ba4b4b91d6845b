"""Opening users' files, and telling how their text is encoded."""

import codecs
import io
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO, TextIO

from gridmtd.errors import InputError

MAX_FILE_BYTES = 256 * 2**20


@contextmanager
def opened(path: Path, *, any_size: bool = False) -> Iterator[BinaryIO]:
    """Open a file for reading. One that is read whole must be within `MAX_FILE_BYTES`."""
    try:
        if path.exists() and not path.is_file():
            raise InputError(f"{path} is not a regular file; give the name of one")
        if not any_size and (size := path.stat().st_size) > MAX_FILE_BYTES:
            raise InputError(
                f"{path} is too large: {size / 2**20:,.0f} MiB, "
                f"and the limit is {MAX_FILE_BYTES // 2**20} MiB"
            )
        stream = path.open("rb")
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}; check the path") from None
    with stream:
        yield stream


@contextmanager
def naming(source: object) -> Iterator[None]:
    """Put the name of a file before any error that is raised within."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{source}: {error}", error.element, error.ids) from None


def encoding_of(stream: BinaryIO) -> str:
    """The encoding that a byte-order mark declares; else UTF-8 if that fits; else Windows-1252."""
    head = stream.read(4096)
    try:
        if wide := _wide_encoding(head):
            return wide
        decoder = codecs.getincrementaldecoder("utf-8")()
        while head:
            decoder.decode(head)
            head = stream.read(2**20)
        decoder.decode(b"", final=True)
        return "utf-8-sig"
    except UnicodeDecodeError:
        return "cp1252"
    finally:
        stream.seek(0)


def _wide_encoding(head: bytes) -> str | None:
    if head.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if head.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    if head.count(0) > len(head) // 4:
        return "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    return None


def _as_windows_1252(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeDecodeError)
    return error.object[error.start : error.end].decode("cp1252", "replace"), error.end


def decode_like_a_file(stream: TextIO) -> None:
    """Have standard input take the encodings that a file may have, unless reading has begun."""
    if isinstance(stream, io.TextIOWrapper) and isinstance(stream.buffer, io.BufferedReader):
        codecs.register_error("gridmtd.cp1252", _as_windows_1252)
        with suppress(io.UnsupportedOperation):
            stream.reconfigure(encoding="utf-8-sig", errors="gridmtd.cp1252", newline=None)
            head = stream.buffer.peek()
            if head.startswith(b"PK\x03\x04"):
                raise InputError("the input is a workbook; give it as a file, or send it as CSV")
            if wide := _wide_encoding(head):
                stream.reconfigure(encoding=wide, errors="replace")


def read_text(path: Path, *, any_size: bool = False) -> str:
    """A file's text in any common encoding, with every line end turned into a line feed."""
    with opened(path, any_size=any_size) as stream:
        encoding = encoding_of(stream)
        text = stream.read().decode(encoding, errors="replace")
    if "\r" in text:
        text = text.replace("\r\n", "\n").replace("\r", "\n")
    return text.rstrip("\x1a")
