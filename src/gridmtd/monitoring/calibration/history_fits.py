"""State estimates of a history's snapshots, and the first look at them for gross errors."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from itertools import compress
from typing import TypeAlias

import numpy as np

from gridmtd.arrays import Flags, Floats, Ints
from gridmtd.monitoring.calibration.history import History
from gridmtd.monitoring.checking.checker import Checker
from gridmtd.monitoring.estimation.fitting import Fitter
from gridmtd.monitoring.estimation.linearisation import Fit
from gridmtd.monitoring.faults.screening import doubtful, screened
from gridmtd.monitoring.options import EstimatorOptions
from gridmtd.power.configuration import Configuration

# By their places in the history. The values are as the meters read them, without any correction.
Snapshots: TypeAlias = Mapping[int, tuple[Configuration, Floats]]
PlacedFits: TypeAlias = Iterable[tuple[int, Fit]]

_GROSS = 6.0  # robust standard deviations from a meter's usual residual
_MOST_GROSS = 0.03  # of a snapshot's readings
# The share of the snapshots that are taken to be clean, and how many times their misfit beyond the
# noise another may have. Wrong data acts through the flows, so twice the load gives four times.
_BEST_SHARE, _LOAD_SWING = 0.1, 4.0


def prepared(options: EstimatorOptions, history: History) -> Snapshots:
    """The snapshots that are worth estimating."""
    checker = Checker(options)
    snapshots = checker.prepare(checker.first_state(history.batch), history.batch)[1]
    return {
        place: (each.configuration, as_read(options, each.values))
        for place, each in enumerate(snapshots)
        if each.is_plausible and each.is_testable
    }


def as_read(options: EstimatorOptions, values: Floats) -> Floats:
    """Corrected values, with their calibrated gains and offsets put back."""
    return values * options.gains + (options.noise.offset if options.noise else 0.0)


def fitted(options: EstimatorOptions, snapshots: Snapshots, screen: float = 0.0) -> PlacedFits:
    """Those of some snapshots that can be estimated, each after its place.

    With `screen`, each first loses the meters that are over so many σ off.
    """
    fitter, offsets = Fitter(options), options.noise.offset if options.noise else 0.0
    for part in _in_parts(snapshots, fitter.model.cache.capacity // 2):
        stated = [replace(snapshots[p][0], corrections=options.corrections) for p in part]
        values = (np.array([snapshots[place][1] for place in part]) - offsets) / options.gains
        fits = dict(zip(part, fitter.fit(stated, values), strict=True))
        places = {fit: place for place, fit in fits.items() if isinstance(fit, Fit)}
        for fit in doubtful(places, screen) if screen else ():
            if found := screened(fitter, fit, screen):
                own = stated[part.index(places[fit])]
                (fits[places[fit]],) = fitter.fit([own], found.values[None])
        yield from ((p, fit) for p, fit in fits.items() if isinstance(fit, Fit) and fit.converged)


def _in_parts(snapshots: Snapshots, most: int) -> Iterator[list[int]]:
    """Places, with at most so many configurations in a part, since a fit holds its factors."""
    by_configuration = defaultdict[Configuration, list[int]](list)
    for place, (configuration, _) in snapshots.items():
        by_configuration[configuration].append(place)
    groups = list(by_configuration.values())
    for first in range(0, len(groups), most):
        yield [place for group in groups[first : first + most] for place in group]


def poor_fits(options: EstimatorOptions, snapshots: Snapshots, count: int) -> Flags:
    """For each of `count` places, whether its snapshot fits far worse than the best of them."""
    places, squares, meters = [], [], []
    for place, fit in fitted(options, snapshots):
        places.append(place)
        squares.append(fit.residual @ fit.residual)
        meters.append(np.sum(~fit.missing))
    poor = np.zeros(count, dtype=bool)
    if places:
        poor[places] = ~near_the_best(np.array(squares), np.array(meters))
    return poor


def without_outliers(fits: PlacedFits, protected: Flags) -> Snapshots:
    """Leave out the readings whose residuals are far from those that their meters usually have.

    What is usual is the error that is to be learnt, however large, so the noise is no yardstick.
    It is taken from the snapshots that fit nearly as well as the best, since most may be attacked.
    Where such a reading is `protected`, it is the others that are in doubt, so all of them go.
    """
    snapshots, rows = [], []
    for place, fit in fits:
        columns, row = fit.linearisation.topology.columns, np.full(len(fit.values), np.nan)
        row[columns] = np.where(fit.missing, np.nan, fit.residual)[: len(columns)]
        values = as_read(fit.linearisation.options, fit.values)
        snapshots.append((place, fit.linearisation.configuration, values))
        rows.append(row)
    if not rows:
        return {}
    residuals = np.array(rows)
    is_typical = near_the_best(
        np.nansum(residuals**2, axis=1), np.sum(~np.isnan(residuals), axis=1)
    )
    snapshots, residuals = list(compress(snapshots, is_typical)), residuals[is_typical]
    residuals[:, np.isnan(residuals).all(axis=0)] = 0
    off = abs(residuals - np.nanmedian(residuals, axis=0))
    gross = off > _GROSS * np.maximum(1.48 * np.nanmedian(off, axis=0), 1)
    is_disputed = (gross & protected).any(axis=1)
    most = max(_MOST_GROSS, float(np.median(gross.mean(axis=1))), 3 / gross.shape[1])
    rows_kept = zip(snapshots, gross, is_disputed, strict=True)
    return {
        place: (configuration, np.where(bad, np.nan, values))
        for (place, configuration, values), bad, out in rows_kept
        if bad.mean() <= most and not out
    }


def near_the_best(squares: Floats, meters: Ints) -> Flags:
    """From each snapshot's sum of squared residuals, and how many residuals it has."""
    best = float(np.quantile(squares, _BEST_SHARE, method="lower"))
    noise = np.minimum(meters, best)
    return np.asarray(squares <= noise + _LOAD_SWING * (best - noise + np.sqrt(2 * meters)))
