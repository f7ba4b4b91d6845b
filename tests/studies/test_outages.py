from dataclasses import replace

import numpy as np
from hypothesis import given
from reference import (
    dimension,
    exact_h,
    exposed,
    random_grid,
    random_meters,
    random_move,
    rank,
    rngs,
)

import gridmtd


def overloaded(grid, move, key):
    flows, ratings = gridmtd.assess(grid, move).flows, grid.branches.rating_mva
    return {f["branch"] for f in flows if abs(f[key]) > ratings[f["branch"] - 1] + 1e-6}


@given(rngs)
def test_each_outage_matches_a_grid_built_without_it(rng):
    grid = random_grid(rng, 5, 8)
    move, known = random_move(grid, rng), random_move(grid, rng) if rng.random() < 0.3 else {}
    meters = random_meters(grid, rng, move, known)
    result = gridmtd.assess(grid, move, known=known, meters=meters, outages=True)
    assert len(result.outages) == len(grid.branches) + len(move)
    for event in result.outages:
        branch, after, left = event["branch"], grid, meters
        rest = {k: ratio for k, ratio in move.items() if k != branch}
        if event["kind"] == "branch":
            live = np.arange(len(grid.branches)) != branch - 1
            after = replace(grid, branches=replace(grid.branches, in_service=live))
            left = [name for name in meters if name not in (f"from:{branch}", f"to:{branch}")]
        assert event["observable"] == (rank(exact_h(after, rest, left)) == after.network.states)
        if event["observable"]:
            assert event["stealthy_dimension"] == dimension(after, rest, left, known)
            newly = set(exposed(after, rest, left, known)) - set(result.exposed_buses)
            assert event["newly_exposed_buses"] == sorted(newly)
        if not event["splits_island"]:
            added = overloaded(after, rest, "after_mw") - overloaded(after, rest, "before_mw")
            assert {each["branch"] for each in event["added_overloads"]} == added


def test_the_worst_come_first():
    plan = gridmtd.plan("pglib_opf_case118_ieee", method="paper", seed=0)
    frame = gridmtd.assess(plan.grid, plan, outages=True).to_frame()
    assert frame.added_overload_mw[0] > 0
    assert frame.added_overload_mw.is_monotonic_decreasing
    assert frame[frame.added_overload_mw == 0].stealthy_dimension.is_monotonic_decreasing
