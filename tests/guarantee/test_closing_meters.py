"""The closing meters against every other set of the fewest, by dense algebra."""

from itertools import combinations

import numpy as np
import pytest
from reference import dense_h, grid_of, residual
from scipy import linalg

import gridmtd
from gridmtd.model.limits import DeviceLimits
from gridmtd.secrecy.distributions import TowardsLimits


def variances(grid, move, protected, counted=True):
    """Of each line's false flow from one snapshot, up to the share of the devices that counts."""
    flows = dense_h(grid, {}, [f"from:{k + 1}" for k in range(len(grid.branches))])
    rows = [dense_h(grid, {}, protected)]
    for branch in move if counted else ():
        change = dense_h(grid, {branch: 2}) - dense_h(grid)
        seen = np.linalg.norm(residual(dense_h(grid), change)) / np.linalg.norm(flows[branch - 1])
        draws = TowardsLimits(np.array([branch - 1]), DeviceLimits(grid)).typical_ratios()
        rows.append(np.sqrt(0.8) * draws.std() * seen * flows[[branch - 1]])
    evidence = np.vstack(rows)
    unbounded = np.linalg.norm(flows @ linalg.null_space(evidence, 1e-10), axis=1) > 1e-6
    return np.where(unbounded, np.inf, ((flows @ np.linalg.pinv(evidence, 1e-10)) ** 2).sum(axis=1))


def every_closing_set(grid, move, given, count):
    names = [name for name in gridmtd.Meters.full(grid).names if "to" not in name]
    old, new = dense_h(grid), dense_h(grid, move)
    space = linalg.null_space(residual(new, old) / abs(old).max() + 0, 1e-10)
    for chosen in combinations(sorted(set(names) - set(given)), count):
        held = dense_h(grid, {}, [*given, *chosen]) @ space
        if np.linalg.matrix_rank(held, 1e-6) == space.shape[1] - 1:
            yield [*given, *chosen]


def mesh(rng):
    ring = [(bus, bus % 6 + 1) for bus in range(1, 7)]
    chords = [rng.choice(6, 2, replace=False) + 1 for _ in range(4)]
    return grid_of([*ring, *chords], x=np.exp(rng.uniform(-4.5, -1, 10)).round(4))


@pytest.mark.parametrize(
    "seed", [0, 1, *(pytest.param(k, marks=pytest.mark.slow) for k in range(2, 12))]
)
def test_no_set_of_the_fewest_has_a_smaller_worst_bound(seed):
    rng = np.random.default_rng(seed)
    grid, given = mesh(rng), ["bus:2"] * (seed % 2)
    move = {int(k) + 1: float(rng.uniform(0.8, 0.95)) for k in rng.choice(10, 2, replace=False)}
    result = gridmtd.assess(grid, move, closing_meters=True, protected_meters=given or None)
    sets = every_closing_set(grid, move, given, result.stealthy_dimension)
    worst = [variances(grid, move, each).max() for each in sets]
    found = variances(grid, move, [*given, *result.closing_meters]).max()
    assert found <= 1.05 * min(worst) < max(worst)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(6))
def test_where_the_devices_can_be_guessed_the_meters_bound_the_most_lines(seed):
    grid, move = mesh(np.random.default_rng(seed)), {1: 0.8, 4: 0.9}
    on_off = [gridmtd.Candidate(k, min_ratio=ratio, max_ratio=ratio) for k, ratio in move.items()]
    plan = gridmtd.plan(grid, candidates=on_off, within=3, closing_meters=True)  # 1 guess in 8
    move, closing = dict(plan.move), list(plan.closing_meters)
    sets = every_closing_set(grid, move, [], len(closing))
    fewest = min(np.isinf(variances(grid, move, each, counted=False)).sum() for each in sets)
    assert np.isinf(variances(grid, move, closing, counted=False)).sum() == fewest


def test_the_worst_line_of_case57_is_one_that_no_closing_meter_can_help():
    """Its flow is fixed by the devices alone, and the fewest meters leave no row to spare."""
    plan = gridmtd.plan("case57", closing_meters=True)
    closed = gridmtd.assess("case57", plan, protected_meters=plan.closing_meters)
    assert (closed.stealthy_dimension, closed.false_flow["unbounded_branches"]) == (0, 0)
    floor = plan.false_flow["worst_bounded_mw"]
    assert closed.false_flow["worst_mw"] == pytest.approx(floor, rel=1e-3)
