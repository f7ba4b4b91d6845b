"""Regions in which an attacker could scale every reading alike, and pass under any move.

Flows that obey Kirchhoff's voltage law still do at 0.8 times their size, so no device can show
this. A region is a block of the graph, whose loops share no line with any other. Only protected
meters show it, by reading flows that follow the move, or by being more than the attacker can work
round with added data.
"""

from dataclasses import replace
from functools import reduce
from operator import add

import numpy as np
from scipy import sparse

from gridmtd.arrays import Floats, Sparse
from gridmtd.graph import blocks
from gridmtd.guarantee.line_bounds import LineBounds
from gridmtd.guarantee.threshold import bracket, branch_threshold
from gridmtd.model.meters import Meters, meter_name
from gridmtd.model.result import Record, finite
from gridmtd.power.dc import dc_flow, flow_matrix, meter_matrix

_HARMFUL_GAIN = 0.2  # a region is listed if a change by this share passes unseen
_STOPPED_GAIN = 0.17  # what one more meter must leave, with a margin since that is an estimate
_RETESTED_LINES = 3000  # up to which working out the bounds twice takes no time to speak of
_LEAST_FLOW_MW = 1e-6  # with less, a region has nothing to scale
_NO_EVIDENCE = 1e-6  # in σ², for a change of 100%: rounding alone


def scalable_regions(bounds: LineBounds) -> list[Record]:
    """Those with a moving device, the largest flow first, at the case's own dispatch.

    Without a device, a region's flows do not follow the move, and scaling is only added data. One
    that protected meters limit is listed if the change that passes breaks some line's bound.

    Whether a region's meter stops it is a cautious estimate. For the first region, which the
    summaries name, a grid of modest size is put to the test again with that meter protected.
    """
    regions, grid = _regions(bounds), bounds.model.grid
    if regions and grid.network.lines <= _RETESTED_LINES:
        first = regions[0]
        if first["meter"] and not first["meter_stops_it"]:
            secured = bounds.protected.joined(Meters.named(grid, [first["meter"]]))
            left = _regions(replace(bounds, secured=secured))
            first["meter_stops_it"] = all(each["buses"] != first["buses"] for each in left)
    return regions


def _regions(bounds: LineBounds) -> list[Record]:
    network, meters = bounds.model.grid.network, bounds.model.observability.meters
    devices = bounds.draws.lines[bounds.device_share > 0]
    if not (devices := devices[~network.bridges[devices]]).size:
        return []
    block = blocks(network.nodes, network.from_index, network.to_index)
    lines = np.flatnonzero(np.isin(block, block[devices]))
    region = np.unique(block[lines], return_inverse=True)[1]
    flows = np.array([dc_flow(network, ratios).flow_mw for ratios in bounds.sampled_moves])
    weighted = sparse.csr_array(sparse.diags_array(1 / meters.sigma_mw) @ meter_matrix(meters))

    def readings(of_lines: Floats) -> Sparse:
        """Meters by regions: what each reads of some flows within each region."""
        shape = network.lines, region.max() + 1
        by_region = sparse.csr_array((of_lines[lines], (lines, region)), shape)
        return sparse.csr_array(weighted @ by_region)

    mean_mw, is_protected = flows.mean(axis=0), np.isin(meters.slot, bounds.protected.slot)
    squares = (readings(each - mean_mw).power(2) for each in flows)
    swing = sparse.csr_array(reduce(add, squares) / len(flows))
    evidence, false_mw = _worked_round(bounds, readings(mean_mw)[is_protected], mean_mw)
    evidence += swing[is_protected].sum(axis=0)
    with np.errstate(divide="ignore"):
        score = np.sqrt(bounds.within * evidence * (evidence > _NO_EVIDENCE))
        passing = branch_threshold(network.lines) / score

    # What one more protected meter would add: its swing, and the false flow that it would read
    # over the variance with which the rest of the evidence knows that.
    sigma_mw = np.minimum(bounds.bound_mw, 1e100) * np.sqrt(bounds.within) / bracket(network.lines)
    variance = 1 + (abs(weighted) @ sigma_mw) ** 2
    added = swing + sparse.diags_array(1 / variance) @ readings(false_mw).power(2)
    worth = sparse.csc_array(sparse.diags_array(1.0 * ~is_protected) @ added)

    records = []
    ends = np.cumsum(np.bincount(region))[:-1]
    for index, own in enumerate(np.split(lines[np.argsort(region, kind="stable")], ends)):
        largest_mw, gain = float(abs(mean_mw[own]).max()), float(passing[index])
        breaks = gain == np.inf or (gain * abs(false_mw[own]) > bounds.bound_mw[own]).any()
        if gain < _HARMFUL_GAIN or largest_mw < _LEAST_FLOW_MW or not breaks:
            continue
        entries = slice(*worth.indptr[index : index + 2])
        options, best = worth.data[entries], None
        if options.max(initial=0) > max(evidence[index], _NO_EVIDENCE):
            best = int(meters.slot[worth.indices[entries][options.argmax()]])
        with_best = np.sqrt(bounds.within * (evidence[index] + options.max(initial=0)))
        stops = best is not None and with_best * _STOPPED_GAIN > branch_threshold(network.lines)
        nodes = np.union1d(network.from_index[own], network.to_index[own])
        records.append(
            {
                "largest_flow_mw": largest_mw,
                "up_to_percent": finite(100 * gain),
                "meter": None if best is None else meter_name(meters.grid, best),
                "meter_stops_it": bool(stops),
                "buses": sorted(network.bus_id[nodes].tolist()),
            }
        )
    return sorted(records, key=lambda each: -each["largest_flow_mw"])


def _worked_round(bounds: LineBounds, protected: Sparse, mean_mw: Floats) -> tuple[Floats, Floats]:
    """The least evidence that scaling each region by 100% leaves, and the false flows with it.

    The attacker adds the false angles c that best restore the `protected` readings z, so the
    evidence is the least of cᵀDc + ‖H_p·c + z‖².
    """
    if not protected.nnz:
        return np.zeros(protected.shape[1]), mean_mw
    pulls = sparse.csr_array(protected.T @ bounds.meter_rows)
    evidence = protected.power(2).sum(axis=0) - bounds.fit.variances(pulls)
    flows = flow_matrix(bounds.model.grid.network, bounds.mean_ratios)
    restored_mw = bounds.fit.estimates(flows, np.asarray(pulls.sum(axis=0))[None])[0]
    return np.maximum(evidence, 0), np.where(bounds.exact.bounded, mean_mw - restored_mw, 0)
