"""Testing snapshots one by one, each in its own configuration."""

from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from gridmtd.arrays import Floats, Ints
from gridmtd.errors import NoAnswerError, listed
from gridmtd.model.meter_names import Quantity
from gridmtd.model.readings import Batch
from gridmtd.monitoring.estimation.fitting import Fits, Fitter, Unfitted
from gridmtd.monitoring.estimation.linearisation import Fit
from gridmtd.monitoring.faults.bad_data import WILD_SIGMAS
from gridmtd.monitoring.faults.diagnosis import Diagnoser, Diagnosis, meter_errors
from gridmtd.monitoring.faults.screening import doubtful, screened
from gridmtd.monitoring.inputs.plausibility import FROZEN, Plausibility
from gridmtd.monitoring.options import EstimatorOptions
from gridmtd.power.configuration import Configuration
from gridmtd.power.measurement_model import MeasurementModel

_LEAST_CURRENT = 3.0  # in σ. Nearer 0 a current's size has a kink, and its noise is not normal
_NO_NOISE = 1e-4  # of the threshold: the statistic of exact readings that were only rounded
_NOTHING_TO_TEST = "these meters and this move leave the detector nothing to test"
_NOT_CONVERGED = (
    "the estimate does not converge, even without the meters that are furthest off; check the "
    "readings' units, signs and statuses"
)


@dataclass(eq=False)
class Verdict:
    """`status` is clear, alarm, or why there is no answer: unobservable, untestable or failed.

    All of it is about the snapshot without its `wild` meters, just as if they had been blank. They
    are an alarm of their own, which `alarm` and `overall` take in.
    """

    row: int
    time: str
    configuration: Configuration
    values: Floats
    status: str = ""
    problem: str = ""
    implausible: bool = False  # whether `problem` is one of the readings as a whole
    statistic: float | None = None
    threshold: float | None = None
    fit: Fit | None = None  # after any mending
    diagnosis: Diagnosis | None = None
    wild: dict[int, float] = field(default_factory=dict)  # readings, by their meters' index
    with_wild: tuple[float, float] | None = None  # the statistic and threshold, if over it

    @property
    def alarm(self) -> bool | None:
        """None if the snapshot could not be tested."""
        return None if self.statistic is None else self.status == "alarm" or bool(self.wild)

    @property
    def wild_errors(self) -> dict[int, float]:
        """By how much each wild meter reads more than the estimate says that it should."""
        if not (self.fit and self.wild):
            return {}
        values, columns = self.values.copy(), list(self.wild)
        values[columns] = list(self.wild.values())
        return dict(zip(columns, meter_errors(self.fit, values, columns).tolist(), strict=True))

    @property
    def overall(self) -> tuple[float | None, float | None]:
        """The statistic and the threshold with the wild meters in.

        Where the estimate failed with them or the detector is blind to them, the statistic is the
        threshold plus the squares of their errors in σ.
        """
        if not (self.wild and self.fit and self.threshold):
            return self.statistic, self.threshold
        if self.with_wild:
            return self.with_wild
        errors = np.array(list(self.wild_errors.values()))
        sigmas = errors / self.fit.linearisation.options.points.sigma[list(self.wild)]
        return self.threshold + float(sigmas @ sigmas), self.threshold

    @property
    def misfit(self) -> float | None:
        """The statistic as a share of its threshold."""
        return (
            self.statistic / self.threshold
            if self.statistic is not None and self.threshold
            else None
        )


def in_parts(batches: Iterable[Batch], model: MeasurementModel) -> Iterator[Batch]:
    """Batches cut so that each has few configurations, since a verdict holds its linearisation."""
    for batch in batches:
        states = np.c_[batch.moves, batch.in_service]
        first, seen = 0, {states[0].tobytes()}
        for place in (np.flatnonzero((states[1:] != states[:-1]).any(axis=1)) + 1).tolist():
            seen.add(key := states[place].tobytes())
            if 2 * len(seen) > model.cache.capacity:
                yield batch[first:place]
                first, seen = place, {key}
        yield batch[first:]


class Checker:
    """With `gross_sigmas`, a normalised residual above that is an alarm too.

    With `test_repeats`, a snapshot that repeats the last keeps its answer if that is an alarm, or
    if it is free of noise, as a worked example is. That is not for summing evidence.
    """

    def __init__(
        self,
        options: EstimatorOptions,
        status_rows: Ints,
        gross_sigmas: float | None = None,
        test_repeats: bool = False,
    ) -> None:
        self._test_repeats = test_repeats
        self.options, self.fitter = options, Fitter(options)
        self._status_rows, self._gross_sigmas = status_rows, gross_sigmas
        # For snapshots that lost wild meters, which must share no linearisation with a swayed fit.
        self._second_fitter = Fitter(options, self.fitter.model)
        self._unread = np.ones(len(options.points), dtype=bool)  # in every snapshot so far
        self._unusable = self._unread.copy()  # unread or wild, likewise
        self._previous: Verdict | None = None
        self._currents = np.flatnonzero(options.points.quantity == Quantity.CURRENT)

    def verdicts(self, batches: Iterable[Batch]) -> Iterator[Verdict]:
        for batch in in_parts(batches, self.fitter.model):
            yield from self._check(batch)

    @cached_property
    def _plausibility(self) -> Plausibility:
        options, expected = self.options, np.full(len(self.options.points), np.nan)
        with suppress(NoAnswerError):
            model = self.fitter.model
            (topology := model.topology()).require_observable()
            readings = model.equations(model.usual).readings(topology.initial_guesses[0])
            readings *= topology.meters.sigma_mw
            expected[topology.columns] = readings[: len(topology.columns)]
        return Plausibility(options.points, expected, options.alarm.noiseless)

    def prepared(self, batch: Batch) -> list[Verdict]:
        """Verdicts that have a status only if they cannot be tested."""
        options, currents = self.options, self._currents
        fatal, reversed_ = self._plausibility.faults(batch.values)
        values = batch.values / options.gains
        if not options.alarm.noiseless:
            faint = abs(values[:, currents]) < _LEAST_CURRENT * options.points.sigma[currents]
            values[:, currents] = np.where(faint, np.nan, values[:, currents])
        self._unread &= np.isnan(values).all(axis=0)
        unread = frozenset(np.flatnonzero(self._unread).tolist())

        switched = batch.in_service != options.grid.branches.in_service[self._status_rows]
        configurations: dict[tuple[int, bytes], Configuration] = {}
        verdicts = []
        for place, move in enumerate(batch.moves.tolist()):
            if (
                configuration := configurations.get(key := (move, switched[place].tobytes()))
            ) is None:
                rows = frozenset(self._status_rows[switched[place]].tolist())
                configuration = configurations[key] = options.configuration(move, rows).lacking(
                    unread
                )
            verdict = Verdict(batch.rows[place], batch.times[place], configuration, values[place])
            verdict.problem = fatal[place] or reversed_[place]
            verdict.implausible = bool(verdict.problem)
            verdicts.append(verdict)
            verdict.status = "untestable" if fatal[place] else ""
        return verdicts

    def _check(self, batch: Batch) -> list[Verdict]:
        verdicts = self.prepared(batch)
        repeats = [each for each in verdicts if self._test_repeats and each.problem == FROZEN]
        for verdict in repeats:
            verdict.status, verdict.implausible = "", False
        self._test_all([each for each in verdicts if not each.status], screen=True)
        self._test_without_wild(verdicts, batch)
        neighbours = [self._previous, *verdicts, None]
        for before, verdict, after in zip(neighbours, verdicts, neighbours[2:], strict=False):
            found = verdict.diagnosis
            if found and found.as_attack and not self._stays_stuck(verdict, found, before, after):
                verdict.diagnosis, verdict.fit = found.as_attack, found.as_attack.fit
        for verdict in repeats:
            if verdict.alarm is False and (verdict.misfit or 0) > _NO_NOISE:
                verdict.status, verdict.implausible = "untestable", True
                verdict.statistic = verdict.threshold = verdict.fit = None
        self._previous = verdicts[-1]
        return verdicts

    def _test_all(
        self, verdicts: list[Verdict], screen: bool, unread: frozenset[int] = frozenset()
    ) -> None:
        """With `screen`, a snapshot that has wild meters only loses them, and gets no status."""
        fitter = self.fitter if screen else self._second_fitter
        diagnoser = Diagnoser(fitter, devices=self._gross_sigmas is None)
        configurations = [
            v.configuration.lacking(unread) if unread else v.configuration for v in verdicts
        ]
        if some := verdicts:
            for group in fitter.fit(configurations, np.array([each.values for each in verdicts])):
                own = [some[place] for place in group.places.tolist()]
                try:
                    if isinstance(group, Unfitted):
                        raise group.error
                    set_aside = self._screen(group, own) if screen else set()
                    self._test(group, own, set_aside, diagnoser)
                except NoAnswerError as error:
                    status = "unobservable" if error.element == "bus" else "failed"
                    for verdict in own:
                        verdict.status, verdict.problem = status, str(error)
                        verdict.implausible, verdict.fit, verdict.diagnosis = False, None, None
                        verdict.statistic = verdict.threshold = None

    def _screen(self, fits: Fits, verdicts: list[Verdict]) -> set[int]:
        """Take the wild meters out of some snapshots, and give the places of those that had any."""
        places, level = set(), max(WILD_SIGMAS, self._gross_sigmas or 0)
        for index in np.flatnonzero(doubtful(fits, level)).tolist():
            verdict = verdicts[index]
            if not verdict.implausible and (found := screened(self.fitter, fits[index], level)):
                verdict.values, verdict.wild = found.values, dict.fromkeys(found.wild, np.nan)
                places.add(index)
        return places

    def _test_without_wild(self, verdicts: list[Verdict], batch: Batch) -> None:
        """A meter that has always been wild leaves the model, like one that was always blank."""
        if self._unusable.any():
            self._unusable &= np.isnan([each.values for each in verdicts]).all(axis=0)
        again = []
        for verdict, given in zip(verdicts, batch.values, strict=True):
            if verdict.wild:
                verdict.wild = {column: float(given[column]) for column in verdict.wild}
                again.append(verdict)
        unread = frozenset(np.flatnonzero(self._unusable).tolist())
        self._test_all(again, screen=False, unread=unread)
        for verdict in again:
            if verdict.alarm is None:
                names = (self.options.points.name(self.options.grid, c) for c in verdict.wild)
                verdict.problem += f" (left out as far off: {listed(names, 5)})"

    def _stays_stuck(self, verdict: Verdict, found: Diagnosis, *neighbours: Verdict | None) -> bool:
        """An attack can match a stuck device by chance, but the device stays for the move."""
        stuck, doubted = found.fit.linearisation.configuration.stuck, False
        for other in neighbours:
            if other and other.fit and other.configuration == verdict.configuration:
                fit, linear = other.fit, other.fit.linearisation
                if set(stuck) <= set(linear.configuration.stuck):
                    return True
                again = self.fitter.fit_one(replace(linear.configuration, stuck=stuck), fit.values)
                if again and again.residual @ again.residual < fit.residual @ fit.residual:
                    return True
                doubted = True
        return not doubted

    def _test(
        self, fits: Fits, verdicts: list[Verdict], set_aside: set[int], diagnoser: Diagnoser
    ) -> None:
        linear = fits.linearisation
        if not fits[0].converged:
            for index, verdict in enumerate(verdicts):
                if index not in set_aside:
                    verdict.status, verdict.problem = "failed", verdict.problem or _NOT_CONVERGED
            return
        statistics, thresholds = linear.detector.test(fits.readings, fits.residual)
        alarms = statistics > thresholds
        if self._gross_sigmas:
            meters = linear.identifier.meters
            spread = np.sqrt(np.where(meters.strength > 0, meters.variance, np.inf))
            alarms |= (abs(fits.residual[:, : len(spread)]) > self._gross_sigmas * spread).any(
                axis=1
            )
        testable = np.isfinite(thresholds) & (linear.detector.curve.degrees_of_freedom > 0)
        rows = zip(
            verdicts, statistics.tolist(), thresholds.tolist(), alarms, testable, strict=True
        )
        for index, (verdict, statistic, threshold, alarm, tested) in enumerate(rows):
            if index in set_aside:
                verdict.with_wild = (statistic, threshold) if statistic > threshold else None
                continue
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
                unit = np.sqrt(threshold) if self.options.alarm.noiseless else 1.0
                verdict.diagnosis = diagnoser.diagnose(fit, unit)
                verdict.fit = verdict.diagnosis.fit
