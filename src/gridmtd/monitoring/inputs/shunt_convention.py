"""Whether the injection meters include what their buses' shunts give.

Ours is generation less load, with the shunt as a part of the network. Many control centres report
all that the bus sends into its branches. Each bus with a shunt that is large enough has a vote, by
which of the two its meter reads in one snapshot.
"""

from contextlib import suppress

import numpy as np

from gridmtd.arrays import Flags, Floats, Ints
from gridmtd.errors import NoAnswerError
from gridmtd.model.meter_names import Quantity
from gridmtd.model.readings import Batch
from gridmtd.monitoring.checking.stages import usable_values
from gridmtd.monitoring.options import EstimatorOptions
from gridmtd.power.configuration import Configuration
from gridmtd.power.injections import node_shunts
from gridmtd.power.measurement_model import MeasurementModel
from gridmtd.power.robust_estimation import robust_readings
from gridmtd.power.topology import Topology

_CLEAR_SIGMAS = 4.0  # between the two conventions, for a meter to have a vote
_NEAR = 0.4  # of that distance: how near to one of them it must read
_GAIN_ERROR = 0.005  # of each flow that is summed
_FITTED_SPREAD = 1.5  # times a meter's σ: that of its difference from what the others expect
_MOST_AGAINST = 0.2  # of the votes, which may come from faulty meters
# A bank that is out reads just like one that is included. Where the readings do not give the
# banks, it takes this many votes; or a capacitor and a reactor, which are not out together.
_LEAST_BANKS = 4


def included_shunts(options: EstimatorOptions, batch: Batch, are_given: bool) -> tuple[int, ...]:
    """The quantities, of MW and MVAr, whose injections include the shunt, in the first snapshot.

    `are_given` says that the readings give the banks. A conductance is not switched, so one vote
    decides MW, and with none it follows MVAr.
    """
    buses, rows = options.grid.buses, options.status_rows
    if not (options.ac and (buses.shunt_mvar.any() or buses.shunt_mw.any() or are_given)):
        return ()
    switched = rows[batch.in_service[0] != options.grid.branches.in_service[rows]]
    number, values = int(batch.moves[0]), usable_values(options, batch.values[:1])[0]
    configuration = options.configuration(number, frozenset(switched.tolist()), batch.settings[0])
    columns, given, votes = _votes(options.measurement_model(), configuration, values)
    is_mw, is_protected = (
        options.points.quantity[columns] == Quantity.MW,
        options.protected[columns],
    )
    banks = given[~is_mw & (votes > 0)]
    is_enough = are_given or len(banks) >= _LEAST_BANKS or len(set(np.sign(banks))) > 1
    mvar = is_enough and _is_carried(votes[~is_mw], is_protected[~is_mw])
    mw = _is_carried(votes[is_mw], is_protected[is_mw]) if votes[is_mw].any() else mvar
    return (Quantity.MW.value,) * mw + (Quantity.MVAR.value,) * mvar


def shunt_notices(options: EstimatorOptions) -> list[str]:
    """For the convention that has been found."""
    included, has_conductance = options.included_shunts, options.grid.buses.shunt_mw.any()
    units = ["MW"] * bool(Quantity.MW in included and has_conductance)
    units += ["MVAr"] * (Quantity.MVAR in included)
    if not units:
        return []
    notice = f"The {' and '.join(units)} injections include each bus's shunt, and are tested so."
    return [notice + " A bank that switches does not show in them." * ("MVAr" in units)]


def _votes(
    model: MeasurementModel, configuration: Configuration, values: Floats
) -> tuple[Ints, Floats, Ints]:
    """The injection meters at large shunts; what those give at 1 pu; and 1 if that is included.

    The vote is −1 if it is not, and 0 if the reading does not say.
    """
    topology = model.topology(configuration)
    meters, injections = topology.meters, topology.pattern.injections
    readings = topology.readings(values[None])[0] * meters.sigma_mw
    at = injections[injections < len(topology.columns)]
    shunts = node_shunts(topology.grid, configuration)[meters.node[at]] * model.grid.base_mva
    given = np.where(meters.quantity[at] == Quantity.MW, -shunts.real, shunts.imag)
    is_large = (abs(given) > _CLEAR_SIGMAS * meters.sigma_mw[at]) & ~np.isnan(readings[at])
    at, given = at[is_large], given[is_large]
    excess, spread = _by_balance(topology, readings, at, given)
    if np.count_nonzero(np.isfinite(spread)) < min(len(at), 2 * _LEAST_BANKS):
        with suppress(NoAnswerError):
            excess, spread = _by_estimate(model, configuration, readings, at)
    share = np.where(abs(given) > _CLEAR_SIGMAS * spread, excess / given, np.nan)
    votes = np.select([abs(share - 1) < _NEAR, abs(share) < _NEAR], [1, -1], 0)
    return topology.columns[at], given, votes


def _is_carried(votes: Ints, is_protected: Flags) -> bool:
    """A protected meter is never outvoted."""
    against = votes < 0
    is_majority = against.sum() <= _MOST_AGAINST * np.count_nonzero(votes)
    return bool((votes > 0).any() and is_majority and not (against & is_protected).any())


def _by_balance(
    topology: Topology, readings: Floats, at: Ints, given: Floats
) -> tuple[Floats, Floats]:
    """By how much some injections exceed ours, from the flows at their buses; and the σ of that.

    It needs no estimate. The σ is infinite where one of the flows is not read.
    """
    meters, network = topology.meters, topology.network
    is_read = ~np.isnan(readings)
    is_flow = is_read & (meters.place >= network.nodes) & (meters.quantity <= Quantity.MVAR)
    slots = meters.node + network.nodes * meters.quantity
    variance = meters.sigma_mw**2 + (_GAIN_ERROR * readings) ** 2
    sent, count, doubt = (
        np.bincount(slots[is_flow], each[is_flow], 2 * network.nodes)[slots[at]]
        for each in (readings, np.ones(len(meters)), variance)
    )
    volts, is_volts = np.ones(network.nodes), is_read & (meters.quantity == Quantity.VOLTAGE)
    volts[meters.node[is_volts]] = readings[is_volts].clip(0.8, 1.2)
    excess = (readings[at] - sent) / volts[meters.node[at]] ** 2 + given
    is_whole = count == network.degree[meters.node[at]]
    return excess, np.where(is_whole, np.sqrt(doubt + variance[at]), np.inf)


def _by_estimate(
    model: MeasurementModel, configuration: Configuration, readings: Floats, at: Ints
) -> tuple[Floats, Floats]:
    """Likewise from a robust estimate without those injections, which wild meters do not sway."""
    topology, equations = model.topology(configuration), model.equations(configuration)
    topology.require_observable()
    sigma, others = topology.meters.sigma_mw, readings / topology.meters.sigma_mw
    others[at] = np.nan
    expected = robust_readings(equations, others, topology.initial_guesses[0]) * sigma
    return (readings - expected)[at], _FITTED_SPREAD * sigma[at]
