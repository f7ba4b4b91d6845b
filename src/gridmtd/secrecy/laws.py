"""How secret moves are drawn, which the attacker is taken to know.

A device's *stretch* is its relative change in reactance, u = 1/λ − 1. The loops' equations are
linear in it. A law makes the stretches from independent *secrets*: one for each device, and one
more for each group of devices that move together.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from gridmtd.arrays import Floats, Ints, Sparse
from gridmtd.model.limits import DeviceLimits

_SAMPLES = 512  # from which the attacker learns each secret's distribution
_BINS = 16
_SMOOTHING = 1.7  # widens each bin's normal, so that a flat density has no ripples
CONTENDERS = 6  # a device takes the best of this many draws: more detects better, and hides less
_TIER = 10.0  # more than any gap between two ratios: ranks contenders first, and repeats last
_SETTLING = 2  # moves beyond the memory, after which the first one is forgotten
_LONGEST_MEMORY = 8  # past this, a draw is all but uniform


def stretch_of(ratios: Floats) -> Floats:
    return 1 / ratios - 1


def ratio_of(stretch: Floats) -> Floats:
    return 1 / (1 + stretch)


def stretch_range(limits: DeviceLimits, lines: Ints) -> tuple[Floats, Floats]:
    """The least and the greatest stretch of each line's device."""
    ends = stretch_of(np.c_[limits.near[lines], limits.far[lines]])
    return ends.min(axis=1), ends.max(axis=1)


@dataclass(frozen=True, eq=False)
class Prior:
    """Each secret's distribution as a mixture of normals. The arrays are secrets by components."""

    weight: Floats
    centre: Floats
    variance: Floats

    @classmethod
    def of_samples(cls, samples: Floats) -> "Prior":
        """A component for each bin that is not empty. A device's few settings stay exact."""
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
    def spread(self) -> Floats:
        """The variance of each secret, which is never quite 0."""
        about = (self.centre - self.mean[:, None]) ** 2 + self.variance
        return np.asarray(np.vecdot(self.weight, about)) + 1e-12


class MoveLaw(ABC):
    """Stretches are `mixing` times the secrets, of which the devices' own come first."""

    def __init__(self, lines: Ints, limits: DeviceLimits, shared: "Sparse | None" = None) -> None:
        self.lines, self.limits = lines, limits
        own = sparse.eye_array(len(lines), format="csr")
        self.mixing = sparse.csr_array(own if shared is None else sparse.hstack([own, shared]))

    @abstractmethod
    def secrets(self, count: int, rng: np.random.Generator) -> Floats:
        """Secrets by draws."""

    def stretches(self, secrets: Floats) -> Floats:
        return np.asarray(self.mixing @ secrets)

    def draw(self, count: int, rng: np.random.Generator) -> Floats:
        """Ratios, devices by draws."""
        return self.limits.snap(self.lines, ratio_of(self.stretches(self.secrets(count, rng))))

    @cached_property
    def prior(self) -> Prior:
        return Prior.of_samples(self.secrets(_SAMPLES, np.random.default_rng(0)))


class Uniform(MoveLaw):
    """The paper's: any setting within the limits, all as likely."""

    def secrets(self, count: int, rng: np.random.Generator) -> Floats:
        return stretch_of(self.limits.draw(self.lines, count, rng))


class AwayFromRecent(MoveLaw):
    """Far from nominal and from the last `memory` moves, as seen by one who knows none of them."""

    def __init__(self, lines: Ints, limits: DeviceLimits, memory: int) -> None:
        super().__init__(lines, limits)
        self._memory = min(memory, _LONGEST_MEMORY)

    def secrets(self, count: int, rng: np.random.Generator) -> Floats:
        # Devices that have the same settings share one long table of draws.
        limits, lines = self.limits, self.lines
        _, first, kind = np.unique(
            np.c_[limits.near, limits.far][lines], axis=0, return_index=True, return_inverse=True
        )
        length = max(count, _SAMPLES)
        runs = np.repeat(lines[first], length)
        history: list[Floats] = []
        for _ in range(self._memory + _SETTLING):
            options = limits.draw(runs, CONTENDERS, rng)
            known = [np.ones(len(runs)), *history[::-1][: self._memory]]
            history.append(furthest(options, known)[0])
        table = stretch_of(history[-1]).reshape(-1, length)[kind]
        return rng.permuted(table, axis=1)[:, :count]


def furthest(options: Floats, known: Sequence[Floats]) -> tuple[Floats, Floats]:
    """For each row, the contender furthest from all `known` ratios; and each option's merit.

    The first few options are the contenders. The rest serve only if those all repeat a known ratio.
    """
    gap = np.min([abs(options - each[:, None]) for each in known], axis=0)
    merit = np.where(gap > 0, gap, -_TIER)
    contending = (np.arange(gap.shape[1]) < CONTENDERS) * (gap > 0)
    first = (merit + _TIER * contending).argmax(axis=1)[:, None]
    best = np.take_along_axis(merit, first, axis=1)
    return np.take_along_axis(options, first, axis=1)[:, 0], np.minimum(merit, best)
