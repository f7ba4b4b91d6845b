"""Terminal units whose readings follow each move some snapshots late.

Such a unit follows the secret just as a replay does, so it must be recognised before any test sees
it. A move should step each MW flow by a known amount. A prompt unit shows that step at once, a late
one L snapshots later, and a replay never does. Until then a late unit also agrees with what the far
ends of its lines read before the move. Each unit keeps the log-likelihood of each hypothesis.
Units share their front ends, so the hypotheses have a hierarchical prior: once some units are seen
to lag, others that have not shown themselves prompt are in doubt too.

A unit is left out only until it should have caught up, and not at all if it does not.
"""

from dataclasses import dataclass, replace

import numpy as np

from gridmtd.arrays import Flags, Floats
from gridmtd.model.meter_names import Quantity, Terminal
from gridmtd.model.telemetry import UnitFault
from gridmtd.monitoring.options import EstimatorOptions
from gridmtd.monitoring.telemetry.terminal_units import TerminalUnits, UnitFindings

_LONGEST_LAG = 3  # snapshots beyond those that are stated
_PROMPT, _NEVER = 0, _LONGEST_LAG + 1  # the hypotheses between these are the lags
_LOAD_SHARE = 0.05  # of a flow, which load is taken to move it by in a snapshot until that is seen
_MEMORY = 30  # snapshots over which it is then learnt
_STEP_ERROR = 0.3  # of a predicted step, as the DC model leaves out resistance and voltage
_LOSS_SWING = 0.15  # of a line's loss, by which that changes with its flow
_UNRELATED = 4.0  # times the usual spread: how far apart two ends are if one is from another time
_RARELY = 0.02  # the chance of that, beside a sound or a late unit
# That a far end lags; and if its lags are so far behind that it is shown to be prompt. Both rise to
# a half with the share of late units, since late neighbours would otherwise vouch for each other.
_LEAST_BELIEF, _BELIEF_IF_PROMPT, _SHOWN_PROMPT = 0.3, 0.03, 6.0
_COARSE = 6.0  # times the noise, added where all readings repeat, since a deadband delays steps too
_TAILS = 6.0  # Student's degrees of freedom, so that a wild reading or an attack favours nothing
_INDEPENDENT = 0.7  # of the evidence of a unit's meters, which the same loads move together
# A flow that is read at one end has only its step to go by, which the load can imitate on many
# lines at once. It counts for this much, once so many snapshots have shown the load's swing.
_WITHOUT_FAR_END, _FEWEST_WITHOUT_FAR_END = 0.6, 4
_LARGEST_SQUARE = 16.0  # of a misfit in its own σ, beyond which a reading is wild
# How far a hypothesis may fall behind the best, in log-likelihood, so that a unit can change.
_MOST_BEHIND = np.array([20.0, *[10.0] * _LONGEST_LAG, 10.0])
_SURE_NOT_PROMPT, _SURE_CATCHES_UP = 14.0, 6.0  # how far those two must be behind, to name a unit
# Less will do once the chance that no unit lags is below the first of these.
_SURE_OF_FEED, _SURE_IN_LATE_FEED = 1e-7, 1e-3
_CONFLICT = 2.0  # the log-odds for a lag, from its far ends, at which a unit stands out
_WIDESPREAD = 0.1  # of the units, from which late ones may well be neighbours
_DOUBT = 0.05  # the chance of being stale from which readings are left out


def _priors() -> tuple[Floats, Floats]:
    """States of the whole feed by hypotheses: the chance of each for a unit; and of each state.

    The first is a sound feed, and in the last the devices do not move.
    """
    rare = np.array([0, 3e-5, 3e-6, 3e-6, 1e-3])
    one = np.eye(len(rare))
    states = [(0.0, _NEVER, 0.99)]
    for lag, chance in enumerate((2e-3, 4e-4, 1e-4), start=1):
        states += [(share, lag, chance) for share in (0.015, 0.2, 0.5, 0.9)]
    states.append((0.9, _NEVER, 2e-3))
    by_unit = np.array([rare + share * one[hypothesis] for share, hypothesis, _ in states])
    by_unit[:, _PROMPT] = 1 - by_unit.sum(axis=1)
    return by_unit, np.array([chance for *_, chance in states])


_UNIT_PRIORS, _FEED_PRIORS = _priors()


@dataclass(frozen=True, eq=False)
class LagEvidence:
    behind: Floats  # hypotheses by units: the log-likelihood below that of the best
    chances: Floats  # likewise, the posterior probabilities
    is_sure: Flags  # for each unit, whether it is known to lag
    agrees: Flags  # for each unit, whether the far ends of its lines bear out its latest readings
    earlier: tuple[Floats, ...] = ()  # the readings of the latest snapshots, the newest first
    steps: tuple[Floats | None, ...] = ()  # that were due in them; None without a move
    load_variance: Floats | float = 0.0  # of each reading's change, beyond that of its noise
    loss: Floats | float = 0.0  # the usual sum of each reading and that at its far end
    count: int = 0  # snapshots from which those two were learnt
    hold: int = 0  # snapshots under the move in force
    longest_hold: int = 0
    named_for: int = 0  # snapshots for which some unit has been known to lag

    @property
    def age(self) -> int | None:
        """Snapshots since the latest move, if a late unit could still be behind it."""
        ages = (age for age, step in enumerate(self.steps[:_LONGEST_LAG]) if step is not None)
        return next(ages, None)


class LateUnitTest:
    """It goes by the MW flows, in the snapshots that `options.settle` leaves."""

    def __init__(self, options: EstimatorOptions, units: TerminalUnits) -> None:
        points, self._units, self._settle = options.points, units, options.settle
        is_flow = (points.quantity == Quantity.MW) & (points.terminal != Terminal.BUS)
        self._meters = meters = np.flatnonzero(is_flow)
        self._unit, self._noise = units.of_meter[meters], points.sigma[meters] ** 2
        self._has_far = units.opposite[meters] >= 0
        self._far = np.searchsorted(meters, units.opposite[meters])

    def first_state(self) -> LagEvidence:
        behind = np.zeros((_NEVER + 1, len(self._units)))
        none = np.zeros(len(self._units), dtype=bool)
        return LagEvidence(behind, behind + _UNIT_PRIORS[0, :, None], none, none)

    def after(self, state: LagEvidence, values: Floats, step: Floats | None) -> LagEvidence:
        """With one more snapshot, and the `step` of each meter if a move has just been made."""
        flows, hold = values[self._meters], state.hold + 1 if step is None else 1
        later = replace(
            state,
            earlier=(values.copy(), *state.earlier[: _LONGEST_LAG - 1]),
            steps=(None if step is None else step[self._meters], *state.steps[:_LONGEST_LAG]),
            hold=hold,
            longest_hold=max(state.longest_hold, hold),
            named_for=state.named_for + bool(state.named_for),
        )
        has_steps = any(each is not None for each in later.steps)
        if not (has_steps or state.count < _MEMORY):
            return later
        sums = np.where(self._has_far, flows + flows[self._far], np.nan)
        loss = state.loss + np.nan_to_num(sums - state.loss) / min(state.count + 1, _MEMORY)
        if not state.count:
            load = (_LOAD_SHARE * np.nan_to_num(flows)) ** 2
            return replace(later, load_variance=load, loss=loss, count=1)

        due = np.zeros((_NEVER + 1, len(flows)))
        for lag, each in enumerate(later.steps):
            due[lag] = 0 if each is None else each
        noise = self._noise * (1 + _COARSE * self._repeating_share(values, state.earlier[0]))
        squares = (flows - state.earlier[0][self._meters] - due) ** 2
        variance = 2 * noise + state.load_variance + (_STEP_ERROR * due) ** 2
        if has_steps:
            # The two ends tell nothing where the flow changes by less than their noise.
            swing = state.load_variance + due[later.age or 0] ** 2
            alone = _WITHOUT_FAR_END * (state.count >= _FEWEST_WITHOUT_FAR_END)
            is_wild = (squares > _LARGEST_SQUARE * variance).all(axis=0)
            sound = np.where(is_wild, np.nan, flows)  # or its sound far end would seem to lag it
            by_far_ends = self._by_far_ends(state, sound, noise, later.age)
            odds = np.log(by_far_ends[_PROMPT] / by_far_ends[_NEVER - 1])
            odds = np.bincount(self._unit, odds, len(self._units))
            later = replace(later, agrees=(odds > -_CONFLICT) & (odds != 0))
            weight = np.where(self._has_far, 1, alone) * ~is_wild
            by_far_ends **= (swing / (swing + 2 * noise)) ** 2
            later = self._weighed(later, _density(squares, variance) ** weight * by_far_ends)
        best = later.chances.argmax(axis=0)[self._unit], np.arange(len(flows))
        seen = np.minimum(squares[best], _LARGEST_SQUARE * variance[best]) - 2 * self._noise
        change = np.nan_to_num(seen - state.load_variance) / min(state.count + 2, _MEMORY)
        load = np.maximum(state.load_variance + change, 0)
        return replace(later, load_variance=load, loss=loss, count=state.count + 1)

    def findings(self, state: LagEvidence) -> UnitFindings:
        """The meters that may still show an earlier move; and the units that surely lag."""
        units, faults = self._units, []
        if state.named_for:
            is_sure = state.is_sure
            lag = self._settle + int(state.behind[:, is_sure].argmin(axis=0).max())
            meters, age = units.meters(is_sure), state.named_for - 1
            faults.append(UnitFault("late", units.buses(is_sure), meters, age, lag))
        if state.age is None:
            return frozenset(), faults
        stale = state.chances[state.age + 1 : _NEVER].sum(axis=0)
        if stale.mean() < _WIDESPREAD:  # a lone late unit would stand out from its neighbours
            stale *= state.is_sure | ~state.agrees
        return frozenset(units.meters(stale > _DOUBT)), faults

    def _repeating_share(self, values: Floats, before: Floats) -> float:
        """Of the readings of the units in which anything has changed. A deadband raises it."""
        units, step = self._units, abs(values - before)
        repeated = np.sum((step == 0) & (values != 0) & (units.total(step > 0) > 0)[units.of_meter])
        return float(repeated / max(repeated + np.sum(step > 0), 1))

    def _by_far_ends(
        self, state: LagEvidence, flows: Floats, noise: Floats, age: int | None
    ) -> Floats:
        """Hypotheses by meters: the likelihood of the sum of a line's two ends, up to a factor.

        Load cancels in that sum. It is the line's loss if both ends are as late as each other, and
        otherwise once the earlier reading of the prompt end is taken.
        """
        likelihood = np.ones((_NEVER + 1, len(flows)))
        if age is None or len(state.earlier) <= age:
            return likelihood
        before, far = state.earlier[age][self._meters], self._far
        variance = (noise + noise[far]) * (1 + 1 / state.count)
        variance += (_LOSS_SWING * state.loss) ** 2
        sums = np.array([flows + flows[far], before + flows[far], flows + before[far]]) - state.loss
        alike, far_is_late, is_late = _density(sums**2, variance)
        neither = _density(sums[0] ** 2, variance + _UNRELATED * state.load_variance)
        neither = (neither + _density(sums[0] ** 2, _UNRELATED**2 * variance)) / 2
        is_prompt = (state.behind[1:_NEVER].min(axis=0) >= _SHOWN_PROMPT)[self._unit[far]]
        share = state.chances[age + 1 : _NEVER].sum(axis=0).mean()
        far_lags = np.minimum(np.where(is_prompt, _BELIEF_IF_PROMPT, _LEAST_BELIEF) + share, 0.5)
        likelihood *= (1 - far_lags) * alike + far_lags * far_is_late + _RARELY * neither
        likelihood[age + 1 : _NEVER] = (
            far_lags * alike + (1 - far_lags) * is_late + _RARELY * neither
        )
        likelihood[_NEVER] = (alike + is_late + neither) / 3
        return np.where(self._has_far & ~np.isnan(sums).any(axis=0), likelihood, 1)

    def _weighed(self, state: LagEvidence, likelihood: Floats) -> LagEvidence:
        """With one snapshot's `likelihood` of each hypothesis, by meters."""
        costs = np.nan_to_num(np.log(likelihood[_NEVER] / likelihood)) * _INDEPENDENT
        behind = state.behind + [np.bincount(self._unit, c, len(self._units)) for c in costs]
        behind[_longest_lag(state) + 1 : _NEVER] = np.inf
        behind -= behind.min(axis=0)
        is_possible, behind = np.isfinite(behind), np.minimum(behind, _MOST_BEHIND[:, None])

        by_unit = np.exp(-behind) * is_possible
        overall = _UNIT_PRIORS @ by_unit  # states of the feed by units
        logs = np.log(_FEED_PRIORS) + np.log(overall).sum(axis=1)
        feed = np.exp(logs - logs.max())
        feed /= feed.sum()
        chances = by_unit * (_UNIT_PRIORS.T @ (feed[:, None] / overall))
        is_sure = (behind[_PROMPT] >= _SURE_NOT_PROMPT) & (behind[_NEVER] >= _SURE_CATCHES_UP)
        if feed[[0, -1]].sum() < _SURE_OF_FEED:
            is_sure |= chances[[_PROMPT, _NEVER]].sum(axis=0) < _SURE_IN_LATE_FEED
        named_for = max(state.named_for, 1) * bool(is_sure.any())
        return replace(state, behind=behind, chances=chances, is_sure=is_sure, named_for=named_for)


def _longest_lag(state: LagEvidence) -> int:
    """A unit that is a whole move behind never catches up, and is left to the tests as a replay.

    Under a move in every snapshot, the least lag is that too. It is then named, and left out.
    """
    return min(max(state.longest_hold - 1, 1), _LONGEST_LAG)


def _density(squares: Floats, variance: Floats) -> Floats:
    """Student's, up to a factor. It has a floor, so that no reading can be too wild to weigh."""
    ratio = np.minimum(squares / (_TAILS * variance), 1e12)
    return np.asarray((1 + ratio) ** (-(_TAILS + 1) / 2) / np.sqrt(variance))
