"""N−1 contingency analysis: what is left of a defence after a branch trips or a device fails.

The attacker knows of the outage, and still has the stale reactances. A failed device returns to 1.

A *masked* outage is the attacker's own: the readings get the stale model's difference between the
intact and the tripped grid, so that the line seems to be in (Lakshminarayana, Belmega and Poor).
"""

from collections import defaultdict
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from gridmtd.algebra.elimination import echelon, transposed
from gridmtd.arrays import Flags, Floats, Ints
from gridmtd.detection.detector import AlarmRule
from gridmtd.detection.rates import DetectionCurve
from gridmtd.model.grid import Grid
from gridmtd.model.meters import Meters
from gridmtd.power.dc import DcSolver, flow_matrix
from gridmtd.power.measurement_model import MeasurementModel
from gridmtd.power.observability import Observability
from gridmtd.stealth.equations import StealthEquations, directions
from gridmtd.studies.parallel import Workers

Contingency = tuple[str, int]  # "branch" or "device", and the line

_TASK_SIZE = 64  # contingencies that a worker takes at a time
_TOLERANCE_MW = 1e-6  # so that a flow at its rating is no overload
_ROUNDING = 1e-8  # of the false readings; a residual below it counts as none


def study_outages(
    meters: Meters,
    ratios: Floats,
    known: Floats,
    secured: Meters | None,
    alarm: AlarmRule,
    workers: Workers,
) -> tuple[dict[str, Any], ...]:
    """A record for each: the unobservable first, then by overload, dimension and exposure."""
    outages: list[Contingency] = [("branch", line) for line in range(len(ratios))]
    outages += [("device", line) for line in np.flatnonzero(ratios != 1).tolist()]
    tasks = [outages[start : start + _TASK_SIZE] for start in range(0, len(outages), _TASK_SIZE)]
    build = partial(_OutageStudy, meters, ratios, known, secured, alarm)
    records = [each for part in workers.run(build, tasks, "Taking outages") for each in part]
    records.sort(
        key=lambda record: (
            record["observable"],
            -record["added_overload_mw"],
            -(record["stealthy_dimension"] or 0),
            -len(record["newly_exposed_buses"]),
        )
    )
    return tuple(records)


class _Flows:
    """The DC flows f under one move, and after one line's susceptance is scaled by s.

    That is a rank-one change of B, so the Sherman-Morrison formula needs no new factorisation:

        f′ = f + (eₖ − φ)·(s − 1)·fₖ / (1 + (s − 1)·φₖ)

    φ has the power transfer distribution factors between the ends of line k. With s = 0, this gives
    the line outage distribution factors φ / (1 − φₖ). A bridge has φₖ = 1, and is a case apart.
    """

    def __init__(self, grid: Grid, ratios: Floats) -> None:
        self._network = grid.network
        self._solver = DcSolver(grid.network, ratios)
        self._matrix = flow_matrix(grid.network, ratios)
        self.base = self._solver.flow().flow_mw

    def after(self, line: int, scale: float) -> Floats:
        network, flow = self._network, self.base[line]
        ends = [network.from_index[line], network.to_index[line]]
        injection = np.zeros(network.nodes)
        injection[ends] = 1, -1
        angle = self._solver.angles(injection)
        if scale == 0 and network.bridges[line]:  # the reference makes up for the part that is lost
            injection[ends[int(abs(angle[ends]).argmax())]] = 0
            flows = self.base + flow * (self._matrix @ self._solver.angles(injection))
            flows[line] = 0
            return np.asarray(flows)
        ptdf = np.asarray(self._matrix @ angle)
        extra = (scale - 1) * flow / (1 + (scale - 1) * ptdf[line])
        flows = self.base - ptdf * extra
        flows[line] += extra
        return np.asarray(flows)


class _OutageStudy:
    """The intact grid's factors and equations. Given contingencies, it returns their records."""

    def __init__(
        self,
        meters: Meters,
        ratios: Floats,
        known: Floats,
        secured: Meters | None,
        alarm: AlarmRule,
    ) -> None:
        self._grid, self._network = meters.grid, meters.grid.network
        model = MeasurementModel.of(meters)
        self._observability, self._secured = model.observability, secured
        self._ratios, self._known = ratios, known
        self._intact = StealthEquations(self._observability, ratios, known, secured=secured)
        self._moved = _Flows(self._grid, ratios)
        self._nominal = _Flows(self._grid, np.ones(len(ratios)))
        self._stale = _Flows(self._grid, known) if (known != 1).any() else self._nominal
        self._estimator, self._noiseless = model.under(ratios), alarm.noiseless
        self._curve = DetectionCurve.chi_square(len(meters) - self._network.states, alarm.alpha)
        self._writable = ~np.isin(meters.slot, secured.slot if secured else [])

    def __call__(self, outages: list[Contingency]) -> list[dict[str, Any]]:
        return [self._record(*outage) for outage in outages]

    def _record(self, kind: str, line: int) -> dict[str, Any]:
        grid, network = self._grid, self._network
        caught, maskable = None, False
        if kind == "device":
            ratios = self._ratios.copy()
            ratios[line] = 1
            outcome = self._recomputed(self._observability, ratios, self._known, self._secured)
            flows, usual = self._moved.after(line, 1 / self._ratios[line]), self._nominal.base
        else:
            simple = self._observability.metered.all() and not self._secured
            outcome = self._without_equation(line) if simple else self._without_line(line)
            flows, usual = self._moved.after(line, 0), self._nominal.after(line, 0)
            if not network.bridges[line]:  # whose trip blacks out or islands a part, for all to see
                caught, maskable = self._masked(line, flows)
        rating = network.rating_mw
        limit = rating + _TOLERANCE_MW
        added: Flags = (abs(flows) > limit) & (abs(usual) <= limit)
        dimension, exposed = outcome or (None, np.zeros(0, dtype=np.int64))
        return {
            "kind": kind,
            **grid.branch_record(network.branch[line]),
            "observable": outcome is not None,
            "splits_island": kind == "branch" and bool(network.bridges[line]),
            "stealthy_dimension": dimension,
            "masked_detection_rate": caught,
            "maskable": maskable,
            "newly_exposed_buses": sorted(network.bus_id[exposed].tolist()),
            "added_overload_mw": round(float((abs(flows) - rating)[added].sum()), 6),
            "added_overloads": [
                {
                    "branch": int(network.branch[each]),
                    "rating_mw": float(rating[each]),
                    "without_move_mw": round(float(usual[each]), 6),
                    "with_move_mw": round(float(flows[each]), 6),
                }
                for each in np.flatnonzero(added)
            ],
        }

    def _masked(self, line: int, tripped: Floats) -> tuple[float, bool]:
        """The chance that the chi-square test catches a masked trip, and whether no trace is left.

        The readings differ from the intact grid's by the true change in flows, plus the attacker's
        `cover` at the meters that can be altered. Its squared residual is the noncentrality.
        """
        readings = self._estimator.mw_flow_errors
        cover = np.asarray((self._stale.base - self._stale.after(line, 0)) @ readings)
        error = np.asarray((tripped - self._moved.base) @ readings) + cover * self._writable
        strength = np.linalg.norm(self._estimator.solver.solve(error[None])[1], axis=1)
        unseen = bool(strength[0] <= _ROUNDING * (1 + np.linalg.norm(cover)))
        return float(not unseen if self._noiseless else self._curve.power(strength)[0]), unseen

    def _recomputed(
        self, observability: Observability, ratios: Floats, known: Floats, secured: Meters | None
    ) -> tuple[int, Ints] | None:
        """The stealthy dimension and the newly exposed nodes, or None if it is unobservable."""
        if observability.unobservable(ratios).size:
            return None
        stealth = StealthEquations(observability, ratios, known, secured=secured)
        return stealth.dimension, np.flatnonzero(self._intact.protected & ~stealth.protected)

    def _without_line(self, line: int) -> tuple[int, Ints] | None:
        """The same without a line and its two meters. A part that is cut off stays in service."""
        network, live = self._network, self._grid.branches.in_service.copy()
        live[network.branch[line] - 1] = False
        grid = replace(self._grid, branches=replace(self._grid.branches, in_service=live))
        gone = network.nodes + line + np.array([0, network.lines])

        def remaining(meters: Meters) -> Meters:
            kept = meters.subset(~np.isin(meters.slot, gone))
            return Meters(grid, kept.slot - np.searchsorted(gone, kept.slot), kept.sigma_mw)

        return self._recomputed(
            Observability(remaining(self._observability.meters)),
            np.delete(self._ratios, line),
            np.delete(self._known, line),
            remaining(self._secured) if self._secured else None,
        )

    def _without_equation(self, line: int) -> tuple[int, Ints]:
        """Where every line has a flow meter, an outage only takes that line's equation away."""
        redundant, line_direction, nodes_by_direction = self._dependence
        change = -1 if self._network.bridges[line] else 0 if redundant[line] else 1
        exposed = np.array(nodes_by_direction.get(line_direction[line], []), dtype=np.int64)
        return self._intact.dimension + change, exposed

    @cached_property
    def _dependence(self) -> tuple[list[Any], list[int], dict[int, list[int]]]:
        """Which lines' equations are redundant, each line's direction, and the nodes by direction.

        This is a randomised test in modular arithmetic. An equation is redundant if a random vector
        of the left null space has an entry for it. Take two random combinations of the equations: a
        line's direction is the ratio of its two weights, and a node's that of its two entries. If
        those are equal, that line's equation alone protects the node, so its trip exposes the node.
        """
        lines = range(self._network.lines)
        whole = StealthEquations(self._observability, self._ratios, self._known, apart=lines)
        redundant = echelon(transposed(whole.rows)).random_solution(len(lines), seed=0)
        weights, trace = whole.random_combination(1)
        other_weights, other_trace = whole.random_combination(2)
        nodes = defaultdict(list)
        for node, direction in enumerate(directions(trace, other_trace).tolist()):
            if direction >= 0:
                nodes[direction].append(node)
        return redundant, directions(weights, other_weights).tolist(), nodes
