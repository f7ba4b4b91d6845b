"""The highest detection rate."""

from dataclasses import replace
from functools import partial

import numpy as np

from gridmtd.arrays import Floats, Ints
from gridmtd.defaults import BIAS_RAD
from gridmtd.detection.dc_signatures import DcSignatures
from gridmtd.planning.objective import Objective, PlacingObjective
from gridmtd.planning.objectives.coverage import Coverage
from gridmtd.planning.problem import Design, Placement, PlacementProblem
from gridmtd.planning.searches.portfolio import Portfolio, priorities
from gridmtd.planning.searches.refinement import memoized, refine
from gridmtd.planning.searches.search import TINY_LINES, annealed
from gridmtd.stealth.principal_angles import PrincipalAngles, is_small

_EFFORT = 2  # without coverage to guide it, the search has more placements to tell apart
# Starting temperatures of the runs against the exact rate, in units of one bus's detection rate.
_REHEATS = (0.3, 0.3, 0.2, 0.1)  # hot enough to leave the surrogate's best
_POLISH = 0.03  # which only searches near it
# Allowed lines. On fewer, the polish alone is enough; on more, reheating is too slow.
_REHEATED_LINES = range(11, 2 * TINY_LINES + 1)


class DetectionRate(Objective):
    """The default objective's design, unless a search for detection alone does better."""

    accepts_side_constraints = True

    def design(self, problem: PlacementProblem) -> Design:
        return self.portfolio(problem).best(partial(_ranking_key, problem))

    def portfolio(self, problem: PlacementProblem) -> Portfolio:
        """The default objective's design, and that of the search for detection alone."""
        portfolio = Portfolio()
        portfolio.run(Coverage().design, problem)
        portfolio.run(_DetectionSearch(portfolio).design, problem)
        return portfolio


def _ranking_key(problem: PlacementProblem, design: Design) -> tuple[float, ...]:
    """The `priorities`, then the rate that the plan will report, then the rate in noise.

    Without noise the first rate is the share of protected buses, on which designs often tie.
    """
    signatures = DcSignatures(problem.model.under(design.ratios), secured=problem.secured)
    alarms = (problem.alarm, replace(problem.alarm, noiseless=False))
    rates = (float(alarm.detector_for(signatures).rates().mean()) for alarm in alarms)
    return *priorities(problem, signatures.stealth), *rates


class _DetectionSearch(PlacingObjective):
    """Anneal on the surrogate. On a small grid, refine the best design so far on the exact rate."""

    def __init__(self, portfolio: Portfolio) -> None:
        self._portfolio = portfolio

    def place(self, problem: PlacementProblem) -> Placement:
        sites, meters = problem.sites, problem.observability.meters
        best = annealed(problem, cover_weight=0, effort=_EFFORT)
        lines = np.flatnonzero(sites.allowed)
        if best.core.size and is_small(meters, len(lines)):
            starts = [*self._portfolio.starts(problem), best]
            best = max(starts, key=lambda each: problem.detection_rate(each.ratios))
            geometry = PrincipalAngles(problem.model, lines, trusted=sites.trusted)

            @memoized
            def rate(ratios: Floats, devices: Ints) -> float:
                strengths = BIAS_RAD * geometry.strengths(ratios, devices)
                return float(problem.surrogate.curve.mean_power(strengths).sum())

            may_swap = len(best.lines) < sites.useful.sum()
            reheats = _REHEATS if may_swap and len(lines) in _REHEATED_LINES else ()
            for hottest in (*reheats, _POLISH):
                best = refine(problem, best, rate, hottest)
        return problem.settled(best)
