"""What gridmtd is measured against."""

import time
import warnings

import numpy as np

import gridmtd


def dense_algorithm_1(grid, seed=0):
    """The paper's Algorithm 1 as written, with a dense rank for each branch. Returns its choice."""
    rng, old = np.random.default_rng(seed), gridmtd.measurement_matrix(grid).toarray()
    move, gamma = {}, old.shape[1]
    for branch in rng.permutation(grid.network.branch).tolist():
        trial = move | {branch: rng.uniform(0.8, 1.2)}
        new = gridmtd.measurement_matrix(grid, trial).toarray()
        if (rank := np.linalg.matrix_rank(np.hstack([old, new]))) > gamma:
            move, gamma = trial, rank
    return move


def pypower_opf(grid):
    """Seconds, and the cost if it converged."""
    from gridmtd.formats.grids.matpower_export import to_case

    with warnings.catch_warnings(action="ignore"):
        from pypower.api import ppoption, rundcopf

        case, start = to_case(grid), time.perf_counter()
        result = rundcopf(case, ppoption(VERBOSE=0, OUT_ALL=0))
    return time.perf_counter() - start, result["f"] if result["success"] else None
