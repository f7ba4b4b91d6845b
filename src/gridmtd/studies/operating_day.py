"""Trials as the snapshots of a stretch of time: load and moves change, and things go wrong."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from datetime import datetime, timedelta
from functools import cached_property
from itertools import groupby

import numpy as np

from gridmtd.arrays import Flags, Floats, Ints
from gridmtd.errors import InputError
from gridmtd.model.corrections import Corrections
from gridmtd.model.data_errors import DataErrors
from gridmtd.model.incident import Incident
from gridmtd.model.meter_names import Quantity
from gridmtd.model.move import Move
from gridmtd.model.period import Period
from gridmtd.model.readings import Batch, MeterPoints
from gridmtd.monitoring.checking.checker import Checker
from gridmtd.monitoring.options import EstimatorOptions
from gridmtd.power.configuration import Configuration
from gridmtd.power.loading import readings_from_loads
from gridmtd.power.measurement_model import MeasurementModel
from gridmtd.studies.trials import Experiment, Tested, Trials

_LEAST_LOAD, _MOST_LOAD, _LEAST_AT = 0.73, 0.97, 4 / 24  # of the case's, and the time of day
_MIDNIGHT = datetime(2026, 1, 1)


@dataclass(frozen=True, eq=False)
class Day:
    """`moves` and `periods` each share the trials evenly. `periods` of None is a made-up day."""

    moves: dict[int, Move]
    known: Move
    periods: Sequence[Period] | None
    jitter: float  # a share of each bus's load
    incidents: Sequence[Incident]
    errors: DataErrors
    wear_seed: int


class DayTrials(Trials):
    """The attacker adds h(x + c) − h(x) on the file's model. The test allows for wrong data."""

    def __init__(self, experiment: Experiment, day: Day) -> None:
        super().__init__(experiment)
        self._day, self._grid, ac = day, experiment.meters.grid, experiment.model == "ac"
        self._points = points = MeterPoints.of_meters(experiment.meters)
        self._model = MeasurementModel(self._grid, points, ac)
        outages = {each.row for each in day.incidents if each.kind == "outage"}
        self._status_rows: Ints = np.array(sorted(outages), dtype=np.int64)
        self._options = EstimatorOptions(
            self._grid,
            points,
            self._status_rows,
            day.moves,
            day.known,
            experiment.alarm,
            ac,
            day.errors,
        )
        listed = zip(
            points.quantity.tolist(), points.terminal.tolist(), points.row.tolist(), strict=True
        )
        self._column: dict[object, int] = {point: column for column, point in enumerate(listed)}
        for each in day.incidents:
            if each.kind == "meter" and each.meter not in self._column:
                raise InputError(f"the faulty meter {each.where} is not among the meters; add it")
            if each.kind == "stuck" and each.row + 1 not in day.moves[min(day.moves)]:
                raise InputError(f"branch {each.where} has no device to be stuck; check the events")

    @cached_property
    def parameter_errors(self) -> Corrections:
        """Drawn for every possible meter, so that it does not depend on which are read."""
        errors, meters = self._day.errors, self.experiment.meters
        rng = np.random.default_rng(self._day.wear_seed)
        branches = errors.model * rng.standard_normal((3, len(self._grid.branches)))
        gains = errors.meter * rng.standard_normal((2, meters.grid.network.terminals))
        gains = gains[np.minimum(meters.quantity, 1), meters.place] * (
            meters.quantity <= Quantity.MVAR
        )
        return Corrections(branches, gains, np.zeros(0), np.zeros(0))

    @property
    def columns(self) -> list[str]:
        statuses = [
            f"status:{self._grid.branch_key(row + 1)}" for row in self._status_rows.tolist()
        ]
        return ["move"] * (len(self._day.moves) > 1) + statuses + super().columns

    def truth(self) -> Iterator[list[object]]:
        """Rows of kind, where, first, last and size. Errors are in percent."""
        for each in self._day.incidents:
            size = self._stuck_ratio(each) if each.kind == "stuck" else each.size
            yield [each.kind, each.where, each.first, each.last, size]
        names = [self._grid.branch_key(row) for row in range(1, len(self._grid.branches) + 1)]
        kinds = zip(
            ("x_error", "r_error", "charging_error"), self.parameter_errors.branches, strict=True
        )
        for kind, places, errors in (
            *((kind, names, errors) for kind, errors in kinds),
            ("gain_error", self.experiment.meters.names, self.parameter_errors.gains),
        ):
            for where, error in zip(places, (100 * np.expm1(errors)).tolist(), strict=True):
                if error:
                    yield [kind, where, 1, self.experiment.trials, error]

    def _move(self, trial: int) -> int:
        return min(self._day.moves) + trial * len(self._day.moves) // self.experiment.trials

    def _during(self, trial: int, *kinds: str) -> list[Incident]:
        return [
            e for e in self._day.incidents if e.kind in kinds and e.first <= trial + 1 <= e.last
        ]

    def _statuses(self, trial: int) -> Flags:
        return ~np.isin(self._status_rows, [e.row for e in self._during(trial, "outage")])

    def _stuck_ratio(self, incident: Incident) -> float:
        before = self._day.moves.get(self._move(incident.first - 1) - 1, Move())
        return incident.size or before.get(incident.row + 1, 1.0)

    def _configuration(self, trial: int) -> Configuration:
        """As it truly is."""
        out = frozenset(e.row for e in self._during(trial, "outage", "open"))
        stuck = [(e.row, self._stuck_ratio(e)) for e in self._during(trial, "stuck")]
        number = self._move(trial)
        return Configuration(
            self._day.moves[number],
            number,
            tuple(stuck),
            corrections=self.parameter_errors,
            switched=out,
        )

    def _rows(self, start: int, values: Floats) -> list[list[object]]:
        rows: list[list[object]] = []
        for trial, row in enumerate(values.round(6).tolist(), start):
            time: object = trial + 1
            if self._day.periods is None:
                since = timedelta(days=trial / self.experiment.trials)
                time = (_MIDNIGHT + since).isoformat(
                    " ", "seconds" if self.experiment.trials <= 86400 else "microseconds"
                )
            move = [self._move(trial)] * (len(self._day.moves) > 1)
            rows.append([time, *move, *self._statuses(trial).astype(int).tolist(), *row])
        return rows

    def _trials(self, start: int, bias: Floats, rng: np.random.Generator) -> Tested:
        network, trials = self._grid.network, range(start, start + len(bias))
        jitter = self._day.jitter * rng.standard_normal((self.block, network.nodes))[: len(bias)]
        load_mw, share = self._load(np.array(trials), 1 + jitter)
        values = np.zeros((len(bias), len(self._points)))
        shift = np.zeros((len(bias), len(self._grid.buses)))
        shift[:, network.bus_row] = bias
        for trial in trials:
            for each in self._during(trial, "attack"):
                shift[trial - start, each.row] += each.size or 0
            for each in self._during(trial, "meter"):
                values[trial - start, self._column[each.meter]] += each.size or 0
        for configuration, group in groupby(trials, self._configuration):
            some = np.array(list(group)) - start
            values[some] += self._read(configuration, load_mw[some], share[some], shift[some])
        values += self._noise(rng, len(bias), len(self._points)) * self._points.sigma

        statuses = np.array([self._statuses(trial) for trial in trials])
        batch = Batch(
            list(trials),
            [""] * len(bias),
            values,
            statuses,
            np.array([self._move(t) for t in trials]),
        )
        outcomes = [verdict.status for verdict in Checker(self._options).verdicts([batch])]
        raised = np.array(outcomes) == "alarm"
        verdict = np.where(np.isin(outcomes, ("alarm", "clear")), raised, np.nan)
        return Tested(raised, verdict, values / self._points.sigma)

    def _load(self, trials: Ints, jitter: Floats) -> tuple[Floats, Floats]:
        """Each node's MW, and the share of its MVAr in the case."""
        base = self._grid.network.load_mw
        periods = self._day.periods
        when = trials / self.experiment.trials
        if periods is None:
            rise = (1 - np.cos(2 * np.pi * (when - _LEAST_AT)))[:, None] / 2
            share = (_LEAST_LOAD + (_MOST_LOAD - _LEAST_LOAD) * rise) * jitter
            return base * share, share
        load = (
            np.array([periods[int(each * len(periods) + 1e-9)].load_mw for each in when]) * jitter
        )
        return load, np.divide(load, base, out=jitter.copy(), where=base != 0)

    def _read(self, true: Configuration, load_mw: Floats, share: Floats, shift: Floats) -> Floats:
        """What the meters read without noise, with the attacker's false readings added."""
        states, readings = readings_from_loads(self._model, true, load_mw, share)
        stale = self._model.equations(
            replace(true, move=self._day.known, stuck=(), corrections=None)
        )
        shifted, columns = states.copy(), self._model.topology(true).columns
        shifted[:, : stale.network.nodes] += shift[:, stale.network.bus_row]
        readings *= np.exp(self.parameter_errors.gains[columns])
        readings += stale.readings(shifted) - stale.readings(states)
        values = np.zeros((len(states), len(self._points)))
        values[:, columns] = readings * stale.meters.sigma_mw
        return values
