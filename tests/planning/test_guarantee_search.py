"""`--objective guarantee` against brute force, by dense algebra, on small random multigraphs."""

from itertools import combinations

import numpy as np
import pytest
from reference import dense_h, random_grid, random_meters

import gridmtd
from gridmtd.guarantee.threshold import bracket, device_share

MEAN, SPREAD = 0.96, 0.04  # of ratios of 0.8 and 1.2: at the mean reactance, and its variance
NEARLY = 1.03  # the bound for a known move is a mean over moves, and here it is at the mean move


class EveryPurchase:
    """Each purchase's bounds. The two flow meters of a branch are alike, so `from` comes first."""

    def __init__(self, grid, names, given=()):
        self.grid, self.names, self.given = grid, list(names), list(given)
        self.branches = grid.network.branch.tolist()
        self.ends = [f"from:{branch}" for branch in self.branches]
        self.bracket = bracket(len(self.branches))
        self.share = device_share(len(self.branches), 30.0).item()

    def bounds(self, devices, meter_sets):
        """For one set of devices, and each of some sets of meters."""
        move = dict.fromkeys(devices, MEAN)
        h, flows = (dense_h(self.grid, move, names) for names in (self.names, self.ends))
        fit, rows = np.linalg.pinv(h, 1e-11), []
        for branch in devices:
            flow = flows[self.branches.index(branch)]
            change = h - dense_h(self.grid, move | {branch: MEAN / 2}, self.names)
            read = change @ flow / (flow @ flow / 2)  # what the meters read of 1 MW on it
            seen = np.sum((read - h @ (fit @ read)) ** 2)
            rows.append(flow * np.sqrt(self.share * SPREAD * seen * (seen > 1e-12)))
        estimated = np.sum((flows @ fit) ** 2, axis=1)
        for meters in meter_sets:
            own = h[[self.names.index(name) for name in (*self.given, *meters)]]
            known = np.maximum(variances(flows, own) - estimated, 0)
            secret = variances(flows, np.vstack([own, *rows])) if rows else known
            if devices and (known <= secret).all():
                known = secret  # devices that only shift the mean move are no purchase
            yield self.bracket * np.sqrt(np.minimum(secret, known) / 30)

    def within(self, most_devices, most_meters):
        offered = [name for name in self.names if name not in self.given]

        def is_new(meters):
            twins = {f"from:{name[3:]}" for name in meters if name.startswith("to:")}
            return twins & set(offered) <= set(meters)

        meter_sets = list(filter(is_new, subsets(offered, most_meters)))
        for devices in subsets(self.branches, most_devices):
            for meters, bounds in zip(meter_sets, self.bounds(devices, meter_sets), strict=True):
                yield devices, meters, bounds

    def of(self, plan):
        return next(self.bounds(list(plan.move), [plan.new_meters]))


def subsets(items, most):
    return [each for count in range(most + 1) for each in combinations(items, count)]


def variances(flows, rows):
    inverse = np.linalg.pinv(rows, 1e-10)
    is_free = np.linalg.norm(flows - flows @ inverse @ rows, axis=1) > 1e-5
    return np.where(is_free, np.inf, np.sum((flows @ inverse) ** 2, axis=1))


def ranking(bounds):
    return np.isinf(bounds).sum(), bounds[np.isfinite(bounds)].max(initial=0)


def drawn(seed):
    rng = np.random.default_rng(seed)
    grid = random_grid(rng, most_buses=5, most_branches=6)
    names = random_meters(grid, rng)
    given = [name for name in names if name.startswith("bus") and rng.random() < 0.15]
    options = {"objective": "guarantee", "meters": names, "protected_meters": given or None}
    return rng, EveryPurchase(grid, names, given), options


def seeds(quick, slow):
    return [*range(quick), *(pytest.param(s, marks=pytest.mark.slow) for s in range(quick, slow))]


@pytest.mark.parametrize("seed", seeds(3, 12))
def test_counts_buy_the_best_purchase(seed):
    rng, every, options = drawn(seed)
    devices, meters = int(rng.integers(1, 4)), int(rng.integers(3))
    plan = gridmtd.plan(every.grid, devices=devices, new_meters=meters, **options)
    unbounded, worst = min(ranking(bounds) for *_, bounds in every.within(devices, meters))
    assert len(plan.move) <= devices
    assert len(plan.new_meters) <= meters
    assert plan.purchase_limits["least_unbounded_branches"] <= unbounded
    assert plan.false_flow["unbounded_branches"] == unbounded
    assert ranking(every.of(plan))[1] <= NEARLY * worst + 1e-5


def priced(rng, every):
    prices = {branch: int(rng.integers(2, 5)) for branch in every.branches}
    candidates = [gridmtd.Candidate(branch, price=price) for branch, price in prices.items()]

    def price_of(devices, meters):
        return sum(map(prices.get, devices)) + 5 * len(meters)

    return {"candidates": candidates, "meter_price": 5}, price_of


@pytest.mark.parametrize("seed", seeds(2, 11))
def test_a_budget_buys_the_best_purchase(seed):
    rng, every, options = drawn(100 + seed)
    (prices, price_of), budget = priced(rng, every), int(rng.integers(5, 14))
    plan = gridmtd.plan(every.grid, budget=budget, **prices, **options)
    unbounded, worst = min(
        ranking(bounds)
        for devices, meters, bounds in every.within(budget // 2, budget // 5)
        if price_of(devices, meters) <= budget
    )
    assert plan.price == price_of(plan.move, plan.new_meters) <= budget
    assert plan.purchase_limits["least_unbounded_branches"] <= unbounded
    assert plan.false_flow["unbounded_branches"] == unbounded
    assert ranking(every.of(plan))[1] <= NEARLY * worst + 1e-5


@pytest.mark.parametrize("seed", seeds(1, 6))
def test_a_target_is_met_at_the_least_price(seed):
    rng, every, options = drawn(200 + seed)
    (prices, price_of), target = priced(rng, every), rng.uniform(8, 30)
    plan = gridmtd.plan(every.grid, max_false_flow=target, **prices, **options)
    assert plan.false_flow["worst_mw"] <= target
    assert plan.purchase_limits["least_price"] <= plan.price
    cheaper = [
        bounds.max()
        for devices, meters, bounds in every.within(int(plan.price) // 2, int(plan.price - 1) // 5)
        if price_of(devices, meters) < plan.price
    ]
    assert NEARLY * min(cheaper, default=np.inf) > target


@pytest.mark.slow
def test_the_first_purchase_is_a_sound_basis_beside_zero_injections(monkeypatch):
    """With no annealing, on which a large grid can spend little."""
    monkeypatch.setattr("gridmtd.planning.purchases.purchase_search._STEPS", [0] * 5)
    plan = gridmtd.plan("case300", objective="guarantee", zero_injection=True)
    assert len(plan.move) + len(plan.new_meters) == plan.purchase_limits["least_items"] < 299
    assert plan.false_flow["worst_mw"] < 60


@pytest.mark.slow
def test_the_first_purchase_is_a_sound_basis_among_injections(monkeypatch):
    """Injections that are taken for their rank alone leave bounds of over 100,000 MW here."""
    monkeypatch.setattr("gridmtd.planning.purchases.purchase_search._STEPS", [0] * 5)
    grid = gridmtd.load("case300")
    flows = 300 + np.random.default_rng(0).choice(411, 123, replace=False)
    meters = gridmtd.Meters.full(grid).subset(np.r_[:300, flows])
    plan = gridmtd.plan(grid, devices=61, new_meters=238, meters=meters)
    assert plan.false_flow["worst_mw"] < 2000


@pytest.mark.slow
def test_windows_on_a_grid_improve_on_the_first_purchase(monkeypatch):
    """As on a large grid, where no window holds it all and the variances are updated."""
    monkeypatch.setattr("gridmtd.planning.purchases.improvement._WHOLE_GRID", 0)
    in_windows = gridmtd.plan("case57", devices=24, new_meters=32).false_flow["worst_mw"]
    monkeypatch.setattr("gridmtd.planning.purchases.purchase_search._STEPS", [0] * 5)
    first = gridmtd.plan("case57", devices=24, new_meters=32).false_flow["worst_mw"]
    assert in_windows < 0.95 * first
