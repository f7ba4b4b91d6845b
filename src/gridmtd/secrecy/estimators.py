"""The attacker's estimates of a secret move, from what some snapshots say of it.

The snapshots give a normal likelihood in the changes of reactance u = Δx/x, exp(hᵀu − ½uᵀFu). The
Fisher information F is moves by devices by devices, and the evidence h is moves by devices.
"""

from itertools import product

import numpy as np
from scipy.linalg import lapack

from gridmtd.arrays import Flags, Floats
from gridmtd.detection.rates import DetectionCurve
from gridmtd.secrecy.distributions import MoveDistribution, Prior, ratio_of, x_change_range

ESTIMATORS = {
    "linear": "a linear fit",
    "mean": "the posterior mean",
    "guess": "a bet on the likeliest settings",
}

_SWEEPS, _DAMPING = 5, 0.75  # of expectation propagation; more change a rate by under 0.002
_LOOSEST, _TIGHTEST = 0.1, 1e6  # a site's precision, over the prior's
_FEW_SETTINGS = 12  # up to which a device's are tried one by one
_COMBINATIONS, _LARGEST_BLOCK = 256, 6  # of the settings of devices that are decoded together
_FEW_SECRETS = 40  # below which one call for all the moves beats a Cholesky factor for each
_LEAST_GAIN = 0.005  # in the chance of detection, for which an estimate leaves the posterior mean
_SOFTENING = 0.02  # such an estimate's variance over the posterior's, so that conflicts can resolve


def estimates(
    distribution: MoveDistribution,
    information: Floats,
    evidence: Floats,
    sensitivity: Floats,
    curve: DetectionCurve,
) -> dict[str, Floats]:
    """The ratios by each of `ESTIMATORS`, from F and h.

    `sensitivity` is the strength that an error of 1 in each secret gives to an attack beside it.
    """
    mixing, prior, devices = distribution.mixing, distribution.prior, len(distribution.lines)
    # The linear minimum mean square error fit, (F + W)⁻¹(h + Wū) with W the prior's precision. It
    # takes the devices as independent, so it also copes with a move from another distribution.
    weight = 1 / np.asarray(mixing.power(2) @ prior.total_variance)
    prior_mean = distribution.x_changes(prior.mean)
    linear = _solved(information + np.diag(weight), evidence + weight * prior_mean)

    shared = mixing[:, devices:].toarray()
    across = information @ shared
    precision = np.block([[information, across], [across.mT, shared.T @ across]])
    posterior = _Posterior(prior, precision, np.c_[evidence, evidence @ shared])
    secrets = posterior.mean, posterior.least_detected(sensitivity, curve)
    found = linear, *(distribution.x_changes(each.T).T for each in secrets)
    low, high = x_change_range(distribution.limits, distribution.lines)
    return {
        name: ratio_of(np.clip(each, low, high))
        for name, each in zip(ESTIMATORS, found, strict=True)
    }


class _Posterior:
    """By expectation propagation (Minka, 2001): a normal *site* stands in for each secret's prior.

    A sampler that moves one secret at a time sticks on the thin ridges that the loops leave, and
    would understate the attacker. Each normal is in its natural parameters, as
    exp(site_shift·s − ½·site·s²). Likewise `cavity_shift` and `cavity` give the cavity
    distribution, which is the posterior without that secret's site.
    """

    def __init__(self, prior: Prior, precision: Floats, evidence: Floats) -> None:
        self._prior = prior
        site = np.broadcast_to(1 / prior.total_variance, evidence.shape).copy()
        site_shift = site * prior.mean
        for _ in range(_SWEEPS if precision.any() else 1):
            self._covariance = _inverse(precision, site)
            self._fit = np.matvec(self._covariance, evidence + site_shift)
            self._site, self._site_shift = site, site_shift
            variance = np.diagonal(self._covariance, axis1=1, axis2=2)
            cavity = np.maximum(1 / variance - site, 0)
            cavity_shift = self._fit / variance - site_shift
            self._tilt(cavity, cavity_shift)
            wanted = np.clip(
                1 / self._variance - cavity,
                _LOOSEST / prior.total_variance,
                _TIGHTEST / prior.total_variance,
            )
            # Damped in the variance, since a precision can leap by many orders.
            site = 1 / (_DAMPING / (wanted + cavity) + (1 - _DAMPING) * variance) - cavity
            site = np.maximum(site, _LOOSEST / prior.total_variance)
            damped_mean = _DAMPING * self.mean + (1 - _DAMPING) * self._fit
            site_shift = damped_mean * (site + cavity) - cavity_shift
        few = (prior.weight > 0).sum(axis=1) <= _FEW_SETTINGS
        if few.sum() > 1 and precision.any():
            self._enumerate_settings(few)

    def _tilt(self, cavity: Floats, cavity_shift: Floats) -> None:
        """The tilted distribution, prior times cavity: moves by secrets by components."""
        prior, cavity, shift = self._prior, cavity[..., None], cavity_shift[..., None]
        shrink = 1 / (1 + cavity * prior.variance)
        exponent = shift * (2 * prior.centre + shift * prior.variance) - cavity * prior.centre**2
        self._weight = _normalised(prior.weight * np.sqrt(shrink), shrink * exponent / 2)
        self._centre = shrink * (prior.centre + shift * prior.variance)
        self.mean = np.vecdot(self._weight, self._centre)
        about = (self._centre - self.mean[..., None]) ** 2 + shrink * prior.variance
        self._variance = np.vecdot(self._weight, about) + 1e-14

    def _enumerate_settings(self, few: Flags) -> None:
        """Enumerate the joint settings of each stepped device and those most correlated with it.

        A loop sees only a sum over devices in series, but a sum of few settings gives each away.
        """
        prior, members = self._prior, np.flatnonzero(few)
        settings = max(int((prior.weight[few] > 0).sum(axis=1).max()), 2)
        size = min(int(np.log(_COMBINATIONS) / np.log(settings) + 1e-9), _LARGEST_BLOCK, few.sum())
        choice = np.array(list(product(range(min(settings, prior.weight.shape[1])), repeat=size)))
        chosen = choice[:, :1] == np.arange(prior.weight.shape[1])
        spread = np.vecdot(prior.weight, prior.variance)
        for move, covariance in enumerate(self._covariance):
            scale = np.sqrt(np.diag(covariance)[members])
            closeness = abs(covariance[np.ix_(members, members)]) / scale + np.diag(scale)
            block = members[np.argsort(-closeness, axis=1, kind="stable")[:, :size]]
            joint = np.linalg.inv(covariance[block[:, :, None], block[:, None, :]])
            # Each block's cavity distribution, widened by the spread within a component.
            block_shift = np.matvec(joint, self._fit[move, block]) - self._site_shift[move, block]
            joint -= self._site[move, block, None] * np.eye(size)
            soften = np.linalg.inv(np.eye(size) + joint * spread[block][:, None, :])
            joint, block_shift = soften @ joint, np.matvec(soften, block_shift)
            values = prior.centre[block[:, None, :], choice]
            exponent = np.vecdot(values, block_shift[:, None] - values @ joint / 2)
            chance = _normalised(prior.weight[block[:, None, :], choice].prod(axis=2), exponent)
            self._weight[move, members] = chance @ chosen
        self.mean = np.vecdot(self._weight, self._centre)

    def least_detected(self, sensitivity: Floats, curve: DetectionCurve) -> Floats:
        """The Bayes estimate of each secret, with the chance of detection as the loss.

        Secrets that gain little by it take their mean, conditional on the others' estimates.

        Detection levels off as the error grows. So being exactly right half the time, and far off
        otherwise, can beat the mean, which is always a little wrong.
        """
        prior, sensitivity = self._prior, sensitivity[:, None]
        apart = (prior.centre[..., None] - prior.centre[:, None]) ** 2 + prior.variance[:, None] / 3
        risk = np.matvec(curve.mean_power(sensitivity[..., None] * np.sqrt(apart)), self._weight)
        best = prior.centre[np.arange(len(sensitivity)), risk.argmin(axis=2)]
        spread = np.minimum(prior.variance, self._variance[..., None]) / 3
        error = np.sqrt((self.mean[..., None] - self._centre) ** 2 + spread)
        gain = np.vecdot(curve.mean_power(sensitivity * error), self._weight) - risk.min(axis=2)
        gains, covariance = gain > _LEAST_GAIN, self._covariance
        slack = np.where(gains, _SOFTENING * np.diagonal(covariance, axis1=1, axis2=2), 1)
        among = covariance * (gains[:, None] & gains[..., None])
        shift = _solved(
            among + slack[..., None] * np.eye(len(sensitivity)), (best - self.mean) * gains
        )
        return np.asarray(self.mean + np.matvec(covariance, shift))


def _normalised(weight: Floats, exponent: Floats) -> Floats:
    """weight·exp(exponent), scaled to sum to 1 along the last axis, without overflow."""
    exponent = np.where(weight > 0, exponent, -np.inf)
    chance = weight * np.exp(exponent - exponent.max(axis=-1, keepdims=True))
    return np.asarray(chance / chance.sum(axis=-1, keepdims=True))


def _solved(matrices: Floats, vectors: Floats) -> Floats:
    return np.asarray(np.linalg.solve(matrices, vectors[..., None])[..., 0])


def _inverse(matrices: Floats, diagonals: Floats) -> Floats:
    """Of each matrix plus its diagonal, which is positive definite but for rounding."""
    if matrices.shape[1] < _FEW_SECRETS:
        return np.asarray(np.linalg.inv(matrices + diagonals[..., None] * np.eye(len(diagonals.T))))
    inverses = np.empty(matrices.shape)
    for index, (matrix, diagonal) in enumerate(zip(matrices, diagonals, strict=True)):
        whole = matrix + np.diag(diagonal)
        factor, failed = lapack.dpotrf(whole, lower=True)
        if failed:
            inverses[index] = np.linalg.inv(whole)
            continue
        lower = lapack.dpotri(factor, lower=True)[0]
        inverses[index] = lower + lower.T - np.diag(np.diag(lower))
    return inverses
