"""The correlation of the devices' unexplained flows with their secret ratios, bus by bus.

Both are taken off their means over a window, as in a lock-in amplifier, so wrong data, a tap or a
biased meter adds nothing. A spike or a step can still agree with a few draws by luck. So a finding
must also be confirmed at several changes of move, none of which counts for much.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from gridmtd.arrays import Flags, Floats, Ints
from gridmtd.monitoring.secret.device_products import OFFSET, PRODUCT, DeviceProducts, DeviceReading
from gridmtd.monitoring.secret.move_trace import MoveTrace

WINDOWS = (6, 10, 15, 21, 29, 42, 60, 85, 120)  # changes of move
CONFIRMED = 10.0  # the log-likelihood ratio, against a steady fault, that a finding needs
# What one change of move may add to that: a spike can fake two, and a step one. But if a finding's
# start is known and left out, they fake one and none. Under a long hold it is more, since a fault
# would have had to begin at just that snapshot. A spike can fill a hold of under three.
MOST_OF_ONE, MOST_OF_ONE_SINCE_START, _PER_LOG_HOLD, _LEAST_HOLD = 3.5, 5.5, 2.0, 3
_MOST_DEVICES = 12  # of one suspect
_BURST = 1.6  # times its usual variance, from which the scatter within a window counts instead


@dataclass(frozen=True, eq=False)
class Suspect:
    """An attack that puts a false angle of `signs` times its size across some devices."""

    devices: Ints
    signs: Floats
    covariance: Floats  # of the devices' products

    @classmethod
    def at(cls, flows: DeviceProducts, node: int) -> "Suspect":
        devices, signs = flows.at_node(node)
        return cls(devices, signs, flows.covariance(devices))

    @classmethod
    def across(cls, flows: DeviceProducts, false_rad: Floats) -> "Suspect":
        """With a false angle across each device. Only the few that show it best are kept."""
        squares = flows.variance * false_rad**2
        devices = np.argsort(-squares, kind="stable")[
            : min(np.count_nonzero(squares), _MOST_DEVICES)
        ]
        return cls(devices, false_rad[devices], flows.covariance(devices))

    def on(self, places: Ints) -> "Suspect":
        """On some of its devices alone."""
        return Suspect(
            self.devices[places], self.signs[places], self.covariance[np.ix_(places, places)]
        )

    def terms(self, offsets: Floats, products: Floats) -> tuple[Floats, Floats]:
        """For rows of its devices: the evidence, and its mean for an attack of 1 rad."""
        false = offsets * self.signs
        return np.vecdot(false, products), np.vecdot(false @ self.covariance, false)

    def weighted_mean(self, by_device: Floats, factors: Floats | float = 1.0) -> float:
        """Over its devices, each by its share of the evidence."""
        weights = np.diag(self.covariance) * self.signs**2
        return float(np.average(by_device[self.devices] * factors, weights=weights))

    def confirmations(
        self,
        readings: Sequence[DeviceReading],
        size: float,
        variances: Floats,
        most_of_one: float,
        usual: Floats | None = None,
    ) -> Floats:
        """At each change of move, the log-likelihood ratio of an attack to a steady fault.

        `variances` are those of the readings' products, over one snapshot's at the stated σ. The
        `size` is beyond the `usual` false angle that each device seems to have in a sound grid.
        """
        jumps = np.diff([each.values[:, self.devices] for each in readings], axis=0)
        if usual is not None:
            jumps[:, PRODUCT] -= jumps[:, OFFSET] * usual[self.devices] * np.diag(self.covariance)
        product, square = self.terms(jumps[:, OFFSET], jumps[:, PRODUCT])
        ratios = size * (product - size * square / 2) / (variances[1:] + variances[:-1])
        holds = np.lib.stride_tricks.sliding_window_view([each.count for each in readings], 2)
        longer = np.where(holds.min(axis=1) < _LEAST_HOLD, 1, holds.max(axis=1))
        most = most_of_one + _PER_LOG_HOLD * np.log(longer)
        return np.asarray(np.clip(ratios, -most, most))


class Innovations:
    """A trace less what each move foretells of the next, which leaves its noise independent.

    Arrays are changes of move by devices. Change k leads to the trace's move k + 1.
    """

    def __init__(self, flows: DeviceProducts, trace: MoveTrace) -> None:
        values, self._flows = np.array([each.values for each in trace.readings]), flows
        self._correlation = trace.noise.correlation
        innovations = values[1:] - self._correlation * values[:-1]
        self._offsets, self._products = innovations[:, OFFSET], innovations[:, PRODUCT]
        is_open = np.array(trace.open)
        self._open: Flags = is_open[1:] & is_open[:-1]
        # A window has the variances from before it, which no attack in it has raised. Noise that
        # has changed on most devices since then counts all the same.
        before, now = np.array(trace.variances[1:]), trace.noise.variances(flows.variance > 0)
        self._variances = before * np.median(now / before, axis=1, keepdims=True)
        # Likewise what a sound grid seems to have: changes of move by devices, in rad.
        self._usual, self._lasting = np.array(trace.usual[1:]).swapaxes(0, 1)

    def __len__(self) -> int:
        return len(self._open)

    def rough_scores(self) -> tuple[Ints, Floats]:
        """The windows' starts, and windows by nodes, as if no two devices shared a loop."""
        starts = np.unique(np.maximum(len(self) - np.array(WINDOWS), 0))
        x, y = self._offsets * self._open, self._products * self._open
        parts = np.add.reduceat(np.array([self._open, x, y, x * y, x * x]), starts, axis=1)
        count, sum_x, sum_y, sum_xy, sum_xx = np.cumsum(parts[:, ::-1], axis=1)[:, ::-1]
        count, ends = np.maximum(count, 1), abs(self._flows.incidence)
        square = np.maximum(sum_xx - sum_x**2 / count, 0) * self._flows.variance
        product = (sum_xy - sum_x * sum_y / count) * (square > 0) - square * self._usual[starts]
        variance = (square * self._variances[starts]) @ ends
        variance += ((square * self._lasting[starts]) @ ends) ** 2
        return starts, np.asarray(abs(product @ self._flows.incidence) / np.sqrt(variance + 1e-9))

    def fitted(self, suspect: Suspect, start: int, is_new: bool = True) -> tuple[float, float]:
        """The size of an attack since a change of move, in rad, and its standard error.

        One that `is_new` has only the evidence that no finding has accounted for, and its error
        allows for what a sound grid may show. Else the errors compare how well suspects fit.
        """
        own = slice(start, None), suspect.devices
        counts = self._open[own] | (not is_new)
        offsets = self._offsets[own] * counts
        offsets = offsets - counts * offsets.sum(axis=0) / np.maximum(counts.sum(axis=0), 1)
        product, square = map(np.sum, suspect.terms(offsets, self._products[own]))
        if square < 1e-9:
            return 0.0, np.inf
        products = self._products[own] * counts
        left = products - product / square * (offsets * suspect.signs) @ suspect.covariance
        left -= counts * left.sum(axis=0) / np.maximum(counts.sum(axis=0), 1)
        due = np.maximum(counts.sum(axis=0) - 2, 1) @ np.diag(suspect.covariance)
        variance = max(
            suspect.weighted_mean(self._variances[start]), np.sum(left**2) / due / _BURST
        )
        noise = np.sqrt(variance / square)
        usual, lasting = (
            suspect.weighted_mean(self._usual[start], suspect.signs),
            self._lasting[start],
        )
        return float(product / square - usual), float(
            np.hypot(noise, suspect.weighted_mean(lasting) * is_new)
        )

    def onset(self, suspect: Suspect, start: int, size: float) -> int:
        """The change of move at which an attack of a size likeliest began, near a `start`."""
        first = max(2 * start - len(self), 0)
        own = slice(first, None), suspect.devices
        products = self._products[own] - np.median(self._products[own], axis=0)
        product, square = suspect.terms(self._offsets[own] * self._open[own], products)
        return len(self) - 1 - int(np.cumsum((size * (product - size * square / 2))[::-1]).argmax())

    def reading_variance(self, suspect: Suspect, start: int) -> float:
        """Half that of the jump in a product from one move to the next."""
        return suspect.weighted_mean(self._variances[start]) / (1 + self._correlation)
