"""What any mix of AC meters can see, decided by how well they fix the state near one point."""

from typing import Any

import numpy as np
from scipy import sparse

from gridmtd.algebra.least_squares import LeastSquares
from gridmtd.arrays import Flags, Floats, Ints
from gridmtd.model.meter_names import Quantity
from gridmtd.model.meters import Meters
from gridmtd.power.meter_equations import MeterEquations

_VAGUE = 100.0  # rad or pu: the prior that keeps a singular gain matrix solvable
_SAMPLES = 8
_LOOSE_RAD, _LOOSE_PU = 0.2, 0.05  # a state that is fixed no better than this is unobservable
_WELL_FIXED_PU = 0.005  # beside loose voltages, others are fixed by losses alone unless within this


def every_flow_metered(meters: Meters, present: Flags, ac: bool) -> Flags:
    """For each row of `present`, whether every line has a flow meter: enough for observability.

    In AC it has one for Q too, and each island has a voltage, and a PMU if `meters` has one there.
    """
    network, quantity = meters.grid.network, meters.quantity
    line = (meters.place - network.nodes) % max(network.lines, 1) + network.lines * quantity
    island = network.island[meters.node] + network.islands * (quantity == Quantity.ANGLE)
    on_line = (quantity <= Quantity.MVAR) & (meters.place >= network.nodes)
    used = np.flatnonzero(on_line | np.isin(quantity, (Quantity.VOLTAGE, Quantity.ANGLE)))
    need = np.where(on_line, line, 2 * network.lines + island)[used]
    needs = np.union1d(
        need, np.arange(2 * network.lines + network.islands if ac else network.lines)
    )
    places = np.searchsorted(needs, need), used
    serves = sparse.csr_array((np.ones(len(used), np.int8), places), (len(needs), len(meters)))
    return np.asarray(np.all(np.asarray(serves.astype(bool) @ present.T), axis=0))


def loose_nodes(
    equations: MeterEquations, point: Floats, among: Flags | bool = True
) -> tuple[Ints, Ints]:
    """The nodes whose angles the meters leave loose, and those whose magnitudes they do."""
    angles, volts = _spread(_state_errors(equations, point)).reshape(2, -1) * among
    level = _WELL_FIXED_PU if (volts > _LOOSE_PU).any() else _LOOSE_PU
    return np.flatnonzero(angles > _LOOSE_RAD), np.flatnonzero(volts > level)


def fixed_lines(equations: MeterEquations, point: Floats) -> Ints:
    """The lines across which the meters fix the angle."""
    network, errors = equations.network, _state_errors(equations, point)
    drops = errors[:, network.from_index] - errors[:, network.to_index]
    return np.flatnonzero(_spread(drops) <= _LOOSE_RAD)


def _state_errors(equations: MeterEquations, point: Floats) -> Floats:
    """Samples of the estimate's error, in rows: the fits of pure noise under a vague prior."""
    free = equations.pattern.free
    prior = sparse.eye_array(len(free)) / _VAGUE
    matrix: Any = sparse.vstack([equations.jacobian(point), prior], format="csr")
    noise = np.random.default_rng(0).standard_normal((_SAMPLES, matrix.shape[0]))
    errors = np.zeros((_SAMPLES, len(point)))
    errors[:, free] = LeastSquares(matrix).normal_solve(noise @ matrix)
    return errors


def _spread(samples: Floats) -> Floats:
    return np.asarray(np.sqrt(np.mean(samples**2, axis=0)))
