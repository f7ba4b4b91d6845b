"""A tracked event that turns out to be a tap, a shift, a bank or the weather.

It is followed for a few snapshots, which settle its place and its size. Then the model takes it on
and the track ends, so that the next operation is a new event and nothing can hide behind this one.

Neighbouring tap changers act at about the same time, and their sum can look like a third, or like
a faulty meter. So the steps are fitted together, by stepwise regression on the mean residual.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from gridmtd.arrays import Floats, Ints
from gridmtd.monitoring.estimation.linearisation import Fit, Linearisation
from gridmtd.monitoring.faults.setting_faults import are_possible, least_steps, setting_causes
from gridmtd.monitoring.sequential.found_changes import FoundChanges
from gridmtd.monitoring.sequential.matched_filters import first_setting_filter
from gridmtd.monitoring.sequential.tracked_events import TrackedEvent, orthonormal
from gridmtd.power.settings import SettingKind

# The ages at which a step is taken on: once no other setting fits as well, and in any case. A shift
# always waits, since a few fresh moves may yet show it to be an attack.
_EARLIEST, _LATEST = 2, 8
_REMEMBERED = 48  # residuals
_CANDIDATES = 24  # settings that are fitted together, which bounds the size of a dense matrix
# In chi-square, what each cause must explain: a setting that has moved before, and so is known only
# roughly; any other setting; and the meter or the bus that the track would otherwise blame.
_IF_MOVED, _IF_UNMOVED, _IF_OTHER = 6.0, 11.0, 18.0
_NEAR = 0.03  # the correlation with the track's cause that a setting needs to be fitted with it
_INDEPENDENT = 0.02  # of a pattern's square, which the chosen ones must leave


@dataclass(frozen=True)
class SettingStep:
    place: int  # in `Settings`
    size: float
    error: float  # the standard error of that

    @classmethod
    def of(cls, track: TrackedEvent, linear: Linearisation) -> Self | None:
        """None unless one setting explains the track better than any attack."""
        moved = track.moved_settings(linear)
        if not moved.size or track.could_be_attack(linear.options):
            return None
        place = int(track.filters[moved[0]]) - first_setting_filter(linear.options)
        return cls(place, float(track.sizes[moved[0]]), float(track.errors[moved[0]]))

    def is_news(self, found: FoundChanges, linear: Linearisation) -> bool:
        return found.setting(self.place).is_news(self.size, self._least(linear))

    def is_shift(self, linear: Linearisation) -> bool:
        return bool(linear.options.adjustable.kind[self.place] == SettingKind.SHIFT)

    def taken_on(self, found: FoundChanges, linear: Linearisation, now: int) -> FoundChanges:
        return found.stepped(now, self.place, self.size, self.error, self._least(linear))

    def _least(self, linear: Linearisation) -> float:
        return float(least_steps(linear.options.adjustable)[self.place])


def is_ripe(track: TrackedEvent, step: SettingStep, linear: Linearisation) -> bool:
    waits = len(track.moved_settings(linear)) > 1 or step.is_shift(linear)
    return not track.quiet and track.age >= (_LATEST if waits else _EARLIEST)


@dataclass(frozen=True, eq=False)
class RecentResiduals:
    """Of the latest snapshots that have the same meters, as the settings of today leave them."""

    numbers: tuple[int, ...] = ()
    residuals: tuple[Floats, ...] = ()
    columns: bytes = b""

    def added(self, number: int, fit: Fit) -> Self:
        columns = fit.linearisation.topology.columns.tobytes()
        is_alike = columns == self.columns and len(self.residuals[-1]) == len(fit.projected)
        kept = slice(1 - _REMEMBERED, None) if is_alike else slice(0)
        residuals = (*self.residuals[kept], fit.projected.copy())
        return type(self)((*self.numbers[kept], number), residuals, columns)

    def since(self, first: int) -> Self:
        kept = slice(min(int(np.searchsorted(self.numbers, first)), len(self.numbers) - 1), None)
        return replace(self, numbers=self.numbers[kept], residuals=self.residuals[kept])

    def without(self, steps: Sequence[SettingStep], fit: Fit) -> Self:
        causes = fit.linearisation.derived(setting_causes)
        rows = np.array([causes.residual(step.place, fit.missing) for step in steps])
        left = np.linalg.lstsq(rows.T, np.mean(self.residuals, axis=0))[0] @ rows
        return replace(self, residuals=tuple(each - left for each in self.residuals))


def joint_steps(
    track: TrackedEvent,
    others: Sequence[TrackedEvent],
    recent: RecentResiduals,
    found: FoundChanges,
    fit: Fit,
) -> list[SettingStep]:
    """The steps that explain a track, the clearest first; none if its own filter is needed too.

    What the `others` can leave is taken out first. A shift counts only if the track names it.
    """
    linear, named = fit.linearisation, SettingStep.of(track, fit.linearisation)
    causes, settings = linear.derived(setting_causes), linear.options.adjustable
    usable = (causes.strength > 0) & (settings.kind != SettingKind.SHIFT)
    usable[[named.place] if named else []] = True
    mean = np.mean(recent.residuals, axis=0)
    scores = abs(causes.patterns @ mean) / np.where(usable, causes.strength, np.inf)
    own = track.span(linear)
    usable &= np.linalg.norm(np.asarray(causes.patterns @ own.T), axis=1) > _NEAR * causes.strength
    scores[~usable] = -1
    places = np.argsort(-scores, kind="stable")[: min(int(usable.sum()), _CANDIDATES)]
    if not places.size:
        return [named] if named else []
    rows = np.array([causes.residual(place, fit.missing) for place in places.tolist()])
    if others:
        span = orthonormal(np.vstack([each.span(linear) for each in others]))
        rows, mean = rows - rows @ span.T @ span, mean - span @ mean @ span
    variance = track.mean_variance(len(recent.numbers))
    penalties = np.where(np.isin(places, list(found.settings)), _IF_MOVED, _IF_UNMOVED) * variance
    least = _INDEPENDENT * causes.strength[places] ** 2
    chosen, cost = _stepwise(rows, mean, penalties, least)
    if not named:
        beside = _stepwise(rows - rows @ own.T @ own, mean - own @ mean @ own, penalties, least)
        if beside[1] + _IF_OTHER * variance < cost:
            return []
    if not chosen.size:
        return [named] if named else []
    inverse = np.linalg.pinv(rows[chosen].T)
    sizes, errors = inverse @ mean, np.sqrt(variance) * np.linalg.norm(inverse, axis=1)
    if not are_possible(linear, places[chosen], sizes, errors).all():
        return [named] if named else []
    if named:
        cut_off = np.broadcast_to(track.cut_off, track.filters.shape)[
            track.moved_settings(linear)[0]
        ]
        sizes += cut_off * (places[chosen] == named.place)
    steps = map(SettingStep, places[chosen].tolist(), sizes.tolist(), errors.tolist())
    return sorted(steps, key=lambda step: -abs(step.size) / step.error)


def _stepwise(
    rows: Floats, residual: Floats, penalties: Floats, least: Floats
) -> tuple[Ints, float]:
    """The rows that minimise ‖residual − Σ size·row‖² plus their penalties, and that minimum.

    Each round adds or drops the row that gains most. One needs a `least` square of its own.
    """
    gram, products, chosen = rows @ rows.T, rows @ residual, np.zeros(len(rows), dtype=bool)
    cost = float(residual @ residual)
    for _ in range(2 * len(rows)):
        inverse = np.linalg.inv(gram[np.ix_(chosen, chosen)])
        sizes, cross = inverse @ products[chosen], gram[:, chosen]
        own = np.diag(gram) - np.vecdot(cross @ inverse, cross)
        gains = (products - cross @ sizes) ** 2 / np.where(own > least, own, np.inf) - penalties
        gains[chosen] = penalties[chosen] - sizes**2 / np.diag(inverse)
        if gains[row := int(gains.argmax())] <= 0:
            break
        chosen[row], cost = not chosen[row], cost - float(gains[row])
    return np.flatnonzero(chosen), cost
