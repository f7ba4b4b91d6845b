"""Multifrontal products against dense solves."""

import numpy as np
import pytest
from hypothesis import given
from reference import rngs
from scipy import sparse

import gridmtd
from gridmtd.algebra.block_factor import BlockFactor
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


def test_redundancy_keeps_its_digits_on_an_ill_conditioned_grid():
    grid = gridmtd.load("case300")
    solver = (
        MeasurementModel.of(gridmtd.Meters.full(grid)).under(np.ones(grid.network.lines)).solver
    )
    span = np.linalg.qr(solver.matrix.toarray())[0]
    assert np.allclose(solver.redundancy, 1 - (span**2).sum(axis=1), rtol=0, atol=1e-8)
