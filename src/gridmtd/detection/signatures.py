"""What a stale-model attack on each bus leaves in the residual."""

from functools import cached_property

import numpy as np
from scipy import sparse

from gridmtd.algebra.least_squares import LeastSquares
from gridmtd.arrays import Floats, Ints, Sparse
from gridmtd.model.meters import Meters
from gridmtd.power.dc_estimation import DcEstimator
from gridmtd.power.observability import Observability
from gridmtd.stealth.equations import StealthEquations


class Signatures:
    """For one move and one metering, against an attacker who knows the move `known`."""

    def __init__(
        self,
        observability: Observability,
        ratios: Floats,
        known: Floats | None = None,
        secured: Meters | None = None,
        estimator: DcEstimator | None = None,
    ) -> None:
        observability.require_observable(ratios)
        if known is not None:
            observability.require_observable(known)
        self.observability, self.network = observability, observability.network
        self.stealth = StealthEquations(observability, ratios, known, secured=secured)
        self.estimator = estimator or DcEstimator(observability.meters, ratios)

    @cached_property
    def attacks(self) -> Sparse:
        """Row i is the stale attack of 1 rad on node i, in units of σ."""
        return sparse.csr_array(self.estimator.readings_per_rad(self.stealth.known).T)

    @cached_property
    def rows(self) -> Sparse:
        """Row i is that attack less the true reading of the same shift: sparse, same residual."""
        stealth = self.stealth
        difference = self.estimator.readings_per_rad(stealth.known - stealth.ratios).T
        if stealth.secured:  # the attacker cannot write to these
            held = np.isin(self.observability.meters.slot, stealth.secured.slot)
            difference = difference - self.attacks @ sparse.diags_array(held.astype(float))
        rows = sparse.csr_array(sparse.diags_array(stealth.protected.astype(float)) @ difference)
        rows.eliminate_zeros()
        return rows

    @cached_property
    def strength(self) -> Floats:
        """For each node, the residual that 1 rad of attack leaves, in units of σ."""
        return self.estimator.solver.residual_norms(self.rows)

    @property
    def rank(self) -> int:
        """The number of independent directions in which attacks show."""
        return self.network.states - self.stealth.dimension

    @cached_property
    def visible_nodes(self) -> Ints:
        return self.stealth.visible_nodes()

    @cached_property
    def joint(self) -> LeastSquares:
        """The fit of the state and of an attack on `visible_nodes` together."""
        blocks = [self.estimator.solver.matrix, self.rows[self.visible_nodes].T]
        return LeastSquares(sparse.csr_array(sparse.hstack(blocks)))

    @cached_property
    def distinct_nodes(self) -> Ints:
        """One protected node for each direction in which a one-bus attack shows."""
        nodes = np.flatnonzero(self.strength > 0)
        return np.sort(nodes[np.unique(self.stealth.look_alike[nodes], return_index=True)[1]])

    @cached_property
    def unit_rows(self) -> Sparse:
        nodes = self.distinct_nodes
        return sparse.csr_array(sparse.diags_array(1 / self.strength[nodes]) @ self.rows[nodes])

    def scores(self, residual: Floats) -> Floats:
        """Snapshots by `distinct_nodes`: each is standard normal when there is no attack."""
        return np.asarray(self.unit_rows @ residual.T).T
