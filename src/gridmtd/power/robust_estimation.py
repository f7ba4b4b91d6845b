"""A state estimate that a few wild readings cannot sway: an M-estimator with Cauchy's loss.

With residuals r = z − h(x) in units of σ, it minimises

    c² Σ ln(1 + r²/s²) + ‖P(x − x₀)‖²

by iteratively reweighted least squares, in which a reading has the weight c²/(s² + r²). The scale s
starts wide, where the loss is nearly convex, and narrows to c (graduated non-convexity). The loss
redescends: the further off a reading is, the less it pulls. So a leverage point cannot draw the fit
to itself, as it can under least absolute value. The loose prior P about the case's own state x₀
decides between meters that only check each other, and stands in for a critical meter that is wild.
"""

from typing import Any

import numpy as np
from scipy import sparse

from gridmtd.algebra.least_squares import normal_factor
from gridmtd.arrays import Floats
from gridmtd.model.meter_names import Quantity
from gridmtd.power.dc import incidence
from gridmtd.power.meter_equations import MeterEquations

_CAUCHY_SIGMAS = 3.0  # c. On normal noise it keeps 97% of the efficiency of least squares
_FIRST_SCALE_QUANTILE = 0.75  # of the residuals at x₀, so a quarter of the meters may be wild
_NARROWING = 0.4  # of the scale, at each step
# The prior's σ for the angle across a line, and for a voltage. It overrules a critical meter only
# beyond 2c times these, which no grid reaches in operation.
_PRIOR_RAD, _PRIOR_PU = 0.25, 0.05
_LONGEST_STEP = 2.0  # in the prior's σ; the AC model is far from linear over more
_MOST_STEPS = 30
_SETTLED_SIGMAS = 0.3  # the largest weighted change of a fitted reading in the last step


def robust_readings(equations: MeterEquations, readings: Floats, start: Floats) -> Floats:
    """What each meter should read, by one snapshot's robust fit. A meter that is out is NaN."""
    present, free, prior = ~np.isnan(readings), equations.pattern.free, _prior(equations)
    state = _turned_to_pmus(equations, readings, start)
    jacobian, scale = equations.jacobian(state), np.inf
    for _ in range(_MOST_STEPS):
        misfit = np.where(present, equations.misfit(readings, equations.readings(state)), 0)
        widest = float(np.quantile(abs(misfit[present]), _FIRST_SCALE_QUANTILE))
        scale = max(_NARROWING * scale if np.isfinite(scale) else widest, _CAUCHY_SIGMAS)
        roots = present * _CAUCHY_SIGMAS / np.hypot(scale, misfit)  # of the weights
        matrix: Any = sparse.vstack([jacobian * roots[:, None], prior[:, free]], format="csr")
        wanted = np.r_[roots * misfit, prior @ (start - state)]
        step = np.zeros(len(state))
        step[free] = normal_factor(matrix).solve(matrix.T @ wanted)
        if equations.pattern.ac:
            step /= max(1, abs(prior @ step).max() / _LONGEST_STEP)
        state = state + step
        if scale == _CAUCHY_SIGMAS and abs(matrix @ step[free]).max() < _SETTLED_SIGMAS:
            break
        if equations.pattern.ac:
            jacobian = equations.jacobian(state)
    return equations.readings(state)


def _prior(equations: MeterEquations) -> Any:
    """P: a row for the angle across each line and, in AC, one for each voltage."""
    angles = incidence(equations.network) / _PRIOR_RAD
    volts = sparse.eye_array(equations.network.nodes) / _PRIOR_PU
    blocks: Any = [angles, volts] if equations.pattern.ac else [angles]
    return sparse.csr_array(sparse.block_diag(blocks))


def _turned_to_pmus(equations: MeterEquations, readings: Floats, state: Floats) -> Floats:
    """PMUs read against a clock, so turn each island by the circular median of their leads."""
    network, state = equations.network, state.copy()
    pmus = np.flatnonzero((equations.meters.quantity == Quantity.ANGLE) & ~np.isnan(readings))
    node = equations.meters.node[pmus]
    leads = np.exp(1j * (readings[pmus] / equations.pattern.scale[pmus] - state[node]))
    for island in np.unique(network.island[node]).tolist():
        own = leads[network.island[node] == island]
        mean = np.angle(own.sum())
        offsets = np.sort(np.angle(own * np.exp(-1j * mean)))
        state[np.flatnonzero(network.island == island)] += mean + offsets[len(own) // 2]
    return state
