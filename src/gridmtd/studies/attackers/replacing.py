"""Attackers who replace the readings of a region, which the first false-flow bound does not cover.

Each also mends the readings on the region's tie lines and at their far ends, so that the seam fits.
"""

import math
from dataclasses import replace
from functools import cached_property

import numpy as np

from gridmtd.arrays import Flags, Floats
from gridmtd.model.incident import AttackRule
from gridmtd.power.configuration import Configuration
from gridmtd.power.dc import DcSolver, flow_matrix
from gridmtd.power.loading import generation_factor, injections_mw
from gridmtd.studies.attackers.attacker import Attacker, Forgery
from gridmtd.studies.true_grid import Moment

_LAGS, _SAMPLES = 48, 6  # the recordings that are compared, and the snapshots of each
_MOST_FACTOR = 2.0


class RegionAttacker(Attacker):
    """The incident's buses are the region, which may be the whole grid."""

    def shift(self, size: float) -> Floats:
        return np.zeros(len(self.first.state))

    @cached_property
    def inner_lines(self) -> Flags:
        return self.region[self.network.from_index] & self.region[self.network.to_index]

    @cached_property
    def written_lines(self) -> Flags:
        """The inner lines and the tie lines."""
        return self.network.lines_at(self.region)

    def readings(
        self, state: Floats, usual: Configuration, other: Configuration, lines: Flags
    ) -> Floats:
        """h(state), with the ratios of `other` on some lines and those of `usual` elsewhere."""
        equations = self.world.model.equations(usual)
        ratios = np.where(lines, other.line_ratios(equations.network), equations.ratios)
        return equations.under(ratios).readings(state)

    def written(self, moment: Moment, state: Floats, model: Configuration) -> Floats:
        """The change that makes the region read as it would in another state, on another model."""
        true = moment.configuration
        honest = self.world.model.equations(true).readings(moment.state)
        return self.readings(state, true, model, self.written_lines) - honest


class Overwrite(RegionAttacker):
    """Writes the region's readings afresh under the mean move, with its first bus shifted."""

    rule = replace(Attacker.rule, takes_whole_grid=True)

    def replaced(self, moment: Moment, size: float) -> Forgery:
        return Forgery(self.written(moment, moment.state, self.believed(moment)), moment.state)

    def shift(self, size: float) -> Floats:
        return size * self.pattern

    @cached_property
    def pattern(self) -> Floats:
        return self.fitter.shift_of(self.network, self.nodes[:1])


class Replay(RegionAttacker):
    """Plays back what the region's meters truly read `size` snapshots earlier, noise and all."""

    rule = AttackRule(
        "the lag in whole snapshots, from 1", 1, math.inf, is_lag=True, takes_whole_grid=True
    )
    avoids_devices = True

    def believed(self, moment: Moment) -> Configuration:
        recorded = self.world.configuration(moment.trial - int(self.size))
        return replace(recorded, switched=moment.configuration.switched)

    def replaced(self, moment: Moment, size: float) -> Forgery:
        world, network, true = self.world, self.network, moment.configuration
        recorded = world.moment(moment.trial - int(size))
        then = world.model.topology(recorded.configuration).network
        node = then.node_of_row[network.bus_row]  # −1 for a bus that was dead
        played = self.region & (node >= 0)
        state = moment.state.reshape(-1, network.nodes).copy()
        state[:, played] = recorded.state.reshape(-1, then.nodes)[:, node[played]]
        state[0, played] -= self._turn(state[0] - moment.state[: network.nodes])
        change = self.written(moment, state.ravel(), self.believed(moment))
        noise = world.of_model(true, recorded.noise - moment.noise) / world.gains(true)
        return Forgery(change + noise * played[self.topology.meters.node], state.ravel())

    def _turn(self, errors: Floats) -> float:
        """The recording is turned as a whole, so that its edge has the right angles on average."""
        edge = self.region & self.network.ends(self.written_lines & ~self.inner_lines)
        return float(errors[edge].mean()) if edge.any() else 0.0

    def size_for(self, mw: float) -> float:
        """The lag at which the load, without its jitter, gives that false flow in the DC model."""
        case, network, incident = self.world.grid.network, self.network, self.incident
        ratios, node = self.day.mean_move.ratios_on(network), case.node_of_row[network.bus_row]
        trials = np.linspace(incident.first - 1, incident.last - 1, _SAMPLES).astype(np.int64)
        lags = np.unique(np.linspace(1, incident.first - 1, _LAGS).astype(np.int64))
        steady = np.ones((_SAMPLES, case.nodes))
        loads = np.array(
            [self.day.load(case, trials - lag, steady)[0].mean(0) for lag in [0, *lags]]
        )
        wanted = injections_mw(network, loads[:, node], generation_factor(case, loads))
        now, *then = DcSolver(network, ratios).flow(wanted).angle_rad
        errors = np.array([(each - now - self._turn(each - now)) * self.region for each in then])
        reached = np.abs(errors @ flow_matrix(network, ratios).T).max(axis=1, initial=0)
        return float(lags[abs(reached - abs(mw)).argmin()])


class Scaling(RegionAttacker):
    """Multiplies the flows within the region by `size`, which fits any move without knowing it.

    That scales the differences between the region's voltages. In AC the readings follow only to
    first order, and the attacker is taken to get the rest right.
    """

    rule = AttackRule(
        f"a factor from 0 to {_MOST_FACTOR:g}",
        0.0,
        _MOST_FACTOR,
        neutral=1.0,
        takes_whole_grid=True,
    )
    avoids_devices = True

    def replaced(self, moment: Moment, size: float) -> Forgery:
        state = moment.state.reshape(-1, self.network.nodes).copy()
        centre = state[:, self.region].mean(axis=1, keepdims=True)
        state[:, self.region] = centre + size * (state[:, self.region] - centre)
        both = np.array([state.ravel(), moment.state])
        true, believed = moment.configuration, self.believed(moment)
        after, before = self.readings(both, believed, true, self.inner_lines)
        return Forgery(after - before, state.ravel())

    def exposed(self, moment: Moment, replaced: Forgery) -> Floats:
        """The false flows on the tie lines' devices, whose ratios the attacker must guess."""
        evidence = self.fitter.penalties @ (replaced.state - moment.state)
        return np.asarray(evidence * np.tile(~self.inner_lines[self.device_lines], 1 + self.ac))
