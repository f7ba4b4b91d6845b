"""The syntax of an `.aux` file: sections, each a heading and then a body in braces.

A heading is `DATA name (type, [fields], delimiter, create)`, `type name (fields)` or
`SCRIPT name`. The names, and all that follows the fields, may be left out.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field

from gridmtd.formats.grids.records import line_error

SCRIPT = "SCRIPT"

_NAME = r'(?:"[^"]*+"|[^\s("]++)?'
_LEGACY = re.compile(
    rf'DATA\b\s*+{_NAME}\s*+\(\s*+"?(\w++)"?\s*+,\s*+\[([^\]]*+)\]([^)]*+)\)', re.I
)
_CONCISE = re.compile(rf"(?!DATA\b)(\w++)\s*+{_NAME}\s*+\((.*)\)()", re.I)
_SCRIPT = re.compile(rf"{SCRIPT}\b\s*+{_NAME}", re.I)
_QUOTED = r'"(?:[^"]|"")*+"'
_BEFORE_COMMENT = re.compile(rf"(?:{_QUOTED}|[^/]|/(?!/))*+")
_VALUE = re.compile(rf'{_QUOTED}|"|[^\s",]++')
_CSV_VALUE = re.compile(rf",\s*+({_QUOTED}(?=\s*+(?:,|$))|[^,]*+)")
_SUBDATA = re.compile(r"<\s*+SUBDATA\s*+(\w*+)", re.I)
_SUBDATA_END = re.compile(r"</\s*+SUBDATA\s*+>", re.I)
_CSV = {"csv", "auxcsv", "csvaux"}


@dataclass
class AuxRow:
    line: int
    values: list[str] = field(default_factory=list)
    subdata: list[str] = field(default_factory=list)  # the types of those that follow it


@dataclass
class AuxSection:
    """A section. `body` has its numbered lines without comments, and each SUBDATA's first."""

    kind: str
    line: int
    fields: list[str] = field(default_factory=list)
    options: set[str] = field(default_factory=set)
    body: list[tuple[int, str]] = field(default_factory=list)

    @property
    def creates(self) -> bool:
        """Whether a row makes its object if that is not there already."""
        return "no" not in self.options

    def rows(self) -> Iterator[AuxRow]:
        """The rows of the body. Each starts on a line of its own, and may run over several."""
        row, width = None, len(self.fields)
        for number, line in self.body:
            if nested := _SUBDATA.match(line):
                if row:
                    row.subdata.append(nested[1])
                continue
            if row is None or len(row.values) == width:
                yield from [row] if row else []
                row = AuxRow(number)
            row.values += self._values(number, line, width - len(row.values))
            if len(row.values) > width:
                break
        if row and len(row.values) != width:
            raise line_error(
                row.line,
                f"the values of this {self.kind} do not fit the {width} fields on line "
                f'{self.line}; give one for each, with "" for a blank and quotes round any text',
            )
        yield from [row] if row else []

    def _values(self, number: int, line: str, wanted: int) -> list[str]:
        if self.options & _CSV:
            values = [each.strip() for each in _CSV_VALUE.findall("," + line)]
            if line.endswith(",") and len(values) != wanted:
                values.pop()
        elif '"' in (values := _VALUE.findall(line)):
            raise line_error(number, "a quote is never closed; close it on the same line")
        return [v[1:-1].replace('""', '"').strip() if v.startswith('"') else v for v in values]

    def commands(self) -> list[str]:
        """The statements of a script."""
        text = " ".join(line for _, line in self.body)
        return [each.strip() for each in re.findall(rf"(?:{_QUOTED}|[^;])++", text) if each.strip()]


def read_sections(text: str) -> list[AuxSection]:
    sections: list[AuxSection] = []
    heading: list[tuple[int, str]] = []
    is_open, subdata_line = False, 0
    for number, line in enumerate(map(str.strip, text.split("\n")), start=1):
        if is_open and (subdata_line or _SUBDATA.match(line)):
            if not subdata_line:
                sections[-1].body.append((number, line))
            subdata_line = 0 if _SUBDATA_END.search(line) else subdata_line or number
            continue
        if "//" in line and (code := _BEFORE_COMMENT.match(line)):
            line = code[0].rstrip()
        if not is_open:
            before, brace, line = (part.strip() for part in line.partition("{"))
            heading += [(number, before)] if before or brace else []
            if not brace:
                continue
            sections.append(_section(heading))
            heading = []
        is_open = not line.endswith("}")
        if line := line.removesuffix("}").rstrip():
            sections[-1].body.append((number, line))
    if subdata_line:
        raise line_error(
            subdata_line, "the file is cut short: no </SUBDATA> follows; get a whole copy"
        )
    if is_open or heading:
        raise line_error(
            sections[-1].line if is_open else heading[0][0],
            "the file is cut short, or not PowerWorld's: no '}' ends what starts here; get a whole "
            "copy",
        )
    return sections


def _section(heading: list[tuple[int, str]]) -> AuxSection:
    line, text = heading[0][0], " ".join(part for _, part in heading).strip()
    if _SCRIPT.fullmatch(text):
        return AuxSection(SCRIPT, line)
    if not (found := _LEGACY.fullmatch(text) or _CONCISE.fullmatch(text)):
        raise line_error(
            line,
            f"{text[:40]!r} is not the heading of a section, such as 'DATA (Bus, [BusNum])'; "
            "correct it, or start a comment with //",
        )
    fields = [name.strip(' \t"') for name in re.findall(rf"(?:{_QUOTED}|[^,])++", found[2])]
    options = set(re.findall(r"\w+", found[3].lower()))
    return AuxSection(found[1], line, [name for name in fields if name], options)
