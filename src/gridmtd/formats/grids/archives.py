"""The files in folders, archives and compressed files, unpacked to a scratch folder."""

import bz2
import gzip
import lzma
import re
import tarfile
import zipfile
import zlib
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path, PurePosixPath
from typing import IO, Any

from gridmtd.errors import InputError
from gridmtd.formats.text import opened

MAX_UNPACKED_BYTES = 8 * 2**30
MAX_LISTED = 100  # of the things to choose from, so that a day of quarter hours all shows
_MAX_DEPTH = 3  # archives within archives
_BLOCK_BYTES = 2**20
_DECOMPRESSORS: dict[str, Callable[[IO[bytes]], Any]] = {
    ".gz": gzip.open,
    ".bz2": bz2.open,
    ".xz": lzma.open,
}
_ARCHIVES = (".zip", ".tar", ".tgz")
PACKED_ENDINGS = (*_ARCHIVES, *_DECOMPRESSORS)
_UNPACKING_ERRORS = (
    zipfile.BadZipFile,
    tarfile.TarError,
    zlib.error,
    lzma.LZMAError,
    EOFError,
    OSError,
    RuntimeError,
    ValueError,
    LookupError,
)


@dataclass(frozen=True)
class Member:
    """A file that can be opened at `path`. `name` is its place within what the user gave."""

    name: str
    path: Path

    @property
    def ending(self) -> str:
        return PurePosixPath(self.name).suffix.lower()

    def is_called(self, word: str) -> bool:
        """Whether `word` is its name, with or without its folders and its ending."""
        whole, wanted = f"/{self.name.lower()}", "/" + word.lower().replace("\\", "/")
        return whole.endswith(wanted) or whole.rpartition(".")[0].endswith(wanted)


def members_called(members: Sequence[Member], word: str) -> list[Member]:
    """The members that `word` names exactly or, failing that, those whose names contain it."""
    exact = [each for each in members if each.name == word]
    exact = exact or [each for each in members if each.is_called(word)]
    return exact or [each for each in members if word.lower() in each.name.lower()]


class Unpacked:
    """Every file with one of `endings`. `nested` says whether an archive held another."""

    def __init__(self, paths: Sequence[Path], endings: Collection[str], scratch: Path) -> None:
        self.members: list[Member] = []
        self.nested = False
        self._scratch = scratch
        self._endings, self._bytes_left, self._copies = endings, MAX_UNPACKED_BYTES, 0
        for path in paths:
            prefix = f"{path.name}/" if len(paths) > 1 else ""
            if path.is_dir():
                for file in self._files_in(path):
                    name = prefix + file.relative_to(path).as_posix()
                    self._unpack(name, file, f"{name}/", 0)
            else:
                self._unpack(path.name, path, prefix, 0)

    def _unpack(self, name: str, path: Path, prefix: str, depth: int) -> None:
        """Add a file, or the files in an archive. `prefix` goes before the names of the latter."""
        ending = PurePosixPath(name).suffix.lower()
        if ending not in PACKED_ENDINGS:
            self.members.append(Member(name, path))
            return
        if depth == _MAX_DEPTH:
            raise InputError(f"{name} lies within {depth} other archives; unpack them first")
        self.nested |= depth > 0
        try:
            with opened(path, any_size=True) as stream:
                if ending in _DECOMPRESSORS and not name.lower().endswith(f".tar{ending}"):
                    bare = name[: -len(ending)]
                    with _DECOMPRESSORS[ending](stream) as packed:
                        self._unpack(bare, self._copy(bare, packed), prefix, depth + 1)
                    return
                entries = _in_zip if ending == ".zip" else _in_tar
                for inner, packed in entries(stream, self._wants):
                    copy = self._copy(inner, packed)
                    self._unpack(prefix + inner, copy, f"{prefix}{inner}/", depth + 1)
        except InputError:
            raise
        except _UNPACKING_ERRORS as error:
            raise InputError(
                f"{name} is damaged or locked ({error}); get a whole copy of it, or unpack it "
                "and give the folder"
            ) from None

    def _copy(self, name: str, stream: IO[bytes]) -> Path:
        """Write a stream to a scratch folder of its own, under a name that is safe anywhere."""
        self._copies += 1
        folder = self._scratch / str(self._copies)
        folder.mkdir()
        path = folder / safe_name(name)
        with path.open("wb") as copy:
            while block := stream.read(_BLOCK_BYTES):
                self._bytes_left -= copy.write(block)
                if self._bytes_left < 0:
                    raise InputError(
                        f"it unpacks to more than {MAX_UNPACKED_BYTES // 2**30} GiB; unpack it, "
                        "and give only the files of one case"
                    )
        return path

    def _wants(self, name: str) -> bool:
        path = PurePosixPath(name.lower())
        if path.suffix in (*_DECOMPRESSORS, ".zst"):
            path = PurePosixPath(path.stem)
        return path.suffix in (*self._endings, *_ARCHIVES) and not path.name.startswith(".")

    def _files_in(self, folder: Path, depth: int = 1) -> Iterator[Path]:
        """A folder's own files and those of the folders in it.

        XML and zip files may make a CGMES case, which the backups beside them must not join. So
        where there are any, other packed files and folders are left alone.
        """
        try:
            entries = sorted(folder.iterdir())
        except OSError as error:
            raise InputError(f"cannot read {folder}: {error.strerror}; check the path") from None
        files = [each for each in entries if self._wants(each.name) and each.is_file()]
        if any(each.suffix.lower() in (".xml", ".zip") for each in files):
            yield from (each for each in files if each.suffix.lower() in (*self._endings, ".zip"))
            return
        yield from files
        if depth:
            for each in entries:
                if each.is_dir() and not each.name.startswith("."):
                    yield from self._files_in(each, depth - 1)


def bare_name(name: str) -> str:
    """`grid` for `grid.xiidm`, `grid.zip` or `grid.xiidm.gz`."""
    return PurePosixPath(re.sub(r"(?i)\.(gz|bz2|xz|zst)$", "", name)).stem


def safe_name(name: str) -> str:
    """The last part of a path, with any unusual character replaced by an underscore."""
    return re.sub(r"[^\w. -]", "_", PurePosixPath(name).name, flags=re.ASCII)[-200:]


def _in_zip(stream: IO[bytes], wanted: Callable[[str], bool]) -> Iterator[tuple[str, IO[bytes]]]:
    with zipfile.ZipFile(stream) as archive:
        for entry in archive.infolist():
            if wanted(name := entry.filename.replace("\\", "/")) and not entry.is_dir():
                with archive.open(entry) as packed:
                    yield name, packed


def _in_tar(stream: IO[bytes], wanted: Callable[[str], bool]) -> Iterator[tuple[str, IO[bytes]]]:
    with tarfile.open(fileobj=stream) as archive:
        for entry in archive:
            if entry.isfile() and wanted(entry.name) and (packed := archive.extractfile(entry)):
                yield entry.name.removeprefix("./"), packed
