"""One topology of the grid with the meters that are read on it, whatever the move."""

from contextlib import suppress
from functools import cached_property

import numpy as np

from gridmtd.arrays import Flags, Floats, Ints
from gridmtd.errors import NoAnswerError
from gridmtd.model.grid import Grid
from gridmtd.model.meter_names import Quantity, Terminal
from gridmtd.model.meters import BusbarMeters, Meters
from gridmtd.monitoring.setting import Setting, Situation
from gridmtd.power.ac import AcFlow
from gridmtd.power.ac_observability import loose_nodes, plainly_observable
from gridmtd.power.dc import dc_flow
from gridmtd.power.injections import CaseInjections
from gridmtd.power.meter_model import MeterModel
from gridmtd.power.observability import Observability, unobservable
from gridmtd.power.zero_injection import zero_injections

# The σ of what is assumed where no meter fixes a voltage: of a generator's set-point, and of a
# reactive load, in MVAr and as a share of the bus's MVA.
_ASSUMED_PU, _ASSUMED_MVAR, _ASSUMED_SHARE = 0.01, 1.0, 0.15


class Topology:
    """`meters` are those of the file's `columns`, then the zero injections, then what is assumed.

    Raises `NoAnswerError` if they cannot observe the grid.
    """

    def __init__(self, setting: Setting, situation: Situation) -> None:
        self.setting = setting
        self.file_grid = grid = setting.switched_grid(situation.switched)
        self.grid = grid = setting.corrections.applied_to(grid) if setting.corrections else grid
        self.network = grid.network
        self.first_ratios = self.line_ratios(setting.ratios(setting.moves[situation.move]))
        self.levels: dict[tuple[float, int], float] = {}  # for its signatures to share

        slots = _usable_slots(setting, grid)
        slots[list(situation.unread)] = -1
        columns = np.flatnonzero(slots >= 0)
        read = BusbarMeters(grid, slots[columns], setting.points.sigma[columns])
        self.exact = zero_injections(read, setting.ac).subset(
            slice(None if setting.zero_injection else 0)
        )
        self.columns: Ints = columns[~np.isin(read.slot, self.exact.slot)]
        self.meters = read.overlaid(self.exact)
        self._constants = np.zeros(len(self.exact))
        self.assumed = 0  # how many voltages
        if not setting.ac:
            self.observability.require_observable(self.first_ratios)
        elif not self.plainly_observable(np.ones((1, len(self.meters)), dtype=bool))[0]:
            self._assume_voltages()

    @cached_property
    def observability(self) -> Observability:
        return Observability(self.meters)

    @cached_property
    def case_states(self) -> Ints:
        """Where each part of the case's own state is in this one's; -1 for a bus that is dead."""
        node = self.network.node_of_row[self.setting.grid.network.bus_row]
        magnitude = np.where(node < 0, -1, self.network.nodes + node)
        return np.concatenate([node, magnitude]) if self.setting.ac else node

    def line_ratios(self, by_row: Floats) -> Floats:
        return by_row[self.network.branch - 1]

    def plainly_observable(self, present: Flags) -> Flags:
        return plainly_observable(self.meters, present, self.setting.ac)

    def readings(self, values: Floats) -> Floats:
        """From rows of the file's values to what the estimator takes."""
        constants = np.broadcast_to(self._constants, (len(values), len(self._constants)))
        return np.hstack([values[:, self.columns], constants]) / self.meters.sigma_mw

    @cached_property
    def homes(self) -> list[Floats]:
        """States that need no readings, the best first: the case's power flow, and its starts."""
        network, ratios = self.network, self.first_ratios
        if not self.setting.ac:
            with suppress(NoAnswerError):
                return [dc_flow(network, ratios).angle_rad]
            return [network.reference_rad[network.island]]
        flow = AcFlow(self.grid, ratios)
        with suppress(NoAnswerError):
            return [flow.solve(), *flow.starts()]
        return flow.starts()

    @cached_property
    def latest(self) -> Floats:
        """Where the next move's first estimate starts. Each move's model keeps it current."""
        return self.homes[0]

    def _assume_voltages(self) -> None:
        """Where the meters leave voltages loose, take what sets them from the case's power flow.

        That is the voltage where a generator holds it, and the reactive load elsewhere. A prior on
        each voltage alone would let neighbours differ far more than they can.
        """
        grid, network, home = self.grid, self.network, self.homes[0]
        angles, volts = loose_nodes(MeterModel(self.meters, self.first_ratios, ac=True), home)
        case = CaseInjections(grid)
        held, free = np.intersect1d(volts, case.held), np.setdiff1d(volts, case.held)
        reactive_sigma = _ASSUMED_MVAR + _ASSUMED_SHARE * grid.base_mva * abs(case.load[free])
        assumed = Meters(
            grid,
            np.r_[Quantity.VOLTAGE * network.terminals + held, network.terminals + free],
            np.r_[np.full(len(held), _ASSUMED_PU), reactive_sigma],
        )
        if assumed := assumed.subset(~np.isin(assumed.slot, self.meters.slot)):
            expected = MeterModel(assumed, self.first_ratios, ac=True).readings(home)
            self.meters, self.assumed = self.meters.joined(assumed), len(volts)
            self._constants = np.r_[self._constants, expected * assumed.sigma_mw]
            angles = loose_nodes(MeterModel(self.meters, self.first_ratios, ac=True), home)[0]
        if angles.size:
            raise unobservable(network.bus_id[angles])


def _usable_slots(setting: Setting, grid: Grid) -> Ints:
    """An injection stands for its whole node, so it is unusable once a switch has changed that."""
    points, slots = setting.points, setting.points.slots(grid)
    before, now = (
        np.bincount(node + 1)[node + 1]
        for node in (setting.grid.network.node_of_row, grid.network.node_of_row)
    )
    injection = np.flatnonzero(
        (points.terminal == Terminal.BUS) & (points.quantity <= Quantity.MVAR)
    )
    slots[injection[(before != now)[points.row[injection]]]] = -1
    if not setting.ac:
        slots[points.quantity != Quantity.MW] = -1
    return slots
