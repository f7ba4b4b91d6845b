"""Estimating snapshots in whatever configuration each was taken, on few factorisations.

Snapshots are estimated together, and then take their linearisations in time order. So each one's
depends on earlier snapshots alone, and it is the same wherever the batches are cut.
"""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cache
from itertools import chain, groupby
from typing import NamedTuple, TypeAlias, cast

import numpy as np

from gridmtd.algebra.missing_rows import MissingRows
from gridmtd.arrays import Flags, Floats
from gridmtd.errors import NoAnswerError
from gridmtd.model.meter_names import Quantity
from gridmtd.model.network import Network
from gridmtd.monitoring.estimation.linearisation import Fit, Linearisation, PastFit
from gridmtd.monitoring.options import EstimatorOptions
from gridmtd.power.configuration import Configuration
from gridmtd.power.linearised import Linearised
from gridmtd.power.measurement_model import MeasurementModel

_MOST_MISSING = 0.05  # of the meters; a snapshot that lacks more gets a topology of its own
_POINTS = 48  # operating points that are kept: as many as the model's cache can hold
_SOUND_MISFIT = 4.0  # the mean squared residual above which false readings may distort a state

# Snapshots share a linearisation if no line's angle differs by more than this, and the flows by no
# more than a share of their size. A stated error acts through the flows, so it allows less.
_NEAR_RAD, _NEAR_SHARE, _NEAR_SHARE_IF_STATED = 0.15, 0.3, 0.12


@dataclass(frozen=True, eq=False)
class OperatingPoint:
    """A state in which a configuration has been linearised: that of some earlier snapshot.

    Unless that snapshot fitted the model, it serves only others that do not fit either.
    """

    configuration: Configuration
    state: Floats
    is_sound: bool


Visited: TypeAlias = tuple[OperatingPoint, ...]  # the newest last


class _Estimated(NamedTuple):
    """A snapshot that has its estimate, and no linearisation yet."""

    configuration: Configuration
    readings: Floats
    state: Floats
    residual: Floats


class Fitter:
    """It adds to `visited` as it goes. That is plain data, from which another can carry on.

    It uses the `borrowed` points too, which another fitter keeps. `visited_after` has, for each of
    the latest fits that added a point, what `visited` then became.
    """

    def __init__(
        self,
        options: EstimatorOptions,
        model: MeasurementModel | None = None,
        visited: Visited = (),
        borrowed: Visited = (),
    ) -> None:
        self.options, self.model = options, model or options.measurement_model()
        self.visited, self._borrowed = visited, borrowed
        self.visited_after: dict[Fit, Visited] = {}

    def fit(
        self, configurations: Sequence[Configuration], values: Floats
    ) -> list[Fit | NoAnswerError]:
        """For each row of values in its configuration: the estimate, or why there is none."""
        fits: list[Fit | NoAnswerError] = []
        self.visited_after = {}
        estimates = self._estimates(configurations, values)
        for _, group in groupby(estimates, lambda each: getattr(each, "configuration", None)):
            run = list(group)
            if alike := [each for each in run if isinstance(each, _Estimated)]:
                fits += self._linearised(alike, values[len(fits) :])
            else:
                fits += [each for each in run if isinstance(each, NoAnswerError)]
        return fits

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

    def _estimates(
        self, configurations: Sequence[Configuration], values: Floats
    ) -> list[_Estimated | NoAnswerError]:
        together = defaultdict[Configuration, dict[Configuration, list[int]]](dict)
        for configuration, run in groupby(range(len(values)), configurations.__getitem__):
            shared = configuration if self.options.is_linear else configuration.without_move
            together[shared].setdefault(configuration, []).extend(run)
        found: dict[int, _Estimated | NoAnswerError] = {}
        for by_move in together.values():
            try:
                found.update(self._estimated_together(by_move, values))
            except NoAnswerError as error:
                found.update(dict.fromkeys(chain(*by_move.values()), error))
        if rest := [place for place in range(len(values)) if place not in found]:
            blank = (frozenset(np.flatnonzero(row).tolist()) for row in np.isnan(values[rest]))
            lacking = [configurations[place].lacking(next(blank)) for place in rest]
            found.update(zip(rest, self._estimates(lacking, values[rest]), strict=True))
        return [found[place] for place in range(len(values))]

    def _estimated_together(
        self, by_move: dict[Configuration, list[int]], values: Floats
    ) -> Iterator[tuple[int, _Estimated]]:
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
        rows = zip(places, move.tolist(), readings, estimate.state, estimate.residual, strict=True)
        for place, index, *arrays in rows:
            yield place, _Estimated(configurations[index], *arrays)

    def _start(self, configuration: Configuration) -> Floats:
        """Its newest sound point, or else any on its topology, or the case's own power flow.

        A start that false readings had distorted could lead sound snapshots to a wrong minimum.
        """
        own = (each for each in self._points_of(configuration) if each.is_sound)
        topology = self.model.topology(configuration)
        on_topology = (
            each
            for each in reversed(self._borrowed + self.visited)
            if each.is_sound and _has_same_pattern(each.configuration, configuration)
        )
        point = next(chain(own, on_topology), None)
        return point.state if point else topology.initial_guesses[0]

    def _points_of(self, configuration: Configuration) -> list[OperatingPoint]:
        """The newest first."""
        return [
            each
            for each in reversed(self._borrowed + self.visited)
            if each.configuration.move_number == configuration.move_number  # which is quicker
            and each.configuration == configuration
        ]

    def _linearised(self, run: Sequence[_Estimated], values: Floats) -> Iterator[Fit]:
        """Consecutive snapshots in one configuration, each on the newest point that is near it.

        One that has none becomes a point itself, which is leader clustering. One that did not
        converge is linearised in the case's own power flow.
        """
        configuration = run[0].configuration
        topology = self.model.topology(configuration)
        squares = np.array([each.residual @ each.residual for each in run])
        is_sound = squares <= _SOUND_MISFIT * len(topology.meters)
        has_point = ~np.isnan(squares) & (not self.options.is_linear)
        states = np.where(has_point[:, None], [each.state for each in run], 0)
        network = self.model.equations(configuration.without_move).network
        turn = states[:, network.reference] - network.reference_rad
        states[:, : network.nodes] -= turn[:, network.island]  # to the case's, whatever PMUs read
        share = _NEAR_SHARE_IF_STATED if self.options.errors else _NEAR_SHARE
        drops, points = network.drops(states), self._points_of(configuration)

        @cache
        def serves(point: OperatingPoint) -> list[bool]:
            close = _are_close(network, drops, network.drops(point.state), share)
            return cast(list[bool], (close & (point.is_sound | ~is_sound)).tolist())

        @cache
        def linearisation(point: OperatingPoint | None) -> Linearisation:
            state = point.state if point else topology.initial_guesses[0]
            return self.linearisation(configuration, state)

        for row, (_, readings, state, residual) in enumerate(run):
            point = next((p for p in points if serves(p)[row]), None) if has_point[row] else None
            if is_new := has_point[row] and point is None:
                point = OperatingPoint(configuration, states[row].copy(), bool(is_sound[row]))
                self.visited = (*self.visited[1 - _POINTS :], point)
                points = self._points_of(configuration)
            yield (fit := Fit(linearisation(point), values[row], readings, state, residual))
            if is_new:
                self.visited_after[fit] = self.visited


def _has_same_pattern(one: Configuration, other: Configuration) -> bool:
    return (one.wiring, one.missing) == (other.wiring, other.missing)


def sharing(fits: Iterable[Fit]) -> dict[Linearisation, list[Fit]]:
    """The fits that have each linearisation, to be worked on together."""
    groups = defaultdict[Linearisation, list[Fit]](list)
    for fit in fits:
        groups[fit.linearisation].append(fit)
    return groups


def _can_share_factors(estimator: Linearised, missing: Flags) -> Flags:
    """Whether each snapshot's missing measurements are few, and leave the grid observable."""
    counts = missing.sum(axis=1)
    currents = missing[:, estimator.meters.quantity == Quantity.CURRENT].sum(axis=1)
    few = counts - currents <= max(1, _MOST_MISSING * missing.shape[1])  # faint ones come and go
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
