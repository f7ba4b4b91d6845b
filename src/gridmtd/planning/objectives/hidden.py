"""A move that changes no flow. This comes before the dimension."""

from dataclasses import replace

import numpy as np

from gridmtd.errors import NoAnswerError, listed
from gridmtd.planning.objective import Objective
from gridmtd.planning.problem import Design, PlacementProblem
from gridmtd.planning.ratios.hidden_ratios import HiddenMove

# Of the change in the angles, in turn: the cheapest dispatch is not the case's, and may allow less.
_SCALES = (1, 0.7, 0.5, 0.3, 0.15, 0.05, 0.01, 0.001)


class Hidden(Objective):
    takes_fewest_devices = False  # it must fill whole cuts

    def design(self, problem: PlacementProblem) -> Design:
        if why := problem.sites.why_useless():
            raise NoAnswerError(f"no hidden move can help, since {why}")
        hidden = HiddenMove(problem)
        lines = np.union1d(hidden.lines, np.flatnonzero(problem.installed))
        whole = Design(lines, hidden.ratios(), None, hidden_dimension=hidden.dimension)
        if (stepped := problem.sites.allowed & problem.limits.stepped).any():
            branches = listed(problem.sites.network.branch[stepped])
            notice = f"A hidden move needs free ratios, so stepped branch {branches} does not move."
            whole = replace(whole, notices=(notice,))
        if (limits := problem.dispatch_limits) is None:
            return whole
        for scale in _SCALES:
            ratios = hidden.ratios(scale)
            after = limits.solve(ratios)
            if limits.excess(after) <= 0 and hidden.keeps_least_move(scale):
                notice = f"The move is scaled to {scale:.1%} to suit the dispatch."
                notices = whole.notices + (notice,) * (scale < 1)
                return replace(whole, ratios=ratios, dispatch=after, notices=notices)
        raise NoAnswerError(
            "no hidden move was found that keeps the dispatch feasible and within its cost; "
            "lower --min-move or --devices, or raise --max-cost-increase"
        )
