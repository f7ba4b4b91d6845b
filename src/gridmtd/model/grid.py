"""The grid that every analysis starts from."""

import copy
import math
import re
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, cast

import numpy as np

from gridmtd.arrays import Flags, Ints
from gridmtd.errors import InputError, listed
from gridmtd.model.elements import Branches, Buses, DcLines, Generators
from gridmtd.model.network import Network, build_network

_NONE = cast(Any, ())
_ENDS = re.compile(r"(?:buses\s*:\s*)?(\d{1,15})\s*[-–]\s*(\d{1,15})(?:\s*[-–]\s*(\S.*))?", re.I)
_SAME_LEVEL = 0.1  # 380 kV and 400 kV are one level


@dataclass(frozen=True, eq=False, repr=False)
class Grid:
    """A power grid: immutable, and checked when built.

    Buses go by the user's numbers. Branches go by their 1-based row in `branches`, or by the name
    that their source gives them. Use `dataclasses.replace` to derive a changed grid.

    Attributes
    ----------
    name : str
        The case's name, or its file's.
    base_mva : float
        The base of all per unit values.
    buses, branches, generators, dc_lines : tables
        Row for row as in the source, with a read-only array for each column, in MATPOWER's
        meaning: `grid.branches.x_pu`.
    source_notices : tuple of str
        What the reader has to say, such as elements that it could not model.
    notices : tuple of str
        Those, and what became of switches, DC lines and islands.
    is_secret : bool
        Whether its reactances hold a secret move, so that its files are for their owner alone.
    has_costs : bool
        Whether there are generators in service, each with a cost.

    Examples
    --------
    >>> from dataclasses import replace
    >>> grid = gridmtd.load("case14")
    >>> replace(grid, buses=replace(grid.buses, load_mw=1.1 * grid.buses.load_mw))
    <Grid case14: 14 buses, 20 branches>
    """

    name: str
    base_mva: float
    buses: Buses
    branches: Branches
    generators: Generators = field(default_factory=lambda: Generators(_NONE))
    dc_lines: DcLines = field(default_factory=lambda: DcLines(_NONE, _NONE))
    source_notices: tuple[str, ...] = ()
    is_secret: bool = field(default=False, kw_only=True)
    network: Network = field(init=False)

    def __post_init__(self) -> None:
        if not (math.isfinite(self.base_mva) and self.base_mva > 0):
            raise InputError(f"baseMVA is {self.base_mva}; it must be a positive number")
        tables = (self.buses, self.branches, self.generators, self.dc_lines)
        object.__setattr__(self, "network", build_network(float(self.base_mva), *tables))

    def __repr__(self) -> str:
        return f"<Grid {self.name}: {self.network.nodes} buses, {self.network.lines} branches>"

    @property
    def notices(self) -> tuple[str, ...]:
        """All that the user should know about how the file became this model."""
        return self.source_notices + self.network.notices

    @property
    def has_costs(self) -> bool:
        """Whether there are generators in service, each with a cost."""
        cost, rows = self.generators.cost, self.network.generator.tolist()
        return bool(cost and rows) and all(cost[row - 1] is not None for row in rows)

    @cached_property
    def transformers(self) -> Flags:
        """For each branch: as its source marks them, or else by a tap or two voltage levels."""
        table, base_kv = self.branches, self.buses.base_kv
        one, other = base_kv[self.bus_rows(table.from_bus)], base_kv[self.bus_rows(table.to_bus)]
        stepped = (np.minimum(one, other) > 0) & (abs(one - other) > _SAME_LEVEL * one)
        tapped = ~np.isin(table.tap, (0, 1)) | (table.shift_deg != 0)
        marked = table.transformer if table.transformer.any() else stepped | tapped
        return np.asarray(marked)

    @cached_property
    def may_have_taps(self) -> Flags:
        """The transformers, and any branch at a ratio of 1 in a file whose lines have 0."""
        table = self.branches
        marks_lines = (table.tap == 0).any() and not table.transformer.any()
        return np.asarray(self.transformers | ((table.tap == 1) & marks_lines))

    def bus_row(self, bus_id: int) -> int:
        """A bus's 0-based row in `buses`."""
        row = self._bus_rows.get(bus_id)
        if row is None:
            raise InputError(f"{self.name} has no bus {bus_id}", "bus", [bus_id])
        return row

    def bus_index(self, bus_id: int) -> int:
        """The node that holds a bus."""
        node = int(self.network.node_of_row[self.bus_row(bus_id)])
        if node < 0:
            raise InputError(f"bus {bus_id} is out of service (type 4)", "bus", [bus_id])
        return node

    def bus_rows(self, bus_ids: Ints) -> Ints:
        """The row of each bus in a column of an element table."""
        order = np.argsort(self.buses.id)
        return order[np.searchsorted(self.buses.id, bus_ids, sorter=order)]

    def nodes_of(self, bus_ids: Ints) -> Ints:
        """Likewise its node; -1 where it is not live."""
        return self.network.node_of_row[self.bus_rows(bus_ids)]

    def branch_number(self, branch: int | str) -> int:
        """The row of a branch that is given by name, by its buses or by row, in that order."""
        if isinstance(branch, str):
            text = branch.strip()
            rows = self._named_rows.get(_name_key(text), [])
            if len(rows) > 1:  # names that differ in case or spacing alone
                rows = [row for row in rows if self.branches.name[row - 1] == text] or rows
            if len(rows) > 1:
                raise InputError(
                    f"branches {listed(rows)} are all named {text!r}; give the row number",
                    "branch",
                    rows,
                )
            if rows:
                return rows[0]
            if ends := by_ends(text):
                return self.branch_between(*ends)
        try:
            number = float(branch)
        except (TypeError, ValueError, OverflowError):
            number = math.nan
        if not (number.is_integer() and 1 <= number <= len(self.branches)):
            named = f", or by names such as {self.branches.name[0]!r}" if self.branches.name else ""
            raise InputError(
                f"{self.name} has no branch {branch}; "
                f"branches go by their rows, 1 to {len(self.branches)}, by their buses and circuit "
                f"as in 4-5-1{named}",
                "branch",
                [str(branch)],
            )
        return int(number)

    def branch_between(self, one: int, other: int, circuit: str = "") -> int:
        """The row of the branch that joins two buses, either way round."""
        rows = self._parallel_rows.get((min(one, other), max(one, other)), [])
        matching = [
            row for row in rows if _circuit_key(self.circuits[row - 1]) == _circuit_key(circuit)
        ]
        if len(matching) > 1:  # a source may number each direction apart
            matching = [
                row for row in matching if self.branches.from_bus[row - 1] == one
            ] or matching
        if len(found := matching if circuit else rows) == 1:
            return found[0]
        circuits = listed(self.circuits[row - 1] for row in rows)
        problem = (
            f"are joined by circuits {circuits}; name one" if rows else "have no branch; check them"
        )
        raise InputError(
            f"buses {one} and {other} of {self.name} {problem}", "branch", [f"{one}-{other}"]
        )

    def is_parallel(self, branch: int) -> bool:
        """Whether another branch joins the same two buses."""
        ends = sorted(
            int(end[branch - 1]) for end in (self.branches.from_bus, self.branches.to_bus)
        )
        return len(self._parallel_rows[ends[0], ends[1]]) > 1

    @cached_property
    def circuits(self) -> list[str]:
        """Each branch's mark among those between its two buses: its source's, or else 1, 2, ..."""
        marks = list(self.branches.circuit or [""] * len(self.branches))
        for rows in self._parallel_rows.values():
            for number, row in enumerate(rows, start=1):
                marks[row - 1] = marks[row - 1].strip() or str(number)
        return marks

    def noting(self, *notices: str) -> "Grid":
        """The same grid with more notices, for what else a user's files had to say."""
        if not (fresh := [each for each in notices if each not in self.source_notices]):
            return self
        other = copy.copy(self)
        object.__setattr__(other, "source_notices", (*self.source_notices, *fresh))
        return other

    def bus_record(self, bus_id: int) -> dict[str, Any]:
        names = self.buses.name
        return {"bus": bus_id} | ({"name": names[self.bus_row(bus_id)]} if names else {})

    def bus_label(self, bus_id: int) -> str:
        """'4', or '4 (North)' where it has a name."""
        name = " ".join(self.bus_record(bus_id).get("name", "").split())
        return f"{bus_id} ({name})" if name and name != str(bus_id) else str(bus_id)

    def branch_key(self, branch: int) -> str:
        """The text that `branch_number` takes for a branch: its name if that is its own alone."""
        name = self.branches.name[branch - 1].strip() if self.branches.name else ""
        return name if name and self._named_rows[_name_key(name)] == [branch] else str(branch)

    def branch_label(self, branch: int) -> str:
        """A branch for a message: 'branch 7 (4-5)', with the source's name where it has one."""
        row, table = branch - 1, self.branches
        name = table.name[row] if table.name else f"{table.from_bus[row]}-{table.to_bus[row]}"
        return f"branch {branch} ({name})"

    def branch_record(self, branch: int) -> dict[str, Any]:
        """The keys that identify a branch in every result."""
        row, table = branch - 1, self.branches
        record: dict[str, Any] = {
            "branch": int(branch),
            "from_bus": int(table.from_bus[row]),
            "to_bus": int(table.to_bus[row]),
        }
        if table.name:
            record["name"] = table.name[row]
        return record

    def is_live(self, branch: int) -> bool:
        """Whether a branch and both its buses are in service."""
        table, row = self.branches, branch - 1
        ends = [self._bus_rows[int(end[row])] for end in (table.from_bus, table.to_bus)]
        return bool(table.in_service[row] and (self.network.node_of_row[ends] >= 0).all())

    def line_index(self, branch: int | str) -> int:
        """The line that a branch is in the live network."""
        number = self.branch_number(branch)
        line = self._lines.get(number)
        if line is None:
            if self.is_live(number):
                problem = "has no reactance between its ends, which count as one bus"
            else:
                problem = "is out of service"
            raise InputError(
                f"{self.branch_label(number)} {problem}; leave it out", "branch", [number]
            )
        return line

    def device_line(self, branch: int | str) -> int:
        """Like `line_index`, for a branch that must be able to take a device."""
        line = self.line_index(branch)
        if not self.network.movable[line]:
            number = int(self.network.branch[line])
            raise InputError(
                f"{self.branch_label(number)} is not a line or transformer that can take a "
                "device; leave it out",
                "branch",
                [number],
            )
        return line

    @cached_property
    def _bus_rows(self) -> dict[int, int]:
        return {bus: row for row, bus in enumerate(self.buses.id.tolist())}

    @cached_property
    def _parallel_rows(self) -> dict[tuple[int, int], list[int]]:
        rows: dict[tuple[int, int], list[int]] = {}
        ends = np.sort([self.branches.from_bus, self.branches.to_bus], axis=0).T.tolist()
        for row, (one, other) in enumerate(ends, start=1):
            rows.setdefault((one, other), []).append(row)
        return rows

    @cached_property
    def _lines(self) -> dict[int, int]:
        return {branch: line for line, branch in enumerate(self.network.branch.tolist())}

    @cached_property
    def _named_rows(self) -> dict[str, list[int]]:
        rows: dict[str, list[int]] = {}
        for row, name in enumerate(self.branches.name, start=1):
            rows.setdefault(_name_key(name), []).append(row)
        return rows


def by_ends(text: str) -> tuple[int, int, str] | None:
    """The buses and the circuit in `4-5`, `4-5-2` or `buses:4-5`."""
    match = _ENDS.fullmatch(text)
    return (int(match[1]), int(match[2]), match[3] or "") if match else None


def _circuit_key(mark: str) -> str:
    return mark.strip(" '\"").casefold().removesuffix(".0").lstrip("0")


def _name_key(name: str) -> str:
    return "".join(name.split()).casefold()
