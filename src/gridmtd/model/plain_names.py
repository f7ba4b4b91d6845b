"""Lines and meters in the words of a control room, with the grid's own names."""

from gridmtd.model.grid import Grid
from gridmtd.model.meter_names import Quantity, Terminal, parse_point

QUANTITY_NAMES = {
    Quantity.MW: "MW",
    Quantity.MVAR: "MVAr",
    Quantity.VOLTAGE: "voltage",
    Quantity.ANGLE: "angle",
    Quantity.CURRENT: "current",
}


def line_by_buses(grid: Grid, branch: int) -> str:
    """'line 40-41' or 'transformer 8-5', with its circuit if it is one of several there."""
    table, row = grid.branches, branch - 1
    kind = "transformer" if grid.transformers[row] else "line"
    circuit = f" circuit {grid.circuits[row]}" if grid.is_parallel(branch) else ""
    return f"{kind} {table.from_bus[row]}-{table.to_bus[row]}{circuit}"


def line_in_words(grid: Grid, branch: int) -> str:
    """The same with its own name or, failing that, its buses': 'line 40-41 (North to South)'."""
    table, row = grid.branches, branch - 1
    ends = [_bus_name(grid, int(end[row])) for end in (table.from_bus, table.to_bus)]
    name = _branch_name(grid, row) or " to ".join(ends) * all(ends)
    return line_by_buses(grid, branch) + f" ({name})" * bool(name)


def meter_in_words(grid: Grid, meter: str) -> str:
    """For from:56, 'the MW meter at bus 40 (North) on line 40-41'."""
    quantity, terminal, row = parse_point(grid, meter)
    kind = QUANTITY_NAMES[quantity]
    if terminal == Terminal.BUS:
        kind += " injection" * (quantity <= Quantity.MVAR)
        return f"the {kind} meter at bus {grid.bus_label(int(grid.buses.id[row]))}"
    end = grid.branches.from_bus if terminal == Terminal.FROM else grid.branches.to_bus
    bus = grid.bus_label(int(end[row]))
    return f"the {kind} meter at bus {bus} on {line_by_buses(grid, row + 1)}"


def _bus_name(grid: Grid, bus: int) -> str:
    name = " ".join(grid.bus_record(bus).get("name", "").split())
    return "" if name == str(bus) else name


def _branch_name(grid: Grid, row: int) -> str:
    return " ".join(grid.branches.name[row].split()) if grid.branches.name else ""
