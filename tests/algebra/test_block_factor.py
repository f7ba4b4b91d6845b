"""Multifrontal products against dense solves."""

import numpy as np
import pytest
from hypothesis import given
from reference import rngs
from scipy import sparse

import gridmtd
from gridmtd.algebra.block_factor import BlockFactor
from gridmtd.algebra.least_squares import LeastSquares
from gridmtd.power.measurement_model import MeasurementModel


@given(rngs)
def test_products_and_solves_for_any_pattern_and_any_pairs(rng):
    """A random pattern has several roots, and lacks the fill that a true factor has."""
    size, count = int(rng.integers(1, 60)), 40
    lower = np.tril(rng.normal(size=(size, size)) * (rng.random((size, size)) < 2 / size), -1)
    lower += np.diag(rng.uniform(1, 2, size))
    vectors = rng.normal(size=(count, size)) * (rng.random((count, size)) < 2 / size)
    position, (left, right) = rng.permutation(size), rng.integers(count, size=(2, 80))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("gridmtd.algebra.block_factor._WIDTH", int(rng.integers(1, 8)))
        factor = BlockFactor(sparse.csc_array(lower), position)
    solved = np.linalg.solve(lower, vectors[:, np.argsort(position)].T)
    found = factor.products(sparse.csr_array(vectors), left, right)
    assert np.allclose(found, (solved.T @ solved)[left, right])
    whole = np.linalg.solve(lower.T, solved)[position]
    assert np.allclose(factor.solve(vectors.T), whole)
    assert not factor.products(sparse.csr_array(vectors), left[:0], right[:0]).size


@pytest.mark.parametrize("shape", [(60, 20), (1500, 150), (1500, 280), (1500, 400)])
def test_each_factorisation_matches_dense_algebra(shape):
    """The shapes take QR, dense Cholesky, and the sparse factor with and without its inverse."""
    rng = np.random.default_rng(0)
    matrix = sparse.eye_array(*shape) + sparse.random_array(shape, density=3 / shape[1], rng=rng)
    vectors = sparse.random_array((70, shape[0]), density=0.05, rng=rng, format="csr")
    solver, dense = LeastSquares(sparse.csr_array(matrix)), matrix.toarray()
    projector = np.eye(shape[0]) - dense @ np.linalg.pinv(dense)
    residuals, (left, right) = vectors @ projector, rng.integers(70, size=(2, 90))
    assert np.allclose(solver.solve(vectors.toarray())[1], residuals)
    assert np.allclose(solver.rough_residual(vectors.toarray()), residuals)
    assert np.allclose(solver.residual_squares(vectors.toarray()), (residuals**2).sum(axis=1))
    assert np.allclose(solver.redundancy, np.diag(projector))
    assert np.allclose(solver.residual_norms(vectors), np.linalg.norm(residuals, axis=1))
    products = solver.residual_products(vectors, left, right)
    assert np.allclose(products, (residuals @ residuals.T)[left, right])
    with pytest.raises(gridmtd.NoAnswerError, match="ill-conditioned"):
        LeastSquares(sparse.csr_array(dense * (np.arange(shape[1]) > 0)))


def test_redundancy_keeps_its_digits_on_an_ill_conditioned_grid():
    grid = gridmtd.load("case300")
    solver = (
        MeasurementModel.of(gridmtd.Meters.full(grid)).under(np.ones(grid.network.lines)).solver
    )
    span = np.linalg.qr(solver.matrix.toarray())[0]
    assert np.allclose(solver.redundancy, 1 - (span**2).sum(axis=1), rtol=0, atol=1e-8)
