"""What the load and the generators of a bus allow its two busbars to inject.

No power crosses an open coupler, so the flows on each busbar's lines must add up to what its own
feeders take or give. Most false data and most faults fail that test, since a line that merely has
the wrong angle across it still carries power through the bus.
"""

import numpy as np

from gridmtd.arrays import Flags, Floats, Ints
from gridmtd.model.meter_names import Quantity, Terminal
from gridmtd.model.meters import Meters
from gridmtd.monitoring.estimation.linearisation import Fit, Linearisation
from gridmtd.power.bus_splits import split_nodes
from gridmtd.power.meter_equations import MeterEquations
from gridmtd.power.meter_pattern import MeterPattern

_PEAK_LOAD = 1.5  # times the file's load: the most that a bus is taken to draw
_EMBEDDED = 0.1  # of the file's load, which generators that it does not list may give
_NOISE_SIGMAS, _GAIN_ERROR = 4.0, 0.01  # by which the readings may be off, and that of their size


def injection_limits(linear: Linearisation) -> tuple[Floats, Floats]:
    """For each node, the most MW that it can draw, and the most that its sources can give.

    A generator counts even if the file has it off, and a DC line may run either way.
    """
    grid, network = linear.options.grid, linear.network
    units, links, load = grid.generators, grid.dc_lines, grid.buses.load_mw + grid.buses.shunt_mw
    at = np.r_[grid.buses.id, units.bus, links.from_bus, links.to_bus]
    either_way = _PEAK_LOAD * abs(np.r_[links.from_mw, links.to_mw])
    pumping = np.maximum(-np.minimum(units.pmin_mw, units.p_mw), 0)
    drawn = np.r_[_PEAK_LOAD * abs(load), pumping, either_way]
    given = np.r_[
        _PEAK_LOAD * np.maximum(-load, 0), np.maximum(units.pmax_mw, units.p_mw), either_way
    ]
    nodes = linear.topology.grid.nodes_of(at) + 1  # 0 is for the buses that are dead
    most = np.array([np.bincount(nodes, each, network.nodes + 1)[1:] for each in (drawn, given)])
    return most[0], most[1]


def can_balance(fit: Fit, node: int, lines: Ints, sections: Flags) -> Flags:
    """For rows that mark a second busbar's `lines`: whether neither busbar draws too much.

    Each line counts with the larger of the flows that its two ends read, so that losses and one
    faulty meter refuse no split. A flow that no meter reads may be anything.
    """
    linear = fit.linearisation
    points, network = linear.options.points, linear.network
    sent, variance = np.full(len(lines), np.nan), np.zeros(len(lines))
    is_flow = (points.quantity == Quantity.MW) & (points.terminal != Terminal.BUS)
    columns = np.flatnonzero(is_flow & np.isin(points.row + 1, network.branch[lines]))
    place = np.searchsorted(network.branch[lines], points.row[columns] + 1)
    is_near = (points.terminal[columns] == Terminal.FROM) == (network.from_index[lines] == node)[
        place
    ]
    np.fmax.at(sent, place, np.where(is_near, 1, -1) * fit.values[columns])
    np.maximum.at(variance, place, points.sigma[columns] ** 2)

    most_drawn, most_given = (each[node] for each in linear.derived(injection_limits))
    is_unread, sent = np.isnan(sent), np.nan_to_num(sent)
    drawn = most_drawn if is_unread.any() else max(-sent.sum(), 0)
    if most_given > 0:  # what the bus draws in all then says little of its load
        drawn = max(drawn, most_drawn)
    drawn += _EMBEDDED / _PEAK_LOAD * most_drawn + _NOISE_SIGMAS * np.sqrt(variance.sum())
    drawn += _GAIN_ERROR * abs(sent).sum()
    one, other = ((side @ sent >= -drawn) | (side @ is_unread) for side in (sections, ~sections))
    return np.asarray(one & other)


def imbalance(fit: Fit, row: int) -> float:
    """For an estimate in which a bus has split: how far a busbar is beyond its limits, in σ².

    The estimate of a busbar's injection is about as uncertain as one meter on each of its lines.
    """
    linear, network = fit.linearisation, fit.linearisation.network
    nodes = np.flatnonzero(split_nodes(network))
    is_own, node = network.bus_row[nodes] == row, network.node_of_row[row]
    most_drawn, most_given = (each[node] for each in linear.derived(injection_limits))
    injected = busbar_injections(fit)[0, is_own]
    most_given += _EMBEDDED / _PEAK_LOAD * most_drawn
    beyond = np.maximum(injected - most_given, -injected - most_drawn).clip(0)
    squares = (beyond / _usual_sigma(fit)) ** 2 / network.degree[nodes[is_own]]
    return float(min(squares.max(initial=0), _NOISE_SIGMAS**2))


def needs_source(fit: Fit, row: int) -> bool:
    """Whether a busbar of a split bus gives much more than the file's generators there do."""
    network, units = fit.linearisation.network, fit.linearisation.options.grid.generators
    injected = busbar_injections(fit)[0, network.bus_row[split_nodes(network)] == row]
    is_there = network.generator_index == network.node_of_row[row]
    dispatched = _PEAK_LOAD * units.p_mw[network.generator[is_there] - 1].sum()
    return bool(injected.max(initial=0) > dispatched + _NOISE_SIGMAS * _usual_sigma(fit))


def _usual_sigma(fit: Fit) -> float:
    points = fit.linearisation.options.points
    return float(np.median(np.r_[points.sigma[points.quantity == Quantity.MW], 1]))


def busbar_injections(fit: Fit) -> Floats:
    """The MW, and in AC a row of the MVAr, that each of the `split_nodes` injects."""
    if not split_nodes(fit.linearisation.network).any():
        return np.zeros((1 + fit.linearisation.options.ac, 0))
    readings = fit.linearisation.derived(_injection_equations).readings(fit.state)
    return readings.reshape(1 + fit.linearisation.options.ac, -1)


def left_out_errors(fit: Fit) -> dict[int, tuple[float, float]]:
    """For each meter that a split takes out of the estimate: its error, and the σ of that."""
    return _summed_injections(fit) | _nearer_voltages(fit)


def _nearer_voltages(fit: Fit) -> dict[int, tuple[float, float]]:
    """A voltage or an angle that may be of either busbar is compared with the nearer."""
    linear, found = fit.linearisation, dict[int, tuple[float, float]]()
    points, network, estimator = linear.options.points, linear.network, linear.estimator
    columns = linear.topology.on_either_busbar
    for column in columns[~np.isnan(fit.values[columns])].tolist():
        bus_row = network.bus_row[network.node_of_row[points.row[column]]]
        is_angle = points.quantity[column] == Quantity.ANGLE
        states = np.flatnonzero(network.bus_row == bus_row) + (0 if is_angle else network.nodes)
        unit = np.degrees(1) if is_angle else 1.0
        errors = fit.values[column] - unit * fit.state[states]
        errors = (errors + 180) % 360 - 180 if is_angle else errors
        nearer = int(abs(errors).argmin())
        row = np.pad(unit * (estimator.pattern.free == states[nearer]), (0, estimator.priors))[None]
        variance = np.sum(row * estimator.solver.normal_solve(row)) + points.sigma[column] ** 2
        found[column] = float(errors[nearer]), float(np.sqrt(variance))
    return found


def _summed_injections(fit: Fit) -> dict[int, tuple[float, float]]:
    """For each injection meter of a split bus: what it reads beyond the sum, and the σ of that.

    The estimate leaves these meters out, so its own error in the sum is independent of theirs.
    """
    linear, found = fit.linearisation, dict[int, tuple[float, float]]()
    if not linear.configuration.splits or not (injected := busbar_injections(fit)).size:
        return found
    points, rows = linear.options.points, linear.network.bus_row[split_nodes(linear.network)]
    is_read = (points.terminal == Terminal.BUS) & (points.quantity < len(injected))
    is_read &= np.isin(points.row, rows) & ~np.isnan(fit.values)
    equations, estimator = linear.derived(_injection_equations), linear.estimator
    by_unknowns = equations.jacobian(linear.point).toarray()
    if estimator.priors:
        by_errors = equations.parameter_jacobian(linear.point).toarray() * estimator.errors.model
        by_unknowns = np.hstack([by_unknowns, by_errors])
    for column in np.flatnonzero(is_read).tolist():
        is_own = np.zeros(injected.shape, dtype=bool)
        is_own[points.quantity[column]] = rows == points.row[column]
        row, value = by_unknowns[is_own.ravel()].sum(axis=0)[None], fit.values[column]
        variance = np.sum(row * estimator.solver.normal_solve(row)) + points.sigma[column] ** 2
        variance += (_GAIN_ERROR * abs(injected[is_own]).sum()) ** 2
        found[column] = float(value - injected[is_own].sum()), float(np.sqrt(variance))
    return found


def _injection_equations(linear: Linearisation) -> MeterEquations:
    network, ac = linear.network, linear.options.ac
    nodes = np.flatnonzero(split_nodes(network))
    slots = np.r_[nodes, Quantity.MVAR * network.terminals + nodes] if ac else nodes
    meters = Meters(linear.topology.grid, slots, np.ones(1))
    with_shunts = np.isin(meters.quantity, linear.options.included_shunts)
    return MeterEquations(
        MeterPattern(meters, ac, linear.estimator.pattern.free, with_shunts=with_shunts),
        linear.configuration,
    )
