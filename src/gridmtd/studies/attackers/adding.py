"""Attackers who add false data to the readings. They differ in what they know, and in their aim."""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from gridmtd.arrays import Floats, Sparse
from gridmtd.model.incident import AttackRule
from gridmtd.power.configuration import Configuration
from gridmtd.studies.attackers.attacker import Attacker
from gridmtd.studies.true_grid import Moment

_MOST_LOAD_SHARE = 10.0
_NO_LOAD_MW = 0.01  # the load that a bus with none counts as, so that its injection all but stays
_AS_LOAD_PU = 0.01  # the change in a voltage that counts as much as a bus's whole load


class OldModel(Attacker):
    """Knows the grid's file and the move `known`, and nothing of the devices."""

    knows_data = False

    def believed(self, moment: Moment) -> Configuration:
        return self.world.on_file(moment.configuration, self.day.known)


class SlowRamp(OldModel):
    """The same, growing evenly from nothing to its size in the last snapshot."""

    def share(self, trial: int) -> float:
        first, last = self.incident.first, self.incident.last
        return (trial + 2 - first) / (last + 1 - first)


class LoadRedistribution(Attacker):
    """Moves load between buses, and leaves the total and all generation as they are.

    It makes the incident's buses seem to export, with the least sum of squared changes as shares of
    each bus's load. `size` is the largest share. The attacker knows the move `known`.
    """

    rule = AttackRule(
        f"the largest change in a bus's load, as a share of it up to {_MOST_LOAD_SHARE:g}",
        -_MOST_LOAD_SHARE,
        _MOST_LOAD_SHARE,
    )

    def believed(self, moment: Moment) -> Configuration:
        return replace(moment.configuration, move=self.day.known, stuck=())

    def penalties(self) -> Sparse:
        network = self.network
        injections = self.world.equations_at(self.believed(self.first), np.arange(network.nodes))
        per_mw = sparse.diags_array(1 / np.maximum(abs(network.load_mw), _NO_LOAD_MW))
        states = sparse.eye_array(len(self.first.state), format="csr")
        rows: Any = [
            per_mw @ injections.jacobian(self.first.state),
            states[network.nodes :] / _AS_LOAD_PU,
        ]
        return sparse.csr_array(sparse.vstack(rows))

    @cached_property
    def pattern(self) -> Floats:
        shift = self.fitter.shift_of(self.network, self.nodes)
        shares = np.asarray(self.fitter.penalties @ shift)[: self.network.nodes]
        return shift / (float(abs(shares).max()) or 1.0)


class GroupShift(Attacker):
    """Knows the devices and how moves are drawn, and shifts all the buses that they tie together.

    Where devices and protected meters tie the whole grid, the shift fades away from the incident's
    buses, so as to leave the least evidence.
    """

    avoids_devices = True


class SnapshotLate(GroupShift):
    """Also learns each move from the first snapshot under it.

    If the moves share the snapshots evenly, their moments can be foretold, and the attacker pauses
    for each first snapshot. If every snapshot is a first one, the mean move is the best guess.
    """

    def believed(self, moment: Moment) -> Configuration:
        if self._is_never_current or not moment.trial:
            return super().believed(moment)
        before = self.world.configuration(moment.trial - 1)
        return replace(before, switched=moment.configuration.switched)

    def share(self, trial: int) -> float:
        day = self.day
        is_foretold = day.holds is None and len(day.moves) > 1 and not self._is_never_current
        return float(not (is_foretold and day.move_number(trial) != day.move_number(trial - 1)))

    @cached_property
    def _is_never_current(self) -> bool:
        day = self.day
        return len(day.moves) >= day.trials if day.holds is None else max(day.holds) == 1


class SameSnapshot(Attacker):
    """Reads the move in force from the very snapshot that is then altered."""

    def believed(self, moment: Moment) -> Configuration:
        return moment.configuration
