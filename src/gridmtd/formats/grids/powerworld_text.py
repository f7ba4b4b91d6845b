"""The objects of a PowerWorld `.aux` file, for the fields that `powerio` leaves out."""

import math
import re

from gridmtd.errors import InputError

_HEADING = re.compile(
    r"\s*+(?:DATA\s*+\(\s*+(\w++)\s*+,\s*+\[([^\]]*+)\]|(\w++)\s*+\(([^)]*+)\))", re.I
)
_TOKEN = re.compile(r'"((?:[^"]|"")*+)"|(//.*)|([^\s",]++)')


class AuxObject(dict[str, str]):
    """Its fields, in lower case. Each has an older and a newer name, given with blanks between."""

    def text(self, names: str) -> str:
        return next((self[name] for name in names.lower().split() if self.get(name)), "")

    def says(self, names: str, *words: str) -> bool:
        return self.text(names).lower() in words

    def number(self, names: str, default: float = 0) -> float:
        try:
            if math.isfinite(number := float(self.text(names) or default)):
                return number
        except ValueError:
            pass
        raise InputError(f"{names.split()[0]} cannot be {self.text(names)[:30]!r}; give a number")


def aux_objects(text: str) -> dict[str, list[AuxObject]]:
    """The objects of each type, in lower case. Each script is an object with its `text`."""
    objects: dict[str, list[AuxObject]] = {}
    heading: list[str] = []
    body: list[str] | None = None
    nested = False
    for line in map(str.strip, text.split("\n")):
        if nested or line.upper().startswith("<SUBDATA"):
            nested = "</SUBDATA>" not in line.upper()
        elif line.startswith("//"):
            continue
        elif body is None:
            before, brace, after = line.partition("//")[0].partition("{")
            heading.append(before)
            body = [after] if brace else None
            if brace and after.rstrip().endswith("}"):
                _add_block(objects, " ".join(heading), [after.rstrip()[:-1]])
                heading, body = [], None
        elif line.startswith("}"):
            _add_block(objects, " ".join(heading), body)
            heading, body = [], None
        else:
            body.append(line)
    if body is not None:
        raise InputError(
            "the file is cut short, or not PowerWorld's: a '{' is never closed; get a whole copy"
        )
    return objects


def _add_block(objects: dict[str, list[AuxObject]], heading: str, body: list[str]) -> None:
    if not (found := _HEADING.match(heading)):
        if "SCRIPT" in heading.upper():
            objects.setdefault("script", []).append(AuxObject(text=" ".join(body)))
        return
    names = [name.strip().lower() for name in (found[2] or found[4] or "").split(",")]
    values = [
        (quoted or bare).strip()
        for line in body
        for quoted, comment, bare in _TOKEN.findall(line)
        if not comment
    ]
    objects.setdefault((found[1] or found[3]).lower(), []).extend(
        AuxObject(zip(names, values[at : at + len(names)], strict=False))
        for at in range(0, len(values), len(names))
    )
