"""Random moves as the dispatch leaves them: one for a schedule, or many for their moments."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import cycle, islice

import numpy as np

from gridmtd.arrays import Floats
from gridmtd.guarantee.draw_moments import DrawMoments
from gridmtd.planning.operability.feasibility import DispatchLimits, dispatch_limits, make_feasible
from gridmtd.power.dc import dc_flow, incidence
from gridmtd.secrecy.distributions import MoveDistribution
from gridmtd.secrecy.drawing import DrawingRule
from gridmtd.secrecy.maximin import typical_loads

# Further settings of each device, for where the dispatch rules the drawn one out: so many from the
# same distribution, and as many spread evenly.
ALTERNATIVES = 12

# Each draw may take a dispatch to solve, so a large grid gets fewer: at most so many, and so many
# lines in all. The first show whether the dispatch alters any. If it does, there are more.
_FIRST_DRAWS, _FIRST_LINES = 16, 10_000
_MOST_DRAWS, _MOST_LINES = 128, 100_000
_MOST_MENDED = 32  # draws that the dispatch alters, each of which takes several to solve
_FEWEST_DRAWS = 8  # from which a variance is worth having


def nearest_allowed(
    limits: DispatchLimits, distribution: MoveDistribution, ratios: Floats, options: Floats
) -> tuple[Floats, float] | None:
    """The nearest move among the devices' `options` that the dispatch allows, and its cost."""
    lines = distribution.lines
    options = np.hstack([ratios[lines, None], options])
    nearness = -abs(options - ratios[lines, None])
    ratios, after = make_feasible(limits, ratios, lines, options, nearness)
    return None if limits.excess(after) > 0 else (ratios, after.cost)


@dataclass(frozen=True, eq=False)
class DispatchedDraws:
    """Calling it gives the moments of a rule's draws, once the dispatch has had its way.

    A schedule gives its own moves too, as devices by moves: as they were `drawn`, and as `made`.
    If it `is_selective`, it refused some draws, which changes the moments of every device.
    """

    drawing: DrawingRule
    max_cost_increase: float | None = None
    drawn: Floats | None = None
    made: Floats | None = None
    is_selective: bool = False

    def __call__(self) -> DrawMoments:
        drawing, loads = self.drawing, typical_loads(self.drawing.loads_mw)
        moments = DrawMoments.of(drawing.distribution(loads[len(loads) // 2]))
        if not drawing.lines.size:
            return moments
        pairs = np.zeros((2, len(drawing.lines), 0))  # as drawn and as made, by devices by draws
        if self.drawn is not None and self.made is not None:
            pairs = np.array([self.drawn, self.made])
        is_selected = self.is_selective and pairs.shape[2] >= _FEWEST_DRAWS
        if not any(drawing.model.grid.generators.cost) and not is_selected:
            return moments  # there is no dispatch to keep
        lines, fresh = drawing.model.grid.network.lines, self._fresh_draws()
        pairs = _topped_up(pairs, fresh, min(_FIRST_DRAWS, _FIRST_LINES // lines))
        if self.max_cost_increase is not None or (pairs[0] != pairs[1]).any():
            wanted = int(np.clip(_MOST_LINES // lines, _FEWEST_DRAWS, _MOST_DRAWS))
            pairs = _topped_up(pairs, fresh, wanted)
        return moments.as_dispatched(pairs[0], pairs[1], is_selected)

    def _fresh_draws(self) -> Iterator[Floats]:
        """At typical loads in turn. A draw that cannot be mended is left out, as in a schedule."""
        drawing, rng = self.drawing, np.random.default_rng(0)
        grid, lines, mended = drawing.model.grid, drawing.lines, 0
        periods = [
            (drawing.distribution(load), dispatch_limits(grid, self.max_cost_increase, load))
            for load in typical_loads(drawing.loads_mw)
        ]
        for distribution, limits in islice(cycle(periods), 2 * _MOST_DRAWS):
            options, drawn = distribution.draw(ALTERNATIVES, rng), np.ones(grid.network.lines)
            drawn[lines] = options[:, 0]
            if limits is None or _keeps_dispatch(limits, drawn):
                yield np.array([drawn[lines]] * 2)
                continue
            options = np.hstack([options, distribution.limits.draw(lines, ALTERNATIVES, rng)])
            if allowed := nearest_allowed(limits, distribution, drawn, options):
                yield np.array([drawn[lines], allowed[0][lines]])
            mended += not (allowed and np.array_equal(allowed[0], drawn))
            if mended == _MOST_MENDED:
                return


def _topped_up(pairs: Floats, fresh: Iterator[Floats], wanted: int) -> Floats:
    return np.dstack([pairs, *islice(fresh, max(wanted - pairs.shape[2], 0))])


def _keeps_dispatch(limits: DispatchLimits, ratios: Floats) -> bool:
    """Whether the dispatch before any move is still within every limit."""
    network = limits.dispatcher.network
    injection_mw = np.asarray(incidence(network).T @ limits.before.flow_mw)
    flow_mw = dc_flow(network, ratios, injection_mw).flow_mw
    return limits.excess(limits.before) <= 0 and limits.dispatcher.is_uncongested(flow_mw, ratios)
