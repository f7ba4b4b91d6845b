"""How a schedule's secret ratios are spread, as its own moves show it."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
from scipy import special

from gridmtd.arrays import Floats, Ints
from gridmtd.graph import components
from gridmtd.guarantee.draw_moments import DrawMoments
from gridmtd.model.move import Move
from gridmtd.model.network import Network

_MOST_MOVES = 2048  # which give each mean to a fiftieth of its spread
_CORRELATED_MOVES = 256  # on which correlations are looked for; they show any above about 0.3
_FALSE_GROUP = 0.01  # the chance that any two independent devices are taken to move together
_LARGEST_GROUP = 64  # devices, since each group is a dense block
_DEVICES_AT_ONCE = 256  # whose correlations with all the others are held


def schedule_draws(moves: Mapping[int, Move], network: Network) -> DrawMoments:
    """The moments of the devices that move at all. Under one fixed move there are none."""
    every = list(moves.values())
    sample = every[:: -(-len(every) // _MOST_MOVES)]
    lines = np.flatnonzero(np.isin(network.branch, [*max(sample, key=Move.__len__)]))
    ratios = np.array([each.ratios_on(network)[lines] for each in sample]).T
    moving = np.ptp(ratios, axis=1) > 0
    lines, ratios = lines[moving], ratios[moving]
    groups = [(places, np.corrcoef(1 / ratios[places])) for places in _moving_together(ratios)]
    return replace(DrawMoments.of_samples(lines, ratios), groups=tuple(groups))


def _moving_together(ratios: Floats) -> list[Ints]:
    """Groups of devices whose ratios, devices by moves, correlate by more than chance allows."""
    ratios = ratios[:, :: -(-ratios.shape[1] // _CORRELATED_MOVES)]
    devices, moves = ratios.shape
    # With few moves, two devices that go to either limit would often agree in all by chance.
    if devices < 2 or devices**2 * 0.5**moves > _FALSE_GROUP:
        return []
    unit = ratios - ratios.mean(axis=1, keepdims=True)
    unit /= np.maximum(np.linalg.norm(unit, axis=1, keepdims=True), 1e-300)
    student = -special.stdtrit(moves - 2, _FALSE_GROUP / devices**2)
    least = student / np.sqrt(moves - 2 + student**2)
    pairs = [
        np.argwhere(abs(unit[first : first + _DEVICES_AT_ONCE] @ unit.T) > least) + np.r_[first, 0]
        for first in range(0, devices, _DEVICES_AT_ONCE)
    ]
    group = components(devices, *np.concatenate(pairs).T)
    members = (np.flatnonzero(group == each) for each in np.flatnonzero(np.bincount(group) > 1))
    parts = (np.array_split(each, -(-len(each) // _LARGEST_GROUP)) for each in members)
    return [part for some in parts for part in some]
