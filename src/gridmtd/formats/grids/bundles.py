"""Finding the grid among the files of a folder or an archive, and choosing one of several."""

import re
from collections.abc import Callable, Collection, Sequence
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory

from gridmtd.errors import InputError, listed
from gridmtd.formats.grids.archives import MAX_LISTED, Member, Unpacked, bare_name, members_called
from gridmtd.formats.grids.powsybl_zips import named_as_archive, with_powsybl_numbering
from gridmtd.formats.text import opened
from gridmtd.model.grid import Grid

_HEAD_BYTES = 2**16  # enough to pass the comments at the top of a case file
_RDF = re.compile(rb"<(\w+:)?RDF\b")
# These endings are common outside grid files too, so the file's start must match the pattern.
_SIGNATURES = {
    ".xml": rb"/schema/iidm/",
    ".txt": rb"(?i)BUS DATA FOLLOW",
    ".json": rb'pandapowerNet|"(sourceFormat|caseid|ext_grid|baseMVA|bus_i|br_x|gen_bus)"\s*:',
    ".m": rb"\bbus\s*=\s*\[",
    ".bin": rb"Binary IIDM|^\x28\xb5\x2f\xfd",  # as it is, or compressed
}


def read_bundle(
    paths: Sequence[Path],
    choices: Sequence[str],
    endings: Collection[str],
    read_file: Callable[[Path], Grid],
) -> Grid:
    """Read the CGMES case that some files make, or else the one grid file among them.

    `choices` are the words after each `@` in the case. `read_file` reads the given `endings`.
    """
    first = paths[0]
    name = first.resolve().name if first.is_dir() else bare_name(first.name)
    with TemporaryDirectory() as scratch:
        unpacked = Unpacked(paths, endings, Path(scratch))
        members, alone = unpacked.members, len(paths) == 1 and first.is_file()
        profiles = [m for m in members if m.ending == ".xml" and _RDF.search(_head(m))]
        grids = [each for each in members if each not in profiles and _may_be_grid(each)]
        named = [m for m in grids if any(m.is_called(word) for word in choices if "." in word)]
        if profiles and not named:
            from gridmtd.formats.grids.powsybl import read_cgmes

            plain = alone and first.suffix.lower() in (".zip", ".xml") and not unpacked.nested
            whole = first if plain and not grids else None
            grid = read_cgmes(name, profiles, choices, whole, Path(scratch))
            return _with_unread_notice(grid, "The CGMES case", grids)
        grids = grids or (members if alone and len(members) == 1 else [])
        chosen = _chosen_member(grids, choices, first)
        try:
            grid = read_file(chosen.path)
        except InputError as error:
            problem = str(error).replace(str(chosen.path), chosen.name)
            if chosen.name not in problem and chosen.path != first:
                problem = f"{chosen.name}: {problem}"
            raise InputError(problem, error.element, error.ids) from None
    if alone and not choices:
        grid = with_powsybl_numbering(grid, chosen, first)
    grid = replace(grid, name=name if len(grids) == 1 else bare_name(chosen.name))
    unread = [] if choices else [each for each in grids if each != chosen]
    return _with_unread_notice(grid, chosen.name, unread)


def _chosen_member(grids: list[Member], choices: Sequence[str], given: Path) -> Member:
    """The file that `choices` name or, if there are none, the one named as its archive is."""
    if not grids:
        raise InputError(
            "it holds neither CGMES files nor another grid file; give a grid file, a folder or "
            "archive of one, or the unpacked folder of PyPSA's CSV files"
        )
    left = grids
    for word in choices:
        if not (left := members_called(left, word)):
            raise InputError(f"it has no grid file {word!r}, only {_names(grids)}; choose again")
    if not choices and given.is_file():
        left = named_as_archive(grids, given) or grids
    if len(left) > 1:
        raise InputError(
            f"it holds {len(left)} grids: {_names(left)}. Choose one by its name after an @, as "
            f"in {given}@{left[0].name}"
        )
    return left[0]


def _with_unread_notice(grid: Grid, read: str, others: Sequence[Member]) -> Grid:
    if not others:
        return grid
    return grid.noting(
        f"{read} is read, and not {listed((each.name for each in others), 3)}. To read another "
        f"file, add its name to the case, as in @{others[0].name}."
    )


def _may_be_grid(member: Member) -> bool:
    signature = _SIGNATURES.get(member.ending)
    return signature is None or bool(re.search(signature, _head(member)))


def _head(member: Member) -> bytes:
    """The start of a file without its zero bytes, so that ASCII patterns match UTF-16 too."""
    with opened(member.path, any_size=True) as stream:
        return stream.read(_HEAD_BYTES).replace(b"\0", b"")


def _names(members: Sequence[Member]) -> str:
    return listed((each.name for each in members), MAX_LISTED)
