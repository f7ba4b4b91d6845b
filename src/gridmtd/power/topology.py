"""Topology processing: the live network under some statuses, and the meters that are read on it."""

from contextlib import suppress
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from gridmtd.arrays import Flags, Floats, Ints
from gridmtd.errors import NoAnswerError
from gridmtd.model.meter_names import Quantity, Terminal
from gridmtd.model.meters import BusbarMeters, Meters
from gridmtd.power.ac import AcFlow
from gridmtd.power.ac_observability import every_flow_metered, fixed_lines, loose_nodes
from gridmtd.power.bus_splits import on_either_busbar, split_nodes
from gridmtd.power.configuration import Configuration
from gridmtd.power.dc import dc_flow
from gridmtd.power.injections import CaseInjections
from gridmtd.power.islands import ObservableIslands
from gridmtd.power.meter_equations import MeterEquations
from gridmtd.power.meter_pattern import MeterPattern
from gridmtd.power.observability import Observability, unobservable
from gridmtd.power.zero_injection import zero_injections

if TYPE_CHECKING:
    from gridmtd.power.measurement_model import MeasurementModel

# The σ of a pseudo-measurement where no meter fixes a voltage: of a generator's set-point, and of
# a reactive load, in MVAr and as a share of the bus's MVA.
_PSEUDO_PU, _PSEUDO_MVAR, _PSEUDO_SHARE = 0.01, 1.0, 0.15


class Topology:
    """All that hangs on the statuses and on which meters are read, and not on the move.

    `meters` are the model's at `columns`, then the `exact` zero injections, and then any
    pseudo-measurements. Those at the rows `critical` join the observable `islands`, which are None
    if the meters observe the whole grid. `configuration` is the model's usual one with these
    statuses. Observability is judged there, and the initial guesses come from its power flow.
    """

    def __init__(self, model: "MeasurementModel", configuration: Configuration) -> None:
        self.ac, self.configuration = model.ac, configuration
        self.grid = grid = configuration.switched_grid(model.grid)
        self.network = network = grid.network
        self.included_shunts = model.included_shunts
        self._assumes_voltages = model.ac and model.assumes_voltages
        self.thresholds: dict[tuple[float, int], float] = {}  # see `Signatures.thresholds_found`

        slots = self._usable_slots(model)
        slots[list(configuration.missing)] = -1
        self.on_either_busbar = on_either_busbar(network, slots)  # which the estimate leaves out
        slots[self.on_either_busbar] = -1
        columns = np.flatnonzero(slots >= 0)
        self.meters: Meters = BusbarMeters(grid, slots[columns], model.points.sigma[columns])
        self.exact: Meters = self.meters.subset(slice(0))
        if model.zero_injection:
            self.exact = zero_injections(self.meters, model.ac)
            columns = columns[~np.isin(self.meters.slot, self.exact.slot)]
            self.meters = self.meters.overlaid(self.exact)
        self.columns: Ints = columns
        self._constants = np.zeros(len(self.exact))  # what the meters after `columns` read
        self.assumed_voltages = 0
        self.islands: ObservableIslands | None = None
        self.critical: Ints = np.zeros(0, dtype=np.int64)
        if (self._assumes_voltages or model.joins_islands) and not self._is_fully_metered:
            nodes = self._join_islands() if model.joins_islands else True
            if self._assumes_voltages:
                self._assume_voltages(nodes)

        # Where each entry of a state of the file's network is in this one's; −1 for a dead bus.
        node = network.node_of_row[model.grid.network.bus_row]
        magnitude = np.where(node < 0, -1, network.nodes + node)
        self.file_states: Ints = np.concatenate([node, magnitude]) if model.ac else node

    @cached_property
    def pattern(self) -> MeterPattern:
        with_shunts = np.isin(self.meters.quantity, self.included_shunts)
        with_shunts[len(self.columns) :] = False
        return MeterPattern(self.meters, self.ac, with_shunts=with_shunts)

    @cached_property
    def observability(self) -> Observability:
        """Exact, on the DC model."""
        return Observability(self.meters)

    @cached_property
    def unobservable_buses(self) -> tuple[int, ...]:
        """Those that are in no observable island."""
        if not self.islands:
            return ()
        return tuple(sorted(self.network.bus_id[self.islands.unobservable].tolist()))

    @cached_property
    def known_states(self) -> Flags:
        """The entries of a state that do not hang on a critical pseudo-measurement."""
        if not (islands := self.islands):
            return np.ones((1 + self.ac) * self.network.nodes, dtype=bool)
        if not self.ac:
            return islands.has_angle
        metered = self.meters.subset(slice(len(self.columns)))
        read = metered.node[metered.quantity == Quantity.VOLTAGE]
        has_level = islands.in_largest & ~islands.unobservable
        return np.append(islands.has_angle, has_level | np.isin(islands.label, islands.label[read]))

    def require_observable(self) -> None:
        """Where islands are joined, it is enough that they leave something to test."""
        nodes, quantity = self._unobservable
        if nodes.size:
            raise unobservable(self.network.bus_id[nodes], quantity)

    def every_flow_metered(self, present: Flags) -> Flags:
        return every_flow_metered(self.meters, present, self.ac)

    def readings(self, values: Floats) -> Floats:
        """From rows of the model's meters, in their own units, to rows of these meters in σ."""
        constants = np.broadcast_to(self._constants, (len(values), len(self._constants)))
        return np.hstack([values[:, self.columns], constants]) / self.meters.sigma_mw

    @cached_property
    def initial_guesses(self) -> list[Floats]:
        """States that need no readings, the best first: the case's power flow, and its starts."""
        network = self.configuration.network_of(self.grid)
        ratios = self.configuration.line_ratios(network)
        if not self.ac:
            with suppress(NoAnswerError):
                return [dc_flow(network, ratios).angle_rad]
            return [network.reference_rad[network.island]]
        flow = AcFlow(self.grid, self.configuration)
        with suppress(NoAnswerError):
            return [flow.solve(ratios), *flow.starts(ratios)]
        return flow.starts(ratios)

    @cached_property
    def _is_fully_metered(self) -> bool:
        return bool(self.every_flow_metered(np.ones((1, len(self.meters)), dtype=bool))[0])

    @cached_property
    def _unobservable(self) -> tuple[Ints, str]:
        """The nodes whose state the meters do not fix, and what to call it."""
        if islands := self.islands:
            is_redundant = len(self.meters) > len(self.pattern.free)
            is_tested = is_redundant and bool(islands.observable_lines.any())
            return np.flatnonzero(~(islands.in_largest | is_tested)), "angle"
        if not self.ac:
            ratios = self.configuration.line_ratios(self.network)
            return self.observability.unobservable(ratios), "angle"
        if self._is_fully_metered:
            return np.zeros(0, dtype=np.int64), ""
        angles, volts = loose_nodes(self._equations(self.meters), self.initial_guesses[0])
        if self._assumes_voltages:
            return angles, "angle"
        return np.union1d(angles, volts), "voltage"

    def _equations(self, meters: Meters) -> MeterEquations:
        return MeterEquations(MeterPattern(meters, self.ac), self.configuration)

    def _join_islands(self) -> Flags | bool:
        """Add the critical pseudo-measurements. Gives the nodes whose voltages may be assumed."""
        meters, network = self.meters, self.network
        ratios = self.configuration.line_ratios(network)
        observability = Observability(active := meters.active_power())
        if not observability.unobservable(ratios).size:
            return True
        if self.ac:  # currents and PMUs fix some angles too, as a flow meter would
            fixed = network.nodes + fixed_lines(self._equations(meters), self.initial_guesses[0])
            observability = Observability(active.overlaid(Meters(self.grid, fixed, np.ones(1))))
            if not observability.unobservable(ratios).size:
                return True
        pmus = meters.node[meters.quantity == Quantity.ANGLE]
        self.islands = islands = ObservableIslands.of(observability, ratios, pmus)
        self._add_pseudo_measurements(islands.pseudo_flows(meters))
        nodes: Flags | bool = False
        if self.ac:
            voltages, nodes = islands.pseudo_voltages(meters, ratios)
            self._add_pseudo_measurements(voltages)
        self.critical = np.arange(len(meters), len(self.meters))
        return nodes

    def _add_pseudo_measurements(self, pseudo: Meters) -> None:
        """Each reads what it would in the case's power flow."""
        if pseudo:
            expected = self._equations(pseudo).readings(self.initial_guesses[0]) * pseudo.sigma_mw
            self.meters = self.meters.joined(pseudo)
            self._constants = np.r_[self._constants, expected]

    def _assume_voltages(self, among: Flags | bool) -> None:
        """Where the meters leave voltages loose, take what sets them from the case's power flow.

        That is the voltage where a generator holds it, and the reactive load elsewhere. A prior on
        each voltage alone would let neighbours differ far more than they can.
        """
        grid, terminals, state = self.grid, self.network.terminals, self.initial_guesses[0]
        volts = loose_nodes(self._equations(self.meters), state, among)[1]
        case = CaseInjections(grid)
        held, free = np.intersect1d(volts, case.held), np.setdiff1d(volts, case.held)
        reactive_sigma = _PSEUDO_MVAR + _PSEUDO_SHARE * grid.base_mva * abs(case.load[free])
        pseudo = Meters(
            grid,
            np.r_[Quantity.VOLTAGE * terminals + held, Quantity.MVAR * terminals + free],
            np.r_[np.full(len(held), _PSEUDO_PU), reactive_sigma],
        )
        if pseudo := pseudo.subset(~np.isin(pseudo.slot, self.meters.slot)):
            self._add_pseudo_measurements(pseudo)
            self.assumed_voltages = len(volts)

    def _usable_slots(self, model: "MeasurementModel") -> Ints:
        """An injection stands for its whole node, so it is unusable once a switch changes that."""
        points, slots = model.points, model.points.slots(self.grid)
        before, now = (
            np.bincount(node + 1)[node + 1]  # for each bus, how many its node has
            for node in (model.grid.network.node_of_row, self.network.node_of_row)
        )
        now = now[: len(before)]
        now[self.network.bus_row[split_nodes(self.network)]] = 0
        is_power = points.quantity <= Quantity.MVAR
        injection = np.flatnonzero((points.terminal == Terminal.BUS) & is_power)
        slots[injection[(before != now)[points.row[injection]]]] = -1
        if not model.ac:
            slots[points.quantity != Quantity.MW] = -1
        return slots
