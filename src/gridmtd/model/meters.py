"""Which quantities are measured, and how noisy each is."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from gridmtd.arrays import Flags, Floats, Ints
from gridmtd.defaults import SIGMA_MW
from gridmtd.errors import InputError, listed
from gridmtd.model.grid import Grid
from gridmtd.model.meter_names import Quantity, Terminal, format_meter, no_meter, parse_meter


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
        The standard deviation of each one's noise, in its own unit: MW for a MW meter.
    slot : numpy.ndarray
        Each one's place in full metering, which has the injection at each bus, then the flow
        into each branch at its from end, then at its to end. Other quantities than MW follow.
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
        slots, counts = np.unique(self._unique_slots(), return_counts=True)
        if (counts > 1).any():
            names = [meter_name(self.grid, each) for each in slots[counts > 1]]
            raise InputError(f"meter {listed(names)} is listed twice; keep one", "meter", names)
        if (bad := ~(np.isfinite(sigma) & (sigma > 0))).any():
            names = [meter_name(self.grid, each) for each in slot[bad]]
            raise InputError(f"meter {listed(names)}: sigma_mw must be positive", "meter", names)

    def _unique_slots(self) -> Ints:
        """Those that must each have one meter at most."""
        return self.slot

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
        count = grid.network.terminals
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

    @property
    def quantity(self) -> Ints:
        return self.slot // self.grid.network.terminals

    @property
    def place(self) -> Ints:
        """Each meter's terminal, which for a MW meter is its slot."""
        return self.slot % self.grid.network.terminals

    @property
    def node(self) -> Ints:
        network = self.grid.network
        nodes = np.concatenate([np.arange(network.nodes), network.from_index, network.to_index])
        return nodes[self.place]

    def active_power(self) -> Self:
        """The MW meters, which are all that the DC model reads."""
        return self.subset(self.quantity == Quantity.MW)

    def joined(self, other: "Meters") -> Self:
        """These meters, and then some others."""
        slot, sigma = np.r_[self.slot, other.slot], np.r_[self.sigma_mw, other.sigma_mw]
        return type(self)(self.grid, slot, sigma)

    def overlaid(self, other: "Meters") -> Self:
        """Likewise, where the others take the place of any of these in the same slots."""
        return self.subset(~np.isin(self.slot, other.slot)).joined(other)

    def subset(self, keep: Flags | Ints | slice) -> Self:
        return type(self)(self.grid, self.slot[keep], self.sigma_mw[keep])

    def __len__(self) -> int:
        return len(self.slot)

    def __repr__(self) -> str:
        return f"<Meters: {len(self)} on {self.grid.name}>"


class BusbarMeters(Meters):
    """Meters of which several may read one node's voltage or angle, each on its own busbar."""

    def _unique_slots(self) -> Ints:
        return self.slot[~np.isin(self.quantity, (Quantity.VOLTAGE, Quantity.ANGLE))]


def meter_name(grid: Grid, slot: int) -> str:
    network = grid.network
    quantity, place = divmod(slot, network.terminals)
    if place < network.nodes:
        return format_meter(grid, quantity, Terminal.BUS, int(network.bus_row[place]))
    end, line = divmod(place - network.nodes, network.lines)
    return format_meter(grid, quantity, Terminal.FROM + end, int(network.branch[line]) - 1)


def meter_slot(grid: Grid, name: str) -> int:
    """The slot for a meter's name. Its bus or branch must be in service."""
    network, (quantity, terminal, row) = grid.network, parse_meter(grid, name)
    try:
        if terminal == Terminal.BUS:
            place = grid.bus_index(int(grid.buses.id[row]))
        else:
            place = network.nodes + (terminal - 1) * network.lines + grid.line_index(row + 1)
    except InputError as error:
        raise no_meter(name, error) from None
    return quantity * network.terminals + place


def per_unit(grid: Grid, quantity: Ints, bus_row: Ints) -> Floats:
    """What one per unit, or one rad, is in the unit of some meters at some buses."""
    units = np.array([grid.base_mva, grid.base_mva, 1, np.degrees(1), 0])[quantity]
    amperes = 1000 * grid.base_mva / (np.sqrt(3) * np.maximum(grid.buses.base_kv[bus_row], 1e-9))
    return np.where(quantity == Quantity.CURRENT, amperes, units)
