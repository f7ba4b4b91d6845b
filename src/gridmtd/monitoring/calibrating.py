"""Learning a grid's errors from its history, without learning its faults or an attack.

1. Leave out the meters that are wrong throughout, and each reading that is far from its usual.
2. Fit the errors.
3. Watch the history on the corrected grid, mend or leave out what that finds, and fit again.
"""

from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from gridmtd import defaults
from gridmtd.arrays import Flags, Floats
from gridmtd.detection.detector import AlarmRule
from gridmtd.errors import NoAnswerError, listed
from gridmtd.model.calibration import Calibration
from gridmtd.model.corrections import Corrections
from gridmtd.model.data_errors import DataErrors
from gridmtd.model.meter_names import Quantity
from gridmtd.model.readings import Readings
from gridmtd.model.result import Record
from gridmtd.monitoring.checker import Checker
from gridmtd.monitoring.error_fit import ErrorFit
from gridmtd.monitoring.events import Event
from gridmtd.monitoring.evidence import snapshot_alpha
from gridmtd.monitoring.hints import Hints
from gridmtd.monitoring.history import History, Snapshots, fitted, without_outliers
from gridmtd.monitoring.linearisation import Fit
from gridmtd.monitoring.setting import Setting, Situation
from gridmtd.monitoring.watch import Watch
from gridmtd.progress import announce

_SAMPLES = 5  # snapshots in which a meter must mostly be faulty to be left out throughout
_GROSS_SIGMAS = 6.0
_MOST_STEPS, _SETTLED = 6, 10.0  # a step that promises less than this leaves the next nothing
_LARGEST_STEP = 0.5  # in a logarithm
_ROUNDS = 3  # of watching the history
# 16 draws give the variance of what is left to within a third. A bus whose variance comes out too
# high hides a small attack, so a grid that is small enough to afford them gets 64.
_LEAST_DRAWS, _MOST_DRAWS, _BRANCH_DRAWS = 16, 64, 32_000
_FAR_SIGMAS = 4.5  # of the prior
_POOR_FIT = 1.15
_SHORT = 50  # snapshots


def calibrate_on(stated: Setting, readings: Readings) -> Calibration:
    """`stated.errors` are the priors."""
    history = History(readings)
    stated = replace(stated, alarm=AlarmRule("chi2", snapshot_alpha(defaults.FALSE_EVENT_EVERY)))
    notices = _first_look(stated, history)
    learner = _Learner(stated)
    announce("Looking for gross errors")
    checker = Checker(learner.setting, history.status_rows)
    plain = [(v.situation, v.values) for v in checker.prepared(history.batch) if not v.implausible]
    before = _Tally()
    first_fits = before.counting(fitted(learner.setting, plain, screen=True))
    if not (cleaned := without_outliers(first_fits)):
        problem = next(checker.verdicts([history.part([0])])).problem
        raise NoAnswerError(f"no snapshot of the history is usable; {problem}")
    learner.fit(cleaned)

    barred, attacked = np.zeros(len(history.numbers), dtype=bool), False
    for _ in range(_ROUNDS):
        snapshots, events = _watched(learner.setting, history)
        attacked |= any(event.found.cause == "attack" for event in events)
        more = barred | _during_worst(events, len(barred))
        if done := (more == barred).all() or more.mean() > 0.5:
            more = barred
        barred = more
        kept = [each for each, out in zip(snapshots, barred, strict=True) if each and not out]
        used = learner.fit(kept, finish=done)
        if done:
            break
    else:
        used = learner.fit(kept, finish=True)
    if barred.any():
        events = _watched(learner.setting, history)[1]
        attacked = any(event.found.cause == "attack" for event in events)

    corrections = learner.setting.corrections
    assert corrections
    records = tuple(_renumbered(event.record(), history) for event in events)
    after = used.misfit
    notices = [*_warnings(stated, corrections, records, after), *notices]
    if history.count > len(history.numbers):
        notices.append(f"The history is thinned evenly to {len(history.numbers):,} snapshots.")
    if len(used.misfits) < _SHORT:
        notices.append("So short a history leaves much unknown, and tests will be less sharp.")
    return Calibration(
        grid=stated.grid,
        corrections=corrections,
        meter_names=tuple(stated.points.name(stated.grid, i) for i in range(len(stated.points))),
        model="ac" if stated.ac else "dc",
        model_error=stated.errors.model_percent,
        meter_error=stated.errors.meter_percent,
        snapshots=history.count,
        snapshots_used=len(used.misfits),
        moves_used=len(used.moves),
        misfit_before=before.misfit,
        misfit_after=after,
        looks_attacked=attacked,
        events=records,
        notices=(*notices, *readings.notices, *stated.grid.notices),
    )


class _Tally:
    """What is kept of fits as they pass, since their models are large."""

    def __init__(self) -> None:
        self.misfits: list[float] = []
        self.moves: set[int] = set()

    @property
    def misfit(self) -> float:
        return float(np.median(self.misfits))

    def counting(self, fits: Iterable[Fit]) -> Iterator[Fit]:
        for fit in fits:
            self.misfits.append(float(fit.residual @ fit.residual) / max(fit.degrees_of_freedom, 1))
            self.moves.add(fit.linearisation.situation.move)
            yield fit


class _Learner:
    """`setting` has the corrections so far."""

    def __init__(self, stated: Setting) -> None:
        errors, self._branches = stated.errors, len(stated.grid.branches)
        by_branch = np.repeat(errors.model * np.array([1, stated.ac, stated.ac]), self._branches)
        self._prior = np.r_[by_branch, errors.meter * (stated.points.quantity <= Quantity.MVAR)]
        self._unknowns = np.zeros(len(self._prior))
        self.setting = replace(stated, errors=DataErrors())

    def fit(self, snapshots: Snapshots, finish: bool = False) -> _Tally:
        """What was fitted, before the last step. To `finish` is to draw what is left too."""
        for step in range(1, _MOST_STEPS + 1):
            announce(f"Fitting the errors (step {step})")
            tally = _Tally()
            linear = ErrorFit(tally.counting(fitted(self.setting, snapshots)), self._prior)
            change, promise = linear.step(self._unknowns)
            self._unknowns += change / max(1, abs(change * self._prior).max() / _LARGEST_STEP)
            settled = promise < _SETTLED or step == _MOST_STEPS
            if settled and finish:
                announce("Finding what is left unknown")
            self._adopt(
                linear.draws(self._draws) if settled and finish else np.zeros((len(change), 0))
            )
            del linear  # before the next is built
            if settled:
                break
        return tally

    @property
    def _draws(self) -> int:
        afforded = _BRANCH_DRAWS // len(self.setting.grid.branches)
        return min(max(afforded, _LEAST_DRAWS), _MOST_DRAWS)

    def _adopt(self, draws: Floats) -> None:
        cut, shape = 3 * self._branches, (3, self._branches)
        errors, draws = self._unknowns * self._prior, draws * self._prior[:, None]
        corrections = Corrections(
            errors[:cut].reshape(shape),
            errors[cut:],
            draws[:cut].reshape(*shape, draws.shape[1]),
            draws[cut:],
        )
        self.setting = replace(self.setting, corrections=corrections)


def _first_look(stated: Setting, history: History) -> list[str]:
    """Test a few snapshots against the priors, and blank the meters that are mostly faulty."""
    announce("Testing a few snapshots")
    places = np.unique(np.linspace(0, len(history.numbers) - 1, _SAMPLES).round().astype(int))
    hints, faulty = Hints(stated), Counter[int]()
    checker = Checker(stated, history.status_rows, _GROSS_SIGMAS)
    for verdict in checker.verdicts([history.part(places.tolist())]):
        hints.note(verdict)
        faulty.update({*verdict.wild, *(verdict.diagnosis.meters if verdict.diagnosis else ())})
    broken = [column for column, count in faulty.items() if 2 * count > len(places)]
    history.batch.values[:, broken] = np.nan
    names = listed(stated.points.name(stated.grid, column) for column in broken)
    left_out = f"Left out, as far off throughout: {names}. Check their scale and sign."
    return hints.notices() + [left_out] * bool(broken)


def _watched(
    setting: Setting, history: History
) -> tuple[list[tuple[Situation, Floats] | None], list[Event]]:
    """Each snapshot as it was mended, or None if it is unusable; and the events."""
    announce("Watching the history")
    watch = Watch(setting, history.status_rows, defaults.FALSE_EVENT_EVERY)
    snapshots: list[tuple[Situation, Floats] | None] = []
    for verdict in watch.checker.verdicts([history.batch]):
        usable, fit = watch.see(verdict) is not None, verdict.fit
        snapshots.append(
            (fit.linearisation.situation, fit.values * setting.gains) if usable and fit else None
        )
    return snapshots, watch.log.events


def _during_worst(events: list[Event], count: int) -> Flags:
    """A fault pulls the fit its way, so clean stretches show it reversed, but more weakly."""
    lasting = [event for event in events if event.found.score]
    strengths = [(e.found.score or 0) / np.sqrt(e.last - e.first + 1) for e in lasting]
    during = np.zeros(count, dtype=bool)
    for event, strength in zip(lasting, strengths, strict=True):
        during[event.first - 1 : event.last] |= strength >= 0.7 * max(strengths)
    return during


def _renumbered(event: Record, history: History) -> Record:
    return event | {
        key: int(history.numbers[event[key] - 1]) for key in ("first", "raised", "last")
    }


def _warnings(
    stated: Setting, corrections: Corrections, events: Sequence[Record], misfit: float
) -> list[str]:
    warnings = []
    if attacks := [event for event in events if event["cause"] == "attack"]:
        places = (f"{e['first']} to {e['last']} (bus {e['suspect_buses'][0]})" for e in attacks)
        warnings.append(
            f"The history looks attacked in snapshots {listed(places, 3)}. Rely on this "
            "calibration only if the rest is known to be clean."
        )
    errors = abs(corrections.branches[0])
    far = np.argsort(-errors)[: np.sum(errors > _FAR_SIGMAS * stated.errors.model)].tolist()
    if far:
        labels = listed((stated.grid.branch_label(row + 1) for row in far), 3)
        warnings.append(
            f"The reactance of {labels} is far more than {stated.errors.model_percent:g}% off. "
            "Unless the file is that wrong, a move that --plan lacks, a stuck device or an attack "
            "has been learnt as branch data."
        )
    if misfit > _POOR_FIT:
        warnings.append(
            f"The history still does not fit: the noise looks {np.sqrt(misfit):.2g} times as large "
            "as stated. Check the meters' σ, the moves and the statuses."
        )
    return warnings
