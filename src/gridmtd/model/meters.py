"""Which quantities are measured, and how noisy each is."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from gridmtd.arrays import Flags, Floats, Ints
from gridmtd.defaults import SIGMA_MW
from gridmtd.errors import InputError, listed
from gridmtd.model.grid import Grid


@dataclass(frozen=True, eq=False, repr=False)
class Meters:
    """Meters on a grid. Make them with `full` or `named`.

    Attributes
    ----------
    grid : Grid
        The grid that they are on.
    names : list of str
        Such as `bus:4`, `from:7` and `to:7`.
    sigma_mw : numpy.ndarray
        The standard deviation of each one's noise.
    slot : numpy.ndarray
        Each one's place in full metering, which has the injection at each bus, then the flow
        into each branch at its from end, then at its to end.
    """

    grid: Grid
    slot: Ints
    sigma_mw: Floats

    def __post_init__(self) -> None:
        slot = np.array(self.slot, dtype=np.int64)
        sigma = np.array(np.broadcast_to(self.sigma_mw, slot.shape), dtype=float)
        for name, values in (("slot", slot), ("sigma_mw", sigma)):
            values.flags.writeable = False
            object.__setattr__(self, name, values)
        slots, counts = np.unique(slot, return_counts=True)
        if (counts > 1).any():
            names = [meter_name(self.grid, each) for each in slots[counts > 1]]
            raise InputError(f"meter {listed(names)} is listed twice; keep one", "meter", names)
        if (bad := ~(np.isfinite(sigma) & (sigma > 0))).any():
            names = [meter_name(self.grid, each) for each in slot[bad]]
            raise InputError(f"meter {listed(names)}: sigma_mw must be positive", "meter", names)

    @classmethod
    def full(cls, grid: Grid, sigma_mw: float = SIGMA_MW) -> Self:
        """A MW meter at every bus and at both ends of every branch.

        Parameters
        ----------
        grid : Grid
            The grid to meter.
        sigma_mw : float, default 1.0
            The noise on each.

        Returns
        -------
        Meters

        Raises
        ------
        InputError
            If the noise is not positive.

        Examples
        --------
        >>> len(gridmtd.Meters.full(gridmtd.load("case14")))
        54
        """
        count = grid.network.nodes + 2 * grid.network.lines
        return cls(grid, np.arange(count), np.full(count, sigma_mw))

    @classmethod
    def named(
        cls, grid: Grid, names: Sequence[str], sigma_mw: float | Sequence[float] = SIGMA_MW
    ) -> Self:
        """The meters with some names.

        Parameters
        ----------
        grid : Grid
            The grid to meter.
        names : list of str
            Such as `bus:4`, `from:7` and `to:7`, in any letter case and spacing.
        sigma_mw : float or list of float, default 1.0
            The noise on all of them, or on each.

        Returns
        -------
        Meters

        Raises
        ------
        InputError
            If a meter is unknown or listed twice, or its noise is not positive.

        Examples
        --------
        >>> gridmtd.Meters.named(gridmtd.load("case14"), ["Bus: 4", "to:7"], [1, 0.5]).names
        ['bus:4', 'to:7']
        """
        slots = np.array([meter_slot(grid, name) for name in names], dtype=np.int64)
        return cls(grid, slots, np.asarray(sigma_mw, dtype=float))

    @property
    def names(self) -> list[str]:
        return [meter_name(self.grid, slot) for slot in self.slot.tolist()]

    def subset(self, keep: Flags | Ints) -> Self:
        return type(self)(self.grid, self.slot[keep], self.sigma_mw[keep])

    def __len__(self) -> int:
        return len(self.slot)

    def __repr__(self) -> str:
        return f"<Meters: {len(self)} on {self.grid.name}>"


def meter_name(grid: Grid, slot: int) -> str:
    network = grid.network
    if slot < network.nodes:
        return f"bus:{network.bus_id[slot]}"
    end, line = divmod(slot - network.nodes, network.lines)
    return f"{('from', 'to')[end]}:{grid.branch_key(int(network.branch[line]))}"


def meter_slot(grid: Grid, name: str) -> int:
    """The slot for a meter's name, in any letter case and spacing."""
    network = grid.network
    kind, _, place = (part.strip() for part in str(name).partition(":"))
    kind = kind.lower()
    try:
        if kind in ("from", "to") and place:
            return network.nodes + (kind == "to") * network.lines + grid.line_index(place)
        digits = place.removesuffix(".0")
        if kind == "bus" and digits.isdecimal() and len(digits) < 20:
            node = grid.bus_index(int(digits))
            if network.bus_id[node] == int(digits):
                return node
            raise InputError(
                f"bus {digits} is joined to bus {network.bus_id[node]}; give the sum of their "
                f"injections as bus:{network.bus_id[node]}"
            )
        raise InputError("names look like bus:4, from:7 or to:7")
    except InputError as error:
        raise InputError(f"no meter {name!r}: {error}", "meter", [str(name)]) from None
