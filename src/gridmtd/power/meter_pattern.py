"""The part of the measurement equations that hangs on the topology and the meters alone.

A *state* has every node's angle and then, in AC, every node's voltage magnitude. A line's *inputs*
and *outputs* are as in `branch_models`. Readings are in units of each meter's σ:

    h(x) = of_outputs · flows(to_inputs · x) + of_state · x + what the shunts draw

A move, a tap or a correction changes `flows`, and none of the matrices here.
"""

from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from gridmtd.algebra.fixed_pattern import FixedPattern
from gridmtd.arrays import Flags, Floats, Ints, Sparse
from gridmtd.model.meter_names import Quantity
from gridmtd.model.meters import Meters, per_unit
from gridmtd.power.dc import incidence

# By quantity, its pair of a line's outputs (from end, to end); −1 if it is read off the state.
_PAIR_OF_OUTPUTS = np.array([0, 1, -1, -1, 2])


class MeterPattern:
    """`free` are the entries of the state that are unknown, and so the Jacobian's columns.

    By default that is all but the references' angles, and in an island with a PMU those too.
    `with_shunts` marks the injections that include their buses' shunts.
    """

    def __init__(
        self,
        meters: Meters,
        ac: bool,
        free: Ints | None = None,
        *,
        with_shunts: Flags | bool = False,
    ) -> None:
        self.meters, self.ac = meters, ac
        self.network = network = meters.grid.network
        nodes, lines, quantity, node = network.nodes, network.lines, meters.quantity, meters.node
        self.states, self.inputs = (2 * nodes, 3) if ac else (nodes, 1)
        self.outputs = 2 if not ac else 6 if (quantity == Quantity.CURRENT).any() else 4
        self.parameters = (3 if ac else 1) * lines  # each line's x, and in AC its r and charging
        units = per_unit(meters.grid, quantity, network.bus_row[node])
        self.scale = units / meters.sigma_mw  # what each meter reads of 1 pu, or of 1 rad
        self.pmus = np.flatnonzero(quantity == Quantity.ANGLE)
        fixed = np.delete(network.reference, network.island[node[self.pmus]])
        self.free = np.delete(np.arange(self.states), fixed) if free is None else free

        ends = sparse.eye_array(nodes, format="csr")[np.r_[network.from_index, network.to_index]]
        self.to_inputs: Any = incidence(network)
        if ac:
            self.to_inputs = sparse.block_diag([self.to_inputs, ends], format="csr")

        terminals: Any = [ends.T, sparse.eye_array(2 * lines)]
        entries: Any = sparse.csr_array(sparse.vstack(terminals))[meters.place].tocoo()
        pair = _PAIR_OF_OUTPUTS[quantity[entries.row]]
        row, column = entries.row[pair >= 0], (entries.col + 2 * lines * pair)[pair >= 0]
        shape = len(meters), self.outputs * lines
        per_mva = units / network.base_mva / meters.sigma_mw
        self.of_outputs: Sparse = sparse.csr_array((per_mva[row], (row, column)), shape)

        # The meters that depend on one entry of the state other than through the lines: those of
        # a voltage or an angle, and in AC the injections, by way of the node's shunt.
        self.direct = np.flatnonzero(_PAIR_OF_OUTPUTS[quantity] < 0)
        self.injections = np.flatnonzero((meters.place < nodes) & (quantity <= Quantity.MVAR) & ac)
        self.sees_shunt: Flags = ~np.broadcast_to(with_shunts, len(meters))[self.injections]
        self.own_state = node + nodes * (quantity != Quantity.ANGLE)
        self.of_state = self.by_own_state(self.direct, self.scale[self.direct])

    def by_own_state(self, meters: Ints, values: Floats) -> Sparse:
        """The matrix, meters by states, with a value for each of some meters at its own state."""
        entries = values, (meters, self.own_state[meters])
        return sparse.csr_array(entries, (len(self.meters), self.states))

    @cached_property
    def transposes(self) -> list[Sparse]:
        """Of `to_inputs`, `of_outputs` and `of_state`, for products with Jᵀ."""
        return [sparse.csr_array(m.T) for m in (self.to_inputs, self.of_outputs, self.of_state)]

    @cached_property
    def flow_errors(self) -> list[Sparse]:
        """Lines by meters: what is read of one more MW through each line, and in AC of one MVAr."""
        lines, by_output = self.network.lines, sparse.csr_array(self.of_outputs.T)
        ends = [by_output[at * lines : (at + 1) * lines] for at in range(2 + 2 * self.ac)]
        pairs = zip(ends[::2], ends[1::2], strict=True)
        return [sparse.csr_array(one - other) for one, other in pairs]

    @cached_property
    def jacobian(self) -> FixedPattern:
        """J, meters by free states, from the values of `MeterEquations.derivatives`."""
        meter, state, source, weight = self._state_terms()
        column = np.full(self.states, -1)
        column[self.free] = np.arange(len(self.free))
        kept, shape = column[state] >= 0, (len(self.meters), len(self.free))
        return FixedPattern(meter[kept], column[state[kept]], source[kept], weight[kept], shape)

    @cached_property
    def angle_rows(self) -> FixedPattern:
        """(∂h/∂θ)ᵀ, nodes by meters, from the same values."""
        meter, state, source, weight = self._state_terms()
        kept, shape = state < self.network.nodes, (self.network.nodes, len(self.meters))
        return FixedPattern(state[kept], meter[kept], source[kept], weight[kept], shape)

    @cached_property
    def parameter_jacobian(self) -> FixedPattern:
        """B, meters by parameters, from derivatives that are parameters by lines by outputs."""
        meter, line, output, weight = self._readings_of_outputs()
        kinds = np.arange(self.inputs)[:, None]
        column = kinds * self.network.lines + line
        terms = np.broadcast_arrays(meter, column, column * self.outputs + output, weight)
        rows, columns, sources, weights = (each.ravel() for each in terms)
        return FixedPattern(rows, columns, sources, weights, (len(self.meters), self.parameters))

    def _readings_of_outputs(self) -> tuple[Ints, Ints, Ints, Floats]:
        """The meter, the line, the output and the weight of each entry of `of_outputs`."""
        entries: Any = self.of_outputs.tocoo()
        output, line = np.divmod(entries.col.astype(np.int64), max(self.network.lines, 1))
        return entries.row, line, output, entries.data

    def _state_terms(self) -> tuple[Ints, Ints, Ints, Floats]:
        """The chain rule's terms: the meter, the state, the derivative's index and a weight."""
        network, (meter, line, output, weight) = self.network, self._readings_of_outputs()
        one, other = network.from_index[line], network.to_index[line]
        inputs = [(0, one, 1), (0, other, -1)]  # which input, the state that it takes, and its sign
        inputs += [(1, network.nodes + one, 1), (2, network.nodes + other, 1)] * self.ac
        terms = [
            (meter, state, (which * network.lines + line) * self.outputs + output, sign * weight)
            for which, state, sign in inputs
        ]
        own = np.r_[self.direct, self.injections]
        sources = self.inputs * network.lines * self.outputs + np.arange(len(own))
        terms.append((own, self.own_state[own], sources, self.scale[own]))
        meter, state, source, weight = map(np.concatenate, zip(*terms, strict=True))
        return meter, state, source, weight
