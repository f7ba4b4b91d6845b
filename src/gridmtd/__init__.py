"""Plan moving target defence for power grids.

    >>> import gridmtd
    >>> gridmtd.plan("case14").stealthy_dimension
    6

Names are imported when first used, so that the command starts quickly.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

_HOMES = {
    "api.assessing": "assess",
    "api.checking": "check",
    "api.costing": "cost",
    "api.moves": "apply_move load_move",
    "api.output": "save",
    "api.planning": "cost_curve plan",
    "api.scheduling": "schedule",
    "api.simulating": "simulate",
    "api.spaces": "measurement_matrix stealthy_space",
    "api.surveying": "info",
    "defence.assessment": "Assessment",
    "defence.capacity": "Info",
    "defence.checking": "Check",
    "defence.planner": "Plan",
    "defence.pricing": "Cost",
    "defence.scheduling": "Schedule",
    "defence.space": "StealthySpace",
    "errors": "GridMtdError InputError NoAnswerError",
    "formats.cases": "load",
    "model.candidate": "Candidate",
    "model.grid": "Grid",
    "model.meters": "Meters",
    "model.move": "Move",
    "paper.findings": "Reproduction",
    "paper.reproduction": "reproduce",
    "studies.simulation": "Simulation",
    "studies.tradeoff": "CostCurve",
}

if TYPE_CHECKING:
    from gridmtd.api.assessing import assess
    from gridmtd.api.checking import check
    from gridmtd.api.costing import cost
    from gridmtd.api.moves import apply_move, load_move
    from gridmtd.api.output import save
    from gridmtd.api.planning import cost_curve, plan
    from gridmtd.api.scheduling import schedule
    from gridmtd.api.simulating import simulate
    from gridmtd.api.spaces import measurement_matrix, stealthy_space
    from gridmtd.api.surveying import info
    from gridmtd.defence.assessment import Assessment
    from gridmtd.defence.capacity import Info
    from gridmtd.defence.checking import Check
    from gridmtd.defence.planner import Plan
    from gridmtd.defence.pricing import Cost
    from gridmtd.defence.scheduling import Schedule
    from gridmtd.defence.space import StealthySpace
    from gridmtd.errors import GridMtdError, InputError, NoAnswerError
    from gridmtd.formats.cases import load
    from gridmtd.model.candidate import Candidate
    from gridmtd.model.grid import Grid
    from gridmtd.model.meters import Meters
    from gridmtd.model.move import Move
    from gridmtd.paper.findings import Reproduction
    from gridmtd.paper.reproduction import reproduce
    from gridmtd.report import figures
    from gridmtd.studies.simulation import Simulation
    from gridmtd.studies.tradeoff import CostCurve

__version__ = "1.0.0"
__all__ = [
    "Assessment", "Candidate", "Check", "Cost", "CostCurve", "Grid", "GridMtdError", "Info",
    "InputError", "Meters", "Move", "NoAnswerError", "Plan", "Reproduction", "Schedule",
    "Simulation", "StealthySpace", "apply_move", "assess", "check", "cost", "cost_curve", "figures",
    "info", "load", "load_move", "measurement_matrix", "plan", "reproduce", "save", "schedule",
    "simulate", "stealthy_space",
]  # fmt: skip


def __getattr__(name: str) -> Any:
    if name == "figures":
        return import_module("gridmtd.report.figures")
    for home, names in _HOMES.items():
        if name in names.split():
            return getattr(import_module(f"gridmtd.{home}"), name)
    raise AttributeError(f"module 'gridmtd' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
