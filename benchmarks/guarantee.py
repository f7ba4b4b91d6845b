"""The worst false-flow bound that `--objective guarantee` reaches. Prints a Markdown table.

Usage: python benchmarks/guarantee.py. Needs the extra 'pglib'.

The earlier figures are from a greedy search with three rounds of swaps. They take the bound as 8
standard errors, and count all of the devices' evidence, where the stated bound leaves a margin for
unlucky draws. So each plan is scored on those terms too, by dense algebra of its own.
"""

import os
import sys
import time
from pathlib import Path

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
sys.path.append(str(Path(__file__).parents[1] / "tests"))

import numpy as np
from reference import dense_h

import gridmtd
from gridmtd.power.zero_injection import empty_nodes

# The case, devices, new meters, whether zero and generator injections are trusted, and the earlier
# figure. The search was tuned on case14, case24_ieee_rts, case57, case118 and case_ACTIVSg2000.
JOBS = (
    ("case14", 7, 6, False, 11.4),
    ("case57", 24, 32, False, 13.7),
    ("case118", 68, 49, False, 17.1),
    ("case300", 112, 187, False, 18.3),
    ("case118", 68, 0, True, 51.7),
    ("case118", 59, 2, True, 30.4),
    ("case118", 0, 117, False, 2.0),
    ("case39", 8, 30, False, None),
    ("pglib_opf_case73_ieee_rts", 48, 24, False, None),
    ("case_ACTIVSg200", 46, 153, False, None),
)


def on_earlier_terms(plan):
    """8·√(fᵀG⁻¹f/30) on the worst branch, with G = Σ 0.04·s·ffᵀ + Σ hhᵀ/σ²."""
    grid, network = plan.grid, plan.grid.network
    names, branches = gridmtd.Meters.full(grid).names, network.branch.tolist()
    exact = empty_nodes(grid, ac=False) if plan.zero_injection else []
    h = dense_h(grid, None, names)
    sigma = np.where(np.isin(np.arange(len(h)), exact), 0.03, 1)[:, None]
    flows, basis = h[network.nodes :][: network.lines], np.linalg.qr((h / sigma)[:, 1:])[0]
    rows = [(h / sigma)[each] for each in (*exact, *map(names.index, plan.protected_meters))]
    for line in map(branches.index, plan.move):
        read = np.zeros(len(h))  # of 1 MW on the line
        read[[network.from_index[line], network.nodes + line]] = 1
        read[[network.to_index[line], network.nodes + network.lines + line]] = -1
        read /= sigma[:, 0]
        rows.append(0.2 * np.linalg.norm(read - basis @ (basis.T @ read)) * flows[line])
    return 8 * np.linalg.norm(flows @ np.linalg.pinv(rows, 1e-10), axis=1).max() / np.sqrt(30)


def main():
    print("| Case | Devices | Meters | Stated, MW | On earlier terms | Earlier | Seconds |")
    print("|---|---|---|---|---|---|---|")
    for case, devices, meters, is_trusted, earlier in JOBS:
        grid, start = gridmtd.load(case), time.process_time()
        given = [f"bus:{bus}" for bus in np.unique(grid.generators.bus)] if is_trusted else None
        plan = gridmtd.plan(
            grid,
            devices=devices,
            new_meters=meters,
            protected_meters=given,
            zero_injection=is_trusted,
        )
        figures = plan.false_flow["worst_mw"], on_earlier_terms(plan), earlier
        cells = " | ".join("" if each is None else f"{each:.1f}" for each in figures)
        name, seconds = case + ", trusted injections" * is_trusted, time.process_time() - start
        print(f"| {name} | {devices} | {meters} | {cells} | {seconds:.1f} |", flush=True)


if __name__ == "__main__":
    main()
