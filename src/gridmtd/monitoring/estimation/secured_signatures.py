"""DC signatures where some meters are protected, and the rest may not be enough to carry an attack.

The false readings of a bus whose meters are all protected are none at all. So a bus on which no
attack can be hidden may still leave no residual, and several may leave the same one.
"""

from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from gridmtd.algebra.least_squares import LeastSquares
from gridmtd.arrays import Floats, Ints
from gridmtd.detection.dc_signatures import DcSignatures
from gridmtd.power.dc import meter_matrix

_ROUNDING = 1e-6  # of a row's length; a residual that is shorter is none
_RIDGE = 1e-3  # of a row's strength; it keeps the joint fit sound where rows are dependent
_RECOVERED = 1e-3  # of a trial attack's strength, which a joint fit that is unique may miss by


class SecuredSignatures(DcSignatures):
    @cached_property
    def strength(self) -> Floats:
        strength = self.estimator.solver.residual_norms(self.rows)
        lengths = np.sqrt(self.rows.power(2).sum(axis=1))
        return np.where(strength > _ROUNDING * lengths, strength, 0.0)

    @cached_property
    def spanning(self) -> Ints:
        nodes = self.stealth.visible_nodes()
        return nodes if self._writes_every_flow else nodes[self.strength[nodes] > 0]

    @cached_property
    def is_identifiable(self) -> bool:
        """Whether the joint fit is unique, but for the stealthy attacks."""
        if self._writes_every_flow:
            return True
        if len(self.spanning) < len(self.stealth.visible_nodes()):
            return False
        sizes = np.random.default_rng(0).uniform(1, 2, len(self.spanning))
        strength = self.strength[self.spanning]
        added = np.asarray(self.rows[self.spanning].T @ (sizes / strength))
        fit = self._ridge_fit.solve(np.pad(added, (0, len(sizes)))[None])[0][0]
        return bool(np.allclose(fit[len(fit) - len(sizes) :] * strength, sizes, _RECOVERED))

    @property
    def rank(self) -> int:
        return len(self.spanning)

    def explained(self, residual: Floats) -> Floats:
        if self.is_identifiable:
            return super().explained(residual)
        left = self._ridge_fit.solve(np.pad(residual, ((0, 0), (0, self.rank))))[1]
        return residual - left[:, : residual.shape[1]]

    @cached_property
    def _writes_every_flow(self) -> bool:
        """Whether each line that a protected meter reads has a flow meter that is not protected."""
        meters, secured = self.estimator.meters, self.stealth.secured
        assert secured
        others = (meters.slot >= self.network.nodes) & ~np.isin(meters.slot, secured.slot)
        written = meter_matrix(meters.subset(others)).indices
        return bool(np.isin(meter_matrix(secured).indices, written).all())

    @cached_property
    def _ridge_fit(self) -> LeastSquares:
        ridge = sparse.diags_array(_RIDGE * self.strength[self.spanning])
        blocks: Any = [[self.estimator.solver.matrix, self.rows[self.spanning].T], [None, ridge]]
        return LeastSquares(sparse.csr_array(sparse.block_array(blocks)))
