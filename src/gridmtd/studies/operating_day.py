"""Trials as the snapshots of a stretch of time: load and moves change, and things go wrong."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from datetime import datetime, timedelta

import numpy as np

from gridmtd.arrays import Flags, Floats, Ints
from gridmtd.errors import InputError
from gridmtd.model.incident import DATA_ERRORS, OWN_ATTACK, Incident
from gridmtd.model.move import Move
from gridmtd.model.readings import Batch
from gridmtd.monitoring.checking.checker import Checker
from gridmtd.monitoring.options import EstimatorOptions
from gridmtd.power.cache import Cache
from gridmtd.studies.attack_effects import Effect
from gridmtd.studies.attackers import ATTACKERS
from gridmtd.studies.attackers.attacker import Attacker
from gridmtd.studies.day_script import Day
from gridmtd.studies.trials import Experiment, Tested, Trials
from gridmtd.studies.true_grid import Moment, TrueGrid

_MIDNIGHT = datetime(2026, 1, 1)
_KEPT_BLOCKS = 4  # of random numbers: the present one, and those that a replay reaches back to
_KEPT_ATTACKERS = 32


class DayTrials(Trials):
    """Attacks that overlap act in turn, each on the state that the earlier ones suggest.

    The test of each snapshot allows for wrong data.
    """

    def __init__(self, experiment: Experiment, day: Day) -> None:
        super().__init__(experiment)
        if experiment.clean:
            day = replace(day, incidents=[each for each in day.incidents if each.kind == "outage"])
        self.day, self.world = day, TrueGrid(experiment, day, self._draws_of)
        self._grid, points = experiment.meters.grid, self.world.points
        self._draws, self._attackers = Cache(_KEPT_BLOCKS), Cache(_KEPT_ATTACKERS)
        outages = {each.row for each in day.incidents if each.kind == "outage"}
        self._status_rows: Ints = np.array(sorted(outages), dtype=np.int64)
        self.options = EstimatorOptions(
            self._grid,
            points,
            self._status_rows,
            day.moves,
            day.known,
            experiment.alarm,
            experiment.model == "ac",
            day.errors,
            day.zero_injection,
        )
        listed = zip(
            points.quantity.tolist(), points.terminal.tolist(), points.row.tolist(), strict=True
        )
        self._column: dict[object, int] = {point: column for column, point in enumerate(listed)}
        for each in day.incidents:
            if each.kind == "meter" and each.meter not in self._column:
                raise InputError(f"the faulty meter {each.where} is not among the meters; add it")
            if each.kind == "stuck" and each.row + 1 not in day.devices:
                raise InputError(f"branch {each.where} has no device to be stuck; check the events")

    @property
    def columns(self) -> list[str]:
        statuses = [
            f"status:{self._grid.branch_key(row + 1)}" for row in self._status_rows.tolist()
        ]
        return ["move"] * (len(self.day.moves) > 1) + statuses + super().columns

    def data_errors(self) -> Iterator[list[object]]:
        """Rows of the truth: kind, where, first, last, and the error in percent."""
        errors = self.world.parameter_errors
        branches = [self._grid.branch_key(row) for row in range(1, len(self._grid.branches) + 1)]
        places = [branches] * len(errors.branches) + [self.experiment.meters.names]
        for kind, names, logs in zip(
            DATA_ERRORS, places, [*errors.branches, errors.gains], strict=True
        ):
            for where, error in zip(names, (100 * np.expm1(logs)).tolist(), strict=True):
                if error:
                    yield [kind, where, 1, self.day.trials, error]

    def _statuses(self, trial: int) -> Flags:
        return ~np.isin(self._status_rows, [e.row for e in self.day.during(trial, "outage")])

    def _rows(self, start: int, values: Floats) -> list[list[object]]:
        rows: list[list[object]] = []
        for trial, row in enumerate(values.round(6).tolist(), start):
            time: object = trial + 1
            if self.day.periods is None:
                since = timedelta(days=trial / self.day.trials)
                time = (_MIDNIGHT + since).isoformat(
                    " ", "seconds" if self.day.trials <= 86400 else "microseconds"
                )
            move = [self.day.move_number(trial)] * (len(self.day.moves) > 1)
            rows.append([time, *move, *self._statuses(trial).astype(int).tolist(), *row])
        return rows

    def _block_draws(self, rng: np.random.Generator) -> tuple[Floats, Floats]:
        """Trials by nodes for the jitter, and trials by meters for the noise."""
        jitter = rng.standard_normal((self.block, self._grid.network.nodes))
        return jitter, self._noise(rng, self.block, len(self.world.points))

    def _draws_of(self, trial: int) -> tuple[Floats, Floats]:
        """Those of any trial, made again from its block's stream if need be."""
        block, row = divmod(trial, self.block)

        def drawn() -> tuple[Floats, Floats]:
            self._biases(rng := self.stream(block), 1)
            return self._block_draws(rng)

        jitter, noise = self._draws.get(block, drawn)
        return jitter[row], noise[row]

    def _trials(self, start: int, bias: Floats, rng: np.random.Generator) -> Tested:
        draws, trials = self._block_draws(rng), range(start, start + len(bias))
        self._draws.get(start // self.block, lambda: draws)
        moments, honest = self.world.honest(trials)
        honest += draws[1][: len(bias)] * self.world.points.sigma
        for trial in trials:
            for each in self.day.during(trial, "meter"):
                honest[trial - start, self._column[each.meter]] += each.size or 0
        added, effects = self._attacks(moments, honest, bias, rng)
        values = honest + added
        raised, statistic = self._test(moments, values, rng)
        return Tested(raised, statistic, values / self.world.points.sigma, effects)

    def _test(
        self, moments: Sequence[Moment], values: Floats, rng: np.random.Generator
    ) -> tuple[Flags, Floats]:
        """Each snapshot's alarm, and a statistic that is NaN where it could not be tested."""
        trials = [each.trial for each in moments]
        if not self.day.is_tested:
            return np.zeros(len(trials), dtype=bool), np.zeros(len(trials))
        statuses = np.array([self._statuses(trial) for trial in trials])
        moves = np.array([each.configuration.move_number for each in moments])
        batch = Batch(trials, [""] * len(trials), values, statuses, moves)
        outcomes = [verdict.status for verdict in Checker(self.options).verdicts([batch])]
        raised = np.array(outcomes) == "alarm"
        return raised, np.where(np.isin(outcomes, ("alarm", "clear")), raised, np.nan)

    def _attacks(
        self, moments: Sequence[Moment], honest: Floats, bias: Floats, rng: np.random.Generator
    ) -> tuple[Floats, list[Effect]]:
        """What the drawn and the scripted attacks add to the readings, and what the latter do."""
        world, added, effects = self.world, np.zeros(honest.shape), []
        start, suggested = moments[0].trial, list(moments)
        for row in np.flatnonzero(bias.any(axis=1)).tolist():
            added[row], suggested[row] = self.on_old_model(moments[row], bias[row], self.day.known)
        for index, incident in self.day.within(range(start, start + len(moments))):
            if not incident.is_attack or incident.kind == OWN_ATTACK:
                continue
            changed = []
            for moment in moments[max(incident.first - 1 - start, 0) : incident.last - start]:
                row = moment.trial - start
                forgery = self._attacker(index, incident, moment).forge(suggested[row])
                added[row] += world.as_read(moment.configuration, forgery.change)
                suggested[row] = replace(moment, state=forgery.state)
                changed.append((moment, forgery.change))
            size = self._attacker(index, incident, changed[0][0]).size
            effects.append(self.effect(index, size, changed))
        return added, effects

    def effect(
        self, index: int, size: float | None, changed: Sequence[tuple[Moment, Floats]]
    ) -> Effect:
        sums, count = np.zeros(len(self._grid.branches)), 0
        for false_flows in self.world.false_flows(changed):
            sums, count = sums + false_flows, count + 1
        return Effect(index, changed[0][0].trial + 1, changed[-1][0].trial + 1, size, sums, count)

    def on_old_model(self, moment: Moment, bias: Floats, move: Move) -> tuple[Floats, Moment]:
        """h(x + c) − h(x) on the file's data, for a bias on each of its nodes; and x + c.

        The first is in each meter's own unit, and 0 where the meter is protected.
        """
        world, true = self.world, moment.configuration
        stale, shifted = world.model.equations(world.on_file(true, move)), moment.state.copy()
        by_row = np.zeros(len(self._grid.buses))
        by_row[self._grid.network.bus_row] = bias
        shifted[: stale.network.nodes] += by_row[stale.network.bus_row]
        after, before = stale.readings(np.array([shifted, moment.state]))
        change = np.where(world.protected(true), 0.0, (after - before) / world.gains(true))
        return world.as_read(true, change), replace(moment, state=shifted)

    def _attacker(self, index: int, incident: Incident, moment: Moment) -> Attacker:
        """The attack is planned afresh for each set of statuses, at the first trial that has it."""
        switched = moment.configuration.switched

        def planned() -> Attacker:
            trials = range(incident.first - 1, moment.trial + 1)
            first = next(t for t in trials if self.world.configuration(t).switched == switched)
            return ATTACKERS[incident.kind](incident, self.world, self.world.moment(first))

        return self._attackers.get((index, switched), planned)
