"""The probability distribution of a secret move, which the attacker is taken to know.

A device's relative change in reactance is u = Δx/x = 1/λ − 1, and Kirchhoff's voltage law is linear
in it. A `MoveDistribution` is a factor model u = M·s, whose independent factors s are called
*secrets*: one for each device, and one more for each group of devices that move together. Every
move is a new, independent draw, so the earlier moves say nothing of the next.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse, special

from gridmtd.arrays import Floats, Ints, Sparse
from gridmtd.model.limits import DeviceLimits

_SAMPLES = 512  # from which the attacker learns each secret's distribution
_QUANTILES = (np.arange(64) + 0.5) / 64  # which give a device's variance to a few parts in 1,000
_BINS = 16
_SMOOTHING = 1.7  # widens each bin's normal, so that a flat density has no ripples
_CLEARANCE = 0.02  # a secret is up to this share inside its value, so that no two ratios coincide
# Of the usual draw. On case14, case57 and case118, a smaller β detects more before any watch, and
# less after one, since a device that is always at a limit is easy to read.
_USUAL_SHAPE = 1 / 3


def x_change_of(ratios: Floats) -> Floats:
    """Δx/x = 1/λ − 1, where the ratio λ multiplies the susceptance."""
    return 1 / ratios - 1


def ratio_of(x_change: Floats) -> Floats:
    return 1 / (1 + x_change)


def x_change_range(limits: DeviceLimits, lines: Ints) -> tuple[Floats, Floats]:
    """The least and the greatest Δx/x of each line's device."""
    ends = x_change_of(np.c_[_nearest_ends(limits, lines), limits.far[lines]])
    return ends.min(axis=1), ends.max(axis=1)


def nearest_setting(limits: DeviceLimits, lines: Ints, ratios: Floats) -> Floats:
    """The settings nearest to `ratios`, lines by draws. Only an on-off device may idle at 1."""
    snapped = limits.snap(lines, ratios)
    if (on_off := limits.on_off[lines, None]).any():
        snapped[on_off & (abs(ratios - 1) < abs(ratios - snapped))] = 1
    return snapped


def _nearest_ends(limits: DeviceLimits, lines: Ints) -> Floats:
    """Each device's two settings nearest to 1, from below and from above."""
    return np.where(limits.on_off[lines, None], 1.0, limits.near[lines])


def symmetric_beta(
    shapes: Floats | float, size: tuple[int, int], rng: np.random.Generator
) -> Floats:
    """2·Beta(β, β) − 1, which is uniform on ±1 at β = 1 and gathers at the two ends as β falls."""
    return np.asarray(
        (2 * rng.beta(shapes, shapes, size) - 1) * (1 - _CLEARANCE * rng.random(size))
    )


@dataclass(frozen=True, eq=False)
class Prior:
    """Each secret's distribution as a mixture of normals. The arrays are secrets by components."""

    weight: Floats
    centre: Floats
    variance: Floats

    @classmethod
    def of_samples(cls, samples: Floats) -> "Prior":
        """Fit a normal to each bin of a histogram. A stepped device's few settings stay exact."""
        low, span = samples.min(axis=1)[:, None], np.ptp(samples, axis=1)[:, None] + 1e-12
        bins = ((samples - low) / span * _BINS).astype(int).clip(max=_BINS - 1)
        bins = (bins + _BINS * np.arange(len(samples))[:, None]).ravel()
        count, first, second = (
            np.bincount(bins, (samples**power).ravel(), _BINS * len(samples)).reshape(-1, _BINS)
            for power in range(3)
        )
        centre = first / np.maximum(count, 1)
        variance = np.maximum(second / np.maximum(count, 1) - centre**2, 0) * _SMOOTHING**2
        order = np.argsort(count == 0, axis=1, kind="stable")[:, : (count > 0).sum(axis=1).max()]
        parts = (count / samples.shape[1], np.where(count > 0, centre, low), variance)
        return cls(*(np.take_along_axis(each, order, axis=1) for each in parts))

    @cached_property
    def mean(self) -> Floats:
        return np.asarray(np.vecdot(self.weight, self.centre))

    @cached_property
    def total_variance(self) -> Floats:
        """The variance of each secret, which is never quite 0."""
        about = (self.centre - self.mean[:, None]) ** 2 + self.variance
        return np.asarray(np.vecdot(self.weight, about)) + 1e-12


class MoveDistribution(ABC):
    """u = M·s, where `mixing` is M = [I, `shared`]: the devices' own secrets, then the groups'."""

    def __init__(self, lines: Ints, limits: DeviceLimits, shared: "Sparse | None" = None) -> None:
        self.lines, self.limits = lines, limits
        own = sparse.eye_array(len(lines), format="csr")
        self.mixing = sparse.csr_array(own if shared is None else sparse.hstack([own, shared]))

    @abstractmethod
    def secrets(self, count: int, rng: np.random.Generator) -> Floats:
        """Secrets by draws."""

    def x_changes(self, secrets: Floats) -> Floats:
        return np.asarray(self.mixing @ secrets)

    def draw(self, count: int, rng: np.random.Generator) -> Floats:
        """Ratios, devices by draws."""
        ratios = ratio_of(self.x_changes(self.secrets(count, rng)))
        return nearest_setting(self.limits, self.lines, ratios)

    def typical_ratios(self) -> Floats:
        """Devices by draws, from which to take each device's moments, and each group's."""
        return self.draw(_SAMPLES, np.random.default_rng(0))

    @cached_property
    def prior(self) -> Prior:
        return Prior.of_samples(self.secrets(_SAMPLES, np.random.default_rng(0)))

    @cached_property
    def settings(self) -> Ints:
        """How many different ratios each device takes in 512 draws."""
        ratios = np.sort(self.draw(_SAMPLES, np.random.default_rng(0)), axis=1)
        return np.asarray(1 + np.count_nonzero(np.diff(ratios, axis=1), axis=1))


class Uniform(MoveDistribution):
    """The paper's: any setting within the limits, all as likely."""

    def secrets(self, count: int, rng: np.random.Generator) -> Floats:
        return x_change_of(self.limits.draw(self.lines, count, rng))


class TowardsLimits(MoveDistribution):
    """The usual draw: each device on its own, anywhere in its range and most often near a limit."""

    def __init__(self, lines: Ints, limits: DeviceLimits) -> None:
        super().__init__(lines, limits)
        near = _nearest_ends(limits, lines)
        ends = np.c_[near, limits.far[lines]]
        # A free ratio passes over the gap that a least move leaves round 1, and a step is rounded.
        self._gap = np.where(limits.stepped[lines], 0, near[:, 1] - near[:, 0])[:, None]
        self._low, self._gap_start = ends.min(axis=1, keepdims=True), near[:, :1] + 5e-13
        self._width = np.ptp(ends, axis=1, keepdims=True) - self._gap + 1e-12

    def secrets(self, count: int, rng: np.random.Generator) -> Floats:
        share = (1 + symmetric_beta(_USUAL_SHAPE, (len(self.lines), count), rng)) / 2
        return x_change_of(self._settings_at(share))

    def typical_ratios(self) -> Floats:
        """Evenly spaced quantiles, which need far fewer columns than random draws."""
        centred = 2 * special.betaincinv(_USUAL_SHAPE, _USUAL_SHAPE, _QUANTILES) - 1
        return self._settings_at((1 + centred * (1 - _CLEARANCE / 2))[None] / 2)

    def _settings_at(self, share: Floats) -> Floats:
        ratios = self._low + share * self._width
        ratios += self._gap * (ratios > self._gap_start)
        return nearest_setting(self.limits, self.lines, ratios)


class EitherLimit(MoveDistribution):
    """Each device at its lowest or its highest setting, by the toss of a coin.

    That has the largest variance, and so gives the most evidence against added data. It is also
    the easiest to read, which costs nothing if the first snapshot under each move is the test.
    """

    def __init__(self, lines: Ints, limits: DeviceLimits) -> None:
        super().__init__(lines, limits)
        ends = np.c_[_nearest_ends(limits, lines), limits.far[lines]]
        self._lowest, self._highest = ends.min(axis=1)[:, None], ends.max(axis=1)[:, None]

    def typical_ratios(self) -> Floats:
        return np.hstack([self._lowest, self._highest])

    def draw(self, count: int, rng: np.random.Generator) -> Floats:
        coins = rng.integers(2, size=(len(self.lines), count))
        return np.asarray(np.where(coins, self._highest, self._lowest))

    def secrets(self, count: int, rng: np.random.Generator) -> Floats:
        return x_change_of(self.draw(count, rng))
