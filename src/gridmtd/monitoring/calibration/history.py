"""A history held in memory for calibration, and the first look at it for gross errors."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from copy import copy
from dataclasses import replace
from itertools import compress, pairwise
from typing import Any

import numpy as np

from gridmtd.arrays import Flags, Floats, Ints
from gridmtd.model.readings import Batch, Readings
from gridmtd.monitoring.estimation.fitting import Fitter, sharing
from gridmtd.monitoring.estimation.linearisation import Fit
from gridmtd.monitoring.faults.screening import without_gross_errors
from gridmtd.monitoring.options import EstimatorOptions
from gridmtd.power.configuration import Configuration

Snapshots = Sequence[tuple[Configuration, Floats]]
SomeSnapshots = Sequence[tuple[Configuration, Floats] | None]  # None for one that is unusable

# Each snapshot keeps its own factors in the fit, so a long history is thinned.
_CELLS, _FEWEST_KEPT, _MOST_KEPT = 4_500_000, 240, 1000
_GROSS = 6.0  # robust standard deviations from a meter's usual residual
_MOST_GROSS = 0.03  # of a snapshot's readings
# The share of the snapshots that are taken to be clean, and how many times their misfit beyond the
# noise another may have. Wrong data acts through the flows, so twice the load gives four times.
_BEST_SHARE, _LOAD_SWING = 0.1, 4.0


class History:
    """`numbers` are the kept snapshots' places among the `count` that there were, from 1."""

    def __init__(self, readings: Readings) -> None:
        most = int(np.clip(_CELLS // len(readings.points), _FEWEST_KEPT, _MOST_KEPT))
        every = (row for batch in readings for row in zip(*vars(batch).values(), strict=True))
        kept, self.count = _thinned(every, most)
        numbers, rows, times, *arrays = map(np.array, zip(*kept, strict=True))
        self.numbers: Ints = numbers
        self.batch = Batch(rows.tolist(), times.tolist(), *arrays)

    def part(self, places: Sequence[int]) -> Batch:
        return self.batch.at(places)


def _thinned(rows: Iterable[tuple[Any, ...]], most: int) -> tuple[list[tuple[Any, ...]], int]:
    """At most `most` rows, each after its number from 1, and how many there were.

    This is stratified sampling in one pass: each run of neighbours gives one row, at random. Every
    k-th row would alias with moves or loads that come round in a cycle. Each row draws a key, and
    a run keeps the least, so two runs can be merged. The seed is fixed, so the result is too.
    """
    rng, runs, length, count = np.random.default_rng(0), list[tuple[Any, ...]](), 1, 0
    for count, row in enumerate(rows, start=1):
        if (count - 1) % length == 0:
            if len(runs) == 2 * most:
                runs, length = list(map(min, runs[::2], runs[1::2])), 2 * length
            runs.append((np.inf,))
        if (key := rng.random()) < runs[-1][0]:
            runs[-1] = (key, count, *map(copy, row))
    pairs = max(len(runs) - most, 0)
    ends = np.cumsum(rng.permutation([2] * pairs + [1] * (len(runs) - 2 * pairs))).tolist()
    return [min(runs[start:end])[1:] for start, end in pairwise([0, *ends])], count


def fitted(options: EstimatorOptions, snapshots: Snapshots, screen: bool = False) -> Iterator[Fit]:
    """Those of some snapshots that can be estimated, from the file's own values.

    With `screen`, each first loses the meters that are grossly off.
    """
    return (fit for _, fit in _placed_fits(options, snapshots, screen))


def poor_fits(options: EstimatorOptions, snapshots: SomeSnapshots) -> Flags:
    """The snapshots that fit far worse than the best of them."""
    places, squares, meters = [], [], []
    for place, fit in _placed_fits(options, snapshots):
        places.append(place)
        squares.append(fit.residual @ fit.residual)
        meters.append(np.sum(~fit.missing))
    poor = np.zeros(len(snapshots), dtype=bool)
    if places:
        poor[places] = ~_near_the_best(np.array(squares), np.array(meters))
    return poor


def _placed_fits(
    options: EstimatorOptions, snapshots: SomeSnapshots, screen: bool = False
) -> Iterator[tuple[int, Fit]]:
    by_configuration = defaultdict[Configuration, dict[int, Floats]](dict)
    fitter = Fitter(options)
    for place, snapshot in enumerate(snapshots):
        if snapshot:
            by_configuration[replace(snapshot[0], corrections=options.corrections)][place] = (
                snapshot[1] / options.gains
            )
    for configuration, rows in by_configuration.items():
        places, values = list(rows), np.array(list(rows.values()))
        values = without_gross_errors(fitter, configuration, values) if screen else values
        fits = fitter.fit_each(configuration, values)
        place_of = {fit: place for place, fit in zip(places, fits, strict=True) if fit}
        # The posterior's seeded draws go to the snapshots in this order.
        groups = sharing(place_of)
        for linear in sorted(groups, key=lambda each: each.configuration != configuration):
            yield from ((place_of[fit], fit) for fit in groups[linear])


def without_outliers(fits: Iterable[Fit], protected: Flags) -> Snapshots:
    """Leave out the readings whose residuals are far from those that their meters usually have.

    What is usual is the error that is to be learnt, however large, so the noise is no yardstick.
    It is taken from the snapshots that fit nearly as well as the best, since most may be attacked.
    Where such a reading is `protected`, it is the others that are in doubt, so all of them go.
    """
    snapshots, rows = [], []
    for fit in fits:
        columns, row = fit.linearisation.topology.columns, np.full(len(fit.values), np.nan)
        row[columns] = np.where(fit.missing, np.nan, fit.residual)[: len(columns)]
        snapshots.append((fit.linearisation.configuration, fit.values))
        rows.append(row)
    if not rows:
        return []
    residuals = np.array(rows)
    is_typical = _near_the_best(
        np.nansum(residuals**2, axis=1), np.sum(~np.isnan(residuals), axis=1)
    )
    snapshots, residuals = list(compress(snapshots, is_typical)), residuals[is_typical]
    residuals[:, np.isnan(residuals).all(axis=0)] = 0
    off = abs(residuals - np.nanmedian(residuals, axis=0))
    gross = off > _GROSS * np.maximum(1.48 * np.nanmedian(off, axis=0), 1)
    is_disputed = (gross & protected).any(axis=1)
    most = max(_MOST_GROSS, float(np.median(gross.mean(axis=1))), 3 / gross.shape[1])
    return [
        (configuration, np.where(bad, np.nan, values))
        for (configuration, values), bad, out in zip(snapshots, gross, is_disputed, strict=True)
        if bad.mean() <= most and not out
    ]


def _near_the_best(squares: Floats, meters: Ints) -> Flags:
    """From each snapshot's sum of squared residuals, and how many residuals it has."""
    best = float(np.quantile(squares, _BEST_SHARE, method="lower"))
    noise = np.minimum(meters, best)
    return np.asarray(squares <= noise + _LOAD_SWING * (best - noise + np.sqrt(2 * meters)))
