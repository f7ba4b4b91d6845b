"""Estimating snapshots in whatever configuration each was taken, on few factorisations."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import chain, groupby
from typing import TypeAlias

import numpy as np

from gridmtd.algebra.missing_rows import MissingRows
from gridmtd.arrays import Flags, Floats, Ints
from gridmtd.errors import NoAnswerError
from gridmtd.model.network import Network
from gridmtd.monitoring.estimation.linearisation import Fit, Linearisation, PastFit
from gridmtd.monitoring.options import EstimatorOptions
from gridmtd.power.configuration import Configuration
from gridmtd.power.linearised import Linearised
from gridmtd.power.measurement_model import MeasurementModel

_MOST_MISSING = 0.05  # of the meters; a snapshot that lacks more gets a topology of its own
_POINTS = 6  # operating points kept for each configuration

# Snapshots share a linearisation if no line's angle differs by more than this, and the flows by no
# more than a share of their size. A stated error acts through the flows, so it allows less.
_NEAR_RAD, _NEAR_SHARE, _NEAR_SHARE_IF_STATED = 0.15, 0.3, 0.12


@dataclass(frozen=True, eq=False)
class OperatingPoints:
    """The states in which one configuration has been linearised, the newest last."""

    states: tuple[Floats, ...]
    start: Floats  # for the next estimate: the one that served most snapshots last time


Visited: TypeAlias = Mapping[Configuration, OperatingPoints]  # the most recent last


class Fitter:
    """It adds to `visited` as it goes. That is plain data, from which another can carry on."""

    def __init__(
        self,
        options: EstimatorOptions,
        model: MeasurementModel | None = None,
        visited: Visited | None = None,
    ) -> None:
        self.options, self.model = options, model or options.measurement_model()
        self.visited = dict(visited or {})

    def fit(
        self, configurations: Sequence[Configuration], values: Floats
    ) -> list[Fit | NoAnswerError]:
        """For each row of values in its configuration: the estimate, or why there is none."""
        together = defaultdict[Configuration, dict[Configuration, list[int]]](dict)
        for configuration, run in groupby(range(len(values)), configurations.__getitem__):
            shared = configuration if self.options.is_linear else configuration.without_move
            together[shared].setdefault(configuration, []).extend(run)
        found: dict[int, Fit | NoAnswerError] = {}
        for by_move in together.values():
            try:
                found.update(self._fit_together(by_move, values))
            except NoAnswerError as error:
                found.update(dict.fromkeys(chain(*by_move.values()), error))
        if rest := [place for place in range(len(values)) if place not in found]:
            blank = (frozenset(np.flatnonzero(row).tolist()) for row in np.isnan(values[rest]))
            lacking = [configurations[place].lacking(next(blank)) for place in rest]
            found.update(zip(rest, self.fit(lacking, values[rest]), strict=True))
        return [found[place] for place in range(len(values))]

    def fit_each(self, configuration: Configuration, values: Floats) -> list[Fit | None]:
        """Rows in one configuration; None where it is unobservable, or does not converge."""
        fits = self.fit([configuration] * len(values), values)
        return [fit if isinstance(fit, Fit) and fit.converged else None for fit in fits]

    def fit_one(self, configuration: Configuration, values: Floats) -> Fit | None:
        return self.fit_each(configuration, values[None])[0]

    def restored(self, past: PastFit) -> Fit:
        linear = self.linearisation(past.configuration, past.point)
        readings = linear.topology.readings(past.values[None])[0]
        return Fit(linear, past.values, readings, past.state, past.residual)

    def linearisation(self, configuration: Configuration, point: Floats) -> Linearisation:
        return self.model.cache.get(
            (Linearisation, configuration, None if self.options.is_linear else point.tobytes()),
            lambda: Linearisation(self.options, self.model, configuration, point),
        )

    def _fit_together(
        self, by_move: dict[Configuration, list[int]], values: Floats
    ) -> Iterator[tuple[int, Fit]]:
        """Snapshots whose configurations differ in their moves alone descend on one gain matrix.

        That is the mean move's. A snapshot that lacks too many meters to share it is left out.
        """
        configurations, places = list(by_move), np.concatenate(list(by_move.values()))
        move = np.repeat(np.arange(len(by_move)), [len(each) for each in by_move.values()])
        (topology := self.model.topology(configurations[0])).require_observable()
        readings, start = topology.readings(values[places]), self._start(configurations[0])
        if len(configurations) == 1:
            ratios, shared = None, self.linearisation(configurations[0], start).estimator
        else:
            ratios = np.array([each.line_ratios(topology.network) for each in configurations])
            shared = self.model.at(
                replace(configurations[0].without_move, move=ratios.mean(axis=0)), start
            )
        if not (kept := _can_share_factors(shared, np.isnan(readings))).any():
            return
        places, move, readings = places[kept].tolist(), move[kept], readings[kept]
        ratios = None if ratios is None else ratios[move]
        estimate = shared.estimate(readings, ratios, topology.initial_guesses)
        for index in np.unique(move).tolist():
            own = np.flatnonzero(move == index)
            states, converged = estimate.state[own], estimate.converged[own]
            for linear, some in self._grouped(configurations[index], states, converged, start):
                for row in own[some].tolist():
                    parts = readings[row], estimate.state[row], estimate.residual[row]
                    yield places[row], Fit(linear, values[places[row]], *parts)

    def _start(self, configuration: Configuration) -> Floats:
        """Where it was last estimated, or else any move on its topology, or the case's flow."""
        if configuration in self.visited:
            return self.visited[configuration].start
        for other, points in reversed(self.visited.items()):
            if (other.switched, other.missing) == (configuration.switched, configuration.missing):
                return points.start
        return self.model.topology(configuration).initial_guesses[0]

    def _grouped(
        self, configuration: Configuration, states: Floats, converged: Flags, start: Floats
    ) -> list[tuple[Linearisation, Ints]]:
        """A linearisation for each state: an old one, or one at the mean of the states near it.

        That is leader clustering. Snapshots that did not converge get the one at `start`.
        """
        if self.options.is_linear:
            return [(self.linearisation(configuration, start), np.arange(len(states)))]
        network, left = self.model.equations(configuration).network, np.flatnonzero(converged)
        share = _NEAR_SHARE_IF_STATED if self.options.errors else _NEAR_SHARE
        states = states.copy()  # with the references at the case's angles, whatever PMUs read
        turn = states[:, network.reference] - network.reference_rad
        states[:, : network.nodes] -= turn[:, network.island]
        drops, groups = network.drops(states), []
        points = list(self.visited.pop(configuration, OperatingPoints((), start)).states)
        untried = points.copy()
        while left.size:
            point = untried.pop() if untried else None
            centre = drops[left[0]] if point is None else network.drops(point)
            close = _are_close(network, drops[left], centre, share)
            if point is None:
                points.append(point := states[left[close]].mean(axis=0))
            groups.append((point, left[close]))
            left = left[~close]
        busiest = max(groups, key=lambda group: len(group[1]))[0] if groups else start
        self.visited[configuration] = OperatingPoints(tuple(points[-_POINTS:]), busiest)
        if len(self.visited) > self.model.cache.capacity:
            del self.visited[next(iter(self.visited))]
        return [
            (self.linearisation(configuration, point), some)
            for point, some in [(start, np.flatnonzero(~converged)), *groups]
            if some.size
        ]


def sharing(fits: Iterable[Fit]) -> dict[Linearisation, list[Fit]]:
    """The fits that have each linearisation, to be worked on together."""
    groups = defaultdict[Linearisation, list[Fit]](list)
    for fit in fits:
        groups[fit.linearisation].append(fit)
    return groups


def _can_share_factors(estimator: Linearised, missing: Flags) -> Flags:
    """Whether each snapshot's missing measurements are few, and leave the grid observable."""
    counts = missing.sum(axis=1)
    few = counts <= max(1, _MOST_MISSING * missing.shape[1])
    doubtful = np.flatnonzero(few & (counts > 0))
    if doubtful.size:
        doubtful = doubtful[~estimator.topology.every_flow_metered(~missing[doubtful])]
    if doubtful.size:
        few[doubtful] = MissingRows(estimator.solver, missing[doubtful]).full_rank()
    return np.asarray(few)


def _are_close(network: Network, drops: Floats, centre: Floats, share: float) -> Flags:
    """For rows of angles across the lines. The size of the flows is at least 1 MW on each."""
    weight, difference = network.susceptance_pu, drops - centre
    size = np.linalg.norm(centre * weight) + np.sqrt(network.lines) / network.base_mva
    similar = np.linalg.norm(difference * weight, axis=1) <= share * size
    return np.asarray(similar & (abs(difference).max(axis=1, initial=0) <= _NEAR_RAD))
