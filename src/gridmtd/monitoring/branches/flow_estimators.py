"""Each line's false flow, as one snapshot's residual r measures it.

Added data leaves an error c in the estimated state. Two kinds of evidence have a mean that is
linear in c, whatever was added:

    a protected meter with the row h       −rᵢ                  has the mean h·c
    a device whose ratio is δ off its mean  −δ·(m·r)             has the mean v·s·f·c

Here m is what the meters read of 1 MW through the device's line, s the squared residual that this
leaves, v the variance of the ratio, and f·c the false flow. Weighted least squares on these gives
ĉ, and so the false flow on every line that they fix.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from gridmtd.arrays import Flags, Floats, Ints, Sparse
from gridmtd.guarantee.draw_moments import DrawMoments
from gridmtd.guarantee.false_angles import FalseAngleFit
from gridmtd.model.network import Network
from gridmtd.monitoring.branches.flow_model import FlowModel
from gridmtd.monitoring.estimation.linearisation import Linearisation

_DENSE_CELLS = 400_000  # lines times rows of evidence, up to which the whole map is kept
# A line that only critical meters fix has a false flow of 0, and a variance of 0 but for rounding.
# So each variance has this share of the largest term in it added, and the square of these MW.
_ROUNDING, _LEAST_MW = 1e-4, 1e-3
_SUPPORT = 0.02  # of a line's variance, above which a row of evidence has a part in its test


class FlowEstimator:
    """From values of the evidence to the false MW of the `tested` lines; 0 on the others.

    ĉ = (AᵀA)⁻¹·Bᵀ·values, where A is the `information` and B the `pulls`. `variance` is
    fᵀ(AᵀA)⁻¹f, and `dimension` the number of meters that it would take to test every line.
    """

    def __init__(
        self,
        model: FlowModel,
        linear: Linearisation,
        moving: Flags,
        trusted: Ints,
        devices: tuple[Sparse, Sparse] | None = None,
    ) -> None:
        (exact, solved), rows = model.bounded(moving, trusted), model.trusted_rows(linear, trusted)
        self._network, self.dimension = model.network, exact.dimension
        self._is_reused = devices is not None  # under every move, and so worth a dense map
        self._pulls = _stacked([devices[1], rows]) if devices else rows
        self._information = _stacked([devices[0], rows]) if devices else rows
        self._fit = FalseAngleFit(_stacked([self._information, model.voltage_prior]), solved)
        flows = model.flow_rows(linear)
        self.variance = np.full(len(moving), np.inf)
        self.variance[exact.bounded] = self._fit.variances(flows[exact.bounded])
        self.tested: Flags = np.isfinite(self.variance)
        self.flows, self._targets = flows, flows[self.tested]
        # The prior draws the estimate towards 0, and that bias does not average away.
        self.unseen_mw = np.zeros(len(moving))
        if len(model.voltage_pulls):
            self.unseen_mw = np.sqrt(np.mean(self._spread(model.voltage_pulls) ** 2, axis=0))

    def estimates(self, values: Floats) -> Floats:
        """A row of lines for each row of values."""
        if self._is_reused and self._map is not None:
            return values @ self._map
        if not len(values):
            return np.zeros((0, len(self.tested)))
        return self._spread(np.asarray(self._pulls.T @ values.T).T)

    @cached_property
    def _map(self) -> Floats | None:
        if self._pulls.shape[0] * max(self.flows.shape) > _DENSE_CELLS:
            return None
        return self._spread(self._pulls.toarray())

    def _spread(self, pulls: Floats) -> Floats:
        estimates = np.zeros((len(pulls), len(self.tested)))
        estimates[:, self.tested] = self._fit.estimates(self._targets, pulls)
        return estimates

    def supporting_buses(self, line: int) -> frozenset[int]:
        """The buses at the devices and protected meters on which a line's test rests."""
        network = self._network
        shares = self._fit.estimates(self._information, self.flows[[line]].toarray())[0] ** 2
        columns = self._information[shares > _SUPPORT * shares.sum()].indices
        ends = network.from_index[line], network.to_index[line]
        return frozenset(network.bus_id[np.r_[columns[columns < network.nodes], ends]].tolist())


class KnownMoveEstimator:
    """From the `trusted` rows alone, under the move in force, which an attacker may know.

    It is the difference between the estimate from all the meters and that from the protected ones.
    The first is efficient, so the variance of the difference is that of the second less that of the
    first (Hausman, 1978).
    """

    def __init__(self, linear: Linearisation, model: FlowModel, trusted: Ints) -> None:
        self._trusted, no_device = trusted, np.zeros(model.network.lines, dtype=bool)
        self.lines = lines = FlowEstimator(model, linear, no_device, trusted)
        flows, own = lines.flows[lines.tested][:, model.estimated], lines.variance[lines.tested]
        of_all = linear.estimator.solver.fitted_variances(sparse.csr_array(flows))
        self.variance = np.zeros(len(no_device))
        self.variance[lines.tested] = np.maximum(own - of_all, 0) + _ROUNDING * own + _LEAST_MW**2
        self.lasting = self.estimates(linear.lasting_errors)

    def estimates(self, residuals: Floats) -> Floats:
        return self.lines.estimates(-residuals[:, self._trusted])


class SecretMoveEstimator:
    """From the devices and the `trusted` rows, in the first snapshot under a fresh move.

    `draws` are on the file's `network`. Each device counts by its `share`, as it does in the bound,
    so `variance` is that of the bound: more than most draws give.
    """

    def __init__(
        self,
        reference: Linearisation,
        model: FlowModel,
        trusted: Ints,
        draws: DrawMoments,
        network: Network,
        share: Floats,
    ) -> None:
        live, kinds = model.network, len(reference.flow_errors)
        counted = np.isin(network.branch[draws.lines], live.branch) & (share > 0)
        self._lines = lines = np.searchsorted(live.branch, network.branch[draws.lines[counted]])
        self._mean, self._share, self._kinds = draws.mean[counted], share[counted], kinds
        self._trusted, self._is_counted = trusted, np.tile(counted, kinds)
        self._patterns = _stacked([each[lines] for each in reference.flow_errors])
        rows = model.ratio_rows(reference)[(live.lines * np.arange(kinds)[:, None] + lines).ravel()]
        root = _root_information(reference, self._patterns, draws, share, counted)
        moving = np.isin(np.arange(live.lines), lines)
        devices = sparse.csr_array(root @ rows), rows
        self.lines = FlowEstimator(model, reference, moving, trusted, devices)
        self.variance = np.where(self.lines.tested, self.lines.variance + _LEAST_MW**2, 0)

    def unexplained(self, residuals: Floats) -> Floats:
        """m·r for rows of residuals, by every device of the draws, and in AC again for MVAr."""
        flows = np.zeros((len(residuals), len(self._is_counted)))
        flows[:, self._is_counted] = np.asarray(self._patterns @ residuals.T).T
        return flows

    def estimates(self, residuals: Floats, unexplained: Floats, ratios: Floats) -> Floats:
        """For rows of residuals under one move, and their `unexplained` flows."""
        weights = np.tile(self._share * (self._mean - ratios[self._lines]), self._kinds)
        of_devices = unexplained[:, self._is_counted] * weights
        return self.lines.estimates(np.hstack([of_devices, -residuals[:, self._trusted]]))

    def realised(self, noise_estimates: Floats) -> Floats:
        """The variance under one move, from the estimates that some draws of noise give."""
        floor = self.lines.tested * (_ROUNDING * self.variance + _LEAST_MW**2)
        return np.asarray(np.mean(noise_estimates**2, axis=0) + floor)


def _root_information(
    reference: Linearisation, patterns: Sparse, draws: DrawMoments, share: Floats, counted: Flags
) -> Sparse:
    """The square root of C∘S for the `counted` devices' MW rows and then, in AC, their MVAr rows.

    C is the covariance of their ratios, and S has the products of the residuals of the `patterns`.
    It has a dense block for each device, or for each group that moves together.
    """
    place, devices = np.cumsum(counted) - 1, int(counted.sum())
    kinds, spread = len(reference.flow_errors), np.sqrt(share * draws.variance)[counted]
    alone = np.ones(devices, dtype=bool)
    batches = []  # blocks by their devices, and the correlations within a block
    for places, correlation in draws.groups:
        if (own := counted[places]).any():
            alone[place[places[own]]] = False
            batches.append((place[places[own]][None], correlation[np.ix_(own, own)]))
    batches.append((np.flatnonzero(alone)[:, None], np.ones((1, 1))))

    blocks = [np.hstack([some + kind * devices for kind in range(kinds)]) for some, _ in batches]
    left = np.concatenate([rows.repeat(rows.shape[1], axis=1).ravel() for rows in blocks])
    right = np.concatenate([np.tile(rows, rows.shape[1]).ravel() for rows in blocks])
    products = np.zeros(len(left))
    if (is_read := np.diff(patterns.indptr) > 0).any():
        both = is_read[left] & is_read[right]
        solver = reference.estimator.solver
        products[both] = solver.residual_products(patterns, left[both], right[both])
    products *= spread[left % max(devices, 1)] * spread[right % max(devices, 1)]

    roots, ends = [], np.cumsum([rows.size * rows.shape[1] for rows in blocks])
    for rows, (_, correlation), part in zip(
        blocks, batches, np.split(products, ends), strict=False
    ):
        size = rows.shape[1]  # the arrays here are blocks by size by size
        block = part.reshape(-1, size, size) * np.tile(correlation, (kinds, kinds))
        values, vectors = np.linalg.eigh(block)
        roots.append((np.sqrt(np.maximum(values, 0))[..., None] * vectors.swapaxes(1, 2)).ravel())
    return sparse.csr_array((np.concatenate(roots), (left, right)), (kinds * devices,) * 2)


def _stacked(blocks: Sequence[Any]) -> Sparse:
    some: Any = [each for each in blocks if each.shape[0]] or blocks[:1]
    return sparse.csr_array(sparse.vstack(some, format="csr") if some[1:] else some[0])
