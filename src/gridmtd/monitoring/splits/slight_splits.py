"""A split that is too slight for one snapshot, and that the evidence of several must tell.

Under fresh moves, the residual of an attack or of a stuck device follows the secret. The angle
across an open coupler does not: it stays much the same, or else swings on lines that no one cause
ties together. A split must show one or the other.
"""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from itertools import islice

import numpy as np

from gridmtd.arrays import Floats
from gridmtd.model.meter_names import Terminal
from gridmtd.monitoring.estimation.fitting import Fitter
from gridmtd.monitoring.estimation.linearisation import Fit, PastFit
from gridmtd.monitoring.faults.bad_data import WILD_SIGMAS
from gridmtd.monitoring.faults.hypotheses import flow_scores
from gridmtd.monitoring.faults.identification import MARGIN
from gridmtd.monitoring.noise.measured_noise import NoiseAllowance
from gridmtd.monitoring.options import EstimatorOptions
from gridmtd.monitoring.sequential.matched_filters import MatchedFilters, explained
from gridmtd.monitoring.splits.busbar_balance import left_out_errors
from gridmtd.monitoring.splits.couplers import OpenCoupler
from gridmtd.monitoring.splits.partitions import LineEnds
from gridmtd.monitoring.splits.rival_causes import is_falsified, largest_gain, rival_fit
from gridmtd.monitoring.splits.rival_shifts import shifted_fits
from gridmtd.monitoring.splits.split_search import (
    ALIKE,
    Partition,
    best_partitions,
    own_gain,
    split_cost,
    splittable,
    tie_break,
)
from gridmtd.monitoring.splits.standing_splits import StandingSplit
from gridmtd.power.configuration import Configuration

_ENOUGH_MOVES = 6  # under fewer, a device's residual may have kept its sign by chance
_NEARLY = 0.8  # of what the best other cause explains, for a split to be estimated in full
_MARGIN, _MARGIN_SIGMAS = 6.0, 2.5  # by which a split must beat that: in chi-square, and in its σ
_STEADY_SHARE = 0.6  # of a split's gain, which one difference across its coupler must explain
_RANGE_MOVES = 256  # of the schedule, which show a device's range
_TRIED = 4  # partitions


@dataclass(frozen=True, eq=False)
class Remembered:
    """A snapshot's fit as it was diagnosed, and its configuration before that."""

    number: int
    stated: Configuration
    fit: PastFit


def explaining_split(
    fitter: Fitter,
    recent: Sequence[Remembered],
    buses: Collection[int],
    is_new: bool,
    noise: NoiseAllowance,
) -> tuple[StandingSplit, float] | None:
    """The split at or beside some buses that explains some snapshots, and its gain in chi-square.

    They must all be stated on one network. Unless it `is_new`, wrong data may explain it.
    """
    latest = fitter.restored(recent[-1].fit)
    if latest.linearisation.configuration.wiring != recent[-1].stated.wiring:  # a line looks open
        if not (again := fitter.fit_one(recent[-1].stated, latest.values)):
            return None
        latest = again
    is_lenient = is_new and len({each.stated.move_number for each in recent}) >= _ENOUGH_MOVES
    splits = [each.split for each in _promising(latest, recent, buses, is_lenient, noise)]
    if not splits:
        return None

    values, tried = np.array([each.fit.values for each in recent]), []
    for split in list(dict.fromkeys(splits))[:_TRIED]:
        trials = fitter.fit([each.stated.splitting(split) for each in recent], values)
        fits = [each for each in trials if isinstance(each, Fit) and each.converged]
        couplers = [each for fit in fits if (each := OpenCoupler.of(fit, split))]
        if len(couplers) == len(recent):
            cost = sum(split_cost(fit, split) for fit in fits) + tie_break(fits[-1], split)
            tried.append((cost, split, fits, couplers))
    if not tried:
        return None
    (least, split, fits, couplers), *rest = sorted(tried, key=lambda each: each[:2])
    node = int(latest.linearisation.network.node_of_row[split.row])
    if is_falsified(latest, rival_fit(latest, latest.projected), node):
        return None
    if rival_fit(fits[-1], fits[-1].projected, couplers[-1].gain).is_crowded:
        return None
    found = [fitter.restored(each.fit) for each in recent]
    statistic, degrees = np.sum(
        list(map(_statistic, found, (each.stated for each in recent))), axis=0
    )
    degrees -= sum(fit.degrees_of_freedom + len(left_out_errors(fit)) for fit in fits)
    gain = statistic - least - max(degrees, 0)
    margin = _MARGIN + _MARGIN_SIGMAS * np.sqrt(2 * max(degrees, 2 * len(recent)))

    pull = np.sum([each.information @ each.across for each in couplers], axis=0)
    across = np.linalg.lstsq(np.sum([each.information for each in couplers], axis=0), pull)[0]
    steady, free, through = _rival_gains(found)
    devices = np.flatnonzero(through > gain - margin).tolist()
    is_steady = across @ pull > _STEADY_SHARE * gain and not any(
        _may_follow_device(fitter.options, branch, recent, couplers, across) for branch in devices
    )
    if gain < margin + max(
        steady if is_steady else free, found[-1].linearisation.identifier.penalty
    ):
        return None
    shifted = shifted_fits(fitter, latest, [e.stated for e in recent], values, couplers[-1].gain)
    if shifted and gain < margin + statistic - sum(fit.residual @ fit.residual for fit in shifted):
        return None
    others = tuple((each, cost - least) for cost, each, *_ in rest if cost - least < ALIKE)
    usual = float(np.mean([each.gain for each in couplers]))
    return StandingSplit(split, others, across, usual, len(recent)), float(gain)


def _may_follow_device(
    options: EstimatorOptions,
    branch: int,
    recent: Sequence[Remembered],
    couplers: Sequence[OpenCoupler],
    across: Floats,
) -> bool:
    """Whether a device's ratio λ explains what is `across` a coupler as well as a constant does.

    False data that is built on a guess λ₀ leaves a residual in proportion to λ − λ₀. If the guess
    is at one end of the device's range, that keeps its sign, and so looks steady on the whole.
    """
    if not (options.is_scheduled and branch in options.grid.network.branch[options.draws.lines]):
        return False
    drawn = [move.get(branch, 1.0) for move in islice(options.moves.values(), _RANGE_MOVES)]
    ratios = np.array([options.moves[each.stated.move_number].get(branch, 1.0) for each in recent])
    pulls = np.array([across @ each.information @ each.across for each in couplers])
    weights = np.array([across @ each.information @ across for each in couplers])
    shapes = np.array([np.ones(len(ratios)), ratios - min(drawn), ratios - max(drawn)])
    constant, *guesses = (shapes @ pulls) ** 2 / (shapes**2 @ weights + 1e-300)
    return bool(max(guesses) > constant - MARGIN)


def _promising(
    latest: Fit,
    recent: Sequence[Remembered],
    buses: Collection[int],
    is_lenient: bool,
    noise: NoiseAllowance,
) -> list[Partition]:
    """Those that explain the mean residual, or the latest, better than any other one cause.

    If `is_lenient`, nearly as well will do, since other moves will tell them apart.
    """
    linear, network = latest.linearisation, latest.linearisation.network
    nodes = splittable(linear, network.lines_at(np.isin(network.bus_id, list(buses))))
    alike = [
        each.fit.residual
        for each in recent
        if (each.fit.configuration.wiring, each.fit.configuration.missing)
        == (linear.configuration.wiring, linear.configuration.missing)
    ]
    looks, found = [latest], []
    if len(alike) > 1:
        looks.insert(0, replace(latest, residual=np.sum(alike, axis=0) / np.sqrt(len(alike))))
    for fit in looks:
        best = best_partitions(fit, ((node, LineEnds.of(fit, node)) for node in nodes))
        count, least = (
            1 if fit is latest else len(alike),
            linear.identifier.penalty / (1 + (fit is latest)),
        )
        variance = noise.variance_of_mean(count)
        if best := [
            p for p in best if p.gain > least and own_gain(fit, p, count, variance) > least
        ]:
            rival = largest_gain(fit, np.sqrt(count))
            found += [
                p for p in best if p.gain > (_NEARLY * rival if is_lenient else rival + _MARGIN)
            ]
    return found


def _statistic(fit: Fit, stated: Configuration) -> tuple[float, int]:
    """A fit's chi-square and its degrees of freedom, with any line that it has open reading 0."""
    points, configuration = fit.linearisation.options.points, fit.linearisation.configuration
    opened = np.isin(points.row, list(configuration.switched ^ stated.switched))
    opened &= (points.terminal != Terminal.BUS) & ~np.isnan(fit.values)
    opened[fit.linearisation.topology.columns] = False
    sums = [error / sigma for error, sigma in left_out_errors(fit).values()]
    sigmas = np.r_[
        fit.values[opened] / points.sigma[opened], np.clip(sums, -WILD_SIGMAS, WILD_SIGMAS)
    ]
    return float(fit.residual @ fit.residual + sigmas @ sigmas), fit.degrees_of_freedom + len(
        sigmas
    )


def _rival_gains(fits: Sequence[Fit]) -> tuple[float, float, Floats]:
    """What one attack, meter or setting explains at most: of one size, and of any in each fit.

    The second counts the flow through one device too, as a stuck one leaves it. The third has what
    each such flow explains, by the number of its branch.
    """
    options = fits[0].linearisation.options
    evidence = np.array(
        [fit.linearisation.derived(MatchedFilters).evidence(fit.projected) for fit in fits]
    )
    through = np.zeros(len(options.grid.branches) + 1)
    for fit in fits:
        network, kinds = fit.linearisation.network, len(fit.linearisation.flow_errors)
        has_device = np.isin(network.branch, [*fit.linearisation.configuration.move])
        through[network.branch] += has_device * (flow_scores(fit, fit.projected) ** 2 - kinds)
    free = np.sum([explained(each) - 1 for each in evidence], axis=0)
    steady = float(explained(evidence.sum(axis=0)).max())
    return steady, max(steady, float(free.max()), float(through.max())), through
