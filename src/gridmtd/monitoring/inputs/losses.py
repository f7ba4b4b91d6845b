"""Whether readings of MW alone come from a grid with losses, and so need the AC model."""

from dataclasses import replace

import numpy as np

from gridmtd.algebra.missing_rows import solve_without
from gridmtd.arrays import Floats
from gridmtd.model.data_errors import DataErrors
from gridmtd.model.readings import Batch
from gridmtd.monitoring.estimation.fitting import Fitter, sharing
from gridmtd.monitoring.faults.screening import without_gross_errors
from gridmtd.monitoring.options import EstimatorOptions
from gridmtd.power.configuration import Configuration

_LOSS_SNAPSHOTS, _LOSS_SCORE = 32, 4.0
_CRITICAL = 1e-3  # a meter with less redundancy has no residual to go by
_LOSS_DOUBTED = 2  # meters, since gross errors are already out


def shows_losses(options: EstimatorOptions, batch: Batch) -> bool:
    """Whether the DC residuals of some MW readings follow the pattern that losses would leave.

    One faulty meter can pass for losses or cancel them, so the worst few are left out.
    """
    options = replace(options, ac=False, errors=DataErrors(), corrections=None)
    switched = batch.in_service[0] != options.grid.branches.in_service[options.status_rows]
    configuration = options.configuration(
        int(batch.moves[0]), frozenset(options.status_rows[switched].tolist()), batch.settings[0]
    )
    keys = batch.configuration_keys()
    alike = np.array([key == keys[0] for key in keys])
    fitter = Fitter(options)
    values = without_gross_errors(fitter, configuration, batch.values[alike][:_LOSS_SNAPSHOTS])
    least = 0 if options.alarm.noiseless else _LOSS_SCORE
    match, size, faults = _match_to_losses(fitter, configuration, values)
    for _ in range(_LOSS_DOUBTED):
        if faults.max() <= least:
            break
        values[:, faults.argmax()] = np.nan
        if (without := _match_to_losses(fitter, configuration, values))[1]:  # if still observable
            match, size, faults = without
    return bool(match > max(size / 2, least * np.sqrt(size)))


def _match_to_losses(
    fitter: Fitter, configuration: Configuration, values: Floats
) -> tuple[float, float, Floats]:
    """For the pattern p of the losses and the residuals r: Σ p·r, Σ p·p, and each meter's score.

    That is the lesser of its normalised sums of r and of r − p, so it is large only for a meter
    that is off with or without losses.
    """
    match = size = 0.0
    sums, r_pu = np.zeros((2, values.shape[1])), fitter.options.grid.branches.r_pu
    for linear, fits in sharing(filter(None, fitter.fit_each(configuration, values))).items():
        network, solver, columns = linear.network, linear.estimator.solver, linear.topology.columns
        states, residual, missing = map(
            np.array, zip(*((f.state, f.residual, f.missing) for f in fits), strict=True)
        )
        flow_pu = network.susceptance_pu * linear.equations.ratios * network.drops(states)
        half_mw = network.base_mva * r_pu[network.branch - 1] * flow_pu**2 / 2  # at each end
        losses = np.asarray(linear.equations.pattern.of_outputs @ np.tile(half_mw, 2).T).T
        pattern = solve_without(solver, missing, losses)[1]
        reach = _LOSS_SCORE + 2 * abs(pattern)  # which bounds the say of an attack
        match += float(np.sum(pattern * np.clip(residual, -reach, reach)))
        size += float(np.sum(pattern**2))
        spread = np.sqrt(len(values) * np.maximum(solver.redundancy, _CRITICAL))
        both = np.array([residual.sum(axis=0), (residual - pattern).sum(axis=0)])
        sums[:, columns] += (both / spread)[:, : len(columns)]
    return match, size, abs(sums).min(axis=0)
