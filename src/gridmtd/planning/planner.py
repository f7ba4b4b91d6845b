"""The main job: from a grid and a request to a plan that is operable and exactly assessed."""

from dataclasses import dataclass, fields, replace
from functools import cached_property

import numpy as np

from gridmtd.arrays import Flags
from gridmtd.detection.assessment import Assessment, assess_move, branch_flows
from gridmtd.detection.detector import AlarmRule
from gridmtd.errors import NoAnswerError
from gridmtd.guarantee.closing_meters import closing_choice
from gridmtd.model.candidate import Candidate
from gridmtd.model.limits import DeviceLimits
from gridmtd.model.meters import Meters
from gridmtd.model.money import Budget
from gridmtd.model.move import Move
from gridmtd.model.result import Record, Records, derived, unlisted
from gridmtd.planning.objective import Objective
from gridmtd.planning.objectives import OBJECTIVES
from gridmtd.planning.operability.feasibility import DispatchLimits
from gridmtd.planning.operability.least_cost import cost_bound
from gridmtd.planning.operability.load_periods import LoadPeriods
from gridmtd.planning.placement.allocation import Allocation
from gridmtd.planning.placement.cheapest_cores import CheapestCores
from gridmtd.planning.placement.closing_mix import cheapest_mix, price_curve
from gridmtd.planning.placement.critical_buses import left_exposed
from gridmtd.planning.placement.maximum_coverage import MaximumCoverage
from gridmtd.planning.placement.paper_algorithms import PaperMethod
from gridmtd.planning.problem import Design, PlacementProblem
from gridmtd.planning.purchases.goal import LazyCurve
from gridmtd.planning.request import PlanRequest as PlanRequest
from gridmtd.planning.request import line_mask, placement_problem
from gridmtd.power.measurement_model import MeasurementModel
from gridmtd.stealth.trusted_cores import shortfall_notice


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
        With these candidates, meters and protected meters, and any number of devices. No move has
        less, and a notice says so if none was found that has as little.
    dimension_lower_bound : int
        With this budget too; and with the critical buses, where that is proven to cost dimension.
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
    price : float or None
        Of the new devices, where there are prices; for the objective `guarantee`, with the new
        meters. That objective has no `funds`, `price_curve` or `closing_mix`.
    funds : float or None
        The sum that the bounds are for: the budget or, with none, what the least dimension or the
        cheapest mix spends on devices. None where they are for a number of devices.
    price_curve : tuple of dict or None
        The corners of the least `stealthy_dimension` against the `price` of new devices. Between
        two, each dimension costs the same. With a price for meters, `closing_price` adds those
        that close the rest.
    closing_mix : dict or None
        With a price for meters, the cheapest way to close every attack: devices on `branches` for
        `devices_price`, and tamper-proof `meters` for `meters_price`. Their `price` is `optimal`
        if it meets `price_lower_bound`.
    critical_buses : tuple of int or None
        The buses that were to be protected.
    critical_exposed : tuple of dict or None
        Each such `bus` that is not: the `reason`, `why` in words, and a `meter` that protects it if
        tamper-proof.
    new_meters : tuple of str
        Those of the `protected_meters` that the plan buys.
    false_flow_curve : list of dict or None
        For the objective `guarantee`: the plan, among quick searches that buy less and more. Each
        has its `price`, `devices`, new `meters` and, as in `false_flow`, `unbounded_branches`,
        `worst_mw` and `worst_bounded_mw`.
    purchase_limits : dict or None
        For that objective, what rank proves. No plan within the limits has fewer than
        `least_unbounded_branches`, and `unbounded_optimal` says whether this one has so few. To
        bound every branch takes `least_items` new devices and meters, for at least `least_price`.
        `outlay_optimal` says whether this plan does so for that price or, with none, that number.
    budget : int or None
        The number of devices, with the installed, that the bounds are for, if prices are equal.
    is_mix : bool
        Whether the plan is its `closing_mix`, and so buys tamper-proof meters. Its figures and its
        `price` are still those of the devices alone; `as_bought` has the figures of the whole mix.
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
    price: float | None = None
    funds: float | None = None
    price_curve: tuple[Record, ...] | None = None
    closing_mix: Record | None = None
    critical_buses: tuple[int, ...] | None = None
    critical_exposed: tuple[Record, ...] | None = None
    new_meters: tuple[str, ...] = ()
    false_flow_curve: list[Record] | None = derived(
        lambda p: p.bound_curve and p.bound_curve.points
    )
    purchase_limits: Record | None = None

    sites: Flags = unlisted()  # the lines that were allowed a device
    device_limits: DeviceLimits = unlisted()
    budget: int | None = unlisted()
    is_mix: bool = unlisted(False)
    bound_curve: LazyCurve | None = unlisted(None)
    # These are for `assess` to print: a plan's file has no power flow.
    flows: list[Record] = derived(branch_flows, key=False)
    outages: tuple[Record, ...] | None = unlisted(None)
    ac: Record | None = unlisted(None)

    @cached_property
    def as_bought(self) -> "Plan":
        """The plan with the figures of its devices and any tamper-proof meters that it buys."""
        given, bought = self.scoring.secured, Meters.named(self.grid, self.new_meters)
        if not self.is_mix or (given and np.isin(bought.slot, given.slot).all()):
            return self
        model, alarm = self.scoring.model, self.scoring.alarm
        secured = given.overlaid(bought) if given else bought
        whole = assess_move(model, self.move, alarm, secured=secured)
        exposed = self.critical_exposed and tuple(
            each for each in self.critical_exposed if each["bus"] in whole.exposed_buses
        )
        return replace(
            self,
            scoring=whole.scoring,
            stealthy_dimension=whole.stealthy_dimension,
            shiftable_groups=whole.shiftable_groups,
            weakest_angle_rad=None,
            critical_exposed=exposed,
        )

    def tables(self) -> dict[str, Records]:
        own = {"price_curve": self.price_curve, "critical_exposed": self.critical_exposed}
        own["false_flow_curve"] = tuple(self.false_flow_curve or ())
        if mix := self.closing_mix:
            devices = [{"kind": "device"} | self.grid.branch_record(row) for row in mix["branches"]]
            own["closing_mix"] = (*devices, *({"kind": "meter", "meter": m} for m in mix["meters"]))
        return super().tables() | {name: table for name, table in own.items() if table}

    def _defence(self) -> str:
        if not (self.is_mix or self.objective == "guarantee"):
            return super()._defence()
        price = self.closing_mix["price"] if self.is_mix and self.closing_mix else self.price
        bought = f"{len(self.move)} devices and {len(self.new_meters)} tamper-proof meters"
        return bought if price is None else f"{bought} for {price:,.12g}"

    def _document(self) -> Record:
        return self._figures() | super()._document()  # its own figures go before the long lists


def make_plan(
    model: MeasurementModel,
    request: PlanRequest,
    alarm: AlarmRule,
    closing_meters: bool = False,
) -> Plan:
    """Let the objective choose a move, and then assess it exactly."""
    grid, network = model.grid, model.grid.network
    objective = PaperMethod() if request.method == "paper" else OBJECTIVES[request.objective]()
    model.observability.require_observable(np.ones(network.lines))
    problem, money, notices = placement_problem(model, request, objective, alarm)
    installed = line_mask(grid, request.installed or [])
    design = _design(problem, objective, request)
    sites, allocation, coverage = problem.sites, problem.allocation, problem.coverage
    if design.guaranteed:  # the bounds on the dimension are for as many devices as it has bought
        count = int((~sites.installed[design.lines]).sum())
        allocation = Allocation(sites, Budget.of_devices(network.lines, count))
        coverage = MaximumCoverage(allocation)
    limits, dispatch = problem.limits, problem.dispatch_limits
    del problem  # its surrogate is large, and the assessment needs the room

    is_constrained = objective.accepts_side_constraints and not allocation.is_count
    if is_constrained and not allocation.admits(design.ratios != 1):
        raise NoAnswerError(
            f"the {request.objective} objective found no move that keeps to the budget and "
            "protects the buses named; try the default objective"
        )
    lines = np.flatnonzero((design.ratios != 1) | installed)
    move = Move.of_lines(grid, lines, design.ratios)
    closing_meters = closing_meters or (request.meter_price is not None and not design.guaranteed)
    secured, bought = request.secured, design.meters
    if bought:
        secured = secured.overlaid(bought) if secured else bought
    choose = (
        closing_choice(model, limits.described(lines), request.within) if closing_meters else None
    )
    base = assess_move(model, move, alarm, None, secured, choose, request.errors)
    notices += [
        *design.notices,
        *filter(None, [shortfall_notice(sites.most_gain, sites.most_rank)]),
    ]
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
    budgeted = objective.takes_fewest_devices or (request.devices, request.budget) != (None, None)
    unmoved = sites.unmoved_dimension - len(bought or ())  # each new meter closes one at most
    at_bound = budgeted and not bought and base.stealthy_dimension == unmoved - allocation.rank
    devices = allocation.new_devices + int(sites.installed.sum())
    plan = Plan(
        **{field.name: getattr(base, field.name) for field in fields(base) if field.init},
        method=request.method,
        objective=request.objective,
        seed=request.seed,
        least_stealthy_dimension=max(unmoved - sites.most_gain, 0),
        dimension_lower_bound=max(unmoved - allocation.rank_bound, 0),
        protected_upper_bound=coverage.upper_bound(base.protected_buses) if at_bound else None,
        cost_lower_bound=design.cost_lower_bound,
        hidden_dimension=design.hidden_dimension,
        new_meters=tuple(bought.names) if bought else (),
        sites=sites.allowed,
        budget=devices if budgeted and allocation.has_one_price else None,
        device_limits=limits,
    )
    if found := design.guaranteed:
        plan = replace(
            plan,
            bounds=found.bounds,
            price=found.price,
            limits=_with_prices(plan, money, installed) if money else plan.limits,
            bound_curve=found.curve,
            purchase_limits=found.purchase_limits,
        )
    elif money:
        plan = _priced(plan, request, allocation, money, installed)
    if request.protect is not None:
        nodes = np.unique(np.array(request.protect, dtype=np.int64))
        plan = replace(
            plan,
            critical_buses=tuple(network.bus_id[nodes].tolist()),
            critical_exposed=tuple(left_exposed(plan.scoring, nodes, sites)),
        )
    return plan


def _design(problem: PlacementProblem, objective: Objective, request: PlanRequest) -> Design:
    """The objective's design, made again if the dispatch of some period rules it out."""
    design, own = objective.design(problem), problem.dispatch_limits
    if request.loads_mw is None:
        return design

    def redesign(periods: tuple[DispatchLimits, ...]) -> Design:
        newest, lines = periods[-1], np.flatnonzero(problem.allowed)
        if (cost_bound(newest.dispatcher, problem.limits, lines) or -np.inf) > newest.cap:
            raise NoAnswerError("no move keeps to the cap")  # which spares a long search in vain
        first, *others = periods if own is None else (own, *periods)
        limits, rng = replace(first, periods=tuple(others)), np.random.default_rng(request.seed)
        found = objective.design(replace(problem, dispatch_limits=limits, rng=rng))
        return found if own else replace(found, dispatch=None)  # costs are at the case's own load

    grid, cap = problem.model.grid, request.max_cost_increase
    periods = LoadPeriods(grid, request.loads_mw, cap, request.period_labels)
    return periods.best_design(design, redesign)


def _with_prices(plan: Plan, money: Budget, installed: Flags) -> tuple[Candidate, ...]:
    return tuple(
        device if installed[line] else replace(device, price=float(money.price[line]))
        for line, device in zip(plan.move.lines(plan.grid).tolist(), plan.limits, strict=True)
    )


def _priced(
    plan: Plan, request: PlanRequest, allocation: Allocation, money: Budget, installed: Flags
) -> Plan:
    """The plan with its price and those of its new devices, and what other sums would buy."""
    by_price, lines = allocation.budget.is_money, plan.move.lines(plan.grid).tolist()
    cores = allocation.cores if by_price else CheapestCores(allocation.sites, money)
    mix, is_mix, notices = None, False, plan.notices
    if not cores.are_costs_reached:
        notices += (
            "The price curve is a lower bound. Beside protected injections, equal reactances can "
            "make a dimension dearer than it shows, but never cheaper.",
        )
    if money.meter_price is not None:
        meters = plan.closing_meters or ()
        choose = closing_choice(plan.scoring.model, plan.device_limits, request.within)
        mix = cheapest_mix(cores, money, plan.device_limits, lines, meters, choose)
        is_own = (set(mix["branches"]), tuple(mix["meters"])) == (set(plan.move), meters)
        is_affordable = request.budget is None or mix["price"] <= request.budget
        is_mix = is_own and is_affordable and bool(meters)
        if request.budget is not None and is_affordable and not is_own:
            notices += (
                "--budget buys devices alone, but the cheapest mix of devices and meters that "
                "closes every attack is within it too. Leave --budget out to plan that mix.",
            )
    return replace(
        plan,
        limits=_with_prices(plan, money, installed),
        price=float(money.price_of(lines)),
        funds=allocation.amount if by_price and request.budget is None else request.budget,
        price_curve=tuple(price_curve(cores)),
        closing_mix=mix,
        is_mix=is_mix,
        new_meters=plan.closing_meters or () if is_mix else plan.new_meters,
        notices=notices,
    )
