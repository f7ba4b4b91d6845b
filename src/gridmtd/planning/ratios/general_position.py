"""Putting ratios in general position, since coincidences among them lower the rank of [H H′]."""

from collections import Counter
from collections.abc import Iterable
from functools import cached_property
from itertools import pairwise

import numpy as np

from gridmtd.arrays import Flags, Floats, Ints
from gridmtd.graph import adjacency
from gridmtd.model.limits import DeviceLimits
from gridmtd.model.meters import Meters
from gridmtd.model.network import Network
from gridmtd.power.observability import Observability
from gridmtd.stealth.equations import StealthEquations, generic_ratios

_NUDGE = 0.02  # the most that a ratio is pulled towards 1, as a share of its move
_LEAST_NUDGE = 0.1  # as a share of that, so that rounding does not undo it
_ROUNDS = 12  # of changing settings; each removes nearly every coincidence, and may make a few
_FEW = 64  # devices beyond the core, up to which it is quick to try them one by one
_RUNGS = np.linspace(0, 1, 5)  # the shares of its range that a device tries on either side of 1


class GeneralPosition:
    """Perturbs the `placed` ratios. A `core` alone has full rank at any ratios other than 1.

    Only the devices beyond the core change. Those that can take any ratio are nudged. Then one
    device in each coincidence that is left takes another setting. As a last resort they are all
    switched off, and switched on again where they do no harm.
    """

    def __init__(
        self,
        observability: Observability,
        limits: DeviceLimits,
        core: Ints,
        placed: Floats,
        rng: np.random.Generator,
        secured: Meters | None = None,
    ) -> None:
        self._secured = secured
        self._observability, self._limits, self._rng = observability, limits, rng
        self._network, self._placed = observability.network, placed
        self._extra = np.setdiff1d(np.flatnonzero(placed != 1), core)

    @cached_property
    def _generic(self) -> StealthEquations:
        exact = generic_ratios(np.flatnonzero(self._placed != 1))
        return StealthEquations(
            self._observability, self._placed, secured=self._secured, exact_ratios=exact
        )

    def __call__(self, ratios: Floats) -> Floats:
        """The ratios, changed as little as it takes to match general position."""
        if not self._extra.size or self._is_generic(stealth := self._equations(ratios)):
            return ratios
        if (free := self._extra[~self._limits.stepped[self._extra]]).size:
            stealth = self._equations(self._nudged(ratios, free))
        best = self._with_other_settings(stealth, tuned=bool((ratios != self._placed).any()))
        least = best.dimension <= self._generic.dimension
        if self._is_generic(best) or (least and len(self._extra) > _FEW):
            return best.ratios
        safe = best.ratios.copy()
        safe[self._extra] = 1
        admitted = self._admit(self._equations(safe), stealth.ratios, self._extra)
        return (best if _no_worse(best, admitted) else admitted).ratios

    def _equations(self, ratios: Floats) -> StealthEquations:
        return StealthEquations(self._observability, ratios, secured=self._secured)

    def _is_generic(self, stealth: StealthEquations) -> bool:
        return _no_worse(stealth, self._generic)

    def _nudged(self, ratios: Floats, free: Ints) -> Floats:
        low, high = self._limits.side(free, ratios[free])
        nudge = _NUDGE * (ratios[free] - 1) * self._rng.uniform(_LEAST_NUDGE, 1, len(free))
        inward = ratios[free] - nudge
        nudged = ratios.copy()
        nudged[free] = self._limits.snap(
            free, np.where((low <= inward) & (inward <= high), inward, ratios[free] + nudge)
        )
        return nudged

    def _with_other_settings(self, stealth: StealthEquations, tuned: bool) -> StealthEquations:
        """The best of some rounds, which restore the dimension first and then the exposed buses."""
        best, steps = stealth, _SettingSearch(self._network, self._limits, tuned)
        for _ in range(_ROUNDS):
            if self._is_generic(stealth):
                return stealth
            ratios, moved = stealth.ratios.copy(), self._extra[stealth.moved[self._extra]]
            if stealth.dimension > self._generic.dimension:
                for line in stealth.coincident(moved).tolist():
                    steps.take(ratios, [line])
            if np.array_equal(ratios, stealth.ratios):
                self._protect(ratios, self._generic.protected & ~stealth.protected, steps)
            if np.array_equal(ratios, stealth.ratios):
                break
            stealth = self._equations(ratios)
            best = stealth if _no_worse(stealth, best) else best
        return best

    def _protect(self, ratios: Floats, exposed: Flags, steps: "_SettingSearch") -> None:
        """Change one device at each exposed node. One between two of them serves both."""
        network, extra = self._network, set(self._extra.tolist())
        for node in np.flatnonzero(exposed).tolist():
            if exposed[node] and (lines := [k for k in steps.lines_at[node] if k in extra]):
                line = steps.take(ratios, lines)
                exposed[[network.from_index[line], network.to_index[line]]] = False

    def _admit(self, safe: StealthEquations, wanted: Floats, lines: Ints) -> StealthEquations:
        """Switch on all of `lines` that do no harm, by bisection. A lone one tries every step."""
        settings = wanted[lines, None]
        if len(lines) == 1:
            settings = np.c_[settings, _settings(self._limits, lines[0])[None]]
        for setting in settings.T:
            ratios = safe.ratios.copy()
            ratios[lines] = setting
            if _no_worse(trial := self._equations(ratios), safe):
                return trial
        for half in np.array_split(lines, 2) if len(lines) > 1 else ():
            safe = self._admit(safe, wanted, half)
        return safe


class _SettingSearch:
    """Tabu search over devices' settings: it avoids those that it has tried.

    Ratios that are `tuned` since they were placed, as for the dispatch, take the nearest setting,
    which keeps most of what the tuning gained. Others take the largest move, which detects best.
    """

    def __init__(self, network: Network, limits: DeviceLimits, tuned: bool) -> None:
        self._network, self._limits, self._tuned = network, limits, tuned
        self._tried = Counter[tuple[int, float]]()

    @cached_property
    def lines_at(self) -> list[list[int]]:
        """Each node's lines that are on a loop."""
        network, on_loop = self._network, np.flatnonzero(~self._network.bridges)
        ends = network.from_index[on_loop], network.to_index[on_loop]
        start, slots, _ = adjacency(network.nodes, *ends)
        lines = on_loop[slots].tolist()
        return [lines[first:last] for first, last in pairwise(start)]

    def take(self, ratios: Floats, lines: Iterable[int]) -> int:
        """Give one of `lines` another setting, or switch it off, and say which.

        The commonest coincidence is a bus with one ratio on all of its lines, so a setting that
        would make one is avoided, as is one that was tried.
        """
        network, options = self._network, []
        for line in lines:
            ends = network.from_index[line], network.to_index[line]
            beside = [{ratios[k] for k in self.lines_at[end] if k != line} for end in ends]
            for setting in {*_settings(self._limits, line).tolist(), 1.0} - {ratios[line]}:
                loss = abs(setting - ratios[line]) if self._tuned else -abs(setting - 1)
                objections = beside.count({setting}) + self._tried[line, setting]
                options.append((objections, loss, line, setting))
        *_, line, setting = min(options)
        self._tried.update([(line, setting), (line, ratios[line])])
        ratios[line] = setting
        return line


def _settings(limits: DeviceLimits, line: int) -> Floats:
    """Some of a line's settings, the largest moves first."""
    settings = np.unique(limits.ladder(np.array([line]), _RUNGS))
    return settings[np.argsort(-abs(settings - 1), kind="stable")]


def _no_worse(one: StealthEquations, other: StealthEquations) -> bool:
    """By dimension, and then by protected buses, which take another elimination."""
    if one.dimension != other.dimension:
        return one.dimension < other.dimension
    return bool(one.protected.sum() >= other.protected.sum())
