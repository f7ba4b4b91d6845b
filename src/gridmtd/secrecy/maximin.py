"""Distributions of moves against an attacker who reads a given number of snapshots under each.

Devices that the loops cannot tell apart share a secret. Each secret then gets the distribution that
does best against the attacker's best response to it, which is a maximin strategy.
"""

from collections.abc import Sequence

import numpy as np
from scipy import sparse, special

from gridmtd.arrays import Flags, Floats, Ints
from gridmtd.model.limits import DeviceLimits
from gridmtd.model.money import Budget
from gridmtd.power.measurement_model import MeasurementModel
from gridmtd.secrecy.cuts import small_cuts
from gridmtd.secrecy.distributions import (
    MoveDistribution,
    nearest_setting,
    ratio_of,
    symmetric_beta,
    x_change_of,
    x_change_range,
)
from gridmtd.secrecy.group_packing import GroupPacking
from gridmtd.secrecy.groups import VARIANCE, GroupFit, GroupModel, mixing_of, moves_freely

_TYPICAL_LOADS = 4  # of a profile, on which groups are chosen
_SWEEPS = 40  # with the devices given, there are few groups, and they overlap little
# A secret is 2·Beta(β, β) − 1: all but either end at the first β, and uniform at the last.
_SHAPES = np.array([0.01, 0.1, 0.25, 0.5, 1.0])
_ARCSINE = 3  # the index of β = ½, for a secret whose noise is finer than the game's grid
_POINTS = 21  # in that grid of a secret's values, from −1 to 1
# The weight of an attacker who takes the mean, beside the best one's 1. With no watch, the mean is
# all but the old model, which most attackers have.
_AVERAGING, _AVERAGING_UNWATCHED = 0.25, 1.0
_READING_REACH = 2.5  # σ of the noise, by which the grid of readings runs past a secret's range


class Maximin(MoveDistribution):
    """The distribution in which each group of devices shares a secret, fitted to one load."""

    def __init__(
        self, lines: Ints, limits: DeviceLimits, model: GroupModel, load_mw: Floats
    ) -> None:
        low, high = x_change_range(limits, lines)
        self._middle, half = (high + low) / 2, (high - low) / 2
        self._own, own_shapes = half.copy(), np.full(len(lines), _SHAPES[_ARCSINE])
        columns, shared_shapes = [sparse.csr_array((len(lines), 0))], []
        for fit in model.fit(load_mw):
            places, shapes = np.searchsorted(lines, fit.lines), _best_shapes(fit, model)
            self._own[places] *= 1 - abs(fit.share)
            own_shapes[places] = shapes[:, :-1]
            joint = fit.share.any(axis=1)
            shared_shapes.append(shapes[joint, -1])
            where = places[joint].ravel(), np.repeat(np.arange(joint.sum()), places.shape[1])
            entries = (fit.share * half[places])[joint].ravel()
            columns.append(sparse.csr_array((entries, where), (len(lines), int(joint.sum()))))
        self._shapes = np.concatenate([own_shapes, *shared_shapes])[:, None]
        self._rounded = ~moves_freely(limits)[lines]
        super().__init__(lines, limits, sparse.csr_array(sparse.hstack(columns)))

    def secrets(self, count: int, rng: np.random.Generator) -> Floats:
        shape, rounded = (len(self._shapes), count), np.flatnonzero(self._rounded)
        secrets = symmetric_beta(self._shapes, shape, rng)
        own = secrets[: len(self.lines)]
        own[:] = self._middle[:, None] + self._own[:, None] * own
        settings = nearest_setting(self.limits, self.lines[rounded], ratio_of(own[rounded]))
        own[rounded] = x_change_of(settings)
        return np.asarray(secrets)


class MaximinFamily:
    """The groups among some devices, chosen once, and their distribution under any load."""

    def __init__(
        self,
        model: MeasurementModel,
        limits: DeviceLimits,
        lines: Ints,
        alpha: float,
        watch: int,
        loads_mw: Floats,
    ) -> None:
        self._lines, self._limits, network = lines, limits, model.grid.network
        present = np.isin(np.arange(network.lines), lines)
        candidates = candidate_groups(model, limits, present, alpha, watch)
        fits = [candidates.fit(each) for each in typical_loads(loads_mw)]
        packing = GroupPacking(candidates, fits, Budget(price=np.zeros(network.lines)))
        groups = packing.search(_SWEEPS, np.random.default_rng(0))
        self._groups = GroupModel(model, limits, groups, alpha, watch)

    def __call__(self, load_mw: Floats) -> Maximin:
        return Maximin(self._lines, self._limits, self._groups, load_mw)


def candidate_groups(
    model: MeasurementModel, limits: DeviceLimits, lines: Flags, alpha: float, watch: int
) -> GroupModel:
    """The groups to choose from: each line alone and, if anyone watches, each small cut."""
    cuts = small_cuts(model.grid.network, lines) if watch else []
    return GroupModel(model, limits, [np.flatnonzero(lines)[:, None], *cuts], alpha, watch)


def typical_loads(loads_mw: Floats, count: int = _TYPICAL_LOADS) -> Sequence[Floats]:
    """A few of a profile's periods, spread evenly from the lightest to the heaviest."""
    order = np.argsort(loads_mw.sum(axis=1), kind="stable")
    count = min(count, len(order))
    return list(loads_mw[order[((np.arange(count) + 0.5) * len(order) / count).astype(int)]])


def _best_shapes(fit: GroupFit, model: GroupModel) -> Floats:
    """The best β for each secret, as groups by secrets, from a zero-sum game in one dimension.

    The attacker reads the secret through the noise that the group's other secrets leave, and
    responds so as to be caught least. For a secret s, a reading y and a response r, β maximises

        Σ_y min_r Σ_s p_β(s)·p(y | s)·P_detect(|s − r|),

    plus a weight times the same sum for the attacker who responds with the mean r = E[s | y].
    """
    mixing = mixing_of(fit.share)
    precision = mixing.mT @ fit.information @ mixing + np.eye(mixing.shape[2]) / VARIANCE
    # The precision of the reading of one secret is its posterior's less its prior's.
    seen = 1 / np.diagonal(np.linalg.inv(precision), axis1=1, axis2=2) - 1 / VARIANCE
    noise = 1 / np.sqrt(np.maximum(seen, 1e-6))[..., None, None]
    # Groups by secrets by ends: the strength of an attack there, for an error of 1 in the secret.
    sensitivity = np.sqrt(abs(np.einsum("gks,gekl,gls->gse", mixing, fit.attack_gram, mixing)))

    value, step = np.linspace(-1, 1, _POINTS, retstep=True)
    edges = np.r_[0, (value[:-1] + step / 2 + 1) / 2, 1]
    priors = np.diff(special.betainc(_SHAPES[:, None], _SHAPES[:, None], edges), axis=1)
    caught = model.curve.mean_power(sensitivity[..., None] * (value + 1)).sum(axis=2)
    index = np.arange(_POINTS)
    payoff = caught[..., abs(index[:, None] - index)]  # groups by secrets by values by responses
    reading = value[:, None] * (1 + _READING_REACH * noise)
    likelihood = np.exp(-0.5 * ((reading - value) / noise) ** 2) + 1e-300
    likelihood /= likelihood.sum(axis=2, keepdims=True)
    scores, weight = [], _AVERAGING if model.watch else _AVERAGING_UNWATCHED
    for prior in priors:
        joint = likelihood * prior  # groups by secrets by readings by values
        risk = joint @ payoff
        mean = np.rint(joint @ index / joint.sum(axis=3)).astype(int)
        averaging = np.take_along_axis(risk, mean[..., None], axis=3)[..., 0]
        scores.append((risk.min(axis=3) + weight * averaging).sum(axis=2))
    best = np.where(noise[..., 0, 0] < 2 * step, _ARCSINE, np.argmax(scores, axis=0))
    return np.asarray(_SHAPES[best])
