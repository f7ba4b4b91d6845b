"""Signatures at one state of the grid: in AC, or where the attacker's data differs from ours."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from gridmtd.algebra.least_squares import LeastSquares
from gridmtd.arrays import Flags, Floats, Ints, Sparse
from gridmtd.detection.signatures import Signatures
from gridmtd.model.network import Network
from gridmtd.power.linearised import Linearised
from gridmtd.power.meter_equations import MeterEquations
from gridmtd.power.observability import Observability
from gridmtd.stealth.equations import StealthEquations

_LEAST_STRENGTH = 3.0  # below this even 1 rad hides in the noise, so a test only adds false alarms
_ALIKE_SHARE, _ALIKE_MARGIN = 0.02, 6.0  # of the fit, and in chi-square, that a look-alike may lose
_ROUNDING = 1e-12  # of the largest entry of J; a difference below it is none
_RIDGE = 1e-3  # of a row's strength; it keeps the joint fit sound where rows are dependent


class LinearisedSignatures(Signatures):
    """A row for each node under each of the attacker's models: column θ of J(known) − J(in force).

    An attacker is a set of equations, and the factor by which each meter passes its false readings
    on. That is 0 for a meter that cannot be altered.
    """

    def __init__(
        self, estimator: Linearised, attackers: Sequence[tuple[MeterEquations, Floats]]
    ) -> None:
        super().__init__(estimator)
        self._attackers = attackers

    @cached_property
    def rows(self) -> Sparse:
        point, parts = self.estimator.point, []
        true = self.estimator.pattern.angle_rows.filled(self.estimator.derivatives).data
        for equations, factor in self._attackers:
            parts.append(rows := equations.angle_rows(point))  # in the same places as the true
            rows.data = factor[rows.indices] * rows.data - true
            rows.data[abs(rows.data) < _ROUNDING * abs(true).max(initial=0)] = 0
            rows.eliminate_zeros()
            if self.estimator.configuration.splits:  # an attack on such a bus shifts both busbars
                parts[-1] = _busbar_sums(self.network) @ rows
        stacked: Any = sparse.vstack(parts, format="csr") if parts[1:] else parts[0]
        return self.estimator.weighted(stacked)

    @property
    def protected(self) -> Flags:
        return self.strength[: self.network.nodes] > _LEAST_STRENGTH

    @cached_property
    def tested(self) -> Ints:
        return np.flatnonzero(self.strength > _LEAST_STRENGTH)

    def look_alikes(self, row: int, overlap: Floats, score: float) -> Ints:
        rows = self.tested
        lost = 1 - (overlap[rows] / (self.strength[rows] * self.strength[row])) ** 2
        close = (lost < _ALIKE_SHARE + _ALIKE_MARGIN / score**2) & (lost < 0.5) | (rows == row)
        rows = rows[close][np.argsort(lost[close], kind="stable")]
        return np.asarray(rows[np.sort(np.unique(self.nodes[rows], return_index=True)[1])])

    @cached_property
    def spanning(self) -> Ints:
        """Those of the DC model, under these MW meters if they will do, and else under all."""
        (attacker, factor), meters = self._attackers[0], self.estimator.meters
        observability = Observability(meters.active_power())
        if observability.unobservable(self.estimator.ratios).size:
            observability = Observability(meters.full(meters.grid))
        secured = meters.subset(factor == 0).active_power()
        stealth = StealthEquations(
            observability, self.estimator.ratios, attacker.ratios, secured=secured
        )
        return np.intersect1d(stealth.visible_nodes(), self.tested)

    @cached_property
    def joint(self) -> LeastSquares:
        ridge = sparse.diags_array(_RIDGE * self.strength[self.spanning])
        blocks: Any = [[self.estimator.solver.matrix, self.rows[self.spanning].T], [None, ridge]]
        return LeastSquares(sparse.csr_array(sparse.block_array(blocks)))

    def explained(self, residual: Floats) -> Floats:
        padded = np.pad(residual, ((0, 0), (0, self.rank)))
        return super().explained(padded)[:, : residual.shape[1]]


def _busbar_sums(network: Network) -> Sparse:
    """The matrix, nodes by nodes, that adds each second busbar to its first and leaves it 0."""
    entries = (
        np.ones(network.nodes),
        (network.node_of_row[network.bus_row], np.arange(network.nodes)),
    )
    return sparse.csr_array(entries, (network.nodes, network.nodes))
