"""The geometry of a move, exactly, in matrices no larger than its number of devices.

A move changes the weighted model to H′ = H + UΔV, with Δ = diag(λ/κ − 1). With G = HᵀH, let
S = Uᵀ(I − P)U, R = VG⁻¹Vᵀ and C = VG⁻¹HᵀU, which do not depend on the move. The tangents of the
principal angles between the two spans are the singular values of S^½·X·R^½, X = Δ(I + CΔ)⁻¹.

Secured meters confine the attacks to H_p·c = 0. Let R_p be R with G inverted on that subspace, and
Y = S^½·X·R^½. The sines of those attacks' angles are the singular values of
(I + YYᵀ)^(−½)·S^½·X·R_p^½.
"""

import math
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from gridmtd.arrays import Floats, Ints, Sparse
from gridmtd.model.meters import Meters
from gridmtd.power.dc import flow_matrix
from gridmtd.power.linearised import Linearised
from gridmtd.power.measurement_model import MeasurementModel
from gridmtd.stealth.equations import StealthEquations
from gridmtd.stealth.trusted_meters import TrustedMeters, omitted_readings, trusted_meters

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
    `trusted` must be for the same `known` move.
    """

    def __init__(
        self,
        model: MeasurementModel,
        lines: Ints,
        known: Floats | None = None,
        trusted: TrustedMeters | None = None,
    ) -> None:
        self.lines, network = lines, model.grid.network
        self._known = known = np.ones(network.lines) if known is None else known
        estimator = model.under(known)
        errors = estimator.mw_flow_errors[lines].toarray()
        flows = flow_matrix(network, known)[lines]
        states, residuals = estimator.solver.solve(errors)
        on_states = flows[:, network.state_nodes]
        self._coupling = np.asarray(on_states @ states.T)
        self._left_gram = np.asarray(residuals @ residuals.T)
        flow_states = estimator.solver.normal_solve(on_states.toarray())
        self._right_gram = np.asarray(on_states @ flow_states.T)
        self._left, self._right = _root(self._left_gram), _root(self._right_gram)
        ends = np.flatnonzero(network.ends(lines))
        self._at_ends, self._confined = flows[:, ends].toarray(), None
        if trusted:
            gram, is_open = (
                _confined_gram(estimator, trusted.independent, on_states),
                ~trusted.closed[lines],
            )
            self._confined = _root(gram * np.outer(is_open, is_open))
            # What an attack omits is a change of the state, and a residual of its own.
            omitted = omitted_readings(estimator, trusted.secured)[ends]
            pulls = omitted @ estimator.solver.matrix
            self._at_ends -= np.asarray(pulls @ flow_states.T).T
            self._omitted_cross = np.asarray(omitted @ residuals.T).T
            self._omitted_square = estimator.solver.residual_norms(omitted) ** 2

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
        if self._confined is not None:
            places, inner = self._inner(ratios, devices)
            damping = np.eye(len(places)) + inner @ _block(self._right_gram, places)
            right = np.asarray(np.linalg.qr(self._confined[:, places], mode="r"))
            squares = np.linalg.eigvalsh(right @ np.linalg.solve(damping, inner) @ right.T)
            return _tangents(np.sqrt(np.maximum(squares[-rank:], 0)))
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
        slope = (left * change) @ right.T  # Y
        if self._confined is None:
            u, values, v = np.linalg.svd(slope, full_matrices=False)
            u, values, after = u[:, :rank].T, values[:rank], v[:rank] @ right
        else:
            # By the envelope theorem, a sine changes by its residual u times dY times its fit.
            confined = self._confined[:, places] @ inverse.T
            damping = np.linalg.inv(np.linalg.cholesky(np.eye(len(left)) + slope @ slope.T))
            u, sines, v = np.linalg.svd(damping @ (left * change) @ confined.T, full_matrices=False)
            u, values = u[:, :rank].T @ damping, _tangents(sines[:rank])
            after = v[:rank] @ confined - sines[:rank, None] * (u @ slope) @ right
            after *= (1 + values[:, None] ** 2) ** 1.5  # from sines to tangents
        before = u @ left
        before -= (before * change) @ inverse @ _block(self._coupling, places)
        return values[::-1], (before * after)[::-1]

    def strengths(self, ratios: Floats, devices: Ints) -> Floats:
        """The residual per rad of an attack on each bus at an end of `lines`.

        For the flows f that it fakes on the moved lines, the square is fᵀ(I + TR)⁻¹Tf, T = XᵀSX.
        If it must leave a residual w on secured meters, and q = XᵀUᵀw, the square is
        fᵀTf − 2qᵀf + ‖w‖² − mᵀR(I + TR)⁻¹m, with m = Tf − q.
        """
        places, inner = self._inner(ratios, devices)
        flows = self._at_ends[places]
        damping = np.eye(len(places)) + inner @ _block(self._right_gram, places)
        if self._confined is None:
            squares = np.einsum("ij,ij->j", flows, np.linalg.solve(damping, inner) @ flows)
        else:
            _, change, inverse = self._factors(ratios, devices)
            pull = -(change[:, None] * inverse).T @ self._omitted_cross[places]
            misfit = inner @ flows - pull
            fitted = _block(self._right_gram, places) @ np.linalg.solve(damping, misfit)
            squares = self._omitted_square + ((misfit - pull) * flows - misfit * fitted).sum(axis=0)
        return np.asarray(np.sqrt(np.maximum(squares, 0)))


def _confined_gram(estimator: Linearised, independent: Meters, flows: Sparse) -> Floats:
    """R_p = V·Z, where [[G, H_pᵀ], [H_p, 0]]·[Z; multipliers] = [Vᵀ; 0]."""
    matrix = estimator.solver.matrix
    held = matrix[np.flatnonzero(np.isin(estimator.meters.slot, independent.slot))]
    blocks: Any = [[matrix.T @ matrix, held.T], [held, None]]
    sides = np.r_[flows.T.toarray(), np.zeros((held.shape[0], flows.shape[0]))]
    solved = splu(sparse.csc_array(sparse.block_array(blocks))).solve(sides)
    gram = np.asarray(flows @ solved[: matrix.shape[1]])
    return np.asarray(gram + gram.T) / 2


def _tangents(sines: Floats) -> Floats:
    return np.asarray(sines / np.sqrt(np.maximum(1 - sines**2, _NO_ANGLE)))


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


def weakest_angle(model: MeasurementModel, stealth: StealthEquations) -> float | None:
    """The smallest principal angle that is not 0, in rad; None if there is none, or it is slow.

    It is over the attacks that alter no secured meter.
    """
    network, observability = stealth.network, stealth.observability
    lines = np.flatnonzero(stealth.moved & ~network.bridges)
    if not (lines.size and is_small(observability.meters, len(lines))):
        return None
    trusted = trusted_meters(observability, stealth.secured, stealth.known)
    if not (rank := network.states - (trusted.rank if trusted else 0) - stealth.dimension):
        return None
    geometry = PrincipalAngles(model, lines, stealth.known, trusted)
    tangents, _ = geometry.tangent_slopes(stealth.ratios, lines, rank)
    return float(np.arctan(tangents[0])) if tangents.size else None
