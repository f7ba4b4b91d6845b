"""Faults that would pass for a false flow, and that the branch tests must therefore do without.

A snapshot is estimated again without a faulty meter, or with a line open or a device stuck. That
hides no attack: whatever false data remains is measured as before, and a line that only the stuck
device vouched for is no longer vouched for.
"""

from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from gridmtd.arrays import Floats
from gridmtd.model.move import Move
from gridmtd.monitoring.estimation.fitting import Fitter
from gridmtd.monitoring.estimation.linearisation import Fit, PastFit
from gridmtd.monitoring.faults.diagnosis import lost_meters
from gridmtd.monitoring.faults.hypotheses import (
    UNUSUAL_FLOW,
    Hypothesis,
    status_errors,
    unit_residual,
)
from gridmtd.power.configuration import Configuration

_ENDED = 10.0  # the log-likelihood against a fault, since it was last seen, that ends it
_LONGEST_UNSEEN = 120  # snapshots, after which one that makes no difference any more is dropped
_ALLOWANCE = 9.0  # in chi-square: what a fault may explain less than the false flow, by chance
_LEAST_SHARE = 0.75  # of what a large false flow explains, which a fault must explain too
_SUSPECTS = 3  # devices that are tried


@dataclass(frozen=True)
class StandingFault:
    """A wrong status or a stuck device, which outlasts the move under which it was found."""

    change: Hypothesis
    first: int = 0  # the snapshot at which it began
    against: float = 0.0  # the log-likelihood ratio that it has ended
    unseen: int = 0  # snapshots since it last showed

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
    """With some faults, without some meters, and on a model that is `lacking` some.

    It is `fit` itself where nothing changes, or where that leaves no estimate.
    """
    stated, values = fit.linearisation.configuration, fit.values
    configuration = stated.lacking(lacking) if lacking else stated
    for fault in faults:
        configuration = fault.applied(configuration)
    if meters and not np.isnan(values[list(meters)]).all():
        values = values.copy()
        values[list(meters)] = np.nan
    elif configuration is stated or configuration == stated:
        return fit
    return fitter.fit_one(configuration, values) or fit


def gain(fit: Fit, other: Fit) -> float:
    """How far a snapshot's statistic falls in another configuration."""
    if other is fit:
        return 0.0
    fall = fit.residual @ fit.residual - other.residual @ other.residual
    return float(fall) - lost_meters(fit, other)


def explaining_fault(
    fitter: Fitter,
    recent: Sequence[tuple[int, PastFit]],
    score: float,
    suspects: Sequence[tuple[int, float, float]],
) -> StandingFault | None:
    """The fault that explains the `recent` numbered snapshots as well as a false flow does.

    That has the `score`. `suspects` are branches with a false flow, the likeliest first, each with
    that flow and its estimated one in MW.
    """
    fits = [fitter.restored(past) for _, past in recent]
    best, found = min(score**2 - _ALLOWANCE, _LEAST_SHARE * score**2), None
    for change in (*_open_lines(fits), *_stuck_devices(fits, suspects)):
        fault = StandingFault(change)
        gains = [gain(fit, refitted(fitter, fit, [fault])) for fit in fits]
        since = np.cumsum(gains[::-1])[::-1]
        if since.max() > best:
            best, found = float(since.max()), replace(fault, first=recent[int(since.argmax())][0])
    return found


def _open_lines(fits: Sequence[Fit]) -> Iterator[Hypothesis]:
    """The wrong statuses that the mean readings and the mean residual suggest."""
    latest = fits[-1]
    alike = [fit for fit in fits if fit.linearisation.topology is latest.linearisation.topology]
    values = np.array([fit.values for fit in alike])
    read = (~np.isnan(values)).sum(axis=0)
    mean = np.where(read, np.nansum(values, axis=0) / np.maximum(read, 1), np.nan)
    residual = np.mean([fit.projected for fit in alike], axis=0)
    return status_errors(latest, mean, residual, len(alike))


def _stuck_devices(
    fits: Sequence[Fit], suspects: Sequence[tuple[int, float, float]]
) -> Iterator[Hypothesis]:
    """A device that stays put carries a flow that does not follow the secret: all of its flow.

    So it looks like a false flow on a line whose true flow is 0. It is not proposed where the
    corrected flow is much the nearer to the case's own.
    """
    linear = fits[-1].linearisation
    network, move = linear.network, linear.configuration.move
    usual, own = _flows_mw(fits[-1], linear.topology.initial_guesses[0]), _flows_mw(fits[-1])
    usual *= own @ usual / (usual @ usual + 1e-300)  # to this snapshot's load
    on_devices = [each for each in suspects if each[0] in move and each[0] in network.branch]
    for branch, false_mw, flow_mw in on_devices[:_SUSPECTS]:
        expected = usual[np.searchsorted(network.branch, branch)]
        if abs(flow_mw - expected) <= abs(flow_mw - false_mw - expected) + UNUSUAL_FLOW * abs(
            flow_mw
        ):
            ratio, mw = _stuck_ratio(fits, branch)
            stuck = linear.configuration.sticking(branch - 1, ratio)
            yield Hypothesis("device", branch - 1, stuck, mw, ratio)


def _stuck_ratio(fits: Sequence[Fit], branch: int) -> tuple[float, float]:
    """1, or the setting of one of these moves or of the one before, whichever fits best.

    Also the flow error that it makes, as a root mean square in MW.
    """
    seen, ratios = [], [1.0]
    for fit in fits:
        linear = fit.linearisation
        before = linear.options.moves.get(linear.configuration.move_number - 1, Move())
        ratios.append(before.get(branch, 1.0))
        for line in np.flatnonzero(linear.network.branch == branch).tolist():
            left, ratio = unit_residual(fit, line), linear.equations.ratios[line]
            seen.append((fit.residual @ left, left @ left, _flows_mw(fit)[line] / ratio, ratio))
    product, square, nominal_mw, in_force = np.array(seen[::-1]).T
    errors = (np.array(ratios)[:, None] - in_force) * nominal_mw  # settings by snapshots
    gains = np.cumsum(errors * (2 * product - errors * square), axis=1).max(axis=1)
    best = int(gains.argmax())
    return ratios[best], float(np.sqrt(np.mean(errors[best] ** 2)))


def _flows_mw(fit: Fit, state: Floats | None = None) -> Floats:
    """On the DC model, at the angles of a fit or of another state."""
    linear = fit.linearisation
    network = linear.network
    drops = network.drops(fit.state if state is None else state)
    return network.base_mva * network.susceptance_pu * linear.equations.ratios * drops
