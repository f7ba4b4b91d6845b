"""A local model of how well a choice of devices and ratios detects, quick enough to search with.

An attack on a bus leaves the residual of a flow error on each of its moved lines. The model takes
the products of those residuals from one fixed estimator, so a bus's strength is a small quadratic
form in the settings of its own lines. Whatever it suggests is scored exactly afterwards.
"""

import math

import numpy as np
from scipy import sparse

from gridmtd.arrays import Flags, Floats, Ints
from gridmtd.defaults import BIAS_RAD
from gridmtd.detection.rates import DetectionCurve
from gridmtd.model.meters import Meters
from gridmtd.power.dc import incidence, mw_per_rad
from gridmtd.power.dc_estimation import DcEstimator

COVER_WEIGHT = 3.0  # more than the detection that any one device can add
_LARGE = 20_000  # lines; past this the injection meters, which cost the most, are left out
_CROWDED = 40  # lines at one bus; past this they are taken not to interact
_RESOLUTION = 4096  # entries in the table of rates, which is then good to about 0.001


class Surrogate:
    """Residual products for `lines`, and for each pair of them that meets at a bus."""

    def __init__(self, meters: Meters, lines: Flags, curve: DetectionCurve) -> None:
        self.network = network = meters.grid.network
        self.curve = curve
        nominal = np.ones(network.lines)
        at_ends = meters.slot >= network.nodes
        if network.lines > _LARGE and at_ends.sum() == 2 * network.lines:
            meters = meters.subset(at_ends)
        estimator = DcEstimator(meters, nominal)
        errors = sparse.csr_array(estimator.flow_readings.T)

        touching = sparse.csr_array(sparse.diags_array(lines.astype(float)) @ incidence(network))
        calm = sparse.diags_array((abs(touching).sum(axis=0) <= _CROWDED).astype(float))
        meeting = sparse.triu(touching @ calm @ touching.T, 1).tocoo()
        own = np.flatnonzero(lines)
        left, right = np.r_[own, meeting.row], np.r_[own, meeting.col]
        products = estimator.solver.residual_products(errors, left, right)
        self.square = np.zeros(network.lines)
        self.square[own] = np.maximum(products[: len(own)], 0)
        self._redundancy = np.minimum(
            self.square / np.maximum(errors.power(2).sum(axis=1), 1e-300), 1
        )
        self._scale = mw_per_rad(network, nominal) * BIAS_RAD

        # Ends are numbered 2·line and 2·line + 1. Each lists the other ends at its bus.
        self.coupling: list[list[tuple[int, float]]] = [[] for _ in range(2 * network.lines)]
        self.end_node: list[int] = np.c_[network.from_index, network.to_index].ravel().tolist()
        node = self.end_node
        pairs = zip(
            meeting.row.tolist(), meeting.col.tolist(), products[len(own) :].tolist(), strict=True
        )
        for one, other, product in pairs:
            for near in (2 * one, 2 * one + 1):
                for far in (2 * other, 2 * other + 1):
                    if node[near] == node[far]:
                        signed = product if (near + far) % 2 == 0 else -product
                        self.coupling[near].append((far, signed))
                        self.coupling[far].append((near, signed))

        self._half = curve.strength_for((1 + curve.alpha) / 2) if curve.degrees_of_freedom else 1.0
        share = (np.arange(_RESOLUTION) + 0.5) / _RESOLUTION
        self._rates: list[float] = curve.mean_power(self._half * share / (1 - share)).tolist()
        self._rates.append(self._rates[-1])

    def amplitude(self, lines: Ints, ratios: Floats) -> Floats:
        """The flow error in MW that a full-size attack meets, for a row of ratios on each line.

        The divisor corrects for the device's own effect on the estimator, exactly so for a lone
        device among flow meters.
        """
        redundancy = self._redundancy[lines, None]
        return np.asarray(
            self._scale[lines, None]
            * (ratios - 1)
            / np.sqrt(ratios**2 * (1 - redundancy) + redundancy)
        )

    def lone_rate(self, lines: Ints, change: Floats) -> Floats:
        """The detection rate at either end of each line, were its device the only one there."""
        return self.curve.mean_power(abs(change) * np.sqrt(self.square[lines, None]))

    def rate(self, squared_strength: float) -> float:
        """A bus's detection rate, by table."""
        strength = math.sqrt(squared_strength) if squared_strength > 0 else 0.0
        return self._rates[int(_RESOLUTION * strength / (strength + self._half))]


class SurrogateScore:
    """The model's score of a set of devices, kept up to date as single devices come and go.

    Each line has two levels, with amplitudes `levels[line]`. The score is the buses' detection
    rates, plus `cover_weight` for each covered bus, plus each device's `bonus` for its level.
    """

    def __init__(
        self, model: Surrogate, settings: Floats, cover_weight: float, bonus: Floats | None = None
    ) -> None:
        network = model.network
        self._levels = model.amplitude(np.arange(network.lines), settings).tolist()
        self._bonus = (np.zeros(settings.shape) if bonus is None else bonus).tolist()
        self._square, self._node = model.square.tolist(), model.end_node
        self._coupling, self._rate = model.coupling, model.rate
        self.cover_weight = cover_weight
        self.level: dict[int, int] = {}  # for each line that has a device
        self.total = 0.0
        self.covered = 0
        self._devices_at = [0] * network.nodes
        self._strength = [0.0] * network.nodes  # squared
        self._rate_at = [model.rate(0)] * network.nodes
        self._field = [0.0] * (2 * network.lines)  # what the other devices at an end contribute

    def ceiling(self, line: int) -> float:
        """A quick upper bound on `gain`."""
        one, other, count = self._node[2 * line], self._node[2 * line + 1], self._devices_at
        fresh = (not count[one]) + (not count[other])
        rates = 2 - self._rate_at[one] - self._rate_at[other]
        return self.cover_weight * fresh + rates + float(max(self._bonus[line]))

    def gain(self, line: int) -> tuple[float, int]:
        """What a new device on a line would add at its better level, and that level."""
        one, other, count = self._node[2 * line], self._node[2 * line + 1], self._devices_at
        strength, rate, square = self._strength, self._rate, self._square[line]
        near, far = 2 * self._field[2 * line], 2 * self._field[2 * line + 1]
        (low, high), (low_gain, high_gain) = self._levels[line], self._bonus[line]
        low_gain += rate(strength[one] + low * (near + low * square))
        low_gain += rate(strength[other] + low * (far + low * square))
        high_gain += rate(strength[one] + high * (near + high * square))
        high_gain += rate(strength[other] + high * (far + high * square))
        base = self.cover_weight * ((not count[one]) + (not count[other]))
        base -= self._rate_at[one] + self._rate_at[other]
        return (base + high_gain, 1) if high_gain > low_gain else (base + low_gain, 0)

    def alone(self, line: int) -> bool:
        """Whether a device is the only one at both of its buses."""
        count, node = self._devices_at, self._node
        return count[node[2 * line]] == count[node[2 * line + 1]] == 1

    def beside(self, line: int) -> list[int]:
        """The lines that share a bus with one."""
        return [other // 2 for end in (2 * line, 2 * line + 1) for other, _ in self._coupling[end]]

    def add(self, line: int, level: int) -> None:
        self.level[line] = level
        self._change(line, level, 1)

    def remove(self, line: int) -> None:
        self._change(line, self.level.pop(line), -1)

    def _change(self, line: int, level: int, sign: int) -> None:
        amplitude, field = self._levels[line][level], self._field
        self.total += sign * self._bonus[line][level]
        for end in (2 * line, 2 * line + 1):
            node = self._node[end]
            self._strength[node] += (
                sign * amplitude * (2 * field[end] + amplitude * self._square[line])
            )
            was_covered = self._devices_at[node] > 0
            self._devices_at[node] += sign
            if not self._devices_at[node]:
                self._strength[node] = 0.0
            newly = (self._devices_at[node] > 0) - was_covered
            rate = self._rate(self._strength[node])
            self.covered += newly
            self.total += rate - self._rate_at[node] + self.cover_weight * newly
            self._rate_at[node] = rate
            for other, product in self._coupling[end]:
                field[other] += sign * amplitude * product
