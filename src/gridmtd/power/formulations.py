"""Two ways to write DC dispatch as a program, in per unit.

The *full* one, the B-θ formulation, has every angle and flow as a variable and stays sparse however
many limits bind: Aᵀf = p − d at each node, and (x/λ)·f = Δθ − shift on each line. The *reduced*
one, the PTDF formulation, has only the flows on a few monitored lines, as shift factors times
outputs. It is many times quicker on a large grid where few limits bind.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from gridmtd.arrays import Floats, Ints
from gridmtd.model.grid import Grid
from gridmtd.power.dc import DcSolver, flow_matrix, incidence
from gridmtd.power.generator_costs import GeneratorCosts
from gridmtd.power.quadratic import Program, Solution


@dataclass(frozen=True, eq=False)
class Band:
    """Lines whose ratio is free: low·x·f − slack ≤ Δθ − shift ≤ high·x·f + slack."""

    lines: Ints
    low: Floats
    high: Floats
    slack_rad: Floats


@dataclass(frozen=True, eq=False)
class Point:
    """A solution over the whole network. A price is a multiplier, with the sign of its limit."""

    p_mw: Floats
    flow_mw: Floats
    difference_rad: Floats  # θfrom − θto
    excess_mw: Floats | None  # for each line, where limits were allowed to give
    node_price: Floats  # per MW
    rating_price: Floats  # per MW
    angle_price: Floats  # per rad


class Formulations:
    """With `elastic` above 0, branch limits may be broken, and the objective is in MW of excess.

    `elastic` is then the weight of cost: the excess that is worth one MW at a typical price.
    """

    def __init__(self, grid: Grid, demand_mw: Floats) -> None:
        self.network = network = grid.network
        self.costs = GeneratorCosts(grid)
        self.demand_mw = demand_mw
        self.pmin_mw = grid.generators.pmin_mw[network.generator - 1]
        self.pmax_mw = grid.generators.pmax_mw[network.generator - 1]
        self.reactance = network.x_pu * network.tap
        self._incidence = incidence(network)
        self._supply = _identity(network.nodes)[network.generator_index].T

    def full(self, ratios: Floats, band: Band | None, elastic: float) -> Point | None:
        network, drops, base = self.network, self._incidence, self.network.base_mva
        every, pick = np.arange(network.lines), _identity(network.lines)
        program = self._program(network.nodes, network.lines, elastic)
        program.equal("balance", -self.demand_mw / base, flow=drops.T, p=-self._supply)
        references = _identity(network.nodes)[network.reference]
        program.equal("reference", network.reference_rad, angle=references)
        fixed = np.delete(every, band.lines if band else [])
        ohm = _diagonal(self.reactance / ratios)[fixed]
        program.equal("ohm", -network.shift_rad[fixed], flow=ohm, angle=-drops[fixed])
        if band:
            shift, x = network.shift_rad[band.lines], self.reactance[band.lines]
            for name, sign, slope in (("band_low", 1, band.low), ("band_high", -1, band.high)):
                program.at_most(
                    name,
                    band.slack_rad - sign * shift,
                    flow=_diagonal(sign * slope * x) @ pick[band.lines],
                    angle=-sign * drops[band.lines],
                )
        reach = np.full(network.lines, np.inf)  # the drop that the rating alone would allow
        if not elastic:
            reach[fixed] = (network.rating_mw / base * abs(self.reactance) / ratios)[fixed]
        self._limit_branches(program, every, ("angle", drops, 0.0), reach, elastic)
        if (solution := self._solve(program, network.lines, elastic)) is None:
            return None
        return self._point(
            solution,
            every,
            solution.values["flow"] * base,
            np.asarray(drops @ solution.values["angle"]),
            solution.multipliers["balance"] / base,
        )

    def reduced(
        self, ratios: Floats, solver: DcSolver, monitored: Ints, elastic: float
    ) -> Point | None:
        network, base = self.network, self.network.base_mva
        program = self._program(0, len(monitored), elastic)
        islands = _identity(network.islands)[network.island].T
        program.equal("balance", islands @ -self.demand_mw / base, p=-islands @ self._supply)
        factors = solver.angles(flow_matrix(network, ratios)[monitored].toarray().T)
        idle = solver.flow(-self.demand_mw).flow_mw[monitored] / base
        outputs = sparse.csr_array(-factors[network.generator_index].T)
        program.equal("ohm", idle, flow=_identity(len(monitored)), p=outputs)
        drop = (
            "flow",
            _diagonal((self.reactance / ratios)[monitored]),
            network.shift_rad[monitored],
        )
        self._limit_branches(program, monitored, drop, np.full(len(monitored), np.inf), elastic)
        if (solution := self._solve(program, len(monitored), elastic)) is None:
            return None
        state = solver.flow(self._supply @ solution.values["p"] * base - self.demand_mw)
        multipliers = solution.multipliers
        price = multipliers["balance"][network.island] + factors @ multipliers["ohm"]
        difference = np.asarray(self._incidence @ state.angle_rad)
        return self._point(solution, monitored, state.flow_mw, difference, price / base)

    def _program(self, angles: int, flows: int, elastic: float) -> Program:
        costs, base, pick = self.costs, self.network.base_mva, _identity(len(self.pmin_mw))
        program = Program(
            p=len(self.pmin_mw),
            epigraph=0 if elastic else len(costs.piecewise),
            angle=angles,
            flow=flows,
            excess=flows if elastic else 0,
        )
        held = self.pmin_mw == self.pmax_mw
        program.equal("held", self.pmax_mw[held] / base, p=pick[held])
        program.at_most("pmax", np.where(held, np.inf, self.pmax_mw / base), p=pick)
        program.at_most("pmin", np.where(held, np.inf, -self.pmin_mw / base), p=-pick)
        if elastic:
            program.at_most("excess", np.zeros(flows), excess=-_identity(flows))
        else:
            program.at_most(
                "pieces",
                -costs.intercept / base,
                p=_diagonal(costs.slope) @ pick[costs.piecewise[costs.owner]],
                epigraph=-_identity(len(costs.piecewise))[costs.owner],
            )
        return program

    def _limit_branches(
        self,
        program: Program,
        lines: Ints,
        difference: tuple[str, Any, Floats | float],
        reach: Floats,
        elastic: float,
    ) -> None:
        """`difference` gives θfrom − θto as (variable, matrix, constant)."""
        network, pick = self.network, _identity(len(lines))
        variable, matrix, constant = difference
        give = {"excess": -pick} if elastic else {}
        give_angle = {"excess": -_diagonal(abs(self.reactance[lines]))} if elastic else {}
        rating = network.rating_mw[lines] / network.base_mva
        for name, sign, limit in (("max", 1, network.angmax_rad), ("min", -1, network.angmin_rad)):
            needed = sign * network.shift_rad[lines] + reach > sign * limit[lines]
            bound = np.where(needed, sign * (limit[lines] - constant), np.inf)
            program.at_most(f"angle_{name}", bound, **{variable: sign * matrix}, **give_angle)
            program.at_most(f"rating_{name}", rating, flow=sign * pick, **give)

    def _solve(self, program: Program, flows: int, elastic: float) -> Solution | None:
        base, (square, linear, _) = self.network.base_mva, self.costs.polynomial.T
        prices = abs(linear[linear != 0])
        weight = elastic / (np.median(prices) if prices.size else 1) if elastic else 1.0
        return program.solve(
            {
                "p": weight * linear * base,
                "epigraph": np.full(0 if elastic else len(self.costs.piecewise), base),
                "excess": np.full(flows if elastic else 0, base),
            },
            {"p": weight * 2 * square * base**2},
        )

    def _point(
        self, solution: Solution, lines: Ints, flow: Floats, difference: Floats, price: Floats
    ) -> Point:
        values, multipliers, base = solution.values, solution.multipliers, self.network.base_mva

        def spread(some: Floats) -> Floats:
            return np.bincount(lines, some, self.network.lines).astype(float)

        return Point(
            p_mw=values["p"] * base,
            flow_mw=flow,
            difference_rad=difference,
            excess_mw=spread(values["excess"] * base) if "excess" in multipliers else None,
            node_price=price,
            rating_price=spread(multipliers["rating_max"] - multipliers["rating_min"]) / base,
            angle_price=spread(multipliers["angle_max"] - multipliers["angle_min"]),
        )


def _identity(size: int) -> Any:
    return _diagonal(np.ones(size))


def _diagonal(values: Floats) -> Any:
    index = np.arange(len(values) + 1)
    return sparse.csr_array((values, index[:-1], index), shape=(len(values), len(values)))
