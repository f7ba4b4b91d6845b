"""A local model of how well a choice of devices and ratios detects, quick enough to search with.

An attack on a bus leaves the residual of a flow error on each of its moved lines. The model takes
the products of those residuals from one fixed estimator, so a bus's strength is a small quadratic
form in the flow errors a of its own lines k and l:

    strength² = Σ aₖ·aₗ·⟨rₖ, rₗ⟩, where rₖ is the residual of 1 MW more on line k.

An attack that cannot alter some secured meters also leaves the residual of what it omits there,
which is one more term of the same sum.

Whatever the model suggests is scored exactly afterwards.
"""

import math
from collections.abc import Iterable
from itertools import pairwise
from typing import Any

import numpy as np
from scipy import sparse

from gridmtd.arrays import Flags, Floats, Ints
from gridmtd.defaults import BIAS_RAD
from gridmtd.detection.rates import DetectionCurve
from gridmtd.model.meters import Meters
from gridmtd.power.dc import incidence, mw_per_rad
from gridmtd.power.linearised import Linearised
from gridmtd.power.measurement_model import MeasurementModel
from gridmtd.stealth.trusted_meters import omitted_readings

COVER_WEIGHT = 3.0  # more than the detection that any one device can add
_REQUIRED_WEIGHT = 1e5  # more than any gain, bonus or noise, so such a bus is never given up
_LARGE = 20_000  # lines; past this the injection meters, which cost the most, are left out
_CROWDED = 40  # lines at one bus; past this they are taken not to interact
_RESOLUTION = 4096  # entries in the table of rates, which is then good to about 0.001


class Surrogate:
    """Residual products for `lines`, and for each pair of them that meets at a bus.

    `unmoved` is each node's squared strength from the `secured` meters alone, and `unmoved_cross`
    the product of that residual with each line's, as lines by their two ends.
    """

    def __init__(
        self,
        model: MeasurementModel,
        lines: Flags,
        curve: DetectionCurve,
        secured: Meters | None = None,
    ) -> None:
        self.network = network = model.grid.network
        self.curve = curve
        meters, nominal = model.observability.meters, np.ones(network.lines)
        at_ends = meters.slot >= network.nodes
        if network.lines > _LARGE and at_ends.sum() == 2 * network.lines:
            kept = at_ends | np.isin(meters.slot, secured.slot if secured else ())
            model = MeasurementModel.of(meters.subset(kept))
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
        self.unmoved, self.unmoved_cross = np.zeros(network.nodes), np.zeros((network.lines, 2))
        if secured:
            self._weigh_secured(estimator, secured, own)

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

    def _weigh_secured(self, estimator: Linearised, secured: Meters, lines: Ints) -> None:
        network = self.network
        omitted = BIAS_RAD * omitted_readings(estimator, secured)
        guarded = np.diff(omitted.indptr) > 0
        nodes, ends = np.flatnonzero(guarded), np.c_[network.from_index, network.to_index][lines]
        place, end = np.nonzero(guarded[ends])
        blocks: Any = [omitted, estimator.mw_flow_errors]
        products = estimator.solver.residual_products(
            sparse.csr_array(sparse.vstack(blocks)),
            np.r_[nodes, ends[place, end]],
            np.r_[nodes, network.nodes + lines[place]],
        )
        self.unmoved[nodes] = np.maximum(products[: len(nodes)], 0)
        self.unmoved_cross[lines[place], end] = products[len(nodes) :] * (1 - 2 * end)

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
        """The detection rate at the ends of each line with a lone device, for a row of ratios.

        What the secured meters detect there anyway is left out.
        """
        change, square = self.amplitude(lines, ratios), self.square[lines, None]
        if not self.unmoved.any():
            return self.curve.mean_power(abs(change) * np.sqrt(square))
        added = np.zeros(change.shape)
        for end, nodes in enumerate((self.network.from_index, self.network.to_index)):
            before, cross = self.unmoved[nodes[lines], None], self.unmoved_cross[lines, end, None]
            after = np.maximum(before + change * (2 * cross + change * square), 0)
            added += self.curve.mean_power(np.sqrt(after)) - self.curve.mean_power(np.sqrt(before))
        return self.curve.alpha + np.maximum(added / 2, 0)

    def rate(self, squared_strength: float) -> float:
        """A bus's detection rate, by table."""
        strength = math.sqrt(squared_strength) if squared_strength > 0 else 0.0
        return self._rates[int(_RESOLUTION * strength / (strength + self._half))]


class SurrogateScore:
    """The model's score of a set of devices, kept up to date as single devices come and go.

    Each line has two levels, the ratios `settings[line]`. The score is the buses' detection rates,
    plus `cover_weight` for each covered bus, plus each device's `bonus` for its level. A `required`
    bus that is covered outweighs all of those. A `guarded` bus needs no cover.
    """

    def __init__(
        self,
        model: Surrogate,
        settings: Floats,
        cover_weight: float,
        bonus: Floats | None = None,
        required: Flags | None = None,
        guarded: Flags | None = None,
    ) -> None:
        network = model.network
        bonus = np.zeros(settings.shape) if bonus is None else bonus
        required = np.zeros(network.nodes, dtype=bool) if required is None else required
        unguarded = np.ones(network.nodes, dtype=bool) if guarded is None else ~guarded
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
        self._weight: list[float] = (
            cover_weight * unguarded + _REQUIRED_WEIGHT * required
        ).tolist()
        self._unguarded: list[bool] = unguarded.tolist()
        self._devices_at = [0] * network.nodes
        self._unmoved: list[float] = model.unmoved.tolist()
        self._strength = list(self._unmoved)  # squared
        # What each bus lacks of being covered and detected for sure.
        self._lack: list[float] = [
            weight + 1 - model.rate(square)
            for weight, square in zip(self._weight, self._unmoved, strict=True)
        ]
        # Σ aₗ·⟨rₖ, rₗ⟩ of the others at an end.
        self._cross: list[float] = model.unmoved_cross.ravel().tolist()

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
            strength = self._strength[node] + change * (2 * cross[end] + own)
            strength = strength if devices else self._unmoved[node]
            lack = 1 - self._rate(strength) + (0 if devices else self._weight[node])
            if self._unguarded[node]:
                self.covered += (devices > 0) - (devices > sign)
            self.total += self._lack[node] - lack
            self._strength[node], self._lack[node] = strength, lack
            for other, product in self._coupling[end]:
                cross[other] += change * product
