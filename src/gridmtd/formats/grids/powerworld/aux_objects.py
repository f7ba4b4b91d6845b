"""The objects of a case. Each gathers its fields from all the rows that name it."""

import math
import re
from collections import Counter, defaultdict
from collections.abc import Iterator
from contextlib import suppress
from itertools import count

from gridmtd.errors import InputError
from gridmtd.formats.grids.powerworld.aux_fields import ALTERNATIVES, FIELDS, located
from gridmtd.formats.grids.powerworld.aux_schema import SCHEMA, SCRIPTS, schema_name
from gridmtd.formats.grids.powerworld.aux_sections import SCRIPT, AuxSection, read_sections
from gridmtd.formats.grids.records import TextRecord

Key = tuple[tuple[int, ...], str]  # an object's buses, and its ID in capitals

# For each type of object, how many buses identify it, and the field with its ID.
_KEYS = {
    "bus": (1, ""),
    "gen": (1, "GenID"),
    "load": (1, "LoadID"),
    "shunt": (1, "ShuntID"),
    "branch": (2, "LineCircuit"),
    "lineshunt": (3, "LineShuntID"),
    "multisectionline": (2, "LineCircuit"),
    "3wxformer": (3, "LineCircuit"),
    "dctransmissionline": (2, "DCLID"),
    "vscdcline": (2, "DCName"),
}
_WORDS = {
    **dict.fromkeys(("closed", "yes", "connected", "bypassed", "true", "1"), True),
    **dict.fromkeys(("open", "no", "disconnected", "not bypassed", "false", "0"), False),
}
_DIRECTED = ("LineTap", "LinePhase", "XFFixedTap", "XFNominalKV", "LineShunt", "XfrmerMagnetizing")
_LIMIT = re.compile(r".*(Max|Min)|Line(AMVA|MVA|LimAmp).*")
DERIVED_STATUS = "derivedstatus"  # ignored, unless an element has no other status
_KV_DIGITS = 1  # to which a bus's name and voltage are matched, since writers round the voltage
_BASE_IN_COMMENT = re.compile(r"^[ \t]*// baseMVA +(\S+)", re.MULTILINE)  # as powerio writes it


class AuxObject(TextRecord):
    """The modelled fields that are not blank, by their legacy names. `others` has the rest."""

    def __init__(self, line: int) -> None:
        super().__init__(line)
        self.others: dict[str, str] = {}
        self.buses: tuple[int, ...] = ()
        self.id = ""
        self._changed_on: dict[str, int] = {}  # the line, for each field that a later row set

    @property
    def label(self) -> str:
        if len(self.buses) == 1:
            return f"at bus {self.buses[0]}" if self.id else str(self.buses[0])
        return "-".join([*map(str, self.buses), self.id])

    @property
    def has_reactance(self) -> bool:
        return "LineX" in self or "LineX:1" in self

    def word(self, name: str) -> str:
        return self.get(name, "").lower()

    def flag(self, name: str, default: bool = True) -> bool:
        if name in self and self.word(name) not in _WORDS:
            raise self.error(
                f"{name} cannot be {self[name][:30]!r}; give Closed or Open, YES or NO"
            )
        return _WORDS.get(self.word(name), default)

    def _not_finite(self, key: str) -> float:
        """A limit may be infinite."""
        with suppress(ValueError):
            if math.isinf(number := float(self[key])) and _LIMIT.fullmatch(key):
                return number
        return super()._not_finite(key)

    def merge(self, later: "AuxObject") -> None:
        """Take over the fields that a later row gives for the same object."""
        for names in ALTERNATIVES:
            if not names.isdisjoint(later):
                for name in names:
                    self.pop(name, None)
        self.update(later)
        self._changed_on |= dict.fromkeys(later, later.line)
        self.others.update(later.others)

    def is_later(self, name: str, other: str) -> bool:
        """Whether one field was set after another."""
        return self._changed_on.get(name, 0) > self._changed_on.get(other, 0)


class AuxCase:
    """A case's objects by type and key.

    `left_out` has what gets a notice, by its kind, and `other_types` the types with no model.
    """

    def __init__(self) -> None:
        self.base_mva = 100.0
        self.objects: defaultdict[str, dict[Key, AuxObject]] = defaultdict(dict)
        self.other_types: dict[str, str] = {}
        self.left_out: defaultdict[str, list[object]] = defaultdict(list)
        self._labelled: dict[tuple[str, str], AuxObject] = {}
        self._named: dict[tuple[str, float | None], set[int]] = {}

    def all(self, kind: str) -> list[AuxObject]:
        return list(self.objects[kind].values())

    def branch(self, one: int, other: int, circuit: str) -> AuxObject | None:
        """The branch of a circuit between two buses, in either direction."""
        found = (
            self.objects["branch"].get((ends, circuit.upper()))
            for ends in ((one, other), (other, one))
        )
        return next((each for each in found if each is not None), None)

    def bus_of(self, text: str) -> int | None:
        """The one bus that a number, a label or `name_voltage` stands for."""
        with suppress(ValueError, OverflowError):
            if "_" not in text and float(text) == int(float(text)):
                return int(float(text))
        if (labelled := self._labelled.get(("bus", text.lower()))) is not None:
            return labelled.buses[0]
        name, _, kv = text.rpartition("_")
        found = self._named.get((text.lower(), None), set())
        with suppress(ValueError):
            found = self._named.get((name.strip().lower(), round(float(kv), _KV_DIGITS)), found)
        return next(iter(found)) if len(found) == 1 else None

    def add(self, section: AuxSection) -> None:
        """Create an object for each row of a section, or merge the row into the one it names."""
        given = section.kind.lower()
        kind = "branch" if given == "transformer" else given
        known = self.objects[kind]
        creates, seen = section.creates or not known, Counter[Key]()
        for row in _rows(section):
            if (found := self._identify(kind, row)) is None:
                key = row.buses, (row.id or "1").upper()
                if kind == "lineshunt":
                    key = row.buses, f"{row.get('LineCircuit', '1').upper()} {key[1]}"
                seen[key] += 1
                if seen[key] > 1 and not row.id and kind != "bus":  # so several that have no ID
                    row.id = next(n for n in map(str, count(2)) if not seen[row.buses, n])
                    seen[key := (row.buses, row.id)] += 1
                row.id = row.id or "1" * (kind != "bus")
                found = self._match(kind, key, row)
                if found is None and not creates:
                    self.left_out["row that may not create its object, on line"].append(row.line)
                    continue
                if found is None:
                    found = known[key] = row
                elif seen[key] > 1 and (kind != "bus" or not row.items() <= found.items()):
                    self.left_out[f"earlier row of the repeated {section.kind}"].append(row.label)
                elif given == "branch" and row.has_reactance and not found.has_reactance:
                    known[key] = known.pop(key)  # its place is that of the row which defines it
            if found is not row:
                found.merge(row)
            if given == "transformer":
                found["LineXfmr"] = "YES"
            self._index(kind, found)

    def _match(self, kind: str, key: Key, row: AuxObject) -> AuxObject | None:
        """The known object with a row's key. A branch row with no reactance may be reversed."""
        found = self.objects[kind].get(key)
        if found is not None or kind != "branch" or row.has_reactance:
            return found
        found = self.objects[kind].get((row.buses[::-1], key[1]))
        if found is not None and any(name.startswith(_DIRECTED) for name in row):
            raise row.error(
                f"this row has a tap or a shunt of branch {found.label}, with the buses in the "
                "other order; give them in the same order"
            )
        return found

    def _index(self, kind: str, found: AuxObject) -> None:
        for label in filter(None, found.word("AllLabels").split(",")):
            self._labelled[kind, label.strip(" '")] = found
        if kind == "bus":
            name, kv = found.word("BusName"), round(found.number("BusNomVolt"), _KV_DIGITS)
            keys = [(name, kv), (name, None), (found.word("BusName_NomVolt"), None)]
            for key in keys:
                self._named.setdefault(key, set()).add(found.buses[0])

    def _identify(self, kind: str, row: AuxObject) -> AuxObject | None:
        """Fill in the row's buses and ID, unless a label names an object that is known."""
        ends, id_field = _KEYS[kind]
        parts = _words(row.get("ObjectID", ""))[1:]  # such as: Branch 1 2 'A'
        for label in (row.word("Label"), *(parts if len(parts) == 1 else ())):
            if (found := self._labelled.get((kind, label.lower()))) is not None:
                return found
        row.id = row.get(id_field) or "".join(parts[ends : ends + 1])
        if kind == "3wxformer":
            parts = _words(row.get("BusName_NomVolt:4", "")) or parts
        row.buses = tuple(self._key_bus(kind, row, at, parts) for at in range(ends))
        return None

    def _key_bus(self, kind: str, row: AuxObject, at: int, parts: list[str]) -> int:
        number, name_kv, name, kv = (
            row.get(located(field, at), "")
            for field in (
                "BusNum3W" if kind == "3wxformer" else "BusNum",
                "BusName_NomVolt",
                "BusName",
                "BusNomVolt",
            )
        )
        by_name = f"{name}_{kv}" if name and kv else name
        text = (number != "0" or kind == "bus") and number
        if not (text := text or name_kv or "".join(parts[at : at + 1]) or by_name or number):
            raise row.error(f"this {kind} names no bus; give its {located('BusNum', at)}")
        bus = self.bus_of(text)
        if bus is None or (kind != "bus" and ((bus,), "1") not in self.objects["bus"]):
            raise row.error(
                f"unknown bus {text[:30]}; give the number of a Bus object, in a file that holds "
                "the whole case"
            )
        return bus


def _words(text: str) -> list[str]:
    return [quoted.strip() or bare for quoted, bare in re.findall(r"'([^']*)'|(\S+)", text)]


def _plain_field_name(field: str) -> str:
    """`BusNum:0:8:2` is `BusNum`, with a location of 0 and a count of digits and decimals."""
    name, location, *_ = [*map(str.strip, field.split(":")), ""]
    return name if location in ("", "0") else f"{name}:{location}"


def _rows(section: AuxSection) -> Iterator[AuxObject]:
    """Each row, without the fields that cannot matter."""
    kind, spelt = section.kind.lower(), [_plain_field_name(field) for field in section.fields]
    names = FIELDS[kind]
    modelled = [(at, names[name.lower()]) for at, name in enumerate(spelt) if name.lower() in names]
    others = [(at, name) for at, name in enumerate(spelt) if _is_left_out(kind, name)]
    for row in section.rows():
        found = AuxObject(row.line)
        found.update((name, row.values[at]) for at, name in modelled if row.values[at])
        found.others = {name: row.values[at] for at, name in others}
        for name in row.subdata:
            if name.lower() in names:
                found[names[name.lower()]] = "1"
            elif _is_left_out(kind, name):
                found.others[name] = "1"
        yield found


def _is_left_out(kind: str, field: str) -> bool:
    return field.lower() not in FIELDS.get(kind, ()) and (
        field.lower() == DERIVED_STATUS or SCHEMA.affects(kind, schema_name(field)) is not None
    )


def read_case(text: str) -> AuxCase:
    """Sections apply in their order, but buses come first, so that any row can name them."""
    case, sections = AuxCase(), read_sections(text)
    if found := _BASE_IN_COMMENT.search(text):
        with suppress(ValueError):
            case.base_mva = float(found[1])
    buses = [section for section in sections if section.kind.lower() == "bus"]
    if not any(section.body for section in buses):
        raise InputError(
            "there are no Bus objects; in Simulator, save the complete case as an auxiliary file"
        )
    for section in buses:
        case.add(section)
    for section in sections:
        kind = section.kind.lower()
        if section.kind == SCRIPT:
            commands = section.commands()
            case.left_out["script command"] += filter(None, map(_editing_command, commands))
            if section.line > buses[0].line:  # and so it would clear what was read before it
                case.left_out["script command"] += [c for c in commands if c.lower() == "newcase"]
        elif kind.startswith("sim_solution_options") and kind in FIELDS:
            _read_options(case, section)
        elif kind in FIELDS and kind != "bus":
            case.add(section)
        elif kind != "bus" and section.body:
            case.other_types[kind] = section.kind
    return case


def _read_options(case: AuxCase, section: AuxSection) -> None:
    """The base is a field of one row, or has a row of its own."""
    for row in _rows(section):
        named = row.word("VariableName") in ("mvabase", "sbase")
        case.base_mva = row.number("ValueField" if named else "MVABase", case.base_mva)


def _editing_command(command: str) -> str:
    """The name of a command, unless it leaves the network as it is."""
    name = command.partition("(")[0].strip()[:30]
    if setting := re.match(r"SetData\s*+\(\s*+(\w++)\s*+,\s*+\[([^\]]*+)\]", command, re.I):
        kind, fields = setting[1].lower(), map(_plain_field_name, setting[2].split(","))
        modelled = FIELDS.get(kind, {})
        matters = any(each.lower() in modelled or _is_left_out(kind, each) for each in fields)
        return name if matters or "mvabase" in command.lower() else ""
    return "" if SCRIPTS.ignores(name.lower()) else name
