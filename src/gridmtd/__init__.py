"""Plan moving target defence for power grids.

    >>> import gridmtd
    >>> gridmtd.plan("case14").stealthy_dimension
    6

Names are imported when first used, so that the command starts quickly.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

_HOMES = {
    "api.assess": "assess",
    "api.check": "check",
    "api.cost": "cost",
    "api.moves": "apply_move load_move",
    "api.output": "save",
    "api.plan": "cost_curve plan",
    "api.schedule": "schedule",
    "api.simulate": "simulate",
    "api.matrices": "measurement_matrix stealthy_space",
    "api.info": "info",
    "detection.assessment": "Assessment",
    "stealth.survey": "Info",
    "monitoring.snapshots": "Check",
    "planning.planner": "Plan",
    "studies.pricing": "Cost",
    "planning.scheduler": "Schedule",
    "stealth.space": "StealthySpace",
    "errors": "GridMtdError InputError NoAnswerError",
    "formats.grids.cases": "load",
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
    from gridmtd.api.assess import assess
    from gridmtd.api.check import check
    from gridmtd.api.cost import cost
    from gridmtd.api.info import info
    from gridmtd.api.matrices import measurement_matrix, stealthy_space
    from gridmtd.api.moves import apply_move, load_move
    from gridmtd.api.output import save
    from gridmtd.api.plan import cost_curve, plan
    from gridmtd.api.schedule import schedule
    from gridmtd.api.simulate import simulate
    from gridmtd.detection.assessment import Assessment
    from gridmtd.errors import GridMtdError, InputError, NoAnswerError
    from gridmtd.formats.grids.cases import load
    from gridmtd.model.candidate import Candidate
    from gridmtd.model.grid import Grid
    from gridmtd.model.meters import Meters
    from gridmtd.model.move import Move
    from gridmtd.monitoring.snapshots import Check
    from gridmtd.paper.findings import Reproduction
    from gridmtd.paper.reproduction import reproduce
    from gridmtd.planning.planner import Plan
    from gridmtd.planning.scheduler import Schedule
    from gridmtd.report import figures
    from gridmtd.stealth.space import StealthySpace
    from gridmtd.stealth.survey import Info
    from gridmtd.studies.pricing import Cost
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
