"""Which large residuals are faulty meters, and which are the marks of something else.

An attack, an open line or wrong branch data also leaves large residuals, and to blank those meters
would erase the evidence. So the residual r is fitted with all such causes at once, by stepwise
regression. The fit minimises ‖r − Σ size·pattern‖² plus a price for each cause that it uses.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from gridmtd.arrays import Flags, Floats, Ints
from gridmtd.model.meter_names import Quantity
from gridmtd.monitoring.estimation.linearisation import Fit, Linearisation
from gridmtd.monitoring.faults.alternatives import EXACTNESS, quiet_lines
from gridmtd.monitoring.faults.identification import MARGIN, Causes

WILD_SIGMAS = 6.0  # a normalised residual that noise passes once in 500 million readings
_MOST_ADDED = 12  # causes, beyond those that a search starts from
_LARGEST_BIAS_RAD = 1.0  # an attack that would have to be larger loses a tie with a meter
_TIE = 1.0  # in the sum of squares. The cheaper of two fits wins a tie, and then the earlier start
_INDEPENDENT = 1e-6  # the share of a pattern's square that the chosen ones must leave
# Of what a linearised attack or line explains: the most that its curvature leaves on one meter, and
# on all of them.
_CURVED_ON_ONE, _CURVED_ON_ALL = 0.02, 0.1
_CURVED_SIZE = (
    0.5  # of the largest false reading of such a cause, on the other meters that it moves
)


@dataclass(frozen=True, eq=False)
class JointFit:
    """Some causes that together explain a residual."""

    meters: Ints  # the faulty ones among them, by row of the residual
    scores: Floats  # of those meters' errors, in standard deviations
    has_attack: bool
    price: float  # of all the causes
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
    best, *others = sorted(found, key=lambda each: each.price)
    for other in others:
        if other.left + other.price < best.left + best.price - best.curvature - _TIE:
            best = other
    return best


class _Search:
    """The causes are the meters, then the attacks on buses, then each kind of error on lines."""

    def __init__(self, fit: Fit, residual: Floats) -> None:
        linear = fit.linearisation
        self._causes, self._residual, self._missing = (
            linear.derived(_all_causes),
            residual,
            fit.missing,
        )
        self._meters, buses = len(linear.topology.columns), len(linear.identifier.buses.strength)
        self._attacks = slice(self._meters, self._meters + buses)
        self._is_linear = not (linear.options.ac or linear.options.corrections)

        # Where a meter and another cause fit alike, the diagnosis must see an attack or a line that
        # may be open, so those win the tie. Any other error on a line loses it.
        self._price = price = linear.identifier.price
        lines = np.where(quiet_lines(fit, fit.values), price - EXACTNESS, price + MARGIN)
        self._prices = np.r_[
            np.full(self._meters, price),
            np.full(buses, price - MARGIN),
            np.resize(lines, len(self._causes.strength) - self._attacks.stop),
        ]

    def run(self, start: Ints) -> JointFit:
        chosen = self._forward(start.tolist())
        while True:  # backward elimination
            patterns = np.array([self._causes.residual(row, self._missing) for row in chosen])
            patterns = patterns.reshape(len(chosen), len(self._residual))
            inverse = np.linalg.pinv(patterns.T)
            sizes = inverse @ self._residual
            drift = self._causes.variance[chosen] / self._causes.strength[chosen] ** 2
            scores = abs(sizes) / np.linalg.norm(inverse, axis=1) / np.sqrt(drift)
            is_meter = np.array(chosen) < self._meters
            others = sizes[~is_meter] @ patterns[~is_meter]
            curved = 0.0 if self._is_linear else float(others @ others)
            prices = self._prices_at(np.array(chosen, dtype=np.int64), sizes)
            worth = scores**2 - np.maximum(prices, _CURVED_ON_ONE * curved * is_meter)
            if (worth >= 0).all():
                break
            del chosen[int(np.where(worth < 0, scores, np.inf).argmin())]
        left = self._residual - sizes @ patterns
        faulty = is_meter & ~self._are_curvature(chosen, sizes) if curved else is_meter
        false = np.asarray(self._causes.atoms[chosen].T @ (sizes * ~is_meter))
        spread = self._causes.variance[: self._meters] + _INDEPENDENT
        largest = (left[: self._meters] ** 2 / spread).max(initial=0)
        return JointFit(
            meters=np.array(chosen, dtype=np.int64)[faulty],
            scores=scores[faulty],
            has_attack=any(self._attacks.start <= row < self._attacks.stop for row in chosen),
            price=float(prices.sum()),
            left=float(left @ left),
            is_complete=bool(largest < max(WILD_SIGMAS**2, _CURVED_ON_ONE * curved)),
            largest_other=float(abs(false).max()),
            curvature=_CURVED_ON_ALL * curved,
        )

    def _are_curvature(self, chosen: list[int], sizes: Floats) -> Flags:
        """The chosen meters whose errors may only be what linearising another cause left over."""
        rows = np.array(chosen)
        is_meter = rows < self._meters
        false = abs(self._causes.atoms[rows[~is_meter]].toarray() * sizes[~is_meter, None])
        reach = ((false > 0) * false.max(axis=1, keepdims=True)).max(axis=0)
        return np.asarray(is_meter & (abs(sizes) < _CURVED_SIZE * reach[rows * is_meter]))

    def _forward(self, start: list[int]) -> list[int]:
        """Take the causes of `start`, and then each time the one that most exceeds its price."""
        causes, chosen, left = self._causes, list[int](), self._residual
        squares, every = causes.strength**2, np.arange(len(causes.strength))
        room, basis = squares, np.zeros((0, len(left)))
        for step in range(len(start) + _MOST_ADDED):
            usable: Flags = room > _INDEPENDENT * squares
            if step < len(start):
                row = start[step]
            else:
                products = causes.atoms @ left
                spread = np.where(usable, room + causes.variance - squares, np.inf)
                worth = products**2 / spread - self._prices_at(every, products / spread)
                if worth[row := int(worth.argmax())] < 0:
                    break
            fresh = causes.residual(row, self._missing)
            for _ in range(2):  # Gram-Schmidt needs a second pass to stay orthogonal
                fresh = fresh - basis @ fresh @ basis
            if usable[row] and fresh @ fresh > _INDEPENDENT * squares[row]:
                chosen.append(row)
                basis = np.vstack([basis, fresh := fresh / np.linalg.norm(fresh)])
                left, room = left - (left @ fresh) * fresh, room - (causes.atoms @ fresh) ** 2
            room = np.where(every == row, 0, room)
        return chosen

    def _prices_at(self, rows: Ints, sizes: Floats) -> Floats:
        is_attack = (rows >= self._attacks.start) & (rows < self._attacks.stop)
        too_large = is_attack & (abs(sizes) > _LARGEST_BIAS_RAD)
        return np.where(too_large, self._price + MARGIN, self._prices[rows])


def _all_causes(linear: Linearisation) -> Causes:
    """A line's errors are in the MW and the MVAr through it, and in the MVAr that it takes."""
    meters, buses = linear.identifier.meters, linear.identifier.buses
    lines = list(linear.unit_flow_errors)
    if linear.options.ac:
        lines.append(linear.normalised(abs(linear.flow_errors[Quantity.MVAR])))
    atoms: Any = sparse.vstack([meters.atoms, buses.atoms, *lines], format="csr")
    shows = [1.0 * (abs(rows).sum(axis=1) > 0) for rows in lines]
    strength = np.concatenate([meters.strength, buses.strength, *shows])
    return Causes(linear.signatures, atoms, strength, _MOST_ADDED)
