"""Signatures on the DC model, where exact algebra says which attacks show and which look alike."""

from functools import cached_property

import numpy as np
from scipy import sparse

from gridmtd.arrays import Flags, Floats, Ints, Sparse
from gridmtd.detection.signatures import Signatures
from gridmtd.model.meters import Meters
from gridmtd.power.linearised import Linearised
from gridmtd.stealth.equations import StealthEquations


class DcSignatures(Signatures):
    """A row for each node, against an attacker who knows the move `known`."""

    def __init__(
        self, estimator: Linearised, known: Floats | None = None, secured: Meters | None = None
    ) -> None:
        observability = estimator.topology.observability
        observability.require_observable(estimator.ratios)
        if known is not None:
            observability.require_observable(known)
        self.stealth = StealthEquations(observability, estimator.ratios, known, secured=secured)
        super().__init__(estimator)

    def _angle_rows(self, ratios: Floats) -> Sparse:
        return self.estimator.equations.under(ratios).angle_rows(self.estimator.point)

    @cached_property
    def attacks(self) -> Sparse:
        """Row i is the stale attack of 1 rad on node i, in units of σ."""
        return self._angle_rows(self.stealth.known)

    @cached_property
    def rows(self) -> Sparse:
        stealth = self.stealth
        difference = self._angle_rows(stealth.known - stealth.ratios)  # H is linear in the ratios
        if stealth.secured:  # the attacker cannot write to these
            held = np.isin(self.estimator.meters.slot, stealth.secured.slot)
            difference = difference - self.attacks @ sparse.diags_array(held.astype(float))
        rows = sparse.csr_array(sparse.diags_array(stealth.protected.astype(float)) @ difference)
        rows.eliminate_zeros()
        return self.estimator.weighted(rows)

    @property
    def protected(self) -> Flags:
        return self.stealth.protected

    @cached_property
    def tested(self) -> Ints:
        nodes = np.flatnonzero(self.strength > 0)
        return np.sort(nodes[np.unique(self.stealth.signature_class[nodes], return_index=True)[1]])

    def look_alikes(self, row: int, overlap: Floats, score: float) -> Ints:
        label = self.stealth.signature_class
        return np.flatnonzero((label == label[row]) & (self.strength > 0))

    @cached_property
    def spanning(self) -> Ints:
        return self.stealth.visible_nodes()

    @property
    def rank(self) -> int:
        return self.network.states - self.stealth.dimension
