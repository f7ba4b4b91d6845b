"""The geometry of a move, exactly, in matrices no larger than its number of devices.

A move changes the weighted model to H′ = H + UΔV, with Δ = diag(λ/κ − 1). With G = HᵀH, let
S = Uᵀ(I − P)U, R = VG⁻¹Vᵀ and C = VG⁻¹HᵀU, which do not depend on the move. The tangents of the
principal angles between the two spans are the singular values of S^½·X·R^½, X = Δ(I + CΔ)⁻¹.
"""

import numpy as np
from scipy import sparse

from gridmtd.arrays import Floats, Ints
from gridmtd.model.meters import Meters
from gridmtd.power.dc import flow_matrix
from gridmtd.power.dc_estimation import DcEstimator

MOST_LINES = 700
_MOST_ENTRIES = 8_000_000  # lines times meters


def is_small(meters: Meters, lines: int) -> bool:
    """Whether a `PrincipalAngles` on that many lines can be had quickly."""
    return lines <= MOST_LINES and lines * len(meters) <= _MOST_ENTRIES


class PrincipalAngles:
    """For moves on any subset of `lines`. Methods take positions in `lines`, and their λ/κ."""

    def __init__(self, meters: Meters, known: Floats, lines: Ints) -> None:
        self.lines = lines
        estimator, network = DcEstimator(meters, known), meters.grid.network
        errors = sparse.csr_array(estimator.flow_readings.T)[lines].toarray()
        flows = flow_matrix(network, known)[lines]
        states, residuals = estimator.solver.solve(errors)
        on_states = flows[:, network.state_nodes]
        self._coupling = np.asarray(on_states @ states.T)
        self._left = _root(residuals @ residuals.T)
        self._right = _root(
            np.asarray(on_states @ estimator.solver.normal_solve(on_states.toarray()).T)
        )
        self._at_ends = flows[:, np.flatnonzero(network.ends(lines))].toarray()

    def _sides(self, places: Ints, ratios: Floats) -> tuple[Floats, Floats, Floats]:
        """S^½·X, S^½·X·R^½ and (I + CΔ)⁻¹."""
        change = ratios - 1
        inverse = np.linalg.inv(np.eye(len(places)) + self._coupling[places][:, places] * change)
        left = (self._left[:, places] * change) @ inverse
        return left, left @ self._right[:, places].T, np.asarray(inverse)

    def tangents(self, places: Ints, ratios: Floats, rank: int) -> Floats:
        """Of the `rank` = γ − n angles that are not 0, the smallest first."""
        product = self._sides(places, ratios)[1]
        return np.asarray(np.sqrt(np.maximum(np.linalg.eigvalsh(product @ product.T)[-rank:], 0)))

    def tangent_slopes(self, places: Ints, ratios: Floats, rank: int) -> tuple[Floats, Floats]:
        """The tangents, and their derivatives by each ratio."""
        _, product, inverse = self._sides(places, ratios)
        u, values, v = np.linalg.svd(product, full_matrices=False)
        before = u[:, :rank].T @ self._left[:, places]
        before -= (before * (ratios - 1)) @ inverse @ self._coupling[places][:, places]
        after = v[:rank] @ self._right[:, places] @ inverse.T
        return values[:rank][::-1], (before * after)[::-1]

    def strengths(self, places: Ints, ratios: Floats) -> Floats:
        """The residual per rad of an attack on each bus at an end of `lines`."""
        left, product, _ = self._sides(places, ratios)
        gaps = left @ self._at_ends[places]
        weighed = np.linalg.solve(np.eye(len(product)) + product @ product.T, gaps)
        return np.asarray(np.sqrt(np.maximum(np.einsum("ij,ij->j", gaps, weighed), 0)))


def _root(gram: Floats) -> Floats:
    """F with FᵀF = `gram`, and no more rows than its rank."""
    scale = np.sqrt(np.maximum(np.diag(gram), 1e-300))
    scale[scale < 1e-12 * scale.max()] = scale.max()
    values, vectors = np.linalg.eigh(gram / np.outer(scale, scale))
    keep = values > 1e-13 * values[-1]
    return np.asarray((vectors[:, keep] * np.sqrt(values[keep])).T * scale)


def weakest_angle(meters: Meters, ratios: Floats, known: Floats, rank: int) -> float | None:
    """The smallest principal angle that is not 0, in rad; None if there is none, or it is slow."""
    lines = np.flatnonzero((ratios != known) & ~meters.grid.network.bridges)
    if not rank or not is_small(meters, len(lines)):
        return None
    geometry = PrincipalAngles(meters, known, lines)
    tangents, _ = geometry.tangent_slopes(np.arange(len(lines)), (ratios / known)[lines], rank)
    return float(np.arctan(tangents[0]))
