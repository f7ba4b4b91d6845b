"""Taps, phase shifts, banks and the lines' resistance as further states of a snapshot."""

from typing import Any

import numpy as np
from scipy import sparse

from gridmtd.arrays import Floats, Ints, Sparse
from gridmtd.monitoring.estimation.linearisation import Linearisation
from gridmtd.power.settings import SettingKind, Settings

# How far each can be from the stated one: a ratio, degrees, and times a bank's size in the file.
_TAP_RANGE, _SHIFT_RANGE_DEG, _BANK_RANGE = 0.25, 60.0, 3.0
# The σ of the logarithm of the resistance, for 12 K either way. It is narrow enough to hold the
# history's mean at 0, so the corrections are those of its mean temperature.
_RESISTANCE_SWING = 0.05


def setting_ranges(settings: Settings) -> Floats:
    """The prior σ of each in one snapshot. But for the resistance, it only keeps the fit sound."""
    ranges = np.array([_TAP_RANGE, _SHIFT_RANGE_DEG, _BANK_RANGE, _RESISTANCE_SWING])[settings.kind]
    banks = settings.kind == SettingKind.SHUNT
    ranges[banks] *= abs(settings.grid.buses.shunt_mvar[settings.row[banks]])
    return np.asarray(ranges)


def with_setting_states(
    by_state: Any, linear: Linearisation, state: Floats, places: Ints
) -> Sparse:
    """[[J, P], [0, I]], where P is by the settings at `places`, in units of their ranges.

    Meters whose rows of J are empty are out, and have none in P.
    """
    if not places.size:
        return sparse.csr_array(by_state)
    settings, equations = linear.options.adjustable, linear.equations
    own: Any = sparse.coo_array(by_state)
    patterns: Any = settings.patterns(equations, state, equations.derivatives(state))[
        places
    ].tocoo()
    (rows, states), new = by_state.shape, np.arange(len(places))
    is_read = np.bincount(own.row, abs(own.data), rows) > 0
    by_settings = (
        patterns.data * setting_ranges(settings)[places[patterns.row]] * is_read[patterns.col]
    )
    values = np.r_[own.data, by_settings, np.ones(len(places))]
    at = (
        np.r_[own.row, patterns.col, rows + new],
        np.r_[own.col, states + patterns.row, states + new],
    )
    return sparse.csr_array((values, at), (rows + len(places), states + len(places)))
