"""The stages of a check, in their order. Each gives new snapshots or verdicts, and alters none."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cache
from typing import Self

import numpy as np
from scipy import special

from gridmtd.arrays import Floats
from gridmtd.errors import NoAnswerError, listed
from gridmtd.model.meter_names import Quantity
from gridmtd.model.readings import Batch, StatedSettings
from gridmtd.model.telemetry import OFTEN_OUTPACED
from gridmtd.monitoring.checking.verdict import Snapshot, Status, Verdict
from gridmtd.monitoring.estimation.fitting import Fitter, sharing
from gridmtd.monitoring.estimation.linearisation import Fit, Linearisation, PastFit
from gridmtd.monitoring.faults.bad_data import WILD_SIGMAS
from gridmtd.monitoring.faults.diagnosis import Diagnosis, diagnose
from gridmtd.monitoring.faults.screening import doubtful, screened
from gridmtd.monitoring.faults.setting_faults import setting_gains
from gridmtd.monitoring.inputs.plausibility import FROZEN
from gridmtd.monitoring.noise.heavy_tails import outlier_excess
from gridmtd.monitoring.options import EstimatorOptions
from gridmtd.power.configuration import Configuration
from gridmtd.power.observability import unobservable

_LEAST_CURRENT = 3.0  # in σ. Nearer 0 a current's size has a kink, and its noise is not normal
_NO_NOISE = 1e-4  # of the threshold: the statistic of exact readings that were only rounded
_NOTHING_TO_TEST = "these meters and this move leave the detector nothing to test"
MOSTLY_LATE = "too many terminal units seem to lag the move for the rest to be tested"
_OUTPACED = (
    "the moves come too fast for the telemetry to settle; hold each for longer than --settle"
)
_SETTLING = "the telemetry is still catching up with a change in the grid"
_NOT_CONVERGED = (
    "the estimate does not converge, even without the meters that are furthest off; check the "
    "readings' units, signs and statuses"
)


def usable_values(options: EstimatorOptions, values: Floats) -> Floats:
    """Rows of readings without their calibrated errors, and blank where a current is near 0."""
    offsets = options.noise.offset if options.noise else 0.0
    points, values = options.points, (values - offsets) / options.gains
    if not options.alarm.noiseless:
        currents = np.flatnonzero(points.quantity == Quantity.CURRENT)
        faint = abs(values[:, currents]) < _LEAST_CURRENT * points.sigma[currents]
        values[:, currents] = np.where(faint, np.nan, values[:, currents])
    return values


def snapshots_of(
    options: EstimatorOptions,
    batch: Batch,
    problems: tuple[list[str], list[str]],
    missing: Sequence[frozenset[int]],
    tests_repeats: bool,
) -> list[Snapshot]:
    """Each row with its configuration, whose model lacks the row's `missing` meters.

    `problems` are as `Plausibility` gives them. The batch's telemetry has been screened.
    """
    rows, snapshots = options.status_rows, []
    switched = batch.in_service != options.grid.branches.in_service[rows]

    @cache
    def configuration(
        move: int, flags: bytes, settings: StatedSettings, unread: frozenset[int]
    ) -> Configuration:
        own = frozenset(rows[np.frombuffer(flags, dtype=bool)].tolist())
        return options.configuration(move, own, settings).lacking(unread)

    for place, (move, fatal, signs) in enumerate(zip(batch.moves.tolist(), *problems, strict=True)):
        is_excused, values = tests_repeats and fatal == FROZEN, batch.values[place]
        found, unread = batch.telemetry[place], missing[place]
        if left_out := found.left_out:
            values = values.copy()
            values[list(left_out)] = np.nan
        if found.faults or found.absent:  # a mere suspicion is brief, and needs no model of its own
            unread = unread | left_out | found.absent
        snapshots.append(
            Snapshot(
                batch.rows[place],
                batch.times[place],
                configuration(move, switched[place].tobytes(), batch.settings[place], unread),
                values,
                problem=fatal or signs,
                is_plausible=(is_excused or not (fatal or signs)) and not found.is_settling,
                is_testable=(is_excused or not fatal) and not found.is_settling,
                telemetry=found,
            )
        )
    return snapshots


def estimated_and_tested(
    fitter: Fitter, snapshots: Sequence[Snapshot], gross_sigmas: float | None
) -> list[Verdict]:
    """The state estimate of each snapshot, and the detector's test of its residual."""
    testable, verdicts = [each for each in snapshots if each.is_testable], dict[Snapshot, Verdict]()
    fits = fitter.fit(
        [each.configuration for each in testable], np.array([s.values for s in testable])
    )
    converged: dict[Fit, Snapshot] = {}
    for each, fit in zip(testable, fits, strict=True):
        if isinstance(fit, NoAnswerError):
            verdicts[each] = _unanswered(each, fit)
        elif fit.converged:
            converged[fit] = each
        else:
            problem = each.problem or _NOT_CONVERGED
            verdicts[each] = Verdict(each, "failed", problem, not each.is_plausible, diverged=fit)
    for group in sharing(converged).values():
        own = [converged[fit] for fit in group]
        try:
            verdicts.update(zip(own, _tested(group, own, gross_sigmas), strict=True))
        except NoAnswerError as error:
            verdicts.update((each, _unanswered(each, error)) for each in own)
    return [
        _unless_settling(verdicts.get(s) or Verdict(s, "untestable", s.problem, True))
        for s in snapshots
    ]


def _unless_settling(verdict: Verdict) -> Verdict:
    """A status or a tap may be reported ahead of the readings, so a misfit just then is none."""
    found, status = verdict.snapshot.telemetry, verdict.status
    if found.outpaced >= OFTEN_OUTPACED:
        return Verdict(verdict.snapshot, "untestable", _OUTPACED)
    if found.is_settling or (found.follows_switching and status in ("alarm", "failed")):
        return Verdict(verdict.snapshot, "settling", _SETTLING)
    if found.late and status == "unobservable":
        return Verdict(verdict.snapshot, "untestable", MOSTLY_LATE)
    return verdict


def _tested(fits: list[Fit], own: list[Snapshot], gross_sigmas: float | None) -> Iterator[Verdict]:
    """For converged fits that share their linearisation."""
    linear, residuals = fits[0].linearisation, np.array([fit.residual for fit in fits])
    statistics, thresholds = linear.detector.test(np.array([f.readings for f in fits]), residuals)
    alarms = statistics > thresholds
    if gross_sigmas:
        alarms |= (linear.normalised_residuals(residuals) > gross_sigmas).any(axis=1)
    if linear.protected.any():  # which a detector that looks only for attacks on buses could miss
        on_protected = linear.normalised_residuals(residuals)[:, linear.protected]
        alarms |= (on_protected > max(WILD_SIGMAS, gross_sigmas or 0)).any(axis=1)
    rows = zip(own, fits, alarms, statistics.tolist(), thresholds.tolist(), strict=True)
    for each, fit, alarm, statistic, threshold in rows:
        if linear.options.ac and not (alarm or each.is_plausible) and _has_mvar(linear):
            each = replace(each, problem="", is_plausible=True)  # the flows really have turned
        if threshold < np.inf and linear.detector.curve.degrees_of_freedom:
            status: Status = "alarm" if alarm else "clear"
            yield Verdict(
                each, status, each.problem, not each.is_plausible, statistic, threshold, fit
            )
        elif buses := linear.topology.unobservable_buses:
            yield _unanswered(each, unobservable(np.array(buses)))
        else:
            yield Verdict(each, "untestable", _NOTHING_TO_TEST, fit=fit)


def _has_mvar(linear: Linearisation) -> bool:
    """With those beside MW, readings of the wrong sign would not fit."""
    return bool((linear.options.points.quantity == Quantity.MVAR).any())


def _unanswered(snapshot: Snapshot, error: NoAnswerError) -> Verdict:
    if error.element != "bus":
        return Verdict(snapshot, "failed", str(error))
    return Verdict(snapshot, "unobservable", str(error), unseen=tuple(sorted(map(int, error.ids))))


def without_outliers(fitter: Fitter, verdict: Verdict, gross_sigmas: float | None) -> Verdict:
    """Where the noise has heavy tails, a new verdict with its outliers cut down to size.

    A check of single snapshots leaves those that are rarer than a tenth of its false alarms.
    """
    options, snapshot, fit = fitter.options, verdict.snapshot, verdict.fit
    tails = np.maximum(options.noise.tail if options.noise else 0, snapshot.tail)
    if not (fit and snapshot.is_plausible and tails.any()):
        return verdict
    rare = -float(special.ndtri(options.alarm.alpha / 20 / len(options.points)))
    tails = np.broadcast_to(tails, len(options.points))
    if not (excess := outlier_excess(fit, tails, gross_sigmas or rare)):
        return verdict
    values = snapshot.values.copy()
    values[list(excess)] -= list(excess.values())
    cut_down = replace(snapshot, values=values, excess=excess)
    return estimated_and_tested(fitter, [cut_down], gross_sigmas)[0]


def perhaps_wild(verdicts: Sequence[Verdict], gross_sigmas: float | None) -> set[Verdict]:
    """Those that are worth a search for wild meters."""
    by_fit = {
        fit: each
        for each in verdicts
        if each.snapshot.is_plausible and (fit := each.fit or each.diverged)
    }
    return {by_fit[fit] for fit in doubtful(by_fit, max(WILD_SIGMAS, gross_sigmas or 0))}


def without_wild_meters(
    fitter: Fitter, verdict: Verdict, given: Floats, gross_sigmas: float | None
) -> Snapshot | None:
    """Bad data removal: the snapshot with its wild meters taken out, or None if it has none.

    `given` are the readings as the file has them.
    """
    fit = verdict.fit or verdict.diverged
    assert fit
    with suppress(NoAnswerError):  # the first verdict then stands
        if clean := screened(fitter, fit, max(WILD_SIGMAS, gross_sigmas or 0)):
            wild = {column: float(given[column]) for column in clean.wild}
            return replace(verdict.snapshot, values=clean.values, wild=wild)
    return None


def tested_again(
    fitter: Fitter,
    first: Verdict,
    cleaned: Snapshot,
    never_usable: frozenset[int],
    gross_sigmas: float | None,
) -> Verdict:
    """A new verdict in the place of the `first`, for a snapshot that lost wild meters.

    A meter that has always been wild leaves the model, like one that was always blank.
    """
    lacking = replace(cleaned, configuration=cleaned.configuration.lacking(never_usable))
    (verdict,), options = estimated_and_tested(fitter, [lacking], gross_sigmas), fitter.options
    problem, statistic, threshold = verdict.problem, *first.overall
    if verdict.alarm is None:
        names = (options.points.label(options.grid, column) for column in cleaned.wild)
        problem += f" (left out as far off: {listed(names, 5)})"
    over = (statistic, threshold) if statistic and threshold and statistic > threshold else None
    return replace(verdict, snapshot=cleaned, problem=problem, with_wild=over)


def alarmed_by_setting(verdict: Verdict) -> Verdict:
    """One large residual may pass the detector. If a setting explains it, it is no wild meter."""
    if verdict.status != "clear" or not (fit := verdict.fit):
        return verdict
    largest = fit.linearisation.normalised_residuals(fit.residual).max(initial=0)
    explained = setting_gains(fit, fit.projected)[0].max(initial=0)
    return (
        replace(verdict, status="alarm") if min(largest**2, explained) > WILD_SIGMAS**2 else verdict
    )


def diagnosed(fitter: Fitter, verdict: Verdict, tries_devices: bool) -> Verdict:
    """An alarm with its likeliest causes, and the estimate without them."""
    if verdict.status != "alarm" or verdict.implausible:
        return verdict
    assert verdict.fit
    assert verdict.threshold is not None
    unit = float(np.sqrt(verdict.threshold)) if fitter.options.alarm.noiseless else 1.0
    try:
        diagnosis = diagnose(fitter, verdict.fit, unit, tries_devices)
    except NoAnswerError as error:
        return _unanswered(verdict.snapshot, error)
    return replace(verdict, fit=diagnosis.fit, diagnosis=diagnosis)


@dataclass(frozen=True, eq=False)
class Neighbour:
    """What a snapshot can tell the one before or after it about a stuck device."""

    stated: Configuration
    fit: PastFit

    @classmethod
    def of(cls, verdict: Verdict) -> Self | None:
        return cls(verdict.snapshot.configuration, verdict.fit.past()) if verdict.fit else None


def with_stuck_devices_confirmed(
    fitter: Fitter, verdicts: Sequence[Verdict], previous: Neighbour | None
) -> list[Verdict]:
    """An attack can match a stuck device by chance, but the device stays stuck for the whole move.

    So where the two fit alike, it is an attack if the snapshots beside it show no such device.
    """
    settled = list(verdicts)
    for place, verdict in enumerate(verdicts):
        if (found := verdict.diagnosis) and (attack := found.as_attack):
            before = Neighbour.of(settled[place - 1]) if place else previous
            beside = [before, *map(Neighbour.of, verdicts[place + 1 : place + 2])]
            fits = [n.fit for n in beside if n and n.stated == verdict.snapshot.configuration]
            if fits and not any(_shows_stuck_devices(fitter, each, found) for each in fits):
                settled[place] = replace(verdict, diagnosis=attack, fit=attack.fit)
    return settled


def _shows_stuck_devices(fitter: Fitter, fit: PastFit, found: Diagnosis) -> bool:
    stuck = found.fit.linearisation.configuration.stuck
    if set(stuck) <= set(fit.configuration.stuck):
        return True
    again = fitter.fit_one(replace(fit.configuration, stuck=stuck), fit.values)
    return bool(again and again.residual @ again.residual < fit.residual @ fit.residual)


def unless_frozen(verdict: Verdict) -> Verdict:
    """A noisy snapshot that repeats the last is not clear, since it says nothing of now."""
    if verdict.problem == FROZEN and verdict.alarm is False and (verdict.misfit or 0) > _NO_NOISE:
        return Verdict(verdict.snapshot, "untestable", FROZEN, implausible=True)
    return verdict
