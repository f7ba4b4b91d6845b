"""The worked examples, and the results on the stealthy dimension."""

import math
from collections import Counter
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

import gridmtd
from gridmtd.paper.findings import Claim, Finding, exactly
from gridmtd.paper.grids import Pair, branch_set, everywhere, ieee, small_grid, small_move
from gridmtd.paper.plots import curves

_FIVE: dict[Pair, float] = {(1, 2): -1, (1, 3): -2, (1, 4): -3, (2, 3): -4, (3, 4): -5}
_SIX: dict[Pair, float] = {(1, 2): -1, (1, 3): -2, (1, 4): -3, (2, 3): -4, (2, 4): -5, (3, 4): -6}
_TABLE_ONE: list[tuple[dict[Pair, float], int]] = [
    ({(1, 2): 0.1, (1, 3): 0.1}, 1),
    ({(1, 2): 0.1, (2, 3): 0.1}, 2),
    ({(1, 3): 0.1, (1, 4): 0.3, (3, 4): 0.5}, 2),
    ({(1, 3): 0.1, (1, 4): 0.3, (3, 4): 0.2}, 1),
]
_TABLE_TWO = {30: (41, 18), 57: (80, 31), 118: (186, 40), 145: (453, 10)}
_MAGNITUDES = [  # case, initial set, new branch, change in dimension, exceptions
    (1, (1, 2, 3, 4), 14, 0, 0),
    (1, (1, 2, 3, 4), 16, -1, 0),
    (2, (1, 2, 3, 4), 5, 0, 0),
    (2, (5, 6, 8), 1, -1, 0),
    (3, (1, 2, 3, 4), 6, 0, 1),
    (3, (1, 6), 4, -1, 0),
]
_K3_RATIO = 0.88


def _space(grid: dict[Pair, float], changes: dict[Pair, float]) -> gridmtd.StealthySpace:
    return gridmtd.stealthy_space(small_grid(grid), small_move(grid, changes))


def _named(changes: dict[Pair, float]) -> str:
    return ", ".join(f"Δb{one}{other} = {change}" for (one, other), change in changes.items())


def findings(rng: np.random.Generator) -> Iterator[Finding]:
    yield from _examples()
    yield Finding(
        "table_1",
        "Table I: the dimension for four moves on the 4-bus grid",
        "Exact ranks. Rows 3 and 4 differ only in whether three ratios coincide.",
        [exactly(_named(row), value, _space(_FIVE, row).dimension) for row, value in _TABLE_ONE],
    )
    yield _table_two(rng)
    yield _successive(rng)
    yield _magnitudes(rng)


def _examples() -> Iterator[Finding]:
    triangle: dict[Pair, float] = {(1, 2): -1, (1, 3): -2, (2, 3): -4}
    (b12, _, b23), d12, d23 = triangle.values(), 0.1, 0.6
    space = _space(triangle, {(1, 2): d12, (2, 3): d23})
    first, second = space.bias_basis.toarray()[:, 0].tolist()
    formula = (b12 * d23 - b23 * d12) / (b12 * d23 + d12 * d23)
    yield Finding(
        "example_3_bus",
        "The 3-bus example: no bus can be attacked alone",
        "The paper gives no numbers, so we take b12 = −1, b13 = −2, b23 = −4, Δb12 = 0.1 and "
        "Δb23 = 0.6, with bus 1 as the reference.",
        [
            Claim(
                "c2/c1 of a stealthy attack",
                round(formula, 9),
                round(second / first, 9),
                math.isclose(formula, second / first),
            ),
            exactly(
                "buses that can be attacked alone", 0, sum(space.hides({n: 1}) for n in (1, 2, 3))
            ),
            exactly("complete", False, space.dimension == 0),
        ],
    )
    stated, meant = (_space(_FIVE, {(1, 2): 0.1, other: 0.2}) for other in ((2, 3), (1, 3)))
    yield Finding(
        "example_4_bus_5_branches",
        "The 4-bus example with five branches",
        "The text moves {1,2} and {2,3}, and its formula {1,2} and {1,3}. Both are computed.",
        [
            exactly("dimension, moving {1,2} and {2,3}", 1, stated.dimension),
            exactly("dimension, moving {1,2} and {1,3}", 1, meant.dimension),
            exactly("an attack on bus 4 is stealthy", True, meant.hides({4: 1})),
        ],
        reason="The text names the wrong branch: the dimension of 1 belongs to {1,2} and {1,3}.",
    )
    complete: dict[Pair, float] = {(1, 2): -0.1, (1, 3): -0.15, (2, 4): -0.1}
    moves: list[tuple[dict[Pair, float], int]] = [({}, 3), ({(1, 2): -0.1}, 2), (complete, 0)]
    yield Finding(
        "example_4_bus_6_branches",
        "The 4-bus example with six branches",
        "Exact ranks for the three moves in the text.",
        [
            exactly(f"dimension, {_named(m) or 'no move'}", v, _space(_SIX, m).dimension)
            for m, v in moves
        ],
    )
    fewest = gridmtd.info(small_grid(_SIX)).fewest_devices
    yield Finding(
        "complete_move",
        "How many branches a complete move needs",
        "The fewest devices that make the six-branch grid complete, where n = 3.",
        [Claim("devices", "more than 3", fewest, fewest > 3)],
        reason="Exactly n can do, as the paper's own third move on this grid shows.",
    )
    spur: dict[Pair, float] = {(1, 2): -1, (1, 4): -2, (2, 4): -3, (2, 3): -4}
    hidden = _space(spur, dict.fromkeys(spur, 0.1)).hides({3: 1})
    yield Finding(
        "example_4_bus_4_branches",
        "The 4-bus example with a single-branch bus",
        "A triangle with bus 3 hung from bus 2, and a device on every branch.",
        [exactly("an attack on bus 3 is stealthy", True, hidden)],
    )


def _table_two(rng: np.random.Generator) -> Finding:
    claims, rows, below = [], [], []
    for buses, (branches, published) in _TABLE_TWO.items():
        grid = ieee(buses)
        info = gridmtd.info(grid)
        ours = gridmtd.stealthy_space(grid, everywhere(grid, rng)).dimension
        claims += [
            exactly(f"{buses} buses: branches", branches, info.branches),
            exactly(f"{buses} buses: dimension", published, ours),
        ]
        if published < (bound := 2 * info.states - info.branches):
            below.append(f"{published} < {bound}")
        rows.append(
            {
                "buses": buses,
                "branches": info.branches,
                "paper": published,
                "ours": ours,
                "proven_least": info.least_stealthy_dimension,
                "bound_2n_minus_l": bound,
            }
        )
    return Finding(
        "table_2",
        "Table II: the dimension with a device on every branch",
        "Exact ranks at random ratios. The table also has the least dimension by matroid union.",
        claims,
        rows,
        reason="Some of the published values break the paper's own bound 2n − l "
        f"({', '.join(below)}), so they cannot be true ranks. Ours come from exact arithmetic, "
        "and a second method agrees.",
    )


def _successive(rng: np.random.Generator) -> Finding:
    move = list(everywhere(ieee(14), rng).items())
    values = [
        gridmtd.stealthy_space(ieee(14), dict(move[:k])).dimension for k in range(len(move) + 1)
    ]
    rows = [{"branches": k, "dimension": value} for k, value in enumerate(values)]
    return Finding(
        "dimension_by_branches",
        "Dimension against the number of perturbed branches",
        "On 14 buses: k1, then k1 and k2, and so on, at random ratios.",
        [
            exactly("dimension with all 20", 6, values[-1]),
            exactly("it never rises", True, values == sorted(values, reverse=True)),
        ],
        rows,
        partial(
            curves, rows, "branches", {"dimension": "Stealthy dimension"}, "Perturbed branches"
        ),
    )


def _magnitudes(rng: np.random.Generator) -> Finding:
    grid, claims = ieee(14), []
    rows: list[dict[str, Any]] = []
    choices = np.setdiff1d(np.arange(8000, 12001), [10000]) / 10000
    for case, initial, branch, change, exceptions in _MAGNITUDES:
        ratios = rng.choice(choices, len(initial), replace=False).tolist()
        move = dict(zip(initial, ratios, strict=True))
        move |= {3: _K3_RATIO} if 3 in move else {}
        space = gridmtd.stealthy_space(grid, move)
        effect, drawn = space.with_branch(branch), Counter(rng.choice(choices, 10_000).tolist())
        odd = [
            ratio
            for ratio in drawn
            if gridmtd.stealthy_space(grid, move | {branch: ratio}).dimension
            != space.dimension - effect.change
        ]
        name = f"{branch_set(initial)}, then k{branch}"
        published = f"at {_K3_RATIO}" if exceptions else "none"
        critical = "none" if effect.critical_ratio is None else f"at {effect.critical_ratio:g}"
        claims.append(
            exactly(
                name,
                f"Case {case}, change {change}, exception {published}",
                f"Case {effect.case}, change {-effect.change}, exception {critical}",
            )
        )
        rows.append(
            {
                "initial": branch_set(initial),
                "branch": branch,
                "case": effect.case,
                "change_in_dimension": -effect.change,
                "critical_ratio": effect.critical_ratio,
                "exceptions_in_10000": sum(drawn[ratio] for ratio in odd),
                "exceptions_at": odd,
            }
        )
    counts = ", ".join(str(row["exceptions_in_10000"]) for row in rows)
    return Finding(
        "magnitude_table",
        "The size of the move hardly matters",
        f"10,000 ratios of four decimals for each row, with k3 at {_K3_RATIO}; they met {counts} "
        "exceptions. The critical ratio is solved for exactly. The Case depends on which security "
        "set is taken, which the paper leaves open.",
        claims,
        rows,
    )
