"""Local search that exchanges protected meters, one for one, to lower the worst line's variance.

With G the gain matrix of the evidence, a line's variance is fᵀG⁻¹f. Protecting a meter with row h
in place of one with row m changes G by hhᵀ − mmᵀ, so the Sherman-Morrison formula gives every
line's new variance from G⁻¹h and G⁻¹m. This is Fedorov's exchange algorithm for optimal designs.
"""

from collections.abc import Callable
from copy import copy
from typing import Any

import numpy as np
from scipy import sparse

from gridmtd.arrays import Flags, Floats, Ints, Sparse
from gridmtd.guarantee.false_angles import FalseAngleFit
from gridmtd.model.network import Network
from gridmtd.power.dc import incidence

# Steps are counted, not timed, so that the meters are the same everywhere. One takes about as long
# as a pass over the lines and the overhead.
_WORK, _OVERHEAD_LINES, _STEPS_PER_METER, _STEPS_REGARDLESS = 700_000, 1000, 10, 40
_FEWEST_STEPS = 15
_LINES_PER_STEP = 150  # a factorisation and a check count as a step for so many lines
_MOST_CHECKS = 4  # of the exchanges in one step, since each takes an exact elimination
_ENTERING, _LEAVING = 4, 4  # meters tried in a step, and for each of those, meters to give up
_SWAPS_PER_FACTOR = 24  # after so many, rounding in the updates could mislead
_PATIENCE, _KICKS = 5, 2  # steps in vain that end a descent, and forced exchanges before the next
_UNBOUNDED_SCORE = 1e3  # more than any difference in the score of the lines with a bound
_LEAST_GAIN = 1e-4  # in the score
_LEAST_PIVOT = 1e-10  # det G after an exchange over det G before; with less, G is singular
# Where lines can be left with no bound, a loose prior on the false angle across each, in rad²,
# keeps G definite. Such a line keeps much of that variance, and one with a bound has far less.
# A looser prior would leave the updates too few digits.
_PRIOR, _BOUNDED_BELOW = 10.0, 0.05
_UNRESOLVED = 1e30  # in place of a variance that is too large to compute


def affordable_steps(network: Network) -> int:
    """0 on a grid so large that too few could be taken to repay a factorisation."""
    steps = _WORK // (network.lines + _OVERHEAD_LINES)
    return steps if steps >= _FEWEST_STEPS else 0


class MeterExchange:
    """For fixed `evidence`, the `meters` to choose from and the lines' `flows`, all rows by nodes.

    `is_allowed` says exactly whether a choice, as rows of `meters`, may be made. Only the
    `open_lines` have a variance that depends on it. If a choice can leave lines with no bound,
    `bounded` says exactly which have one.
    """

    def __init__(
        self,
        evidence: Sparse,
        meters: Sparse,
        flows: Sparse,
        network: Network,
        is_allowed: Callable[[Ints], bool],
        open_lines: Flags,
        bounded: Callable[[Ints], Flags] | None,
    ) -> None:
        self._evidence, self._no_bound = evidence, np.full(network.lines, _UNRESOLVED)  # in MW²
        self._bounded = bounded
        if bounded:
            blocks: Any = [evidence, incidence(network) / np.sqrt(_PRIOR)]
            self._evidence = sparse.csr_array(sparse.vstack(blocks))
            self._no_bound = _BOUNDED_BELOW * flows.power(2).sum(axis=1) / 2
        self._meters, self._network, self._is_allowed = meters, network, is_allowed
        self._open, self._steps = open_lines, 0
        self._flows, self._rng = flows, np.random.default_rng(0)

    def improved(self, start: Ints) -> Ints:
        """The best allowed choice that iterated local search finds from an allowed one.

        It ends early once the worst line is one that no choice changes. A run of exchanges is
        checked at its end, and once one has failed, each exchange is checked.
        """
        wanted = _STEPS_PER_METER * len(start) + _STEPS_REGARDLESS
        self._steps = min(wanted, affordable_steps(self._network))
        best, is_stuck, is_wary = self._design(start), False, False
        while self._steps > 0 and not self._is_unbeatable(best):
            trial = self._descended(best, _KICKS * is_stuck, is_wary)
            is_stuck = True
            if set(trial.chosen) == set(best.chosen):
                continue
            self._steps -= self._network.lines // _LINES_PER_STEP
            if not (is_wary or self._is_allowed(trial.chosen)):
                is_stuck, is_wary = False, True
            elif self._ranking_key(found := self._design(trial.chosen)) <= self._ranking_key(best):
                best, is_stuck = found, trial.swaps < _SWAPS_PER_FACTOR
        return best.chosen

    def _descended(self, start: "_Factored", kicks: int, is_wary: bool) -> "_Factored":
        """Make some exchanges whatever they cost, and then those that gain, while there are any."""
        trial, failures, given_up = copy(start), 0, list[int]()
        while self._steps > 0 and trial.swaps < _SWAPS_PER_FACTOR and failures < _PATIENCE:
            self._steps -= 1
            is_kick, failures = trial.swaps < kicks, failures + 1
            for swap in self._swaps(trial, given_up, is_kick)[:_MOST_CHECKS]:
                if not is_wary or self._is_allowed(trial.swapped_meters(*swap)):
                    given_up += [swap[1]] * is_kick  # or the next step would undo it
                    trial.swap(*swap)
                    failures = 0
                    break
        return trial

    def _is_unbeatable(self, design: "_Factored") -> bool:
        worst = design.variance[self._open].max(initial=0)
        floor = design.variance[~self._open].max(initial=0)
        return bool(worst < floor) and not self._ranking_key(design)[0]

    def _design(self, chosen: Ints) -> "_Factored":
        blocks: Any = [self._evidence, self._meters[chosen]]
        fit = FalseAngleFit(sparse.csr_array(sparse.vstack(blocks)), self._network.state_nodes)
        return _Factored(fit, self._evidence, self._meters, self._flows, chosen)

    def _ranking_key(self, design: "_Factored") -> tuple[int, float]:
        variance = design.variance[self._open]
        bounded = variance < _UNRESOLVED
        if self._bounded:
            bounded &= self._bounded(design.chosen)[self._open]
        return int((~bounded).sum()), float(variance[bounded].max(initial=0))

    def _score(self, variance: Floats) -> Floats:
        """For each row of variances; lower is better. A line with no bound outweighs the rest.

        Those count as log Σ variance⁴, which is mostly the worst, but leads on where two are level.
        """
        variance = variance * self._open
        unbounded = variance >= self._no_bound
        squares = np.where(unbounded, 0, variance) ** 2
        return np.asarray(
            unbounded.sum(axis=-1) * _UNBOUNDED_SCORE + np.log(np.vecdot(squares, squares) + 1e-9)
        )

    def _promising(self, design: "_Factored", barred: list[int], is_kick: bool) -> Ints:
        """A few meters, drawn by how much each would take off the variance of one bad line."""
        variance = design.variance * self._open
        unbounded = variance >= self._no_bound
        line = _drawn(unbounded.astype(float) if unbounded.any() else variance, 1, self._rng)
        gain = (self._meters @ design.solved(self._flows[line])[0]) ** 2
        gain /= 1 + design.meter_variance
        gain[design.chosen] = gain[barred] = 0
        # An injection seldom does well by chance, and can make a line with no bound look bounded.
        if is_kick or self._bounded:
            gain[np.diff(self._meters.indptr) > 2] = 0
        entering = _drawn(gain, _ENTERING, self._rng)
        return np.asarray(entering[gain[entering] > 0])

    def _swaps(
        self, design: "_Factored", barred: list[int], is_kick: bool
    ) -> list[tuple[int, int]]:
        """Pairs of a meter to protect and one to give up, from a few that bear on one bad line.

        They are those that gain, the best first; or for a kick, all in random order.
        """
        if not (entering := self._promising(design, barred, is_kick)).size:
            return []
        rng = self._rng
        entered = design.solved(self._meters[entering])
        on_meters = np.asarray(self._meters @ entered.T).T
        shares = abs(on_meters[:, design.chosen]) * rng.uniform(0.5, 1, len(design.chosen))
        options = [design.chosen[_largest(each, _LEAVING)] for each in shares]
        leaving, places = np.unique(options, return_inverse=True)
        left = design.solved(self._meters[leaving])
        entered_flows, left_flows = (np.asarray(self._flows @ each.T).T for each in (entered, left))
        redundancy = design.redundancy(leaving, left)

        wanted = np.inf if is_kick else float(self._score(design.variance)) - _LEAST_GAIN
        found = []
        for at, among in enumerate(places.reshape(len(entering), -1)):
            damping, coupling = 1 + on_meters[at, entering[at]], on_meters[at, leaving[among]]
            pivot = redundancy[among] + coupling**2 / damping
            lost = left_flows[among] - np.outer(coupling / damping, entered_flows[at])
            after = design.variance - entered_flows[at] ** 2 / damping
            least = _LEAST_PIVOT / damping
            scores = self._score(after + lost**2 / np.maximum(pivot, least)[:, None])
            for place in np.flatnonzero((scores < wanted) & (pivot > least)).tolist():
                key = rng.random() if is_kick else scores[place]
                found.append((key, int(entering[at]), int(leaving[among[place]])))
        return [(new, old) for _, new, old in sorted(found)]


class _Factored:
    """A `chosen` set of meters: the factors of an earlier one, and rank-one updates since."""

    def __init__(
        self, fit: FalseAngleFit, evidence: Sparse, meters: Sparse, flows: Sparse, chosen: Ints
    ) -> None:
        self._fit, self._meters, self._flows, self.chosen = fit, meters, flows, chosen
        self._evidence = evidence
        blocks: Any = [flows, meters]
        rows = sparse.csr_array(sparse.vstack(blocks))
        variances = np.minimum(fit.variances(rows), _UNRESOLVED)
        self.variance, self.meter_variance = np.split(variances, [flows.shape[0]])
        self._nodes = sparse.eye_array(flows.shape[1], format="csr")
        # G⁻¹ is the factored one plus Σ weight·vvᵀ, with a row v of `_updates` for each weight.
        self._updates, self._weights = np.zeros((0, flows.shape[1])), np.zeros(0)

    @property
    def swaps(self) -> int:
        return len(self._weights) // 2

    def solved(self, rows: Sparse) -> Floats:
        """G⁻¹h for each row h."""
        dense = rows.toarray()
        updated = (dense @ self._updates.T * self._weights) @ self._updates
        return np.asarray(self._fit.estimates(self._nodes, dense) + updated)

    def redundancy(self, meters: Ints, solved: Floats) -> Floats:
        """1 − mᵀG⁻¹m for some chosen meters, given G⁻¹m for each.

        The difference itself would be lost in rounding. But mᵀG⁻¹m times it is the sum of the
        squares of rᵀG⁻¹m over all the other rows r.
        """
        products = np.asarray(self._meters @ solved.T)[self.chosen]
        is_own = self.chosen[:, None] == meters
        others = (np.asarray(self._evidence @ solved.T) ** 2).sum(axis=0)
        others += (products**2 * ~is_own).sum(axis=0)
        return np.asarray(others / (products * is_own).sum(axis=0))

    def swapped_meters(self, entering: int, leaving: int) -> Ints:
        return np.where(self.chosen == leaving, entering, self.chosen)

    def swap(self, entering: int, leaving: int) -> None:
        after, solved = (
            self.swapped_meters(entering, leaving),
            self.solved(self._meters[[entering]]),
        )
        self._update(solved[0], -1 / (1 + (self._meters @ solved[0])[entering]))
        self.chosen, solved = np.r_[self.chosen, entering], self.solved(self._meters[[leaving]])
        self._update(solved[0], 1 / self.redundancy(np.array([leaving]), solved)[0])
        self.chosen = after

    def _update(self, vector: Floats, weight: float) -> None:
        self.variance = np.maximum(self.variance + weight * (self._flows @ vector) ** 2, 0)
        on_meters = self._meters @ vector
        self.meter_variance = np.maximum(self.meter_variance + weight * on_meters**2, 0)
        self._updates = np.r_[self._updates, vector[None]]
        self._weights = np.r_[self._weights, weight]


def _drawn(weights: Floats, count: int, rng: np.random.Generator) -> Ints:
    """Without replacement, with odds as the squares of the weights (the Gumbel-max trick)."""
    return _largest(2 * np.log(weights + 1e-300) + rng.gumbel(size=len(weights)), count)


def _largest(values: Floats, count: int) -> Ints:
    if count >= len(values):
        return np.arange(len(values))
    return np.sort(np.argpartition(-values, count)[:count])
