"""Under critical buses, a dimension is called the least only where that is proven."""

from itertools import combinations

import numpy as np
from reference import dimension, exposed, general_move, grid_of

import gridmtd
from gridmtd import Candidate
from gridmtd.planning.placement import critical_buses
from gridmtd.report.wording import dimension_claim

EDGES = [(1, 2), (2, 3), (3, 4), (4, 5), (5, 6), (6, 1), (2, 3), (2, 5)]
PRICES, BUDGET, PROTECT = [4, 3, 1, 7, 5, 7, 5, 5], 12, [1, 3, 5]


def test_a_search_that_runs_out_of_tries_claims_no_proof(monkeypatch):
    grid = grid_of(EDGES)
    price = dict(enumerate(PRICES, start=1))
    terms = {"candidates": [Candidate(k, price=p) for k, p in price.items()], "budget": BUDGET}
    moves = [
        general_move(chosen, np.random.default_rng(0))
        for count in range(len(price) + 1)
        for chosen in combinations(price, count)
        if sum(map(price.get, chosen)) <= BUDGET
    ]
    least = min(dimension(grid, m) for m in moves if not {*PROTECT} & {*exposed(grid, m)})
    thorough = gridmtd.plan(grid, protect=PROTECT, **terms)
    assert (thorough.stealthy_dimension, thorough.dimension_optimal) == (least, True)

    monkeypatch.setattr(critical_buses, "_MOST_TRIES", 0)  # as on a grid too large to search
    hasty = gridmtd.plan(grid, protect=PROTECT, **terms)
    assert hasty.dimension_lower_bound <= least < hasty.stealthy_dimension
    assert not hasty.dimension_optimal
    assert "proven" not in dimension_claim(hasty)
