"""What every simulated attacker does: forge readings on the model that they believe."""

import math
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar

import numpy as np
from scipy import sparse

from gridmtd.arrays import Flags, Floats, Ints, Sparse
from gridmtd.errors import NoAnswerError
from gridmtd.model.incident import AttackRule, Incident
from gridmtd.model.meter_names import Quantity
from gridmtd.model.meters import Meters
from gridmtd.power.configuration import Configuration
from gridmtd.studies.attackers.state_shifts import ShiftFitter
from gridmtd.studies.true_grid import Moment, TrueGrid

_TRIAL_SIZE = 0.01  # from which the size for a false flow is sought; it is small in every unit
_SIZE_STEPS = 3  # the false flow is all but proportional to the size
_NEWTON_STEPS = 3  # which bring an AC attack within a small part of a protected meter's σ
_NO_FLOW_MW = 1e-6


@dataclass(frozen=True, eq=False)
class Forgery:
    """A change to the readings, as `TrueGrid` has them, and the state that they then suggest."""

    change: Floats
    state: Floats


class Attacker:
    """One attack, for as long as the statuses stay as they are at the moment `first`.

    The attacker may first replace some readings, and then adds h(x + c) − h(x) on the model that
    they believe. The shift c moves the incident's buses, and whichever others keep the protected
    meters as they are. Where that cannot be done, c is the least squares compromise, and those
    meters still keep their readings. Every attacker is given the true state x and the statuses.
    """

    rule: ClassVar[AttackRule] = AttackRule("an angle in rad, up to π", -math.pi, math.pi)
    knows_data: ClassVar[bool] = True  # the worn grid's branch data and gains, or else the file's
    avoids_devices: ClassVar[bool] = False  # whether c keeps false flow off them where it can

    def __init__(self, incident: Incident, world: TrueGrid, first: Moment) -> None:
        self.incident, self.world, self.day, self.first = incident, world, world.day, first
        self.topology = world.model.topology(first.configuration)
        self.network = self.topology.network
        nodes = self.network.node_of_row[list(incident.buses)]
        self.nodes: Ints = nodes[nodes >= 0]  # an outage may have cut some off
        self.protected = world.protected(first.configuration)

    def believed(self, moment: Moment) -> Configuration:
        """The attacker's model. By default its move is the mean of the schedule's."""
        return replace(moment.configuration, move=self.day.mean_move, stuck=())

    def share(self, trial: int) -> float:
        """How much of its size the attack has in a trial."""
        return 1.0

    def replaced(self, moment: Moment, size: float) -> Forgery:
        """What is done to the readings before the shift is added."""
        return Forgery(np.zeros(len(self.protected)), moment.state)

    def shift(self, size: float) -> Floats:
        """The change of state c, before it is adjusted to a snapshot."""
        return size * self.pattern

    def penalties(self) -> Sparse:
        """Rows by states: what c should leave alone besides the protected meters, weighted."""
        if self.avoids_devices and self.device_lines.size:
            return self._device_evidence()
        return sparse.csr_array((0, len(self.first.state)))

    def exposed(self, moment: Moment, replaced: Forgery) -> Floats:
        """What the replacement alone leaves on each row of the penalties."""
        return np.zeros(self.fitter.penalties.shape[0])

    @cached_property
    def size(self) -> float:
        """The incident's own, or the one whose largest false flow is its `mw`."""
        if self.incident.mw is None:
            return self.incident.size or 0.0
        return self.size_for(self.incident.mw) if self.nodes.size else self.rule.neutral

    def size_for(self, mw: float) -> float:
        """By fixed-point iteration, at the first moment's state and under the mean move."""
        rule, world, state = self.rule, self.world, self.first.state
        usual = replace(self.first, configuration=Attacker.believed(self, self.first))
        estimator = world.model.at(usual.configuration, state)
        flows = world.flow_equations(usual.configuration).jacobian(state)[:, estimator.pattern.free]
        size = rule.neutral + math.copysign(_TRIAL_SIZE, mw)
        with suppress(NoAnswerError):  # with no estimate there is no false flow to aim at
            self.topology.require_observable()
            for _ in range(_SIZE_STEPS):
                change = self._forged(usual, size).change
                reached = abs(flows @ estimator.solver.solve(change[None])[0][0]).max(initial=0)
                if reached < _NO_FLOW_MW:
                    break
                size = rule.neutral + (size - rule.neutral) * abs(mw) / reached
                size = float(np.clip(size, rule.least, rule.most))
        return size

    def forge(self, moment: Moment) -> Forgery:
        if not (self.nodes.size and (share := self.share(moment.trial))):
            return Forgery(np.zeros(len(self.protected)), moment.state)
        neutral = self.rule.neutral
        return self._forged(moment, neutral + share * (self.size - neutral))

    def _forged(self, moment: Moment, size: float) -> Forgery:
        believed, replaced = self.believed(moment), self.replaced(moment, size)
        shift = self.shift(size)
        if self.protected.any() or self.exposed(moment, replaced).any():
            shift = shift + self._adjustment(moment, believed, replaced, shift)
        state = replaced.state + shift
        after, before = self.world.model.equations(believed).readings(
            np.array([state, replaced.state])
        )
        added = after - before
        if not self.knows_data:
            added /= self.world.gains(believed)
        return Forgery(np.where(self.protected, 0.0, replaced.change + added), state)

    def _adjustment(
        self, moment: Moment, believed: Configuration, replaced: Forgery, shift: Floats
    ) -> Floats:
        """The further shift that fits this snapshot's protected meters, by Gauss-Newton steps."""
        exposed, further = self.exposed(moment, replaced), np.zeros(len(shift))
        if not self.protected.any():
            return self.fitter.step(np.zeros(0), exposed, further)
        held = self.world.equations_of(believed, self._protected_meters)
        fitter = self.fitter.holding(held.jacobian(replaced.state + shift))
        # What the pattern itself cannot avoid is left as it is.
        wanted = held.readings(replaced.state) + self.fitter.held @ shift
        wanted -= replaced.change[self.protected]
        for _ in range(_NEWTON_STEPS if self.ac else 1):
            misfit = held.misfit(held.readings(replaced.state + shift + further), wanted)
            further += fitter.step(misfit, exposed, further)
        return further

    @property
    def ac(self) -> bool:
        return self.world.model.ac

    @cached_property
    def fitter(self) -> ShiftFitter:
        """At the first moment."""
        held = sparse.csr_array((0, len(self.first.state)))
        if self.protected.any():
            equations = self.world.equations_of(self.believed(self.first), self._protected_meters)
            held = equations.jacobian(self.first.state)
        return ShiftFitter.at(self.network, self.nodes, held, self.penalties())

    @cached_property
    def pattern(self) -> Floats:
        """The shift of the incident's buses, for 1 rad across the line where it differs most."""
        return self.fitter.shift_of(self.network, self.nodes)

    @cached_property
    def region(self) -> Flags:
        return np.isin(np.arange(self.network.nodes), self.nodes)

    @cached_property
    def device_lines(self) -> Ints:
        return np.flatnonzero(np.isin(self.network.branch, self.day.devices))

    @cached_property
    def _protected_meters(self) -> Meters:
        return self.topology.meters.subset(self.protected)

    def _device_evidence(self) -> Sparse:
        """The residual that a false flow is expected to leave on each device, in MW and in MVAr.

        That is the false flow, times the spread of the device's ratio, times the residual that one
        unexplained MW leaves on its line. The rows are quantities by `device_lines`.
        """
        network, lines, state = self.network, self.device_lines, self.first.state
        usual = Attacker.believed(self, self.first)
        estimator = self.world.model.at(usual, state)
        weights = self.day.spread[np.isin(self.day.devices, network.branch)]
        with suppress(NoAnswerError):
            self.topology.require_observable()
            weights = weights * estimator.solver.residual_norms(estimator.mw_flow_errors[lines])
        quantities = [Quantity.MW, Quantity.MVAR][: 1 + self.ac]
        slots = np.concatenate([q * network.terminals + network.nodes + lines for q in quantities])
        rows = self.world.equations_at(usual, slots).jacobian(state)
        return sparse.csr_array(sparse.diags_array(np.tile(weights, len(quantities))) @ rows)
