"""A staircase through a noisy series, by binary segmentation (Scott and Knott, 1974)."""

import numpy as np

from gridmtd.arrays import Floats


def staircase(series: Floats, weights: Floats, penalty: float, least_step: float) -> Floats:
    """The weighted mean of each value's stretch. `weights` are 1 over the variances.

    A stretch is cut where that most lowers the sum of squares, if it falls by `penalty`. The cut
    may part means that are close, as it does beside a short excursion in a long stretch. So
    neighbours that differ by less than `least_step` are joined again afterwards.
    """
    mass, total = (np.r_[0, np.cumsum(each)] for each in (weights, weights * series))
    cuts, stretches = [0, len(series)], [(0, len(series))]
    while stretches:
        first, end = stretches.pop()
        if end - first < 2:
            continue
        whole, left = mass[end] - mass[first], mass[first + 1 : end] - mass[first]
        mean = (total[end] - total[first]) / whole
        excess = total[first + 1 : end] - total[first] - mean * left
        falls = excess**2 * whole / np.maximum(left * (whole - left), 1e-300)
        found = [first + 1 + int(falls.argmax())]
        if falls.max() < penalty:  # a lone value far from the mean hardly moves either half's
            squares = weights[first:end] * (series[first:end] - mean) ** 2
            at = first + int(squares.argmax())
            found = sorted({at, at + 1} - {first, end}) if squares.max() > penalty else []
        if found:
            cuts += found
            stretches += zip([first, *found], [*found, end], strict=True)
    ends = np.array(sorted(cuts))
    while True:
        means = np.diff(total[ends]) / np.diff(mass[ends])
        steps = abs(np.diff(means))
        if not steps.size or steps.min() >= least_step:
            return np.asarray(np.repeat(means, np.diff(ends)))
        ends = np.delete(ends, 1 + steps.argmin())
