"""Which large residuals are faulty meters, and which are the marks of something else.

An attack, an open line or wrong branch data also leaves large residuals, and to blank those meters
would erase the evidence. So the residual r is fitted with all such causes at once, by stepwise
regression. The fit minimises ‖r − Σ size·pattern‖² plus a penalty for each cause that it uses.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from gridmtd.arrays import Flags, Floats, Ints
from gridmtd.model.meter_names import Quantity
from gridmtd.monitoring.estimation.linearisation import Fit, Linearisation
from gridmtd.monitoring.faults.hypotheses import FIXED_SIZE_ALLOWANCE, quiet_lines
from gridmtd.monitoring.faults.identification import MARGIN
from gridmtd.monitoring.faults.regression import Causes, ForwardSelection, joint_fit
from gridmtd.monitoring.faults.setting_faults import are_possible, setting_causes, tie_margins

WILD_SIGMAS = 6.0  # a normalised residual that noise passes once in 500 million readings
_MOST_ADDED = 12  # causes, beyond those that a search starts from
_LARGEST_BIAS_RAD = 1.0  # an attack that would have to be larger loses a tie with a meter
_TIE = 1.0  # in the sum of squares. The fit with the smaller penalty wins a tie
_INDEPENDENT = 1e-6  # the share of a pattern's square that the chosen ones must leave
# Of what a linearised attack or line explains: the most that its curvature leaves on one meter, and
# on all of them.
_CURVED_ON_ONE, _CURVED_ON_ALL = 0.02, 0.1
# Of such a cause's largest false reading: the most that it leaves on another meter that it moves.
_CURVED_SIZE = 0.5


@dataclass(frozen=True, eq=False)
class JointFit:
    """Some causes that together explain a residual."""

    meters: Ints  # the faulty ones among them, by row of the residual
    scores: Floats  # of those meters' errors, in standard deviations
    has_attack: bool
    penalty: float  # of all the causes
    left: float  # the sum of squares that they leave
    is_complete: bool  # whether they leave no meter with a wild residual
    largest_other: float  # the largest change to a reading, in σ, by a cause that is no meter
    curvature: float  # how much of `left` may come from linearising the causes that are no meters


def select_causes(fit: Fit, residual: Floats, starts: Sequence[Ints]) -> JointFit:
    """The best of the stepwise searches that start from each of some sets of meters.

    Before any meter is blamed, one more starts from the best attack, which may be on many buses.
    """
    search, linear = _Search(fit, residual), fit.linearisation
    found = [search.run(start) for start in starts]
    if any(each.meters.size for each in found):
        buses = linear.identifier.explain(residual, fit.missing, alarmed=False).attack.rows
        found.append(search.run(len(linear.topology.columns) + np.array(buses, dtype=np.int64)))
    best, *others = sorted(found, key=lambda each: each.penalty)
    for other in others:
        if other.left + other.penalty < best.left + best.penalty - best.curvature - _TIE:
            best = other
    return best


class _Search:
    """The causes are the meters, the attacks on buses, the errors on lines, and the settings."""

    def __init__(self, fit: Fit, residual: Floats) -> None:
        linear = fit.linearisation
        self._causes, self._residual = linear.derived(_all_causes), residual
        self._missing = fit.missing
        self._meters, buses = len(linear.topology.columns), len(linear.identifier.buses.strength)
        self._attacks = slice(self._meters, self._meters + buses)
        self._is_linear = not (linear.options.ac or linear.options.corrections)

        # Where a meter and another cause fit alike, the diagnosis must see an attack, a protected
        # meter a line that may be open, a tap or a bank, so those win the tie. Other errors on
        # lines lose it.
        settings = linear.options.adjustable
        self._penalty = penalty = linear.identifier.penalty
        lines = np.where(
            quiet_lines(fit, fit.values), penalty - FIXED_SIZE_ALLOWANCE, penalty + MARGIN
        )
        self._penalties = np.r_[
            penalty - MARGIN * linear.protected,
            np.full(buses, penalty - MARGIN),
            np.resize(lines, len(self._causes.strength) - self._attacks.stop - len(settings)),
            penalty - 2 * np.maximum(tie_margins(settings), -MARGIN / 2),
        ]
        self._linear, self._first_setting = linear, len(self._penalties) - len(settings)

    def run(self, start: Ints) -> JointFit:
        chosen = self._forward(start.tolist())
        while True:  # backward elimination
            patterns, sizes, scores = joint_fit(self._causes, chosen, self._residual, self._missing)
            scores /= np.sqrt(self._causes.variance[chosen] / self._causes.strength[chosen] ** 2)
            is_meter = np.array(chosen) < self._meters
            others = sizes[~is_meter] @ patterns[~is_meter]
            curved = 0.0 if self._is_linear else float(others @ others)
            penalties = self._penalties_at(np.array(chosen, dtype=np.int64), sizes)
            worth = scores**2 - np.maximum(penalties, _CURVED_ON_ONE * curved * is_meter)
            if (worth >= 0).all():
                break
            del chosen[int(np.where(worth < 0, scores, np.inf).argmin())]
        left = self._residual - sizes @ patterns
        faulty = is_meter & ~self._are_curvature(chosen, sizes) if curved else is_meter
        false = np.asarray(self._causes.patterns[chosen].T @ (sizes * ~is_meter))
        spread = self._causes.variance[: self._meters] + _INDEPENDENT
        largest = (left[: self._meters] ** 2 / spread).max(initial=0)
        return JointFit(
            meters=np.array(chosen, dtype=np.int64)[faulty],
            scores=scores[faulty],
            has_attack=any(self._attacks.start <= row < self._attacks.stop for row in chosen),
            penalty=float(penalties.sum()),
            left=float(left @ left),
            is_complete=bool(largest < max(WILD_SIGMAS**2, _CURVED_ON_ONE * curved)),
            largest_other=float(abs(false).max()),
            curvature=_CURVED_ON_ALL * curved,
        )

    def _are_curvature(self, chosen: list[int], sizes: Floats) -> Flags:
        """The chosen meters whose errors may only be what linearising another cause left over."""
        rows = np.array(chosen)
        is_meter = rows < self._meters
        false = abs(self._causes.patterns[rows[~is_meter]].toarray() * sizes[~is_meter, None])
        reach = ((false > 0) * false.max(axis=1, keepdims=True)).max(axis=0)
        return np.asarray(is_meter & (abs(sizes) < _CURVED_SIZE * reach[rows * is_meter]))

    def _forward(self, start: list[int]) -> list[int]:
        """Take the causes of `start`, and then each time the one that most exceeds its penalty."""
        selection = ForwardSelection(self._causes, self._residual, self._missing, _INDEPENDENT)
        for row in start:
            selection.add(row)
        for _ in range(_MOST_ADDED):
            gains, sizes = selection.gains()
            worth = gains - self._penalties_at(np.arange(len(gains)), sizes)
            if worth[row := int(worth.argmax())] < 0:
                break
            selection.add(row)
        return selection.chosen

    def _penalties_at(self, rows: Ints, sizes: Floats) -> Floats:
        is_attack = (rows >= self._attacks.start) & (rows < self._attacks.stop)
        too_large = is_attack & (abs(sizes) > _LARGEST_BIAS_RAD)
        penalties = np.where(too_large, self._penalty + MARGIN, self._penalties[rows])
        own = np.flatnonzero(rows >= self._first_setting)
        errors = 1 / np.maximum(self._causes.strength[rows[own]], _INDEPENDENT)
        possible = are_possible(self._linear, rows[own] - self._first_setting, sizes[own], errors)
        penalties[own[~possible]] = np.inf
        return penalties


def _all_causes(linear: Linearisation) -> Causes:
    """A line's errors are in the MW and the MVAr through it, and in the MVAr that it takes."""
    meters, buses = linear.identifier.meters, linear.identifier.buses
    lines = list(linear.unit_flow_errors)
    if linear.options.ac:
        lines.append(linear.normalised(abs(linear.flow_errors[Quantity.MVAR])))
    settings = linear.derived(setting_causes)
    rows: Any = [meters.patterns, buses.patterns, *lines, settings.patterns]
    patterns: Any = sparse.vstack(rows, format="csr")
    shows = [1.0 * (abs(rows).sum(axis=1) > 0) for rows in lines]
    strength = np.concatenate([meters.strength, buses.strength, *shows, settings.strength])
    return Causes(linear.signatures, patterns, strength)
