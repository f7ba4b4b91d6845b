"""The files of a CGMES case, checked against the network that PowSyBl makes of them."""

import hashlib
import zipfile
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import IO
from urllib.parse import unquote_plus
from xml.parsers import expat

from gridmtd.errors import InputError, listed
from gridmtd.formats.grids.archives import Member, safe_name
from gridmtd.formats.text import opened

_RDF = "http://www.w3.org/1999/02/22-rdf-syntax-ns#"
_NODES = ("Terminal.ConnectivityNode", "Terminal.TopologicalNode")
_POWERS = ("EquivalentInjection.p", "SvInjection.pInjection")
_NO_POWER = ("BusbarSection", "Junction", "Ground", "GroundingImpedance", "PetersenCoil")
_BOUNDARY_REMEDY = (
    "give the boundary set (EQ_BD, and TP_BD if there is one) as a second file, as in "
    "model.zip,boundary.zip. It comes from whoever issued the model"
)


class ProfileSet:
    """Every XML file of a case, and what they define and refer to."""

    def __init__(self, members: Sequence[Member]) -> None:
        self.files: list[Member] = []
        self._classes: dict[str, str] = {}  # the CIM class of each defined object
        self._base_voltages: set[str] = set()
        self._equipment: dict[str, str] = {}  # of each terminal
        self._nodes: dict[str, list[str]] = {}  # of each terminal
        self._mw: dict[str, float] = {}  # of each injection
        self._injected_at: dict[str, str] = {}  # the node of each injection in the solution
        for member in members:
            with opened(member.path, any_size=True) as stream:
                if self._scan(member.name, stream):
                    self.files.append(member)

    def _scan(self, name: str, stream: IO[bytes]) -> bool:
        """Note a file's objects and references, and say whether it is RDF at all."""
        subject, is_rdf = "", False
        digits: list[str] = []

        def end_of_power(_: str) -> None:
            self._mw[subject] = float("".join(digits).strip() or 0)
            parser.CharacterDataHandler = parser.EndElementHandler = None

        def start(tag: str, attributes: dict[str, str]) -> None:
            nonlocal subject, is_rdf
            if not is_rdf and tag != f"{_RDF} RDF":
                raise _NotRdfError
            is_rdf, tag = True, tag.rpartition(" ")[2]
            if (defined := attributes.get(f"{_RDF} ID")) is not None:
                self._classes[subject := _plain_id(defined)] = tag
            elif (described := attributes.get(f"{_RDF} about")) is not None:
                subject = _plain_id(described)
                if described.startswith("urn:"):  # which some tools use in place of an ID
                    self._classes.setdefault(subject, tag)
            elif (target := attributes.get(f"{_RDF} resource")) is not None:
                self._note_reference(subject, tag, _plain_id(target))
            elif tag in _POWERS:
                digits.clear()
                parser.CharacterDataHandler, parser.EndElementHandler = digits.append, end_of_power

        parser = expat.ParserCreate(namespace_separator=" ")
        parser.StartElementHandler = start
        try:
            with suppress(_NotRdfError):
                parser.ParseFile(stream)
        except (expat.ExpatError, LookupError, ValueError) as error:
            if is_rdf:
                raise InputError(f"{name} is damaged ({error}); get a whole copy of it") from None
        return is_rdf

    def _note_reference(self, subject: str, role: str, target: str) -> None:
        if role == "Terminal.ConductingEquipment":
            self._equipment[subject] = target
        elif role in _NODES:
            self._nodes.setdefault(subject, []).append(target)
        elif role == "SvInjection.TopologicalNode":
            self._injected_at[subject] = target
        elif role.endswith(".BaseVoltage"):
            self._base_voltages.add(target)

    def archive(self, folder: Path) -> Path:
        """Write all the files to one zip file in `folder`, for PowSyBl to import."""
        path, names = folder / "case.zip", set()
        with zipfile.ZipFile(path, "w", strict_timestamps=False) as archive:
            for place, file in enumerate(self.files):
                name = safe_name(file.name)
                name = name if name not in names else f"{place}_{name}"
                names.add(name)
                archive.write(file.path, name)
        return path

    def explain_failure(self) -> None:
        """After a failed import, raise an error that names what the files lack, if that shows."""
        if self.files and not self._equipment:
            raise InputError(
                "it has no equipment (EQ) profile of a grid; give the folder or .zip that holds "
                "the case's EQ, TP and SSH files together"
            )
        if missing := sorted(self._base_voltages - self._classes.keys()):
            raise InputError(
                f"base voltage {listed(missing, 3)} is in none of its files; {_BOUNDARY_REMEDY}"
            )
        self.dropped_equipment(set())

    def dropped_equipment(self, kept: set[str]) -> dict[str, list[str]]:
        """The equipment in the files whose IDs are not among `kept`, by CIM class.

        Equipment that exchanges power at a node which no file defines is an error, since the
        boundary set is then missing.
        """
        kept = set(map(_plain_id, kept))
        dropped = {terminal: each for terminal, each in self._equipment.items() if each not in kept}
        if self._equipment and not self._nodes:
            raise InputError(
                "it has no topology (TP) profile; give the folder or .zip that holds the case's "
                "EQ, TP and SSH files together"
            )
        exchanging = {node for each, node in self._injected_at.items() if self._mw.get(each)}
        dangling, found = [], dict[str, list[str]]()
        for terminal, each in dropped.items():
            missing = [node for node in self._nodes.get(terminal, ()) if node not in self._classes]
            idle = self._mw.get(each) == 0 and exchanging.isdisjoint(missing)
            if missing and not idle:
                dangling.append(each)
            elif not missing and (kind := self._classes.get(each, "equipment")) not in _NO_POWER:
                found.setdefault(kind, []).append(each)
        if dangling:
            raise InputError(
                f"equipment {listed(dict.fromkeys(dangling), 3)} ends at nodes that are in none of "
                f"its files, so the exchange at the border would be lost; {_BOUNDARY_REMEDY}"
            )
        return {kind: list(dict.fromkeys(names)) for kind, names in found.items()}


class _NotRdfError(Exception):
    """Stops the scan of a file of another kind."""


def _plain_id(identifier: str) -> str:
    """An identifier without the prefixes and escapes that differ between files and PowSyBl."""
    text = unquote_plus(identifier).rpartition("#")[2]
    return text.removeprefix("urn:uuid:").removeprefix("_")


def distinct(members: Sequence[Member]) -> list[Member]:
    """The members without repeats: of files with the same bytes, only the first is kept."""
    found: dict[bytes, Member] = {}
    for member in members:
        digest = hashlib.sha256()
        with opened(member.path, any_size=True) as stream:
            while block := stream.read(2**20):
                digest.update(block)
        found.setdefault(digest.digest(), member)
    return list(found.values())
