"""What one snapshot under a fresh move measures of the false angles c, as rows of unit variance.

A protected meter with row h reads none of h·c, which then stays in its residual. A device carries
a false flow f·c that does not follow its ratio, which leaves a residual that does.
"""

import numpy as np
from scipy import sparse

from gridmtd.arrays import Flags, Floats, Ints, Sparse
from gridmtd.guarantee.draw_moments import DrawMoments
from gridmtd.model.meters import Meters
from gridmtd.power.dc import flow_matrix, meter_matrix
from gridmtd.power.linearised import Linearised

_LEAST_VISIBILITY = 1e-18  # of a line that the meters do see, where rounding leaves less
_LEAST_EIGENVALUE = 1e-9  # of a group's correlations, since no two draws are tied exactly


def protected_meter_rows(secured: Meters, ratios: Floats) -> Sparse:
    """h/σ for each protected MW meter, by nodes."""
    flows = flow_matrix(secured.grid.network, ratios)
    return sparse.csr_array(
        sparse.diags_array(1 / secured.sigma_mw) @ meter_matrix(secured) @ flows
    )


def visibility(estimator: Linearised, lines: Ints) -> Floats:
    """s: the squared residual, in σ, that 1 MW of unexplained flow leaves on each of `lines`."""
    seen = estimator.topology.observability.visible[lines]
    squares = np.zeros(len(lines))
    squares[seen] = estimator.solver.residual_norms(estimator.mw_flow_errors[lines[seen]]) ** 2
    return np.where(seen, np.maximum(squares, _LEAST_VISIBILITY), 0)


def device_rows(estimator: Linearised, draws: DrawMoments, share: Floats) -> Sparse:
    """Rows R by nodes with RᵀR = Fᵀ(C∘S)F, at the mean move, in which `estimator` must be.

    F has the devices' nominal MW per radian, C the covariance of their ratios times the `share`
    that counts, and S the products of the residuals of 1 MW on each. For independent draws, each
    row is √(share·v·s)·f.
    """
    network, lines = estimator.network, draws.lines
    seen = visibility(estimator, lines)
    weights = sparse.diags_array(np.sqrt(share * draws.variance * seen))
    rows = sparse.csr_array(weights @ flow_matrix(network, np.ones(network.lines))[lines])
    if not draws.groups:
        return rows
    return sparse.csr_array(_mixing(estimator, draws, seen, share * seen > 0) @ rows)


def _mixing(estimator: Linearised, draws: DrawMoments, seen: Floats, counts: Flags) -> Sparse:
    """The square root of the correlations of the devices' evidence: I, but for the groups."""
    kept = [
        (places[own], correlation[np.ix_(own, own)])
        for places, correlation in draws.groups
        if (own := counts[places]).sum() > 1
    ]
    size = len(draws.lines)
    if not kept:
        return sparse.eye_array(size, format="csr")
    left = np.concatenate([places.repeat(len(places)) for places, _ in kept])
    right = np.concatenate([np.tile(places, len(places)) for places, _ in kept])
    products = estimator.solver.residual_products(
        estimator.mw_flow_errors[draws.lines], left, right
    )
    cosines = (products / np.sqrt(seen[left] * seen[right])).clip(-1, 1)
    roots = []
    ends = np.cumsum([correlation.size for _, correlation in kept])
    for (_, correlation), own in zip(kept, np.split(cosines, ends[:-1]), strict=True):
        values, vectors = np.linalg.eigh(correlation * own.reshape(correlation.shape))
        roots.append(
            ((vectors * np.sqrt(np.maximum(values, _LEAST_EIGENVALUE))) @ vectors.T).ravel()
        )
    alone = np.setdiff1d(np.arange(size), left)
    entries = np.concatenate([*roots, np.ones(len(alone))])
    return sparse.csr_array((entries, (np.r_[left, alone], np.r_[right, alone])), (size, size))
