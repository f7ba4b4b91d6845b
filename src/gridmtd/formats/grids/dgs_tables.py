"""The tables of a DGS file, which is PowerFactory's export as text, and their text for PowSyBl."""

import csv
import re
from collections.abc import Collection, Iterator
from itertools import count

from gridmtd.formats.grids.assembly import Fields
from gridmtd.formats.grids.records import finite_number, line_error

HOW_TO_EXPORT = "in PowerFactory, choose File, Export, DGS, with the format ASCII and version 5.0"
_COLUMN = re.compile(r"(.+)\(([airp])(?::\d*)?\)")  # text, integer, real, or pointer to an object
_UNUSED = re.compile(r"GPS.*|.*:MATRIX.*")  # places, and pointers to version 7's tables of numbers
_PLAIN = str.maketrans(';"', ",'")  # so that no cell needs quotes
_CREATING = ("C", "M")  # the operations that make an object, where others change or delete one
_KEYS = ("ID", "FID")  # as version 5 calls an object's key, and as later ones do


class DgsTables:
    """A file's objects by class and key, in `rows`. Blanks are left out, and numbers are floats."""

    def __init__(self, text: str) -> None:
        self.rows: dict[str, dict[str, Fields]] = {}
        self._types: dict[str, dict[str, str]] = {}
        table, columns = "", list[tuple[str, str]]()
        lines = text.split("\n")
        for number, line in enumerate(map(str.strip, lines), start=1):
            try:
                if line.startswith("$$"):
                    table, columns = self._heading(line)
                elif line and not line.startswith("*"):
                    self._row(table, columns, line, unended=number == len(lines))
            except (ValueError, csv.Error) as error:
                raise line_error(number, f"{error}; correct it or, {HOW_TO_EXPORT}") from None
        self._follow_foreign_keys()

    def _heading(self, line: str) -> tuple[str, list[tuple[str, str]]]:
        table, *cells = (cell.strip() for cell in line[2:].rstrip("; ").split(";"))
        found = [_COLUMN.fullmatch("-(a)" if _UNUSED.match(cell) else cell) for cell in cells]
        columns = [(each[1], each[2]) for each in found if each]
        if len(columns) < len(cells) or not any(name in _KEYS for name, _ in columns):
            raise ValueError("a heading needs an ID, and a type for each column, as in 'uknom(r)'")
        self.rows.setdefault(table, {})
        self._types.setdefault(table, {}).update(c for c in columns if c[0] not in (*_KEYS, "-"))
        return table, columns

    def _row(self, table: str, columns: list[tuple[str, str]], line: str, unended: bool) -> None:
        if not table:
            raise ValueError("a DGS file starts with a heading such as '$$General'")
        cells, row, key = next(csv.reader([line], delimiter=";")), Fields(), ""
        if unended and len(cells) < len(columns):
            raise ValueError("the file is cut short in the middle of a row")
        for (name, kind), cell in zip(columns, map(str.strip, cells), strict=False):
            if name in _KEYS:
                key = cell.translate(_PLAIN)
            elif cell and name != "-":
                row[name] = _number(name, cell) if kind in "ir" else cell.translate(_PLAIN)
        if not key or key in self.rows[table]:
            raise ValueError("each object needs an ID of its own")
        if row.get("OP", "C").upper() not in _CREATING:
            raise ValueError("this row changes another project, so the file is no whole grid")
        self.rows[table][key] = row

    def _follow_foreign_keys(self) -> None:
        """Replace each pointer `##name` by the key of the object whose `for_name` is that name."""
        every = [each for rows in self.rows.values() for each in rows.items()]
        keys = {f"##{row['for_name']}": key for key, row in every if "for_name" in row}
        for _, row in every if keys else ():
            row.update({name: keys[value] for name, value in row.items() if value in keys})

    def __getitem__(self, table: str) -> dict[str, Fields]:
        return self.rows.get(table, {})

    def put(self, table: str, row: Fields, attribute: str, value: float) -> None:
        """Set a number that the file may have no column for."""
        self._types[table].setdefault(attribute, "i" if isinstance(value, int) else "r")
        row[attribute] = value

    def lines(self, without: Collection[str]) -> Iterator[str]:
        """The tables as DGS version 5, whose keys are numbers, less the objects in `without`."""
        keys = [key for table, rows in self.rows.items() if table != "General" for key in rows]
        numbers = {key: key for key in keys if re.fullmatch(r"[1-9][0-9]{0,7}", key)}
        free = count(max(map(int, numbers), default=1) + 1)
        numbers = {k: numbers.get(k) or str(next(free)) for k in keys if k not in without}
        yield from ("$$General;ID(a:40);Descr(a:40);Val(a:40)", "1;Version;5.0")
        for table, types in self._types.items():
            if table == "General":
                continue
            yield ";".join([f"$${table}", "ID(a:40)", *(f"{n}({k})" for n, k in types.items())])
            for key, row in self.rows[table].items():
                cells = (_cell(row.get(name, ""), kind, numbers) for name, kind in types.items())
                if key in numbers:
                    yield ";".join([numbers[key], *cells])


def multiply(row: Fields, attributes: str, factor: float) -> None:
    row.update({key: row[key] * factor for key in attributes.split() if key in row})


def _number(name: str, cell: str) -> float:
    """Parse a number whose decimal mark may be a comma, as PowerFactory follows the locale."""
    if (number := finite_number(cell.replace(",", "."))) is None:
        raise ValueError(f"{name} cannot be {cell[:30]!r}")
    return number


def _cell(value: str | float, kind: str, numbers: dict[str, str]) -> str:
    if not isinstance(value, str):
        return str(int(value) if kind == "i" else value)
    return numbers.get(value, "") if kind == "p" else value
