"""The mean and the spread of the devices' secret ratios, which is all that the bound needs."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy import sparse

from gridmtd.arrays import Flags, Floats, Ints
from gridmtd.graph import components
from gridmtd.guarantee.threshold import CAUGHT, device_share
from gridmtd.secrecy.distributions import MoveDistribution

_MOST_REACH = 0.8  # of a sampled change, as a share of the mean reactance, which must stay positive
# However fine a device's settings are, a guess at which way it goes is right half the time. That is
# over 5 times in 100 for up to four moves running.
FEWEST_SECRET_MOVES = 5
_LARGEST_GROUP = 64  # devices whose correlations count; each group is a dense block


@dataclass(frozen=True, eq=False)
class DrawMoments:
    """Of the ratios on `lines`. Devices are independent, but for those within one of `groups`.

    Kirchhoff's voltage law is linear in the reactance, so the moments are taken of that: `mean` is
    the ratio at the mean reactance, and `variance` is that of the reactance, as a change in the
    ratio.
    """

    lines: Ints
    mean: Floats
    variance: Floats
    kurtosis: Floats
    likeliest: Floats  # the chance of the device's most frequent setting
    groups: tuple[tuple[Ints, Floats], ...] = ()  # places in `lines`, and their correlation matrix
    dispatched_draws: int | None = None  # how many were put to the dispatch; None if there is none
    altered: Flags | bool = False  # the devices whose moments come from those draws

    @classmethod
    def of_samples(cls, lines: Ints, ratios: Floats) -> Self:
        """From devices by draws, taking the devices as independent."""
        reactances = 1 / ratios
        mean = 1 / reactances.mean(axis=1)
        squares = (reactances * mean[:, None] - 1) ** 2 * (np.ptp(ratios, axis=1) > 0)[:, None]
        spread = squares.mean(axis=1)
        variance = spread * mean**2
        kurtosis = (squares * squares).mean(axis=1) / np.maximum(spread**2, 1e-300)
        # A setting with over half the draws is the median. One with less is no easy guess.
        middle = np.sort(ratios, axis=1)[:, [ratios.shape[1] // 2]]
        return cls(lines, mean, variance, kurtosis, (ratios == middle).mean(axis=1))

    @classmethod
    def of(cls, distribution: MoveDistribution) -> Self:
        ratios, shared = distribution.typical_ratios(), distribution.mixing
        pairs = sparse.coo_array(abs(shared) @ abs(shared).T)
        group = components(len(ratios), pairs.row.astype(np.int64), pairs.col.astype(np.int64))
        members = (np.flatnonzero(group == each) for each in np.flatnonzero(np.bincount(group) > 1))
        groups = tuple((places, _correlation(ratios[places])) for places in members)
        return replace(cls.of_samples(distribution.lines, ratios), groups=groups)

    def as_dispatched(self, drawn: Floats, made: Floats, is_selected: bool = False) -> Self:
        """With the moments of the ratios `made`, for the devices that the dispatch has altered.

        Both arrays are devices by draws. The dispatch ties those devices to one another, so the
        most altered form a group. With `is_selected`, every device counts as altered.
        """
        changes = (drawn != made).sum(axis=1)
        altered = (changes > 0) | is_selected
        counted = replace(self, dispatched_draws=made.shape[1])
        if not altered.any():
            return counted
        tied = altered.copy()
        for places, _ in self.groups:
            tied[places] = tied[places].any()
        order = np.argsort(-changes, kind="stable")
        places = np.sort(order[tied[order]][:_LARGEST_GROUP])
        groups = [each for each in self.groups if not np.isin(each[0], places).any()]
        sampled = self.of_samples(self.lines, made)
        return replace(
            counted,
            altered=altered,
            mean=np.where(altered, sampled.mean, self.mean),
            variance=np.where(altered, sampled.variance, self.variance),
            kurtosis=np.where(altered, sampled.kurtosis, self.kurtosis),
            likeliest=np.where(altered, sampled.likeliest, self.likeliest),
            groups=(*groups, (places, _correlation(made[places]))),
        )

    def mean_ratios(self, lines: int) -> Floats:
        """For each of the network's `lines`: 1 where there is no device."""
        ratios = np.ones(lines)
        ratios[self.lines] = self.mean
        return ratios

    def reliable_share(self, lines: int, within: int) -> Floats:
        """The share of each device's mean evidence over `within` moves that the bound counts.

        It allows for unlucky draws, and is 0 for a device whose setting an attacker could guess in
        all those moves too often.
        """
        is_secret = (self.variance > 0) & (self.likeliest**within < 1 - CAUGHT)
        is_secret &= within >= FEWEST_SECRET_MOVES
        # Moments from a sample have the luck of that sample in them too.
        moves = 1 / (1 / within + self.altered / (self.dispatched_draws or 1))
        return is_secret * device_share(lines, 2 * moves / np.maximum(2, self.kurtosis - 1))

    def opposite_pairs(self, count: int, rng: np.random.Generator) -> Iterator[Floats]:
        """Ratios with these moments, each followed by those with the opposite change in reactance.

        They are blurred a little, so that no two ratios coincide.
        """
        reach, size = np.minimum(np.sqrt(self.variance) / self.mean, _MOST_REACH), len(self.lines)
        for _ in range(count):
            change = reach * rng.choice([-1, 1], size) * rng.uniform(0.99, 1.01, size)
            yield from (self.mean / (1 + change), self.mean / (1 - change))


def _correlation(ratios: Floats) -> Floats:
    centred = 1 / ratios - (1 / ratios).mean(axis=1, keepdims=True)
    centred /= np.maximum(np.linalg.norm(centred, axis=1, keepdims=True), 1e-300)
    correlation = centred @ centred.T
    np.fill_diagonal(correlation, 1)
    return np.asarray(correlation)
