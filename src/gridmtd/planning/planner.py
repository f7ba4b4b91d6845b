"""The main job: from a grid and a brief to a plan that is operable and exactly assessed."""

from dataclasses import dataclass, fields, replace

import numpy as np

from gridmtd.arrays import Flags, Floats
from gridmtd.defaults import METHOD, OBJECTIVE, RANGE, SEED, WATCH
from gridmtd.detection.assessment import Assessment, assess_move, branch_flows
from gridmtd.detection.detector import AlarmRule
from gridmtd.errors import InputError, listed
from gridmtd.model.candidate import Candidate
from gridmtd.model.limits import DeviceLimits
from gridmtd.model.move import Move
from gridmtd.model.result import Record, derived, unlisted
from gridmtd.planning.feasibility import dispatch_limits
from gridmtd.planning.objective import Objective
from gridmtd.planning.objectives import OBJECTIVES
from gridmtd.planning.paper_algorithms import PaperMethod
from gridmtd.planning.problem import PlacementProblem
from gridmtd.power.observability import Observability


@dataclass(frozen=True)
class PlanRequest:
    """What the planner is asked for. `candidates` of None means every branch."""

    devices: int | None = None
    candidates: list[Candidate] | None = None
    installed: list[Candidate] | None = None
    lines_only: bool = False
    ratio_range: tuple[float, float] = RANGE
    method: str = METHOD
    objective: str = OBJECTIVE
    min_move: float | None = None
    max_cost_increase: float | None = None
    seed: int = SEED
    watch: int = WATCH
    loads_mw: Floats | None = None

    def __post_init__(self) -> None:
        if self.method not in ("best", "paper"):
            raise InputError(f"no method {self.method!r}; use best, paper")
        OBJECTIVES[self.objective]
        if self.method == "paper" and self.objective != OBJECTIVE:
            raise InputError("the paper's method has no objective to choose; use --method best")
        if self.devices is not None and self.devices < (present := len(self.installed or ())):
            raise InputError(
                f"the budget of {self.devices} devices counts the {present} installed; raise it"
            )


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Plan(Assessment):
    """A move that `plan` chose: its `Assessment`, and how it stands against what is possible.

    Attributes
    ----------
    method, objective : str
        How it was made.
    seed : int
        With which it can be made again.
    least_stealthy_dimension : int
        With these candidates and meters, and any number of devices.
    dimension_lower_bound : int
        With this budget too.
    dimension_optimal : bool
        Whether the plan meets that bound.
    protected_upper_bound : int or None
        The most buses that a plan with this budget, these candidates and that dimension protects.
    coverage_optimal : bool
        Whether the plan meets both bounds.
    cost_lower_bound : float or None
        For the objective `cost`: no placement or ratios among the candidates cost less.
    hidden_dimension : int or None
        For the objective `hidden`: the dimension before the ratios are rounded to floats, which
        is the one to rely on.
    budget : int or None
        The number of devices, with the installed, that the bounds are for.
    """

    method: str
    objective: str
    seed: int
    least_stealthy_dimension: int
    dimension_lower_bound: int
    dimension_optimal: bool = derived(lambda p: p.stealthy_dimension == p.dimension_lower_bound)
    protected_upper_bound: int | None
    coverage_optimal: bool = derived(
        lambda p: p.dimension_optimal and p.protected_buses == p.protected_upper_bound
    )
    cost_lower_bound: float | None
    hidden_dimension: int | None

    sites: Flags = unlisted()  # the lines that were allowed a device
    device_limits: DeviceLimits = unlisted()
    budget: int | None = unlisted()
    # These are for `assess` to print: a plan takes exact data, and its file has no power flow.
    flows: list[Record] = derived(branch_flows, key=False)
    outages: tuple[Record, ...] | None = unlisted(None)
    ac: Record | None = unlisted(None)
    model_error: float = unlisted(0.0)
    meter_error: float = unlisted(0.0)
    detection_rate_if_exact: float | None = unlisted(None)
    zero_injection: bool = unlisted(False)

    def _document(self) -> Record:
        return self._figures() | super()._document()  # its own figures go before the long lists


def make_plan(
    observability: Observability,
    request: PlanRequest,
    alarm: AlarmRule,
    closing_meters: bool = False,
) -> Plan:
    """Let the objective choose a move, and then assess it exactly."""
    grid, network = observability.meters.grid, observability.network
    objective = PaperMethod() if request.method == "paper" else OBJECTIVES[request.objective]()
    problem, notices = _problem(observability, request, objective, alarm)
    design = objective.design(problem)
    sites, limits, dispatch = problem.sites, problem.limits, problem.dispatch_limits
    del problem  # its surrogate is large, and the assessment needs the room

    lines = design.lines[(design.ratios != 1)[design.lines] | sites.installed[design.lines]]
    move = Move.of_lines(grid, lines, design.ratios)
    base = assess_move(observability, move, alarm, closing_meters=closing_meters)
    notices += design.notices
    if why := sites.why_useless():
        notices.append(f"No device can help, since {why}.")
    if design.hidden_dimension not in (None, base.stealthy_dimension):
        notices.append(
            f"Rounding the ratios gives dimension {base.stealthy_dimension}; the hidden move "
            f"itself has {design.hidden_dimension}, which is the figure to rely on."
        )
    base = replace(
        base,
        limits=limits.described(lines),
        cost_before=dispatch.before.cost if dispatch else None,
        cost_after=design.dispatch.cost if design.dispatch else None,
        notices=(*base.notices, *notices),
    )
    budgeted = objective.takes_fewest_devices or request.devices is not None
    at_bound = budgeted and base.stealthy_dimension == network.states - sites.rank
    return Plan(
        **{field.name: getattr(base, field.name) for field in fields(base) if field.init},
        method=request.method,
        objective=request.objective,
        seed=request.seed,
        least_stealthy_dimension=network.states - sites.most_rank,
        dimension_lower_bound=network.states - sites.rank,
        protected_upper_bound=sites.most_protected() if at_bound else None,
        cost_lower_bound=design.cost_lower_bound,
        hidden_dimension=design.hidden_dimension,
        sites=sites.allowed,
        budget=None if not budgeted else sites.budget + int(sites.installed.sum()),
        device_limits=limits,
    )


def _problem(
    observability: Observability, request: PlanRequest, objective: Objective, alarm: AlarmRule
) -> tuple[PlacementProblem, list[str]]:
    """The request in terms of lines, and what the user should know about that."""
    grid, network, notices = observability.meters.grid, observability.network, []
    observability.require_observable(np.ones(network.lines))

    def mask(candidates: list[Candidate]) -> Flags:
        lines = [grid.device_line(each.branch) for each in candidates]
        return np.isin(np.arange(network.lines), lines)

    min_move = objective.min_move if request.min_move is None else request.min_move
    listed_ones = [*(request.candidates or ()), *(request.installed or ())]
    limits = DeviceLimits(grid, request.ratio_range, listed_ones, min_move)
    offered = network.movable if request.candidates is None else mask(listed_ones)
    installed = mask(request.installed or [])
    if request.lines_only:
        offered = offered & (installed | ~grid.transformers[network.branch - 1])
    allowed = offered & limits.usable
    if (stuck := network.branch[offered & ~limits.usable]).size:
        trouble = (
            f"branch {listed(stuck)} has no setting within its limits, steps and the least "
            f"move of {min_move:g}"
        )
        if not allowed.any():
            raise InputError(f"{trouble}; widen the limits or lower --min-move", "branch", stuck)
        notices.append(f"{trouble.capitalize()}, so it does not move.")

    dispatch = dispatch_limits(grid, request.max_cost_increase, required=objective.needs_dispatch)
    if isinstance(dispatch, str):
        notices.append(f"Cost and feasibility are not checked, since {dispatch}.")
    problem = PlacementProblem(
        observability=observability,
        allowed=allowed,
        installed=installed,
        devices=request.devices,
        limits=limits,
        dispatch_limits=None if isinstance(dispatch, str) else dispatch,
        alarm=alarm,
        rng=np.random.default_rng(request.seed),
        watch=request.watch,
        loads_mw=request.loads_mw,
    )
    return problem, notices
