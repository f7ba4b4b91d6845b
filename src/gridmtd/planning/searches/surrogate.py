"""A local model of how well a choice of devices and ratios detects, quick enough to search with.

An attack on a bus leaves the residual of a flow error on each of its moved lines. The model takes
the products of those residuals from one fixed estimator, so a bus's strength is a small quadratic
form in the flow errors a of its own lines k and l:

    strength² = Σ aₖ·aₗ·⟨rₖ, rₗ⟩, where rₖ is the residual of 1 MW more on line k.

Whatever the model suggests is scored exactly afterwards.
"""

import math
from collections.abc import Iterable
from itertools import pairwise

import numpy as np
from scipy import sparse

from gridmtd.arrays import Flags, Floats, Ints
from gridmtd.defaults import BIAS_RAD
from gridmtd.detection.rates import DetectionCurve
from gridmtd.power.dc import incidence, mw_per_rad
from gridmtd.power.measurement_model import MeasurementModel

COVER_WEIGHT = 3.0  # more than the detection that any one device can add
_REQUIRED_WEIGHT = 1e5  # more than any gain, bonus or noise, so such a bus is never given up
_LARGE = 20_000  # lines; past this the injection meters, which cost the most, are left out
_CROWDED = 40  # lines at one bus; past this they are taken not to interact
_RESOLUTION = 4096  # entries in the table of rates, which is then good to about 0.001


class Surrogate:
    """Residual products for `lines`, and for each pair of them that meets at a bus."""

    def __init__(self, model: MeasurementModel, lines: Flags, curve: DetectionCurve) -> None:
        self.network = network = model.grid.network
        self.curve = curve
        meters, nominal = model.observability.meters, np.ones(network.lines)
        at_ends = meters.slot >= network.nodes
        if network.lines > _LARGE and at_ends.sum() == 2 * network.lines:
            model = MeasurementModel.of(meters.subset(at_ends))
        estimator = model.under(nominal)
        errors = estimator.mw_flow_errors

        touching = sparse.csr_array(sparse.diags_array(lines.astype(float)) @ incidence(network))
        uncrowded = sparse.diags_array((abs(touching).sum(axis=0) <= _CROWDED).astype(float))
        meeting = sparse.triu(touching @ uncrowded @ touching.T, 1).tocoo()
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
        node = np.c_[network.from_index, network.to_index].ravel()
        self.end_node: list[int] = node.tolist()
        near = (2 * meeting.row[:, None] + [0, 0, 1, 1]).ravel()
        far = (2 * meeting.col[:, None] + [0, 1, 0, 1]).ravel()
        signed = (products[len(own) :, None] * [1, -1, -1, 1]).ravel()
        near, far, signed = (each[node[near] == node[far]] for each in (near, far, signed))
        near, far, signed = np.r_[near, far], np.r_[far, near], np.r_[signed, signed]
        order = np.argsort(near, kind="stable")
        pairs = list(zip(far[order].tolist(), signed[order].tolist(), strict=True))
        starts = np.searchsorted(near[order], np.arange(len(node) + 1)).tolist()
        self.coupling = [pairs[start:stop] for start, stop in pairwise(starts)]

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

    def lone_rate(self, lines: Ints, ratios: Floats) -> Floats:
        """The detection rate at the ends of each line with a lone device, for a row of ratios."""
        change = self.amplitude(lines, ratios)
        return self.curve.mean_power(abs(change) * np.sqrt(self.square[lines, None]))

    def rate(self, squared_strength: float) -> float:
        """A bus's detection rate, by table."""
        strength = math.sqrt(squared_strength) if squared_strength > 0 else 0.0
        return self._rates[int(_RESOLUTION * strength / (strength + self._half))]


class SurrogateScore:
    """The model's score of a set of devices, kept up to date as single devices come and go.

    Each line has two levels, the ratios `settings[line]`. The score is the buses' detection rates,
    plus `cover_weight` for each covered bus, plus each device's `bonus` for its level. A `required`
    bus that is covered outweighs all of those.
    """

    def __init__(
        self,
        model: Surrogate,
        settings: Floats,
        cover_weight: float,
        bonus: Floats | None = None,
        required: Flags | None = None,
    ) -> None:
        network = model.network
        bonus = np.zeros(settings.shape) if bonus is None else bonus
        required = np.zeros(network.nodes, dtype=bool) if required is None else required
        # These are by end, with the level in place of the end.
        self._levels = model.amplitude(np.arange(network.lines), settings).ravel().tolist()
        self._bonus: list[float] = bonus.ravel().tolist()
        self._best_bonus: list[float] = bonus.max(axis=1).tolist()
        self._square: list[float] = model.square.tolist()
        self._node = model.end_node
        self._tail, self._head = self._node[0::2], self._node[1::2]
        self._coupling, self._rate = model.coupling, model.rate
        self.cover_weight, self._settings = cover_weight, settings
        self.level: dict[int, int] = {}  # for each line that has a device
        self.total = 0.0
        self.covered = 0
        self._weight: list[float] = (cover_weight + _REQUIRED_WEIGHT * required).tolist()
        self._devices_at = [0] * network.nodes
        self._strength = [0.0] * network.nodes  # squared
        # What each bus lacks of being covered and detected for sure.
        self._lack: list[float] = [weight + 1 - model.rate(0) for weight in self._weight]
        self._cross = [0.0] * (2 * network.lines)  # Σ aₗ·⟨rₖ, rₗ⟩ of the others at an end

    def ratios(self, level: dict[int, int]) -> Floats:
        """A ratio for every line, in the present state `level` or a copy of an earlier one."""
        ratios = np.ones(len(self._settings))
        ratios[list(level)] = self._settings[list(level), list(level.values())]
        return ratios

    def gain_bound(self, line: int) -> float:
        """A quick upper bound on `gain`."""
        return self._lack[self._tail[line]] + self._lack[self._head[line]] + self._best_bonus[line]

    def promising(self, lines: Iterable[int], floor: float) -> list[int]:
        """Those of some lines that have a device, or a `gain_bound` above a floor."""
        lack, bonus, level = self._lack, self._best_bonus, self.level
        tail, head = self._tail, self._head
        return [k for k in lines if lack[tail[k]] + lack[head[k]] + bonus[k] > floor or k in level]

    def gain(self, line: int) -> tuple[float, int]:
        """What a new device on a line would add at its better level, and that level."""
        one, other, end = self._tail[line], self._head[line], 2 * line
        rate, square = self._rate, self._square[line]
        here, there = self._strength[one], self._strength[other]
        near, far = 2 * self._cross[end], 2 * self._cross[end + 1]
        low, high = self._levels[end], self._levels[end + 1]
        low_gain = self._bonus[end] + rate(here + low * (near + low * square))
        low_gain += rate(there + low * (far + low * square))
        high_gain = self._bonus[end + 1] + rate(here + high * (near + high * square))
        high_gain += rate(there + high * (far + high * square))
        base = self._lack[one] + self._lack[other] - 2
        return (base + high_gain, 1) if high_gain > low_gain else (base + low_gain, 0)

    def alone(self, line: int) -> bool:
        """Whether a device is the only one at both of its buses."""
        return self._devices_at[self._tail[line]] == self._devices_at[self._head[line]] == 1

    def beside(self, line: int) -> list[int]:
        """The lines that share a bus with one."""
        return [other // 2 for end in (2 * line, 2 * line + 1) for other, _ in self._coupling[end]]

    def add(self, line: int, level: int) -> None:
        self.level[line] = level
        self._change(line, level, 1)

    def remove(self, line: int) -> None:
        self._change(line, self.level.pop(line), -1)

    def flip(self, lines: Iterable[int]) -> None:
        for line in lines:
            level = self.level[line]
            self.remove(line)
            self.add(line, 1 - level)

    def _change(self, line: int, level: int, sign: int) -> None:
        amplitude, cross = self._levels[2 * line + level], self._cross
        change, own = sign * amplitude, amplitude * self._square[line]
        self.total += sign * self._bonus[2 * line + level]
        for end in (2 * line, 2 * line + 1):
            node = self._node[end]
            self._devices_at[node] = devices = self._devices_at[node] + sign
            strength = self._strength[node] + change * (2 * cross[end] + own) if devices else 0.0
            lack = 1 - self._rate(strength) + (0 if devices else self._weight[node])
            self.covered += (devices > 0) - (devices > sign)
            self.total += self._lack[node] - lack
            self._strength[node], self._lack[node] = strength, lack
            for other, product in self._coupling[end]:
                cross[other] += change * product
