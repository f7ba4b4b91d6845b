"""Drawing one secret move, by rejection sampling, so that it cannot be foretold.

A move is the first independent draw that meets its conditions. To choose the best of several, or
to steer away from the recent moves, would tell an attacker where the next move will be. A condition
that looks at the recent moves does so too, a little, and `variance_kept` measures how much.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from gridmtd.arrays import Flags, Floats
from gridmtd.errors import NoAnswerError
from gridmtd.model.result import Record
from gridmtd.planning.operability.feasibility import DispatchLimits
from gridmtd.planning.schedules.dispatched_draws import ALTERNATIVES, nearest_allowed
from gridmtd.planning.schedules.move_scores import MoveScorer
from gridmtd.secrecy.distributions import MoveDistribution

# A device that keeps less of its variance is at one of two limits in over nine moves out of ten.
_HELD_VARIANCE = 1 / 3
_FEWEST_CHANGES = 5  # by the dispatch, below which a small variance may be luck


@dataclass(frozen=True, eq=False)
class Draw:
    """A random move that the dispatch allows, scored against each move that the attacker knows."""

    ratios: Floats  # for every line
    before_dispatch: Floats  # the same, as they were drawn
    cost: float | None
    pairs: list[Record]

    @property
    def worst(self) -> float:
        return float(min(pair["detection_rate"] for pair in self.pairs))


class _UnfitDrawError(Exception):
    """The message says what the draw failed to do, and the remedy."""


@dataclass(frozen=True, eq=False, kw_only=True)
class MoveSampler:
    """The distribution of one move of a schedule, and the conditions on it."""

    number: int
    scorer: MoveScorer
    distribution: MoveDistribution
    dispatch: DispatchLimits | None
    known: dict[str, Floats]  # by name: nominal, and then the recent moves
    most_dimension: dict[str, int]  # against those of the known moves for which it is required
    no_repeats: Flags  # the devices that keep off their recent settings
    barred: Sequence[Floats]  # public moves, which must not be drawn
    min_detection: float
    attempts: int
    seeded: np.random.Generator | None
    drawn: list[Draw] = field(default_factory=list)  # so far, whatever they detect

    def accepted(self) -> Draw:
        """The next draw that meets every condition."""
        unfit, start = None, len(self.drawn)
        for _ in range(self.attempts):
            try:
                self.drawn.append(draw := self._draw())
            except _UnfitDrawError as error:
                unfit = error
                continue
            if draw.worst >= self.min_detection:
                return draw
        none = f"none of {self.attempts} draws for move {self.number}"
        if not (weak := self.drawn[start:]):
            raise NoAnswerError(f"{none} {unfit}")
        raise NoAnswerError(
            f"{none} detects {self.min_detection:.1%} against nominal and each recent move; the "
            f"best detects {max(each.worst for each in weak):.1%}, and half of them "
            f"{np.median([each.worst for each in weak]):.1%}. Lower --min-detection or --memory"
        )

    def _draw(self) -> Draw:
        # Without a seed each draw has fresh entropy, so learning one move says nothing of the next.
        rng, lines = self.seeded or np.random.default_rng(), self.distribution.lines
        options = self.distribution.draw(ALTERNATIVES, rng)
        recent = np.array([each[lines] for each in self.known.values()])
        repeats = (options == recent[:, :, None]).any(axis=0) & self.no_repeats[:, None]
        drawn = self.known["nominal"].copy()
        drawn[lines] = options[np.arange(len(lines)), repeats.argmin(axis=1)]
        ratios, cost = drawn, None
        if self.dispatch:
            ratios, cost = self._dispatched(self.dispatch, drawn, options, rng)
        if any(np.array_equal(ratios, each) for each in self.barred):
            raise _UnfitDrawError(
                "differs from the plan's own move, which is public, once the dispatch has had its "
                "way; raise --max-cost-increase, or allow finer steps"
            )
        return Draw(ratios, drawn, cost, self._pairs(ratios))

    def _dispatched(
        self, limits: DispatchLimits, ratios: Floats, options: Floats, rng: np.random.Generator
    ) -> tuple[Floats, float]:
        """The nearest move among the devices' `options` that the dispatch allows, and its cost."""
        lines = self.distribution.lines
        is_kept = limits.is_uncongested and limits.dispatcher.is_uncongested(
            self.scorer.flows_mw(ratios, limits.before.flow_mw), ratios
        )
        if self.seeded or not is_kept:  # a seed's later moves depend on this draw, used or not
            even = self.distribution.limits.draw(lines, ALTERNATIVES, rng)
            options = np.hstack([options, even])
        if is_kept:
            return ratios, limits.before.cost
        if not (allowed := nearest_allowed(limits, self.distribution, ratios, options)):
            raise _UnfitDrawError(
                "keeps the dispatch feasible and within its cost; lower --min-move, or raise "
                "--max-cost-increase"
            )
        return allowed

    def _pairs(self, ratios: Floats) -> list[Record]:
        try:
            scores, pairs = self.scorer.scores(ratios, list(self.known.values())), []
        except NoAnswerError as error:  # ratios that coincide can leave the grid unobservable
            raise _UnfitDrawError(f"can be used, since {error}") from None
        for name, (dimension, rate) in zip(self.known, scores, strict=True):
            if dimension > self.most_dimension.get(name, dimension):
                raise _UnfitDrawError(
                    f"keeps dimension {self.most_dimension[name]} against {name}, since the "
                    "devices have too few settings; allow finer steps or a wider range"
                )
            pairs.append({"against": name, "stealthy_dimension": dimension, "detection_rate": rate})
        return pairs


def variance_kept(before: Sequence[Floats], after: Sequence[Floats]) -> float:
    """The share of the ratios' variance that a condition leaves, as a mean over the devices.

    Each array is draws by devices, all made after the same earlier moves. The variance within one
    is then the mean squared error of the best forecast from those moves.
    """
    whole, left = (sum(each.var(axis=0, ddof=1) for each in group) for group in (before, after))
    moving = np.asarray(whole) > 1e-20
    return (
        float((np.asarray(left)[moving] / np.asarray(whole)[moving]).mean()) if moving.any() else 0
    )


def held_by_dispatch(drawn: Floats, made: Floats) -> Flags:
    """The devices that the dispatch keeps near one setting. Both arrays are moves by devices."""
    is_changed = (drawn != made).sum(axis=0) >= _FEWEST_CHANGES
    return np.asarray(is_changed & (made.var(axis=0) < _HELD_VARIANCE * drawn.var(axis=0)))
