"""Learning a grid's errors from its history, without learning its faults or an attack.

1. Leave out the meters that are wrong throughout, and each reading that is far from its usual.
2. Fit the errors, without the periods that look attacked even on the file's own data. An attack
   that fills most of the history would otherwise be learnt, and the clean rest would look attacked.
3. Monitor the history on the corrected grid, leave out the faults that this finds, and fit again.
"""

from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace

import numpy as np
from scipy import special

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
from gridmtd.model.units import meter_label
from gridmtd.monitoring.calibration.error_fit import ErrorFit
from gridmtd.monitoring.calibration.history import (
    History,
    Snapshots,
    SomeSnapshots,
    fitted,
    poor_fits,
    without_outliers,
)
from gridmtd.monitoring.checking.checker import Checker
from gridmtd.monitoring.checking.hints import SetUpHints
from gridmtd.monitoring.checking.verdict import Verdict
from gridmtd.monitoring.estimation.linearisation import Fit
from gridmtd.monitoring.options import EstimatorOptions
from gridmtd.monitoring.sequential.events import Event
from gridmtd.monitoring.sequential.running_sums import snapshot_alpha
from gridmtd.monitoring.stepping import Monitor
from gridmtd.power.configuration import Configuration
from gridmtd.progress import announce

_SAMPLES = 5  # snapshots in which a meter must mostly be faulty to be left out throughout
# Snapshots for each false suspicion. It can be so few, since a period that is suspected on the
# file's own data is only kept out of the first fit, and is then judged again.
_SUSPICION_EVERY = 100
_MOST_STEPS, _SETTLED = 6, 10.0  # a step that predicts less than this leaves the next nothing
_LARGEST_STEP = 0.5  # in a logarithm
_ROUNDS = 4  # of monitoring the history
# 16 draws give the variance of what is left to within a third. A bus whose variance comes out too
# high hides a small attack, so a grid that is small enough to afford them gets 64.
_LEAST_DRAWS, _MOST_DRAWS, _BRANCH_DRAWS = 16, 64, 32_000
_FAR_SIGMAS = 4.5  # of the prior
_FAR_CHANCE, _NAMED_SIGMAS = 1e-6, 3.0  # for the errors together, and for those then named
_POOR_FIT = 1.15
_SHORT = 50  # snapshots
_MOSTLY = 0.8  # of the history. A fit of less must allow for what it leaves unknown of the rest
_ONSET_DOUBT = 3  # snapshots that an event's ends can be off by, so too few to count as clean
_AS_STRONG = 0.7  # of the strongest event's score for each snapshot, to be left out along with it
_NOTHING_LEARNT = (
    "Nothing was learnt, since the whole history looks attacked: this calibration holds only the "
    "stated errors. Check the moves and the statuses, or give a history that is known to be clean."
)


def calibrate_on(stated: EstimatorOptions, readings: Readings) -> Calibration:
    """`stated.errors` are the priors."""
    history = History(readings)
    stated = replace(stated, alarm=AlarmRule("chi2", snapshot_alpha(defaults.FALSE_EVENT_EVERY)))
    notices, alarming = _first_look(stated, history)
    excluded = np.zeros(len(history.numbers), dtype=bool)
    estimator, before = _ParameterEstimator(stated), _FitSummary()
    on_file = estimator.options
    snapshots, events = _monitored(stated, history, _SUSPICION_EVERY) if alarming else ([], [])
    suspected = _during(_attacks(events), excluded) | _poor_fits_beside_attacks(
        on_file, snapshots, events
    )
    kept = _without_gross_errors(estimator.options, history, suspected, before)
    estimator.fit(kept, finish=len(kept) < _MOSTLY * len(excluded))

    for _ in range(_ROUNDS):
        snapshots, events = _monitored(estimator.options, history)
        more = _excluded_next(events, excluded)
        if more.mean() > 0.5 and not estimator.is_finished:  # unknown errors can look attacked
            estimator.fit(kept, finish=True)
            snapshots, events = _monitored(estimator.options, history)
            more = _excluded_next(events, excluded)
        more |= _poor_fits_beside_attacks(on_file, snapshots, events)
        done, excluded = (more == excluded).all(), more
        kept = [each for each, out in zip(snapshots, excluded, strict=True) if each and not out]
        if done or not kept:
            break
        estimator.fit(kept)
    used = estimator.fit(kept, finish=True) if kept or not excluded.any() else estimator.forget()
    if kept and (disputed := _disputed_gains(stated, estimator.options.corrections)):
        notices.insert(0, disputed)
        kept, used = [], estimator.forget()
        events = _monitored(estimator.options, history)[1]
    elif kept and excluded.any():
        events = _monitored(estimator.options, history)[1]

    corrections = estimator.options.corrections
    assert corrections
    records = tuple(_renumbered(event.record(), history) for event in events)
    after = used.misfit if kept else before.misfit
    notices = [*_warnings(stated, corrections, records, after if kept else 0), *notices]
    if history.count > len(history.numbers):
        notices.append(f"The history is thinned evenly to {len(history.numbers):,} snapshots.")
    if not kept:
        notices.insert(0, _NOTHING_LEARNT)
    elif len(used.misfits) < _SHORT:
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
        looks_attacked=bool(_attacks(events)) or not kept,
        events=records,
        notices=(*notices, *readings.notices, *stated.grid.notices),
    )


class _FitSummary:
    """What is kept of a stream of fits, since their linearisations are large."""

    def __init__(self) -> None:
        self.misfits: list[float] = []
        self.moves: set[int] = set()

    @property
    def misfit(self) -> float:
        return float(np.median(self.misfits))

    def counting(self, fits: Iterable[Fit]) -> Iterator[Fit]:
        for fit in fits:
            self.misfits.append(float(fit.residual @ fit.residual) / max(fit.degrees_of_freedom, 1))
            self.moves.add(fit.linearisation.configuration.move_number)
            yield fit


class _ParameterEstimator:
    """The maximum a posteriori errors, by Gauss-Newton. `options` has the corrections so far."""

    def __init__(self, stated: EstimatorOptions) -> None:
        errors, self._branches = stated.errors, len(stated.grid.branches)
        by_branch = np.repeat(errors.model * np.array([1, stated.ac, stated.ac]), self._branches)
        self._prior = np.r_[by_branch, errors.meter * (stated.points.quantity <= Quantity.MVAR)]
        self._unknowns = np.zeros(len(self._prior))
        self.options = replace(stated, errors=DataErrors())

    def fit(self, snapshots: Snapshots, finish: bool = False) -> _FitSummary:
        """What was fitted, before the last step. To `finish` is to draw what is left too."""
        for step in range(1, _MOST_STEPS + 1):
            announce(f"Fitting the errors (step {step})")
            summary = _FitSummary()
            linear = ErrorFit(summary.counting(fitted(self.options, snapshots)), self._prior)
            change, predicted_fall = linear.step(self._unknowns)
            self._unknowns += change / max(1, abs(change * self._prior).max() / _LARGEST_STEP)
            settled = predicted_fall < _SETTLED or step == _MOST_STEPS
            if settled and finish:
                announce("Finding what is left unknown")
            self._adopt(
                linear.draws(self._draws) if settled and finish else np.zeros((len(change), 0))
            )
            del linear  # before the next is built
            if settled:
                break
        return summary

    @property
    def is_finished(self) -> bool:
        """Whether the corrections allow for what is left unknown."""
        return bool(self.options.corrections and self.options.corrections.gain_draws.size)

    def forget(self) -> _FitSummary:
        """Go back to the priors, which is all that a history with no clean snapshot allows."""
        self._unknowns[:] = 0
        self._adopt(np.random.default_rng(0).standard_normal((len(self._prior), self._draws)))
        return _FitSummary()

    @property
    def _draws(self) -> int:
        afforded = _BRANCH_DRAWS // len(self.options.grid.branches)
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
        self.options = replace(self.options, corrections=corrections)


def _first_look(stated: EstimatorOptions, history: History) -> tuple[list[str], bool]:
    """Test a few snapshots against the priors, and blank the meters that are mostly faulty.

    Gives the notices, and whether any of those snapshots looks attacked.
    """
    announce("Testing a few snapshots")
    places = np.unique(np.linspace(0, len(history.numbers) - 1, _SAMPLES).round().astype(int))
    hints, faulty = SetUpHints(stated), Counter[int]()

    def note(verdict: Verdict, _: float | None) -> None:
        hints.note(verdict)
        # The grid is unobservable without a wild meter that has a pseudo-measurement in its place.
        spare = [c for c in verdict.snapshot.wild if np.isnan(verdict.snapshot.values[c])]
        faulty.update({*spare, *(verdict.diagnosis.meters if verdict.diagnosis else ())})

    events = Monitor(stated, _SUSPICION_EVERY).run([history.part(places.tolist())], note)
    broken = [column for column, count in faulty.items() if 2 * count > len(places)]
    broken = [column for column in broken if not stated.protected[column]]
    history.batch.values[:, broken] = np.nan
    names = listed(stated.points.label(stated.grid, column) for column in broken)
    left_out = f"Left out, as far off throughout: {names}. Check their scale and sign."
    return hints.notices() + [left_out] * bool(broken), bool(_attacks(events))


def _without_gross_errors(
    options: EstimatorOptions, history: History, suspected: Flags, summary: _FitSummary
) -> Snapshots:
    """The usable snapshots that are not `suspected`; or all of them, if that leaves none."""
    announce("Looking for gross errors")
    checker = Checker(options)
    _, snapshots = checker.prepare(checker.first_state(history.batch), history.batch)
    for left_out in (suspected, np.zeros_like(suspected))[: 1 + bool(suspected.any())]:
        pairs = zip(snapshots, left_out, strict=True)
        plain = [(v.configuration, v.values) for v, out in pairs if v.is_plausible and not out]
        fits = summary.counting(fitted(options, plain, screen=True))
        if cleaned := without_outliers(fits, options.protected):
            return cleaned
    problem = next(checker.verdicts([history.part([0])])).problem
    raise NoAnswerError(f"no snapshot of the history is usable; {problem}")


def _monitored(
    options: EstimatorOptions, history: History, false_event_every: int = defaults.FALSE_EVENT_EVERY
) -> tuple[SomeSnapshots, list[Event]]:
    """Each snapshot without its faults, or None if it is unusable; and the events."""
    announce("Monitoring the history")
    snapshots: list[tuple[Configuration, Floats] | None] = []

    def note(verdict: Verdict, score: float | None) -> None:
        fit = None if score is None else verdict.fit
        snapshots.append(
            (fit.linearisation.configuration, fit.values * options.gains) if fit else None
        )

    return snapshots, Monitor(options, false_event_every).run([history.batch], note)


def _attacks(events: Iterable[Event]) -> list[Event]:
    return [event for event in events if event.found.cause == "attack"]


def _during(events: Iterable[Event], excluded: Flags) -> Flags:
    """The snapshots that are `excluded`, and those of some events."""
    during = excluded.copy()
    for event in events:
        during[event.first - 1 : event.last] = True
    return during


def _poor_fits_beside_attacks(
    on_file: EstimatorOptions, snapshots: SomeSnapshots, events: list[Event]
) -> Flags | bool:
    """Where attacks span most of the history, the snapshots that fit the file's data poorly.

    An attack that comes and goes has no sharp ends. What it leaves outside its event could be most
    of what is fitted, and would then be learnt.
    """
    spanned = _during(_attacks(events), np.zeros(len(snapshots), dtype=bool))
    return bool(2 * spanned.sum() > len(snapshots)) and poor_fits(on_file, snapshots)


def _excluded_next(events: list[Event], excluded: Flags) -> Flags:
    """Leave out the strongest of the lasting events that were still fitted.

    A fault pulls the fit its way, so clean periods show it reversed, but more weakly. An attack
    is left out however long it lasts, and other faults only while half of the history remains.
    """
    lasting = [event for event in events if event.found.score]
    fitted_ones = [e for e in lasting if excluded[e.first - 1 : e.last].mean() < 0.5]
    strengths = [(e.found.score or 0) / np.sqrt(e.last - e.first + 1) for e in fitted_ones]
    least = _AS_STRONG * max(strengths, default=0)
    worst = [e for e, strength in zip(fitted_ones, strengths, strict=True) if strength >= least]
    excluded = _during(_attacks(e for e in lasting if e in worst or e not in fitted_ones), excluded)
    if excluded.mean() > 0.5 and np.sum(~excluded) <= _ONSET_DOUBT:
        return np.ones_like(excluded)
    return more if (more := _during(worst, excluded)).mean() <= 0.5 else excluded


def _renumbered(event: Record, history: History) -> Record:
    return event | {
        key: int(history.numbers[event[key] - 1]) for key in ("first", "raised", "last")
    }


def _far_off(corrections: Corrections, prior: float) -> list[int]:
    """The rows of the reactances that the prior cannot account for, singly or together.

    The learnt errors' squares, in the prior's σ, add up to about chi-square. Its degrees of freedom
    are the shares of the prior's variance that the history has removed.
    """
    if not prior:
        return []
    errors, draws = abs(corrections.branches[0]) / prior, corrections.branch_draws[0] / prior
    degrees = 1 + np.clip(1 - np.mean(draws**2, axis=1), 0, 1).sum()
    together = errors @ errors > special.chdtri(degrees, _FAR_CHANCE)
    count = np.sum(errors > (_NAMED_SIGMAS if together else _FAR_SIGMAS))
    return [int(row) for row in np.argsort(-errors)[:count]]


def _disputed_gains(stated: EstimatorOptions, corrections: Corrections | None) -> str:
    """A notice, if the fit has made a protected meter agree with the rest by an unlikely gain."""
    gains = corrections.gains if corrections else np.zeros(len(stated.points))
    far = np.flatnonzero(stated.protected & (abs(gains) > _FAR_SIGMAS * stated.errors.meter))
    names = listed((stated.points.label(stated.grid, column) for column in far.tolist()), 5)
    return (
        f"The other readings contradict the protected meter {names} throughout, by far more than "
        f"the {stated.errors.meter_percent:g}% of --meter-error. They are false unless that meter "
        "has failed, so test it on site."
    ) * bool(far.size)


def _place(attack: Record) -> str:
    buses = attack["suspect_buses"]
    return f"bus {buses[0]}" if buses else meter_label(attack["suspect_meters"][0])


def _warnings(
    stated: EstimatorOptions, corrections: Corrections, events: Sequence[Record], misfit: float
) -> list[str]:
    warnings = []
    if attacks := [event for event in events if event["cause"] == "attack"]:
        places = (f"{e['first']} to {e['last']} ({_place(e)})" for e in attacks)
        warnings.append(
            f"The history looks attacked in snapshots {listed(places, 3)}. Rely on this "
            "calibration only if the rest is known to be clean."
        )
    if far := _far_off(corrections, stated.errors.model):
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
