"""h(x): what the meters read in a state, in DC or in AC, with derivatives.

Readings are in units of each meter's σ. An injection is generation less load: a bus's shunt is part
of the network, unless the pattern says otherwise.

`errors` are the logarithms of the factors by which the branch data is off, with an
entry for each line's x, then in AC for its r, then for its charging.
"""

import copy
from collections.abc import Callable
from typing import Self

import numpy as np
from scipy import sparse

from gridmtd.arrays import Floats, Sparse
from gridmtd.model.meter_names import Quantity
from gridmtd.power.branch_models import AcBranches, BranchModel, DcBranches
from gridmtd.power.configuration import Configuration
from gridmtd.power.injections import node_shunts
from gridmtd.power.meter_pattern import MeterPattern


class MeterEquations:
    """A pattern with the values of one configuration, whose statuses it must have already.

    `network` has the configuration's reactances, taps and shifts, and `ratios` its move.
    """

    def __init__(self, pattern: MeterPattern, configuration: Configuration) -> None:
        self.pattern, self.meters, grid = pattern, pattern.meters, pattern.meters.grid
        self.network = configuration.network_of(grid)
        self.ratios = configuration.line_ratios(self.network)
        self._branches: BranchModel = DcBranches(self.network)
        self._drawn = np.zeros(0)  # by the shunt at each injection meter, at 1 pu
        if pattern.ac:
            self._branches = AcBranches(grid, configuration, currents=pattern.outputs > 4)
            at = pattern.injections
            shunt = node_shunts(grid, configuration)[self.meters.node[at]] * pattern.sees_shunt
            self._drawn = np.where(self.meters.quantity[at] == Quantity.MW, shunt.real, -shunt.imag)
            shunted = at[self._drawn != 0]
            drawn = self._drawn[self._drawn != 0] * pattern.scale[shunted]
            self._of_squares = pattern.by_own_state(shunted, drawn)
            self._to_squares = sparse.csr_array(self._of_squares.T)

    def under(self, ratios: Floats) -> Self:
        """The same under another move. For `evaluate`, each snapshot may have its own column."""
        other = copy.copy(self)
        other.ratios = ratios
        return other

    def evaluate(
        self, state: Floats, errors: Floats | None = None
    ) -> tuple[Floats, Callable[[Floats], tuple[Floats, Floats | None]]]:
        """The readings for columns of states, and a function from weights w to Jᵀw and Bᵀw.

        That is reverse-mode differentiation, which forms neither Jacobian.
        """
        pattern, count = self.pattern, state.shape[1]
        shape = pattern.inputs, self.network.lines, count
        outputs, branch_pull_back = self._branches.flows(
            (pattern.to_inputs @ state).reshape(shape),
            self.ratios if self.ratios.ndim > 1 else self.ratios[:, None],
            None if errors is None else errors.reshape(shape),
        )
        readings = pattern.of_outputs @ outputs.reshape(-1, count)
        if pattern.ac:
            readings += pattern.of_state @ state + self._of_squares @ (state * state)

        def pull_back(weights: Floats) -> tuple[Floats, Floats | None]:
            from_inputs, to_outputs, to_state = pattern.transposes
            on_outputs = np.asarray(to_outputs @ weights).reshape(outputs.shape)
            by_inputs, by_errors = branch_pull_back(on_outputs)
            by_state = np.asarray(from_inputs @ by_inputs.reshape(-1, count))
            if pattern.ac:
                by_state += to_state @ weights + 2 * state * (self._to_squares @ weights)
            return by_state, None if by_errors is None else by_errors.reshape(-1, count)

        return np.asarray(readings), pull_back

    def readings(self, state: Floats, errors: Floats | None = None) -> Floats:
        """For one state, or a row of readings for each row of states."""
        columns = np.ascontiguousarray(np.atleast_2d(state).T)
        values = self.evaluate(columns, None if errors is None else errors[:, None])[0]
        return values[:, 0] if state.ndim == 1 else values.T

    def misfit(self, readings: Floats, fitted: Floats) -> Floats:
        """z − h(x), with meters on the first axis. A PMU's whole turns count for nothing."""
        misfit = readings - fitted
        if (pmus := self.pattern.pmus).size:
            turn, own = 2 * np.pi * self.pattern.scale[pmus], misfit[pmus].T
            misfit[pmus] = (own - turn * np.round(own / turn)).T
        return misfit

    def jacobian(self, state: Floats, errors: Floats | None = None) -> Sparse:
        """J = ∂h/∂x, meters by free states."""
        return self.pattern.jacobian.filled(self.derivatives(state, errors))

    def angle_rows(self, state: Floats) -> Sparse:
        """(∂h/∂θ)ᵀ: row i is what the meters read of 1 rad more at node i."""
        return self.pattern.angle_rows.filled(self.derivatives(state))

    def parameter_jacobian(self, state: Floats, errors: Floats | None = None) -> Sparse:
        """B = ∂h/∂errors, meters by parameters."""
        errors = np.zeros(self.pattern.parameters) if errors is None else errors
        by_errors = self._line_derivatives(state, errors)[1]
        assert by_errors is not None
        return self.pattern.parameter_jacobian.filled(by_errors.ravel())

    def derivatives(self, state: Floats, errors: Floats | None = None) -> Floats:
        """Of the lines' outputs by their inputs, and then of the meters by their own states."""
        pattern = self.pattern
        by_shunts = 2 * self._drawn * state[pattern.own_state[pattern.injections]]
        by_inputs = self._line_derivatives(state, errors)[0]
        return np.concatenate([by_inputs.ravel(), np.ones(len(pattern.direct)), by_shunts])

    def angle_gradients(self, state: Floats, weights: Floats, ratios: Floats) -> Floats:
        """∂(weights·h) by the angle across each line, under each column of `ratios`."""
        pattern, lines = self.pattern, self.network.lines
        inputs = (pattern.to_inputs @ state).reshape(pattern.inputs, lines, 1)
        pull_back = self._branches.flows(inputs.repeat(ratios.shape[1], axis=2), ratios, None)[1]
        on_outputs = np.asarray(pattern.transposes[1] @ weights).reshape(pattern.outputs, lines, 1)
        return np.asarray(pull_back(on_outputs.repeat(ratios.shape[1], axis=2))[0][0])

    def _line_derivatives(
        self, state: Floats, errors: Floats | None
    ) -> tuple[Floats, Floats | None]:
        """Inputs by lines by outputs, and errors by lines by outputs.

        Lines do not interact, so one pull-back for each output gives every derivative.
        """
        pattern, shape = self.pattern, (self.pattern.inputs, self.network.lines, 1)
        inputs = (pattern.to_inputs @ state).reshape(shape)
        by_line = None if errors is None else errors.reshape(shape)
        pull_back = self._branches.flows(inputs, self.ratios[:, None], by_line)[1]
        return pull_back(np.repeat(np.eye(pattern.outputs)[:, None], self.network.lines, axis=1))
