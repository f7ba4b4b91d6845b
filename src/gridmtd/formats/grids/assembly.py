"""Building a grid one element at a time, for the readers of other tools' formats."""

import logging
import warnings
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np

from gridmtd.errors import GridMtdError, InputError, listed
from gridmtd.formats.grids.omissions import Affects, Omissions
from gridmtd.graph import components
from gridmtd.model.elements import (
    ISOLATED,
    PQ,
    PV,
    Branches,
    Buses,
    DcLines,
    Generators,
    PolynomialCost,
)
from gridmtd.model.grid import Grid

Fields = dict[str, Any]

_NEGLIGIBLE_LOAD_SHARE = 1e-4  # of the whole load


@contextmanager
def quietly() -> Iterator[None]:
    """Keep another tool's logs and warnings off the terminal, and undo its set-up of logging."""
    root = logging.getLogger()
    disabled, level, handlers = root.manager.disable, root.level, root.handlers[:]
    logging.disable(logging.CRITICAL)
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    finally:
        root.handlers[:] = handlers
        root.setLevel(level)
        logging.disable(disabled)


@contextmanager
def calling(package: str) -> Iterator[None]:
    """Wrap calls to another tool: silence its logs, and turn its exceptions into input errors."""
    try:
        with quietly():
            yield
    except GridMtdError:
        raise
    except Exception as error:  # each tool fails in ways of its own
        raise InputError(
            f"{package} cannot read this grid ({error}); check that the file is whole, or ask "
            "for it to be exported again"
        ) from None


@contextmanager
def checked_arithmetic(cause: str) -> Iterator[None]:
    """Turn an overflow or a division by zero into an input error that starts with `cause`."""
    try:
        yield
    except ArithmeticError:
        raise InputError(f"{cause} too large or too small to compute with; correct it") from None


def component_labels(buses: Iterable[int], pairs: Iterable[Sequence[int]]) -> dict[int, int]:
    """Label each bus with its connected component, in the graph whose edges are `pairs`."""
    index = {bus: at for at, bus in enumerate(dict.fromkeys(buses))}
    edges = [[index[bus] for bus in pair] for pair in pairs]
    tail, head = np.array(edges, dtype=np.int64).reshape(-1, 2).T
    return dict(zip(index, components(len(index), tail, head).tolist(), strict=True))


class Assembly:
    """A grid under construction. Keyword arguments are the columns of `Buses`, `Branches` etc."""

    def __init__(self, name: str, base_mva: float) -> None:
        self.name, self.base_mva = name, base_mva
        self.buses: dict[int, Fields] = {}
        self.notices: list[str] = []
        self.omissions = Omissions()
        self._branches: list[Fields] = []
        self._generators: list[Fields] = []
        self._dc_lines: list[Fields] = []
        self._added: list[str] = []
        self._highest_bus = 0
        self._unmodelled_mw: dict[str, float] = {}

    def bus(self, number: int, **columns: Any) -> int:
        if number in self.buses:
            raise InputError(f"duplicate bus {number}; give each its own number", "bus", [number])
        self.buses[number] = {"id": number, **columns}
        self._highest_bus = max(self._highest_bus, number)
        return number

    def added_bus(self, name: str, **columns: Any) -> int:
        """Add a bus that the source has no number for, such as a star point. Return its number."""
        self._added.append(f"{self._highest_bus + 1} is {name}")
        return self.bus(self._highest_bus + 1, name=name, **columns)

    def load(self, bus: int, mva: complex) -> None:
        self._add(bus, "load", mva)

    def shunt(self, bus: int, mva: complex) -> None:
        """Add the admittance G + jB to a bus, as MW drawn and Mvar injected at 1 pu voltage."""
        self._add(bus, "shunt", mva)

    def ac_shunt(self, bus: int, mva: complex, name: str) -> None:
        """Add a shunt that the source's DC flow leaves out: B is kept, and G is only reported."""
        self.shunt(bus, 1j * mva.imag)
        if mva.real and self.is_live(bus):
            self._unmodelled_mw[name] = abs(mva.real)

    def open_ended(
        self, bus: int, z_pu: complex, near: complex, far: complex, name: str, tap: float = 1
    ) -> None:
        """Add the shunt that a π branch presents at `bus` while its other end is open.

        With per unit shunts `near` at `bus` and `far` at the open end, and a tap at `bus`, it is
        y = (near + far/(1 + z·far))/tap².
        """
        z_pu, near, far = z_pu * tap**2, near / tap**2, far / tap**2
        self.ac_shunt(bus, (near + far / (1 + z_pu * far)) * self.base_mva, name)

    def _add(self, bus: int, kind: str, mva: complex) -> None:
        if bus not in self.buses:
            raise InputError(f"a {kind} is at unknown bus {bus}; correct it", "bus", [bus])
        row = self.buses[bus]
        row[f"{kind}_mw"] = row.get(f"{kind}_mw", 0) + mva.real
        row[f"{kind}_mvar"] = row.get(f"{kind}_mvar", 0) + mva.imag

    def branch(self, at_from: complex = 0, at_to: complex = 0, **columns: Any) -> None:
        """Add a π branch whose per unit shunts `at_from` and `at_to` lie inside the tap.

        The charging is b = 2·Im(at_to). What remains becomes terminal shunts, which lie outside the
        tap: (at_from − jb/2)/tap² and Re(at_to). They add to any that `columns` gives.
        """
        rest = (at_from - 1j * at_to.imag) / (columns.get("tap") or 1) ** 2
        terminals = {"from_g_pu": rest.real, "from_b_pu": rest.imag, "to_g_pu": at_to.real}
        terminals = {key: value + columns.get(key, 0) for key, value in terminals.items()}
        self._branches.append(columns | terminals | {"charging_pu": 2 * at_to.imag})

    def switch(self, **columns: Any) -> None:
        """Add a branch of zero impedance, which cannot take a device."""
        self.branch(x_pu=0, movable=False, **columns)

    def generator(self, **columns: Any) -> None:
        self._generators.append(columns)

    def hold_voltage(self, bus: int, vm_pu: float, name: str) -> None:
        """Make a bus hold a voltage. If no generator runs there, add a synchronous condenser."""
        units = [row for row in self._generators if row["bus"] == bus]
        if self.buses[bus].get("kind", PQ) == PQ:
            self.buses[bus]["kind"] = PV
            for row in units:
                row["vm_pu"] = vm_pu
        if not any(row.get("in_service", True) for row in units):
            self.generator(bus=bus, vm_pu=vm_pu, pmax_mw=0, cost=PolynomialCost(()), name=name)

    def dc_line(self, **columns: Any) -> None:
        self._dc_lines.append(columns)

    def not_modelled(
        self, kind: str, names: Iterable[object], affects: Affects = Affects.DC
    ) -> None:
        self.omissions.add(kind, names, affects)

    def is_live(self, bus: int) -> bool:
        return bool(self.buses[bus].get("kind") != ISOLATED)

    def islands(self) -> dict[int, int]:
        """Label each bus with its island, over the branches in service that are added so far."""
        ends = [(b["from_bus"], b["to_bus"]) for b in self._branches if b.get("in_service", True)]
        return component_labels(self.buses, (pair for pair in ends if all(map(self.is_live, pair))))

    def grid(self) -> Grid:
        unmodelled_mw, self._unmodelled_mw = self._unmodelled_mw, {}
        load_mw = sum(abs(bus.get("load_mw", 0)) for bus in self.buses.values())
        if sum(unmodelled_mw.values()) > _NEGLIGIBLE_LOAD_SHARE * load_mw:
            largest_first = sorted(unmodelled_mw, key=lambda name: -unmodelled_mw[name])
            self.not_modelled("the conductance to earth of", largest_first, Affects.AC)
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
