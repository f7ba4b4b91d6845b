"""Faults of a whole snapshot: frozen, all zero, or in other units or signs.

The DC model fits readings in any unit and of either sign, so these are told from the case's own
power flow. Each test needs most meters of a kind to follow that flow at one scale. So a grid that
is only run another way is not blamed, and a few wild meters neither cause nor prevent a finding.
"""

from collections import defaultdict
from collections.abc import Iterable
from contextlib import suppress

import numpy as np

from gridmtd.arrays import Flags, Floats
from gridmtd.errors import NoAnswerError
from gridmtd.model.meter_names import KINDS, Quantity
from gridmtd.model.readings import MeterPoints
from gridmtd.power.measurement_model import MeasurementModel

UNKNOWN_MOVE = (
    "the readings name a move that the schedule lacks, so nothing can be tested; if the schedule "
    "is used up, start a run with the next"
)
FROZEN = "every reading is the same as in the snapshot before: the feed looks frozen"
ALL_ZERO = "every power reading is 0"
_MOST = 2 / 3  # of the meters of a kind, which must agree on the scale
_FEWEST = 4  # meters that must agree, so that two or three wild ones are never enough
_AGREES = 2.0  # the factor within which a meter's own scale agrees with the median
_CLEAR_SIGMAS = 3.0  # a meter that should read less has no sign or scale to tell
_FEWEST_VOLTS = 3  # different values; failed meters repeat one, such as 9999
_OTHER_UNIT = 30  # times too large or too small; no load swings as far
_VOLTS_PU = (0.5, 2.0)


def expected_readings(model: MeasurementModel) -> Floats:
    """What each meter reads in the case's power flow, in its own unit; or NaN."""
    expected, topology = np.full(len(model.points), np.nan), model.topology()
    with suppress(NoAnswerError):
        topology.require_observable()
        readings = model.equations(model.usual).readings(topology.initial_guesses[0])
        expected[topology.columns] = (readings * topology.meters.sigma_mw)[: len(topology.columns)]
    return expected


class Plausibility:
    """`expected` is as `expected_readings` gives it."""

    def __init__(self, points: MeterPoints, expected: Floats, noiseless: bool) -> None:
        self._noiseless = noiseless
        self._expected = np.nan_to_num(expected)
        clear = abs(self._expected) > _CLEAR_SIGMAS * points.sigma
        self._volts = np.flatnonzero(points.quantity == Quantity.VOLTAGE)
        self._power = points.quantity <= Quantity.MVAR
        self._loaded = np.linalg.norm((self._expected / points.sigma)[self._power]) > 10
        kinds = {
            prefix: (points.quantity == quantity) & (points.terminal == terminal) & clear
            for prefix, (quantity, terminal) in KINDS.items()
            if quantity not in (Quantity.VOLTAGE, Quantity.ANGLE)
        }
        self._kinds = {
            prefix: np.flatnonzero(mask) for prefix, mask in kinds.items() if mask.sum() >= _FEWEST
        }

    def problems(self, values: Floats, last: Floats, held: Flags) -> tuple[list[str], list[str]]:
        """For each snapshot after `last`: why it cannot be tested, and what is reversed; or ''.

        Values that are `held` from an earlier time repeat by design.
        """
        present, filled = ~np.isnan(values), np.nan_to_num(values)
        fatal, reversed_ = [""] * len(values), [""] * len(values)

        for row, scales in self._odd_scales(values).items():
            if foreign := {kind: scale for kind, scale in scales.items() if _is_foreign(scale)}:
                times = 10.0 ** round(np.log10(abs(next(iter(foreign.values())))))
                size = f"about {times:g} times those of the case's own flow"
                fatal[row] = _about(foreign, f"are {size}, so they seem to be in other units")
            else:
                reversed_[row] = _about(scales, "seem to have their sign reversed")

        volts = filled[:, self._volts]
        outside = (volts != 0) & ((volts < _VOLTS_PU[0]) | (volts > _VOLTS_PU[1]))
        mostly = 2 * outside.sum(axis=1) > present[:, self._volts].sum(axis=1)
        for row in np.flatnonzero(mostly).tolist():
            if len(np.unique(volts[row, outside[row]])) >= _FEWEST_VOLTS:
                fatal[row] = "the vm readings seem to be in other units than pu; give them a scale"

        before = np.vstack([last, values[:-1]])
        compared = present & ~np.isnan(before) & ~held
        same = ((values == before) | ~compared).all(axis=1)
        frozen = same & (2 * compared.sum(axis=1) > present.sum(axis=1)) & (not self._noiseless)
        silent = ~filled[:, self._power].any(axis=1) & present[:, self._power].any(axis=1)
        for rows, fault in ((frozen, FROZEN), (silent & self._loaded, ALL_ZERO)):
            for row in np.flatnonzero(rows).tolist():
                fatal[row] = fault
        return fatal, reversed_

    def _odd_scales(self, values: Floats) -> dict[int, dict[str, float]]:
        """By snapshot and kind, each negative or foreign scale that most of the meters agree on.

        The scale is the median of reading / expected.
        """
        found = defaultdict[int, dict[str, float]](dict)
        for kind, columns in self._kinds.items():
            ratios = values[:, columns] / self._expected[columns]
            needed = np.maximum(_MOST * (~np.isnan(ratios)).sum(axis=1), _FEWEST)
            odd = (ratios < 1 / _OTHER_UNIT) | (ratios > _OTHER_UNIT)
            for row in np.flatnonzero(2 * odd.sum(axis=1) >= needed).tolist():
                scale = float(np.nanmedian(ratios[row]))
                low, high = sorted((scale / _AGREES, scale * _AGREES))
                agreed = np.sum((ratios[row] > low) & (ratios[row] < high)) >= needed[row]
                if agreed and (scale < 0 or _is_foreign(scale)):
                    found[row][kind] = scale
        return found


def _is_foreign(scale: float) -> bool:
    return not 1 / _OTHER_UNIT <= abs(scale) <= _OTHER_UNIT


def _about(kinds: Iterable[str], trouble: str) -> str:
    return f"the {', '.join(kinds)} readings {trouble}; give them a scale in the meters table"
