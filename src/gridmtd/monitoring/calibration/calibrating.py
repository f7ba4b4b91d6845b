"""Learning a grid's errors from its history, without learning its faults or an attack.

1. Find where the taps and banks stood. Leave out the meters that are wrong throughout, and each
   reading that is far from its usual.
2. Fit the errors, without the periods that look attacked even on the file's own data. An attack
   that fills most of the history would otherwise be learnt, and the clean rest would look attacked.
   Learn the meters' noise from what that fit leaves.
3. Monitor the history on the corrected grid, leave out the faults that this finds, and fit again.
"""

from collections import Counter
from dataclasses import replace

import numpy as np

from gridmtd import defaults
from gridmtd.arrays import Flags, Floats
from gridmtd.detection.detector import AlarmRule
from gridmtd.errors import NoAnswerError, listed
from gridmtd.model.calibration import Calibration
from gridmtd.model.readings import Readings
from gridmtd.model.result import Record
from gridmtd.monitoring.calibration.calibration_notices import (
    NOTHING_LEARNT,
    dispute_notice,
    fit_warnings,
    meter_notices,
    settings_notice,
)
from gridmtd.monitoring.calibration.history import History
from gridmtd.monitoring.calibration.history_fits import (
    PlacedFits,
    Snapshots,
    as_read,
    fitted,
    prepared,
    without_outliers,
)
from gridmtd.monitoring.calibration.moving_settings import MovingSettings
from gridmtd.monitoring.calibration.parameter_estimator import ParameterEstimator
from gridmtd.monitoring.calibration.suspect_periods import (
    attacks,
    during,
    excluded_next,
    poor_fits_beside_attacks,
)
from gridmtd.monitoring.checking.checker import Checker
from gridmtd.monitoring.checking.hints import SetUpHints
from gridmtd.monitoring.checking.verdict import Verdict
from gridmtd.monitoring.faults.screening import GROSS_SIGMAS
from gridmtd.monitoring.options import EstimatorOptions
from gridmtd.monitoring.sequential.events import Event
from gridmtd.monitoring.sequential.running_sums import snapshot_alpha
from gridmtd.monitoring.stepping import Monitor
from gridmtd.monitoring.telemetry.screened_readings import ScreenedReadings
from gridmtd.power.configuration import Configuration
from gridmtd.progress import announce

_SAMPLES = 5  # snapshots in which a meter must mostly be faulty to be left out throughout
# Snapshots for each false suspicion. It can be so few, since a period that is suspected on the
# file's own data is only kept out of the first fit, and is then judged again.
_SUSPICION_EVERY = 100
_ROUNDS = 4  # of monitoring the history
_SHORT = 50  # snapshots
_MOSTLY = 0.8  # of the history. A fit of less must allow for what it leaves unknown of the rest


def calibrate_on(stated: EstimatorOptions, readings: Readings) -> Calibration:
    """`stated.errors` are the priors."""
    history = History(readings := ScreenedReadings(stated, readings))
    stated = replace(stated, alarm=AlarmRule("chi2", snapshot_alpha(defaults.FALSE_EVENT_EVERY)))
    settings = MovingSettings(stated, history)
    estimator = ParameterEstimator(stated, history.numbers, settings)
    settings.search(on_file := estimator.options)
    settings.place(on_file)
    notices, alarming = _first_look(stated, history)
    excluded = np.zeros(count := len(history), dtype=bool)
    snapshots, events = _monitored(stated, history, _SUSPICION_EVERY) if alarming else ({}, [])
    suspected = during(attacks(events), excluded)
    suspected |= poor_fits_beside_attacks(on_file, snapshots, events, count)
    kept, before = _without_gross_errors(on_file, history, suspected)
    estimator.fit(kept, finish=len(kept) < _MOSTLY * count)

    for _ in range(_ROUNDS):
        snapshots, events = _monitored(estimator.options, history)
        more = excluded_next(events, excluded)
        if more.mean() > 0.5 and not estimator.is_finished:  # unknown errors can look attacked
            estimator.fit(kept, finish=True)
            snapshots, events = _monitored(estimator.options, history)
            more = excluded_next(events, excluded)
        more |= poor_fits_beside_attacks(on_file, snapshots, events, count)
        done, excluded = (more == excluded).all(), more
        kept = {place: each for place, each in snapshots.items() if not excluded[place]}
        if not kept or (not settings.note(kept) and done):
            break
        estimator.fit(kept)
    used = estimator.fit(kept, finish=True) if kept or not excluded.any() else estimator.forget()
    if kept and (disputed := estimator.disputed).any():
        notices.insert(0, dispute_notice(stated, disputed))
        kept, used = {}, estimator.forget()
        events = _monitored(estimator.options, history)[1]
    elif kept and excluded.any():
        events = _monitored(estimator.options, history)[1]

    learnt = estimator.options
    assert learnt.corrections
    records = tuple(_renumbered(event.record(), history) for event in events)
    after = used.misfit if kept else before
    notices = [*fit_warnings(stated, learnt.corrections, records, after if kept else 0), *notices]
    notices += meter_notices(stated, learnt, estimator.far_offsets)
    if moved := settings.records(kept):
        notices.append(settings_notice(moved))
    if history.count > count:
        notices.append(f"The history is thinned evenly to {count:,} snapshots.")
    if not kept:
        notices.insert(0, NOTHING_LEARNT)
    elif used.snapshots < _SHORT:
        notices.append("So short a history leaves much unknown, and tests will be less sharp.")
    return Calibration(
        grid=stated.grid,
        corrections=learnt.corrections,
        points=stated.points,
        meter_noise=learnt.noise,
        meter_names=tuple(stated.points.name(stated.grid, i) for i in range(len(stated.points))),
        model="ac" if stated.ac else "dc",
        model_error=stated.errors.model_percent,
        meter_error=stated.errors.meter_percent,
        snapshots=history.count,
        snapshots_used=used.snapshots,
        moves_used=used.moves,
        misfit_before=before,
        misfit_after=after,
        looks_attacked=bool(attacks(events)) or not kept,
        events=records,
        moved_settings=moved,
        notices=(*notices, *readings.notices, *stated.grid.notices),
    )


def _first_look(stated: EstimatorOptions, history: History) -> tuple[list[str], bool]:
    """Test a few snapshots against the priors, and blank the meters that are mostly faulty.

    Gives the notices, and whether any of those snapshots looks attacked.
    """
    announce("Testing a few snapshots")
    places = np.unique(np.linspace(0, len(history) - 1, _SAMPLES).round().astype(int))
    hints, faulty = SetUpHints.of(stated), Counter[int]()

    def note(verdict: Verdict, _: float | None) -> None:
        hints.note(verdict)
        # The grid is unobservable without a wild meter that has a pseudo-measurement in its place.
        spare = [c for c in verdict.snapshot.wild if np.isnan(verdict.snapshot.values[c])]
        faulty.update({*spare, *(verdict.diagnosis.meters if verdict.diagnosis else ())})

    events = Monitor(stated, _SUSPICION_EVERY).run([history.batch.at(places.tolist())], note)
    broken = [column for column, count in faulty.items() if 2 * count > len(places)]
    broken = [column for column in broken if not stated.protected[column]]
    history.batch.values[:, broken] = np.nan
    names = listed(stated.points.label(stated.grid, column) for column in broken)
    left_out = f"Left out, as far off throughout: {names}. Check their scale and sign."
    return hints.notices() + [left_out] * bool(broken), bool(attacks(events))


def _without_gross_errors(
    options: EstimatorOptions, history: History, suspected: Flags
) -> tuple[Snapshots, float]:
    """The usable snapshots that are not `suspected`, or all if that leaves none; and the misfit."""
    announce("Looking for gross errors")
    usable, misfits = prepared(options, history), []

    def counted(fits: PlacedFits) -> PlacedFits:
        for place, fit in fits:
            misfits.append(float(fit.residual @ fit.residual) / max(fit.degrees_of_freedom, 1))
            yield place, fit

    for left_out in (suspected, np.zeros_like(suspected))[: 1 + bool(suspected.any())]:
        plain = {place: each for place, each in usable.items() if not left_out[place]}
        if cleaned := without_outliers(
            counted(fitted(options, plain, GROSS_SIGMAS)), options.protected
        ):
            return cleaned, float(np.median(misfits))
    problem = next(Checker(options).verdicts([history.batch.at([0])])).problem
    raise NoAnswerError(f"no snapshot of the history is usable; {problem}")


def _monitored(
    options: EstimatorOptions, history: History, false_event_every: int = defaults.FALSE_EVENT_EVERY
) -> tuple[Snapshots, list[Event]]:
    """Each usable snapshot without its faults, and the events."""
    announce("Monitoring the history")
    snapshots: list[tuple[Configuration, Floats] | None] = []

    def note(verdict: Verdict, score: float | None) -> None:
        fit = None if score is None else verdict.fit
        snapshots.append(
            (fit.linearisation.configuration, as_read(options, fit.values)) if fit else None
        )

    # Where the fit has found the noise to be as stated, a wide misfit is none of the noise's doing.
    widens = bool(options.errors or options.noise)
    events = Monitor(options, false_event_every, widens=widens).run([history.batch], note)
    return {place: each for place, each in enumerate(snapshots) if each}, events


def _renumbered(event: Record, history: History) -> Record:
    return event | {
        key: int(history.numbers[event[key] - 1]) for key in ("first", "raised", "last")
    }
