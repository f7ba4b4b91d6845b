"""The main job: from a grid and a brief to a plan that is operable and exactly assessed."""

from dataclasses import dataclass, fields, replace
from typing import Any, Literal, get_args

import numpy as np

from gridmtd.arrays import Flags, Floats, Ints
from gridmtd.detection.assessment import Assessment, assess_move
from gridmtd.detection.detector import AlarmRule
from gridmtd.errors import InputError, NoAnswerError, listed
from gridmtd.model.candidate import Candidate
from gridmtd.model.limits import DEFAULT_RANGE, DeviceLimits
from gridmtd.model.move import Move
from gridmtd.planning.feasibility import DispatchLimits, dispatch_limits, make_feasible
from gridmtd.planning.hidden_ratios import HiddenMove
from gridmtd.planning.least_cost import cheapest, cost_bound
from gridmtd.planning.problem import PlacementProblem
from gridmtd.planning.sites import Placement, Sites
from gridmtd.power.dispatch import Dispatch
from gridmtd.power.observability import Observability
from gridmtd.progress import announce
from gridmtd.stealth.cores import largest_core

Method = Literal["best", "paper"]
ObjectiveName = Literal["coverage", "detection", "worst-case", "cost", "hidden"]

_RUNGS = (1, 0.75, 0.5, 0.25, 0.1, 0)  # of a device's range, for backing off
_RESITINGS = 4


@dataclass(frozen=True)
class PlanRequest:
    """What the planner is asked for. `candidates` of None means every branch."""

    devices: int | None = None
    candidates: list[Candidate] | None = None
    installed: list[Candidate] | None = None
    ratio_range: tuple[float, float] = DEFAULT_RANGE
    method: Method = "best"
    objective: ObjectiveName = "coverage"
    min_move: float | None = None
    max_cost_increase: float | None = None
    seed: int = 0

    def __post_init__(self) -> None:
        for name, kind in (("method", Method), ("objective", ObjectiveName)):
            if (value := getattr(self, name)) not in get_args(kind):
                raise InputError(f"no {name} {value!r}; use {', '.join(get_args(kind))}")
        if self.method == "paper" and self.objective != "coverage":
            raise InputError("the paper's method has no objective to choose; use --method best")
        if self.devices is not None and self.devices < (present := len(self.installed or ())):
            raise InputError(
                f"the budget of {self.devices} devices counts the {present} installed; raise it"
            )


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Plan(Assessment):
    """A move that `plan` chose: its assessment, and how it stands against what is possible."""

    method: str
    objective: str
    seed: int
    least_stealthy_dimension: int  # with these candidates and meters, and any number of devices
    dimension_lower_bound: int  # with this budget too
    protected_upper_bound: int | None  # for plans that reach that bound
    cost_lower_bound: float | None  # for any placement among the candidates
    hidden_dimension: int | None  # before a hidden move's ratios are rounded to floats
    sites: Flags  # the lines that were allowed a device
    device_limits: DeviceLimits

    @property
    def dimension_optimal(self) -> bool:
        return self.stealthy_dimension == self.dimension_lower_bound

    @property
    def coverage_optimal(self) -> bool:
        return self.dimension_optimal and self.protected_buses == self.protected_upper_bound

    def _figures(self) -> dict[str, Any]:
        return super()._figures() | self._values(
            "method objective seed least_stealthy_dimension dimension_lower_bound "
            "dimension_optimal protected_upper_bound coverage_optimal cost_lower_bound "
            "hidden_dimension"
        )

    def to_dict(self) -> dict[str, Any]:
        return self._figures() | self._details()


class Planner:
    def __init__(
        self, observability: Observability, request: PlanRequest, alarm: AlarmRule
    ) -> None:
        self._observability, self._request, self._alarm = observability, request, alarm
        self._grid, self._network = grid, network = observability.meters.grid, observability.network
        observability.require_observable(np.ones(network.lines))
        self._notices: list[str] = []
        self._rng = np.random.default_rng(request.seed)
        least_move = (
            0.1 * (request.objective == "cost") if request.min_move is None else request.min_move
        )
        own = [*(request.candidates or ()), *(request.installed or ())]
        self._limits = DeviceLimits(grid, request.ratio_range, own, least_move)

        self._installed = self._mask(request.installed or [])
        offered = network.movable if request.candidates is None else self._mask(own)
        self._allowed = offered & self._limits.usable
        if (stuck := network.branch[offered & ~self._limits.usable]).size:
            problem = (
                f"branch {listed(stuck)} has no setting within its limits, steps and the least "
                f"move of {least_move:g}"
            )
            if not self._allowed.any():
                raise InputError(
                    f"{problem}; widen the limits or lower --min-move", "branch", stuck
                )
            self._notices.append(f"{problem.capitalize()}, so it does not move.")

        found = dispatch_limits(
            grid, request.max_cost_increase, required=request.objective == "cost"
        )
        self._operation = found if isinstance(found, DispatchLimits) else None
        if isinstance(found, str):
            self._notices.append(f"Cost and feasibility are not checked, since {found}.")

    def _mask(self, candidates: list[Candidate]) -> Flags:
        lines = [self._grid.device_line(each.branch) for each in candidates]
        return np.isin(np.arange(self._network.lines), lines)

    def _designer(self, allowed: Flags, devices: int | None) -> PlacementProblem:
        announce("Finding the least dimension")
        sites = Sites(self._observability, allowed, self._installed, devices)
        return PlacementProblem(sites, self._limits, self._alarm.alpha, self._rng)

    def plan(self, closing_meters: bool = False) -> Plan:
        request, network, operation = self._request, self._network, self._operation
        designer = self._designer(self._allowed, request.devices)
        sites, hidden_dimension = designer.sites, None
        if request.objective == "hidden":
            lines, ratios, after, hidden_dimension = self._hidden(designer)
        else:
            lines, ratios, after = self._operable(designer)
        lines = lines[(ratios[lines] != 1) | self._installed[lines]]
        move = Move.of_lines(self._grid, lines, ratios)
        del designer  # its model is large, and the assessment needs the room
        base = assess_move(self._observability, move, self._alarm, closing_meters=closing_meters)
        if hidden_dimension is not None and hidden_dimension != base.stealthy_dimension:
            self._notices.append(
                f"Rounding the ratios gives dimension {base.stealthy_dimension}; the hidden move "
                f"itself has {hidden_dimension}, which is the figure to rely on."
            )
        bound = None
        if operation and request.objective == "cost":
            bound = cost_bound(operation.dispatcher, self._limits, np.flatnonzero(sites.allowed))
        base = replace(
            base,
            limits=self._limits.described(lines),
            cost_before=operation.before.cost if operation else None,
            cost_after=after.cost if after else None,
            notices=(*base.notices, *self._notices),
        )
        # A hidden move has no budget by default, so the bound for the fewest devices is not its.
        unbudgeted = request.objective == "hidden" and request.devices is None
        at_bound = base.stealthy_dimension == network.states - sites.rank and not unbudgeted
        return Plan(
            **{field.name: getattr(base, field.name) for field in fields(base)},
            method=request.method,
            objective=request.objective,
            seed=request.seed,
            least_stealthy_dimension=network.states - sites.most_rank,
            dimension_lower_bound=network.states - sites.rank,
            protected_upper_bound=sites.most_protected() if at_bound else None,
            cost_lower_bound=bound,
            hidden_dimension=hidden_dimension,
            sites=sites.allowed,
            device_limits=self._limits,
        )

    def _place(self, designer: PlacementProblem, allowed: Flags) -> Placement:
        objective = self._request.objective
        if self._request.method == "paper":
            return designer.published(np.flatnonzero(allowed))
        if objective == "cost" and self._operation:
            return designer.cost(self._operation)
        if objective == "worst-case":
            return designer.worst_case()
        return designer.detection() if objective == "detection" else designer.coverage()

    def _operable(self, designer: PlacementProblem) -> tuple[Ints, Floats, Dispatch | None]:
        """Place and tune; then back off, go for cost, or place again until it is operable."""
        operation, limits, allowed = self._operation, self._limits, self._allowed
        if operation is None:
            placement = self._place(designer, allowed)
            return placement.lines, placement.ratios, None
        first, by_choice = (
            designer,
            self._request.method == "best" and self._request.objective != "cost",
        )
        for attempt in range(_RESITINGS + by_choice):
            if attempt < _RESITINGS:
                placement = self._place(designer, allowed)
            else:
                self._notices.append("The devices are placed for cost, to keep within the limits.")
                placement = first.cost(operation)
            moved, settle = np.flatnonzero(placement.ratios != 1), designer.settler(placement)
            options = np.c_[placement.ratios[moved], limits.ladder(moved, _RUNGS)]
            merit = designer.merit(moved, options)
            merit = np.minimum(merit, merit[:, :1]) - 0.02 * abs(options - options[:, :1])
            ratios, after = make_feasible(
                operation, placement.ratios, moved, options, merit, settle
            )
            if operation.excess(after) > 0 and moved.size:
                ratios = settle(cheapest(operation.dispatcher, operation.before, limits, moved)[0])
                after = operation.dispatcher.solve(ratios)
            if operation.excess(after) <= 0:
                if changed := int((ratios != placement.ratios).sum()):
                    self._notices.append(
                        f"Ratios changed to keep the dispatch within its limits: {changed}."
                    )
                return placement.lines, ratios, after
            allowed = self._without_harmful(designer.sites, allowed, after.gradient * (ratios - 1))
            designer = self._designer(allowed, self._request.devices)
        problem = "no move with the least dimension was found that"
        remedy = "lower --min-move or --devices"
        if not after.feasible:
            raise operation.dispatcher.infeasible(after, f"{problem} is feasible ({remedy})")
        raise NoAnswerError(
            f"{problem} costs at most {operation.cap:,.2f} $/h; the last try costs "
            f"{after.cost:,.2f}. Raise --max-cost-increase, or {remedy}"
        )

    def _without_harmful(self, sites: Sites, allowed: Flags, harm: Floats) -> Flags:
        """Bar the lines that hurt the dispatch most, where the dimension can spare them."""
        for line in np.argsort(-harm, kind="stable")[: min(10, int((harm > 0).sum()))].tolist():
            trial = allowed & (np.arange(len(allowed)) != line)
            if not self._installed[line] and (
                largest_core(self._network, self._observability, trial).size >= sites.rank
            ):
                allowed = trial
        return allowed

    def _hidden(self, designer: PlacementProblem) -> tuple[Ints, Floats, Dispatch | None, int]:
        budget = None if self._request.devices is None else designer.sites.budget
        hidden = HiddenMove(designer.sites, self._limits, designer.worth, budget)
        offset = hidden.tuned(designer.detection_rate, self._rng)
        lines = np.union1d(hidden.lines, np.flatnonzero(self._installed))
        if self._operation is None:
            return lines, hidden.ratios(offset), None, hidden.dimension
        # Any multiple of a hidden move's d is hidden too; the cheapest dispatch may need less.
        for scale in (1, 0.7, 0.5, 0.3, 0.15, 0.05, 0.01, 0.001):
            ratios = hidden.ratios(scale * offset)
            after = self._operation.dispatcher.feasible(ratios)
            if (
                after
                and after.cost <= self._operation.cap
                and hidden.keeps_least_move(scale * offset)
            ):
                if scale < 1:
                    self._notices.append(f"The move is scaled to {scale:.1%} to suit the dispatch.")
                return lines, ratios, after, hidden.dimension
        raise NoAnswerError(
            "no hidden move was found that keeps the dispatch feasible and within its cost; "
            "lower --min-move or --devices, or raise --max-cost-increase"
        )
