"""The voltage that a unit holds at its own bus, in formats that let it regulate another."""

from gridmtd.formats.grids.assembly import Assembly
from gridmtd.formats.grids.omissions import Affects


def held_voltage(grid: Assembly, bus: int, regulated: int | None, set_point_pu: float) -> float:
    """A set-point for another bus says nothing of this one, which keeps its saved voltage."""
    if not regulated or regulated == bus or regulated not in grid.buses:
        return set_point_pu
    grid.not_modelled("remote voltage control from bus", [bus], Affects.AC)
    saved = float(grid.buses[bus]["vm_pu"])
    return saved if saved > 0 else set_point_pu
