"""Faults of a whole snapshot: frozen, all zero, or in other units or signs.

The DC model fits readings in any unit and of either sign, so these are told from the case's own
power flow. Each test needs the readings to follow that flow closely, so a grid that is only run
another way is not blamed.
"""

import numpy as np

from gridmtd.arrays import Flags, Floats
from gridmtd.model.meter_names import KINDS, Quantity
from gridmtd.model.readings import MeterPoints

FROZEN = "every reading is the same as in the snapshot before: the feed looks frozen"
ALL_ZERO = "every power reading is 0"
_FOLLOWS = 0.8  # the correlation with the case's flow at which readings are taken to be that flow
_FEWEST = 5  # meters of a kind, to tell a correlation
_OTHER_UNIT = 30  # times too large or too small; no load swings as far
_VOLTS_PU = (0.5, 2.0)


class Plausibility:
    """`expected` is what each meter reads in the case's power flow, or NaN."""

    def __init__(self, points: MeterPoints, expected: Floats, noiseless: bool) -> None:
        self._noiseless, self._last = noiseless, np.full(len(points), np.nan)
        self._expected = np.nan_to_num(expected)
        self._volts = np.flatnonzero(points.quantity == Quantity.VOLTAGE)
        self._power = points.quantity <= Quantity.MVAR
        self._loaded = np.linalg.norm((self._expected / points.sigma)[self._power]) > 10
        kinds = {
            prefix: (points.quantity == quantity) & (points.terminal == terminal)
            for prefix, (quantity, terminal) in KINDS.items()
            if quantity not in (Quantity.VOLTAGE, Quantity.ANGLE)
        }
        self._kinds = [prefix for prefix, mask in kinds.items() if mask.sum() >= _FEWEST]
        self._members = np.array([kinds[k] for k in self._kinds], float).reshape(-1, len(points)).T

    def faults(self, values: Floats) -> tuple[list[str], list[str]]:
        """For each next snapshot: why it cannot be tested, and what it has reversed; or ''."""
        present, filled = ~np.isnan(values), np.nan_to_num(values)
        fatal, reversed_ = [""] * len(values), [""] * len(values)

        product = (filled * self._expected) @ self._members
        usual, own = (present * self._expected**2) @ self._members, filled**2 @ self._members
        follows = (product**2 > _FOLLOWS**2 * usual * own) & (present @ self._members >= _FEWEST)
        scale = np.where(follows, product / np.maximum(usual, 1e-300), 1)
        foreign = abs(np.log(abs(scale))) > np.log(_OTHER_UNIT)
        for row in np.flatnonzero((foreign | (scale < 0)).any(axis=1)).tolist():
            if foreign[row].any():
                times = 10.0 ** round(np.log10(abs(scale[row, foreign[row]][0])))
                size = f"about {times:g} times those of the case's own flow"
                fatal[row] = self._about(
                    foreign[row], f"are {size}, so they seem to be in other units"
                )
            else:
                reversed_[row] = self._about(scale[row] < 0, "seem to have their sign reversed")

        volts = filled[:, self._volts]
        outside = (volts != 0) & ((volts < _VOLTS_PU[0]) | (volts > _VOLTS_PU[1]))
        for row in np.flatnonzero(
            2 * outside.sum(axis=1) > present[:, self._volts].sum(axis=1)
        ).tolist():
            fatal[row] = "the vm readings seem to be in other units than pu; give them a scale"

        before = np.vstack([self._last, values[:-1]])
        compared = present & ~np.isnan(before)
        same = ((values == before) == compared).all(axis=1)
        frozen = same & (2 * compared.sum(axis=1) > present.sum(axis=1)) & (not self._noiseless)
        silent = ~filled[:, self._power].any(axis=1) & present[:, self._power].any(axis=1)
        for rows, fault in ((frozen, FROZEN), (silent & self._loaded, ALL_ZERO)):
            for row in np.flatnonzero(rows).tolist():
                fatal[row] = fault
        self._last = values[-1]
        return fatal, reversed_

    def _about(self, kinds: Flags, trouble: str) -> str:
        names = ", ".join(kind for kind, chosen in zip(self._kinds, kinds, strict=True) if chosen)
        return f"the {names} readings {trouble}; give them a scale in the meters table"
