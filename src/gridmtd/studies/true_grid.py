"""The grid of a simulated day as it truly is: worn, loaded, moved and switched."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import groupby

import numpy as np

from gridmtd.arrays import Flags, Floats, Ints
from gridmtd.errors import NoAnswerError
from gridmtd.model.corrections import Corrections
from gridmtd.model.meter_names import Quantity
from gridmtd.model.meters import Meters
from gridmtd.model.move import Move
from gridmtd.model.readings import MeterPoints
from gridmtd.power.configuration import Configuration
from gridmtd.power.loading import readings_from_loads
from gridmtd.power.measurement_model import MeasurementModel
from gridmtd.power.meter_equations import MeterEquations
from gridmtd.power.meter_pattern import MeterPattern
from gridmtd.studies.day_script import Day
from gridmtd.studies.trials import Experiment


@dataclass(frozen=True, eq=False)
class Moment:
    """One trial, counted from 0. `state` is on the network that its statuses leave live."""

    trial: int
    configuration: Configuration
    state: Floats
    noise: Floats  # on each of the experiment's meters, in units of σ


class TrueGrid:
    """`draws` gives a trial's standard normal numbers: for each node's load, and for each meter.

    Attacks are worked out on `model`, whose readings include any exact zero injections. A *change*
    is a vector over those readings, in units of σ and before each meter's error of gain.
    """

    def __init__(
        self, experiment: Experiment, day: Day, draws: Callable[[int], tuple[Floats, Floats]]
    ) -> None:
        self.day, self.meters, self.grid = day, experiment.meters, experiment.meters.grid
        self.points, self._draws = MeterPoints.of_meters(experiment.meters), draws
        self._alterable = experiment.alterable
        self._metered = MeasurementModel(self.grid, self.points, experiment.model == "ac")
        self.model = (
            replace(self._metered, zero_injection=True) if day.zero_injection else self._metered
        )

    @cached_property
    def parameter_errors(self) -> Corrections:
        """Drawn for every possible meter, so that it does not depend on which are read."""
        errors, meters = self.day.errors, self.meters
        rng = np.random.default_rng(self.day.wear_seed)
        branches = errors.model * rng.standard_normal((3, len(self.grid.branches)))
        gains = errors.meter * rng.standard_normal((2, meters.grid.network.terminals))
        gains = gains[np.minimum(meters.quantity, 1), meters.place] * (
            meters.quantity <= Quantity.MVAR
        )
        return Corrections(branches, gains, np.zeros(0), np.zeros(0))

    def configuration(self, trial: int) -> Configuration:
        day, number = self.day, self.day.move_number(trial)
        return Configuration(
            day.moves[number],
            number,
            tuple((each.row, day.stuck_ratio(each)) for each in day.during(trial, "stuck")),
            corrections=self.parameter_errors,
            switched=frozenset(each.row for each in day.during(trial, "outage", "open")),
        )

    def honest(self, trials: range) -> tuple[list[Moment], Floats]:
        """The moments of some trials, and what the meters read in their own units, less noise."""
        jitter, noise = map(np.array, zip(*map(self._draws, trials), strict=True))
        factors = 1 + self.day.jitter * jitter
        load_mw, share = self.day.load(self.grid.network, np.array(trials), factors)
        moments, values = [], np.zeros(noise.shape)
        for true, group in groupby(trials, self.configuration):
            rows = np.array(list(group)) - trials.start
            states, read = readings_from_loads(self._metered, true, load_mw[rows], share[rows])
            columns = self._metered.topology(true).columns
            scale = np.exp(self.parameter_errors.gains[columns]) * self.points.sigma[columns]
            values[np.ix_(rows, columns)] = read * scale
            moments += [
                Moment(trials[row], true, state, noise[row])
                for row, state in zip(rows.tolist(), states, strict=True)
            ]
        return moments, values

    def moment(self, trial: int) -> Moment:
        return self.honest(range(trial, trial + 1))[0][0]

    def on_file(self, true: Configuration, move: Move) -> Configuration:
        """The grid as its file has it, with the true statuses and some move."""
        return replace(true, move=move, stuck=(), corrections=None)

    def of_model(self, true: Configuration, by_meter: Floats) -> Floats:
        """From a value for each of the experiment's meters, to one for each reading of `model`.

        An exact zero injection gets 0.
        """
        topology = self.model.topology(true)
        return np.concatenate([by_meter[topology.columns], np.zeros(len(topology.exact))])

    def protected(self, true: Configuration) -> Flags:
        """The readings of `model` that no attacker can alter."""
        return np.asarray(self.of_model(true, self._alterable.astype(float)) == 0)

    def gains(self, true: Configuration) -> Floats:
        return np.exp(self.of_model(true, self.parameter_errors.gains))

    def as_read(self, true: Configuration, change: Floats) -> Floats:
        """What a change adds to the experiment's meters, in their own units."""
        columns, added = self.model.topology(true).columns, np.zeros(len(self.points))
        added[columns] = (change * self.gains(true))[: len(columns)] * self.points.sigma[columns]
        return added

    def equations_at(self, configuration: Configuration, slots: Ints) -> MeterEquations:
        """Of meters with a σ of 1 in some slots. The Jacobian has a column for every state."""
        grid = self.model.topology(configuration).grid
        return self.equations_of(configuration, Meters(grid, slots, np.ones(1)))

    def equations_of(self, configuration: Configuration, meters: Meters) -> MeterEquations:
        model, unmoved = self.model, configuration.without_move

        def build() -> MeterEquations:
            every = np.arange(meters.grid.network.nodes * (1 + model.ac))
            return MeterEquations(MeterPattern(meters, model.ac, every), unmoved)

        key = TrueGrid, unmoved, meters.slot.tobytes(), meters.sigma_mw.tobytes()
        equations = model.cache.get(key, build)
        return equations.under(configuration.line_ratios(equations.network))

    def flow_equations(self, configuration: Configuration) -> MeterEquations:
        """Of the MW into each line at its from end."""
        network = self.model.topology(configuration).network
        return self.equations_at(configuration, network.nodes + np.arange(network.lines))

    def false_flows(self, changed: Sequence[tuple[Moment, Floats]]) -> Iterator[Floats]:
        """What each change does to the estimated MW of every branch, by row.

        The estimate is by weighted least squares on the true data, with no noise, and it drops no
        reading. A snapshot that cannot be estimated is left out.
        """
        for _, group in groupby(changed, lambda each: each[0].configuration.switched):
            moments, changes = zip(*group, strict=True)
            true, states = moments[0].configuration, np.array([each.state for each in moments])
            estimator = self.model.at(true, states[0])
            ratios = np.array([m.configuration.line_ratios(estimator.network) for m in moments])
            readings = estimator.equations.under(ratios.T).readings(states) + changes
            with suppress(NoAnswerError):
                estimator.topology.require_observable()
                found = estimator.estimate(readings, ratios)
                solved = found.converged
                flows = self.flow_equations(true).under(ratios[solved].T)
                errors = np.zeros((solved.sum(), len(self.grid.branches)))
                if solved.any():
                    false = flows.readings(found.state[solved]) - flows.readings(states[solved])
                    errors[:, estimator.network.branch - 1] = false
                yield from errors
