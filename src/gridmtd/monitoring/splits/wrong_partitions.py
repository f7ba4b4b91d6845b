"""A standing split that was named with the wrong lines, as several snapshots come to show.

Before a split is recognised, the angle and the voltage across its coupler can be taken for a shift
and a tap of a transformer at that bus. The wrong lines then fit best, until those are taken back.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from gridmtd.arrays import Floats
from gridmtd.monitoring.estimation.fitting import Fitter
from gridmtd.monitoring.estimation.linearisation import Fit
from gridmtd.monitoring.splits.couplers import OpenCoupler
from gridmtd.monitoring.splits.partitions import LineEnds
from gridmtd.monitoring.splits.slight_splits import Remembered
from gridmtd.monitoring.splits.split_search import best_partitions, split_cost
from gridmtd.power.bus_splits import BusSplit
from gridmtd.power.configuration import Configuration

_SOUND_MISFIT = 1.5  # for each degree of freedom; above it false data may favour the wrong lines


def better_partition(
    fitter: Fitter,
    recent: Sequence[Remembered],
    split: BusSplit,
    offsets: Mapping[int, float],
    penalty: float,
) -> tuple[BusSplit, bool] | None:
    """A partition of the same bus that fits some snapshots better, and whether without `offsets`.

    Those are the settings that were found on the bus's transformers, by their places.
    """
    values, settings = np.array([each.fit.values for each in recent]), fitter.options.adjustable
    others = tuple(each for each in recent[-1].stated.splits if each != split)
    whole = [replace(each.stated, splits=others) for each in recent]
    back = {place: -offset for place, offset in offsets.items()}
    least, best = _cost(fitter, whole, values, split)[0] - penalty, None
    for is_undone in (False, True) if offsets else (False,):
        grids = [settings.moved(each, back) for each in whole] if is_undone else whole
        if not (fit := fitter.fit_one(grids[-1], values[-1])):
            continue
        node = int(fit.linearisation.network.node_of_row[split.row])
        partitions = best_partitions(fit, [(node, LineEnds.of(fit, node))])
        for other in (each.split for each in partitions):
            cost, degrees = _cost(fitter, grids, values, other)
            total = cost - is_undone * len(offsets) * 2 * penalty
            if total < least and cost < _SOUND_MISFIT * degrees:
                least, best = total, (other, is_undone)
    return best


def _cost(
    fitter: Fitter, grids: Sequence[Configuration], values: Floats, split: BusSplit
) -> tuple[float, int]:
    """What some snapshots leave with one more split, and their degrees of freedom."""
    trials = fitter.fit([each.splitting(split) for each in grids], values)
    fits = [each for each in trials if isinstance(each, Fit) and each.converged]
    if len(fits) < len(grids) or not OpenCoupler.of(fits[-1], split):
        return np.inf, 0
    return sum(split_cost(fit, split) for fit in fits), sum(f.degrees_of_freedom for f in fits)
