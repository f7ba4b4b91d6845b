"""What the header of a CGMES file says of it, and which objects the file is about."""

import io
import re
from contextlib import suppress
from dataclasses import dataclass
from datetime import UTC, datetime
from xml.etree import ElementTree

from gridmtd.errors import InputError
from gridmtd.formats.grids.archives import Member
from gridmtd.formats.text import encoding_of, opened

# The profiles that a flow depends on, by a word in their URIs. The first that fits counts.
_KINDS = {
    "SSH": "SteadyStateHypothesis",
    "SV": "StateVariables",
    "TP_BD": "TopologyBoundary",
    "EQ_BD": "EquipmentBoundary",
    "TP": "Topology",
    "EQ": "Equipment",
}
_KIND_IN_NAME = re.compile(r"(?<![A-Z])(SSH|SV|TP_BD|EQ_BD|TP|EQ)(?![A-Z])")
_IDENTIFIER = r"""\s*=\s*["'](?:urn:uuid:|#)?_?([^"']+)"""
_SUBJECT = re.compile(f":(?:ID|about){_IDENTIFIER}")
# A solution's own objects get new IDs each time, so it goes by the nodes and terminals it is for.
_SOLVED = re.compile(rf"\.(?:TopologicalNode|Terminal)\s+\w+:resource{_IDENTIFIER}")
_BLOCK_CHARACTERS = 2**24
_TAIL_CHARACTERS = 2**16  # comments may follow the closing tag


@dataclass(eq=False)
class ModelHeader:
    """A CGMES file's header. `kind` is a key of `_KINDS`, or empty as for a diagram profile."""

    member: Member
    identifier: str = ""
    kind: str = ""
    profiles: frozenset[str] = frozenset()
    time: datetime | None = None
    version: str = ""
    depends_on: frozenset[str] = frozenset()  # the identifiers of the files that it depends on
    is_difference: bool = False  # whether it lists changes to another file

    def objects(self) -> set[str]:
        """The IDs of what the file describes. One that straddles two blocks may be missed."""
        pattern, found = _SOLVED if self.kind == "SV" else _SUBJECT, set()
        tail = ""
        with (
            opened(self.member.path, any_size=True) as stream,
            io.TextIOWrapper(stream, encoding_of(stream), errors="replace") as text,
        ):
            while block := text.read(_BLOCK_CHARACTERS):
                found.update(pattern.findall(block))
                tail = tail[-_TAIL_CHARACTERS:] + block[-_TAIL_CHARACTERS:]
        if not re.search(r"</(\w+:)?RDF\s*>", tail):
            raise InputError(f"{self.member.name} is damaged (it is cut short); get a whole copy")
        return found - {self.identifier.removeprefix("urn:uuid:")}


def header_of(member: Member) -> ModelHeader:
    """Read a file's header. A file with none, as in CIM 14, gets its kind from its name."""
    model = _header_element(member)

    def texts(field: str) -> list[str]:
        found = model.iterfind(f"{{*}}Model.{field}")
        return [(each.text or "").strip() or "".join(references(each)) for each in found]

    def references(element: ElementTree.Element) -> list[str]:
        return [value for key, value in element.items() if key.endswith(("about", "resource"))]

    profiles = texts("profile")
    kinds = [kind for kind, word in _KINDS.items() if any(word in each for each in profiles)]
    if not profiles:
        kinds = profiles = _KIND_IN_NAME.findall(member.path.name.upper())[-1:]
    depends_on = model.iterfind("{*}Model.DependentOn")
    return ModelHeader(
        member,
        identifier="".join(references(model)),
        kind=kinds[0] if kinds else "",
        profiles=frozenset(profiles),
        time=utc_time("".join(texts("scenarioTime")[:1])),
        version="".join(texts("version")[:1]).lstrip("0"),
        depends_on=frozenset(value for each in depends_on for value in references(each)),
        is_difference=model.tag.endswith("DifferenceModel"),
    )


def utc_time(text: str) -> datetime | None:
    """A time in any form of ISO 8601. Without an offset it is UTC."""
    try:
        time = datetime.fromisoformat(text.upper())
        return time.astimezone(UTC) if time.tzinfo else time.replace(tzinfo=UTC)
    except (ValueError, OverflowError):
        return None


def _header_element(member: Member) -> ElementTree.Element:
    """Find the header, which need not come first. Damage is reported by the full reading."""
    depth = 0
    element: ElementTree.Element
    with (
        opened(member.path, any_size=True) as stream,
        suppress(ElementTree.ParseError, LookupError, ValueError),
    ):
        for event, element in ElementTree.iterparse(stream, ("start", "end")):
            depth += 1 if event == "start" else -1
            if event == "end" and depth == 1:
                if element.tag.endswith(("FullModel", "DifferenceModel")):
                    return element
                element.clear()
    return ElementTree.Element("none")
