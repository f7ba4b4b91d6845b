"""Bad data removal before the test: wild meters are found, and the snapshot goes on without them.

Least squares spreads one wild reading over every residual, and in AC it may not converge at all. A
snapshot that shows either is fitted again by a robust estimator. Its outliers are the candidates,
and `bad_data` keeps those that no attack or line explains better.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from itertools import compress

import numpy as np

from gridmtd.arrays import Flags, Floats, Ints
from gridmtd.errors import NoAnswerError
from gridmtd.model.meter_names import Quantity, Terminal
from gridmtd.model.network import Network
from gridmtd.monitoring.estimation.fitting import Fitter, sharing
from gridmtd.monitoring.estimation.linearisation import Fit
from gridmtd.monitoring.faults.bad_data import WILD_SIGMAS, select_causes
from gridmtd.monitoring.faults.hypotheses import quiet_lines
from gridmtd.power.configuration import Configuration
from gridmtd.power.robust_estimation import robust_readings

# Below this normalised residual, least squares is still near the true state, so its own residual
# will do to find one meter.
GROSS_SIGMAS = 30.0
_DOUBTFUL_SHARE = 0.75  # of the level, in a plain residual; to normalise all would cost more
_LARGEST_DROP_RAD, _LARGEST_SWING_PU = 1.5, 0.3  # a state beyond these may rest on a critical meter
_MAD_TO_SIGMA = 1.48  # for normal noise, from the median absolute deviation
_NOISIER = 1.5  # than stated. A meter below GROSS_SIGMAS hardly raises the median so far
_ROUNDS = 4  # one wild meter can hide behind another that is its only check
_AT_ONCE = 32  # outliers that are weighed together, which bounds the size of a dense matrix
_MOST_WILD = 0.5  # of the readings; beyond that, it is the snapshot as a whole that is wrong
_BEYOND_OTHERS = 4.0  # times an attack's largest false reading, which it cannot account for
_STEP_DOWN = 2.0  # a fall by this factor between sorted outliers may part wild ones from the rest


@dataclass(frozen=True, eq=False)
class Screened:
    """`values` are blank at the `wild` meters, which go by their index in the readings.

    Where the grid would be unobservable without one, it has a pseudo-measurement instead. That is
    critical, so it leaves no residual and the rest of the grid is still tested.
    """

    values: Floats
    wild: list[int]


def doubtful(fits: Iterable[Fit], level: float) -> Iterator[Fit]:
    """Those that may have a wild meter. This is all that clean readings pay for."""
    for linear, group in sharing(fits).items():
        largest = abs(np.array([fit.residual for fit in group])).max(axis=1, initial=0)
        is_far = _is_unlikely(linear.network, np.array([fit.state for fit in group]))
        yield from compress(group, ~(largest < _DOUBTFUL_SHARE * level) | is_far)


def screened(fitter: Fitter, fit: Fit, level: float) -> Screened | None:
    """A snapshot without its meters that are over `level` σ off; None if none or most are."""
    configuration, given = fit.linearisation.configuration, fit.values
    found = Screened(given, [])
    most = _MOST_WILD * np.count_nonzero(~np.isnan(fit.values))
    for _ in range(_ROUNDS):
        rows, expected = _wild_rows(fitter, fit, level, most)
        columns = np.setdiff1d(fit.linearisation.topology.columns[rows], found.wild)
        if not columns.size or len(found.wild) + len(columns) > most:
            break
        values = fit.values.copy()
        values[columns] = np.nan
        if not _is_observable(fitter, fit, values):
            values = _kept_observable(fitter, fit, rows, expected)
        (again,) = fitter.fit([configuration], values[None])
        found = Screened(values, found.wild + columns.tolist())
        if not (isinstance(again, Fit) and any(doubtful([again], level))):
            break
        fit = again
    found = _with_protected_meters(fitter, configuration, given, found, level)
    return found if found.wild else None


def _with_protected_meters(
    fitter: Fitter, configuration: Configuration, given: Floats, found: Screened, level: float
) -> Screened:
    """With the protected meters put back, so that the tests see how the others contradict them.

    They stay out only if the estimate fails with them, or shows nothing. Either is an attack too.
    """
    protected = [column for column in found.wild if fitter.options.protected[column]]
    if not protected:
        return found
    values = found.values.copy()
    values[protected] = given[protected]
    if fit := fitter.fit_one(configuration, values):
        linear = fit.linearisation
        if linear.normalised_residuals(fit.residual)[linear.protected].max(initial=0) > level:
            return Screened(values, [column for column in found.wild if column not in protected])
    return found


def without_gross_errors(fitter: Fitter, configuration: Configuration, values: Floats) -> Floats:
    """Rows of values without the meters that are too far off for a rough model to be at fault."""
    fits, values = fitter.fit([configuration] * len(values), values), values.copy()
    places = {fit: place for place, fit in enumerate(fits) if isinstance(fit, Fit)}
    for fit in doubtful(places, GROSS_SIGMAS):
        if found := screened(fitter, fit, GROSS_SIGMAS):
            values[places[fit]] = found.values
    return values


def _is_unlikely(network: Network, states: Floats) -> Flags:
    """For each row, whether it has an angle or a voltage that no grid reaches in operation."""
    drop = abs(network.drops(states)).max(axis=1, initial=0)
    swing = abs(states[:, network.nodes :] - 1).max(axis=1, initial=0)
    return np.asarray((drop > _LARGEST_DROP_RAD) | (swing > _LARGEST_SWING_PU))


def _wild_rows(fitter: Fitter, fit: Fit, level: float, most: float) -> tuple[Ints, Floats]:
    """The wild meters, by row of the residual, and what every meter should read, in σ."""
    linear, no_meters = fit.linearisation, np.zeros(0, dtype=np.int64)
    if fit.converged:
        normalised = linear.normalised_residuals(fit.residual)
        largest = normalised.max(initial=0)
        if largest < GROSS_SIGMAS:  # where σ is understated, all are large and none stands out
            level *= max(_MAD_TO_SIGMA * float(np.median(np.r_[normalised, 0])) / _NOISIER, 1)
        is_unlikely = _is_unlikely(linear.network, fit.state[None])[0]
        if largest < level and not is_unlikely:
            return no_meters, fit.readings
        plain = select_causes(fit, fit.projected, [no_meters])
        explained = not plain.meters.size and plain.is_complete
        if not is_unlikely and (explained or (largest < GROSS_SIGMAS and len(plain.meters) < 2)):
            rows = _without_status_suspects(fit, plain.meters[plain.scores > level])
            return rows, linear.equations.readings(fit.state)
    fitted = robust_readings(linear.equations, fit.readings, linear.topology.initial_guesses[0])
    errors = np.nan_to_num(linear.equations.misfit(fit.readings, fitted))
    sizes = abs(errors[: len(linear.topology.columns)])
    outliers = np.argsort(-sizes, kind="stable")[: np.count_nonzero(sizes > WILD_SIGMAS)]
    gross = outliers[sizes[outliers] > GROSS_SIGMAS]
    if len(gross) > most:
        return no_meters, fitted
    rows = _confirmed_outliers(fitter, fit, outliers, errors, level)
    return (rows if rows.size or fit.converged else gross[:1]), fitted


def _confirmed_outliers(
    fitter: Fitter, fit: Fit, outliers: Ints, errors: Floats, level: float
) -> Ints:
    """Those of a robust fit's `outliers`, largest first, and of other meters, that are faulty.

    Least squares converges once the outliers read what the robust fit expects. Their `errors` are
    then added to its residual through the linear model, where no size can do harm.
    """
    topology, values = fit.linearisation.topology, fit.values.copy()
    values[topology.columns[outliers]] -= (errors * topology.meters.sigma_mw)[outliers]
    clean = fitter.fit_one(fit.linearisation.configuration, values)
    if clean is None or not np.array_equal(clean.linearisation.topology.columns, topology.columns):
        return outliers[abs(errors[outliers]) > GROSS_SIGMAS]
    linear, clean = clean.linearisation, replace(clean, values=fit.values)
    meters, weights = linear.identifier.meters, linear.estimator.weighted(errors[None])[0]
    wild = []
    for first in range(0, max(len(outliers), 1), _AT_ONCE):
        some = outliers[first : first + _AT_ONCE]
        sizes = abs(errors[some])
        if first and sizes[0] < GROSS_SIGMAS:
            break
        residual = clean.projected + sum(
            weights[r] * meters.residual(r, clean.missing) for r in some
        )
        steps = np.flatnonzero(sizes[:-1] > _STEP_DOWN * sizes[1:]) + 1
        found = select_causes(clean, residual, [some[:count] for count in (len(some), *steps, 0)])
        unchecked = (sizes > GROSS_SIGMAS) & (sizes * meters.strength[some] < WILD_SIGMAS)
        if not fit.converged:  # meters that fail together can leave no check on each other
            unchecked |= sizes > max(GROSS_SIGMAS, _BEYOND_OTHERS * found.largest_other)
        wild += [found.meters[found.scores > level], some[unchecked]]
    return _without_status_suspects(clean, np.unique(np.concatenate(wild)))


def _without_status_suspects(fit: Fit, rows: Ints) -> Ints:
    """Without the meters that a wrong status may upset, which the diagnosis weighs against it.

    They are those on a line that reads nothing, and the injections at the ends of a branch that is
    reported out, yet reads a flow of about their error.
    """
    linear, topology = fit.linearisation, fit.linearisation.topology
    points, branches, network = linear.options.points, topology.grid.branches, topology.network
    is_power, at_bus = points.quantity <= Quantity.MVAR, points.terminal == Terminal.BUS
    flows = np.flatnonzero(is_power & ~at_bus)
    on_dead = flows[~branches.in_service[points.row[flows]]]
    flow_at = np.zeros(network.nodes + 1)  # the last is for a bus that is dead
    for ends in (branches.from_bus, branches.to_bus):
        nodes = network.node_of_row[topology.grid.bus_rows(ends[points.row[on_dead]])]
        np.add.at(flow_at, nodes, np.nan_to_num(abs(fit.values[on_dead])))
    columns = topology.columns[rows]
    expected = (linear.equations.readings(fit.state) * topology.meters.sigma_mw)[rows]
    fed = abs(fit.values[columns] - expected) < 2 * flow_at[topology.meters.node[rows]]
    quiet = np.isin(points.row[columns] + 1, network.branch[quiet_lines(fit, fit.values)])
    quiet &= ~_checked_by_injection(fit, rows)
    return np.asarray(rows[~np.where(at_bus[columns], fed & is_power[columns], quiet)])


def _checked_by_injection(fit: Fit, rows: Ints) -> Flags:
    """Which of some faulty meters read MW on a line with a sound injection meter at an end.

    Had that line opened, the injection would be as far off. So a 0 there is a dead meter.
    """
    linear, topology = fit.linearisation, fit.linearisation.topology
    points, grid, columns = linear.options.points, topology.grid, topology.columns
    in_mw = points.quantity[columns] == Quantity.MW
    at_bus = points.terminal[columns] == Terminal.BUS
    sound = in_mw & at_bus & ~fit.missing[: len(columns)]
    sound[rows] = False
    nodes, is_flow = topology.meters.node[: len(columns)][sound], (in_mw & ~at_bus)[rows]
    lines = points.row[columns[rows]] * is_flow
    ends = (grid.bus_rows(end[lines]) for end in (grid.branches.from_bus, grid.branches.to_bus))
    at_end = [np.isin(topology.network.node_of_row[each], nodes) for each in ends]
    return np.asarray(is_flow & (at_end[0] | at_end[1]))


def _is_observable(fitter: Fitter, fit: Fit, values: Floats) -> bool:
    """Whether some values observe all that a fit does.

    That is judged at the case's own state, since in a distorted one a meter can seem to see more.
    """
    linear = fit.linearisation
    if linear.topology.every_flow_metered(~np.isnan(linear.topology.readings(values[None])))[0]:
        return True
    unread = frozenset(np.flatnonzero(np.isnan(values)).tolist())
    try:
        without = fitter.model.topology(linear.configuration.lacking(unread))
        without.require_observable()
    except NoAnswerError:
        return False
    return len(without.critical) <= len(linear.topology.critical)


def _kept_observable(fitter: Fitter, fit: Fit, rows: Ints, expected: Floats) -> Floats:
    """Blank each of some meters that the others can do without, and replace the rest."""
    linear, values = fit.linearisation, fit.values.copy()
    columns = linear.topology.columns[rows]
    values[columns] = (expected * linear.topology.meters.sigma_mw)[rows]
    for column in columns.tolist():
        pseudo, values[column] = values[column], np.nan
        if not _is_observable(fitter, fit, values):
            values[column] = pseudo
    return values
