"""A stretch of time in which a researcher's own attack or detector takes part."""

from collections import defaultdict, deque
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from itertools import groupby

import numpy as np

from gridmtd.arrays import Flags, Floats
from gridmtd.errors import InputError, NoAnswerError
from gridmtd.model.incident import OWN_ATTACK, WHOLE_GRID, Incident
from gridmtd.model.move import Move
from gridmtd.model.result import Record
from gridmtd.power.configuration import Configuration
from gridmtd.studies.attack_effects import Effect
from gridmtd.studies.day_script import Day
from gridmtd.studies.operating_day import DayTrials
from gridmtd.studies.own_trials import OwnCallables, Trial, checked_answer
from gridmtd.studies.trials import Experiment
from gridmtd.studies.true_grid import Moment

_HISTORY = 120  # earlier snapshots that a function is shown, as in the monitor's longest window


def with_own_attack(day: Day, own: OwnCallables) -> Day:
    """With no row of its kind among the events, the user's attack may act in any snapshot."""
    is_listed = any(each.kind == OWN_ATTACK for each in day.incidents)
    if is_listed and own.attack is None:
        raise InputError(
            f"the events have the kind {OWN_ATTACK}, which needs your own attack; in Python give "
            "attack=, or else remove those rows"
        )
    if is_listed or own.attack is None:
        return day
    throughout = Incident(OWN_ATTACK, WHOLE_GRID, 0, None, 1, day.trials, None)
    return replace(day, incidents=[*day.incidents, throughout])


class OwnDayTrials(DayTrials):
    """The blocks must run in order in one process, since each function sees what came before."""

    def __init__(self, experiment: Experiment, day: Day, own: OwnCallables) -> None:
        super().__init__(experiment, day)
        self.own, self._model = own, self.options.measurement_model()
        self._sigma = _frozen(self.world.points.sigma)
        self._read, self._tested = (deque[Trial](maxlen=_HISTORY) for _ in range(2))

    def _trial(self, moment: Moment, readings: Floats, rng: np.random.Generator) -> Trial:
        """With the move in force, and no history."""
        return Trial(
            moment.trial + 1,
            self.experiment.meters,
            self._sigma,
            _frozen(readings),
            None,
            None,
            rng,
            partial(self._false_readings, moment),
            move=self.day.moves[moment.configuration.move_number],
        )

    def _false_readings(self, moment: Moment, bias: Floats, move: Move | None) -> Floats:
        known = self.day.known if move is None else move
        return self.on_old_model(moment, bias[0], known)[0][None] / self._sigma

    def _attacks(
        self, moments: Sequence[Moment], honest: Floats, bias: Floats, rng: np.random.Generator
    ) -> tuple[Floats, list[Effect]]:
        added, effects = super()._attacks(moments, honest, bias, rng)
        if self.own.attack is None or self.experiment.clean:
            return added, effects
        world, changed = self.world, defaultdict(list)
        for row, moment in enumerate(moments):
            true, seen = moment.configuration, self._trial(moment, honest[row], rng)
            for index, incident in self.day.within(range(moment.trial, moment.trial + 1)):
                if incident.kind != OWN_ATTACK:
                    continue
                event = self._event(incident)
                answer = self.own.attack(
                    replace(seen, move=None, history=(*self._read,), event=event)
                )
                wanted = checked_answer("attack", answer, self._sigma.shape, seen.number)
                change = world.of_model(true, wanted * self.experiment.alterable / self._sigma)
                if change.any():
                    added[row] += world.as_read(true, change := change / world.gains(true))
                    changed[index].append((moment, change))
            self._read.append(seen)
        sizes = [each.size for each in self.day.incidents]
        return added, effects + [self.effect(at, sizes[at], some) for at, some in changed.items()]

    def _event(self, incident: Incident) -> Record:
        ids = self.world.grid.buses.id
        buses = ids[list(incident.buses)] if incident.buses else self.world.grid.network.bus_id
        times = {"first": incident.first, "last": incident.last}
        return {"buses": buses.tolist(), **times, "size": incident.size}

    def _test(
        self, moments: Sequence[Moment], values: Floats, rng: np.random.Generator
    ) -> tuple[Flags, Floats]:
        if self.own.detector is None:
            return super()._test(moments, values, rng)
        statistic, start = np.full(len(moments), np.nan), moments[0].trial
        for reported, group in groupby(moments, self._reported):
            rows = np.array([each.trial for each in group]) - start
            for row, residual, state in self._estimates(reported, rows.tolist(), values[rows]):
                seen = self._trial(moments[row], values[row], rng)
                seen = replace(seen, residual=_frozen(residual), state=_frozen(state))
                answer = self.own.detector(replace(seen, history=(*self._tested,)))
                statistic[row] = checked_answer("detector", answer, (), seen.number)
                self._tested.append(seen)
        return np.zeros(len(moments), dtype=bool), statistic  # alarms come later

    def _reported(self, moment: Moment) -> Configuration:
        """As the operator has it, without the wear, a stuck device or an unreported outage."""
        out = frozenset(each.row for each in self.day.during(moment.trial, "outage"))
        return self.options.configuration(moment.configuration.move_number, out)

    def _estimates(
        self, reported: Configuration, rows: list[int], values: Floats
    ) -> list[tuple[int, Floats, Floats]]:
        """Each snapshot that can be estimated, with its residual and state in the file's order.

        A meter that the estimate does not use has the residual 0, and a dead bus the state NaN.
        """
        found = []
        with suppress(NoAnswerError):
            topology = self._model.topology(reported)
            topology.require_observable()
            estimator, readings = self._model.at(reported), topology.readings(values)
            estimate, columns = estimator.estimate(readings), topology.columns
            in_sigmas = estimate.residual[:, : readings.shape[1]] / estimator.weights(readings)
            residual = np.zeros(values.shape)
            residual[:, columns] = in_sigmas[:, : len(columns)] * self._sigma[columns]
            places = topology.file_states
            state = np.where(places < 0, np.nan, estimate.state[:, places])
            found = [(rows[i], residual[i], state[i]) for i in np.flatnonzero(estimate.converged)]
        return found


def _frozen(values: Floats) -> Floats:
    """A copy that cannot be written to, so that no function alters what a later call is shown."""
    copy = np.array(values)
    copy.flags.writeable = False
    return copy
