"""The search for a split that explains one snapshot better than any other few causes do.

A linear look at the residual picks a few partitions of a few buses. Each is then estimated on a
grid that has the second busbar as a node of its own.
"""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from gridmtd.algebra.missing_rows import solve_without
from gridmtd.arrays import Flags, Floats, Ints
from gridmtd.monitoring.estimation.fitting import Fitter
from gridmtd.monitoring.estimation.linearisation import Fit, Linearisation
from gridmtd.monitoring.faults.bad_data import WILD_SIGMAS
from gridmtd.monitoring.faults.diagnosis import lost_meters
from gridmtd.monitoring.faults.hypotheses import flow_scores, status_errors
from gridmtd.monitoring.faults.identification import MARGIN
from gridmtd.monitoring.faults.setting_faults import setting_causes
from gridmtd.monitoring.splits.busbar_balance import (
    can_balance,
    imbalance,
    left_out_errors,
    needs_source,
)
from gridmtd.monitoring.splits.couplers import OpenCoupler
from gridmtd.monitoring.splits.partitions import LineEnds, end_residuals
from gridmtd.monitoring.splits.rival_causes import cost_as_attack, is_falsified, rival_fit
from gridmtd.monitoring.splits.rival_shifts import shifted_fits
from gridmtd.power.bus_splits import BusSplit, split_nodes
from gridmtd.power.settings import SettingKind

# In the penalties of one suspect. A split has two sizes and many partitions to choose from, so it
# costs more than one cause and less than two. It needs more than that to be believed at all.
SPLIT_PENALTY, LEAST_GAIN = 1.5, 2.0
ALIKE = 12.0  # in chi-square: what another split may lose, and still be kept in mind
_SUSPECT_LINES = 10  # with the largest flow errors, at whose ends a split is looked for
_ESTIMATED, _OF_ONE_BUS = 6, 4  # partitions that are estimated in full, in all and at one bus
_LINEAR_SHARE = 0.9  # of a large split's gain, which the linear model may be short by the rest
_SOURCE_PENALTY = 3.0  # for a split that needs a generator which the file does not run
_DOMINANT_SHARE = 0.2  # of a misfit, which one of a few wild meters explains
_NEAR_TAP, _MOST_TAPS = 0.05, 24  # a tap's correlation with a split, and how many are weighed
_LINE_PENALTY = 0.5  # for each line of the second busbar, so that a tie names the fewer


@dataclass(frozen=True, eq=False)
class Partition:
    split: BusSplit
    node: int
    section: Flags  # over the node's lines: those of the second busbar
    gain: float


@dataclass(frozen=True, eq=False)
class FoundSplit:
    """`others` fit nearly as well, each with the chi-square that it loses."""

    split: BusSplit
    gain: float
    others: tuple[tuple[BusSplit, float], ...] = ()


def found_split(fitter: Fitter, fit: Fit) -> FoundSplit | None:
    """A split of one more bus than the fit has split. The fit need not have converged."""
    fit = fit if fit.converged else _after_one_step(fit)
    linear, residual = fit.linearisation, fit.projected
    penalty, scores = linear.identifier.penalty, flow_scores(fit, residual)
    lines = np.argsort(-scores, kind="stable")[:_SUSPECT_LINES]
    nodes = splittable(linear, lines[scores[lines] ** 2 > penalty / 2])
    partitions = best_partitions(fit, ((node, LineEnds.of(fit, node)) for node in nodes))
    if not partitions or partitions[0].gain < LEAST_GAIN * penalty:
        return None
    least = LEAST_GAIN * penalty - ALIKE
    if not (partitions := [p for p in partitions if own_gain(fit, p, 1, 1.0) > least]):
        return None
    before, best = rival_fit(fit, residual), partitions[0]
    hoped = before.cost - before.doubt + (1 - _LINEAR_SHARE) * best.gain * linear.options.ac
    if (
        rival_fit(fit, residual - _span(fit, best) @ (residual @ _span(fit, best))).cost
        + SPLIT_PENALTY * penalty
        > hoped
    ):
        return None

    tried = []
    for each in partitions:
        if other := fitter.fit_one(linear.configuration.splitting(each.split), fit.values):
            cost = split_cost(other, each.split) + tie_break(other, each.split)
            tried += [(cost, each.split, other)] * bool(OpenCoupler.of(other, each.split))
    if not tried:
        return None
    (least, split, other), *rest = sorted(tried, key=lambda each: each[:2])
    coupler, after = OpenCoupler.of(other, split), rival_fit(other, other.projected)
    assert coupler
    if (
        coupler.gain < LEAST_GAIN * penalty
        or is_falsified(fit, before, int(linear.network.node_of_row[split.row]))
        or after.cost + SPLIT_PENALTY * penalty > before.cost - before.doubt
        or after.cost + SPLIT_PENALTY * penalty > cost_as_attack(fitter, fit, before.biases)
        or _has_wrong_status(fitter, fit, least + SPLIT_PENALTY * penalty)
        or _is_shift(fitter, fit, best.gain, other, split)
    ):
        return None
    others = tuple((each, cost - least) for cost, each, _ in rest if cost - least < ALIKE)
    return FoundSplit(split, coupler.gain, others)


def dominant_meter(fit: Fit) -> int | None:
    """A wild meter that explains much of the misfit, and more than the flow on any line does.

    It would distort every estimate in the search, or pass for a split that leaves it out.
    """
    fit = fit if fit.converged else _after_one_step(fit)
    linear, residual = fit.linearisation, fit.projected
    squares = linear.normalised_residuals(residual) ** 2
    excess, on_lines = residual @ residual - fit.degrees_of_freedom, flow_scores(fit, residual) ** 2
    least = max(WILD_SIGMAS**2, _DOMINANT_SHARE * excess, on_lines.max(initial=0) - MARGIN)
    return (
        int(linear.topology.columns[squares.argmax()]) if squares.max(initial=0) > least else None
    )


def split_cost(fit: Fit, split: BusSplit) -> float:
    """What tells apart the splits that fit alike, such as those at the two ends of one line.

    The meters that the estimate leaves out count too, so that all have the same meters.
    """
    sums = [min(abs(error) / sigma, WILD_SIGMAS) for error, sigma in left_out_errors(fit).values()]
    return float(fit.residual @ fit.residual + np.sum(np.square(sums))) + imbalance(fit, split.row)


def tie_break(fit: Fit, split: BusSplit) -> float:
    """How much less likely a split is beforehand, in chi-square. It counts once."""
    return _LINE_PENALTY * len(split.branches) + _SOURCE_PENALTY * needs_source(fit, split.row)


def splittable(linear: Linearisation, lines: Ints | Flags) -> list[int]:
    """The nodes at the ends of some lines that lie on a loop, and have not split already."""
    network = linear.network
    on_loop = network.ends(~linear.topology.network.bridges) & ~split_nodes(network)
    return [int(node) for node in np.flatnonzero(network.ends(lines) & on_loop)]


def best_partitions(fit: Fit, evidence: Iterable[tuple[int, LineEnds]]) -> list[Partition]:
    """Of those whose busbars can balance in a snapshot, the few that gain most, the best first."""
    network, found = fit.linearisation.network, []
    for node, ends in evidence:
        sections = ends.sections(partial(can_balance, fit, node, ends.lines))
        gains = ends.fitted(sections)[0] - _LINE_PENALTY * sections.sum(axis=1)
        # In DC the two busbars can change places, and only the one with fewer lines is named.
        kept = _OF_ONE_BUS if fit.linearisation.options.ac else len(gains)
        order = np.argsort(-gains.round(3), kind="stable")[:kept]
        if not fit.linearisation.options.ac:
            mirrored = sections[order] ^ sections[order, :1]
            order = order[np.sort(np.unique(mirrored, axis=0, return_index=True)[1])][:_OF_ONE_BUS]
        for place in order.tolist():
            rows = network.branch[ends.lines[sections[place]]] - 1
            split = BusSplit(int(network.bus_row[node]), tuple(rows.tolist()))
            found.append(Partition(split, node, sections[place], float(gains[place])))
    found.sort(key=lambda each: -each.gain)
    return [each for each in found if each.gain > _LINEAR_SHARE * found[0].gain - ALIKE][
        :_ESTIMATED
    ]


def own_gain(fit: Fit, partition: Partition, count: int, variance_of_mean: float) -> float:
    """What a partition explains that no taps could, over the variance of noise and of wrong data.

    A tap's step is a difference in voltage, as across a coupler, and several may be off at once.
    The residual is the sum over `count` snapshots, over the root of that.
    """
    linear, span = fit.linearisation, _span(fit, partition)
    causes, is_tap = (
        linear.derived(setting_causes),
        linear.options.adjustable.kind == SettingKind.TAP,
    )
    overlap = np.linalg.norm(np.asarray(causes.patterns @ span), axis=1)
    overlap *= is_tap / np.where(causes.strength > 0, causes.strength, np.inf)
    near = np.argsort(-overlap, kind="stable")[: min(np.sum(overlap > _NEAR_TAP), _MOST_TAPS)]
    if near.size:
        taps = np.array([causes.residual(place, fit.missing) for place in near.tolist()]).T
        basis, lengths, _ = np.linalg.svd(span - taps @ np.linalg.lstsq(taps, span)[0], False)
        span = basis[:, lengths > _NEAR_TAP]
    of_wear = np.sum((linear.calibration_errors @ span) ** 2) / max(
        len(linear.calibration_errors), 1
    )
    return float(np.sum((fit.projected @ span) ** 2) / (count * (variance_of_mean + of_wear)))


def _span(fit: Fit, partition: Partition) -> Floats:
    """Orthonormal columns that span the residuals which a partition can leave."""
    lines, _, of_ends = end_residuals(fit, partition.node)
    span = (partition.section @ of_ends.reshape(-1, len(lines), of_ends.shape[1])).T
    basis, lengths, _ = np.linalg.svd(span, full_matrices=False)
    return np.asarray(basis[:, lengths > 1e-9 * lengths[0]])


def _has_wrong_status(fitter: Fitter, fit: Fit, statistic: float) -> bool:
    """Whether one leaves less than a statistic. An open line looks like a busbar of its own."""
    for hypothesis in status_errors(fit, fit.values, fit.projected):
        other = fitter.fit_one(hypothesis.configuration, fit.values)
        if other and other.residual @ other.residual + lost_meters(fit, other) < statistic:
            return True
    return False


def _is_shift(fitter: Fitter, fit: Fit, gain: float, other: Fit, split: BusSplit) -> bool:
    """Whether a phase shift, which is one cause, fits as well as the `other` fit with its split."""
    linear = fit.linearisation
    left_out = split_cost(other, split) - other.residual @ other.residual
    cost = rival_fit(other, other.projected).cost + left_out
    return any(
        rival_fit(each, each.projected).cost
        < cost + (SPLIT_PENALTY - 1) * linear.identifier.penalty
        for each in shifted_fits(fitter, fit, [linear.configuration], fit.values[None], gain)
    )


def _after_one_step(fit: Fit) -> Fit:
    """In place of an estimate that does not converge: that of the linearised model."""
    linear, estimator = fit.linearisation, fit.linearisation.estimator
    misfit = linear.equations.misfit(fit.readings, linear.equations.readings(linear.point))
    misfit = estimator.weighted(np.nan_to_num(misfit)[None])
    steps, residual = solve_without(estimator.solver, fit.missing[None], misfit)
    state, free = linear.point.copy(), estimator.pattern.free
    state[free] += steps[0, : len(free)]
    return replace(fit, state=state, residual=residual[0])
