"""Building a grid one element at a time, for the readers of other tools' formats."""

import logging
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any

from gridmtd.errors import GridMtdError, InputError, listed
from gridmtd.formats.grids.omissions import Affects, Omissions
from gridmtd.model.elements import Branches, Buses, DcLines, Generators
from gridmtd.model.grid import Grid

Fields = dict[str, Any]


@contextmanager
def through(package: str) -> Iterator[None]:
    """Call another tool: keep its chatter off the terminal, and make its failures input errors."""
    logger = logging.getLogger(package)
    level = logger.level
    logger.setLevel(logging.CRITICAL)
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except GridMtdError:
        raise
    except Exception as error:  # each tool fails in ways of its own
        raise InputError(
            f"{package} cannot read this grid ({error}); check it in the tool that wrote it"
        ) from None
    finally:
        logger.setLevel(level)


class Assembly:
    """Each method takes the columns of the matching element table."""

    def __init__(self, name: str, base_mva: float) -> None:
        self.name, self.base_mva = name, base_mva
        self.buses: dict[int, Fields] = {}
        self.notices: list[str] = []
        self.omissions = Omissions()
        self._branches: list[Fields] = []
        self._generators: list[Fields] = []
        self._dc_lines: list[Fields] = []
        self._added: list[str] = []
        self._highest = 0

    def bus(self, number: int, **columns: Any) -> int:
        if number in self.buses:
            raise InputError(f"duplicate bus {number}; give each its own number", "bus", [number])
        self.buses[number] = {"id": number, **columns}
        self._highest = max(self._highest, number)
        return number

    def added_bus(self, name: str, **columns: Any) -> int:
        """A bus that the source has no number for, such as a star point."""
        self._added.append(f"{self._highest + 1} is {name}")
        return self.bus(self._highest + 1, name=name, **columns)

    def load(self, bus: int, mva: complex) -> None:
        self._add(bus, "load", mva)

    def shunt(self, bus: int, mva: complex) -> None:
        """G + jB, as MW drawn and Mvar injected at 1 pu."""
        self._add(bus, "shunt", mva)

    def _add(self, bus: int, kind: str, mva: complex) -> None:
        if bus not in self.buses:
            raise InputError(f"a {kind} is at unknown bus {bus}; correct it", "bus", [bus])
        row = self.buses[bus]
        row[f"{kind}_mw"] = row.get(f"{kind}_mw", 0) + mva.real
        row[f"{kind}_mvar"] = row.get(f"{kind}_mvar", 0) + mva.imag

    def branch(self, at_from: complex = 0, at_to: complex = 0, **columns: Any) -> None:
        """`at_from` and `at_to` are shunt admittances in per unit, inside the tap.

        Their common susceptance is the branch's charging. The rest stays at its terminals, with
        any that `columns` puts there.
        """
        rest = (at_from - 1j * at_to.imag) / (columns.get("tap") or 1) ** 2
        terminals = {"from_g_pu": rest.real, "from_b_pu": rest.imag, "to_g_pu": at_to.real}
        terminals = {key: value + columns.get(key, 0) for key, value in terminals.items()}
        self._branches.append(columns | terminals | {"charging_pu": 2 * at_to.imag})

    def generator(self, **columns: Any) -> None:
        self._generators.append(columns)

    def dc_line(self, **columns: Any) -> None:
        self._dc_lines.append(columns)

    def not_modelled(
        self, kind: str, names: Iterable[object], affects: Affects = Affects.DC
    ) -> None:
        self.omissions.add(kind, names, affects)

    def grid(self) -> Grid:
        added = [f"Buses added to the model: {listed(self._added, 5)}."] if self._added else []
        return Grid(
            self.name,
            self.base_mva,
            _table(Buses, list(self.buses.values()), "id"),
            _table(Branches, self._branches, "from_bus", "to_bus", "x_pu"),
            _table(Generators, self._generators, "bus"),
            _table(DcLines, self._dc_lines, "from_bus", "to_bus"),
            (*self.omissions.notices(), *self.notices, *added),
        )


def _table(kind: Any, rows: list[Fields], *required: str) -> Any:
    columns = dict.fromkeys([*required, *(key for row in rows for key in row)])
    defaults = {"name": "", "circuit": "", "cost": None}
    return kind(
        **{
            key: [row.get(key, defaults.get(key, getattr(kind, key, None))) for row in rows]
            for key in columns
        }
    )
