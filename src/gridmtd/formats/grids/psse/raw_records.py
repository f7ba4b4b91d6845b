"""The records of a case, with each field checked against its type as it is stored."""

import math
import re
from collections import defaultdict
from collections.abc import Iterable
from typing import Any

from gridmtd.errors import InputError

QUOTED = "'"  # starts a field that the file has in quotes

_TEXTS = frozenset(
    re.findall(
        r"\w+", "name ckt loadid shntid machid imid swdid eqid mslid type label rmidnt rsetnam"
    )
)
# A bare number in one of these shows that the record is of another version.
_NEVER_NUMBERS = ("label", "rmidnt", "rsetnam")
_BUSES = {"ibus", "jbus", "kbus", "ibus1", "ibus2", "ipr", "ipi", "ireg", "vsreg1", "vsreg2"}
# Some writers put 0 for the default in these, as MATPOWER does for a phase shifter's ratio.
_ZERO_IS_DEFAULT = frozenset(
    re.findall(r"\w+", "cw cz cm windv1 windv2 windv3 sbase1_2 sbase2_3 sbase3_1")
)
# MATPOWER writes Inf in these where there is no limit.
_LIMIT = re.compile(r"[pq][tb]|(wdg\d)?rate\d")
_CODES = {
    **dict.fromkeys(("ic", "dgenm", "zcod", "bp", "status"), range(2)),
    **dict.fromkeys(("mdc", "type1", "type2"), range(3)),
    **dict.fromkeys(("cw", "cz"), range(1, 4)),
    **dict.fromkeys(("cm", "mode1", "mode2"), range(1, 3)),
    **dict.fromkeys(("cod1", "cod2", "cod3"), range(-5, 6)),
    "stat": range(5),
    "ide": range(-4, 5),
    "modsw": range(7),
}
_INTEGERS = frozenset(_CODES) | frozenset(
    re.findall(
        r"\w+",
        "rev area zone owner iarea izone iowner arfrom arto itable tab1 tab2 tab3 nconv ndcbs "
        "ndcln nterm nreal nintg nchar isub inode jnode mode wmod nbr nbi icont",
    )
)
_NAME_WIDTHS = (12, 8)  # of the name in an extended bus name, which the base voltage follows


class RawRecord(dict[str, Any]):
    """The fields that a record sets. `line` is 0 in a RAWX file."""

    def __init__(self, table: str, line: int, row: int) -> None:
        self.table, self.line, self.row = table, line, row

    def __missing__(self, key: str) -> Any:
        raise self.error(f"{key.upper()} is missing, and has no default; fill it in")

    def error(self, problem: str) -> InputError:
        if self.line:
            return InputError(f"line {self.line} ({self.table}): {problem}", "line", [self.line])
        return InputError(f"{self.table} row {self.row}: {problem}")

    def positive(self, key: str, default: float) -> float:
        if (value := float(self.get(key, default))) <= 0:
            raise self.error(f"{key.upper()} is {value:g}; make it positive")
        return value

    def complex_of(self, real: str, imaginary: str) -> complex:
        return complex(self.get(real, 0), self.get(imaginary, 0))

    @property
    def on(self) -> bool:
        return bool(self.get("stat", 1))

    @property
    def ends(self) -> list[int]:
        return [self["ibus"], self["jbus"], *([self["kbus"]] if self.get("kbus") else [])]

    @property
    def circuit(self) -> str:
        return str(self.get("ckt", "1"))

    @property
    def label(self) -> str:
        """`101-102-B2` for a branch, by the file's bus numbers even where a bus is split."""
        return "-".join([*map(str, self.get("file_ends") or self.ends), self.circuit])


class RawCase:
    """Records by table. `strict` refuses an integer with a decimal point, to tell layouts apart."""

    def __init__(self, strict: bool = False) -> None:
        self.tables: defaultdict[str, list[RawRecord]] = defaultdict(list)
        self.unknown: list[str] = []  # tables and fields that are set, and in no layout
        self.strict = strict
        self._named: defaultdict[tuple[str, float], list[int]] = defaultdict(list)
        self._indexed = 0

    def record(self, table: str, line: int = 0) -> RawRecord:
        """Add an empty record."""
        rows = self.tables[table]
        rows.append(RawRecord(table, line, len(rows) + 1))
        return rows[-1]

    def fill(self, record: RawRecord, fields: Iterable[tuple[str, str]]) -> None:
        """Store some pairs of a field's name and its text. A blank field keeps its default."""
        for key, field in fields:
            if key[0] == "-" or not field:
                continue
            quoted, text = field[0] == QUOTED, field.removeprefix(QUOTED).strip()
            number = number_in(text)
            if (key in _TEXTS and not text) or (key in _ZERO_IS_DEFAULT and number == 0):
                continue
            if number is None and _LIMIT.fullmatch(key) and text.lower() in ("inf", "-inf"):
                number = float(text)
            if key in _TEXTS and (quoted or key not in _NEVER_NUMBERS or number is None):
                record[key] = text
            elif key in _BUSES and quoted and not text.isdecimal():
                record[key] = self._bus_named(record, field[1:])
            elif number is None or key in _TEXTS:
                raise record.error(mismatch(f"{key.upper()} cannot be {text[:30]!r}"))
            elif key in _INTEGERS or key in _BUSES:
                is_integer = number.is_integer() and not (self.strict and "." in text)
                if not is_integer or (key in _CODES and int(number) not in _CODES[key]):
                    raise record.error(mismatch(f"{key.upper()} cannot be {text[:30]}"))
                # A minus sign on a bus marks the metered end.
                record[key] = abs(int(number)) if key in _BUSES else int(number)
            else:
                record[key] = number

    def _bus_named(self, record: RawRecord, text: str) -> int:
        """The number of the bus with an extended name: its name, and then its base voltage."""
        for bus in self.tables["bus"][self._indexed :] if record.table != "bus" else ():
            key = bus.get("name", "").upper(), round(bus.get("baskv", 0), 1)
            self._named[key].append(bus["ibus"])
            self._indexed += 1
        text = text.removeprefix("-").upper().rstrip()
        for cut in (*_NAME_WIDTHS, text.rfind(" ")):
            kv = number_in(text[cut:])
            found = self._named.get((text[:cut].strip(), round(kv or 0, 1)), [])
            if kv is not None and len(found) == 1:
                return found[0]
        raise record.error(f"{text[:30]!r} is not the name and voltage of one bus; give its number")


def number_in(text: str) -> float | None:
    """The finite number that a field holds, perhaps with Fortran's D for its exponent."""
    try:
        number = float(text)
    except ValueError:
        return number_in(text.lower().replace("d", "e")) if "d" in text.lower() else None
    return number if math.isfinite(number) and "_" not in text else None


def mismatch(problem: str) -> str:
    """The message for a record that does not match its version's layout, with the remedy."""
    return (
        f"{problem}; correct it, or check the version on the first line and that each section "
        "before this ends with one line of 0"
    )
