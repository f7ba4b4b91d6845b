"""From the text of a RAW file to its records. Sections go by position, and need no comments."""

import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from functools import cache

from gridmtd.errors import InputError, listed
from gridmtd.formats.grids.psse.raw_labels import named_after
from gridmtd.formats.grids.psse.raw_layouts import (
    DISTINCT_VERSIONS,
    NEWEST,
    OLDEST,
    PARTS,
    layout_of,
)
from gridmtd.formats.grids.psse.raw_lines import RawLines
from gridmtd.formats.grids.psse.raw_records import QUOTED, RawCase, RawRecord, mismatch, number_in
from gridmtd.formats.grids.records import line_error

_VERSION_IN_COMMENT = re.compile(r"/.{0,40}?(?:PSS.{0,5}E[- ]|VER\w{0,4} )(\d\d)\b", re.IGNORECASE)
_GNE_VALUES_ON_A_LINE = 10
_FIRST_LENIENT_VERSION = 32  # earlier layouts are told apart by the number of fields
_MAX_EXTRA_FIELDS = 3  # such as a bus's coordinates; a record of another section has more


def read_raw(text: str) -> RawCase:
    """A file with no version is read only if every layout that fits it gives the same records."""
    lines = text.split("\n")
    cursor, head = RawLines(lines), RawCase()
    first = cursor.text() or ""
    header = head.record("caseid", cursor.number)
    fields = cursor.fields(first)
    if not first.strip() or any(field and number_in(field) is None for field in fields[:2]):
        raise header.error("a RAW file starts with IC and the MVA base, as in '0, 100.0'; add them")
    if len(fields) > 2 and number_in(fields[2]) is None:  # older files have a title here
        del fields[2:]
    head.fill(header, zip(PARTS["caseid"][0].split(), fields, strict=False))
    cursor.text(), cursor.text()  # the two lines of the title
    if version := header.get("rev"):
        if not OLDEST <= version <= NEWEST:
            raise InputError(
                f"RAW version {version} cannot be read, only {OLDEST} to {NEWEST}; "
                f"ask its sender for version {NEWEST}, or for a RAWX file"
            )
        case = _read_as_version(lines, cursor.number, version)
    else:
        hint = _VERSION_IN_COMMENT.search(first)
        case = _read_without_version(lines, cursor.number, int(hint[1]) if hint else 0)
    case.tables["caseid"] = [header]
    return case


def _read_as_version(lines: list[str], start: int, version: int) -> RawCase:
    """Read the sections in a version's order or, if they differ, in that of the end marks.

    Some writers leave out or add empty sections, and say so only in their end marks' comments.
    Those comments are followed if they agree with one another and every record fits them.
    """
    by_position = _Sections(RawLines(lines, start), version)
    try:
        case = by_position.read()
    except InputError as error:
        case, first_error = None, error
    if by_position.comments_differ:
        with suppress(InputError):
            return _Sections(RawLines(lines, start), version).read(by_comments=True)
    if case is None:
        raise first_error
    return case


def _read_without_version(lines: list[str], start: int, hint: int) -> RawCase:
    """Try every layout. `hint`, a version in the first line's comment, only settles a tie."""
    fits, failures = {}, []
    for version in DISTINCT_VERSIONS:
        cursor = RawLines(lines, start)
        try:
            fits[version] = _Sections(cursor, version, strict=True).read()
        except InputError as error:
            failures.append((cursor.number, version, error))
    contents = [{k: rows for k, rows in fit.tables.items() if rows} for fit in fits.values()]
    if contents and all(content == contents[0] for content in contents):
        return fits[max(fits)]
    if OLDEST <= hint <= NEWEST:
        with suppress(InputError):
            return _Sections(RawLines(lines, start), hint).read()
    remedy = "Give the version as the third number on the first line, as in '0, 100.0, 30'"
    if fits:
        raise InputError(f"the file has no version, and {listed(fits)} all fit it. {remedy}")
    _, version, closest = max(failures, key=lambda failure: failure[:2])
    raise InputError(
        f"the file has no version, and fits no layout. As version {version}, {closest}. {remedy}",
        closest.element,
        closest.ids,
    )


class _Sections:
    def __init__(self, lines: RawLines, version: int, strict: bool = False) -> None:
        self._lines, self._version, self._case = lines, version, RawCase(strict)
        self._sections = layout_of(version)
        self._lenient = version >= _FIRST_LENIENT_VERSION and not strict  # about a line's length
        self.comments_differ = False  # whether an end mark names another section as the next
        self._keys = {
            table: [line.split() for line in record]
            for table, record in (PARTS | self._sections).items()
        }

    def read(self, by_comments: bool = False) -> RawCase:
        lines, complete = self._lines, False
        special = {
            "generator": self._generator,
            "acline": self._branch,
            "transformer": self._transformer,
            "swshunt": self._switched_shunt,
            "impcor": self._correction_table,
            "ntermdc": self._multi_terminal,
            "gne": self._gne_device,
            "sub": self._substation,
        }
        if self._version >= 34 or not (self._case.strict or lines.peek()):
            self._skip_solver_settings()
        for table in self._in_order(by_comments):
            rows = 0
            while fields := lines.start():
                special.get(table, self._plain)(table, fields)
                rows += 1
            # Without a Q, a file is whole if it closes the last section that every grid needs.
            if lines.finished and not lines.closed and (rows or not complete):
                raise InputError(
                    f"the file is cut short: it ends in the {table} data, without its closing Q; "
                    "get a whole copy"
                )
            if complete := complete or table == "swshunt":
                lines.skip_remarks()
        while not lines.finished:
            if lines.start():
                raise line_error(lines.number, mismatch("there is data after the last section"))
            lines.skip_remarks()
        return self._case

    def _in_order(self, by_comments: bool) -> Iterator[str]:
        """Each section's table, when the one before it has been read."""
        lines, ahead = self._lines, list(self._sections)
        while ahead:
            table = ahead.pop(0)
            if table == "sysswd" and _starts_transformer(lines.peek()):
                continue  # some writers of versions 34 and 35 leave this section out
            yield table
            if lines.finished or not ahead:
                continue
            ended, begun = (named_after(words, lines.last) for words in ("END OF", "BEGIN"))
            self.comments_differ |= begun not in (None, ahead[0])
            if not by_comments:
                continue
            while begun and begun not in self._sections and not (lines.finished or lines.peek()):
                lines.start()  # the end mark of an empty section of another version
                begun = named_after("BEGIN", lines.last)
            if ended not in (None, table) or begun not in (None, *ahead):
                raise InputError(f"line {lines.number}: the comment names another section")
            del ahead[: ahead.index(begun) if begun else 0]

    def _skip_solver_settings(self) -> None:
        """Skip the solver settings, which start with a keyword, and their end mark if there is one.

        They came with version 34, but some writers give that end mark in earlier versions too.
        """
        while (fields := self._lines.peek()) and number_in(fields[0]) is None:
            self._lines.start()
        if not fields:
            self._lines.start()

    def _fill(self, record: RawRecord, keys: Sequence[str], fields: list[str]) -> None:
        while self._lenient and fields and not fields[-1].strip(f"{QUOTED} "):
            fields = fields[:-1]  # a blank name that a writer adds
        if len(fields) > len(keys):
            self._check_surplus(record, fields[len(keys) :], len(keys))
        self._case.fill(record, zip(keys, fields, strict=False))

    def _check_surplus(self, record: RawRecord, surplus: list[str], known: int) -> None:
        """Allow a few fields past a line's last, as padding or a writer's own. Refuse more."""
        given = [field for field in surplus if field.strip(f"{QUOTED} ") and number_in(field) != 0]
        if not self._lenient or (given and len(surplus) > _MAX_EXTRA_FIELDS):
            problem = f"{known + len(surplus)} fields, where version {self._version} has {known}"
            raise record.error(mismatch(problem))
        if given and (name := f"past the last field of {record.table}") not in self._case.unknown:
            self._case.unknown.append(name)

    def _first_line(self, table: str, fields: list[str], keys: Sequence[str] = ()) -> RawRecord:
        record = self._case.record(table, self._lines.number)
        self._fill(record, keys or self._keys[table][0], fields)
        return record

    def _plain(self, table: str, fields: list[str]) -> None:
        record = self._first_line(table, fields)
        for keys in self._keys[table][1:]:
            self._fill(record, keys, self._lines.more())

    def _generator(self, table: str, fields: list[str]) -> None:
        """Version 35's record would fit an older layout, with NREG as MBASE and GTAP as STAT."""
        record = self._first_line(table, fields)
        status = dict(zip(self._keys[table][0], fields, strict=False)).get("stat", "")
        if record.get("mbase") == 0 and "." in status:
            raise record.error(mismatch(f"STAT cannot be {status[:30]}"))

    def _branch(self, table: str, fields: list[str]) -> None:
        """Version 36 has a bypass flag before the metered end, but not in its own heading line.

        A writer that follows the heading has the length where the metered end, 1 or 2, should be.
        """
        keys = self._keys[table][0]
        if "bp" in keys and fields[keys.index("-met") :][:1] not in ([], [""], ["1"], ["2"]):
            keys = _keys_in(35, table)
        self._first_line(table, fields, keys)

    def _transformer(self, table: str, fields: list[str]) -> None:
        record = self._first_line(table, fields)
        for keys in self._keys[table][1 : 5 if record.get("kbus") else 4]:
            self._fill(record, keys, self._lines.more())

    def _switched_shunt(self, table: str, fields: list[str]) -> None:
        """Writers of versions 29 to 33 disagree on the fields before the quoted RMIDNT."""
        quoted = [at for at, field in enumerate(fields) if at and field.startswith(QUOTED)]
        version = {5: 29, 6: 30, 8: 32}.get(quoted[0]) if quoted else None
        varies = version is not None and 29 <= self._version <= 33
        self._first_line(table, fields, _keys_in(version, table) if varies else ())

    def _correction_table(self, table: str, fields: list[str]) -> None:
        """One record for each point. From version 34, factors are complex and lines continue."""
        line, (number, *values) = self._lines.number, fields
        keys = self._keys[table][0][: 4 if self._version >= 34 else 3]
        width, at = len(keys) - 1, 0
        while at < len(values) or self._version >= 34:
            if at >= len(values):
                # A line that starts a table has its number, then whole points.
                if not (more := self._lines.peek()) or len(more) % width == 1:
                    return
                values, at = self._lines.start() or [], 0
            point = values[at : at + width]
            if all(not field or number_in(field) == 0 for field in point):
                return
            self._fill(self._case.record(table, line), keys, [number, *point])
            at += width

    def _multi_terminal(self, table: str, fields: list[str]) -> None:
        record = self._first_line(table, fields)
        for _ in range(record["nconv"] + record["ndcbs"] + record["ndcln"]):
            self._lines.more()

    def _gne_device(self, table: str, fields: list[str]) -> None:
        record = self._first_line(table, fields[:3], ["name", "-model", "nterm"])
        counts = ["nreal", "nintg", "nchar"]
        if len(rest := fields[3 + record.get("nterm", 1) :]) > len(counts):
            # Another writer's layout: the device runs on to the next that names a model.
            while (more := self._lines.peek()) and not _starts_gne_device(more):
                self._lines.start()
            return
        self._fill(record, counts, rest)
        self._fill(record, ["stat", "-owner", "-nmet"], self._lines.more())
        for key in counts:
            for _ in range(0, record.get(key, 0), _GNE_VALUES_ON_A_LINE):
                self._lines.more()

    def _substation(self, table: str, fields: list[str]) -> None:
        number = self._first_line(table, fields)["isub"]
        for part in ("subnode", "subswd", "subterm"):
            while row := self._lines.start():
                keys = self._keys[part][0]
                if part == "subterm":  # the ID comes after as many other buses as there are
                    keys = [*keys[: min(max(len(row), 4), len(keys)) - 1], "eqid"]
                self._first_line(part, row, keys)["isub"] = number


@cache
def _keys_in(version: int, table: str) -> list[str]:
    return layout_of(version)[table][0].split()


def _starts_transformer(fields: list[str]) -> bool:
    """Whether a line is a transformer's: its quoted circuit is where a switch has a reactance."""
    return len(fields) > 3 and fields[3].startswith(QUOTED)


def _starts_gne_device(fields: list[str]) -> bool:
    return [field.startswith(QUOTED) for field in fields[:3]] == [True, True, False]
