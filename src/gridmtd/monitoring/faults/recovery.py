"""The attack and the true state together, on the DC model."""

import numpy as np

from gridmtd.algebra.missing_rows import MissingRows
from gridmtd.arrays import Floats, Ints
from gridmtd.detection.dc_signatures import DcSignatures
from gridmtd.model.result import Record
from gridmtd.monitoring.estimation.linearisation import Linearisation
from gridmtd.monitoring.estimation.secured_signatures import SecuredSignatures
from gridmtd.stealth.equations import StealthEquations


def recovered(linear: Linearisation, signatures: DcSignatures, readings: Floats) -> list[Record]:
    """The joint fit, for the buses where it is the only one.

    A stealthy bias can be added to any fit, so only differences between tied buses are known.
    """
    if isinstance(signatures, SecuredSignatures) and not signatures.is_identifiable:
        return []
    network, missing = signatures.network, np.isnan(readings)[None]
    estimator = signatures.estimator
    lacking = MissingRows(signatures.joint, missing) if missing.any() else None
    if lacking and not lacking.full_rank()[0]:
        return []
    fit = (lacking or signatures.joint).solve(readings[None] - estimator.readings(estimator.point))[
        0
    ][0]
    bias, reference = np.zeros(network.nodes), network.reference[network.island]
    bias[signatures.spanning] = fit[network.states :]
    true = estimator.point - bias + bias[reference]
    true[network.state_nodes] += fit[: network.states]
    tied, state_ties = signatures.stealth.tied, linear.derived(_state_ties)
    anchor = np.where(tied == tied[reference], reference, tied)
    known = (state_ties == state_ties[reference]) & linear.topology.known_states
    columns = (network.bus_id, bias - bias[anchor], network.bus_id[anchor], true, known)
    rows = zip(*(each[np.bincount(tied)[tied] > 1].tolist() for each in columns), strict=True)
    return [
        {"bus": bus, "bias_rad": rad, "relative_to": base, "true_angle_rad": angle if ok else None}
        for bus, rad, base, angle, ok in rows
    ]


def _state_ties(linear: Linearisation) -> Ints:
    observability = linear.topology.observability
    return StealthEquations(observability, linear.known, linear.equations.ratios).tied
