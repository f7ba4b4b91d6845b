"""Detection against cost: the best plan found under each of a range of cost caps."""

from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from gridmtd.detection.detector import AlarmRule
from gridmtd.errors import NoAnswerError
from gridmtd.model.result import Record, Records, Result, derived, unlisted
from gridmtd.planning.planner import Plan, PlanRequest, make_plan
from gridmtd.power.measurement_model import MeasurementModel

_POINT_KEYS = ("cost_after", "cost_change_percent", "detection_rate", "stealthy_dimension")


def _point(plan: Plan) -> Record:
    return {key: getattr(plan, key) for key in _POINT_KEYS}


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class CostCurve(Result):
    """Detection against cost.

    Attributes
    ----------
    plans : tuple of Plan
        In rising cost. Each detects more than any cheaper one that was found.
    case : str
        The grid's name.
    points : list of dict
        Each plan's `cost_after`, `cost_change_percent`, `detection_rate` and `stealthy_dimension`.
    """

    plans: tuple[Plan, ...] = unlisted()
    case: str = derived(lambda curve: curve.plans[0].case)
    points: list[Record] = derived(lambda curve: [_point(plan) for plan in curve.plans])

    def tables(self) -> dict[str, Records]:
        return {"points": self.points}

    def _headline(self) -> str:
        first, last = self.plans[0], self.plans[-1]
        return f"{self.case}: detection {first.detection_rate:.1%} to {last.detection_rate:.1%}"


def trace_cost_curve(
    model: MeasurementModel, request: PlanRequest, alarm: AlarmRule, points: int
) -> CostCurve:
    """The Pareto front by the ε-constraint method: plan for detection under evenly spaced caps."""

    def planned(**changes: Any) -> Plan:
        return make_plan(model, replace(request, **changes), alarm)

    plans = [planned(objective="cost"), planned(objective="detection")]
    low, high = (plan.cost_change_percent or 0.0 for plan in plans)
    for cap in np.linspace(low, high, points)[1:-1].tolist() if high - low > 1e-6 else ():
        with suppress(NoAnswerError):  # the cheapest plan meets this cap, and stands for it
            plans.append(planned(objective="detection", max_cost_increase=cap))
    front: list[Plan] = []
    plans.sort(key=lambda plan: (round(plan.cost_change_percent or 0, 5), -plan.detection_rate))
    for plan in plans:
        if not front or plan.detection_rate > front[-1].detection_rate:
            front.append(plan)
    return CostCurve(plans=tuple(front))
