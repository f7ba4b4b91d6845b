"""SimBench's HV grids with their own meter positions and profiles. Prints a Markdown table.

Usage: python benchmarks/simbench_grid.py [CODE ...]. Needs the extra 'bench'.

Each grid is planned, scheduled, calibrated on one day and monitored on the next, as a user would
do it. The readings are pandapower's own power flow with noise, at the places in the net's
`measurement` table. The grid is worn: r, x and charging of its lines are each 3% off the file, and
power meters 0.5% off in gain. An attacker adds h(x + c) − h(x) on the file's model, by
pandapower's admittance matrices, to every meter that is not protected. Each attack shifts one
end of a random line that has a bound, by the angle that would put twice that bound on the line.
"""

import copy
import os
import sys
import warnings
from collections import Counter

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import numpy as np
import pandapower
import pandas as pd
import simbench

import gridmtd

CODES = ("1-HV-urban--0-sw", "1-HV-mixed--0-sw")
DAY, FIRST_STEP = 96, 96 * 120  # quarter-hours; the history is the last day of April
DEVICES, PROTECTED = 24, 12
ATTACKS, ONSET, WITHIN = 6, 10, 30
SIGMA = {"p": 0.5, "q": 0.5, "v": 0.002, "i": 3.0}  # MW, MVAr, pu and A; SimBench gives none
PREFIX = {"p": "", "q": "q_", "i": "i_"}
COLUMN = {"p": "p_{}_mw", "q": "q_{}_mvar", "i": "i_{}_ka"}


def meter_table(net, grid):
    """The net's measurements under our names. Those that two subnets both list count once.

    A station's only injection meter would be taken for the sum of its busbars, as a notice says. So
    it is left out if another busbar there has a load or a generator.
    """
    place = ["measurement_type", "element_type", "element", "side"]
    table = net.measurement[place].drop_duplicates()
    at_bus = table[(table.element_type == "bus") & (table.measurement_type != "v")]
    metered, feeding = np.unique(at_bus.element), np.union1d(net.load.bus, net.sgen.bus)
    nodes, unread = grid.nodes_of(metered), grid.nodes_of(np.setdiff1d(feeding, metered))
    partial = metered[(np.bincount(nodes)[nodes] == 1) & np.isin(nodes, unread)]
    table = table.drop(at_bus.index[at_bus.element.isin(partial)]).reset_index(drop=True)

    def name(kind, element_type, element, side):
        if element_type == "bus":
            return f"{'vm' if kind == 'v' else PREFIX[kind] + 'bus'}:{element}"
        end = "from" if side in ("from", "hv") else "to"
        return f"{PREFIX[kind]}{end}:{element_type} {element}"

    table["meter"] = [name(*each) for each in table[place].itertuples(index=False)]
    return table.assign(sigma=table.measurement_type.map(SIGMA))


def results(net, meters):
    """What the meters read in the net's last power flow. pandapower counts a load as positive."""
    values = np.empty(len(meters))
    groups = meters.groupby(["measurement_type", "element_type", "side"], dropna=False)
    for (kind, element_type, side), own in groups:
        if element_type == "bus":
            column, scale = {"p": ("p_mw", -1), "q": ("q_mvar", -1), "v": ("vm_pu", 1)}[kind]
        else:
            column, scale = COLUMN[kind].format(side), 1000 if kind == "i" else 1
        values[own.index] = scale * net[f"res_{element_type}"].loc[own.element, column]
    return values


def days(net, moves, meters, rng):
    """For each quarter-hour, under a move of its own: the readings and the buses' voltages."""
    profiles = simbench.get_absolute_values(net, profiles_instead_of_study_cases=True)
    worn = copy.deepcopy(net)
    del worn["profiles"]
    data = ["r_ohm_per_km", "x_ohm_per_km", "c_nf_per_km"]
    worn.line[data] *= rng.normal(1, 0.03, (len(net.line), 3))
    gains = rng.normal(1, 0.005 * meters.measurement_type.isin(["p", "q"]))
    readings, voltages = [], []
    for step, move in enumerate(moves, start=FIRST_STEP):
        moved = gridmtd.apply_move(worn, move)
        for (element, column), values in profiles.items():
            if values.shape[1]:
                moved[element][column] = values.loc[step]
        pandapower.runpp(moved, numba=False)
        readings.append(gains * results(moved, meters))
        voltages.append(moved.res_bus.vm_pu * np.exp(1j * np.radians(moved.res_bus.va_degree)))
    return np.array(readings), pd.DataFrame(voltages)


class StaleModel:
    """What the meters read at some voltages on the file's own data, with no move."""

    def __init__(self, net, meters):
        pandapower.runpp(net, numba=False)
        self.net, self.meters, self.case = net, meters, net._ppc["internal"]
        self.node = pd.Series(net._pd2ppc_lookups["bus"][net.bus.index], net.bus.index)

    def false_data(self, voltages, bus, rad):
        """For a shift of the angle of one bus, and of those that are joined to it."""
        volts = np.zeros((self.case["Ybus"].shape[0], len(voltages)), dtype=complex)
        volts[self.node] = voltages[self.node.index].to_numpy().T
        false, node = volts.copy(), self.node[bus]
        false[node] *= np.exp(1j * rad)
        return (self._readings(false) - self._readings(volts)).T

    def _readings(self, volts):
        case, base, rows, counted = self.case, self.net.sn_mva, [], set()
        injections = base * volts * (case["Ybus"] @ volts).conj()
        currents = case["Yf"] @ volts, case["Yt"] @ volts
        for kind, element_type, element, side in self.meters.iloc[:, :4].itertuples(index=False):
            if element_type == "bus":  # the false injection goes on the node's first meter
                power = injections[self.node[element]] * ((kind, self.node[element]) not in counted)
                counted.add((kind, self.node[element]))
            else:
                row = self.net._pd2ppc_lookups["branch"][element_type][0]
                row += self.net[element_type].index.get_loc(element)
                end = int(side in ("to", "lv"))
                node = int(case["branch"][row, end].real)
                power = base * volts[node] * currents[end][row].conj()
            if kind == "i":
                rows.append(1000 * abs(power / volts[node]) / (3**0.5 * case["bus"][node, 9].real))
            else:
                rows.append({"p": power.real, "q": power.imag, "v": 0 * power.real}[kind])
        return np.array(rows)


def table_of(values, meters, first_move):
    table = pd.DataFrame(values, columns=meters.meter.tolist())
    return table.assign(move=first_move + np.arange(len(table)))


def study(code):
    net, rng = simbench.get_simbench_net(code), np.random.default_rng(0)
    grid = gridmtd.load(net)
    meters = meter_table(net, grid)
    listed = meters[["meter", "sigma"]]
    plan = gridmtd.plan(
        grid, meters=listed, objective="guarantee", devices=DEVICES, new_meters=PROTECTED
    )
    schedule = gridmtd.schedule(grid, plan, moves=2 * DAY, seed=0)
    values, voltages = days(net, schedule.moves, meters, rng)
    values += rng.normal(0, meters.sigma, values.shape)
    calibration = gridmtd.calibrate(
        grid, table_of(values[:DAY], meters, 1), schedule, meters=listed
    )

    def monitored(readings):
        table = table_of(readings, meters, DAY + 1)
        return gridmtd.monitor(grid, table, schedule, meters=listed, calibration=calibration)

    clean = monitored(values[DAY:])
    stale, found = StaleModel(net, meters), Counter()
    writable = ~np.isin(meters.meter, protected_meters(plan, meters, stale))
    bounds = {each["branch"]: each["bound_mw"] for each in clean.false_flow["branches"]}
    kept = {branch: mw for branch, mw in bounds.items() if mw is not None}
    for branch in rng.choice(list(kept), ATTACKS, replace=False).tolist():
        bus, x_pu = grid.branches.to_bus[branch - 1], grid.branches.x_pu[branch - 1]
        rad = 2 * kept[branch] / grid.base_mva * x_pu
        readings = values[DAY : DAY + ONSET + WITHIN].copy()
        false = stale.false_data(voltages[DAY + ONSET : DAY + ONSET + WITHIN], bus, rad)
        readings[ONSET:] += false * writable
        causes = {each["cause"] for each in monitored(readings).events}
        found.update(list(causes & {"attack"} or causes & {"ambiguous"}))
    sizes = list(kept.values())
    events = Counter(each["cause"] for each in clean.events)
    print(
        f"| {code} | {grid.network.nodes} | {len(meters):,} | {len(clean.unobservable_buses)} "
        f"| {calibration.misfit_after:.2f} | {dict(events) or 'none'} | {dict(found)} "
        f"| {len(kept)} of {len(bounds)} | {np.median(sizes):.0f}; {max(sizes):.0f} |"
    )


def protected_meters(plan, meters, stale):
    """A protected meter covers its MVAr, and an injection those of all its node's busbars."""
    names = set(plan.protected_meters)
    nodes = [stale.node[int(name[4:])] for name in names if name.startswith("bus:")]
    at_bus = meters[meters.meter.str.startswith("bus:")]
    names |= set(at_bus.meter[stale.node[at_bus.element].isin(nodes).to_numpy()])
    return [prefix + name for name in names for prefix in ("", "q_")]


def main():
    print(
        "| Grid | Nodes | Meters | Unobservable | Misfit | Events on a clean day | Attacks "
        "| Lines with a bound | Median and worst bound, MW |"
    )
    print("|---" * 9 + "|")
    with warnings.catch_warnings(action="ignore"):
        for code in sys.argv[1:] or CODES:
            study(code)


if __name__ == "__main__":
    main()
