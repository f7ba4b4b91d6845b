"""The text of an `.epc` file, as sections of records with named fields."""

import re
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field

from gridmtd.errors import InputError
from gridmtd.formats.grids.pslf.epc_schema import LATER_FIELDS, LAYOUTS
from gridmtd.formats.grids.records import TextRecord

_HEADING = re.compile(r"([a-z][a-z\s]{0,40}?)\s+data\b\s*(?:\[\s*(\d{1,9})\s*\])?", re.IGNORECASE)
_TOKEN = re.compile(r'"(?:[^"]|"")*+"|[:"]|[^\s":]++')
_FREE_TEXT = ("title", "comments", "solution parameters")  # each runs on to a line of "!"
_NAMES = {key: [part.split() for part in layout.split(":")] for key, layout in LAYOUTS.items()}
_CONVERTER_FIRST_LINE = _NAMES["dc converter"][1].index("amperes")


class EpcRecord(TextRecord):
    _number_remedy = "give a finite number"

    def required(self, key: str) -> float:
        if not self.text(key):
            raise self.error(
                f"the record ends before {key}; check that '/' ends a line that runs on"
            )
        return self.number(key)

    @property
    def on(self) -> bool:
        return bool(self.number("status", 1))

    @property
    def label(self) -> str:
        """From-to-circuit for a branch, and else the bus."""
        if "circuit" not in self or self.integer("to_bus") <= 0:
            return f"at bus {self.text('bus')}"
        return f"{self.integer('bus')}-{self.integer('to_bus')}-{self['circuit'] or 1}"


@dataclass
class EpcCase:
    """`sections` has the records under each heading, such as 'bus' for 'bus data'."""

    base_mva: float | None = None
    sections: defaultdict[str, list[EpcRecord]] = field(default_factory=lambda: defaultdict(list))
    counts: dict[str, int] = field(default_factory=dict)  # as the headings give them
    stray_lines: list[int] = field(default_factory=list)


def read_case(text: str) -> EpcCase:
    case = EpcCase()
    for section, line, rows in _records(text, case):
        record = EpcRecord(line)
        if section in _NAMES:
            _fill(record, section, rows)
        case.sections[section].append(record)
    return case


def _records(text: str, case: EpcCase) -> Iterator[tuple[str, int, list[list[str]]]]:
    """Each record's section, its first line's number, and the tokens of each of its lines."""
    rows: list[list[str]] = []
    section, free_text, first, continues = "", "", 0, False
    for number, line in enumerate(map(str.strip, text.split("\n")), start=1):
        if not line or line.startswith("#"):
            continue
        words = " ".join(line.lower().split())
        if free_text and not _ends_free_text(free_text, words):
            if free_text == "solution parameters" and words.startswith("sbase "):
                case.base_mva = _base_mva(number, words)
            continue
        free_text = ""
        tokens, heading = _TOKEN.findall(line.removesuffix("/")), _HEADING.match(line)
        is_record = not (heading or words in (*_FREE_TEXT, "end") or line.startswith("!"))
        # A line of numbers alone goes on with the record above, even if no '/' says so.
        if rows and is_record and (continues or (section in _NAMES and not {'"', ":"} & set(line))):
            rows.append(tokens)
        else:
            if rows:
                yield section, first, rows
            rows, first = [tokens] if is_record and section else [], number
        continues = line.endswith("/")
        if words == "end":
            return
        if heading:
            section = " ".join(heading[1].lower().split())
            if heading[2]:
                case.counts[section] = case.counts.get(section, 0) + int(heading[2])
        elif words in _FREE_TEXT:
            free_text = words
        elif is_record and not section:
            case.stray_lines.append(number)
    raise InputError(
        "the file is cut short, or not a PSLF case: no line says 'end'; get a whole copy"
    )


def _ends_free_text(free_text: str, words: str) -> bool:
    """Whether a line ends a part of free text: it is a bare "!", or the next part's heading."""
    is_data = free_text == "solution parameters" and _HEADING.match(words)
    return words == "!" or words in _FREE_TEXT or bool(is_data)


def _base_mva(line: int, words: str) -> float:
    record = EpcRecord(line)
    record["sbase"] = words.split()[1]
    return record.number("sbase")


def _fill(record: EpcRecord, section: str, rows: list[list[str]]) -> None:
    tokens = [token for row in rows for token in row]
    if tokens.count(":") != 1 or '"' in tokens:
        raise record.error(
            f"a record of the {section} data needs one ':' after its keys, and quotes in pairs; "
            "check those, and that '/' ends only a line that runs on"
        )
    colon = tokens.index(":")
    if section == "dc converter" and len(rows) > 1 and colon < len(rows[0]) - 1:
        end = colon + 1 + _CONVERTER_FIRST_LINE  # writers give its first line more values, or fewer
        tokens[: len(rows[0])] = (rows[0] + ['""'] * _CONVERTER_FIRST_LINE)[:end]
    texts = [each[1:-1].replace('""', '"').strip() if each[0] == '"' else each for each in tokens]
    key_names, value_names = _NAMES[section]
    record.update(zip(key_names, texts[:colon], strict=False))
    record.update(zip(value_names, texts[colon + 1 :], strict=False))
    if section == "load" and any(
        text.strip("-0.") for text in texts[colon + 1 + len(value_names) :]
    ):
        record[LATER_FIELDS] = "1"
