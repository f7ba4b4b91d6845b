from itertools import product

import numpy as np
import pytest
from dense_bounds import dense_bounds, projections, quietest
from hypothesis import given
from reference import dense_h, grid_of, random_grid, random_meters, rngs

import gridmtd
from gridmtd.guarantee.draw_moments import DrawMoments
from gridmtd.guarantee.line_bounds import LineBounds
from gridmtd.guarantee.threshold import bracket, branch_threshold, device_share
from gridmtd.model.data_errors import DataErrors
from gridmtd.model.limits import DeviceLimits
from gridmtd.power.measurement_model import MeasurementModel
from gridmtd.secrecy.distributions import EitherLimit, TowardsLimits

LOOP = [(1, 2), (2, 3), (3, 4), (4, 5), (5, 1)]


def bounds_of(grid, branches, meters=None, protected=(), sigma=1.0, **options):
    read = gridmtd.Meters.named(grid, meters or gridmtd.Meters.full(grid).names, sigma)
    lines = np.array([grid.line_index(each) for each in branches], dtype=np.int64)
    draws = options.pop("draws", None) or DrawMoments.of(EitherLimit(lines, DeviceLimits(grid)))
    secured = gridmtd.Meters.named(grid, protected)
    return LineBounds(MeasurementModel.of(read), draws, secured, **options)


def every_move(branches):
    return [dict(zip(branches, r, strict=True)) for r in product((0.8, 1.2), repeat=len(branches))]


def random_defence(rng):
    grid = random_grid(rng)
    count = int(rng.integers(min(len(grid.branches), 4) + 1))
    branches = sorted((rng.choice(len(grid.branches), count, replace=False) + 1).tolist())
    meters = random_meters(grid, rng, *every_move(branches)[:1])
    protected = [name for name in meters if rng.random() < rng.choice([0, 0.15, 0.4])]
    return grid, branches, meters, protected, rng.uniform(0.5, 2, len(meters))


@given(rngs)
def test_the_bound_covers_all_that_can_be_added_and_exists_exactly_where_that_has_one(rng):
    grid, branches, meters, protected, sigma = random_defence(rng)
    ours = bounds_of(grid, branches, meters, protected, sigma).bound_mw
    size = bracket(grid.network.lines)
    dense = dense_bounds(grid, every_move(branches), meters, protected, sigma, bracket=size)
    assert list(np.isinf(ours)) == list(np.isinf(dense))
    assert (ours >= 0.97 * dense - 1e-5).all()
    assert (ours <= 1.45 * dense + 0.8 * size * sigma.max() / np.sqrt(30)).all()


@given(rngs)
def test_against_a_known_move_the_bound_is_the_dense_one(rng):
    grid, _, meters, protected, sigma = random_defence(rng)
    ours = bounds_of(grid, [], meters, protected, sigma, within=12)
    dense = dense_bounds(grid, [{}], meters, protected, sigma, 12, bracket(grid.network.lines))
    assert ours.known_move_mw == pytest.approx(dense, rel=1e-6, abs=1e-5)
    assert list(ours.bound_mw) == list(ours.known_move_mw)


def test_a_known_move_is_averaged_over_the_draws():
    grid, protected = grid_of(LOOP), ["from:1", "from:2", "bus:4", "to:4"]
    meters, moves = gridmtd.Meters.full(grid).names, every_move([1, 3, 5])
    variance = np.mean([quietest(grid, [move], meters, protected)[0] for move in moves], axis=0)
    ours = bounds_of(grid, [1, 3, 5], protected=protected).known_move_mw
    assert ours == pytest.approx(bracket(5) * np.sqrt(variance / 30), rel=0.04)


def test_the_sparse_factors_agree_with_dense_algebra_on_a_large_grid():
    grid, rng = gridmtd.load("case300"), np.random.default_rng(0)
    meters = gridmtd.Meters.full(grid).names
    protected = [name for name in meters if rng.random() < 0.45]
    dense = dense_bounds(grid, [{}], meters, protected, bracket=bracket(411))
    assert 0 < np.isinf(dense).sum() < 100
    assert bounds_of(grid, [], protected=protected).bound_mw == pytest.approx(dense, 1e-3, 1e-3)


def test_devices_that_move_together_in_series_give_next_to_no_evidence():
    grid, coins = grid_of(LOOP), np.random.default_rng(0).choice([0.8, 1.2], (2, 64))
    made, meters = coins[[0, 0]], gridmtd.Meters.full(grid).names
    made[1, :4] = 2 - made[1, :4]
    draws = DrawMoments.of_samples(np.array([0, 1]), coins).as_dispatched(coins, made, True)
    dense = dense_bounds(grid, [{1: one, 2: other} for one, other in made.T], meters)
    tied, free = bounds_of(grid, [1, 2], draws=draws), bounds_of(grid, [1, 2])
    assert (tied.bound_mw[:2] > 1.8 * free.bound_mw[:2]).all()
    assert tied.bound_mw[:2] / dense[:2] == pytest.approx(1.25, abs=0.14)


def test_the_share_of_the_evidence_catches_a_false_flow_through_devices_in_series():
    """Here the evidence is at its most uneven. At the dense bound the test misses too often."""
    edges = [(bus, bus % 9 + 1) for bus in range(1, 10)]
    grid, rng, branches = grid_of(edges), np.random.default_rng(0), list(range(1, 9))
    meters, moves = gridmtd.Meters.full(grid).names, every_move(branches)
    variance, added = (each[8] for each in quietest(grid, moves, meters))
    energy = np.array([added @ projections(grid, move, meters)[0] @ added for move in moves])
    strength = np.sqrt(rng.choice(energy, (20_000, 30)).sum(axis=1))

    def caught(mw):
        return (mw * strength + rng.standard_normal(20_000) > branch_threshold(9)).mean()

    assert caught(bracket(9) * np.sqrt(variance / 30)) < 0.92
    assert (
        0.95 <= caught(np.sqrt(0.8) * bounds_of(grid, branches).bound_mw[8]) < 0.99
    )  # unscattered


def test_luck_counts_for_less_over_more_moves_and_a_few_moves_can_be_guessed():
    shares = device_share(186, np.array([5, 30, 3000]))
    assert list(shares) == sorted(shares)
    assert shares[-1] == pytest.approx(0.8, abs=0.01)
    grid = grid_of(LOOP)
    assert np.isinf(bounds_of(grid, [1], within=4).bound_mw).all()  # 1 guess in 16 is right
    assert np.isfinite(bounds_of(grid, [1], within=5).bound_mw[0])


@pytest.mark.parametrize("candidate", [{}, {"step": 0.15}, {"min_ratio": 1.0, "max_ratio": 1.3}])
def test_the_moments_are_those_of_real_draws(candidate):
    grid = grid_of(LOOP)
    limits = DeviceLimits(grid, own=[gridmtd.Candidate(1, **candidate)])
    for kind in (TowardsLimits, EitherLimit):
        distribution = kind(np.array([0]), limits)
        moments, drawn = (
            DrawMoments.of(distribution),
            distribution.draw(40_000, np.random.default_rng(1)),
        )
        assert moments.mean == pytest.approx(1 / (1 / drawn).mean(), abs=0.003)
        assert moments.variance == pytest.approx((1 / drawn).var() * moments.mean**4, rel=0.03)


def test_errors_in_the_data_set_a_floor_that_more_moves_do_not_lower():
    """The floor is the spread, over worn grids, of what the protected meters alone would say."""
    grid, rng = gridmtd.load("case9"), np.random.default_rng(0)
    meters, flows = gridmtd.Meters.full(grid).names, [f"from:{k}" for k in range(1, 10)]
    h, injection = dense_h(grid), grid.network.injection_mw - np.eye(9)[0] * 5.3
    false = []
    for _ in range(2000):
        worn = dense_h(grid, dict(enumerate(np.exp(0.02 * rng.standard_normal(9)), start=1)))
        angles = np.linalg.lstsq(worn[:9], injection)[0]
        readings = worn @ angles * (1 + 0.005 * rng.standard_normal(len(meters)))
        by_all, by_protected = (
            np.linalg.lstsq(h[r], readings[r])[0] for r in (slice(27), slice(9, 17))
        )
        false.append(h[9:18] @ (by_all - by_protected))
    ours = bounds_of(grid, [], protected=flows[:8], within=10**6, errors=DataErrors(2, 0.5))
    assert ours.bound_mw == pytest.approx(bracket(9) * np.std(false, axis=0), rel=0.15)


def ladder(count):
    """Each rung magnifies the false flow on the one before by 2 + √3, through the injections."""
    rungs, buses = [(2 * k + 1, 2 * k + 2) for k in range(count)], range(1, 2 * count - 1)
    grid = grid_of([*rungs, *((bus, bus + 2) for bus in buses)])
    return bounds_of(grid, [], protected=["from:1", *(f"bus:{bus}" for bus in buses)])


def test_a_chain_of_injections_keeps_its_digits_where_the_normal_equations_lose_them():
    along = ladder(16).bound_mw[:16]
    assert along[5:] / along[4:-1] == pytest.approx(2 + np.sqrt(3), rel=1e-3)


def test_a_bound_that_is_beyond_floating_point_is_given_as_none():
    ours = ladder(40)
    assert ours.exact.bounded.all()
    assert np.isinf(ours.bound_mw[30:40]).all()


def test_a_stiff_line_among_weak_devices_changes_no_other_bound():
    count = 400  # buses round one loop, whose devices are each worth little
    edges = [(bus, bus % count + 1) for bus in range(1, count + 1)]
    found = [
        bounds_of(
            grid_of(edges, x=np.r_[np.full(count - 1, 0.5), x]), range(1, 399), None, ["to:400"]
        )
        for x in (1e-3, 1e-7)
    ]
    assert found[1].bound_mw[:399] == pytest.approx(found[0].bound_mw[:399], rel=1e-3)


def test_errors_in_reactances_follow_the_secret_in_part_and_so_widen_a_devices_bound():
    """The floor is the spread, over worn grids, of the lock-in's estimate from every move."""
    grid, rng, branches = gridmtd.load("case9"), np.random.default_rng(0), [2, 5, 8]
    meters, moves = gridmtd.Meters.full(grid).names, every_move(branches)
    injection = grid.network.injection_mw - np.eye(9)[0] * 5.3
    mean = dict.fromkeys(branches, 0.96)  # the ratio at the mean reactance
    # What each device's own meters read of 1 MW, and each move's change in its reactance.
    own = np.array(
        [
            (dense_h(grid, {k: 2}) - dense_h(grid))[:, grid.branches.from_bus[k - 1] - 1]
            for k in branches
        ]
    )
    own /= abs(own).max(axis=1, keepdims=True)
    changes = [np.array([[0.96 / move[k] - 1] for k in branches]) for move in moves]
    tests = [c * own @ projections(grid, m, meters)[0] for c, m in zip(changes, moves, strict=True)]
    unit = 0.2**2 * np.vecdot(own @ projections(grid, mean, meters)[0], own)
    false = []
    for _ in range(300):
        wear, total = np.exp(0.02 * rng.standard_normal(9)), 0
        for move, test in zip(moves, tests, strict=True):
            worn = dense_h(grid, {k: move.get(k, 1) * wear[k - 1] for k in range(1, 10)})
            total += test @ worn @ np.linalg.lstsq(worn[:9], injection)[0]
        false.append(total / len(moves) / unit)
    ours = bounds_of(grid, branches, within=10**6, errors=DataErrors(2, 0)).bound_mw
    assert ours[np.array(branches) - 1] == pytest.approx(
        bracket(9) * np.std(false, axis=0), rel=0.3
    )
