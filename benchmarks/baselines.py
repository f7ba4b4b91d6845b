"""What gridmtd is measured against."""

import logging
import time
import warnings

import numpy as np

import gridmtd


def dense_algorithm_1(grid, seed=0):
    """The paper's Algorithm 1 as written, with a dense rank for each branch. Returns its choice."""
    rng, old = np.random.default_rng(seed), gridmtd.measurement_matrix(grid).toarray()
    move, gamma = {}, old.shape[1]
    for branch in rng.permutation(grid.network.branch).tolist():
        trial = move | {branch: rng.uniform(0.8, 1.2)}
        new = gridmtd.measurement_matrix(grid, trial).toarray()
        if (rank := np.linalg.matrix_rank(np.hstack([old, new]))) > gamma:
            move, gamma = trial, rank
    return move


def pandapower_seconds_per_snapshot(case, snapshots):
    """Its AC estimator and chi-square test on P, Q and |V| everywhere, with noise of 1 MW.

    One call does both. It starts from the last result, and its tables are built beforehand.
    """
    logging.getLogger("pandapower").setLevel(logging.CRITICAL)
    with warnings.catch_warnings(action="ignore"):
        import pandapower
        import pandas as pd
        from pandapower import networks
        from pandapower.estimation import chi2_analysis

        net = getattr(networks, case)()
        pandapower.runpp(net)
        rows = [("v", "bus", bus, None, value, 0.01) for bus, value in net.res_bus.vm_pu.items()]
        shunts = net.res_shunt.groupby(net.shunt.bus).sum()
        for kind, unit in (("p", "mw"), ("q", "mvar")):
            drawn = net.res_bus[f"{kind}_{unit}"].sub(shunts[f"{kind}_{unit}"], fill_value=0)
            rows += [(kind, "bus", bus, None, value, 1.0) for bus, value in drawn.items()]
            for table, sides in (("line", ("from", "to")), ("trafo", ("hv", "lv"))):
                for side in sides:
                    flows = net[f"res_{table}"][f"{kind}_{side}_{unit}"]
                    rows += [(kind, table, at, side, value, 1.0) for at, value in flows.items()]
        names = ["measurement_type", "element_type", "element", "side", "value", "std_dev"]
        net.measurement = pd.DataFrame(rows, columns=names).assign(name=None)
        true, rng, times = net.measurement.value.copy(), np.random.default_rng(0), []
        for _ in range(snapshots):
            net.measurement["value"] = true + net.measurement.std_dev * rng.normal(size=len(true))
            start = time.perf_counter()
            verdict = chi2_analysis(net, init="results")
            times.append(time.perf_counter() - start)
            assert verdict is not None, "pandapower's estimate failed"
    return min(times)


def pypower_opf(grid):
    """Seconds, and the cost if it converged."""
    from gridmtd.formats.grids.matpower_export import to_case

    with warnings.catch_warnings(action="ignore"):
        from pypower.api import ppoption, rundcopf

        case, start = to_case(grid), time.perf_counter()
        result = rundcopf(case, ppoption(VERBOSE=0, OUT_ALL=0))
    return time.perf_counter() - start, result["f"] if result["success"] else None
