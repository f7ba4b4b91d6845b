"""Convex quadratic programs, assembled from named blocks and solved by Clarabel or HiGHS."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from itertools import accumulate
from typing import Any, TypeAlias

import clarabel
import numpy as np
from scipy import sparse

from gridmtd.arrays import Floats, Sparse
from gridmtd.errors import NoAnswerError

_RowBlock: TypeAlias = tuple[dict[str, Any], Floats]  # a sparse matrix by variable, and the bound b

# Variables for each equality. Such a program is well conditioned, and a third quicker without
# refining each linear solve. Clarabel still judges its answer by the true residuals.
_LOOSELY_COUPLED = 20


@dataclass(frozen=True, eq=False)
class Solution:
    """Values by variable, and multipliers by constraint: how the optimum moves with a·x − b."""

    values: dict[str, Floats]
    multipliers: dict[str, Floats]


class Program:
    """Minimise ½xᵀdiag(q)x + cᵀx subject to blocks of rows a·x = b and a·x ≤ b."""

    def __init__(self, **sizes: int) -> None:
        self._sizes = sizes
        self._equal: dict[str, _RowBlock] = {}
        self._at_most: dict[str, _RowBlock] = {}

    def equal(self, name: str, bound: Floats, **terms: Any) -> None:
        self._equal[name] = (terms, bound)

    def at_most(self, name: str, bound: Floats, **terms: Any) -> None:
        """Rows whose bound is infinite are left out, and have a multiplier of 0."""
        self._at_most[name] = (terms, bound)

    def _matrix(self, blocks: Iterable[_RowBlock]) -> Sparse:
        """Built in one step from its entries, since stacking blocks takes longer than solving."""
        starts = list(accumulate(self._sizes.values(), initial=0))
        first_column, entries, height = dict(zip(self._sizes, starts, strict=False)), [], 0
        for terms, bound in blocks:
            for name, term in terms.items():
                part = term.tocsr()
                rows = np.arange(height, height + len(bound)).repeat(np.diff(part.indptr))
                entries.append((part.data, rows, part.indices + first_column[name]))
            height += len(bound)
        values, rows, columns = map(np.concatenate, zip(*entries, strict=True))
        return sparse.csr_array((values, (rows, columns)), (height, starts[-1]))

    def _vector(self, parts: Mapping[str, Floats]) -> Floats:
        return np.concatenate([parts.get(k, np.zeros(size)) for k, size in self._sizes.items()])

    def solve(
        self, linear: Mapping[str, Floats], quadratic: Mapping[str, Floats] | None = None
    ) -> Solution | None:
        """The optimum, or None if the program is infeasible. Raises if the solvers cannot tell."""
        blocks = self._equal | self._at_most
        bound = np.concatenate([b for _, b in blocks.values()])
        kept = np.isfinite(bound)
        matrix = self._matrix(blocks.values())[kept]
        equalities = sum(len(b) for _, b in self._equal.values())
        c, q = self._vector(linear), self._vector(quadratic or {})
        scale = float(np.median(abs(c[c != 0]))) if c.any() else 1.0
        answer = _solve(q / scale, c / scale, matrix, bound[kept], equalities)
        if answer is None:
            return None
        multipliers = np.zeros(len(bound))
        multipliers[kept] = answer[1] * scale
        return Solution(
            _split(answer[0], self._sizes),
            _split(multipliers, {name: len(b) for name, (_, b) in blocks.items()}),
        )


def _split(vector: Floats, sizes: Mapping[str, int]) -> dict[str, Floats]:
    return dict(zip(sizes, np.split(vector, np.cumsum(list(sizes.values()))[:-1]), strict=True))


def _solve(
    q: Floats, c: Floats, matrix: Any, bound: Floats, equalities: int
) -> tuple[Floats, Floats] | None:
    cones = [clarabel.ZeroConeT(equalities), clarabel.NonnegativeConeT(len(bound) - equalities)]
    problem = (sparse.csc_matrix(sparse.diags_array(q)), c, sparse.csc_matrix(matrix), bound, cones)
    attempts = [(1e-8, True), (1e-10, True)]
    if len(c) > _LOOSELY_COUPLED * equalities:
        attempts.insert(0, (1e-8, False))
    for regularisation, refined in attempts:
        settings = clarabel.DefaultSettings()
        settings.verbose = False
        settings.direct_solve_method = "qdldl"
        settings.static_regularization_constant = regularisation
        settings.iterative_refinement_enable = refined
        result = clarabel.DefaultSolver(*problem, settings).solve()
        status = str(result.status)
        if status == "Solved" or (status == "AlmostSolved" and _close_enough(result)):
            return np.array(result.x), np.array(result.z)
        if status.endswith("PrimalInfeasible"):
            return None
        if status.endswith("DualInfeasible"):
            raise NoAnswerError("the cost has no lower bound; give the generators finite limits")

    from scipy.optimize import linprog

    # HiGHS settles a linear program, and whether a quadratic one is feasible at all.
    exact = linprog(
        c * (not q.any()),
        A_ub=matrix[equalities:],
        b_ub=bound[equalities:],
        A_eq=matrix[:equalities],
        b_eq=bound[:equalities],
        bounds=(None, None),
        method="highs-ipm",
    )
    if exact.status == 2:
        return None
    if exact.status == 0 and exact.x is not None and not q.any():
        report: Any = exact
        return exact.x, -np.concatenate([report.eqlin.marginals, report.ineqlin.marginals])
    raise NoAnswerError(
        f"the dispatch did not converge ({status}); look for extreme reactances, costs or limits"
    )


def _close_enough(result: Any) -> bool:
    gap = abs(result.obj_val - result.obj_val_dual) / max(1, abs(result.obj_val))
    return bool(gap < 1e-6 and result.r_prim < 1e-7)
