"""What each further device buys: a move built up one device at a time, and then extended."""

import heapq
from typing import Any

import numpy as np

from gridmtd.arrays import Flags
from gridmtd.detection.assessment import Assessment
from gridmtd.detection.dc_signatures import DcSignatures
from gridmtd.model.limits import DeviceLimits
from gridmtd.model.money import Budget
from gridmtd.planning.placement.cheapest_cores import CheapestCores
from gridmtd.planning.placement.sites import Sites
from gridmtd.planning.planner import Plan
from gridmtd.planning.searches.surrogate import COVER_WEIGHT, Surrogate, SurrogateScore
from gridmtd.progress import track

_SCORED_LINES = 90_000  # the work allowed for a curve: its points times the grid's lines
_OVERHEAD_LINES = 1500  # scoring a point takes as long as so many more lines would
_FEWEST_POINTS, _MOST_POINTS = 4, 40  # enough for a curve, and as many as a figure can show
_REACH, _REACH_DEVICES = 1.5, 3  # the curve runs this far past the core, to show it level off
_NEARLY_FULL = 0.98  # the least share of its range that a further device moves by


def increments(result: Assessment) -> list[dict[str, Any]]:
    """The dimension, protected buses and detection rate of the first K devices, for a range of K.

    The order is greedy, and the figures are exact. The move's own devices come first. Among those,
    and among the further ones, any that lower the dimension lead. A fresh plan for K can do better.
    """
    grid, network, scoring = result.grid, result.grid.network, result.scoring
    model, known = scoring.model, scoring.known.line_ratios(grid)
    observability = model.observability
    ratios = result.move.line_ratios(grid)
    own = ratios != 1
    limits = result.device_limits if isinstance(result, Plan) else DeviceLimits(grid)
    offered = result.sites if isinstance(result, Plan) else network.movable
    sites = Sites(observability, offered | own, own, secured=scoring.secured)
    every, rng = np.arange(network.lines), np.random.default_rng(0)
    # Just inside the limits, so that no two further ratios coincide.
    inside = limits.snap(
        every, 1 + (limits.far - 1) * rng.uniform(_NEARLY_FULL, 1, limits.far.shape)
    )
    settings = np.where(own[:, None], ratios[:, None], inside)
    surrogate = Surrogate(model, sites.allowed, scoring.curve, scoring.secured)
    score = SurrogateScore(surrogate, settings, COVER_WEIGHT, guarded=sites.guarded)

    def take(lines: Flags, most: int) -> None:
        """Add devices on some lines by the lazy greedy algorithm."""
        heap = [(-score.gain(k)[0], k) for k in every[lines].tolist() if k not in score.level]
        heapq.heapify(heap)
        while heap and len(score.level) < most:
            line = heapq.heappop(heap)[1]
            gain, level = score.gain(line)
            if heap and gain < -heap[0][0]:
                heapq.heappush(heap, (-gain, line))
            else:
                score.add(line, level)

    count = int(own.sum())
    most = int(_REACH * max(count, sites.most_rank)) + _REACH_DEVICES
    take(np.isin(every, sites.core_among(own).members), most)
    take(own, most)
    cores = CheapestCores(sites, Budget.of_devices(network.lines, None))
    take(np.isin(every, cores.of_size(every, (), sites.most_rank).members), most)
    take(sites.useful, most)
    order, whole = list(score.level), score.ratios(score.level)

    steps = int(
        np.clip(_SCORED_LINES // (network.lines + _OVERHEAD_LINES), _FEWEST_POINTS, _MOST_POINTS)
    )
    counts = np.union1d(np.linspace(0, len(order), steps).round(), [count]).astype(int).tolist()
    points = []
    for devices in track(counts, "Scoring other budgets", len(counts)):
        trial = np.ones(network.lines)
        trial[order[:devices]] = whole[order[:devices]]
        signatures = DcSignatures(model.under(trial), known, scoring.secured)
        points.append(
            {
                "devices": devices,
                "stealthy_dimension": signatures.stealth.dimension,
                "protected_buses": int(signatures.stealth.protected.sum()),
                "detection_rate": float(scoring.alarm.detector_for(signatures).rates().mean()),
            }
        )
    return points
