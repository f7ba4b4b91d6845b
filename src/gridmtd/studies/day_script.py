"""The script of a simulated stretch of time: its moves, its load and its incidents."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gridmtd.arrays import Floats, Ints
from gridmtd.model.data_errors import DataErrors
from gridmtd.model.incident import Incident
from gridmtd.model.move import Move, ratio_table
from gridmtd.model.network import Network
from gridmtd.model.period import Period

_LEAST_LOAD, _MOST_LOAD, _LEAST_AT = 0.73, 0.97, 4 / 24  # of the case's, and the time of day


@dataclass(frozen=True, eq=False)
class Day:
    """Trials are counted from 0 here, and share `periods` evenly. None is a made-up day.

    Each of the `moves` lasts for its secret number of snapshots in `holds`, and the last to the
    end. Without those, the moves share the trials evenly too.
    """

    trials: int
    moves: dict[int, Move]
    known: Move
    periods: Sequence[Period] | None
    jitter: float  # a share of each bus's load
    incidents: Sequence[Incident]
    errors: DataErrors
    wear_seed: int
    holds: Sequence[int] | None = None
    zero_injection: bool = False
    is_tested: bool = True  # else the readings are only written

    @cached_property
    def move_starts(self) -> Ints:
        """The first trial under each move."""
        if self.holds is not None:
            return np.cumsum([0, *self.holds[:-1]])
        return -(-np.arange(len(self.moves)) * self.trials // len(self.moves))

    def move_number(self, trial: int) -> int:
        return self._first_number + int(self.move_starts.searchsorted(trial, side="right")) - 1

    def during(self, trial: int, *kinds: str) -> list[Incident]:
        return [each for _, each in self.within(range(trial, trial + 1)) if each.kind in kinds]

    def within(self, trials: range) -> list[tuple[int, Incident]]:
        """The incidents that last into some trials, each with its index."""
        first, last = self._spans
        indices = np.flatnonzero((first <= trials.stop) & (last > trials.start)).tolist()
        return [(index, self.incidents[index]) for index in indices]

    def stuck_ratio(self, incident: Incident) -> float:
        before = self.moves.get(self.move_number(incident.first - 1) - 1, Move())
        return incident.size or before.get(incident.row + 1, 1.0)

    @cached_property
    def mean_move(self) -> Move:
        """The best guess of one who knows how the moves are drawn. One move alone has no mean."""
        if len(self.moves) == 1:
            return self.known
        return Move(dict(zip(self.devices, self._ratios.mean(axis=0).tolist(), strict=True)))

    @cached_property
    def spread(self) -> Floats:
        """For each of the `devices`, the root mean square of what that guess is wrong by."""
        guess = [self.mean_move.get(branch, 1.0) for branch in self.devices]
        return np.asarray(np.sqrt(((self._ratios - guess) ** 2).mean(axis=0)))

    @cached_property
    def devices(self) -> list[int]:
        return list(self.moves[self._first_number])

    def load(self, network: Network, trials: Ints, factors: Floats) -> tuple[Floats, Floats]:
        """Each node's MW, and the share of its MVAr in the case, with `factors` for the jitter."""
        base, periods, when = network.load_mw, self.periods, trials / self.trials
        if periods is None:
            rise = (1 - np.cos(2 * np.pi * (when - _LEAST_AT)))[:, None] / 2
            share = (_LEAST_LOAD + (_MOST_LOAD - _LEAST_LOAD) * rise) * factors
            return base * share, share
        load = np.array([periods[int(each * len(periods) + 1e-9)].load_mw for each in when])
        load = load * factors
        return load, np.divide(load, base, out=factors.copy(), where=base != 0)

    @cached_property
    def _first_number(self) -> int:
        return min(self.moves)

    @cached_property
    def _ratios(self) -> Floats:
        return ratio_table(list(self.moves.values()), self.devices)

    @cached_property
    def _spans(self) -> Ints:
        spans = [(each.first, each.last) for each in self.incidents]
        return np.array(spans, dtype=np.int64).reshape(-1, 2).T
