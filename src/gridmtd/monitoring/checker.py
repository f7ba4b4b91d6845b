"""Testing snapshots one by one, each in its own situation."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from gridmtd.arrays import Floats, Ints
from gridmtd.errors import NoAnswerError
from gridmtd.model.meter_names import Quantity
from gridmtd.model.readings import Batch
from gridmtd.monitoring.diagnosis import Diagnoser, Diagnosis, linear_residual
from gridmtd.monitoring.fitting import Fits, Fitter, Unfitted
from gridmtd.monitoring.linearisation import Fit
from gridmtd.monitoring.plausibility import FROZEN, Plausibility
from gridmtd.monitoring.setting import Setting, Situation
from gridmtd.power.meter_model import MeterModel

_LEAST_CURRENT = 3.0  # in σ. Nearer 0 a current's size has a kink, and its noise is not normal
_NO_NOISE = 1e-4  # of the threshold: the statistic of exact readings that were only rounded
_NOTHING_TO_TEST = "these meters and this move leave the detector nothing to test"
_NOT_CONVERGED = "the estimate does not converge; check the readings' units, signs and statuses"


@dataclass(eq=False)
class Verdict:
    """`status` is clear, alarm, or why there is no answer: unobservable, untestable or failed."""

    row: int
    time: str
    situation: Situation
    values: Floats
    status: str = ""
    problem: str = ""
    implausible: bool = False  # whether `problem` is one of the readings as a whole
    statistic: float | None = None
    threshold: float | None = None
    fit: Fit | None = None  # after any mending
    diagnosis: Diagnosis | None = None

    @property
    def misfit(self) -> float | None:
        """The statistic as a share of its threshold."""
        return (
            self.statistic / self.threshold
            if self.statistic is not None and self.threshold
            else None
        )


class Checker:
    """With `gross_sigmas`, a normalised residual above that is an alarm too.

    With `test_repeats`, a snapshot that repeats the last keeps its answer if that is an alarm, or
    if it is free of noise, as a worked example is. That is not for summing evidence.
    """

    def __init__(
        self,
        setting: Setting,
        status_rows: Ints,
        gross_sigmas: float | None = None,
        test_repeats: bool = False,
    ) -> None:
        self._test_repeats = test_repeats
        self.setting, self.fitter = setting, Fitter(setting)
        self._status_rows, self._gross_sigmas = status_rows, gross_sigmas
        self._diagnoser = Diagnoser(self.fitter, devices=gross_sigmas is None)
        self._unread = np.ones(len(setting.points), dtype=bool)  # in every snapshot so far
        self._previous: Verdict | None = None
        self._currents = np.flatnonzero(setting.points.quantity == Quantity.CURRENT)

    def verdicts(self, batches: Iterable[Batch]) -> Iterator[Verdict]:
        for batch in batches:
            yield from self._check(batch)

    @cached_property
    def _plausibility(self) -> Plausibility:
        setting, expected = self.setting, np.full(len(self.setting.points), np.nan)
        with suppress(NoAnswerError):
            topology = self.fitter.topology(Situation(min(setting.moves)))
            model = MeterModel(topology.meters, topology.first_ratios, setting.ac)
            readings = model.readings(topology.homes[0]) * topology.meters.sigma_mw
            expected[topology.columns] = readings[: len(topology.columns)]
        return Plausibility(setting.points, expected, setting.alarm.noiseless)

    def prepared(self, batch: Batch) -> list[Verdict]:
        """Verdicts with their situations and values, and a status only if they cannot be tested."""
        setting, currents = self.setting, self._currents
        fatal, reversed_ = self._plausibility.faults(batch.values)
        values = batch.values / setting.gains
        if not setting.alarm.noiseless:
            faint = values[:, currents] < _LEAST_CURRENT * setting.points.sigma[currents]
            values[:, currents] = np.where(faint, np.nan, values[:, currents])
        self._unread &= np.isnan(values).all(axis=0)
        unread = frozenset(np.flatnonzero(self._unread).tolist())

        switched = batch.in_service != setting.grid.branches.in_service[self._status_rows]
        situations: dict[tuple[int, bytes], Situation] = {}
        verdicts = []
        for place, move in enumerate(batch.moves.tolist()):
            if (situation := situations.get(key := (move, switched[place].tobytes()))) is None:
                rows = frozenset(self._status_rows[switched[place]].tolist())
                situation = situations[key] = Situation(move, rows, unread=unread)
            verdict = Verdict(batch.rows[place], batch.times[place], situation, values[place])
            verdict.problem = fatal[place] or reversed_[place]
            verdict.implausible = bool(verdict.problem)
            verdicts.append(verdict)
            verdict.status = "untestable" if fatal[place] else ""
        return verdicts

    def _check(self, batch: Batch) -> list[Verdict]:
        verdicts, groups = self.prepared(batch), defaultdict[Situation, list[Verdict]](list)
        repeats = [each for each in verdicts if self._test_repeats and each.problem == FROZEN]
        for verdict in repeats:
            verdict.status, verdict.implausible = "", False
        for verdict in verdicts:
            if not verdict.status:
                groups[verdict.situation].append(verdict)
        for situation, some in groups.items():
            for group in self.fitter.fit(situation, np.array([each.values for each in some])):
                own = [some[place] for place in group.places.tolist()]
                try:
                    if isinstance(group, Unfitted):
                        raise group.error
                    self._test(group, own)
                except NoAnswerError as error:
                    status = "unobservable" if error.element == "bus" else "failed"
                    for verdict in own:
                        verdict.status, verdict.problem = status, str(error)
                        verdict.implausible, verdict.fit, verdict.diagnosis = False, None, None
        neighbours = [self._previous, *verdicts, None]
        for before, verdict, after in zip(neighbours, verdicts, neighbours[2:], strict=False):
            found = verdict.diagnosis
            if found and found.as_attack and not self._stays_stuck(verdict, found, before, after):
                verdict.diagnosis, verdict.fit = found.as_attack, found.as_attack.fit
        for verdict in repeats:
            if verdict.status == "clear" and (verdict.misfit or 0) > _NO_NOISE:
                verdict.status, verdict.implausible = "untestable", True
                verdict.statistic = verdict.threshold = verdict.fit = None
        self._previous = verdicts[-1]
        return verdicts

    def _stays_stuck(self, verdict: Verdict, found: Diagnosis, *neighbours: Verdict | None) -> bool:
        """An attack can match a stuck device by chance, but the device stays for the move."""
        stuck, doubted = found.fit.linearisation.situation.stuck, False
        for other in neighbours:
            if other and other.fit and other.situation == verdict.situation:
                fit, near = other.fit, other.fit.linearisation
                if set(stuck) <= set(near.situation.stuck):
                    return True
                again = self.fitter.fit_one(replace(near.situation, stuck=stuck), fit.values)
                if again and again.residual @ again.residual < fit.residual @ fit.residual:
                    return True
                doubted = True
        return not doubted

    def _test(self, fits: Fits, verdicts: list[Verdict]) -> None:
        near = fits.linearisation
        if not fits[0].converged:
            for index, verdict in enumerate(verdicts):
                self._rescue(fits[index], verdict)
            return
        statistics, thresholds = near.detector.test(fits.readings, fits.residual)
        alarms = statistics > thresholds
        if self._gross_sigmas:
            meters = near.identifier.meters
            spread = np.sqrt(np.where(meters.strength > 0, meters.variance, np.inf))
            alarms |= (abs(fits.residual[:, : len(spread)]) > self._gross_sigmas * spread).any(
                axis=1
            )
        testable = np.isfinite(thresholds) & (near.detector.curve.degrees_of_freedom > 0)
        rows = zip(
            verdicts, statistics.tolist(), thresholds.tolist(), alarms, testable, strict=True
        )
        for index, (verdict, statistic, threshold, alarm, tested) in enumerate(rows):
            verdict.fit = fit = fits[index]
            if not tested:
                verdict.status, verdict.problem, verdict.implausible = (
                    "untestable",
                    _NOTHING_TO_TEST,
                    False,
                )
                continue
            verdict.status = "alarm" if alarm else "clear"
            verdict.statistic, verdict.threshold = statistic, threshold
            if alarm and not verdict.implausible:
                unit = np.sqrt(threshold) if self.setting.alarm.noiseless else 1.0
                verdict.diagnosis = self._diagnoser.diagnose(fit, unit)
                verdict.fit = verdict.diagnosis.fit if verdict.diagnosis else fit

    def _rescue(self, fit: Fit, verdict: Verdict) -> None:
        """If wild readings are all that is wrong: an alarm, on the statistic of one linear step."""
        found = None if verdict.implausible else self._diagnoser.diagnose(fit)
        if found is None or found.cause != "meter":
            verdict.status, verdict.problem = "failed", verdict.problem or _NOT_CONVERGED
            return
        residual = linear_residual(fit, fit.missing)[None]
        statistic, threshold = fit.linearisation.detector.test(fit.readings[None], residual)
        verdict.status, verdict.fit, verdict.diagnosis = "alarm", found.fit, found
        verdict.statistic, verdict.threshold = float(statistic[0]), float(threshold[0])
