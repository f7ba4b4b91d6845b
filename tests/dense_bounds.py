"""The false-flow bound from its definition, by dense algebra over all that can be added."""

import numpy as np
from reference import dense_h


def projections(grid, move, meters, sigma=1.0):
    """I − P, and the rows that take weighted readings to each branch's estimated flow."""
    h = dense_h(grid, move, meters) / np.reshape(sigma, (-1, 1))
    flows = dense_h(grid, move, [f"from:{branch}" for branch in grid.network.branch])
    inverse = np.linalg.pinv(h, 1e-11)
    return np.eye(len(h)) - h @ inverse, flows @ inverse


def quietest(grid, moves, meters, protected=(), sigma=1.0):
    """For each branch, kᵀG⁻¹k or infinity, and the quietest added data for 1 MW of false flow."""
    writable = ~np.isin(meters, list(protected))
    pairs = [projections(grid, move, meters, sigma) for move in moves]
    gain, rows = (np.mean(each, axis=0) for each in zip(*pairs, strict=True))
    values, vectors = np.linalg.eigh(gain[np.ix_(writable, writable)])
    seen, parts = values > 1e-12, rows[:, writable] @ vectors
    variance = (parts[:, seen] ** 2 / values[seen]).sum(axis=1)
    added = np.zeros(rows.shape)
    added[:, writable] = (parts[:, seen] / values[seen]) @ vectors[:, seen].T
    is_free = np.linalg.norm(parts[:, ~seen], axis=1) > 1e-7
    return np.where(is_free, np.inf, variance), added / np.maximum(variance, 1e-300)[:, None]


def dense_bounds(grid, moves, meters, protected=(), sigma=1.0, within=30, bracket=8.0):
    return bracket * np.sqrt(quietest(grid, moves, meters, protected, sigma)[0] / within)


def stated(result, key="bound_mw"):
    """A result's bounds, with infinity for None."""
    return np.array([np.inf if b[key] is None else b[key] for b in result.false_flow["branches"]])
