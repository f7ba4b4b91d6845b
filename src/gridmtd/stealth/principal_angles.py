"""The geometry of a move, exactly, in matrices no larger than its number of devices.

A move changes the weighted model to H′ = H + UΔV, with Δ = diag(λ/κ − 1). With G = HᵀH, let
S = Uᵀ(I − P)U, R = VG⁻¹Vᵀ and C = VG⁻¹HᵀU, which do not depend on the move. The tangents of the
principal angles between the two spans are the singular values of S^½·X·R^½, X = Δ(I + CΔ)⁻¹.
"""

import math

import numpy as np

from gridmtd.arrays import Floats, Ints
from gridmtd.model.meters import Meters
from gridmtd.power.dc import flow_matrix
from gridmtd.power.measurement_model import MeasurementModel

MOST_LINES = 700  # each evaluation decomposes a dense matrix of this order
_MOST_ENTRIES = 8_000_000  # lines times meters
_NEGLIGIBLE_SCALE, _NEGLIGIBLE_EIGENVALUE = 1e-12, 1e-13  # over the largest; less is rounding
_NO_ANGLE = 1e-12  # in place of 0, which has no logarithm


def is_small(meters: Meters, lines: int) -> bool:
    """Whether a `PrincipalAngles` on that many lines can be had quickly."""
    return lines <= MOST_LINES and lines * len(meters) <= _MOST_ENTRIES


class PrincipalAngles:
    """For moves that differ from the `known` one, or from the nominal grid, only on `lines`.

    Methods take a ratio for every line, and the `devices`: those of `lines` that may have moved.
    """

    def __init__(self, model: MeasurementModel, lines: Ints, known: Floats | None = None) -> None:
        self.lines, network = lines, model.grid.network
        self._known = known = np.ones(network.lines) if known is None else known
        estimator = model.under(known)
        errors = estimator.mw_flow_errors[lines].toarray()
        flows = flow_matrix(network, known)[lines]
        states, residuals = estimator.solver.solve(errors)
        on_states = flows[:, network.state_nodes]
        self._coupling = np.asarray(on_states @ states.T)
        self._left_gram = np.asarray(residuals @ residuals.T)
        self._right_gram = np.asarray(
            on_states @ estimator.solver.normal_solve(on_states.toarray()).T
        )
        self._left, self._right = _root(self._left_gram), _root(self._right_gram)
        self._at_ends = flows[:, np.flatnonzero(network.ends(lines))].toarray()

    def _factors(self, ratios: Floats, devices: Ints) -> tuple[Ints, Floats, Floats]:
        """The devices' places in `lines`, the diagonal of Δ, and (I + CΔ)⁻¹."""
        places = np.searchsorted(self.lines, devices)
        change = ratios[devices] / self._known[devices] - 1
        inverse = np.linalg.inv(np.eye(len(places)) + _block(self._coupling, places) * change)
        return places, change, np.asarray(inverse)

    def _inner(self, ratios: Floats, devices: Ints) -> tuple[Ints, Floats]:
        """The devices' places, and XᵀSX, which has a row for each device only."""
        places, change, inverse = self._factors(ratios, devices)
        x = change[:, None] * inverse
        return places, np.asarray(x.T @ _block(self._left_gram, places) @ x)

    def tangents(self, ratios: Floats, devices: Ints, rank: int) -> Floats:
        """The tangents of the `rank` = γ − n angles that are not 0, the smallest first.

        They come from their squares, which is quick, and serves to compare moves.
        """
        places, inner = self._inner(ratios, devices)
        right = self._right[:, places]
        if len(right) > len(places):
            right = np.asarray(np.linalg.qr(right, mode="r"))
        squares = np.linalg.eigvalsh(right @ inner @ right.T)
        return np.asarray(np.sqrt(np.maximum(squares[-rank:], 0)))

    def tangent_slopes(self, ratios: Floats, devices: Ints, rank: int) -> tuple[Floats, Floats]:
        """The tangents to full precision, and their derivatives by each device's λ/κ."""
        places, change, inverse = self._factors(ratios, devices)
        left, right = self._left[:, places], self._right[:, places] @ inverse.T
        u, values, v = np.linalg.svd((left * change) @ right.T, full_matrices=False)
        before = u[:, :rank].T @ left
        before -= (before * change) @ inverse @ _block(self._coupling, places)
        return values[:rank][::-1], (before * (v[:rank] @ right))[::-1]

    def strengths(self, ratios: Floats, devices: Ints) -> Floats:
        """The residual per rad of an attack on each bus at an end of `lines`.

        For the flows f that it fakes on the moved lines, the square is fᵀ(I + TR)⁻¹Tf, T = XᵀSX.
        """
        places, inner = self._inner(ratios, devices)
        flows = self._at_ends[places]
        damping = np.eye(len(places)) + inner @ _block(self._right_gram, places)
        squares = np.einsum("ij,ij->j", flows, np.linalg.solve(damping, inner) @ flows)
        return np.asarray(np.sqrt(np.maximum(squares, 0)))


def _block(matrix: Floats, places: Ints) -> Floats:
    return matrix.take(places, axis=0).take(places, axis=1)


def soft_minimum(tangents: Floats, sharpness: float) -> tuple[float, Floats]:
    """log (Σ t⁻ᵖ)^(−1/p) of rising tangents t, and its derivative by each.

    It is smooth where two angles cross, and nears the log of the smallest as p grows.
    """
    tangents = np.maximum(tangents, _NO_ANGLE)
    shares = (tangents[0] / tangents) ** sharpness
    total = float(shares.sum())
    return math.log(tangents[0]) - math.log(total) / sharpness, shares / (total * tangents)


def _root(gram: Floats) -> Floats:
    """F with FᵀF = `gram`, and no more rows than its rank."""
    scale = np.sqrt(np.maximum(np.diag(gram), 1e-300))
    scale[scale < _NEGLIGIBLE_SCALE * scale.max()] = scale.max()
    values, vectors = np.linalg.eigh(gram / np.outer(scale, scale))
    keep = values > _NEGLIGIBLE_EIGENVALUE * values[-1]
    return np.asarray((vectors[:, keep] * np.sqrt(values[keep])).T * scale)


def weakest_angle(
    model: MeasurementModel, ratios: Floats, known: Floats, rank: int
) -> float | None:
    """The smallest principal angle that is not 0, in rad; None if there is none, or it is slow."""
    lines = np.flatnonzero((ratios != known) & ~model.grid.network.bridges)
    if not rank or not is_small(model.observability.meters, len(lines)):
        return None
    geometry = PrincipalAngles(model, lines, known)
    tangents, _ = geometry.tangent_slopes(ratios, lines, rank)
    return float(np.arctan(tangents[0]))
