"""What a whole file of verdicts says about how the test was set up."""

from collections import Counter
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np
from scipy import special

from gridmtd.model.data_errors import DataErrors
from gridmtd.model.meter_names import Quantity
from gridmtd.model.move import Move
from gridmtd.monitoring.checking.problem_counts import count_problem
from gridmtd.monitoring.checking.verdict import Snapshot, Verdict
from gridmtd.monitoring.estimation.fitting import Fitter
from gridmtd.monitoring.inputs.plausibility import FROZEN
from gridmtd.monitoring.inputs.protection import BlankProtectedMeters
from gridmtd.monitoring.options import EstimatorOptions

_SAMPLES = 3  # alarmed snapshots that are tried under other assumptions
_EXCESS, _SURPRISE = 0.2, 0.01  # of the snapshots, and the chance of as many, to call alarms many
_FITS = 1e-3  # the chance of a larger statistic at which an assumption still fits
_USUAL_ERRORS = DataErrors(3, 0.5)  # of branch data and meters
_MOVED = DataErrors(15, 0.5)  # which devices could cause
_KV_OR_PERCENT = (2.0, 1200.0)  # what a voltage meter reads in those units
_VOLTS_LEFT_OUT = (
    "every vm reading is far from 1 pu, and is left out; if they are in other units, such as kV, "
    "give them a scale"
)


@dataclass(eq=False)
class SetUpHints:
    """Takes note of each verdict, and then gives notices."""

    options: EstimatorOptions
    blank: BlankProtectedMeters
    count: int = 0
    tested: int = 0
    alarms: int = 0  # that no one bus or branch explains
    problems: Counter[str] = field(default_factory=Counter)
    samples: list[Snapshot] = field(default_factory=list)  # of those alarms
    assumed: int = 0  # the most voltages that no meter fixed

    @classmethod
    def of(cls, options: EstimatorOptions) -> Self:
        return cls(options, BlankProtectedMeters.of(options.points, options.protection, options.ac))

    def note(self, verdict: Verdict) -> None:
        self.count += 1
        self.blank.note(verdict.snapshot.values, verdict.snapshot.wild)
        if verdict.implausible or verdict.problem == FROZEN:
            count_problem(self.problems, verdict.problem)
            return
        if verdict.snapshot.wild and self._lost_all_volts(verdict.snapshot):
            count_problem(self.problems, _VOLTS_LEFT_OUT)
        if verdict.fit:
            self.assumed = max(self.assumed, verdict.fit.linearisation.topology.assumed_voltages)
        self.tested += verdict.statistic is not None
        found = verdict.diagnosis
        # Parameter errors can look like one faulty meter or setting, so those do not count as
        # placed.
        placed = found and found.suspects == 1 and found.cause not in ("meter", "tap", "shunt")
        placed = placed and not (found and found.remainder and found.remainder.is_disputed)
        if verdict.status == "alarm" and not placed:
            self.alarms += 1
            if len(self.samples) < _SAMPLES:
                values = verdict.snapshot.values.copy()  # a row would keep its batch in memory
                self.samples.append(replace(verdict.snapshot, values=values))

    def _lost_all_volts(self, snapshot: Snapshot) -> bool:
        """One or two voltage meters in other units cannot be told from wild ones."""
        low, high = _KV_OR_PERCENT
        volts = np.flatnonzero(self.options.points.quantity == Quantity.VOLTAGE)
        read = [c for c in volts.tolist() if c in snapshot.wild or ~np.isnan(snapshot.values[c])]
        return bool(read) and all(low < snapshot.wild.get(c, 1) < high for c in read)

    def notices(self, warning: str | None = None) -> list[str]:
        """A `warning` goes first, and the problem that it names is not given again."""
        notices = [
            f"In {count:,} of {self.count:,} snapshots {problem}."
            for problem, count in self.problems.most_common(3)
            if problem not in (warning or "")
        ]
        notices = [warning, *notices] if warning else notices
        notices += self.blank.notices(
            self.options.grid, self.options.points, self.options.protection
        )
        if self.assumed:
            notices.append(
                f"The meters do not fix the voltage at {self.assumed:,} buses, so the case's "
                "set-points and reactive loads are assumed. False alarms can differ from alpha."
            )
        alpha, alarms = self.options.alarm.alpha, self.alarms
        chance = special.bdtrc(alarms - 1, self.tested, alpha) if alarms else 1
        if alarms > (alpha + _EXCESS) * self.tested and (chance < _SURPRISE or self.tested < 3):
            notices += self._cause_of_many_alarms()
        return notices

    def _cause_of_many_alarms(self) -> list[str]:
        options = self.options
        if options.alarm.noiseless:
            return []
        if planned := any(options.moves.values()):
            if self._fit(moves=dict.fromkeys(options.moves, Move())):
                return ["The readings fit the grid with no move: were the devices set?"]
            if len(options.moves) > 1:
                for step, word in ((-1, "before"), (1, "after")):
                    shifted = {n: options.moves.get(n + step, m) for n, m in options.moves.items()}
                    if self._fit(moves=shifted):
                        return [f"The readings fit the move {word} the one that was given."]
        if not (options.errors or options.corrections) and self._fit(errors=_USUAL_ERRORS):
            return [
                "Many snapshots alarm, yet fit if the branch data is a few percent off: run "
                "'gridmtd calibrate', or give --model-error."
                + " Or, if devices were moved, is --plan forgotten?"
                * (not planned)
            ]
        if not planned and self._fit(errors=_MOVED):
            return [
                "Some reactances are far from the case's, as under a move: is --plan forgotten?"
            ]
        return []

    def _fit(self, **changes: object) -> bool:
        """Whether most of the samples pass the chi-square test under other options."""
        fitter, passed = Fitter(replace(self.options, **changes)), 0  # type: ignore[arg-type]
        for snapshot in self.samples:
            move = fitter.options.moves[snapshot.configuration.move_number]
            if fit := fitter.fit_one(replace(snapshot.configuration, move=move), snapshot.values):
                statistic = float(fit.residual @ fit.residual)
                passed += float(special.chdtrc(fit.degrees_of_freedom, statistic)) > _FITS
        return 2 * passed > len(self.samples)
