"""One-bus attacks that are built on a guess at the move, by one who cannot write every meter."""

import numpy as np

from gridmtd.arrays import Floats, Ints
from gridmtd.defaults import BIAS_RAD
from gridmtd.detection.linearised_signatures import LinearisedSignatures
from gridmtd.detection.rates import DetectionCurve
from gridmtd.model.meter_names import Quantity
from gridmtd.model.meters import Meters
from gridmtd.power.linearised import Linearised


def writable(meters: Meters, secured: Meters | None) -> Floats:
    """1 for each meter that the attacker can alter, or else 0. To protect P protects Q with it."""
    if not secured:
        return np.ones(len(meters))
    beside = np.isin(meters.slot - meters.grid.network.terminals, secured.slot)
    held = np.isin(meters.slot, secured.slot) | (beside & (meters.quantity == Quantity.MVAR))
    return np.asarray(~held, dtype=float)


def with_nominal(ratios: Floats, lines: Ints, count: int) -> Floats:
    """From ratios on `lines`, along the last axis, to ratios on all `count` lines."""
    every = np.ones((*ratios.shape[:-1], count))
    every[..., lines] = ratios
    return every


def guessed_rates(
    estimator: Linearised, lines: Ints, guesses: Floats, secured: Meters | None, alpha: float
) -> Floats:
    """The chi-square test's rate against each row of guesses, and last against the move itself.

    The attack on node i is column θᵢ of the Jacobian under the guess, with 0 at each protected
    meter. Away from the devices on `lines`, that is the same for every guess.
    """
    network, factor = estimator.network, writable(estimator.meters, secured)
    moves = [*with_nominal(guesses, lines, network.lines), estimator.ratios]
    attackers = [(estimator.equations.under(each), factor) for each in moves]
    needed = np.tile(network.ends(lines), (len(moves), 1))
    needed[-1] = True
    rows = LinearisedSignatures(estimator, attackers).rows[np.flatnonzero(needed)]
    strengths = np.zeros(needed.shape)
    strengths[needed] = BIAS_RAD * estimator.solver.residual_norms(rows)
    curve = DetectionCurve.chi_square(estimator.degrees_of_freedom, alpha)
    return np.asarray(curve.mean_power(np.where(needed, strengths, strengths[-1])).mean(axis=1))
