"""Protected buses against their bound, on every MATPOWER and PGLib case. Prints Markdown.

Usage: python benchmarks/coverage.py [--dispatch] [CASE ...]. Needs the extra 'pglib'.

Generators' costs are left out unless --dispatch is given, since keeping a congested grid's dispatch
feasible takes far longer than the placement. Cases with the same graph are planned once.
"""

import os
import sys
from dataclasses import replace

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import gridmtd
from gridmtd.formats.grids.cases import _named_cases

MOST_BUSES = 70_000
TOLERANCE = 0.01


def grids(names, dispatch):
    """Each case that loads and is small enough, with the first that has its graph."""
    seen = {}
    for name in names:
        try:
            grid = gridmtd.load(name)
        except gridmtd.GridMtdError as error:
            print(f"{name} is left out: {error}", file=sys.stderr)
            continue
        network = grid.network
        graph = (network.from_index.tobytes(), network.to_index.tobytes())
        if not dispatch:
            grid = replace(grid, generators=replace(grid.generators, cost=()))
        if network.nodes <= MOST_BUSES:
            yield name, grid, name if dispatch else seen.setdefault(graph, name)


def main(names, dispatch):
    print("| Case | Buses | Devices | Protected | Bound | Gap |\n|---|---|---|---|---|---|")
    gaps = {}
    for name, grid, twin in grids(names, dispatch):
        if twin in gaps:
            gaps[name] = gaps[twin]
            continue
        plan = gridmtd.plan(grid)
        bound = plan.protected_upper_bound
        gaps[name] = 1 - plan.protected_buses / bound if bound else 0.0
        counts = (grid.network.nodes, len(plan.move), plan.protected_buses, bound)
        row = " | ".join(f"{count:,}" for count in counts)
        print(f"| {name} | {row} | {gaps[name]:.2%} |", flush=True)
    proven = sum(gap == 0 for gap in gaps.values())
    missed = [name for name, gap in gaps.items() if gap > TOLERANCE]
    print(
        f"\nOf {len(gaps)} cases, {proven} are proven. The widest gap is {max(gaps.values()):.2%}."
    )
    print(f"More than {TOLERANCE:.0%} from the bound: {', '.join(missed) or 'none'}.")


if __name__ == "__main__":
    chosen = [argument for argument in sys.argv[1:] if argument != "--dispatch"]
    main(chosen or sorted(_named_cases()), "--dispatch" in sys.argv)
