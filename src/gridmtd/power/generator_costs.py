"""Generators' costs in the convex form that dispatch needs."""

import numpy as np

from gridmtd.arrays import Floats
from gridmtd.errors import InputError
from gridmtd.model.elements import PiecewiseCost
from gridmtd.model.grid import Grid

_ROUNDING = 1e-3  # the share of its largest cost by which a curve may fall short of convex


class GeneratorCosts:
    """For the live generators: quadratics, plus the largest of some straight lines for some units.

    Line j has `slope[j]` and `intercept[j]`, and belongs to unit `piecewise[owner[j]]`.
    """

    def __init__(self, grid: Grid) -> None:
        rows = grid.network.generator.tolist()
        self.polynomial = np.zeros((len(rows), 3))  # $/MW²h, $/MWh, $/h
        piecewise: list[int] = []
        lines: list[tuple[float, float, int]] = []
        if not rows:
            raise InputError(f"{grid.name} has no generator in service, so it has no dispatch")
        for unit, row in enumerate(rows):
            cost = grid.generators.cost[row - 1] if grid.generators.cost else None
            if cost is None:
                raise _unusable(row, "has no cost")
            if isinstance(cost, PiecewiseCost):
                mw, dollars = np.array(cost.points).T
                slope = np.diff(dollars) / np.diff(mw)
                intercept = dollars[:-1] - slope * mw[:-1]
                envelope = (np.outer(mw, slope) + intercept).max(axis=1)
                if (envelope - dollars).max() > _ROUNDING * abs(dollars).max():
                    raise _unusable(row, "has a piecewise cost that is not convex")
                lines += [(*line, len(piecewise)) for line in zip(slope, intercept, strict=True)]
                piecewise.append(unit)
            elif len(cost.coefficients) > 3:
                raise _unusable(row, "has a cost of higher degree than 2")
            else:
                self.polynomial[unit, 3 - len(cost.coefficients) :] = cost.coefficients
                if self.polynomial[unit, 0] < 0:
                    raise _unusable(row, "has a concave cost")
        self.piecewise = np.array(piecewise, dtype=np.int64)
        self.slope, self.intercept, owner = np.array(lines).reshape(-1, 3).T
        self.owner = owner.astype(np.int64)

    def total(self, p_mw: Floats) -> float:
        """The cost of a dispatch in $/h."""
        square, linear, constant = self.polynomial.T
        highest = np.full(len(self.piecewise), -np.inf)
        values = self.slope * p_mw[self.piecewise][self.owner] + self.intercept
        np.maximum.at(highest, self.owner, values)
        return float(((square * p_mw + linear) * p_mw + constant).sum() + highest.sum())


def _unusable(row: int, problem: str) -> InputError:
    return InputError(
        f"generator {row} {problem}; give a linear or convex quadratic one with --costs",
        "generator",
        [row],
    )
