"""Which of a bus's lines are on a second busbar, by a linear look at the residual.

Let aₗ be what the meters read if line l alone ends at an angle 1 rad off the bus's, and vₗ likewise
for 1 pu of voltage. A second busbar with the lines S adds Δθ·Σaₗ + ΔV·Σvₗ, summed over S. With b
the products of those two sums with the residual, and G the products of their own residuals, fitting
Δθ and ΔV lowers the chi-square statistic by bᵀG⁻¹b. That is the split's gain.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Self

import numpy as np

from gridmtd.algebra.missing_rows import solve_without
from gridmtd.arrays import Flags, Floats, Ints
from gridmtd.monitoring.estimation.linearisation import Fit, Linearisation

_ALL_TRIED = 8  # lines at a bus, up to which every partition is tried
_RIDGE = 1e-6  # of a pattern's square, so that one which leaves no residual gains nothing


@dataclass(frozen=True, eq=False)
class LineEnds:
    """The evidence at one node. The kinds are the angle and, in AC, the voltage.

    `products` is kinds by lines, and `gram` is kinds by lines by kinds by lines.
    """

    lines: Ints
    products: Floats
    gram: Floats

    @classmethod
    def of(cls, fit: Fit, node: int) -> Self:
        lines, patterns, residuals = end_residuals(fit, node)
        gram = residuals @ residuals.T + _RIDGE * np.diag(np.sum(patterns**2, axis=1) + 1)
        shape = len(patterns) // len(lines), len(lines)
        return cls(lines, (residuals @ fit.projected).reshape(shape), gram.reshape(shape * 2))

    def fitted(self, sections: Flags) -> tuple[Floats, Floats]:
        """For rows that mark the second busbar's lines: the gain, and a row with Δθ and ΔV."""
        marks = sections.astype(float)
        products = marks @ self.products.T
        gram = np.einsum("sl,klms->skm", marks, self.gram @ marks.T)
        sizes = np.linalg.solve(gram, products[..., None])[..., 0]
        return np.sum(sizes * products, axis=1), sizes

    def sections(self, is_allowed: Callable[[Flags], Flags]) -> Flags:
        """Rows that mark the lines of each second busbar that is worth trying, and is allowed.

        On a large bus, each line's own error in angle is estimated. The errors of a split fall into
        two clusters, so each cut in their order is tried. Then one line at a time changes sides for
        as long as that raises the gain, since few meters may fix some of the errors poorly.
        """
        count = len(self.lines)
        if count <= _ALL_TRIED:
            tried = (np.arange(1, 2**count - 1)[:, None] >> np.arange(count) & 1).astype(bool)
        else:
            errors = np.linalg.solve(
                self.gram.reshape(self.products.size, -1), self.products.ravel()
            )
            ranks = errors.reshape(-1, count).argsort(axis=1).argsort(axis=1)
            cuts = (ranks[:, None] < np.arange(1, count)[:, None]).reshape(-1, count)
            tried = np.vstack([cuts, np.eye(count, dtype=bool)])
            for _ in range(count):
                best = int(self.fitted(tried)[0].argmax())
                beside = tried[best] ^ np.eye(count, dtype=bool)
                tried = np.vstack([tried, beside[beside.any(axis=1) & ~beside.all(axis=1)]])
                if self.fitted(tried)[0].argmax() == best:
                    break
            tried = np.unique(np.vstack([tried, ~tried]), axis=0)
        return tried[is_allowed(tried)]


def end_residuals(fit: Fit, node: int) -> tuple[Ints, Floats, Floats]:
    """A node's lines; a row aₗ for each and then in AC a row vₗ; and the residuals of those."""
    lines, patterns, residuals = fit.linearisation.derived(_end_patterns, node)
    if abs(residuals[:, fit.missing]).any():
        missing = np.tile(fit.missing, (len(patterns), 1))
        residuals = solve_without(fit.linearisation.estimator.solver, missing, patterns)[1]
    return lines, patterns, residuals


def _end_patterns(linear: Linearisation, node: int) -> tuple[Ints, Floats, Floats]:
    estimator, network, pattern = linear.estimator, linear.network, linear.estimator.pattern
    lines = np.flatnonzero(network.lines_at(np.arange(network.nodes) == node))
    shape = pattern.inputs, network.lines, pattern.outputs
    by_inputs = estimator.derivatives[: np.prod(shape)].reshape(shape)
    at_from = network.from_index[lines] == node
    by_end = [by_inputs[0, lines] * np.where(at_from, 1, -1)[:, None]]  # each is lines by outputs
    by_end += [by_inputs[np.where(at_from, 1, 2), lines]] if pattern.ac else []
    outputs = np.zeros((len(by_end), len(lines), pattern.outputs, network.lines))
    for kind, values in enumerate(by_end):
        outputs[kind, np.arange(len(lines)), :, lines] = values
    changes = pattern.of_outputs @ outputs.reshape(len(by_end) * len(lines), -1).T
    patterns = estimator.weighted(np.ascontiguousarray(changes.T))
    return lines, patterns, estimator.solver.solve(patterns)[1]
