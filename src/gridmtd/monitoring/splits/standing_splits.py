"""Following the buses that have split, from one snapshot to the next, until they rejoin."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from gridmtd.arrays import Floats
from gridmtd.monitoring.checking.stages import estimated_and_tested
from gridmtd.monitoring.checking.verdict import Verdict
from gridmtd.monitoring.estimation.fitting import Fitter
from gridmtd.monitoring.estimation.linearisation import Fit
from gridmtd.monitoring.faults.hypotheses import flow_scores
from gridmtd.monitoring.splits.couplers import OpenCoupler
from gridmtd.monitoring.splits.rival_causes import is_falsified, rival_fit
from gridmtd.monitoring.splits.sightings import SplitSighting
from gridmtd.monitoring.splits.split_search import (
    ALIKE,
    LEAST_GAIN,
    FoundSplit,
    dominant_meter,
    found_split,
    split_cost,
)
from gridmtd.power.bus_splits import BusSplit

MOST_SPLITS = 4  # more at once are no splits, but false data or a model that does not fit
_MOST_WILD = 4  # meters that are left out of the search, each of which costs an estimate
_ENDED = 10.0  # the log-likelihood against a split, since it was last seen, that ends it
_LONGEST_UNSEEN = 120  # snapshots, after which one that makes no difference any more is dropped
_MEMORY = 10  # snapshots in the running means, which must follow the load
# The gain below which a snapshot counts against a split is a third of its usual one. But loads and
# moves change a large one severalfold, so beyond some that rises only by a small share.
_SLIGHT_SHARE, _LEAST_LEVEL, _CLEAR_LEVEL, _LARGE_SHARE = 1 / 3, 4.0, 25.0, 0.02
_SOUND_MISFIT = 4.0  # for each degree of freedom; above it something else may distort the coupler
_MOST_LEFT = 0.05  # of what new splits gain, which they may leave unexplained beyond that
_WEIGHED_FOR, _WEIGHED_EVERY = 12, 8  # the first snapshots, and then how often, for other splits
_OVERTAKEN = 4.0  # in chi-square, by which another split must be ahead to take a split's place


@dataclass(frozen=True, eq=False)
class StandingSplit:
    """`others` fit nearly as well, each with the chi-square that it has lost so far."""

    split: BusSplit
    others: tuple[tuple[BusSplit, float], ...] = ()
    across: Floats | None = None  # the running mean of `OpenCoupler.across`
    gain: float = 0.0  # likewise
    seen: int = 0  # snapshots in which it has shown
    against: float = 0.0  # the log-likelihood ratio that it has ended
    unseen: int = 0  # snapshots since it last showed

    @classmethod
    def of(cls, found: FoundSplit) -> Self:
        return cls(found.split, found.others)

    def followed(self, coupler: OpenCoupler) -> Self:
        """By Page's cumulative sum test.

        The evidence is the likelihood ratio of the usual difference across the coupler, which suits
        a slight split, or the size of the gain, which suits one whose angle swings with the moves.
        """
        level = min(_SLIGHT_SHARE * self.gain, _CLEAR_LEVEL + _LARGE_SHARE * self.gain)
        support = (coupler.gain - len(coupler.across) - max(level, _LEAST_LEVEL)) / 2
        if (usual := self.across) is None:
            usual = coupler.across
        else:
            support = max(
                support, float(usual @ coupler.information @ (coupler.across - usual / 2))
            )
        if (against := self.against - support) > 0:
            return replace(self, against=against, unseen=self.unseen + 1)
        share = 1 / min(self.seen + 1, _MEMORY)
        across, gain = (
            usual + share * (coupler.across - usual),
            self.gain + share * (coupler.gain - self.gain),
        )
        return replace(self, across=across, gain=gain, seen=self.seen + 1, against=0.0, unseen=0)

    def has_flipped(self, coupler: OpenCoupler) -> bool:
        """Whether the coupler's difference opposes the usual one, as an attack's does by turns."""
        return self.across is not None and bool(
            self.across @ coupler.information @ coupler.across < 0
        )

    @property
    def has_ended(self) -> bool:
        return self.against > _ENDED or self.unseen > _LONGEST_UNSEEN


Splits = tuple[StandingSplit, ...]


def with_splits(
    standing: Splits, fitter: Fitter, verdict: Verdict, gross_sigmas: float | None
) -> tuple[Splits, Verdict]:
    """The splits after one snapshot, and its verdict on the grid that has them.

    `verdict` is that on the grid as stated.
    """
    if not (verdict.snapshot.is_plausible and (verdict.fit or verdict.diverged)):
        return standing, verdict
    tested = _SplitTrials(fitter, verdict, gross_sigmas)
    for _ in range(_MOST_WILD):
        now = tested(standing)
        fit = now.fit if now.status == "alarm" else now.diverged
        if not fit or (column := dominant_meter(fit)) is None:
            break
        tested.leave_out(column)

    for place in range(len(standing)):
        standing = _best_partition(standing, place, fitter, tested)
    standing, is_doubted = _followed(standing, tested(standing).fit)
    if is_doubted or tested(standing).status != "clear":
        standing = _with_new(standing, fitter, tested)

    now, sightings, kept = tested(standing), [], []
    for each in standing:
        coupler = OpenCoupler.of(now.fit, each.split) if now.fit else None
        kept.append(each.followed(coupler) if coupler and not each.seen else each)
        if not each.unseen and (across := coupler.across if coupler else each.across) is not None:
            others = tuple(other for other, _ in each.others)
            gain = coupler.gain if coupler else each.gain
            sightings.append(SplitSighting(each.split, others, float(across[0]), gain))
    if kept:
        snapshot = replace(verdict.snapshot, configuration=now.snapshot.configuration)
        if now.snapshot.values is not snapshot.values:  # its wild meters are for a later stage
            (now,) = estimated_and_tested(fitter, [snapshot], gross_sigmas)
        verdict = replace(now, snapshot=replace(snapshot, splits=tuple(sightings)))
    return tuple(kept), verdict


class _SplitTrials:
    """Gives one snapshot's verdict under any splits, and makes each only once."""

    def __init__(self, fitter: Fitter, verdict: Verdict, gross_sigmas: float | None) -> None:
        self._fitter, self._snapshot, self._gross_sigmas = fitter, verdict.snapshot, gross_sigmas
        self._verdicts: dict[tuple[BusSplit, ...], Verdict] = {(): verdict}

    def __call__(self, splits: Splits) -> Verdict:
        if (key := tuple(sorted(each.split for each in splits))) not in self._verdicts:
            configuration = replace(self._snapshot.configuration, splits=key)
            snapshots = [replace(self._snapshot, configuration=configuration)]
            (self._verdicts[key],) = estimated_and_tested(
                self._fitter, snapshots, self._gross_sigmas
            )
        return self._verdicts[key]

    def leave_out(self, column: int) -> None:
        values = self._snapshot.values.copy()
        values[column] = np.nan
        self._snapshot, self._verdicts = replace(self._snapshot, values=values), {}


def _with_new(known: Splits, fitter: Fitter, tested: _SplitTrials) -> Splits:
    """With the further splits that a snapshot shows, if they and a few other causes explain it.

    Amid false data on many buses, some of it always looks like a split.
    """
    standing, gain, now = known, 0.0, tested(known)
    while len(standing) < MOST_SPLITS and (fit := now.fit or now.diverged):
        if not (found := found_split(fitter, fit)):
            break
        standing, gain = (*standing, StandingSplit.of(found)), gain + found.gain
        for place in range(len(standing) - 1):  # which were found with this one in the residual
            standing = _best_partition(standing, place, fitter, tested)
        if (now := tested(standing)).status == "clear":
            return standing
    if standing is known or not now.fit:
        return known
    rest = rival_fit(now.fit, now.fit.projected, gain)
    left = rest.cost - _SOUND_MISFIT * now.fit.degrees_of_freedom
    return standing if left < _MOST_LEFT * gain and not rest.is_crowded else known


def _followed(standing: Splits, fit: Fit | None) -> tuple[Splits, bool]:
    """Those that last; and whether one was dropped that must prove itself again.

    That is one whose angle has flipped. False data on one bus can pass for a split under one move,
    but its residual changes sign with the secret.
    """
    if fit is None:
        return standing, False
    lasting, is_doubted = [], False
    least = LEAST_GAIN * fit.linearisation.identifier.penalty
    is_sound = fit.residual @ fit.residual < _SOUND_MISFIT * fit.degrees_of_freedom + least
    for each in standing:
        if (coupler := OpenCoupler.of(fit, each.split)) is None:
            continue
        has_flipped = is_sound and coupler.gain > least and each.has_flipped(coupler)
        after = each.followed(coupler) if each.seen else each
        if not (has_flipped or after.has_ended):
            lasting.append(after)
        elif _is_attacked(fit, each.split) and after.unseen <= _LONGEST_UNSEEN:
            lasting.append(replace(after, against=min(after.against, _ENDED)))
        else:
            is_doubted |= coupler.gain > least
    return tuple(lasting), is_doubted


def _is_attacked(fit: Fit, split: BusSplit) -> bool:
    """Whether an attack shows on the split grid, at or beside the bus. It distorts the coupler."""
    network = fit.linearisation.network
    near = network.ends(network.lines_at(network.bus_row == split.row))
    rival, node = rival_fit(fit, fit.projected), int(network.node_of_row[split.row])
    return bool(rival.biases[near].any()) or is_falsified(fit, rival, node)


def _best_partition(standing: Splits, place: int, fitter: Fitter, tested: _SplitTrials) -> Splits:
    """With one split exchanged for another, if that has come to fit better.

    It is weighed against those that fitted nearly as well. Where its lines show errors, as when a
    line has changed busbars, it is looked for afresh.
    """
    own, before, after = standing[place], standing[:place], standing[place + 1 :]
    if not (fit := (now := tested(standing)).fit):
        return standing

    def loss(other: BusSplit) -> float:
        is_free = all(other.row != each.split.row for each in (*before, *after))
        again = tested((*before, StandingSplit(other), *after)).fit if is_free else None
        return split_cost(again, other) - split_cost(fit, own.split) if again else np.inf

    penalty, network = fit.linearisation.identifier.penalty, fit.linearisation.network
    lines = network.lines_at(network.bus_row == own.split.row)
    if (
        now.status == "alarm"
        and flow_scores(fit, fit.projected)[lines].max(initial=0) ** 2 > penalty
    ):
        without = tested((*before, *after))
        found = found_split(fitter, start) if (start := without.fit or without.diverged) else None
        if found and loss(found.split) < -penalty and not _is_attacked(fit, own.split):
            return (*before, StandingSplit.of(found), *after)
    if not own.others or not own.seen or (own.seen > _WEIGHED_FOR and own.seen % _WEIGHED_EVERY):
        return standing
    others = sorted(((each, lost + loss(each)) for each, lost in own.others), key=lambda e: e[1])
    (best, lead), rest = others[0], others[1:]
    if lead < -_OVERTAKEN:
        others = [(each, lost - lead) for each, lost in [(own.split, 0), *rest]]
        own = replace(own, split=best, across=None)
    return (*before, replace(own, others=tuple(e for e in others if e[1] < ALIKE)), *after)
