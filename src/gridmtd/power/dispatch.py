"""DC optimal power flow."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from gridmtd.arrays import Floats
from gridmtd.errors import NoAnswerError, listed
from gridmtd.model.grid import Grid
from gridmtd.power.dc import DcSolver, mw_per_rad
from gridmtd.power.formulations import Band, Formulations, Point

_TOLERANCE_MW = 1e-4
_REDUCED_FROM_LINES = 2000
_MOST_MONITORED = 100  # lines, each a dense row; past this the full formulation takes over
_MOST_ENTRIES = 1_000_000  # in those rows, likewise
_NEWLY_MONITORED = 12
_CLEARANCE = 1e-3  # an interior-point solution may stop just short of a limit that binds

# How much cost counts in an infeasible dispatch. Weighing it keeps the dispatch near its usual
# point, where few limits are met, which is much quicker to solve. To name the limits at fault
# needs the least excess.
_GUIDING, _DIAGNOSING = 1e-2, 1e-5


@dataclass(frozen=True, eq=False)
class Dispatch:
    """An optimal dispatch or, where none is feasible, one that breaks the limits by little.

    `excess_mw` is 0 for a feasible one. Prices are in $/h or, if it is infeasible, in MW of excess.
    """

    cost: float
    excess_mw: float
    p_mw: Floats  # for each live generator
    flow_mw: Floats
    drop_rad: Floats  # θfrom − θto − shift
    node_price: Floats  # per MW of load
    gradient: Floats  # per unit of each line's ratio
    limits: tuple[dict[str, Any], ...]  # those that bind or, if infeasible, are broken

    @property
    def feasible(self) -> bool:
        return self.excess_mw == 0


class Dispatcher:
    """The dispatch problem of one grid at one load, for any move."""

    def __init__(self, grid: Grid, load_mw: Floats | None = None) -> None:
        self.grid, self.network = grid, grid.network
        extra = 0 if load_mw is None else load_mw - grid.network.load_mw
        self.forms = Formulations(grid, grid.network.demand_mw + extra)
        self._monitored = np.zeros(0, dtype=np.int64)  # kept from one move to the next

    def feasible(self, ratios: Floats, band: Band | None = None) -> Dispatch | None:
        """The optimal dispatch under a move, or None if the branch limits allow none.

        Raises `NoAnswerError` if the generators cannot meet the load at all.
        """
        return self._feasible(ratios, band, self._solver(ratios, band))

    def solve(
        self, ratios: Floats, band: Band | None = None, elastic: float = _GUIDING
    ) -> Dispatch:
        """The optimal dispatch or, failing that, one that breaks the branch limits by little."""
        solver = self._solver(ratios, band)
        if dispatch := self._feasible(ratios, band, solver):
            return dispatch
        if point := self._point(ratios, band, solver, elastic):
            return self._dispatch(point, ratios)
        raise NoAnswerError("the dispatch is infeasible even without limits on the branches")

    def _solver(self, ratios: Floats, band: Band | None) -> DcSolver | None:
        """The power flow that the reduced formulation needs, where that one serves."""
        self.require_enough_generation()
        bounded = np.isfinite(self.forms.pmin_mw).all()
        if band or self.network.lines < _REDUCED_FROM_LINES or not bounded:
            return None
        return DcSolver(self.network, ratios)

    def _feasible(
        self, ratios: Floats, band: Band | None, solver: DcSolver | None
    ) -> Dispatch | None:
        point = self._point(ratios, band, solver, elastic=0)
        return self._dispatch(point, ratios) if point else None

    def _point(
        self, ratios: Floats, band: Band | None, solver: DcSolver | None, elastic: float
    ) -> Point | None:
        """Constraint generation: monitor the lines that break their limits, until no other does."""
        network = self.network
        if solver is None:
            return self.forms.full(ratios, band, elastic)
        while len(self._monitored) <= min(_MOST_MONITORED, _MOST_ENTRIES / len(network.generator)):
            if (point := self.forms.reduced(ratios, solver, self._monitored, elastic)) is None:
                return None
            over = np.maximum(*self._overshoot(point.flow_mw, point.difference_rad))
            over[self._monitored] = 0
            worst = np.argsort(-over, kind="stable")[: min((over > 1e-7).sum(), _NEWLY_MONITORED)]
            if not worst.size:
                return point
            self._monitored = np.union1d(self._monitored, worst)
        return self.forms.full(ratios, None, elastic)

    def _overshoot(self, flow_mw: Floats, difference_rad: Floats) -> tuple[Floats, Floats]:
        """How far each line is past its rating, as a share, and past its angle limits, in rad."""
        network = self.network
        angle = np.maximum(difference_rad - network.angmax_rad, network.angmin_rad - difference_rad)
        return abs(flow_mw) / network.rating_mw - 1, angle

    def is_uncongested(self, flow_mw: Floats, ratios: Floats) -> bool:
        """Whether some flows under a move are clear of every rating and angle limit."""
        difference = flow_mw / mw_per_rad(self.network, ratios) + self.network.shift_rad
        return bool((np.maximum(*self._overshoot(flow_mw, difference)) < -_CLEARANCE).all())

    def optimum(self, ratios: Floats, when: str = "") -> Dispatch:
        """Like `solve`, but infeasibility is an error that names the limits to blame."""
        dispatch = self.solve(ratios, elastic=_DIAGNOSING)
        if not dispatch.feasible:
            raise self.infeasible(dispatch, f"the dispatch is infeasible{when}")
        return dispatch

    def infeasible(self, dispatch: Dispatch, problem: str) -> NoAnswerError:
        blamed = [
            f"{self.grid.branch_label(limit['branch'])} {limit['kind'].replace('_', ' ')} by "
            f"{limit['excess_mw']:.3g} MW"
            for limit in dispatch.limits
        ]
        return NoAnswerError(
            f"{problem}: the nearest dispatch exceeds {listed(blamed, 5)}; raise those limits "
            "or lower the load",
            "branch",
            [limit["branch"] for limit in dispatch.limits],
        )

    def require_enough_generation(self) -> None:
        network = self.network
        if (crossed := network.generator[self.forms.pmin_mw > self.forms.pmax_mw]).size:
            raise NoAnswerError(
                f"the dispatch is infeasible: generator {listed(crossed)} has PMIN above PMAX",
                "generator",
                crossed,
            )
        island = network.island[network.generator_index]
        demand = np.bincount(network.island, self.forms.demand_mw)
        for limit, sign, name in (
            (self.forms.pmax_mw, 1, "PMAX"),
            (self.forms.pmin_mw, -1, "PMIN"),
        ):
            total = np.bincount(island, limit, network.islands)
            for index in np.flatnonzero(sign * (demand - total) > _TOLERANCE_MW)[:1]:
                bus = network.bus_id[network.reference[index]]
                raise NoAnswerError(
                    f"the dispatch is infeasible: the island of bus {bus} needs "
                    f"{demand[index]:,.6g} MW, and its generators' {name} add up to "
                    f"{total[index]:,.6g} MW; change their limits or the load",
                    "generator",
                    network.generator[island == index],
                )

    def _dispatch(self, point: Point, ratios: Floats) -> Dispatch:
        network, excess = self.network, point.excess_mw
        limits = []
        prices = (point.rating_price, np.radians(point.angle_price))
        kinds = ("rating", "angle_limit")
        overshoot = self._overshoot(point.flow_mw, point.difference_rad)
        for kind, over, price in zip(kinds, overshoot, prices, strict=True):
            key, worth = ("shadow_price", abs(price)) if excess is None else ("excess_mw", excess)
            reached = (over > -1e-5) & (excess is None or excess > 1e-3 * excess.max(initial=0))
            limits += [
                self.grid.branch_record(network.branch[line])
                | {"kind": kind, "flow_mw": float(point.flow_mw[line]), key: float(worth[line])}
                for line in np.flatnonzero(reached).tolist()
            ]
        ends = point.node_price[network.from_index] - point.node_price[network.to_index]
        flow_price = ends + point.rating_price  # by the envelope theorem, ∂cost/∂λ = price·f/λ
        return Dispatch(
            cost=self.forms.costs.total(point.p_mw),
            excess_mw=0.0 if excess is None else max(float(excess.sum()), 1e-9),
            p_mw=point.p_mw,
            flow_mw=point.flow_mw,
            drop_rad=point.difference_rad - network.shift_rad,
            node_price=point.node_price,
            gradient=flow_price * point.flow_mw / ratios,
            limits=tuple(sorted(limits, key=lambda limit: -limit[key])),
        )
