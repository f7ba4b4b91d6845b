"""What the branch tests need of one network, whatever the move: rows by the false state.

The false state c has every node's angle, then in AC every magnitude, and then any stated errors in
the branch data, which the estimator fits too.
"""

from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from gridmtd.arrays import Flags, Floats, Ints, Sparse
from gridmtd.guarantee.bounded_lines import BoundedLines
from gridmtd.model.meter_names import Quantity
from gridmtd.model.meters import Meters
from gridmtd.monitoring.estimation.linearisation import Fit, Linearisation
from gridmtd.power.cache import Cache
from gridmtd.power.dc import incidence
from gridmtd.power.meter_equations import MeterEquations
from gridmtd.power.meter_pattern import MeterPattern
from gridmtd.power.observability import Observability

# Protected power meters and devices hardly fix the level of the false voltages. So that is taken
# to be within this, as is the false drop across a line: more would trip the voltage alarms.
FALSE_VOLTAGE_PU = 0.1
_VOLTAGE_DRAWS = 32  # which give what those can hide to within an eighth
_RATIO_STEP = 1e-4  # for the derivative by a device's ratio
_KEPT = 4  # results for different blank meters, each of which may hold a factorisation


class FlowModel:
    """It is built on the `reference`: the mean move, linearised in the case's own power flow.

    `trusted` are the rows of the residual that an attacker cannot write: the protected meters, the
    zero injections, any assumed voltages and the priors of stated errors. The pseudo-measurements
    that join observable islands are not among them, since they check nothing.
    """

    def __init__(self, reference: Linearisation) -> None:
        self.network, self._topology = network, topology = reference.network, reference.topology
        self._ratios, self._errors = reference.equations.ratios, reference.options.errors
        self._priors, self.kept = reference.estimator.priors, Cache(_KEPT)
        self._states = states = reference.estimator.pattern.states
        self.estimated: Ints = np.r_[topology.pattern.free, states + np.arange(self._priors)]

        is_trusted = np.ones(len(topology.meters) + self._priors, dtype=bool)
        is_trusted[: len(topology.columns)] = reference.protected
        is_trusted[: len(topology.meters)] &= topology.meters.quantity <= Quantity.VOLTAGE
        is_trusted[topology.critical] = False
        self.trusted: Ints = np.flatnonzero(is_trusted)

        ends = np.arange(network.nodes, network.terminals)
        self._from_ends = self._equations(reference, ends[: network.lines])
        self._ends = self._equations(
            reference, np.r_[ends, network.terminals + ends] if topology.ac else ends
        )

    def _equations(self, reference: Linearisation, slots: Ints) -> MeterEquations:
        meters = Meters(self._topology.grid, slots, np.ones(1))
        pattern = MeterPattern(meters, self._topology.ac, np.arange(self._states))
        return MeterEquations(pattern, reference.configuration)

    def flows_mw(self, fit: Fit) -> Floats:
        """Each line's estimated flow at its from end."""
        errors = -self._errors.model * fit.residual[-self._priors :] if self._priors else None
        equations = self._from_ends.under(fit.linearisation.equations.ratios)
        return equations.readings(fit.state, errors)

    def flow_rows(self, linear: Linearisation) -> Sparse:
        """f: each line's false MW at its from end."""
        return self._jacobian(self._from_ends.under(linear.equations.ratios), linear.point)

    def ratio_rows(self, linear: Linearisation) -> Sparse:
        """∂f/∂λ for the MW through each line, and then in AC for the MVAr."""
        ratios, lines = linear.equations.ratios, self.network.lines
        above, below = (
            self._jacobian(self._ends.under(ratios + step), linear.point)
            for step in (_RATIO_STEP, -_RATIO_STEP)
        )
        change: Any = above - below
        from_end = np.arange(change.shape[0]).reshape(-1, 2, lines)[:, 0].ravel()
        return sparse.csr_array((change[from_end] - change[from_end + lines]) / (4 * _RATIO_STEP))

    def _jacobian(self, equations: MeterEquations, state: Floats) -> Sparse:
        if not self._priors:
            return equations.jacobian(state)
        by_errors = self._errors.model * equations.parameter_jacobian(state)
        blocks: Any = [equations.jacobian(state), by_errors]
        return sparse.csr_array(sparse.hstack(blocks, format="csr"))

    def trusted_rows(self, linear: Linearisation, rows: Ints) -> Sparse:
        """h/σ for some rows of the residual."""
        estimator = linear.estimator
        by_state = self._every_state.jacobian.filled(estimator.derivatives)
        if not self._errors:
            return by_state[rows]
        by_errors = estimator.solver.matrix[:, len(estimator.pattern.free) :]
        blocks: Any = [estimator.weighted(sparse.csr_array(by_state.T)).T, by_errors]
        return sparse.csr_array(sparse.hstack(blocks, format="csr"))[rows]

    @cached_property
    def _every_state(self) -> MeterPattern:
        return MeterPattern(self._topology.meters, self._topology.ac, np.arange(self._states))

    @cached_property
    def voltage_prior(self) -> Sparse:
        """Rows of unit variance for the false level of each island, and the drop on each line."""
        network, unknowns = self.network, self._states + self._priors
        if not self._topology.ac:
            return sparse.csr_array((0, unknowns))
        levels = sparse.eye_array(network.nodes, format="csr")[network.reference]
        blocks: Any = [incidence(network), levels]
        magnitudes = sparse.eye_array(network.nodes, unknowns, k=network.nodes)
        return sparse.csr_array(sparse.vstack(blocks) @ magnitudes / FALSE_VOLTAGE_PU)

    @cached_property
    def voltage_pulls(self) -> Floats:
        """Pᵀξ for rows of normal numbers ξ, where P is the `voltage_prior`."""
        prior, rng = self.voltage_prior, np.random.default_rng(0)
        draws = rng.standard_normal((prior.shape[0], _VOLTAGE_DRAWS if prior.shape[0] else 0))
        return np.asarray(prior.T @ draws).T

    def bounded(self, moving: Flags, rows: Ints) -> tuple[BoundedLines, Ints]:
        """The lines whose false flow some devices and trusted rows fix, and the unknowns of c."""

        def build() -> tuple[BoundedLines, Ints]:
            meters, nodes = self._topology.meters, self.network.nodes
            secured = meters.subset(rows[rows < len(meters)])
            exact = BoundedLines(self._observability, moving, secured, self._ratios)
            if islands := self._topology.islands:
                exact.bounded &= islands.observable_lines
            return exact, np.r_[exact.solved_nodes, nodes : self._states + self._priors]

        return self.kept.get((BoundedLines, moving.tobytes(), rows.tobytes()), build)

    @cached_property
    def _observability(self) -> Observability:
        """Of the MW meters; or of full metering, where in AC other meters stand in for them."""
        if not self._topology.ac:
            return self._topology.observability
        observability = Observability(self._topology.meters.active_power())
        if observability.unobservable(self._ratios).size:
            return Observability(Meters.full(self._topology.grid))
        return observability
