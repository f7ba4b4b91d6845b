"""Terminal units that go on sending their last readings.

While all of a unit's readings repeat exactly, the evidence is summed as −ln of the chance that a
sound unit would do so. A live reading with all its digits hardly ever repeats, so one snapshot is
enough. Behind a deadband, or coarsely rounded, it often does. Then the evidence comes slowly, or
from the far ends of the unit's lines, once those have moved further than a deadband can hide.
An island that stands still as a whole has no far end that moves, so its units' evidence is pooled.

A protected meter or a PMU may have a channel of its own. If it goes on, it stays in use and does
not clear the rest of its unit. Each protected meter is also followed alone.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy import sparse, special

from gridmtd.arrays import Flags, Floats, Ints
from gridmtd.model.meter_names import Quantity, Terminal
from gridmtd.model.telemetry import UnitFault
from gridmtd.monitoring.options import EstimatorOptions
from gridmtd.monitoring.telemetry.terminal_units import (
    NOTHING,
    TerminalUnits,
    UnitFindings,
    indices,
)

_SUSPECT, _SURE = 7.0, 20.0  # the evidence at which readings are left out, and at which it is named
_CONTRADICTED = 1.5  # of one snapshot's far ends alone, which leaves them out too: about 4σ apart
_LASTING_BY_CHANCE = 2.0  # of that on each line, which correlated noise can keep up for a while
_FEWEST_REPEATS = 3  # to be named; a unit that misses one poll is not frozen
_FEWEST_METERS = 3  # whose repeats alone are evidence. One or two may be set-points
_LEAST_CHANCE = 0.01  # of a repeat, however rarely the meter has had one
_ALONE_CHANCE = 0.03  # up to which a protected meter is left out at its first repeat
_AT_REST = 0.9  # the share of an island's readings which repeat, beyond which that says nothing
_LIVELY = 0.8  # that share in the past, below which a whole island does not rest by chance
_STEADY_SPELLS = 3.0  # a flow's steady spells last about so many times longer than chance has them
_USUAL_DEADBAND = 2.0  # in σ; a meter is allowed this much, or else its own smallest step
# Of a line's flow and of its loss: what gains and reactive power may add between its two ends.
_GAIN_SHARE, _LOSS_SHARE = 0.01, 0.5
_DEADBANDS, _SPREAD = 1.5, 1.5  # the middle of the difference that two sound ends reach, and its σ


@dataclass(frozen=True, eq=False)
class RepeatRuns:
    """The first five are by meter, and the rest by unit and then by protected meter."""

    last: Floats
    compared: Ints  # pairs of readings, but for those in a run that is still going or was frozen
    repeated: Ints  # how many of those were equal
    least_step: Floats
    went_on: Flags  # whether it has changed, on a channel of its own, during its unit's run
    run: Ints  # snapshots in which all the readings have repeated
    evidence: Floats
    is_witnessed: Flags  # whether a far end has moved meanwhile, or the whole island is frozen
    is_contradicted: Flags  # whether one has moved so far that a test could soon raise an event

    @classmethod
    def before_any(cls, meters: int, followed: int) -> Self:
        counts, runs = np.zeros(meters, dtype=np.int64), np.zeros(followed, dtype=np.int64)
        unknown, evidence = np.full(meters, np.nan), np.zeros(followed)
        return cls(unknown, counts, counts, unknown, counts > 0, runs, evidence, runs > 0, runs > 0)

    def counting(self, last: Floats, steps: Floats) -> Self:
        """After rows of the sizes of some changes, in which no run begins."""
        return replace(
            self,
            last=np.where(np.isnan(last), self.last, last),
            compared=self.compared + (steps >= 0).sum(axis=0),
            repeated=self.repeated + (steps == 0).sum(axis=0),
            least_step=np.fmin(self.least_step, np.fmin.reduce(np.where(steps > 0, steps, np.nan))),
        )

    @property
    def is_suspect(self) -> Flags:
        return ((self.evidence >= _SUSPECT) | self.is_contradicted) & self.is_witnessed

    @property
    def is_sure(self) -> Flags:
        return (self.evidence >= _SURE) & self.is_witnessed & (self.run >= _FEWEST_REPEATS)


def _own_channels(options: EstimatorOptions, units: TerminalUnits) -> Flags:
    """The protected meters and those that may be a PMU's, where a unit has enough others."""
    quantity = options.points.quantity
    has_pmu = (units.total(quantity == Quantity.ANGLE) > 0)[units.of_meter]
    own = options.protected | (has_pmu & (quantity > Quantity.MVAR))
    return np.asarray(own & (units.total(~own) >= _FEWEST_METERS)[units.of_meter])


class FrozenUnitTest:
    def __init__(self, options: EstimatorOptions, units: TerminalUnits) -> None:
        points, grid = options.points, options.grid
        self._units, self._sigma = units, points.sigma
        self._protected = np.flatnonzero(options.protected)
        followed = np.r_[units.of_meter, len(units) + np.arange(len(self._protected))]
        meters = np.r_[np.arange(len(points)), self._protected]
        self._members = sparse.csr_array((np.ones(len(meters), dtype=bool), (followed, meters)))
        ends_run = np.r_[~_own_channels(options, units), np.ones(len(self._protected), dtype=bool)]
        self._deciding = sparse.csr_array((ends_run, (followed, meters)))
        in_mw, at_bus = points.quantity == Quantity.MW, points.terminal == Terminal.BUS
        self._facing = np.flatnonzero(units.opposite >= 0)
        self._ends = ends = np.flatnonzero(in_mw & (units.opposite >= 0))
        self._loss_per_square = abs(grid.branches.r_pu[points.row[ends]]) / grid.base_mva
        self._balance_signs = in_mw * np.where(at_bus, -1.0, 1.0)
        network, nodes = grid.network, grid.nodes_of(units.bus)
        self._island = np.where(nodes < 0, network.islands, network.island[nodes])
        degree = network.degree[nodes]
        self._has_balance = units.total(in_mw) > degree  # its injection and all its flows

    def first_state(self) -> RepeatRuns:
        return RepeatRuns.before_any(len(self._sigma), len(self._units) + len(self._protected))

    def screened(self, state: RepeatRuns, values: Floats) -> tuple[RepeatRuns, list[UnitFindings]]:
        """For rows of values, which are NaN where they were not read anew.

        Stretches in which no unit repeats are only counted, which is far quicker.
        """
        steps, blank = abs(np.diff(values, axis=0)), np.isnan(values)
        same, is_plain = steps == 0, (blank[1:] == blank[:-1]).all(axis=1)
        if (some := np.flatnonzero(same.any(axis=1))).size:
            repeats = (self._members @ same[some].T) > (self._deciding @ (steps[some] > 0).T)
            is_plain[some] &= ~repeats.any(axis=0)
        stops, found = np.r_[0, np.flatnonzero(~is_plain) + 1, len(values)], list[UnitFindings]()
        while (row := len(found)) < len(values):
            end = int(stops[np.searchsorted(stops, row)])
            if end == row or state.run.any():
                state = self._after(state, values[row])
                found.append(self._findings(state))
            else:
                state = state.counting(values[end - 1], steps[row - 1 : end - 1])
                found += [NOTHING] * (end - row)
        return state, found

    def _after(self, state: RepeatRuns, values: Floats) -> RepeatRuns:
        units, step = self._units, abs(values - state.last)
        same, changed = step == 0, step > 0
        if not (same.any() or state.run.any()):
            return state.counting(values, step[None])
        goes_on = ~(self._deciding @ changed)
        went_on = (state.went_on | changed) & goes_on[units.of_meter]
        stands = goes_on[units.of_meter] & ~went_on
        repeats = goes_on & (self._totals(same, went_on) > 0)
        is_counted = (same | changed) & ~stands
        is_counted[self._protected] &= ~goes_on[len(units) :]
        runs = state.run * ~state.is_sure
        ended = runs[units.of_meter] * ~(stands | state.went_on)
        ended[self._protected] = (runs * ~goes_on)[len(units) :]
        evidence, is_witnessed = state.evidence * goes_on, state.is_witnessed & goes_on
        is_contradicted = state.is_contradicted & goes_on
        telling = same & (values != 0)  # an open line or an idle generator gives 0 for days
        moving, is_still = changed & ~went_on, self._of_island(~goes_on) == 0
        if (counts := repeats & self._repeats_tell(state, telling, moving)).any():
            deadband = np.fmax(state.least_step / self._sigma, _USUAL_DEADBAND)
            against = self._contradiction(values, deadband) * telling
            own = self._evidence(state, telling, moving, is_counted, went_on, deadband)
            own += self._totals(np.maximum(against - _LASTING_BY_CHANCE, 0), went_on)
            evidence = evidence + counts * own
            is_far_off = self._totals(against, went_on) > _CONTRADICTED
            is_contradicted = is_contradicted | (counts & is_far_off)
            witnessed = self._witnessed(state, values, changed)
            witnessed[: len(units)] |= is_still & (self._of_island(evidence) >= _SURE)
            is_witnessed = is_witnessed | (counts & witnessed)
        run = (state.run + repeats) * goes_on
        return RepeatRuns(
            np.where(np.isnan(values), state.last, values),
            state.compared + is_counted + ended,
            state.repeated + (is_counted & same) + ended,
            np.fmin(state.least_step, np.where(changed, step, np.nan)),
            went_on & (run > 0)[units.of_meter],
            run,
            evidence,
            is_witnessed,
            is_contradicted,
        )

    def _findings(self, state: RepeatRuns) -> UnitFindings:
        """The meters to leave out, and the faults. Units that froze together have one cause."""
        if not (is_suspect := state.is_suspect).any():
            return NOTHING
        units, count, faults = self._units, len(self._units), []
        is_sure, alone = state.is_sure, self._protected
        left_out = is_suspect[units.of_meter] & ~state.went_on
        for run in np.unique(state.run[:count][is_sure[:count]]).tolist():
            own = (is_sure & (state.run == run))[:count]
            meters = indices(own[units.of_meter] & left_out)
            faults.append(UnitFault("frozen", units.buses(own), meters, run - 1))
        if (single := is_sure[count:] & ~left_out[alone]).any():
            age = int(state.run[count:][single].max()) - 1
            faults.append(UnitFault("frozen", (), tuple(alone[single].tolist()), age))
        left_out[alone] |= is_suspect[count:]
        return frozenset(indices(left_out)), faults

    def _totals(self, by_meter: Floats | Flags, went_on: Flags | None = None) -> Floats:
        """For each unit, without its meters that `went_on`, and then for each protected meter."""
        of_units = by_meter if went_on is None else np.where(went_on, 0, by_meter)
        return np.append(self._units.total(of_units), by_meter[self._protected])

    def _of_island(self, followed: Floats | Flags) -> Floats:
        """For each unit, the sum over the units of its island."""
        totals = np.bincount(self._island, followed[: len(self._units)])
        return np.asarray(totals[self._island], dtype=float)

    def _past_repeats(self, state: RepeatRuns) -> Floats:
        """For each unit, the share of its island's readings that have repeated; 1 at the start."""
        repeated, compared = (self._units.total(each) for each in (state.repeated, state.compared))
        return (self._of_island(repeated) + 1) / (self._of_island(compared) + 1)

    def _repeats_tell(self, state: RepeatRuns, telling: Flags, moving: Flags) -> Flags:
        """Not in an island at rest, unless it used to be lively and another island still moves."""
        units = self._units
        resting, changes = (self._of_island(units.total(each)) for each in (telling, moving))
        tells = resting < _AT_REST * (resting + changes)
        tells |= (self._past_repeats(state) < _LIVELY) & (changes < moving.sum())
        return np.append(tells, tells[units.of_meter[self._protected]])

    def _evidence(
        self,
        state: RepeatRuns,
        telling: Flags,
        changed: Flags,
        is_live: Flags,
        went_on: Flags,
        deadband: Floats,
    ) -> Floats:
        """Of the `telling` repeats. `is_live` marks the units' readings where any has changed.

        Islands may have feeds of their own, so a unit is compared with the rest of its island. If
        all of that stands still, it is compared with the island's past.
        """
        units, count = self._units, len(self._units)
        live_repeats, changes = (
            self._of_island(units.total(each))[units.of_meter]
            for each in (telling & is_live, changed)
        )
        of_others = self._past_repeats(state)[units.of_meter]
        np.divide(live_repeats, live_repeats + changes, out=of_others, where=changes > 0)
        chance = np.maximum(state.repeated / (state.compared + 1), of_others).clip(_LEAST_CHANCE)
        # Noise alone crosses a deadband now and then, however steady the flow is.
        by_noise = -np.log(special.erf(deadband / np.sqrt(2)))
        surprise = -np.log(chance)
        surprise = telling * np.maximum(
            surprise * (1 - chance) ** 2, np.minimum(surprise / _STEADY_SPELLS, by_noise)
        )
        evidence = self._totals(surprise, went_on)
        few = np.flatnonzero(units.total(telling & ~went_on) < _FEWEST_METERS)
        evidence[few] = 0
        is_fine = (telling & (chance <= _ALONE_CHANCE))[self._protected]
        evidence[count:] = np.where(is_fine, _SUSPECT, evidence[count:])
        return evidence

    def _contradiction(self, values: Floats, deadband: Floats) -> Floats:
        """For each MW flow, −ln of the chance that it repeats, given what the far end reads.

        A far end that upsets the balance of its own bus is itself the likelier to be wrong.
        """
        units, ends, far = self._units, self._ends, self._units.opposite[self._ends]
        loss = self._loss_per_square * values[far] ** 2
        apart = abs(values[ends] + values[far] - loss)
        apart -= _GAIN_SHARE * abs(values[far]) + _LOSS_SHARE * loss
        balance = units.total(np.where(self._balance_signs, self._balance_signs * values, 0))
        is_doubted = abs(balance * self._has_balance)[units.of_meter[far]] > apart / 2
        sigmas = apart / np.maximum(self._sigma[ends], self._sigma[far])
        allowed = _DEADBANDS * np.maximum(deadband[ends], deadband[far])
        surprise = np.minimum(-special.log_ndtr((allowed - sigmas) / _SPREAD), _SUSPECT)
        by_meter = np.zeros(len(values))
        by_meter[ends] = np.where(is_doubted | ~(sigmas > allowed), 0, surprise)
        return by_meter

    def _witnessed(self, state: RepeatRuns, values: Floats, changed: Flags) -> Flags:
        """Where both ends of every line stand still, so may the flows. Unless one end is frozen."""
        units, far = self._units, self._units.opposite[self._facing]
        is_read, has_moved = np.zeros((2, len(values)), dtype=bool)
        is_read[self._facing] = ~np.isnan(values[far])
        has_moved[self._facing] = changed[far] | state.is_suspect[units.of_meter[far]]
        return np.asarray((self._totals(has_moved) > 0) | (self._totals(is_read) == 0))
