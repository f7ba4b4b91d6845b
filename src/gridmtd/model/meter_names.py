"""What a meter's name says: the quantity, and the bus or branch end where it is read."""

from enum import IntEnum
from functools import lru_cache

from gridmtd.errors import InputError
from gridmtd.model.grid import Grid, by_ends


class Quantity(IntEnum):
    MW = 0
    MVAR = 1
    VOLTAGE = 2
    ANGLE = 3
    CURRENT = 4


class Terminal(IntEnum):
    BUS = 0
    FROM = 1
    TO = 2


KINDS = {
    "bus": (Quantity.MW, Terminal.BUS),
    "from": (Quantity.MW, Terminal.FROM),
    "to": (Quantity.MW, Terminal.TO),
    "q_bus": (Quantity.MVAR, Terminal.BUS),
    "q_from": (Quantity.MVAR, Terminal.FROM),
    "q_to": (Quantity.MVAR, Terminal.TO),
    "vm": (Quantity.VOLTAGE, Terminal.BUS),
    "va": (Quantity.ANGLE, Terminal.BUS),
    "i_from": (Quantity.CURRENT, Terminal.FROM),
    "i_to": (Quantity.CURRENT, Terminal.TO),
}
_PREFIXES: dict[tuple[int, int], str] = {kind: prefix for prefix, kind in KINDS.items()}


@lru_cache(maxsize=4)  # each name is looked at several times in a row
def split_name(name: str) -> tuple[str, str]:
    """A meter's name as its kind and its place: 'Q from: 7' gives ('q_from', '7')."""
    prefix, _, place = str(name).partition(":")
    return "_".join(prefix.lower().replace("-", " ").split()), place.strip()


def parse_point(grid: Grid, name: str) -> tuple[Quantity, Terminal, int]:
    """A meter's quantity and terminal, and the 0-based row of its bus or branch, live or not."""
    prefix, place = split_name(name)
    try:
        if prefix not in KINDS or not place:
            raise InputError("names look like bus:4, from:7, to:7, q_from:7, vm:4, va:4 or i_to:7")
        quantity, terminal = KINDS[prefix]
        if terminal != Terminal.BUS:
            row = grid.branch_number(place) - 1
            ends = by_ends(place)
            if ends and grid.branch_key(row + 1) != place and ends[0] == grid.branches.to_bus[row]:
                terminal = Terminal(3 - terminal)  # the name has the branch the other way round
            if quantity == Quantity.CURRENT:
                _require_voltage_level(grid, row, terminal)
            return quantity, terminal, row
        digits = place.removesuffix(".0")
        if not (digits.isdecimal() and len(digits) < 20):
            raise InputError(f"{prefix} goes with a bus number, as in {prefix}:4")
        return quantity, terminal, grid.bus_row(int(digits))
    except InputError as error:
        raise no_meter(name, error) from None


def parse_meter(grid: Grid, name: str) -> tuple[Quantity, Terminal, int]:
    """As `parse_point`, but joined buses have one injection, which must go by the first of them."""
    quantity, terminal, row = parse_point(grid, name)
    if terminal == Terminal.BUS and quantity <= Quantity.MVAR:
        network = grid.network
        if (node := network.node_of_row[row]) >= 0 and network.bus_row[node] != row:
            raise no_meter(
                name,
                f"bus {grid.buses.id[row]} is joined to bus {network.bus_id[node]}; give the sum "
                f"of their injections as {_PREFIXES[quantity, terminal]}:{network.bus_id[node]}",
            )
    return quantity, terminal, row


def no_meter(name: str, problem: object) -> InputError:
    return InputError(f"no meter {name!r}: {problem}", "meter", [str(name)])


def format_meter(grid: Grid, quantity: int, terminal: int, row: int) -> str:
    place = grid.buses.id[row] if terminal == Terminal.BUS else grid.branch_key(row + 1)
    return f"{_PREFIXES[quantity, terminal]}:{place}"


def _require_voltage_level(grid: Grid, row: int, terminal: Terminal) -> None:
    ends = grid.branches.from_bus if terminal == Terminal.FROM else grid.branches.to_bus
    if not grid.buses.base_kv[grid.bus_row(int(ends[row]))] > 0:
        raise InputError(f"amperes need the base kV of bus {ends[row]}; give it in the case")
