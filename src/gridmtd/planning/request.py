"""What the planner is asked for, and the placement problem that this poses."""

import math
import sys
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from gridmtd.arrays import Flags, Floats, Ints
from gridmtd.defaults import METHOD, OBJECTIVE, RANGE, SEED, WATCH, WITHIN, LeftOut
from gridmtd.detection.detector import AlarmRule
from gridmtd.errors import InputError, listed
from gridmtd.model.candidate import Candidate
from gridmtd.model.data_errors import DataErrors
from gridmtd.model.grid import Grid
from gridmtd.model.limits import DeviceLimits
from gridmtd.model.meters import Meters
from gridmtd.model.money import Budget, decimal
from gridmtd.planning.objective import Objective
from gridmtd.planning.objectives import OBJECTIVES
from gridmtd.planning.operability.feasibility import dispatch_limits
from gridmtd.planning.problem import PlacementProblem
from gridmtd.planning.purchases.goal import BoundGoal, BoundsOf, FalseFlowLimit
from gridmtd.power.measurement_model import MeasurementModel

# Within these, every sum of prices and every ratio of two is an ordinary float.
_LEAST_PRICE, _MOST_PRICE = 1e-100, 1e100


@dataclass(frozen=True)
class PlanRequest:
    """What the planner is asked for. `candidates` of None means every branch.

    `budget` is money, and `device_price` serves for the candidates that have no price of their own.
    `protect` lists nodes. `loads_mw` is periods by nodes, and notices use their `period_labels`.
    `secured` has the meters that are protected already, and any zero injections.
    """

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
    budget: float | None = None
    device_price: float | None = None
    meter_price: float | None = None
    protect: Sequence[int] | Ints | None = None
    period_labels: Sequence[str] | None = None
    secured: Meters | None = None
    errors: DataErrors = field(default_factory=DataErrors)
    within: int = WITHIN
    new_meters: int | None = None
    max_false_flow: FalseFlowLimit | None = None
    bounds_of: BoundsOf | None = None  # which an objective that buys meters needs

    def __post_init__(self) -> None:
        if self.method not in ("best", "paper"):
            raise InputError(f"no method {self.method!r}; use best, paper")
        buys_meters = OBJECTIVES[self.objective].buys_meters
        if not buys_meters and (self.new_meters, self.max_false_flow) != (None, None):
            flag = "--max-false-flow" if self.new_meters is None else "--new-meters"
            raise InputError(f"{flag} is for --objective guarantee; use that, or leave it out")
        if self.method == "paper" and self.objective != OBJECTIVE:
            raise InputError("the paper's method has no objective to choose; use --method best")
        if self.devices is not None and self.devices < (present := len(self.installed or ())):
            raise InputError(
                f"the budget of {self.devices} devices counts the {present} installed; raise it"
            )
        _require_amount("the budget", self.budget, 0, sys.float_info.max)
        _require_amount("the device price", self.device_price)
        _require_amount("the meter price", self.meter_price)
        for each in self.candidates or ():
            _require_amount(f"the price of branch {each.branch}", each.price)
        if self.budget is not None and self.devices is not None and not buys_meters:
            raise InputError("give --budget, a sum of money, or --devices, a count; not both")


def _require_amount(
    name: str, amount: float | None, least: float = _LEAST_PRICE, most: float = _MOST_PRICE
) -> None:
    if amount is None or amount == 0:
        return
    if not 0 < amount < math.inf:
        raise InputError(f"{name} is {amount}; it must be a finite number, 0 or more")
    if amount > most:
        raise InputError(f"{name} is too large, above {most:g}; use a larger unit of money")
    if amount < least:
        raise InputError(f"{name} is too small, below {least:g}; give 0, or use a smaller unit")


def placement_problem(
    model: MeasurementModel, request: PlanRequest, objective: Objective, alarm: AlarmRule
) -> tuple[PlacementProblem, Budget | None, list[str]]:
    """What the objective is to solve, any prices even if it ignores them, and notices."""
    grid, network = model.grid, model.grid.network
    allowed, limits, notices = _allowed_lines(grid, request, objective.min_move)
    present = line_mask(grid, request.installed or [])
    buys_none = objective.buys_meters and request.devices == present.sum()
    money = _money_budget(grid, request, allowed & ~present & (not buys_none))
    installed, devices = present, request.devices
    if installed.any() and not (allowed & ~installed & ~network.bridges).any():
        # With nothing left to buy, this is a budget that covers every candidate. Posed as that, it
        # gets the very same plan from any objective.
        installed, devices = np.zeros_like(installed), devices or int(installed.sum())
    uses_prices = objective.accepts_side_constraints or request.budget is not None
    if objective.buys_meters:
        budget = Budget.of_devices(network.lines, None)
    elif money and uses_prices and devices is None:
        budget = money
    else:
        count = None if devices is None else devices - int(installed.sum())
        budget = Budget.of_devices(network.lines, count)

    dispatch = dispatch_limits(
        grid,
        request.max_cost_increase,
        required=objective.needs_dispatch,
        notices=notices,
        when="" if request.loads_mw is None else " at the case's own load",
    )
    problem = PlacementProblem(
        model=model,
        allowed=allowed,
        installed=installed,
        budget=budget,
        limits=limits,
        dispatch_limits=dispatch,
        alarm=alarm,
        rng=np.random.default_rng(request.seed),
        watch=request.watch,
        loads_mw=request.loads_mw,
        secured=request.secured,
        errors=request.errors,
        within=request.within,
        protect=None if request.protect is None else np.isin(range(network.nodes), request.protect),
    )
    if objective.buys_meters:
        assert request.bounds_of is not None
        count = None if request.devices is None else request.devices - int(present.sum())
        terms = count, request.new_meters, money, request.max_false_flow, problem.protect
        goal = BoundGoal(request.bounds_of, present, *terms)
        return replace(problem, protect=None, goal=goal), money, notices
    if not (problem.allocation.is_count or objective.accepts_side_constraints):
        name = "--method paper" if request.method == "paper" else f"--objective {request.objective}"
        raise InputError(
            f"{name} cannot keep to --protect; leave one of them out"
            if problem.sites.required.any()
            else f"{name} counts devices, so under --budget they must all have one price above 0; "
            "give --devices instead"
        )
    new = problem.sites.allowed & ~present
    if money and not budget.is_money and len(set(money.price[new])) > 1:
        notices.append(
            "The devices are chosen by count, so their prices are only added up. To choose by "
            "price, use the default objective and method, with --budget in place of --devices."
        )
    return problem, money, notices


def line_mask(grid: Grid, devices: list[Candidate]) -> Flags:
    lines = [grid.device_line(each.branch) for each in devices]
    return np.isin(np.arange(grid.network.lines), lines)


def _allowed_lines(
    grid: Grid, request: PlanRequest, usual_min_move: float
) -> tuple[Flags, DeviceLimits, list[str]]:
    """The lines that may take a device or have one, what those devices can do, and notices."""
    network = grid.network
    min_move = usual_min_move if request.min_move is None else request.min_move
    listed_ones = [*(request.candidates or ()), *(request.installed or ())]
    own, notices = _within_range(listed_ones, request.ratio_range)
    limits = DeviceLimits(grid, request.ratio_range, own, min_move)
    offered = network.movable if request.candidates is None else line_mask(grid, listed_ones)
    if request.lines_only:
        installed = line_mask(grid, request.installed or [])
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
    priced = [each.price is not None for each in request.candidates or ()]
    if request.device_price is not None and priced and all(priced):
        notices.append("--device-price is not used, since every candidate has a price of its own.")
    return allowed, limits, notices


def _within_range(
    devices: list[Candidate], ratio_range: tuple[float, float]
) -> tuple[list[Candidate], list[str]]:
    """The devices, held to a range that the user chose, and notices of where the two differ.

    The default range only serves the devices that have no limits of their own.
    """
    low, high = ratio_range
    if isinstance(ratio_range, LeftOut) or not 0 < low <= high:  # `DeviceLimits` refuses that
        return devices, []
    held, narrowed, not_widened = [], set(), set()
    for device in devices:
        least, most = device.min_ratio or low, device.max_ratio or high
        if least < low or most > high:
            narrowed.add(device.branch)
        if least > low or most < high:
            not_widened.add(device.branch)
        least, most = max(least, low), min(most, high)
        if least > most:
            least = most = 1.0  # no setting is left, and it idles
        has_own = device.min_ratio or device.max_ratio
        held.append(replace(device, min_ratio=least, max_ratio=most) if has_own else device)
    return held, [
        f"--range {low:g}:{high:g} {effect} the limits given for branch {listed(sorted(branches))}."
        for effect, branches in (("narrows", narrowed), ("does not widen", not_widened - narrowed))
        if branches
    ]


def _money_budget(grid: Grid, request: PlanRequest, new: Flags) -> Budget | None:
    """None if nothing has a price. Otherwise every `new` line needs one: there is no default."""
    own = [each for each in request.candidates or () if each.price is not None]
    if not own and {request.budget, request.device_price, request.meter_price} == {None}:
        return None
    price = np.full(
        len(new), np.nan if request.device_price is None else request.device_price, float
    )
    for candidate in own:
        price[grid.device_line(candidate.branch)] = candidate.price
    if (missing := grid.network.branch[new & np.isnan(price)]).size:
        raise InputError(
            f"branch {listed(missing)} has no price; give --device-price, or a price for each "
            "branch in a column 'price' of the candidates",
            "branch",
            missing,
        )
    amount = None if request.budget is None else decimal(request.budget)
    meter_price = None if request.meter_price is None else decimal(request.meter_price)
    return Budget(np.where(new, price, 0.0), amount, meter_price)
