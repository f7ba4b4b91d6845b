"""Estimating snapshots in whatever configuration each was taken, on few factorisations."""

from collections import defaultdict, deque
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from gridmtd.algebra.missing_rows import MissingRows
from gridmtd.arrays import Flags, Floats, Ints
from gridmtd.errors import NoAnswerError
from gridmtd.monitoring.estimation.linearisation import Fit, Linearisation
from gridmtd.monitoring.options import Setting
from gridmtd.power.configuration import Configuration
from gridmtd.power.measurement_model import MeasurementModel

_MOST_GAPS = 0.05  # of the meters; a snapshot that lacks more gets a model of its own
_POINTS = 6  # linearisations kept for each configuration

# Snapshots share a linearisation if no line's angle differs by more than this, and the flows by no
# more than a share of their size. A stated error acts through the flows, so it allows less.
_NEAR_RAD, _NEAR_SHARE, _NEAR_SHARE_IF_STATED = 0.15, 0.3, 0.12


@dataclass(frozen=True, eq=False)
class Fits:
    """The snapshots at `places` among those given, which share a linearisation."""

    places: Ints
    linearisation: Linearisation
    values: Floats
    readings: Floats
    state: Floats
    residual: Floats

    def __getitem__(self, index: int) -> Fit:
        parts = self.values, self.readings, self.state, self.residual
        return Fit(self.linearisation, *(each[index] for each in parts))


@dataclass(frozen=True, eq=False)
class Unfitted:
    places: Ints
    error: NoAnswerError


class Fitter:
    """It remembers where each of the latest configurations has been linearised."""

    def __init__(self, setting: Setting, model: MeasurementModel | None = None) -> None:
        self.setting, self.model = setting, model or setting.measurement_model()
        self._visited: dict[Configuration, _OperatingPoints] = {}

    def fit(self, configuration: Configuration, values: Floats) -> Iterator[Fits | Unfitted]:
        """Rows of values, in groups. A few gaps are borne on the configuration's own factors."""
        places, own = np.arange(len(values)), defaultdict[frozenset[int], list[int]](list)
        try:
            model = self._points(configuration)
            readings = model.topology.readings(values)
            borne = model.bears(np.isnan(readings))
            groups = model.fit(places[borne], values[borne], readings[borne]) if borne.any() else []
        except NoAnswerError as error:
            yield Unfitted(places, error)
            return
        yield from groups
        for place in places[~borne].tolist():
            own[frozenset(np.flatnonzero(np.isnan(values[place])).tolist())].append(place)
        for unread, some in own.items():
            for group in self.fit(configuration.lacking(unread), values[some]):
                yield replace(group, places=np.array(some)[group.places])

    def fit_one(self, configuration: Configuration, values: Floats) -> Fit | None:
        """None if it is unobservable, or does not converge."""
        (group,) = self.fit(configuration, values[None])
        return group[0] if isinstance(group, Fits) and group[0].converged else None

    def _points(self, configuration: Configuration) -> "_OperatingPoints":
        (topology := self.model.topology(configuration)).require_observable()
        if (found := self._visited.pop(configuration, None)) is None:
            alike = [each for each in self._visited.values() if each.topology is topology]
            start = alike[-1].latest if alike else topology.initial_guesses[0]
            found = _OperatingPoints(self.setting, self.model, configuration, start)
        self._visited[configuration] = found  # as the newest
        if len(self._visited) > self.model.capacity:
            del self._visited[next(iter(self._visited))]
        return found


class _OperatingPoints:
    """The states in which one configuration has been linearised, the latest last."""

    def __init__(
        self, setting: Setting, model: MeasurementModel, configuration: Configuration, start: Floats
    ) -> None:
        self._setting, self._model, self._configuration = setting, model, configuration
        self.topology, self.latest = model.topology(configuration), start
        self._network = model.equations(configuration).network
        self._near = deque[Floats](maxlen=_POINTS)
        self._share = _NEAR_SHARE_IF_STATED if setting.errors else _NEAR_SHARE

    def _at(self, point: Floats) -> Linearisation:
        parts = self._setting, self._model, self._configuration, point
        return self._model.cached(
            (self._configuration, point.tobytes()), lambda: Linearisation(*parts)
        )

    def bears(self, missing: Flags) -> Flags:
        """Whether each snapshot's gaps are few, and leave the grid observable."""
        gaps = missing.sum(axis=1)
        borne = gaps <= max(1, _MOST_GAPS * missing.shape[1])
        doubtful = np.flatnonzero(borne & (gaps > 0))
        if doubtful.size:
            doubtful = doubtful[~self.topology.every_flow_metered(~missing[doubtful])]
        if doubtful.size:
            borne[doubtful] = MissingRows(
                self._at(self.latest).estimator.solver, missing[doubtful]
            ).full_rank()
        return np.asarray(borne)

    def fit(self, places: Ints, values: Floats, readings: Floats) -> list[Fits]:
        start = self._at(self.latest)
        estimate = start.estimator.estimate(readings, None, self.topology.initial_guesses)
        parts = values, readings, estimate.state, estimate.residual
        if start.estimator.is_linear:
            return [Fits(places, start, *parts)]
        groups = [(start, np.flatnonzero(~estimate.converged))]
        groups += self._grouped(estimate.state, np.flatnonzero(estimate.converged))
        return [
            Fits(places[some], near, *(p[some] for p in parts))
            for near, some in groups
            if some.size
        ]

    def _grouped(self, states: Floats, left: Ints) -> Iterator[tuple[Linearisation, Ints]]:
        """A linearisation for each state: an old one, or one at the mean of those near it."""
        network, known, most = self._network, list(self._near), 0
        states = states.copy()  # with the references at the case's angles, whatever PMUs read
        turn = states[:, network.reference] - network.reference_rad
        states[:, : network.nodes] -= turn[:, network.island]
        drops = network.drops(states)
        while left.size:
            near = known.pop() if known else None
            close = self._close(
                drops[left], drops[left[0]] if near is None else network.drops(near)
            )
            if near is None:
                self._near.append(near := states[left[close]].mean(axis=0))
            if close.sum() > most:
                most, self.latest = int(close.sum()), near
            yield self._at(near), left[close]
            left = left[~close]

    def _close(self, drops: Floats, centre: Floats) -> Flags:
        network = self._network
        weight, gap = network.susceptance_pu, drops - centre
        size = np.linalg.norm(centre * weight) + np.sqrt(network.lines) / network.base_mva
        similar = np.linalg.norm(gap * weight, axis=1) <= self._share * size
        return np.asarray(similar & (abs(gap).max(axis=1, initial=0) <= _NEAR_RAD))
