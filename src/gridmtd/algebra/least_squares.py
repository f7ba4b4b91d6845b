"""Sparse least squares: factor once, then solve in batches."""

from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import lapack
from scipy.sparse.linalg import SuperLU, splu, spsolve_triangular

from gridmtd.algebra.block_factor import BlockFactor
from gridmtd.arrays import Floats, Ints, Sparse
from gridmtd.errors import NoAnswerError

_SMALL = 200_000  # entries up to which a dense QR factorisation is quicker
_DENSE_UNKNOWNS = 256  # up to which a dense Cholesky factorisation is quicker than a sparse one
_FEW_UNKNOWNS = 300  # up to which a dense inverse is quicker than triangular solves
_WHOLE_INVERSE = 64  # columns up to which halving a triangle gains nothing
_PANEL = 4  # columns factored together; a grid's supernodes are too narrow for SuperLU's default
_MANY_SOLVES = 64  # from which one batch repays the making of dense fronts
_REFINEMENTS = 30


class LeastSquares:
    """min ‖b − Ax‖ for a sparse A of full column rank. Batches have one row for each b.

    With A = QR, and so AᵀA = RᵀR, a small A keeps Q and R⁻¹, one with few columns keeps R⁻¹ alone,
    and any other keeps R sparse.
    """

    def __init__(self, matrix: Sparse) -> None:
        self.matrix, self._transpose = matrix, sparse.csr_array(matrix.T)
        self._small = matrix.shape[0] * matrix.shape[1] <= _SMALL
        self._dense = self._small or matrix.shape[1] <= _DENSE_UNKNOWNS
        if self._small:
            self._q, upper = np.linalg.qr(matrix.toarray())
            if not np.diag(upper).all():
                raise _ill_conditioned()
            self._inverse = np.linalg.inv(upper)
        elif self._dense:
            lower, failed = lapack.dpotrf((self._transpose @ matrix).toarray().T, 1, overwrite_a=1)
            if failed:
                raise _ill_conditioned()
            self._inverse = _triangular_inverse(lower).T
        else:
            self._factor = normal_factor(matrix)

    def solve(self, batch: Floats) -> tuple[Floats, Floats]:
        """The solutions and the residuals.

        The normal equations square the condition number, so their answer is refined until a step
        no longer moves the fit.
        """
        if self._small:
            coordinates = batch @ self._q
            return coordinates @ self._inverse.T, batch - coordinates @ self._q.T
        wanted = np.ascontiguousarray(batch.T)
        solution, residual = np.zeros((self.matrix.shape[1], len(batch))), wanted
        tolerance = 1e-7 * np.linalg.norm(wanted, axis=0)
        for _ in range(_REFINEMENTS):
            solution += self._solved(np.asarray(self._transpose @ residual))
            previous, residual = residual, wanted - self.matrix @ solution
            if (np.linalg.norm(residual - previous, axis=0) <= tolerance).all():
                return solution.T, residual.T
        raise _ill_conditioned()

    def residual_squares(self, batch: Floats) -> Floats:
        """‖b − Ax‖² alone, which is quicker. It suits a b that is not far longer than that."""
        if self._dense:
            coordinates = self._inverse.T @ np.asarray(self._transpose @ batch.T)
            return np.asarray(
                np.einsum("ij,ij->i", batch, batch)
                - np.einsum("ij,ij->j", coordinates, coordinates)
            )
        residual = self.solve(batch)[1]
        return np.asarray(np.vecdot(residual, residual))

    def rough_residual(self, batch: Floats) -> Floats:
        """Without refinement, which suits a b that is nearly a residual already."""
        pulls = np.asarray(self._transpose @ batch.T)
        is_few = self._dense and len(batch) < _MANY_SOLVES  # too few to repay a whole inverse
        fit = self._solved(pulls) if is_few else self.normal_solve(pulls.T).T
        return np.asarray(batch - (self.matrix @ fit).T)

    def normal_solve(self, batch: Floats) -> Floats:
        """(AᵀA)⁻¹g for each row g, without refinement."""
        if self._small:
            return batch @ self._inverse @ self._inverse.T
        if self.matrix.shape[1] <= _FEW_UNKNOWNS and len(batch) > 1:
            return np.asarray((self._normal_inverse @ batch.T).T)
        return self._solved(batch.T).T

    def _solved(self, columns: Floats) -> Floats:
        if self._dense:
            return np.asarray(self._inverse @ (self._inverse.T @ columns))
        many = len(columns) > _FEW_UNKNOWNS and columns[0].size >= _MANY_SOLVES
        return (self._blocks if many and self._definite else self._factor).solve(columns)

    @cached_property
    def _normal_inverse(self) -> Floats:
        return self._solved(np.eye(self.matrix.shape[1]))

    @cached_property
    def redundancy(self) -> Floats:
        """For each row, the share of an error in it that stays in its residual."""
        if self._dense and not self._small:
            fitted = self.matrix @ self._inverse
            return np.asarray(np.maximum(1 - np.vecdot(fitted, fitted), 0))
        return self.residual_norms(sparse.eye_array(self.matrix.shape[0], format="csr")) ** 2

    def residual_products(self, vectors: Sparse, left: Ints, right: Ints) -> Floats:
        """⟨r_i, r_j⟩ for pairs (i, j) of rows of `vectors`, where r is a row's residual.

        That is ⟨b_i, b_j⟩ − ⟨L⁻¹Aᵀb_i, L⁻¹Aᵀb_j⟩ with AᵀA = LLᵀ. For sparse b the forward solves
        are short.
        """
        if self._small:
            products = np.empty(len(left))
            for start in range(0, len(left), 4096):
                part = slice(start, start + 4096)
                used, where = np.unique([left[part], right[part]], return_inverse=True)
                residuals = self.solve(vectors[used].toarray())[1]
                one, other = residuals[where.reshape(2, -1)]
                products[part] = np.einsum("ij,ij->i", one, other)
            return products
        plain = np.asarray(vectors[left].multiply(vectors[right]).sum(axis=1), dtype=float)
        pulled = sparse.csr_array(vectors @ self.matrix)
        if self._dense:
            fitted = pulled @ self._inverse
            return np.asarray(plain - np.vecdot(fitted[left], fitted[right]))
        return plain - self._blocks.products(pulled, left, right)

    def fitted_variances(self, vectors: Sparse) -> Floats:
        """gᵀ(AᵀA)⁻¹g for each row g: the variance of g·x, where each entry of b has variance 1."""
        if self._dense:
            fitted = vectors @ self._inverse
            return np.asarray(np.vecdot(fitted, fitted))
        return self._blocks.squares(vectors)

    def require_definite(self) -> None:
        if not (self._dense or self._definite):
            raise _ill_conditioned()

    def residual_norms(self, vectors: Sparse) -> Floats:
        """The length of each row's residual."""
        counts, squares = np.diff(vectors.indptr), np.zeros(vectors.shape[0])
        if self._dense and not self._small:  # the same as below, without copying any row
            fitted = (vectors @ self.matrix) @ self._inverse
            np.add.at(squares, np.arange(len(counts)).repeat(counts), vectors.data**2)
            squares -= np.vecdot(fitted, fitted)
        else:
            used = np.flatnonzero(counts)
            squares[used] = self.residual_products(vectors, used, used)
        return np.sqrt(np.maximum(squares, 0))

    @cached_property
    def _definite(self) -> bool:
        """Whether rounding has left the factors those of a Cholesky factorisation."""
        factor = self._factor
        return bool((factor.U.diagonal() > 0).all() and (factor.perm_r == factor.perm_c).all())

    @cached_property
    def _blocks(self) -> BlockFactor:
        self.require_definite()
        return BlockFactor(*_cholesky(self._factor))


def _cholesky(factor: "SuperLU[np.float64]") -> tuple["sparse.csc_array[np.float64]", Ints]:
    """L, and each unknown's column in it."""
    lower = sparse.csc_array(factor.L, copy=True)
    lower.data *= np.repeat(np.sqrt(factor.U.diagonal()), np.diff(lower.indptr))
    return lower, factor.perm_c.astype(np.int64)


def orthogonal_factor(matrix: Sparse) -> BlockFactor:
    """AᵀA factored by way of A = QR, for an A that is too ill-conditioned to be squared."""
    # Any matrix with this pattern gives the fronts, so long as no entry cancels.
    values = np.random.default_rng(0).uniform(1, 2, matrix.nnz)
    alike = sparse.csr_array((values, matrix.indices, matrix.indptr), matrix.shape)
    blocks: Any = [alike, sparse.eye_array(matrix.shape[1])]
    return BlockFactor(*_cholesky(normal_factor(sparse.csr_array(sparse.vstack(blocks)))), matrix)


def _triangular_inverse(lower: Floats) -> Floats:
    """By halves, which is quicker than LAPACK's: [[A, 0], [B, C]]⁻¹ has −C⁻¹BA⁻¹ in B's place."""
    if len(lower) <= _WHOLE_INVERSE:
        return np.asarray(lapack.dtrtri(lower, 1)[0])
    half, inverse = len(lower) // 2, np.zeros(lower.shape, order="F")
    inverse[:half, :half] = first = _triangular_inverse(lower[:half, :half])
    inverse[half:, half:] = second = _triangular_inverse(lower[half:, half:])
    inverse[half:, :half] = -second @ (lower[half:, :half] @ first)
    return inverse


def normal_factor(matrix: Sparse) -> "SuperLU[np.float64]":
    """AᵀA, factored without pivoting, as it is positive definite."""
    try:
        return splu(
            sparse.csc_array(sparse.csr_array(matrix.T) @ matrix),
            permc_spec="MMD_AT_PLUS_A",
            diag_pivot_thresh=0,
            relax=1,
            panel_size=_PANEL,
            options={"SymmetricMode": True},
        )
    except RuntimeError:
        raise _ill_conditioned() from None


class CompactFactor:
    """The same as LDLᵀ, in a fraction of the memory, for where hundreds are kept."""

    def __init__(self, matrix: Sparse) -> None:
        factor = normal_factor(matrix)
        self.lower = sparse.csc_array(factor.L, copy=True)
        self.lower.sort_indices()
        self._pivots, self._position = factor.U.diagonal()[:, None], factor.perm_c.copy()

    def solve(self, columns: Floats) -> Floats:
        moved = np.empty(columns.shape)
        moved[self._position] = columns
        options: Any = {"overwrite_A": True, "overwrite_b": True, "unit_diagonal": True}
        half = spsolve_triangular(self.lower, moved, lower=True, **options) / self._pivots
        return np.asarray(spsolve_triangular(self.lower.T, half, lower=False, **options))[
            self._position
        ]


def _ill_conditioned() -> NoAnswerError:
    return NoAnswerError(
        "the estimate is too ill-conditioned to solve; look for reactances or σ that are many "
        "orders of magnitude apart, or add meters"
    )
