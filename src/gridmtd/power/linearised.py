"""The measurement model in one configuration, linearised in one state, and its state estimator.

The estimate is by weighted least squares. With a stated model error σₚ, each snapshot minimises
‖z − h(x, p)‖² + ‖p/σₚ‖² over its state x and the parameter errors p. Each error adds an unknown and
a row, so the degrees of freedom stay as they were. A stated meter error widens each power meter's σ
with the size of its reading.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any, TypeVar, cast

import numpy as np
from scipy import sparse

from gridmtd.algebra.least_squares import LeastSquares
from gridmtd.algebra.missing_rows import solve_without
from gridmtd.arrays import Flags, Floats, Sparse
from gridmtd.model.meter_names import Quantity
from gridmtd.power.configuration import Configuration
from gridmtd.power.iterative_estimation import IterativeEstimator
from gridmtd.power.meter_equations import MeterEquations

if TYPE_CHECKING:
    from gridmtd.power.measurement_model import MeasurementModel

Rows = TypeVar("Rows", Sparse, Floats)

# The fall in the statistic, for each meter, that an iteration's last step predicts. That leaves
# each state within about a thousandth of its σ.
_TOLERANCE, _NOISELESS_TOLERANCE = 1e-6, 1e-12
_LOOSER = 5  # with a model error, which costs many more steps and blurs the state anyway


@dataclass(frozen=True, eq=False)
class Estimate:
    """One row for each snapshot. The residual of one that did not converge is NaN."""

    state: Floats  # each node's angle and then, in AC, its magnitude
    residual: Floats  # by row of the `solver`, meters first; 0 where a meter is missing

    @cached_property
    def converged(self) -> Flags:
        return np.asarray(~np.isnan(self.residual).any(axis=1))


class Linearised:
    """Readings are in units of each meter's σ, with a row for each snapshot.

    A missing one is NaN, and the other meters must still observe the grid.
    """

    def __init__(
        self, model: "MeasurementModel", configuration: Configuration, state: Floats | None
    ) -> None:
        self.configuration, self.errors = configuration, model.errors
        self.topology = model.topology(configuration)
        self.equations = equations = model.equations(configuration)
        self.meters, self.pattern = equations.meters, equations.pattern
        self.network, self.ratios = equations.network, equations.ratios
        # Whether nothing depends on the state. Parameter errors act through the flows, and so does
        # what a calibration left of them.
        self.is_linear = not (model.ac or model.errors or configuration.corrections)
        if self.is_linear:
            state = self.network.reference_rad[self.network.island]
        self.point: Floats = self.topology.initial_guesses[0] if state is None else state
        self.priors = self.pattern.parameters if model.errors.model else 0  # rows, for p/σₚ
        self.tolerance = _NOISELESS_TOLERANCE if model.noiseless else _TOLERANCE
        self.tolerance *= len(self.meters) * (_LOOSER if self.priors else 1)

    @property
    def precision(self) -> float:
        """The solver alone leaves a sum of squared residuals below this."""
        return 0.0 if self.is_linear else 100 * self.tolerance

    @property
    def degrees_of_freedom(self) -> int:
        return len(self.meters) - len(self.pattern.free)

    @property
    def mw_flow_errors(self) -> Sparse:
        """Lines by meters: what is read of one more MW through each line."""
        return self.pattern.flow_errors[0]

    @cached_property
    def derivatives(self) -> Floats:
        """At `point`: the values that fill the pattern's Jacobians."""
        return self.equations.derivatives(self.point)

    @cached_property
    def solver(self) -> LeastSquares:
        """The least squares problem at `point`, factored."""
        if not self.errors:
            return LeastSquares(self.pattern.jacobian.filled(self.derivatives))
        return self.solver_for(self.equations, self.point, np.zeros(self.priors), self._weights)

    def solver_for(
        self, equations: MeterEquations, state: Floats, priors: Floats, weights: Floats
    ) -> LeastSquares:
        """For W·J, or with stated parameter errors [[W·J, σₚ·W·B], [0, I]]."""
        errors = self.errors.model * priors if self.priors else None
        matrix: Any = equations.jacobian(state, errors)
        if self.priors:
            by_errors = equations.parameter_jacobian(state, errors) * self.errors.model
            blocks: Any = [[matrix, by_errors], [None, sparse.eye_array(self.priors)]]
            matrix = sparse.block_array(blocks, format="csr")
        matrix.data *= np.r_[weights, np.ones(self.priors)].repeat(np.diff(matrix.indptr))
        return LeastSquares(matrix)

    def readings(self, state: Floats) -> Floats:
        """h(x): what the meters read without noise."""
        return self.equations.readings(state)

    def estimate(
        self, readings: Floats, ratios: Floats | None = None, restarts: Sequence[Floats] = ()
    ) -> Estimate:
        """The states that fit best.

        Where the model is not linear, `ratios` may give each snapshot a move of its own, in rows.
        One that does not converge from `point` is tried from each of `restarts`.
        """
        if not self.is_linear:
            return Estimate(*IterativeEstimator(self).estimate(readings, ratios, restarts))
        steps, residual = solve_without(self.solver, np.isnan(readings), readings - self._offset)
        state = np.tile(self.point, (len(readings), 1))
        state[:, self.pattern.free] += steps
        return Estimate(state, residual)

    def weights(self, readings: Floats) -> Floats:
        """Each meter's σ over what the stated meter error widens it to; 0 where it is missing."""
        weights: Floats | float = 1.0
        if self.errors.meter:
            is_power = self.meters.quantity <= Quantity.MVAR
            weights = 1 / np.hypot(1, self.errors.meter * is_power * readings)
        return np.where(np.isnan(readings), 0, weights)

    def weighted(self, changes: Rows) -> Rows:
        """Rows of changes to the readings, as `solver` and the residuals have them."""
        if not self.errors:
            return changes
        shape = len(self.meters), len(self.meters) + self.priors
        weigh: Any = sparse.diags_array(self._weights, shape=shape, format="csr")
        return cast(Rows, changes @ weigh)

    def projected(self, residual: Floats) -> Floats:
        """Rows of residuals, less any part that `solver` would still fit.

        A snapshot's own Jacobian is a little off the shared one. Without this, a pattern that the
        state nearly absorbs would have a larger score than its strength allows.
        """
        return residual if self.is_linear else self.solver.rough_residual(residual)

    @cached_property
    def _weights(self) -> Floats:
        return self.weights(self._offset) if self.errors.meter else np.ones(len(self.meters))

    @cached_property
    def _offset(self) -> Floats:
        """h at `point`. In the linear model, only phase shifters make it other than 0."""
        return self.readings(self.point)
