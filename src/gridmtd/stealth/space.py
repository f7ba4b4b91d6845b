"""The paper's objects for one move: H, the stealthy space, and the effect of one more branch."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from gridmtd.algebra.elimination import Elimination
from gridmtd.algebra.fields import MODULAR, PRIME, RATIONAL
from gridmtd.arrays import Floats, Sparse
from gridmtd.errors import InputError
from gridmtd.model.meters import Meters
from gridmtd.model.move import Move
from gridmtd.power.dc import flow_matrix, meter_matrix
from gridmtd.power.linearised import Linearised
from gridmtd.power.measurement_model import MeasurementModel
from gridmtd.stealth.equations import StealthEquations, generic_ratios

_ROUNDING = 1e-9  # the share of an attack's size that may be left as a residual


def paper_matrix(meters: Meters, ratios: Floats) -> Sparse:
    """The meters' rows of [AᵀDA; DA; −DA] in per unit, without the references' columns."""
    network = meters.grid.network
    flows = flow_matrix(network, ratios / network.base_mva)[:, network.state_nodes]
    return sparse.csr_array(meter_matrix(meters) @ flows)


@dataclass(frozen=True)
class BranchEffect:
    """What moving one more branch does to the security factor γ.

    `change` is Δγ. At `critical_ratio`, where there is one, γ falls by one; at every other ratio
    the change is the same. `case` is 1 plus the number of the branch's ends in `security_set`.
    """

    branch: int
    change: int
    case: int
    critical_ratio: float | None
    security_set: tuple[int, ...]


class StealthySpace:
    """The attacks a = Hc that leave no residual under a move. `stealthy_space` makes one.

    They alter no protected meter.

    Attributes
    ----------
    dimension : int
        Exact.
    security_factor : int
        The rank of [H H′], which is twice the states less the dimension with no meter protected.
    state_buses : list of int
        The bus of each column of H, and of each row of `bias_basis`.
    bias_basis : scipy.sparse.csr_array
        Independent stealthy biases c, states by dimension, from exact rational arithmetic.
    basis : scipy.sparse.csr_array
        The attacks Hc for those biases: meters by dimension, in per unit.
    """

    def __init__(
        self, model: MeasurementModel, move: Move, known: Move, secured: Meters | None = None
    ) -> None:
        self._model, self._grid = model, model.grid
        self._observability = observability = model.observability
        self._ratios, self._known = move.line_ratios(self._grid), known.line_ratios(self._grid)
        observability.require_observable(self._ratios)
        observability.require_observable(self._known)
        self._stealth = StealthEquations(observability, self._ratios, self._known, secured=secured)
        self._secured = secured

    @cached_property
    def _unsecured_dimension(self) -> int:
        if not self._secured:
            return self.dimension
        return StealthEquations(self._observability, self._ratios, self._known).dimension

    def __repr__(self) -> str:
        return f"<StealthySpace {self._grid.name}: dimension {self.dimension}>"

    @property
    def dimension(self) -> int:
        return self._stealth.dimension

    @property
    def security_factor(self) -> int:
        return 2 * self._grid.network.states - self._unsecured_dimension

    @property
    def state_buses(self) -> list[int]:
        network = self._grid.network
        return [int(bus) for bus in network.bus_id[network.state_nodes]]

    @cached_property
    def bias_basis(self) -> Sparse:
        exact = StealthEquations(
            self._observability, self._ratios, self._known, secured=self._secured, field=RATIONAL
        )
        return exact.bias_basis()[self._grid.network.state_nodes]

    @cached_property
    def basis(self) -> Sparse:
        return sparse.csr_array(
            paper_matrix(self._observability.meters, self._known) @ self.bias_basis
        )

    def contains(self, attack: ArrayLike) -> bool:
        """Whether a vector of false readings is in the space, to 1 part in 10⁹.

        Parameters
        ----------
        attack : array_like
            A value for each meter, in any one unit.

        Returns
        -------
        bool

        Raises
        ------
        InputError
            If there is not one finite value for each meter.

        Examples
        --------
        >>> space = gridmtd.stealthy_space("case14", {1: 1.13, 2: 0.93, 3: 0.88, 4: 1.07})
        >>> space.contains(space.basis.toarray()[:, 0])
        True
        """
        meters, vector = self._observability.meters, np.asarray(attack, dtype=float).ravel()
        if len(vector) != len(meters) or not np.isfinite(vector).all():
            raise InputError(f"an attack needs a finite value for each of the {len(meters)} meters")
        weighted = vector[None] / meters.sigma_mw
        residuals = [each.solver.solve(weighted)[1] for each in self._estimators]
        residuals.append(
            weighted * np.isin(meters.slot, self._secured.slot if self._secured else ())
        )
        return all(np.linalg.norm(r) <= _ROUNDING * np.linalg.norm(weighted) for r in residuals)

    @cached_property
    def _estimators(self) -> list[Linearised]:
        return [self._model.under(each) for each in (self._known, self._ratios)]

    def hides(self, bias: Mapping[int, float]) -> bool:
        """Whether the attack that shifts some buses is stealthy. Exact.

        Parameters
        ----------
        bias : dict
            Bus numbers, and the shift of each in rad.

        Returns
        -------
        bool

        Raises
        ------
        InputError
            If a bus is unknown, or an angle is not finite.

        Examples
        --------
        >>> space = gridmtd.stealthy_space("case14", {1: 1.13, 2: 0.93, 3: 0.88, 4: 1.07})
        >>> space.hides({2: 0.1}), space.hides({9: 0.1})
        (False, True)
        """
        values = np.array(list(bias.values()), dtype=float)
        if not np.isfinite(values).all():
            raise InputError("each bias must be a finite number")
        terms = zip(map(self._grid.bus_index, bias), MODULAR.exact(values), strict=True)
        return not sum(self._stealth.left_null_row[node] * value for node, value in terms) % PRIME

    def with_branch(self, branch: int | str, ratio: float | None = None) -> BranchEffect:
        """What moving one more branch does to the security factor γ.

        Parameters
        ----------
        branch : int or str
            Its row or its name.
        ratio : float, optional
            By default one in general position.

        Returns
        -------
        BranchEffect
            `change` is Δγ. At `critical_ratio`, where there is one, γ falls by one. `case` is the
            paper's: 1 plus the number of the branch's ends in `security_set`.

        Raises
        ------
        InputError
            If the branch cannot take a device, or the ratio is not positive.

        Examples
        --------
        >>> space = gridmtd.stealthy_space("case14", {1: 1.13, 2: 0.93, 3: 0.88, 4: 1.07})
        >>> effect = space.with_branch(6)
        >>> effect.change, effect.case, effect.critical_ratio
        (0, 3, 0.88)
        """
        network, line = self._grid.network, self._grid.device_line(branch)
        number, ratios = int(network.branch[line]), self._ratios.copy()
        exact = generic_ratios(np.array([line])) if ratio is None else None
        if ratio is not None:
            ratios[line] = Move({number: ratio})[number]
        after = StealthEquations(self._observability, ratios, self._known, exact_ratios=exact)
        ends = int(network.from_index[line]), int(network.to_index[line])
        chosen = self._security_set(first=ends[1])
        return BranchEffect(
            branch=number,
            change=self._unsecured_dimension - after.dimension,
            case=1 + sum(end in chosen for end in ends),
            critical_ratio=self._critical_ratio(line),
            security_set=tuple(sorted(network.bus_id[chosen].tolist())),
        )

    def _security_set(self, first: int) -> list[int]:
        """Columns of H′ that extend H to a basis of both. The paper leaves the choice open."""
        mirrored = StealthEquations(self._observability, self._known, self._ratios)
        elimination = Elimination(mirrored.rows)
        elimination.run(first_column=self._grid.network.nodes)
        order = dict.fromkeys([first, *np.flatnonzero(mirrored.protected)[::-1].tolist()])
        return [node for node in order if elimination.pivot_on(node)]

    def _critical_ratio(self, line: int) -> float | None:
        for field in (MODULAR, RATIONAL):  # the first is quick, and mostly says that there is none
            stealth = StealthEquations(
                self._observability, self._ratios, self._known, field=field, apart=[line]
            )
            if not (change := stealth.critical_change(line)):
                return None
        ratio = float(RATIONAL.exact(self._ratios[[line]])[0] + change)
        return ratio if ratio > 0 else None
