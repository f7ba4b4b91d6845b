"""The fewest meters that close every attack on a move, chosen for the least false-flow bound.

Any basis of the meters' rows on the stealthy space is a set of the fewest. But a line that the
evidence fixes only through weaker lines has their errors, times the ratio of the susceptances. So
the start is a maximum spanning tree by susceptance, beside the devices, and a local search then
exchanges meters. It has no proof of optimality, but mostly the worst line is one whose flow the
devices fix by themselves, and then no choice of the fewest does better.
"""

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
from scipy import sparse

from gridmtd.algebra.contraction import ContractedPacking
from gridmtd.algebra.matroids import Forest
from gridmtd.arrays import Flags, Floats, Ints, Sparse
from gridmtd.defaults import RANGE, WITHIN
from gridmtd.graph import earliest_forest
from gridmtd.guarantee.bounded_lines import BoundedLines
from gridmtd.guarantee.draw_moments import DrawMoments
from gridmtd.guarantee.evidence import device_rows, protected_meter_rows
from gridmtd.guarantee.meter_exchange import MeterExchange, affordable_steps
from gridmtd.model.candidate import Candidate
from gridmtd.model.limits import DeviceLimits
from gridmtd.model.meters import Meters, meter_name
from gridmtd.power.dc import flow_matrix, meter_matrix
from gridmtd.power.measurement_model import MeasurementModel
from gridmtd.progress import announce
from gridmtd.secrecy.distributions import TowardsLimits
from gridmtd.stealth.equations import StealthEquations
from gridmtd.stealth.trusted_meters import independent_injections

ClosingChoice = Callable[[StealthEquations], tuple[str, ...]]


def closing_choice(
    model: MeasurementModel, limits: DeviceLimits | Iterable[Candidate], within: int = WITHIN
) -> ClosingChoice:
    """A function that names a move's closing meters, for the usual secret moves of its devices.

    `limits` may be those that the devices have of their own, beside the default range.
    """
    grid = model.grid
    ranges = limits if isinstance(limits, DeviceLimits) else DeviceLimits(grid, RANGE, limits)

    def choose(stealth: StealthEquations) -> tuple[str, ...]:
        if not stealth.dimension:
            return ()
        announce("Choosing the meters that close the rest")
        lines = np.flatnonzero((stealth.ratios != 1) & ranges.usable)
        slots = closing_meters(model, stealth, DrawMoments.of(TowardsLimits(lines, ranges)), within)
        return tuple(meter_name(grid, slot) for slot in slots.tolist())

    return choose


def closing_meters(
    model: MeasurementModel, stealth: StealthEquations, draws: DrawMoments, within: int
) -> Ints:
    """Their slots: those with the fewest lines that have no bound, and then the least worst."""
    network, meters = stealth.network, model.observability.meters
    is_secured = np.isin(meters.slot, stealth.secured.slot if stealth.secured else ())
    pool, mean = _choices(meters.subset(~is_secured), stealth), draws.mean_ratios(network.lines)
    rows = protected_meter_rows(pool, mean)

    def closes(chosen: Ints) -> bool:
        return not stealth.with_secured(pool.subset(chosen)).dimension

    start = _spanning_tree(stealth, pool, strength := _strengths(rows))
    # A tree on all the sets of buses that shift alike ties every bus, and needs no check.
    is_whole = len(np.unique(stealth.tied)) - network.islands == len(start)
    if len(start) != stealth.dimension or not (is_whole or closes(start)):
        rest = np.lexsort((-strength, pool.slot < network.nodes))
        order = np.r_[start, rest[~np.isin(rest, start)]]
        start = order[stealth.closing_in_order(stealth.attack_rows(pool.subset(order)))]
    if not affordable_steps(network):
        return np.sort(pool.slot[start])

    evidence: Any = [protected_meter_rows(meters.subset(is_secured), mean)]
    if (share := draws.reliable_share(network.lines, within)).any():
        evidence.append(device_rows(model.under(mean), draws, share))
    # A device that an attacker can guess closes attacks on this move, but gives no evidence.
    counted = np.isin(np.arange(network.lines), draws.lines[share > 0])
    silent = stealth.moved & ~network.bridges & ~(counted & model.observability.visible)
    # If the evidence has no row to spare, no closing meter changes a line that it already fixes.
    before = BoundedLines(model.observability, counted, stealth.secured, mean)
    open_lines = ~before.bounded | (before.dimension < stealth.dimension)

    def bounded(chosen: Ints) -> Flags:
        protected = meters.subset(is_secured).joined(pool.subset(chosen))
        return BoundedLines(model.observability, counted, protected, mean).bounded

    given, flows = sparse.csr_array(sparse.vstack(evidence)), flow_matrix(network, mean)
    search = MeterExchange(
        given, rows, flows, network, closes, open_lines, bounded if silent.any() else None
    )
    return np.sort(pool.slot[search.improved(start)])


def _choices(meters: Meters, stealth: StealthEquations) -> Meters:
    """Of the meters that a stealthy attack may alter: the injections, and the best on each line."""
    network = stealth.network
    is_open = stealth.tied[network.from_index] != stealth.tied[network.to_index]
    meters = meters.subset(np.r_[network.ends(is_open), is_open, is_open][meters.slot])
    place = np.where(meters.slot < network.nodes + network.lines, 0, network.lines)
    order = np.lexsort((meters.slot, meters.sigma_mw))
    return meters.subset(order[np.unique((meters.slot - place)[order], return_index=True)[1]])


def _strengths(rows: Sparse) -> Floats:
    """The σ that each meter reads for a radian."""
    return np.asarray(abs(rows).max(axis=1).toarray()).ravel()


def _spanning_tree(stealth: StealthEquations, pool: Meters, strength: Floats) -> Ints:
    """Flow meters of the `pool` that link the sets of buses which stealthy attacks shift alike.

    Kruskal's algorithm takes the strongest. A secured injection stands in for one, on the line of
    greatest susceptance that it can, since its error then moves the angles least.
    """
    network = stealth.network
    tail, head = stealth.tied[network.from_index], stealth.tied[network.to_index]
    assigned = np.zeros(0, dtype=np.int64)
    if stealth.secured and (injections := independent_injections(stealth, stealth.tied)):
        matrix, weakness = meter_matrix(injections), (-abs(network.susceptance_pu)).tolist()
        crosses = (tail != head).tolist()
        options = [
            sorted((line for line in lines.tolist() if crosses[line]), key=weakness.__getitem__)
            for lines in np.split(matrix.indices, matrix.indptr[1:-1])
        ]
        options.sort(key=lambda lines: weakness[lines[0]])
        empty = Forest(network.nodes, tail, head)
        assigned = ContractedPacking(network.nodes, tail, head, empty, crosses, options).assigned
    flow_meters = np.flatnonzero(pool.slot >= network.nodes)
    flow_meters = flow_meters[np.argsort(-strength[flow_meters], kind="stable")]
    lines = np.r_[assigned, (pool.slot[flow_meters] - network.nodes) % max(network.lines, 1)]
    return flow_meters[earliest_forest(network.nodes, tail[lines], head[lines])[len(assigned) :]]
