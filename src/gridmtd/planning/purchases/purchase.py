"""A purchase on the whole grid: its sparse gain matrix, and the variance that it leaves."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from gridmtd.algebra.least_squares import LeastSquares
from gridmtd.arrays import Flags, Floats, Ints
from gridmtd.errors import NoAnswerError
from gridmtd.planning.purchases.offers import PRICE, Aim, Offers
from gridmtd.planning.purchases.window import SQUARINGS

_DRIFT = 1e-3  # the share by which rounding may leave an updated variance out
_PROBES = 32  # solves that estimate every quantity's effect on the levels at once


@dataclass(frozen=True, eq=False)
class Purchase:
    """The items `bought`, whose rows with the given ones must have full column rank."""

    offers: Offers
    aim: Aim
    bought: Flags
    known_variance: Floats | None = None  # where an update has found it already

    @cached_property
    def _solver(self) -> LeastSquares:
        weights = self.offers.weights(self.bought)
        used = np.flatnonzero(weights)
        rows = sparse.diags_array(np.sqrt(weights[used])) @ self.offers.rows[used]
        return LeastSquares(sparse.csr_array(rows))

    @cached_property
    def variance(self) -> Floats:
        """hᵀG⁻¹h for each quantity, by selected inversion."""
        if self.known_variance is not None:
            return self.known_variance
        if not self.offers.rows.shape[1]:
            return np.zeros(len(self.offers.given))
        return self._solver.fitted_variances(self.offers.rows)

    @property
    def plain_levels(self) -> Floats:
        """Without the offsets."""
        offers = self.offers
        return self.aim.importance * offers.own_shares(self.bought) * self.variance[: offers.lines]

    @cached_property
    def levels(self) -> Floats:
        """For each line; 0 where it has no bound, since no choice among these offers matters."""
        return np.maximum(self.plain_levels + self.aim.offset, 0) * self.offers.bounded

    @cached_property
    def worst(self) -> float:
        return float(self.levels.max(initial=0))

    @property
    def is_solvable(self) -> bool:
        """Whether floating point can resolve its variances."""
        try:
            return bool(np.isfinite(self.worst))
        except NoAnswerError:
            return False

    @cached_property
    def used(self) -> Floats:
        return self.offers.used(self.bought)

    @property
    def meets_target(self) -> bool:
        return self.aim.target and self.worst <= 1

    @cached_property
    def shares(self) -> Floats:
        """Each line's term in the p-norm of the levels, where the worst has 1."""
        with np.errstate(under="ignore"):
            return np.asarray((self.levels / max(self.worst, 1e-300)) ** 2 ** SQUARINGS[-1])

    def ranking(self, by_worst: bool = True) -> tuple[float, float]:
        """Less is better: the price if a target is met, and then the worst level or the norm."""
        breadth = 1 if by_worst else self.shares.sum() ** 0.5 ** SQUARINGS[-1]
        return self.used[PRICE] if self.meets_target else np.inf, self.worst * breadth

    def is_sound(self) -> bool:
        """Whether a fresh solve agrees with the worst line's variance, and none is negative."""
        line = np.array([self.levels.argmax()])
        variance = self.offers.measured(self.solved(line), line)[0, 0]
        is_close = abs(variance - self.variance[line[0]]) <= _DRIFT * variance
        return bool(is_close and self.variance.min() >= -_DRIFT * variance)

    def solved(self, quantities: Ints) -> Floats:
        """G⁻¹h for each, as angles by quantities."""
        return self._solver.normal_solve(self.offers.rows[quantities].toarray()).T

    def couplings(self, weights: Floats, rng: np.random.Generator) -> Floats:
        """About Σₖ weightₖ·(hₖᵀG⁻¹h)² for each quantity h, over the first quantities k.

        This is a count sketch: the terms are dealt, with random signs, into a few sums.
        """
        order = np.argsort(-weights, kind="stable")
        entries = np.sqrt(weights[order]) * rng.choice([-1, 1], len(order))
        shape = _PROBES, len(self.offers.given)
        dealt = sparse.csr_array((entries, (np.arange(len(order)) % _PROBES, order)), shape)
        sums = self.offers.measured(
            self._solver.normal_solve((dealt @ self.offers.rows).toarray()).T
        )
        return np.asarray(np.vecdot(sums, sums))
