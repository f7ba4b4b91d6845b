"""Other configurations that readings may have been taken in: a status error, or a stuck device.

Both show as an error in one line's flow. A linear look at the residual picks the few hypotheses
that are worth a new estimate.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import groupby

import numpy as np

from gridmtd.arrays import Flags, Floats
from gridmtd.model.meter_names import Quantity, Terminal
from gridmtd.model.move import Move
from gridmtd.monitoring.estimation.linearisation import Fit
from gridmtd.power.configuration import Configuration

_QUIET_SIGMAS = 4.5  # a meter within this of 0 may be on a line that is open
_TRIED = 3  # lines of each kind
UNUSUAL_FLOW = 0.3  # of a line's flow; load alone moves it less
_STUCK_FIT = 0.6  # of what the best ratio would explain, which a stuck one must explain
# A switched line or a stuck device has no size to fit, so it may leave this much more than a
# suspect that has. The right one does in 99 cases of 100.
FIXED_SIZE_ALLOWANCE = 6.6
MOST_FLOW_ERROR = (
    3.0  # the most that `flow_error_score` gives for the right hypothesis, in 997 cases of 1000
)


@dataclass(frozen=True)
class Hypothesis:
    cause: str  # topology, device, tap or shunt
    row: int  # of the branch, or of a shunt's bus, from 0
    configuration: Configuration
    mw: float  # how far the line's flow is from what was expected
    ratio: float | None = None  # that a device is at
    setting: tuple[int, float] | None = None  # its place in `Settings`, and its step


def status_errors(
    fit: Fit, values: Floats, residual: Floats, count: int = 1
) -> Iterator[Hypothesis]:
    """Lines whose meters read nothing, and branches reported out whose meters read something.

    `values` and `residual` are means over `count` snapshots.
    """
    linear = fit.linearisation
    points, network = linear.options.points, linear.network
    on_branch = (points.terminal != Terminal.BUS) & ~np.isnan(values)
    largest = _largest_readings(fit, values) * np.sqrt(count)

    live = linear.topology.grid.branches.in_service
    for row in _best(np.where(live, 0, largest), _QUIET_SIGMAS):
        in_mw = on_branch & (points.row == row) & (points.quantity == Quantity.MW)
        mw = float(abs(values[in_mw]).max(initial=0))
        yield Hypothesis("topology", row, linear.configuration.switching(row), mw)

    quiet = largest[network.branch - 1] < _QUIET_SIGMAS
    for line in _best(np.sqrt(count) * flow_scores(fit, residual) * quiet, _least_score(fit)):
        row = int(network.branch[line]) - 1
        mw = abs(float(residual @ (left := _unit_residual(fit, line)) / (left @ left + 1e-300)))
        yield Hypothesis("topology", row, linear.configuration.switching(row), mw)


def quiet_lines(fit: Fit, values: Floats) -> Flags:
    """The lines that may be open, since none of their meters reads anything."""
    return _largest_readings(fit, values)[fit.linearisation.network.branch - 1] < _QUIET_SIGMAS


def _largest_readings(fit: Fit, values: Floats) -> Floats:
    """For each branch, the largest of its meters' readings, in σ."""
    options = fit.linearisation.options
    points, largest = options.points, np.zeros(len(options.grid.branches))
    on_branch = (points.terminal != Terminal.BUS) & ~np.isnan(values)
    np.maximum.at(largest, points.row[on_branch], (abs(values) / points.sigma)[on_branch])
    return largest


def stuck_devices(
    fit: Fit, residual: Floats, suspected: Iterable[tuple[int, float]] = (), count: int = 1
) -> Iterator[Hypothesis]:
    """Devices back at 1, still where the move before had them, or at a `suspected` ratio.

    An attack of one size leaves the same residual, but it means another true flow on the line. The
    device is not proposed where that flow is much the nearer to the case's own.
    """
    linear = fit.linearisation
    network, equations, number = linear.network, linear.equations, linear.configuration.move_number
    now, before = (linear.options.moves.get(each, Move()) for each in (number, number - 1))
    drops = network.drops(np.array([fit.state, linear.topology.initial_guesses[0]]))
    own, usual_flows = drops * network.susceptance_pu
    drops[1] *= own @ usual_flows / (usual_flows @ usual_flows + 1e-300)  # to this snapshot's load
    scores = flow_scores(fit, residual) * np.isin(network.branch, list(now))
    for line in _best(np.sqrt(count) * scores, _least_score(fit)):
        row, in_force = int(network.branch[line]) - 1, equations.ratios[line]
        (drop, usual), found_before = drops[:, line], [r for at, r in suspected if at == row]
        for ratio in dict.fromkeys([1.0, before.get(row + 1, 1.0), *found_before]):
            if (stale := linear.known[line] - in_force) != 0:
                without_attack = drop * (1 - (ratio - in_force) / stale)
                if abs(drop - usual) > abs(without_attack - usual) + UNUSUAL_FLOW * abs(drop):
                    continue
            stuck = linear.configuration.sticking(row, ratio)
            change = equations.under(stuck.line_ratios(network)).readings(fit.state)
            change -= equations.readings(fit.state)
            left = linear.estimator.solver.solve(linear.estimator.weighted(change[None]))[1][0]
            at_best_size = (residual @ left) ** 2 / (left @ left + 1e-300)
            if left @ (2 * residual - left) > _STUCK_FIT * at_best_size:
                mw = network.base_mva * network.susceptance_pu[line] * drop * (ratio - in_force)
                yield Hypothesis("device", row, stuck, abs(float(mw)), ratio)


def flow_error_score(fits: Sequence[Fit], row: int) -> float:
    """The score of the flow error on a branch, in snapshots fitted under a hypothesis."""
    product = variance = lasting = 0.0
    for linear, group in groupby(fits, lambda fit: fit.linearisation):
        some = list(group)
        for line in np.flatnonzero(linear.network.branch == row + 1).tolist():
            left = _unit_residual(some[0], line)
            samples = np.vstack([linear.calibration_errors, linear.stated_errors]) @ left
            product += sum(float(fit.residual @ left) for fit in some)
            variance += len(some) * float(left @ left)
            lasting += len(some) * float(np.sqrt(np.sum(samples**2) / max(len(samples), 1)))
    return abs(product) / float(np.sqrt(variance + lasting**2 + 1e-300))


def _least_score(fit: Fit) -> float:
    """A line that shows less, in P and Q together, will hardly be worth a suspect's penalty."""
    return float(np.sqrt(fit.linearisation.identifier.penalty - FIXED_SIZE_ALLOWANCE / 2))


def flow_scores(fit: Fit, residual: Floats) -> Floats:
    """For each line, how strongly the residual shows a flow error there."""
    squares = [np.asarray(rows @ residual) ** 2 for rows in fit.linearisation.unit_flow_errors]
    return np.asarray(np.sqrt(np.sum(squares, axis=0)))


def _unit_residual(fit: Fit, line: int) -> Floats:
    """The residual of one more MW through a line."""
    linear = fit.linearisation
    return np.asarray(linear.estimator.solver.solve(linear.flow_errors[0][[line]].toarray())[1][0])


def _best(scores: Floats, least: float) -> list[int]:
    """The places of the few highest scores that are above `least`."""
    above = np.flatnonzero(scores > least)
    return [int(each) for each in above[np.argsort(-scores[above], kind="stable")[:_TRIED]]]
