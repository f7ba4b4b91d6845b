"""A history held in memory for calibration, and the first look at it for gross errors."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from gridmtd.arrays import Floats, Ints
from gridmtd.model.readings import Batch, Readings
from gridmtd.monitoring.fitting import Fits, Fitter
from gridmtd.monitoring.linearisation import Fit
from gridmtd.monitoring.screening import without_gross_errors
from gridmtd.monitoring.setting import Setting, Situation

Snapshots = Sequence[tuple[Situation, Floats]]

# Each snapshot keeps its own factors in the fit, so a long history is thinned evenly.
_CELLS, _FEWEST_KEPT, _MOST_KEPT = 4_500_000, 240, 1000
_GROSS = 6.0  # robust standard deviations from a meter's usual residual
_MOST_GROSS = 0.03  # of a snapshot's readings


class History:
    """`numbers` are the kept snapshots' places among the `count` that there were, from 1."""

    def __init__(self, readings: Readings) -> None:
        most = int(np.clip(_CELLS // len(readings.points), _FEWEST_KEPT, _MOST_KEPT))
        kept, stride, self.count = [], 1, 0
        for batch in readings:
            for row in zip(*vars(batch).values(), strict=True):
                if self.count % stride == 0:
                    kept.append((self.count + 1, *(np.copy(part) for part in row)))
                self.count += 1
                if len(kept) == 2 * most:
                    kept, stride = kept[::2], 2 * stride
        chosen = np.linspace(0, len(kept) - 1, min(most, len(kept))).round().astype(int)
        numbers, rows, times, *arrays = map(np.array, zip(*(kept[i] for i in chosen), strict=True))
        self.numbers: Ints = numbers
        self.batch = Batch(rows.tolist(), times.tolist(), *arrays)
        self.status_rows = readings.status_rows

    def part(self, places: Sequence[int]) -> Batch:
        whole, at = self.batch, list(places)
        rows, times = [whole.rows[i] for i in at], [whole.times[i] for i in at]
        return Batch(rows, times, whole.values[at], whole.in_service[at], whole.moves[at])


def fitted(setting: Setting, snapshots: Snapshots, screen: bool = False) -> Iterator[Fit]:
    """Those of some snapshots that can be estimated, from the file's own values.

    With `screen`, each first loses the meters that are grossly off.
    """
    by_situation, fitter = defaultdict(list), Fitter(setting, room=1)
    for situation, values in snapshots:
        by_situation[situation].append(values / setting.gains)
    for situation, rows in by_situation.items():
        values = np.array(rows)
        values = without_gross_errors(fitter, situation, values) if screen else values
        for group in fitter.fit(situation, values):
            if isinstance(group, Fits) and group[0].converged:
                yield from (group[index] for index in range(len(group.places)))


def without_outliers(fits: Iterable[Fit]) -> Snapshots:
    """Leave out the readings whose residuals are far from those that their meters usually have.

    What is usual is the error that is to be learnt, however large, so the noise is no yardstick.
    """
    snapshots, rows = [], []
    for fit in fits:
        columns, row = fit.linearisation.topology.columns, np.full(len(fit.values), np.nan)
        row[columns] = np.where(fit.missing, np.nan, fit.residual)[: len(columns)]
        snapshots.append((fit.linearisation.situation, fit.values))
        rows.append(row)
    if not rows:
        return []
    residuals = np.array(rows)
    residuals[:, np.isnan(residuals).all(axis=0)] = 0
    off = abs(residuals - np.nanmedian(residuals, axis=0))
    gross = off > _GROSS * np.maximum(1.48 * np.nanmedian(off, axis=0), 1)
    most = max(_MOST_GROSS, float(np.median(gross.mean(axis=1))), 3 / gross.shape[1])
    return [
        (situation, np.where(bad, np.nan, values))
        for (situation, values), bad in zip(snapshots, gross, strict=True)
        if bad.mean() <= most
    ]
