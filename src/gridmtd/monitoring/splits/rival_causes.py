"""The other causes that a split must beat: attacks, meters, reactances, taps and banks.

Where a second busbar has one line, its residual is much like that of a tap, a phase shift, a stuck
device, or an attack at either end of that line. But each of those can be only so large.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from gridmtd.arrays import Flags, Floats, Sparse
from gridmtd.monitoring.estimation.fitting import Fitter
from gridmtd.monitoring.estimation.linearisation import Fit, Linearisation
from gridmtd.monitoring.faults.regression import Causes, ForwardSelection, joint_fit
from gridmtd.monitoring.splits.busbar_balance import injection_limits
from gridmtd.power.settings import SettingKind

_MOST_CAUSES, _ATTACK_ROUNDS = 8, 3
_CROWD, _CROWD_PENALTIES = 3, 2.0  # false flows, and the penalties that each must explain
_INDEPENDENT = 1e-6  # the share of a pattern's square that the chosen ones must leave
_LEAST_STRENGTH = 1e-4  # of the residual of a unit of a cause; less may be rounding alone
_CURVATURE = 0.03  # of what a cause explains: the most that linearising it leaves over
# The largest error in the logarithm of a line's reactance, and of one with a device that is stuck.
_DATA_ERROR, _DEVICE_ERROR = 0.15, 0.6
_TAP_RANGE = 0.2
_PLAIN_SHIFT_DEG = 3.0  # of a transformer that has no phase shift in the file
_SPARE_MW = 25.0  # by which an injection may be outside the limits that the file suggests


@dataclass(frozen=True, eq=False)
class RivalFit:
    """`cost` is the statistic that the best few causes leave, plus a penalty for each."""

    cost: float
    doubt: float  # how much of that may come from linearising them
    biases: Floats  # for each node, the rad of an attack among them
    # Whether several of them are false flows of a like size. So is a replay: it puts every device's
    # flow out, and some part of that always fits a tap or a split.
    is_crowded: bool = False


class RivalCauses:
    """Those under one linearisation. `patterns` has a row for each, and `largest` its limit."""

    def __init__(self, linear: Linearisation) -> None:
        estimator, network, settings = linear.estimator, linear.network, linear.options.adjustable
        meters, buses = (
            linear.identifier.meters,
            linear.signatures,
        )  # look-alikes too, each with its limit
        by_reactance = linear.equations.parameter_jacobian(linear.point).T.tocsr()[: network.lines]
        by_setting = settings.patterns(linear.equations, linear.point, estimator.derivatives)
        blocks: Any = [by_reactance, by_setting]
        others = estimator.weighted(sparse.csr_array(sparse.vstack(blocks, format="csr")))
        strength = np.r_[meters.strength, buses.strength, estimator.solver.residual_norms(others)]
        strength[strength < _LEAST_STRENGTH] = 0
        blocks = [meters.patterns, buses.rows, others]
        self.patterns: Sparse = sparse.csr_array(sparse.vstack(blocks, format="csr"))
        self.causes = Causes(linear.signatures, self.patterns, strength)
        self.meters, self.nodes = len(meters.strength), buses.nodes
        self.of_flows = range(self.meters, self.meters + len(self.nodes) + network.lines)

        has_device = np.isin(network.branch, [*linear.configuration.move])
        of_settings = np.where(settings.kind == SettingKind.TAP, _TAP_RANGE, np.inf)
        shifts = np.flatnonzero(settings.kind == SettingKind.SHIFT)
        plain = shifts[settings.values(linear.configuration)[shifts] == 0]
        of_settings[plain] = _PLAIN_SHIFT_DEG
        self._largest = np.r_[np.where(has_device, _DEVICE_ERROR, _DATA_ERROR), of_settings]

    def largest(self, fit: Fit) -> Floats:
        """An attack of c rad on a bus falsifies its injection by c times its lines' susceptance.

        The true injection is within the bus's limits. So if the one that is read is too, the width
        of those limits bounds c.
        """
        is_usual, width = _injections(fit)
        of_buses = np.where(is_usual, width, np.inf)
        return np.concatenate([np.full(self.meters, np.inf), of_buses[self.nodes], self._largest])


def _injections(fit: Fit) -> tuple[Flags, Floats]:
    """For each node, whether its injection is within its limits; and their width, in rad."""
    linear, network = fit.linearisation, fit.linearisation.network
    drawn, given = (each + _SPARE_MW for each in linear.derived(injection_limits))
    first_busbar = network.node_of_row[network.bus_row]
    ends = first_busbar[np.r_[network.from_index, network.to_index]]
    mw_per_rad = network.base_mva * network.susceptance_pu
    flows = mw_per_rad * linear.equations.ratios * network.drops(fit.state)
    injection = np.bincount(ends, np.r_[flows, -flows], network.nodes)
    meters = linear.topology.meters  # a split distorts the estimate, and not the readings
    is_read = (meters.slot < network.nodes) & ~np.isnan(fit.readings)
    injection[meters.slot[is_read]] = (fit.readings * meters.sigma_mw)[is_read]
    stiffness = abs(np.bincount(ends, np.tile(mw_per_rad, 2), network.nodes)) + 1e-300
    return (-drawn < injection) & (injection < given), (drawn + given) / stiffness


def is_falsified(fit: Fit, rival: RivalFit, node: int) -> bool:
    """Whether injections at or beside a node are beyond their limits, as an attack leaves them.

    So an attack explains one such injection, or there is another close by. Where most nodes have
    one, it is the file's loads that are out of date.
    """
    network, is_beyond = fit.linearisation.network, ~_injections(fit)[0]
    near = network.ends(network.lines_at(network.bus_row == network.bus_row[node]))
    has_spread = is_beyond[network.ends(network.lines_at(near))].sum() > 1
    is_attacked = rival.biases[is_beyond].any() or (has_spread and is_beyond.mean() < 0.5)
    return bool(is_attacked and is_beyond[near].any())


def largest_gain(fit: Fit, scale: float) -> float:
    """The most that one rival explains, of a residual that is `scale` times one snapshot's."""
    rivals = fit.linearisation.derived(RivalCauses)
    gains, sizes = ForwardSelection(rivals.causes, fit.projected, fit.missing, _INDEPENDENT).gains()
    return float(gains[abs(sizes) <= scale * rivals.largest(fit)].max(initial=0))


def rival_fit(fit: Fit, residual: Floats, explained: float = 0.0) -> RivalFit:
    """By forward selection, for the residual of a fit or for what a split would leave of it.

    `explained` is what the splits in the fit have gained.
    """
    rivals, penalty = fit.linearisation.derived(RivalCauses), fit.linearisation.identifier.penalty
    selection = ForwardSelection(rivals.causes, residual, fit.missing, _INDEPENDENT)
    largest, doubt, of_flows = rivals.largest(fit), 0.0, []
    for _ in range(_MOST_CAUSES):
        gains, sizes = selection.gains()
        gains[abs(sizes) > largest] = 0
        if gains[best := int(gains.argmax())] < penalty:
            break
        selection.add(best)
        doubt = doubt or _CURVATURE * float(gains[best]) * (best >= rivals.meters)
        explained = max(explained, float(gains[best]))
        of_flows += [gains[best]] * (best in rivals.of_flows)
    least = max(_CROWD_PENALTIES * penalty, _CURVATURE * explained)
    is_crowded = sum(gain > least for gain in of_flows) >= _CROWD
    biases, chosen = np.zeros(fit.linearisation.network.nodes), np.array(selection.chosen)
    if chosen.size:
        residuals, sizes, _ = joint_fit(rivals.causes, selection.chosen, residual, fit.missing)
        residual, rows = residual - sizes @ residuals, chosen - rivals.meters
        is_attack = (rows >= 0) & (rows < len(rivals.nodes))
        np.add.at(biases, rivals.nodes[rows[is_attack]], sizes[is_attack])
    cost = float(residual @ residual) + penalty * len(chosen)
    return RivalFit(
        cost, 0.0 if fit.linearisation.options.is_linear else doubt, biases, bool(is_crowded)
    )


def cost_as_attack(fitter: Fitter, fit: Fit, biases: Floats) -> float:
    """The rivals' cost once an attack's false data, h(x + biases) − h(x), is taken off.

    In AC a large attack is far from its linear signature, and a split could fit the difference.
    Each round starts from the true state x and the biases that the one before has found.
    """
    linear, cost, network = fit.linearisation, np.inf, fit.linearisation.network
    if not (biases.any() and linear.options.ac):
        return cost
    stale, columns = linear.equations.under(linear.known), linear.topology.columns
    busbars, is_attacked = network.node_of_row[network.bus_row], biases != 0
    true = fit.state - np.pad(biases[busbars], (0, network.nodes))
    for _ in range(_ATTACK_ROUNDS):
        false = stale.readings(true + np.pad(biases[busbars], (0, network.nodes))) - stale.readings(
            true
        )
        values = fit.values.copy()
        values[columns] -= (false * linear.topology.meters.sigma_mw)[
            : len(columns)
        ] * ~linear.protected
        if not (again := fitter.fit_one(linear.configuration, values)):
            break
        rest = rival_fit(again, again.projected)
        unpaid = int(np.sum(is_attacked & (rest.biases == 0)))
        cost = min(cost, rest.cost + linear.identifier.penalty * unpaid)
        more = rest.biases * is_attacked
        true, biases = again.state - np.pad(more[busbars], (0, network.nodes)), biases + more
    return cost
