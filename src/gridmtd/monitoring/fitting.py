"""Estimating snapshots in whatever situation each was taken, on few factorisations."""

from collections import defaultdict, deque
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from gridmtd.algebra.gaps import Gaps
from gridmtd.arrays import Flags, Floats, Ints
from gridmtd.errors import NoAnswerError
from gridmtd.monitoring.linearisation import Fit, Linearisation
from gridmtd.monitoring.setting import Setting, Situation
from gridmtd.monitoring.topology import Topology
from gridmtd.power.dc_estimation import DcEstimator
from gridmtd.power.meter_model import MeterModel

_MOST_GAPS = 0.05  # of the meters; a snapshot that lacks more gets a model of its own
_CACHED, _CACHED_METERS = (3, 48), 80_000  # situations, and the meters in them all
_POINTS = 6  # linearisations kept for each situation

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
    """It keeps the models of `room` situations; by default, as many as are small enough."""

    def __init__(self, setting: Setting, room: int | None = None) -> None:
        self.setting = setting
        room = room or int(np.clip(_CACHED_METERS // (len(setting.points) + 1), *_CACHED))
        self._topologies: dict[Situation, Topology | NoAnswerError] = {}
        self._room = room
        self._model = lru_cache(room)(self._build)

    def fit(self, situation: Situation, values: Floats) -> Iterator[Fits | Unfitted]:
        """Rows of values, in groups. A few gaps are borne on the situation's own factors."""
        places, own = np.arange(len(values)), defaultdict[frozenset[int], list[int]](list)
        try:
            model = self._model(situation)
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
            for group in self.fit(
                replace(situation, unread=situation.unread | unread), values[some]
            ):
                yield replace(group, places=np.array(some)[group.places])

    def fit_one(self, situation: Situation, values: Floats) -> Fit | None:
        """None if it is unobservable, or does not converge."""
        (group,) = self.fit(situation, values[None])
        return group[0] if isinstance(group, Fits) and group[0].converged else None

    def topology(self, situation: Situation) -> Topology:
        key = replace(situation, move=0, stuck=())
        if (found := self._topologies.pop(key, None)) is None:
            try:
                found = Topology(self.setting, situation)
            except NoAnswerError as error:
                found = error
        self._topologies[key] = found  # as the newest
        if len(self._topologies) > self._room:
            del self._topologies[next(iter(self._topologies))]
        if isinstance(found, NoAnswerError):
            raise found.with_traceback(None)
        return found

    def _build(self, situation: Situation) -> "_SituationModel":
        return _SituationModel(self.topology(situation), situation)


class _SituationModel:
    """The linearisations of one situation, the latest last."""

    def __init__(self, topology: Topology, situation: Situation) -> None:
        self.topology, self._situation, setting = topology, situation, topology.setting
        ratios = topology.line_ratios(setting.in_force(situation))
        self._model = MeterModel(topology.meters, ratios, setting.ac)
        self._near = deque[Linearisation](maxlen=_POINTS)
        self._latest = self._at(topology.latest)
        self._share = _NEAR_SHARE_IF_STATED if setting.errors else _NEAR_SHARE

    def _at(self, point: Floats) -> Linearisation:
        return Linearisation(self.topology, self._situation, self._model, point)

    def bears(self, missing: Flags) -> Flags:
        """Whether each snapshot's gaps are few, and leave the grid observable."""
        gaps = missing.sum(axis=1)
        borne = gaps <= max(1, _MOST_GAPS * missing.shape[1])
        doubtful = np.flatnonzero(borne & (gaps > 0))
        if doubtful.size:
            doubtful = doubtful[~self.topology.plainly_observable(~missing[doubtful])]
        if doubtful.size:
            borne[doubtful] = Gaps(self._latest.estimator.solver, missing[doubtful]).full_rank()
        return np.asarray(borne)

    def fit(self, places: Ints, values: Floats, readings: Floats) -> list[Fits]:
        estimate = self._latest.estimator.estimate(readings)
        parts = values, readings, estimate.state, estimate.residual
        if isinstance(self._latest.estimator, DcEstimator):
            return [Fits(places, self._latest, *parts)]
        groups = [(self._latest, np.flatnonzero(~estimate.converged))]
        groups += self._grouped(estimate.state, np.flatnonzero(estimate.converged))
        return [
            Fits(places[some], near, *(p[some] for p in parts))
            for near, some in groups
            if some.size
        ]

    def _grouped(self, states: Floats, left: Ints) -> Iterator[tuple[Linearisation, Ints]]:
        """A linearisation for each state: an old one, or one at the mean of those near it."""
        network, known, most = self.topology.network, list(self._near), 0
        states = states.copy()  # with the references at the case's angles, whatever PMUs read
        turn = states[:, network.reference] - network.reference_rad
        states[:, : network.nodes] -= turn[:, network.island]
        drops = network.drops(states)
        while left.size:
            near = known.pop() if known else None
            close = self._close(
                drops[left], drops[left[0]] if near is None else network.drops(near.point)
            )
            if near is None:
                self._near.append(near := self._at(states[left[close]].mean(axis=0)))
            if close.sum() > most:
                most, self._latest, self.topology.latest = int(close.sum()), near, near.point
            yield near, left[close]
            left = left[~close]

    def _close(self, drops: Floats, centre: Floats) -> Flags:
        network = self.topology.network
        weight, gap = network.susceptance_pu, drops - centre
        size = np.linalg.norm(centre * weight) + np.sqrt(network.lines) / network.base_mva
        similar = np.linalg.norm(gap * weight, axis=1) <= self._share * size
        return np.asarray(similar & (abs(gap).max(axis=1, initial=0) <= _NEAR_RAD))
