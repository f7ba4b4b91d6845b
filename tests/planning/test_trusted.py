"""Planning beside protected meters and zero injections, against brute force with exact ranks."""

from fractions import Fraction
from itertools import combinations

import numpy as np
import pytest
from hypothesis import given, settings
from reference import (
    dense_h,
    exact_h,
    general_move,
    grid_of,
    random_grid,
    random_meters,
    rank,
    residual,
    rngs,
)
from scipy import linalg

import gridmtd
from gridmtd import Candidate, InputError
from gridmtd.detection.detector import AlarmRule
from gridmtd.planning.placement.paper_algorithms import algorithm_1
from gridmtd.planning.placement.sites import Sites
from gridmtd.planning.planner import PlanRequest, make_plan
from gridmtd.planning.searches.surrogate import Surrogate, SurrogateScore
from gridmtd.power.measurement_model import MeasurementModel
from gridmtd.stealth import cores
from gridmtd.stealth.principal_angles import PrincipalAngles
from gridmtd.stealth.trusted_meters import TrustedMeters

fewer = settings(max_examples=settings().max_examples // 8)  # each tries every purchase
# The zero injections at buses 3 and 4 hold them level, since both lie halfway between 1 and 2.
BALANCED_BRIDGE = [(1, 3), (3, 2), (1, 4), (4, 2), (3, 4)]


def stealthy(grid, move, meters, protected):
    """The dimension of the attacks that leave no residual and alter no protected meter."""
    old, new, held = (
        exact_h(grid, {}, meters),
        exact_h(grid, move, meters),
        exact_h(grid, {}, protected),
    )
    return 2 * grid.network.states - rank(np.block([[old, new], [held, 0 * held]]))


def scene(rng, equal_reactances=False):
    grid = random_grid(rng, 6, 8)
    if equal_reactances:
        ends = np.c_[grid.branches.from_bus, grid.branches.to_bus]
        grid = grid_of(ends, len(grid.buses), x=0.1)
    meters = random_meters(grid, rng)
    odds = np.array([4.0 if name.startswith("bus") else 1 for name in meters])
    count = min(int(rng.integers(1, 4)), len(meters))
    return grid, meters, rng.choice(meters, count, False, odds / odds.sum()).tolist()


class TrustingShop:
    """A small grid with some meters protected, and the outcome of every purchase on it."""

    def __init__(self, rng):
        self.is_general = rng.random() < 0.5
        self.grid, self.meters, self.protected = scene(rng, not self.is_general)
        grid, meters = self.grid, self.meters
        branches = np.arange(1, len(grid.branches) + 1)
        installed = branches[rng.random(len(branches)) < rng.choice([0, 0.2])].tolist()
        offered = branches[rng.random(len(branches)) < 0.8].tolist()
        tenths = rng.integers(1, rng.choice([2, 30]), len(branches) + 1).tolist()
        self.price = {k: Fraction(tenths[k], 10) for k in offered if k not in installed}
        self.request = {
            "candidates": [Candidate(k, price=tenths[k] / 10) for k in offered],
            "installed": [Candidate(k) for k in installed],
        }
        self.outcomes = []  # price, dimension and protected nodes
        ratios, old = general_move(branches, rng), dense_h(grid, {}, meters)
        guarded = exact_h(grid, {}, self.protected).astype(bool).any(axis=0)
        for count in range(len(self.price) + 1):
            for chosen in combinations(self.price, count):
                move = {k: ratios[k] for k in (*chosen, *installed)}
                shows = np.linalg.norm(residual(dense_h(grid, move, meters), old), axis=0) > 1e-8
                safe = set(np.flatnonzero(shows | guarded).tolist())
                self.outcomes.append((self.total(chosen), self.dimension(move), safe))

    def dimension(self, move, more=()):
        return stealthy(self.grid, move, self.meters, [*self.protected, *more])

    def total(self, branches):
        return sum(self.price.get(k, 0) for k in branches)

    def plan(self, **request):
        read, secured = (gridmtd.Meters.named(self.grid, m) for m in (self.meters, self.protected))
        request = PlanRequest(secured=secured, **self.request, **request)
        return make_plan(MeasurementModel.of(read), request, AlarmRule())

    def least(self, budget=np.inf, protect=frozenset()):
        found = (d for price, d, safe in self.outcomes if price <= budget and protect <= safe)
        return min(found, default=None)


@fewer
@given(rngs)
def test_every_proof_holds_and_is_met_at_general_reactances(rng):
    shop = TrustingShop(rng)
    budget = shop.outcomes[rng.integers(len(shop.outcomes))][0]
    plan, least = shop.plan(budget=float(budget)), shop.least(budget)
    assert shop.total(plan.move) <= budget
    assert (
        plan.dimension_lower_bound <= least <= plan.stealthy_dimension == shop.dimension(plan.move)
    )
    assert plan.least_stealthy_dimension <= shop.least()
    if not any("least dimension is a lower bound" in notice for notice in plan.notices):
        assert plan.least_stealthy_dimension == shop.least()
    assert plan.dimension_optimal or not shop.is_general
    if plan.protected_upper_bound is not None:
        rivals = (o for o in shop.outcomes if o[0] <= budget and o[1] == plan.stealthy_dimension)
        assert plan.protected_upper_bound >= max(len(safe) for _, _, safe in rivals)

    corners = [(point["stealthy_dimension"], point["price"]) for point in plan.price_curve[::-1]]
    is_exact = shop.is_general or not any("lower bound" in notice for notice in plan.notices)
    for left in range(shop.least(), shop.least(0) + 1):
        cheapest = float(min(price for price, d, _ in shop.outcomes if d <= left))
        shown = np.interp(left, *zip(*corners, strict=True))
        assert shown == pytest.approx(cheapest) if is_exact else shown <= cheapest + 1e-9


@fewer
@given(rngs)
def test_the_cheapest_mix_buys_only_the_meters_that_are_still_needed(rng):
    shop, meter = TrustingShop(rng), Fraction(int(rng.integers(20)), 10)
    plan = shop.plan(meter_price=float(meter), **[{}, {"budget": 0.5}][rng.integers(2)])
    mix, least = plan.closing_mix, float(min(price + meter * d for price, d, _ in shop.outcomes))
    assert mix["price_lower_bound"] <= least <= mix["price"]
    assert mix["optimal"] == (mix["price"] == mix["price_lower_bound"]) >= shop.is_general
    assert not set(mix["meters"]) & set(shop.protected)
    move = (
        plan.move if set(mix["branches"]) == set(plan.move) else general_move(mix["branches"], rng)
    )
    assert shop.dimension(move, mix["meters"]) == 0


@fewer
@given(rngs)
def test_critical_buses_need_no_device_where_a_meter_protects_them(rng):
    shop = TrustingShop(rng)
    budget, _, safe = shop.outcomes[rng.integers(len(shop.outcomes))]
    protect = {node for node in safe if rng.random() < 0.7}
    try:
        plan = shop.plan(budget=float(budget), protect=sorted(protect))
    except InputError:  # only where devices protect a bus together, and none does alone
        assert len(shop.meters) < len(gridmtd.Meters.full(shop.grid))
        return
    kept = protect - {each["bus"] - 1 for each in plan.critical_exposed}
    assert kept == protect or len(shop.meters) < len(gridmtd.Meters.full(shop.grid))
    assert shop.total(plan.move) <= budget
    assert plan.dimension_lower_bound <= shop.least(budget, kept) <= plan.stealthy_dimension


@given(rngs)
def test_the_largest_core_meets_devices_everywhere_by_either_basis(rng):
    is_general = rng.random() < 0.5
    grid, meters, protected = scene(rng, not is_general)
    observability = MeasurementModel.of(gridmtd.Meters.named(grid, meters)).observability
    every = np.ones(grid.network.lines, dtype=bool)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(cores, "_TABLEAU_LINES", rng.choice([0, 500]))
        sites = Sites(observability, every, ~every, None, gridmtd.Meters.named(grid, protected))
        core = sites.core_among(every, rng.permutation(len(every)).tolist()).members
    least = stealthy(grid, general_move(np.arange(1, len(every) + 1), rng), meters, protected)
    assert sites.unmoved_dimension == stealthy(grid, {}, meters, protected)
    assert sites.most_rank <= sites.unmoved_dimension - least <= sites.most_gain
    assert sites.most_rank == sites.most_gain == len(core) or not is_general
    alike = {line + 1: 0.8 for line in core}
    assert stealthy(grid, alike, meters, protected) == sites.unmoved_dimension - len(core)

    info = gridmtd.info(grid, meters=meters, protected_meters=protected)
    assert info.least_stealthy_dimension <= least
    counts = {each["kind"]: each["count"] for each in info.obstacles}
    parts = ("bridges", "sparse_regions", "meters_or_fixed_branches")
    assert sum(counts.get(kind, 0) for kind in parts) == info.least_stealthy_dimension
    assert counts.get("too_few_branches", 0) <= least


@fewer
@given(rngs)
def test_algorithm_1_takes_the_branches_that_lower_the_dimension(rng):
    grid, meters, protected = scene(rng)
    observability = MeasurementModel.of(gridmtd.Meters.named(grid, meters)).observability
    order, ratios, move = (
        rng.permutation(grid.network.lines).tolist(),
        general_move(range(10), rng),
        {},
    )
    for line in order:
        trial = move | {line + 1: ratios[line]}
        if stealthy(grid, trial, meters, protected) < stealthy(grid, move, meters, protected):
            move = trial
    trusted = TrustedMeters(observability, gridmtd.Meters.named(grid, protected))
    assert [line + 1 for line in algorithm_1(observability, order, trusted)] == list(move)


def test_no_device_goes_on_a_line_that_equal_reactances_close():
    grid, protected = grid_of(BALANCED_BRIDGE), ["bus:3", "bus:4"]
    plan = gridmtd.plan(grid, protected_meters=protected, candidates=[5], devices=1)
    assert (len(plan.move), plan.stealthy_dimension, plan.least_stealthy_dimension) == (0, 1, 1)
    assert any("already close every attack that a device would" in n for n in plan.notices)
    unbalanced = grid_of(BALANCED_BRIDGE, x=[0.1, 0.2, 0.1, 0.1, 0.1])
    assert gridmtd.plan(unbalanced, protected_meters=protected, candidates=[5]).complete


@fewer
@given(rngs)
def test_the_least_dimension_holds_where_a_balanced_bridge_has_few_meters(rng):
    grid, protected = grid_of([*BALANCED_BRIDGE, (1, 5), (5, 2), (1, 2)]), ["bus:3", "bus:4"]
    meters = list(dict.fromkeys([*protected, *random_meters(grid, rng)]))
    offered = [5, *(k for k in (1, 2, 3, 4, 6, 7, 8) if rng.random() < 0.3)]
    plan = gridmtd.plan(grid, meters=meters, protected_meters=protected, candidates=offered)
    least = stealthy(grid, general_move(offered, rng), meters, protected)
    assert plan.least_stealthy_dimension <= least <= plan.stealthy_dimension
    assert plan.dimension_optimal or any("is a lower bound" in notice for notice in plan.notices)


def test_a_least_dimension_that_is_not_reached_is_said_to_be_a_bound():
    """Equal reactances blind both the protected injections and the few meters here."""
    grid, protected = grid_of([*BALANCED_BRIDGE, (2, 1)]), ["bus:3", "bus:4"]
    meters = [*protected, "from:5", "from:6"]
    plan = gridmtd.plan(grid, meters=meters, protected_meters=protected, candidates=[5, 6])
    least = stealthy(grid, {5: 0.8, 6: 0.9}, meters, protected)
    assert plan.dimension_lower_bound < least == plan.stealthy_dimension
    assert not plan.dimension_optimal
    assert any("The least dimension is a lower bound" in notice for notice in plan.notices)


def test_the_other_line_of_a_coincidence_is_barred_if_the_first_was_needed():
    grid = grid_of([(1, 4), (1, 5), (2, 4), (2, 5), (3, 4), (3, 5), (6, 3), (1, 6), (2, 6)])
    meters = ["bus:2", "bus:4", "bus:5", "from:2", "from:3", "from:8", "to:4", "to:9"]
    protected, offered = ["bus:4", "bus:5"], [1, 2, 5, 6]
    plan = gridmtd.plan(grid, meters=meters, protected_meters=protected, candidates=offered)
    least = stealthy(grid, general_move(offered, np.random.default_rng(0)), meters, protected)
    assert (plan.stealthy_dimension, plan.dimension_optimal) == (least, True)


def test_a_core_is_repaired_where_equal_reactances_make_two_lines_one():
    """Buses 4 and 5 are the star points of two like transformers, and so are always level."""
    grid = grid_of([(1, 4), (1, 5), (2, 4), (2, 5), (3, 4), (3, 5), (1, 2), (2, 3)])
    protected = ["bus:4", "bus:5"]
    for candidates, least in (([1, 2], 1), ([1, 2, 3], 0), ([1, 2, 8], 0)):
        offered = [Candidate(k, price=k) for k in candidates]
        for options in ({}, {"method": "paper"}, {"candidates": offered}):
            options = {"candidates": candidates} | options
            plan = gridmtd.plan(grid, protected_meters=protected, **options)
            assert plan.stealthy_dimension == stealthy(grid, plan.move, None, protected) == least
            assert (len(plan.move), plan.least_stealthy_dimension) == (2 - least, least)


@pytest.mark.parametrize(
    "objective",
    [
        "coverage",
        "cost",
        "paper",
        *(pytest.param(slow, marks=pytest.mark.slow) for slow in ("detection", "worst-case")),
    ],
)
def test_each_objective_takes_the_fewest_devices_beside_what_is_trusted(objective):
    trust = {"protected_meters": ["from:1", "to:4", "bus:6", "bus:13"], "zero_injection": True}
    way = {"method": "paper", "seed": 1} if objective == "paper" else {"objective": objective}
    plan, info = gridmtd.plan("case14", **way, **trust), gridmtd.info("case14", **trust)
    protected = [*trust["protected_meters"], "bus:7"]
    least = stealthy(
        plan.grid, general_move(range(1, 21), np.random.default_rng(0)), None, protected
    )
    assert plan.least_stealthy_dimension == info.least_stealthy_dimension == least
    assert plan.stealthy_dimension == stealthy(plan.grid, plan.move, None, protected)
    assert plan.dimension_optimal or objective == "paper"
    assert len(plan.move) == info.fewest_devices == 13 - 5 - least
    assert not {1, 4} & set(plan.move)


@pytest.mark.slow
@pytest.mark.parametrize("objective", ["hidden", "secrecy"])
def test_objectives_that_give_up_dimension_gain_by_knowing_what_is_trusted(objective):
    protected = [f"from:{branch}" for branch in (1, 2, 3, 4, 8, 9)]  # a tree on the upper network
    blind = gridmtd.plan("case14", objective=objective, devices=5)
    plan = gridmtd.plan("case14", objective=objective, devices=5, protected_meters=protected)
    assert not set(plan.move) & {*range(1, 10), 15}
    before = gridmtd.assess("case14", dict(blind.move), protected_meters=protected)
    assert plan.dimension_lower_bound <= plan.stealthy_dimension <= before.stealthy_dimension
    assert plan.protected_buses >= before.protected_buses


@pytest.mark.parametrize("devices", [12, pytest.param(None, marks=pytest.mark.slow)])
def test_a_hidden_move_leaves_the_state_itself_stealthy_beside_zero_injections(devices):
    plan = gridmtd.plan("case30", objective="hidden", devices=devices, zero_injection=True)
    grid, held = plan.grid, [f"bus:{bus}" for bus in (5, 6, 9, 11, 25, 28)]
    attacks = dense_h(grid)[:, 1:] @ linalg.null_space(dense_h(grid, {}, held)[:, 1:])
    left = residual(dense_h(grid, plan.move), linalg.orth(attacks))
    assert plan.hidden_dimension == attacks.shape[1] - np.linalg.matrix_rank(left, 1e-9)


def test_a_bus_that_a_meter_protects_costs_nothing_under_protect():
    with pytest.raises(InputError, match="too small"):
        gridmtd.plan("case14", devices=1, protect=[1, 9, 13])
    plan = gridmtd.plan(
        "case14", devices=1, protect=[1, 8, 9, 13], protected_meters="from:1", zero_injection=True
    )
    assert (len(plan.move), plan.critical_exposed) == (1, ())


def test_nothing_is_bought_once_the_meters_close_every_attack():
    protected = [f"bus:{bus}" for bus in range(2, 15)]
    for objective in ("coverage", "detection", "worst-case", "cost", "secrecy"):
        plan = gridmtd.plan("case14", devices=3, objective=objective, protected_meters=protected)
        assert (len(plan.move), plan.complete, plan.coverage_optimal) == (0, True, True)
        assert any("already close every attack" in notice for notice in plan.notices)


@pytest.mark.slow
def test_zero_injections_save_devices_and_protect_more_buses():
    blind = gridmtd.assess("case300", dict(gridmtd.plan("case300").move), zero_injection=True)
    plan = gridmtd.plan("case300", zero_injection=True)
    assert plan.dimension_optimal
    assert plan.stealthy_dimension <= blind.stealthy_dimension
    assert len(plan.move) < len(blind.move)
    assert plan.protected_upper_bound >= plan.protected_buses > blind.protected_buses
    assert plan.detection_rate > blind.detection_rate


def test_the_searches_score_as_dense_algebra_does():
    grid, protected = gridmtd.load("case14"), ["bus:7", "from:3", "bus:12"]
    model = MeasurementModel.of(gridmtd.Meters.full(grid))
    secured, move = (
        gridmtd.Meters.named(grid, protected),
        {1: 0.8, 7: 1.15, 15: 0.9, 16: 1.2, 19: 0.85},
    )
    lines, ratios = np.array(list(move)) - 1, gridmtd.Move(move).line_ratios(grid)
    old, held = dense_h(grid), np.isin(model.observability.meters.names, protected)

    def strengths(move):
        return np.linalg.norm(residual(dense_h(grid, move), old * ~held[:, None]), axis=0)

    def angles(move):
        attacks = old[:, 1:] @ linalg.null_space(old[held, 1:])
        return np.sort(linalg.subspace_angles(attacks, dense_h(grid, move)[:, 1:]))[-5:]

    geometry = PrincipalAngles(model, lines, trusted=TrustedMeters(model.observability, secured))
    assert geometry.strengths(ratios, lines) == pytest.approx(
        strengths(move)[grid.network.ends(lines)]
    )
    tangents, slopes = geometry.tangent_slopes(ratios, lines, 5)
    assert tangents == pytest.approx(np.tan(angles(move)), rel=1e-5)
    assert geometry.tangents(ratios, lines, 5) == pytest.approx(tangents, rel=1e-5)
    nudged = [np.tan(angles(move | {k: ratio + 1e-5})) for k, ratio in move.items()]
    assert slopes == pytest.approx((np.array(nudged) - np.tan(angles(move))).T / 1e-5, abs=1e-4)
    assessed = gridmtd.assess(grid, move, protected_meters=protected)
    assert assessed.weakest_angle_rad == pytest.approx(angles(move)[0], rel=1e-5)

    surrogate = Surrogate(model, np.ones(20, dtype=bool), assessed.scoring.curve, secured)
    assert np.sqrt(surrogate.unmoved) == pytest.approx(0.1 * strengths({}), abs=1e-6)
    for line in (2, 14):  # the meter at the from end of one, and at the far end of the other
        for ratio in (0.98, 1.02):
            score = SurrogateScore(surrogate, np.full((20, 2), ratio), 0)
            score.add(line, 0)
            ends = grid.network.ends(np.array([line]))
            change = ((0.1 * strengths({line + 1: ratio})) ** 2 - surrogate.unmoved)[ends]
            assert (
                np.sign(np.array(score._strength) - surrogate.unmoved)[ends] == np.sign(change)
            ).all()


def test_zero_injection_gets_a_notice_where_no_bus_is_empty():
    for function in (gridmtd.info, gridmtd.assess, gridmtd.plan):
        assert any("has no effect" in n for n in function("case5", zero_injection=True).notices)
        assert not any("has no effect" in n for n in function("case9", zero_injection=True).notices)


@pytest.mark.slow
def test_the_other_functions_take_what_is_trusted():
    grid, move = gridmtd.load("case14"), {1: 0.8, 16: 1.2}
    trust, protected = {"protected_meters": "from:20", "zero_injection": True}, ["from:20", "bus:7"]
    space = gridmtd.stealthy_space(grid, move, **trust)
    assert space.dimension == stealthy(grid, move, None, protected) == space.basis.shape[1]
    assert space.security_factor == gridmtd.stealthy_space(grid, move).security_factor
    old = dense_h(grid)
    assert abs(dense_h(grid, {}, protected)[:, 1:] @ space.bias_basis).max() < 1e-9
    assert [space.contains(old[:, bus - 1]) for bus in (12, 13, 8)] == [True, False, False]

    def ranked(**options):
        return {
            each["bus"]
            for each in gridmtd.cost(grid, move, rank_exposed=True, **options).false_loads
        }

    assert ranked() - ranked(**trust) == {4, 13, 14}
    assert (
        "bus 13 alone would show" in gridmtd.cost(grid, move, buses=[12, 13], **trust).notices[-1]
    )
    assert "do not change the dispatch" in gridmtd.cost(grid, move, **trust).notices[-1]
    for plan in gridmtd.cost_curve(grid, points=2, devices=2, **trust).plans:
        assert plan.stealthy_dimension == stealthy(grid, plan.move, None, protected) == 9
    with pytest.warns(UserWarning, match="made with protected meters"):
        gridmtd.stealthy_space(grid, gridmtd.plan(grid, devices=1, **trust))


def test_a_bus_whose_every_meter_is_protected_is_not_among_the_weakest():
    plan = gridmtd.plan("case9", protected_meters=["bus:1", "bus:4", "from:1", "to:1"])
    assert (plan.detectability[0]["protected"], plan.detectability[0]["min_bias_deg"]) == (
        True,
        None,
    )
    assert {each["bus"] for each in plan.weakest_buses} == {*range(2, 10)} - {*plan.exposed_buses}
    assert max(each["min_bias_deg"] for each in plan.weakest_buses) < 90


def test_the_plans_of_a_cost_curve_are_bounded_with_the_protected_meters():
    trust = {"protected_meters": ["from:1", "from:4"], "zero_injection": True}
    for plan in gridmtd.cost_curve("case9", points=2, **trust).plans:
        assert (plan.protected_meters, plan.zero_injection) == (["from:1", "from:4"], True)
        assert plan.false_flow == gridmtd.assess("case9", plan).false_flow
