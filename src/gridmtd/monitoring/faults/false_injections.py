"""Telling an attack from a phase shift that leaves the same residual.

A shift drives power round the loops and changes no load. An attack on a bus moves its estimated
injection one way, and those of its neighbours the other.
"""

from collections.abc import Mapping

import numpy as np

from gridmtd.arrays import Floats
from gridmtd.monitoring.estimation.linearisation import Linearisation
from gridmtd.power.dc import incidence

# How far an injection is from its usual, by chance: a share of it, and the estimate's own noise.
_SWING, _LEAST_MW = 0.07, 1.5
_MAD_TO_SIGMA = 1.48
_CLEAR_SIGMAS = 3.0


def injections_show_attack(
    linear: Linearisation, state: Floats, earlier: Floats | None, biases: Mapping[int, float]
) -> bool:
    """Whether the injections in a state would be clearly more usual without an attack on some bus.

    `biases` has each suspect bus's. What is usual is an `earlier` state, or else the case's own
    power flow, scaled to this load.
    """
    network, ratios = linear.network, linear.equations.ratios
    to_lines, per_rad = incidence(network), network.base_mva * network.susceptance_pu
    before = linear.topology.initial_guesses[0] if earlier is None else earlier
    now, usual = np.asarray(
        (per_rad * ratios * network.drops(np.array([state, before]))) @ to_lines
    )
    for node, bias in zip(
        linear.topology.grid.nodes_of(np.array([*biases])), biases.values(), strict=True
    ):
        false = np.asarray(bias * per_rad * ratios * to_lines[:, [node]].toarray()[:, 0] @ to_lines)
        if false.any() and _is_there(false, now, usual):
            return True
    return False


def _is_there(false: Floats, now: Floats, usual: Floats) -> bool:
    """Whether the injections `now` have the `false` ones in them, by a matched filter."""
    if (loaded := (abs(usual) > np.median(abs(usual))) & (false == 0)).any():
        usual = usual * np.median(now[loaded] / usual[loaded])
    sigma = _LEAST_MW + _SWING * abs(usual)
    change, pattern = (now - usual) / sigma, false / sigma
    spread = max(_MAD_TO_SIGMA * float(np.median(np.r_[abs(change[false == 0]), 0])), 1.0)
    product, square = float(change @ pattern), float(pattern @ pattern)
    return bool(product > max(square / 2, _CLEAR_SIGMAS * spread * square**0.5))
