"""What a small group of devices keeps secret, in closed form, and how it should move together.

Each member's Δx/x, in units of half its range, is a·t + (1 − |a|)·s: a share `a` of the group's
secret t, and the rest from its own secret s. The attacker is given every other device's setting, so
the figures are local and on the safe side.
"""

from dataclasses import dataclass
from itertools import product

import numpy as np
from scipy import special

from gridmtd.arrays import Flags, Floats, Ints
from gridmtd.defaults import BIAS_RAD
from gridmtd.detection.rates import DetectionCurve
from gridmtd.model.limits import SMALLEST_MOVE, DeviceLimits
from gridmtd.power.dc import mw_per_rad
from gridmtd.power.measurement_model import MeasurementModel
from gridmtd.secrecy.distributions import x_change_range
from gridmtd.secrecy.nominal_flows import flow_samples

VARIANCE = 0.6  # of a secret between −1 and 1 that favours the ends
_SNAPSHOTS = 64  # from which the flows' second moments are taken
_PROJECTIONS = 4  # of a direction, in turn towards least information and into the limits
_MOST_SHARE = 0.99  # the rest keeps the ratios in general position
_OTHER_MOVES = 0.04  # how far the other devices move a line's flow, as a share of it
_BATCH = 2048  # groups


def moves_freely(limits: DeviceLimits) -> Flags:
    """The lines whose devices can take any ratio in their range, and so can move as a group.

    Steps, or a gap round 1, would round a member off its group's direction and give it away.
    """
    two_sided = (limits.far[:, 0] < 1) & (limits.far[:, 1] > 1)
    gap = two_sided & (abs(limits.near - 1).max(axis=1) > 1.01 * SMALLEST_MOVE)
    return np.asarray(limits.usable & ~limits.stepped & ~gap)


@dataclass(frozen=True, eq=False)
class GroupFit:
    """For groups of one size m, under one load. Each has 2m `nodes`, its lines' ends in turn."""

    lines: Ints
    nodes: Ints
    share: Floats  # a, groups by m
    information: Floats  # groups by m by m: Fisher's, on Δx/x in half ranges, from the whole watch
    # X, groups by ends by m by m. For an error e in u, an attack at that end has strength √(eᵀXe).
    attack_gram: Floats
    mean_square: Floats  # E[eᵀXe], groups by ends; 0 where a node comes again


class GroupModel:
    """Groups of lines, as an array for each size, against an attacker who reads `watch` snapshots.

    With S the Gram matrix of the residuals of 1 MW of false flow on each of a group's lines, and f
    their flows, the attacker's Fisher information is F = watch·S ∘ E[ffᵀ].
    """

    def __init__(
        self,
        model: MeasurementModel,
        limits: DeviceLimits,
        groups: list[Ints],
        alpha: float,
        watch: int,
    ) -> None:
        self.network = network = model.grid.network
        self.groups, self.watch = [each for each in groups if len(each)], watch
        self.curve = DetectionCurve.chi_square(len(model.points) - network.states, alpha)
        nominal = np.ones(network.lines)
        low, high = x_change_range(limits, np.arange(network.lines))
        self._half, self._free = (high - low) / 2, moves_freely(limits)
        self._scale = BIAS_RAD * mw_per_rad(network, nominal) * self._half

        keys = [self._pairs(each) for each in self.groups]
        distinct = np.unique(np.concatenate([each.ravel() for each in keys]))
        estimator = model.under(nominal)
        products = estimator.solver.residual_products(
            estimator.mw_flow_errors, *np.divmod(distinct, network.lines)
        )
        self._grams = [_semidefinite(products[np.searchsorted(distinct, each)]) for each in keys]

        # The attacker's error is taken as normal: the rate is the mean over its quantiles.
        self._knots = np.geomspace(1e-2, 1e9, 400)
        errors = special.ndtri(0.5 + (np.arange(16) + 0.5) / 32)
        self._rates = self.curve.mean_power(np.sqrt(self._knots)[:, None] * errors).mean(axis=1)

    def _pairs(self, lines: Ints) -> Ints:
        """A key for each unordered pair of lines within a group: groups by m by m."""
        one, other = lines[:, :, None], lines[:, None, :]
        return np.minimum(one, other) * self.network.lines + np.maximum(one, other)

    def rate(self, mean_square: Floats) -> Floats:
        """A bus's watched detection rate, from its mean squared strength."""
        return np.asarray(np.interp(mean_square, self._knots, self._rates))

    def fit(self, load_mw: Floats) -> list[GroupFit]:
        """For each group, the shares `a` that give the most watched detection under a load."""
        rng = np.random.default_rng(0)
        flows = flow_samples(self.network, load_mw, _SNAPSHOTS, rng).T * self._half[:, None]
        return [
            self._fit(lines[part], gram[part], flows)
            for lines, gram in zip(self.groups, self._grams, strict=True)
            for part in (slice(start, start + _BATCH) for start in range(0, len(lines), _BATCH))
        ]

    def _fit(self, lines: Ints, gram: Floats, flows: Floats) -> GroupFit:
        count, size = lines.shape
        tail, head = self.network.from_index[lines], self.network.to_index[lines]
        nodes = np.c_[tail, head]
        first = ~np.tril(nodes[:, :, None] == nodes[:, None, :], -1).any(axis=2)
        signs = (nodes[..., None] == tail[:, None]) * 1.0 - (nodes[..., None] == head[:, None])
        ends = signs * first[..., None] * self._scale[lines][:, None]
        attack_gram = ends[..., :, None] * gram[:, None] * ends[..., None, :]
        moments = flows[lines] @ flows[lines].mT / _SNAPSHOTS
        information = self.watch * gram * moments

        # The other devices shift the flows by an amount that holds for the whole watch.
        drift = _OTHER_MOVES**2 * np.diagonal(information, axis1=1, axis2=2)
        shares = _directions(information + drift[..., None] * np.eye(size))
        shares *= self._free[lines].all(axis=1).reshape(-1, 1, 1)
        mixing = mixing_of(shares)
        # The attacker's posterior covariance is M(MᵀFM + I/v)⁻¹Mᵀ: groups by options by m by m.
        precision = mixing.mT @ information[:, None] @ mixing + np.eye(size + 1) / VARIANCE
        posterior = mixing @ np.linalg.solve(precision, mixing.mT)
        flat = count, -1, size**2  # E[eᵀXe] = trace(X·posterior)
        mean_square = posterior.reshape(flat) @ attack_gram.reshape(flat).mT
        best = np.arange(count), self.rate(mean_square).sum(axis=2).argmax(axis=1)
        return GroupFit(
            lines, nodes, shares[best], information, attack_gram, np.maximum(mean_square[best], 0)
        )


def mixing_of(shares: Floats) -> Floats:
    """The matrix M in u = M·s for each row of shares: members by secrets, the group's last."""
    own = (1 - abs(shares))[..., None] * np.eye(shares.shape[-1])
    return np.concatenate([own, shares[..., None]], axis=-1)


def _directions(information: Floats) -> Floats:
    """The shares to try, as groups by options by members. The first option shares nothing.

    Each other starts at a corner of the limits, and by alternating projections turns towards the
    directions in which the attacker has least information.
    """
    size = information.shape[1]
    if size == 1:
        return np.zeros((len(information), 1, 1))
    covariance = np.linalg.inv(np.eye(size) + information)
    corners = np.array([(1, *signs) for signs in product((1, -1), repeat=size - 1)], dtype=float)
    direction = corners @ covariance
    for _ in range(_PROJECTIONS):
        direction /= abs(direction).max(axis=2, keepdims=True) + 1e-300
        direction = np.clip(2 * direction, -1, 1) @ covariance
    direction /= abs(direction).max(axis=2, keepdims=True) + 1e-300
    return np.concatenate([np.zeros((len(information), 1, size)), _MOST_SHARE * direction], axis=1)


def _semidefinite(grams: Floats) -> Floats:
    """Clip negative eigenvalues. Lines that form a cut have one of 0, which rounding may lower."""
    values, vectors = np.linalg.eigh(grams)
    return np.asarray(vectors * np.maximum(values, 0)[:, None] @ vectors.mT)
