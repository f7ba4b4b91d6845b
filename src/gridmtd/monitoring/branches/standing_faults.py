"""Faults that would pass for a false flow, and that the branch tests must therefore do without.

A snapshot is estimated again without a faulty meter, or with a line open or a device stuck. That
hides no attack: whatever false data remains is measured as before, and a line that only the stuck
device vouched for is no longer vouched for.
"""

from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass, replace
from itertools import islice
from typing import Self

import numpy as np

from gridmtd.arrays import Floats
from gridmtd.monitoring.estimation.fitting import Fitter
from gridmtd.monitoring.estimation.linearisation import Fit, PastFit
from gridmtd.monitoring.faults.bad_data import WILD_SIGMAS
from gridmtd.monitoring.faults.diagnosis import lost_meters
from gridmtd.monitoring.faults.hypotheses import (
    UNUSUAL_FLOW,
    Hypothesis,
    flow_scores,
    status_errors,
)
from gridmtd.monitoring.faults.identification import MARGIN
from gridmtd.power.configuration import Configuration

_ENDED = 10.0  # the log-likelihood against a fault, since it was last seen, that ends it
_LONGEST_UNSEEN = 120  # snapshots, after which one that makes no difference any more is dropped
_ALLOWANCE = 9.0  # in chi-square: what a fault may explain less than the false flow, by chance
_LEAST_SHARE = 0.75  # of what a large false flow explains, which a fault must explain too
_SETTINGS = 256  # moves of the schedule, which show a device's range
_STEP = 1e-4  # for the derivative by a device's reactance
_MOST_LEFT = 0.05  # of a misfit, which the right fault may leave as its setting is not exact
_USUAL_MISFIT = 1.15  # for each degree of freedom, which a calibration's errors can give
_SPARE_MW = 3.0  # by which noise may seem to change a flow
_SUSPECTS = 3  # devices that are tried
_NETWORKS = 3  # the latest sets of statuses, in each of which an open line is looked for


@dataclass(frozen=True)
class StandingFault:
    """A wrong status or a stuck device, which outlasts the move under which it was found."""

    change: Hypothesis
    first: int = 0  # the snapshot at which it began
    against: float = 0.0  # the log-likelihood ratio that it has ended
    unseen: int = 0  # snapshots since it last showed
    setting: tuple[float, float] = (
        0.0,
        0.0,
    )  # of a device: sums of w·û and w, as `_setting` has them

    def applied(self, configuration: Configuration) -> Configuration:
        row, ratio = self.change.row, self.change.ratio
        if ratio is not None:
            others = tuple(each for each in configuration.stuck if each[0] != row)
            return replace(configuration, stuck=others).sticking(row, ratio)
        is_switched = row in self.change.configuration.switched
        is_so = (row in configuration.switched) == is_switched
        return configuration if is_so else configuration.switching(row)

    def followed(self, gain: float) -> Self:
        """By Page's cumulative sum test, after a snapshot whose statistic it lowers by `gain`."""
        against = max(self.against - gain / 2, 0)
        return replace(self, against=against, unseen=0 if gain > 0 >= against else self.unseen + 1)

    def refined(self, fit: Fit) -> Self:
        """With a stuck device's ratio mended, where a snapshot that has the fault shows it off."""
        if self.change.ratio is None or self.unseen:
            return self
        weighted, weight = np.add(self.setting, _setting(fit, self.change.row)[:2]).tolist()
        change = self.change
        if weighted > 0 and (weighted - weight / self.change.ratio) ** 2 > _ALLOWANCE * weight:
            change = replace(change, ratio=weight / weighted)
        return replace(self, change=change, setting=(weighted, weight))

    @property
    def has_ended(self) -> bool:
        return self.against > _ENDED or self.unseen > _LONGEST_UNSEEN


def refitted(
    fitter: Fitter,
    fit: Fit,
    faults: Iterable[StandingFault] = (),
    meters: Collection[int] = (),
    lacking: frozenset[int] = frozenset(),
) -> Fit:
    """With some faults, without the faulty ones of some `meters`, and on a model `lacking` some.

    It is `fit` itself where nothing changes, or where that leaves no estimate.
    """
    stated, values = fit.linearisation.configuration, fit.values
    configuration = stated.lacking(lacking) if lacking else stated
    for fault in faults:
        configuration = fault.applied(configuration)
    if faulty := _faulty(fit, meters):
        values = values.copy()
        values[faulty] = np.nan
    elif configuration is stated or configuration == stated:
        return fit
    return fitter.fit_one(configuration, values) or fit


def _faulty(fit: Fit, suspects: Collection[int]) -> list[int]:
    """The suspect meters that are read, but for those that only show a device's false flow.

    That leaves an error on each meter of the line. To drop them all would drop the evidence.
    """
    if not suspects:
        return []
    linear, columns = fit.linearisation, fit.linearisation.topology.columns
    rows = np.flatnonzero(np.isin(columns, list(suspects)) & ~fit.missing[: len(columns)])
    if not rows.size:
        return []
    has_device = np.isin(linear.network.branch, [*linear.configuration.move])
    on_line = has_device * flow_scores(fit, fit.projected) ** 2
    reads = np.any([each[:, rows].toarray() for each in linear.flow_errors], axis=0)
    own = linear.normalised_residuals(fit.projected)[rows] ** 2
    is_mark = (on_line[:, None] * reads).max(axis=0, initial=0) > own + MARGIN
    return [int(column) for column in columns[rows[~is_mark]]]


def gain(fit: Fit, other: Fit) -> float:
    """How far a snapshot's statistic falls in another configuration."""
    if other is fit:
        return 0.0
    fall = fit.residual @ fit.residual - other.residual @ other.residual
    return float(fall) - lost_meters(fit, other)


def explaining_fault(
    fitter: Fitter,
    recent: Sequence[tuple[int, PastFit]],
    earlier: Sequence[PastFit],
    score: float,
    suspects: Sequence[tuple[int, float]],
    blamed: Collection[int],
) -> StandingFault | None:
    """The fault that explains the `recent` numbered snapshots as well as a false flow does.

    That has the `score`. `suspects` are branches with a false flow, the likeliest first, each with
    its estimated flow in MW. The devices on the `blamed` branches are tried too.
    """
    pasts, latest = [past for _, past in recent], fitter.restored(recent[-1][1])
    usual, move = _usual_flows_mw(latest, earlier), latest.linearisation.configuration.move
    # A false flow changes the estimate by all of itself. A stuck device changes none, and an open
    # line none by more than its own flow, though the case's flows are too rough to show that.
    jumps = {b: abs(mw - usual[b]) - UNUSUAL_FLOW * abs(mw) for b, mw in suspects if b in usual}
    jump = next(iter(jumps.values()), 0.0) * bool(earlier)
    faults = [
        StandingFault(each)
        for each in _open_lines(fitter, pasts)
        if jump < (1 + UNUSUAL_FLOW) * abs(usual.get(each.row + 1, np.inf)) + _SPARE_MW
    ]
    devices = [branch for branch in jumps if branch in move][:_SUSPECTS]
    stuck = sorted({*(branch for branch in devices if jumps[branch] <= 0), *blamed})
    fits = [fitter.restored(past) for past in pasts] if faults or stuck else []
    faults += [_stuck_device(fits, branch) for branch in stuck]
    best, found = min(score**2 - _ALLOWANCE, _LEAST_SHARE * score**2), None
    for fault in faults:
        others = [refitted(fitter, fit, [fault]) for fit in fits]
        since = np.cumsum(list(map(gain, fits, others))[::-1])[::-1]
        first = int(since.argmax())
        if since[first] > best and not _leaves_much(fits[first:], others[first:]):
            best, found = float(since[first]), replace(fault, first=recent[first][0])
    return found


def _leaves_much(fits: Sequence[Fit], others: Sequence[Fit]) -> bool:
    """Whether the `others` still misfit, or contradict a protected meter that the fits did.

    A large attack has something in common with many faults, but none takes it all away.
    """
    degrees = sum(fit.degrees_of_freedom for fit in others)
    usual = _USUAL_MISFIT * degrees + np.sqrt(2 * _ALLOWANCE * degrees)
    before, after = (sum(fit.residual @ fit.residual for fit in some) for some in (fits, others))
    if after - usual > _MOST_LEFT * max(before - degrees, 0):
        return True
    was, stays = (np.mean([_largest_on_protected(f) ** 2 for f in some]) for some in (fits, others))
    return bool(stays > WILD_SIGMAS**2 and stays > _MOST_LEFT * was)


def _largest_on_protected(fit: Fit) -> float:
    linear = fit.linearisation
    return float(linear.normalised_residuals(fit.residual)[linear.protected].max(initial=0))


def _open_lines(fitter: Fitter, pasts: Sequence[PastFit]) -> Iterable[Hypothesis]:
    """The wrong statuses that the mean readings and the mean residual suggest.

    The other tests may have found a light line open in only some snapshots, so the rest are asked.
    So is their later half, since the line may still have carried its flow in the first of them.
    """
    networks = dict.fromkeys(past.configuration.without_move for past in reversed(pasts))
    found: dict[tuple[int, bool], Hypothesis] = {}
    for network in islice(networks, _NETWORKS):
        alike = [past for past in pasts if past.configuration.without_move == network]
        latest = fitter.restored(alike[-1])
        for some in (alike[first:] for first in sorted({0, len(alike) // 2})):
            values = np.array([past.values for past in some])
            read = (~np.isnan(values)).sum(axis=0)
            mean = np.where(read, np.nansum(values, axis=0) / np.maximum(read, 1), np.nan)
            residual = np.mean([past.residual for past in some], axis=0)
            for each in status_errors(latest, mean, residual, len(some)):
                found.setdefault((each.row, each.row in each.configuration.switched), each)
    return found.values()


def _usual_flows_mw(fit: Fit, earlier: Sequence[PastFit]) -> dict[int, float]:
    """By branch, at ratios of 1: those of the `earlier` snapshots, or else the case's."""
    linear = fit.linearisation
    usual, own = _flows_mw(fit, linear.topology.initial_guesses[0]), _flows_mw(fit)
    if (loaded := abs(usual) > np.median(abs(usual))).any():
        usual *= np.median(own[loaded] / usual[loaded])  # to this load, whatever a few flows are
    if alike := [p.state for p in earlier if p.configuration.wiring == linear.configuration.wiring]:
        usual = _flows_mw(fit, np.mean(alike, axis=0))
    flows = usual / linear.equations.ratios
    return dict(zip(linear.network.branch.tolist(), flows.tolist(), strict=True))


def _stuck_device(fits: Sequence[Fit], branch: int) -> StandingFault:
    """At the least squares setting for the latest snapshots, or at 1 if that fits too."""
    linear, moves = fits[0].linearisation, fits[0].linearisation.options.moves
    weighted, weights, settings = np.array([_setting(fit, branch - 1) for fit in fits[::-1]]).T
    sums, total = np.cumsum(weighted), np.cumsum(weights) + 1e-300
    gains = sums**2 / total - np.cumsum(settings * (2 * weighted - weights * settings))
    length = int(gains.argmax())
    mean = float(sums[length] / total[length])
    ratios = [1.0, *(move.get(branch, 1.0) for move in islice(moves.values(), _SETTINGS))]
    is_idle = (mean - 1) ** 2 * total[length] < _ALLOWANCE
    ratio = 1.0 if is_idle else 1 / float(np.clip(mean, 1 / max(ratios), 1 / min(ratios)))
    flow = abs(_flows_mw(fits[-1])[fits[-1].linearisation.network.branch == branch]).sum()
    mw = float(flow * np.sqrt(np.mean((settings[: length + 1] * ratio - 1) ** 2)))
    stuck = linear.configuration.sticking(branch - 1, ratio)
    return StandingFault(Hypothesis("device", branch - 1, stuck, mw, ratio))


def _setting(fit: Fit, row: int) -> tuple[float, float, float]:
    """What a snapshot says of a device's reactance u = 1/λ, in which the loop equations are linear.

    That is w·û, the weight w of the estimate û, and the u that the snapshot was fitted with.
    """
    linear = fit.linearisation
    equations, is_device = linear.equations, linear.network.branch == row + 1
    moved = equations.under(1 / (1 / equations.ratios + _STEP * is_device))
    change = (moved.readings(fit.state) - equations.readings(fit.state)) / _STEP
    left = linear.estimator.solver.solve(linear.estimator.weighted(change[None]))[1][0]
    weight, setting = float(left @ left), float(np.sum(is_device / equations.ratios))
    return float(fit.residual @ left) + weight * setting, weight, setting


def _flows_mw(fit: Fit, state: Floats | None = None) -> Floats:
    """On the DC model, at the angles of a fit or of another state."""
    linear = fit.linearisation
    network = linear.network
    drops = network.drops(fit.state if state is None else state)
    return network.base_mva * network.susceptance_pu * linear.equations.ratios * drops
