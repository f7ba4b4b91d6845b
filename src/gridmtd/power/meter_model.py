"""h(x): what meters read in a state, in DC or in AC, with derivatives.

A *state* is a column of every node's angle and then, in AC, every node's magnitude. Readings are in
units of each meter's σ. An injection is generation less load: a bus's shunt is part of the network.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse

from gridmtd.arrays import Floats, Ints, Sparse
from gridmtd.model.meter_names import Quantity
from gridmtd.model.meters import Meters, per_unit
from gridmtd.power.branch_models import AcBranches, BranchModel, DcBranches
from gridmtd.power.dc import incidence
from gridmtd.power.injections import node_shunts


class MeterModel:
    """For one move. `errors` has a row for each line's x, then in AC its r, then its charging."""

    def __init__(self, meters: Meters, ratios: Floats, ac: bool) -> None:
        self.meters, self.ratios, self.ac = meters, ratios, ac
        grid, quantity, node = meters.grid, meters.quantity, meters.node
        self.network = network = grid.network
        nodes, currents = network.nodes, bool((quantity == Quantity.CURRENT).any())
        self._branches: BranchModel = (
            AcBranches(grid, ratios, currents) if ac else DcBranches(grid, ratios)
        )
        self.states = nodes * (1 + ac)
        self.parameters = self._branches.parameters * network.lines
        self.scale = per_unit(grid, quantity, network.bus_row[node]) / meters.sigma_mw

        ends = sparse.eye_array(nodes, format="csr")[np.r_[network.from_index, network.to_index]]
        self._gather: Any = incidence(network)
        if ac:
            self._gather = sparse.block_diag([self._gather, ends], format="csr")
        self._scatter = sparse.csr_array(self._gather.T)

        # Readings are linear in the lines' outputs, in the state, and in the state's squares.
        terminals: Any = [ends.T, sparse.eye_array(2 * network.lines)]
        entries: Any = sparse.csr_array(sparse.vstack(terminals))[meters.place].tocoo()
        pair = np.array([0, 1, -1, -1, 2])[quantity[entries.row]]  # of outputs; -1 for none
        row, used = entries.row[pair >= 0], pair >= 0
        self.of_outputs: Sparse = sparse.csr_array(
            (self.scale[row], (row, (entries.col + 2 * network.lines * pair)[used])),
            (len(meters), self._branches.outputs * network.lines),
        )
        self._to_outputs = sparse.csr_array(self.of_outputs.T)
        direct = np.flatnonzero(np.isin(quantity, (Quantity.VOLTAGE, Quantity.ANGLE)))
        read = node[direct] + nodes * (quantity[direct] == Quantity.VOLTAGE)
        shunt = np.conj(node_shunts(grid))[node] * (meters.place < nodes) * ac
        drawn = np.choose(np.minimum(quantity, 2), [shunt.real, shunt.imag, 0]) * self.scale
        shunted = np.flatnonzero(drawn)
        self._of_squares = self._matrix(drawn[shunted], shunted, nodes + node[shunted])
        self._of_state = self._matrix(self.scale[direct], direct, read)
        self._to_squares, self._to_state = (
            sparse.csr_array(each.T) for each in (self._of_squares, self._of_state)
        )

    def _matrix(self, values: Floats, rows: Ints, columns: Ints) -> Sparse:
        return sparse.csr_array((values, (rows, columns)), (len(self.meters), self.states))

    def evaluate(
        self, state: Floats, errors: Floats | None = None
    ) -> tuple[Floats, Callable[[Floats], tuple[Floats, Floats | None]]]:
        """The readings for columns of states, and a function from weights w to Jᵀw and Bᵀw."""
        shape = (self.network.lines, state.shape[1])
        inputs = (self._gather @ state).reshape(self._branches.inputs, *shape)
        by_line = None if errors is None else errors.reshape(self._branches.parameters, *shape)
        outputs, branch_pull_back = self._branches.flows(inputs, by_line)
        readings = self.of_outputs @ outputs.reshape(-1, shape[1])
        if self.ac:
            readings += self._of_state @ state + self._of_squares @ (state * state)

        def pull_back(weights: Floats) -> tuple[Floats, Floats | None]:
            on_outputs = np.asarray(self._to_outputs @ weights).reshape(outputs.shape)
            by_inputs, by_errors = branch_pull_back(on_outputs)
            by_state = self._scatter @ by_inputs.reshape(-1, shape[1])
            if self.ac:
                by_state += self._to_state @ weights + 2 * state * (self._to_squares @ weights)
            return by_state, None if by_errors is None else by_errors.reshape(-1, shape[1])

        return np.asarray(readings), pull_back

    def readings(self, state: Floats, errors: Floats | None = None) -> Floats:
        """For one state, or for a row of readings for each row of states."""
        columns = np.ascontiguousarray(np.atleast_2d(state).T)
        values = self.evaluate(columns, None if errors is None else errors[:, None])[0]
        return values[:, 0] if state.ndim == 1 else values.T

    def slopes(self, state: Floats, errors: Floats | None = None) -> tuple[Sparse, Sparse]:
        """J = ∂h/∂state and B = ∂h/∂errors, in one state.

        Lines do not interact, so one pull-back for each output gives every derivative.
        """
        branches, lines = self._branches, self.network.lines
        errors = np.zeros(self.parameters) if errors is None else errors
        inputs = (self._gather @ state).reshape(branches.inputs, lines, 1)
        pull_back = branches.flows(inputs, errors.reshape(branches.parameters, lines, 1))[1]
        seeds = np.repeat(np.eye(branches.outputs)[:, None], lines, axis=1)
        by_inputs, by_errors = pull_back(seeds)
        assert by_errors is not None
        by_state = self.of_outputs @ (_by_line(by_inputs) @ self._gather)
        by_state += self._of_state + self._of_squares @ sparse.diags_array(2 * state)
        return sparse.csr_array(by_state), sparse.csr_array(self.of_outputs @ _by_line(by_errors))

    def flow_errors(self, quantity: int = Quantity.MW) -> Sparse:
        """Row k is what the meters read of one more MW, or MVAr, through line k."""
        lines = self.network.lines
        ends = self._to_outputs[2 * quantity * lines : 2 * (quantity + 1) * lines]
        return sparse.csr_array((ends[:lines] - ends[lines:]) * (1 / self.network.base_mva))


def _by_line(slopes: Floats) -> Sparse:
    """From inputs by lines by outputs to the matrix whose every block is diagonal."""
    inputs, lines, outputs = slopes.shape
    column = np.arange(lines)[:, None] + lines * np.arange(inputs)
    entries = (
        slopes.transpose(2, 1, 0).ravel(),
        np.tile(column.ravel(), outputs),
        inputs * np.arange(outputs * lines + 1),
    )
    return sparse.csr_array(entries, (outputs * lines, inputs * lines))
