"""Shifts of the state that disturb the protected meters, and whatever else is named, the least."""

from functools import cached_property
from typing import Any, Self

import numpy as np
from scipy import sparse

from gridmtd.algebra.least_squares import normal_factor
from gridmtd.arrays import Floats, Ints, Sparse
from gridmtd.model.network import Network

# The ridge, in σ² for each rad² and each pu². It is far below what any meter or device costs, so it
# only picks the smallest of shifts that are equally quiet. Voltages have less room than angles, so
# theirs is raised until they move by no more pu than the angle across a line does in rad.
_ANGLE_RIDGE, _VOLTAGE_RIDGES = 0.1, (3.0, 3e2, 3e4, 3e6)
_ROUNDING = 1e-12


class ShiftFitter:
    """Ridge regression over a shift c of the state, with the cost cᵀMc = ‖Hc‖² + ‖Rc‖² + ε‖c‖².

    H is `held`, the Jacobian of the protected meters, and R has the `penalties`.
    """

    def __init__(self, held: Sparse, penalties: Sparse, ridge: Floats) -> None:
        self.held, self.penalties, self._ridge = held, penalties, ridge

    @classmethod
    def at(cls, network: Network, nodes: Ints, held: Sparse, penalties: Sparse) -> Self:
        """With the least ridge that keeps the voltages plausible when some nodes are shifted."""
        is_angle = np.arange(held.shape[1]) < network.nodes
        for on_voltages in _VOLTAGE_RIDGES:
            fitter = cls(held, penalties, np.where(is_angle, _ANGLE_RIDGE, on_voltages))
            if abs(fitter.shift_of(network, nodes)[~is_angle]).max(initial=0) <= 1:
                break
        return fitter

    def holding(self, held: Sparse) -> Self:
        """The same with the protected meters' Jacobian in another state, or under another move."""
        return type(self)(held, self.penalties, self._ridge)

    @cached_property
    def _factor(self) -> Any:
        ridge = sparse.diags_array(np.sqrt(self._ridge), format="csr")
        blocks: Any = [self.held, self.penalties, ridge]
        return normal_factor(sparse.csr_array(sparse.vstack(blocks, format="csr")))

    def shift_of(self, network: Network, nodes: Ints) -> Floats:
        """c ∝ M⁻¹e, which shifts some nodes e the most for its cost.

        It is scaled to 1 rad across the line where it differs most. If nothing is held it is e, and
        if only flows are, it is the same on every node that they tie together.
        """
        shift = np.zeros(len(self._ridge))
        shift[nodes] = 1.0
        if not (self.held.shape[0] or self.penalties.shape[0]):
            return shift
        fitted = self._factor.solve(shift)
        angles = fitted[: network.nodes]
        largest = abs(angles[network.from_index] - angles[network.to_index]).max(initial=0)
        if largest <= _ROUNDING * abs(angles).max():  # they are a whole island
            return shift
        # A turn of a whole island changes no flow. It is undone, unless a protected PMU sees it.
        lowest = np.full(network.islands, np.inf)
        np.minimum.at(lowest, network.island, angles)
        turned = self.held[:, : network.nodes]
        is_pmu = abs(turned.sum(axis=1)) > abs(turned).sum(axis=1) / 2
        lowest[network.island[turned[is_pmu].indices]] = 0
        angles -= lowest[network.island]
        return np.asarray(fitted / largest)

    def step(self, misfit: Floats, exposed: Floats, shift: Floats) -> Floats:
        """The step s that minimises ‖misfit + Hs‖² + ‖exposed + R(shift + s)‖² + ε‖shift + s‖²."""
        gradient = misfit @ self.held + (exposed + self.penalties @ shift) @ self.penalties
        return -np.asarray(self._factor.solve(gradient + self._ridge * shift))
