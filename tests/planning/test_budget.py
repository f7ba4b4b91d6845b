"""Money and critical buses, against brute force."""

from fractions import Fraction
from itertools import combinations

import numpy as np
import pytest
from hypothesis import given, settings
from reference import (
    dense_h,
    dimension,
    exact_h,
    exposed,
    general_move,
    grid_of,
    random_grid,
    random_meters,
    rank,
    residual,
    rngs,
)
from scipy.optimize import Bounds, LinearConstraint, milp

import gridmtd
from gridmtd import Candidate, InputError
from gridmtd.detection.detector import AlarmRule
from gridmtd.formats.plans import PlanDocument
from gridmtd.formats.tables.lists import read_candidates
from gridmtd.model.money import Budget
from gridmtd.planning.placement.cheapest_cores import CheapestCores
from gridmtd.planning.placement.sites import Sites
from gridmtd.planning.planner import PlanRequest, make_plan
from gridmtd.power.dc import incidence
from gridmtd.power.measurement_model import MeasurementModel
from gridmtd.power.observability import Observability

fewer = settings(max_examples=settings().max_examples // 4)  # each tries every purchase


def planned(grid, meters=None, **request):
    meters = gridmtd.Meters.named(grid, meters) if meters else gridmtd.Meters.full(grid)
    return make_plan(MeasurementModel.of(meters), PlanRequest(**request), AlarmRule())


class Shop:
    """A small random grid with prices in tenths, and the outcome of every purchase on it."""

    def __init__(self, rng):
        self.grid = grid = random_grid(rng, 6, 8)
        self.meters = meters = random_meters(grid, rng)
        branches = np.arange(1, len(grid.branches) + 1)
        installed = branches[rng.random(len(branches)) < rng.choice([0, 0.2])].tolist()
        offered = branches[rng.random(len(branches)) < rng.choice([0.8, 1])].tolist()
        tenths = rng.integers(rng.choice([0, 1]), rng.choice([3, 30]), len(branches) + 1).tolist()
        self.price = {k: Fraction(tenths[k], 10) for k in offered if k not in installed}
        self.request = {
            "candidates": [Candidate(k, price=tenths[k] / 10) for k in offered],
            "installed": [Candidate(k) for k in installed],
        }
        self.outcomes = []  # price, dimension and protected nodes
        ratios, old = general_move(branches, rng), dense_h(grid, {}, meters)
        for count in range(len(self.price) + 1):
            for chosen in combinations(self.price, count):
                new = dense_h(grid, {k: ratios[k] for k in (*chosen, *installed)}, meters)
                left = residual(new, old)
                hidden = grid.network.states - np.linalg.matrix_rank(left, tol=1e-8)
                protected = set(np.flatnonzero(np.linalg.norm(left, axis=0) > 1e-8).tolist())
                self.outcomes.append((self.total(chosen), hidden, protected))

    def total(self, branches):
        return sum(self.price.get(k, 0) for k in branches)

    def plan(self, **request):
        return planned(self.grid, self.meters, **self.request, **request)

    def least(self, budget, protect=frozenset()):
        return min(d for price, d, safe in self.outcomes if price <= budget and protect <= safe)

    def stealthy(self, move, secured):
        """The dimension of the attacks that leave no residual and alter no secured meter."""
        old, new = (exact_h(self.grid, each, self.meters) for each in ({}, move))
        locked = exact_h(self.grid, {}, list(secured))
        both = np.vstack([np.hstack([old, new]), np.hstack([locked, 0 * locked])])
        return 2 * self.grid.network.states - rank(both)


@fewer
@given(rngs)
def test_a_sum_buys_the_least_dimension(rng):
    shop = Shop(rng)
    budget = shop.outcomes[rng.integers(len(shop.outcomes))][0] / int(rng.choice([1, 2]))
    plan = shop.plan(budget=float(budget))
    assert plan.price == float(shop.total(plan.move))
    assert shop.total(plan.move) <= budget
    least = shop.least(budget)
    assert dimension(shop.grid, plan.move, shop.meters) == least == plan.dimension_lower_bound
    most = max(len(safe) for price, d, safe in shop.outcomes if price <= budget and d == least)
    assert plan.protected_buses <= most <= plan.protected_upper_bound

    corners = [(point["stealthy_dimension"], point["price"]) for point in plan.price_curve[::-1]]
    assert corners[0][0] == plan.least_stealthy_dimension
    for left in range(corners[0][0], shop.least(0) + 1):
        cheapest = min(price for price, d, _ in shop.outcomes if d <= left)
        assert np.interp(left, *zip(*corners, strict=True)) == pytest.approx(float(cheapest))


@fewer
@given(rngs)
def test_the_cheapest_mix_closes_every_attack(rng):
    shop, meter = Shop(rng), Fraction(int(rng.integers(20)), 10)
    beside = [{}, {}, {"budget": 1.0}, {"devices": len(shop.request["installed"]) + 1}]
    plan = shop.plan(meter_price=float(meter), **(limit := beside[rng.integers(4)]))
    mix, least = plan.closing_mix, min(price + meter * d for price, d, _ in shop.outcomes)
    assert shop.total(mix["branches"]) + meter * len(mix["meters"]) == least
    assert (mix["price"], mix["price_lower_bound"], mix["optimal"]) == (*[float(least)] * 2, True)
    assert min(point["closing_price"] for point in plan.price_curve) == mix["price"]
    own = mix["branches"] == list(plan.move) and mix["meters"] == list(plan.closing_meters)
    assert own or limit
    move = plan.move if own else general_move(mix["branches"], rng)
    assert shop.stealthy(move, mix["meters"]) == 0


@fewer
@given(rngs)
def test_critical_buses_come_first(rng):
    shop = Shop(rng)
    nodes = np.flatnonzero(rng.random(shop.grid.network.nodes) < 0.5).tolist()
    free = shop.plan(protect=nodes)
    assert free.stealthy_dimension == free.least_stealthy_dimension
    lost = {each["bus"] - 1 for each in free.critical_exposed}
    assert lost == {bus - 1 for bus in exposed(shop.grid, free.move, shop.meters)} & set(nodes)
    for each in free.critical_exposed:
        if each["reason"] != "unmetered":
            assert not any(each["bus"] - 1 in safe for _, _, safe in shop.outcomes)
        if each["reason"] != "isolated":
            assert each["meter"] in shop.meters
            assert exact_h(shop.grid, {}, [each["meter"]])[0, each["bus"] - 1]

    wanted = set(nodes) - lost
    needed = min(price for price, _, safe in shop.outcomes if wanted <= safe)
    budget = needed + Fraction(int(rng.choice([0, 1, 10])), 10)
    whole = len(shop.meters) == shop.grid.network.terminals
    try:
        plan = shop.plan(protect=nodes, budget=float(budget))
    except InputError:
        assert not whole  # a device that no meter sees alone is not counted on
        return
    assert shop.total(plan.move) <= budget
    wanted -= {each["bus"] - 1 for each in plan.critical_exposed if each["reason"] == "unmetered"}
    assert not wanted & {bus - 1 for bus in plan.exposed_buses}
    assert plan.dimension_lower_bound <= shop.least(budget, wanted) <= plan.stealthy_dimension
    assert plan.dimension_optimal or not whole
    if needed and whole:
        with pytest.raises(InputError, match=f"raise --budget to {float(needed):g},"):
            shop.plan(protect=nodes, budget=float(needed) - 0.05)


@pytest.mark.parametrize("seed", range(4))
def test_the_cheapest_cores_of_a_dense_graph_match_an_integer_program(seed):
    """Few nodes and many lines make the forest bind, so that paths are long."""
    rng, nodes = np.random.default_rng(seed), 8
    grid = grid_of(
        [(k, k + 1) for k in range(1, nodes)]
        + [rng.choice(nodes, 2, replace=False) + 1 for _ in range(9)]
    )
    network = grid.network
    price = rng.integers(1, 50, network.lines).astype(float)
    none = np.zeros(network.lines, dtype=bool)
    sites = Sites(Observability(gridmtd.Meters.full(grid)), ~none, none)
    cores = CheapestCores(sites, Budget(price))

    sets = [s for size in range(2, nodes + 1) for s in combinations(range(nodes), size)]
    inside = np.array([np.isin(network.from_index, s) & np.isin(network.to_index, s) for s in sets])
    forests = LinearConstraint(np.kron(np.eye(2), inside), ub=[len(s) - 1 for s in sets] * 2)
    apart = LinearConstraint(np.tile(np.eye(network.lines), 2), ub=1)
    for size, total in enumerate(np.cumsum(cores.marginal_costs), start=1):
        counts = [size, nodes - 1]
        sizes = LinearConstraint(np.kron(np.eye(2), np.ones(network.lines)), counts, counts)
        best = milp(np.r_[price, 0 * price], integrality=1, constraints=[forests, apart, sizes])
        assert float(int(total) * cores.budget.unit) == pytest.approx(best.fun)


@pytest.mark.parametrize("objective", ["coverage", "detection", "worst-case", "cost"])
def test_each_objective_keeps_to_the_side_constraints(objective):
    grid = gridmtd.load("case14")
    candidates = [Candidate(k, price=1 + k * 7 % 5) for k in range(1, 21)]
    plan = planned(grid, objective=objective, candidates=candidates, budget=7, protect=[0, 7, 13])
    assert plan.price == sum(1 + k * 7 % 5 for k in plan.move) <= 7
    assert plan.dimension_optimal
    assert not {1, 14} & set(exposed(grid, plan.move))
    assert plan.critical_buses == (1, 8, 14)
    assert [(e["bus"], e["reason"], e["meter"]) for e in plan.critical_exposed] == [
        (8, "single_branch", "from:14")
    ]


@pytest.mark.parametrize("choice", [{"objective": "hidden"}, {"method": "paper"}])
def test_methods_that_count_take_one_price_and_refuse_side_constraints(choice):
    grid = gridmtd.load("case14")
    plan = planned(grid, budget=0.7, device_price=0.1, **choice)
    assert plan.move == planned(grid, devices=7, **choice).move
    with pytest.raises(InputError, match="one price"):
        planned(grid, budget=7, candidates=[Candidate(k, price=k) for k in range(1, 21)], **choice)
    with pytest.raises(InputError, match="--protect"):
        planned(grid, protect=[0], **choice)


@pytest.mark.parametrize("every", [3, 5])
def test_many_critical_buses_match_an_integer_program(every):
    """Its variables are the devices, the core, and a flow to each bus that avoids the core."""
    grid = gridmtd.load("case57")
    plan = planned(grid, protect=range(0, 57, every), devices=24)
    ends, one = incidence(grid.network).toarray().T, np.eye(grid.network.lines)
    device, core, flow = (np.kron(row, one) for row in np.eye(3))
    constraints = [
        LinearConstraint(device.sum(axis=0), ub=24),
        LinearConstraint(core - device, ub=0),
        LinearConstraint(abs(ends[::every]) @ device, lb=1),
        LinearConstraint(ends[1:] @ flow, 1, 1),
        LinearConstraint(np.r_[flow, -flow] + 56 * np.r_[core, core], ub=56),
    ]
    whole = 1 - flow.sum(axis=0)
    bounds = Bounds(56 * (whole - 1), 56 - 55 * whole)
    best = milp(-core.sum(axis=0), integrality=whole, bounds=bounds, constraints=constraints)
    assert plan.critical_exposed == ()
    assert plan.dimension_lower_bound <= 56 + round(best.fun) == plan.stealthy_dimension


@pytest.mark.parametrize(
    ("request_", "message"),
    [
        ({"budget": 5}, "branch 1, 2, .* has no price; give --device-price"),
        ({"meter_price": 5}, "has no price"),
        ({"candidates": [Candidate(1, price=1), Candidate(2)]}, "branch 2 has no price"),
        ({"budget": -1, "device_price": 1}, "the budget is -1"),
        ({"device_price": float("nan")}, "the device price is nan"),
        ({"meter_price": -2, "device_price": 1}, "the meter price is -2"),
        ({"budget": 5, "devices": 2, "device_price": 1}, "not both"),
        ({"devices": 1, "protect": [0, 13]}, "protect bus 1, 14; raise --devices to 2"),
    ],
)
def test_requests_that_cannot_be_kept(request_, message):
    with pytest.raises(InputError, match=message):
        planned(gridmtd.load("case14"), **request_)


def test_prices_are_read_from_a_table_and_saved_with_a_plan(write):
    grid = gridmtd.load("case14")
    candidates = read_candidates(grid, write("branch,price\n1,0.1\n3,\n12,0.2\n"), [])
    plan = planned(grid, candidates=candidates, device_price=9, budget=0.3)
    saved = PlanDocument(grid, plan.to_dict(), "the plan").move(None)
    assert [(each.branch, each.price) for each in saved.limits] == [(1, 0.1), (12, 0.2)]
    assert plan.price == 0.3
    with pytest.raises(InputError, match=r"row 2.*price is -1"):
        read_candidates(grid, write("branch,price\n1,-1\n"), [])
