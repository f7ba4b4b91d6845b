"""Keeping ratios clear of the coincidences that give dimension or protection back."""

import numpy as np

from gridmtd.arrays import Floats, Ints
from gridmtd.model.limits import DeviceLimits
from gridmtd.planning.sites import Placement
from gridmtd.power.observability import Observability
from gridmtd.stealth.equations import StealthEquations, generic_ratios

_NUDGE = 0.02  # the most that a ratio is pulled towards 1, as a share of its move


class GeneralPosition:
    """Mends the ratios of one placement. A core alone is safe at any ratios other than 1."""

    def __init__(
        self,
        observability: Observability,
        limits: DeviceLimits,
        placement: Placement,
        rng: np.random.Generator,
    ) -> None:
        self._observability, self._limits, self._rng = observability, limits, rng
        moved = np.flatnonzero(placement.ratios != 1)
        self._extra = np.setdiff1d(moved, placement.core)
        if self._extra.size:
            generic = StealthEquations(
                observability, placement.ratios, exact_ratios=generic_ratios(moved)
            )
            self._ideal = _standing(generic)

    def __call__(self, ratios: Floats) -> Floats:
        """The ratios, changed as little as it takes to match general position."""
        if not self._extra.size or self._judge(ratios) >= self._ideal:
            return ratios
        free = self._extra[~self._limits.stepped[self._extra]]
        low, high = self._limits.side(free, ratios[free])
        nudge = _NUDGE * (ratios[free] - 1) * self._rng.uniform(0.1, 1, len(free))
        inward = ratios[free] - nudge
        nudged = ratios.copy()
        nudged[free] = self._limits.snap(
            free, np.where((low <= inward) & (inward <= high), inward, ratios[free] + nudge)
        )
        if self._judge(nudged) >= self._ideal:
            return nudged
        safe = nudged.copy()
        safe[self._extra] = 1
        return self._admit(safe, nudged, self._extra)

    def _admit(self, safe: Floats, wanted: Floats, lines: Ints) -> Floats:
        """Switch on as many of `lines` as does no harm, by halving. A lone one tries every step."""
        standing = self._judge(safe)
        settings = wanted[lines, None]
        if len(lines) == 1:
            others = np.unique(self._limits.ladder(lines, np.linspace(0, 1, 5)))
            settings = np.c_[settings, others[None, np.argsort(-abs(others - 1), kind="stable")]]
        for setting in settings.T:
            trial = safe.copy()
            trial[lines] = setting
            if self._judge(trial) >= standing:
                return trial
        for half in np.array_split(lines, 2) if len(lines) > 1 else ():
            safe = self._admit(safe, wanted, half)
        return safe

    def _judge(self, ratios: Floats) -> tuple[int, int]:
        return _standing(StealthEquations(self._observability, ratios))


def _standing(stealth: StealthEquations) -> tuple[int, int]:
    return -stealth.dimension, int(stealth.protected.sum())
